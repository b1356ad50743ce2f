package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"

	"jinglesip/cmd/jinglesip/internal/doctor"
	"jinglesip/internal/config"
	"jinglesip/internal/systemd"
	"jinglesip/mapping"
)

// asServiceVariable is set for a doctor that another has started as the service.
const asServiceVariable = "JINGLESIP_AS_SERVICE"

type doctorCommand struct{}

func (doctorCommand) Run(c *cli) error {
	unit, isInstalled := systemd.InstalledUnit()
	isServiceConfig := isInstalled && c.Config == config.DefaultPath
	// Root may do what the service may not, and would find no fault.
	if isServiceConfig && unit.User() != "" && os.Geteuid() == 0 && os.Getenv(asServiceVariable) == "" {
		return examineAsService(unit)
	}

	failures := 0
	report := func(f doctor.Finding) {
		fmt.Printf("%-4s  %-14s %s\n", f.Level, f.Subject, mapping.Printable(f.Text))
		if f.Level == doctor.Failure {
			failures++
		}
	}
	installation := doctor.Installation{Load: c.load, Version: fullVersion()}
	if isServiceConfig {
		installation.Unit = &unit
	}
	doctor.Examine(context.Background(), installation, report)
	if failures > 0 {
		return fmt.Errorf("%d of the checks failed", failures)
	}
	return nil
}

func examineAsService(unit systemd.Unit) error {
	command, err := unit.Command(asServiceVariable+"=1", "doctor")
	if err == nil {
		fmt.Printf("Checking as the service's user, %s.\n", unit.User())
		command.Stdout = os.Stdout
		command.Stderr = os.Stderr
		err = command.Run()
	}
	var exit *exec.ExitError
	if errors.As(err, &exit) && exit.ExitCode() == 1 {
		return exitError{code: 1} // it has said why
	}
	if err != nil {
		return fmt.Errorf("%s cannot be run as the service would be (%w): see systemctl cat jinglesip", unit.Program(), err)
	}
	return nil
}
