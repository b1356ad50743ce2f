package main

import (
	"errors"
	"os"
	"path/filepath"

	"jinglesip/internal/config"
	"jinglesip/internal/systemd"
)

// kept is a copy of the last config file that has worked, which keeps a bad one from stopping the gateway.
//
// systemd stops the old process before it starts the new one, and nothing can veto that. So a start on a bad file fails,
// which makes "systemctl restart" fail, and leaves a note. systemd then starts the gateway again. That start finds the
// note, and goes on with the copy and with the calls.
//
// These files are in the unit's runtime folder, which "systemctl stop" removes. Without such a folder, nothing is kept.
type kept struct{ dir string }

func keptSettings() kept {
	dirs := filepath.SplitList(os.Getenv("RUNTIME_DIRECTORY"))
	// A shell that another service has started may have inherited that service's folder.
	if len(dirs) == 0 || filepath.Base(dirs[0]) != "jinglesip" {
		return kept{}
	}
	return kept{dirs[0]}
}

// There are two copies, because a reload applies only some settings, and so does not show that the others work.
const (
	startedFile = "started.toml" // at the last start that has worked
	appliedFile = "applied.toml" // at that start, or at the last reload since
)

func (k kept) notePath() string { return filepath.Join(k.dir, "failed-start") }

// choose returns the settings for a start. If those are the kept ones, it also says what was wrong with the file.
func (k kept) choose(c *cli) (settings *config.Config, fileFault string, err error) {
	if fault := k.takeNote(); fault != "" {
		if settings, err := k.load(c); err == nil {
			return settings, fault, nil
		}
	}
	settings, err = c.load()
	if err == nil {
		return settings, "", nil
	}
	if _, noCopy := k.load(c); noCopy == nil {
		k.noteFailure(err)
	} else if systemd.Supervises() {
		err = exitError{err, exitBadConfig}
	}
	return nil, "", err
}

// load returns the settings that were last in use.
func (k kept) load(c *cli) (*config.Config, error) {
	applied, err := k.read(appliedFile, c)
	if err != nil {
		return nil, err
	}
	started, err := k.read(startedFile, c)
	if err != nil { // it may name TLS files that a reload has replaced
		return applied, nil
	}
	return started.Reloaded(applied)
}

func (k kept) read(name string, c *cli) (*config.Config, error) {
	if k.dir == "" {
		return nil, errors.New("no settings are kept")
	}
	data, err := os.ReadFile(filepath.Join(k.dir, name))
	if err != nil {
		return nil, err
	}
	return config.Parse(c.Config, data, os.Environ())
}

func (k kept) keep(name string, settings *config.Config) error {
	if k.dir == "" {
		return nil
	}
	path := filepath.Join(k.dir, name)
	unfinished := path + ".new"
	if err := os.WriteFile(unfinished, settings.File, 0o600); err != nil {
		return err
	}
	return os.Rename(unfinished, path)
}

func (k kept) noteFailure(cause error) {
	if k.dir != "" {
		_ = os.WriteFile(k.notePath(), []byte(cause.Error()), 0o600) // without the note, the next start tries the file again
	}
}

// takeNote returns why the last start has failed, or "". It removes the note, so that the next restart tries the file.
func (k kept) takeNote() string {
	if k.dir == "" {
		return ""
	}
	cause, _ := os.ReadFile(k.notePath()) // usually there is none
	_ = os.Remove(k.notePath())
	return string(cause)
}
