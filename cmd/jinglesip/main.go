// Command jinglesip lets XMPP users and SIP phones video-call each other.
package main

import (
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"strings"

	"github.com/alecthomas/kong"

	"jinglesip/internal/config"
	"jinglesip/internal/logging"
	"jinglesip/internal/report"
	"jinglesip/internal/systemd"
)

// version is set by the linker.
var version string

// fullVersion falls back on what the go command has recorded, as after "go install".
func fullVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		return info.Main.Version
	}
	return ""
}

type cli struct {
	Config string `short:"c" placeholder:"FILE" default:"${config}" env:"JINGLESIP_CONFIG" help:"The config file (default: ${config})."`

	Serve     serveCommand     `cmd:"" help:"Run the gateway."`
	Init      initCommand      `cmd:"" help:"Write a config file, and print what the XMPP server needs."`
	Doctor    doctorCommand    `cmd:"" help:"Check the installation, and say how to mend each fault."`
	Check     checkCommand     `cmd:"" help:"Check only the config file. It prints nothing for a valid one."`
	Calls     callsCommand     `cmd:"" help:"List, show and end calls."`
	Phones    phonesCommand    `cmd:"" help:"List the phones and their registrations."`
	Drain     drainCommand     `cmd:"" help:"Refuse new calls, and wait for the others to end."`
	Backup    backupCommand    `cmd:"" help:"Write all that the database holds to a file."`
	Restore   restoreCommand   `cmd:"" help:"Add a backup to the database, which may be of the other kind."`
	Translate translateCommand `cmd:"" help:"Translate a captured message between Jingle and SDP."`
	Version   versionCommand   `cmd:"" help:"Print the version."`
	Complete  completeCommand  `cmd:"" hidden:"" passthrough:"" help:"List what may follow some words, for a shell."`
}

func (c *cli) load() (*config.Config, error) { return config.Load(c.Config, os.Environ()) }

type versionCommand struct{}

func (versionCommand) Run() error {
	_, err := fmt.Println("jinglesip", fullVersion())
	return err
}

func parserOptions() []kong.Option {
	return []kong.Option{
		kong.Name("jinglesip"),
		kong.Description("Video calls between XMPP and SIP."),
		kong.Vars{"config": config.DefaultPath, "states": strings.Join(report.States, ", ")},
		kong.ConfigureHelp(kong.HelpOptions{Compact: true}),
	}
}

func main() {
	if len(os.Args) == 1 {
		os.Args = append(os.Args, "--help")
	}
	var c cli
	command := kong.Parse(&c, parserOptions()...)
	if err := command.Run(&c); err != nil {
		exit(err)
	}
}

// exitError ends the program with a code of its own. With a nil error, nothing is printed.
type exitError struct {
	error
	code int
}

func exit(err error) {
	failure := exitError{err, 1}
	errors.As(err, &failure)
	if failure.error != nil {
		if systemd.IsJournal(os.Stderr) {
			fmt.Fprint(os.Stderr, logging.ErrorPrefix)
		}
		fmt.Fprintln(os.Stderr, "jinglesip:", failure.error)
	}
	os.Exit(failure.code)
}
