package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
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
	isExcused := path == DefaultPath && errors.Is(err, fs.ErrNotExist)
	if err != nil && !isExcused {
		return nil, fmt.Errorf("the config file %s cannot be read (%w): name it with --config, or write one with jinglesip init", path, errors.Unwrap(err))
	}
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
	return &l.config, nil
}
