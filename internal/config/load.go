package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
)

// DefaultPath is where the packages put the file.
const DefaultPath = "/etc/jinglesip/jinglesip.toml"

// loader builds a Config from a file and the environment.
type loader struct {
	config Config
	file   string
	places map[string]string // the line or the variable that has set each key, such as "sip.phones.0.user"
}

// Load reads a file and then the environment, and checks the result. The default file may be missing. An error is one
// line that names the place and the remedy, and holds no secret.
func Load(path string, environment []string) (*Config, error) {
	data, err := os.ReadFile(path)
	switch {
	case err == nil:
	case path == DefaultPath && errors.Is(err, fs.ErrNotExist):
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("the config file %s cannot be read (%w): %s", path, errors.Unwrap(err), permissionAdvice(path))
	default:
		return nil, fmt.Errorf("the config file %s cannot be read (%w): name it with --config, or write one with jinglesip init", path, errors.Unwrap(err))
	}
	return Parse(path, data, environment)
}

// serviceUser is the user that the packages make.
const serviceUser = "jinglesip"

// permissionAdvice is the remedy for a file that this process may not read.
func permissionAdvice(path string) string {
	if current, err := user.Current(); err == nil && current.Username == serviceUser {
		return fmt.Sprintf("the service's user must be able to read it and to enter its folder, as after sudo chgrp %s %s and sudo chmod g+r %[2]s",
			serviceUser, path)
	}
	return "run this with sudo"
}

// Parse is Load for a file that has been read already.
func Parse(path string, data []byte, environment []string) (*Config, error) {
	l := loader{config: defaults(), file: path, places: map[string]string{}}
	if err := l.readFile(data); err != nil {
		return nil, err
	}
	if err := l.readEnvironment(environment); err != nil {
		return nil, err
	}
	if err := l.complete(); err != nil {
		return nil, err
	}
	l.config.File = data
	return &l.config, nil
}
