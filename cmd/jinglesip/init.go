package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"jinglesip/internal/config"
)

type initCommand struct {
	Domain string `arg:"" help:"The domain of your XMPP users, such as example.org."`
	Server string `default:"127.0.0.1:5347" help:"The XMPP server's component port."`
}

func (i initCommand) Run(c *cli) error {
	example, err := config.NewExample(i.Domain, i.Server)
	if err != nil {
		return err
	}
	if c.Config == config.DefaultPath { // so that the commands find the database that the service uses
		example.DataDir = "/var/lib/jinglesip"
	}
	err = writeNew(c.Config, example.File())
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists: remove it, or name another file with --config", c.Config)
	}
	if err != nil {
		return fmt.Errorf("%w: run this with sudo, or name another file with --config", err)
	}
	_, err = fmt.Printf(`Wrote %s.

For Prosody, add this at the end of prosody.cfg.lua, and restart it:

%s
For ejabberd, add this under "listen:" in ejabberd.yml, and restart it:

%s
Only for snapshots from a door phone, the server must also take uploads from the gateway:

%s
Then run "jinglesip doctor", start the gateway, and video-call echo@%s.
A SIP phone registers with this machine as user %q, password %q.
`, c.Config, example.Prosody(), example.Ejabberd(), example.Upload(), example.Domain, example.Phone, example.Password)
	return err
}

// writeNew makes a file that only its owner can read, and in the package's folder also the service's group.
func writeNew(path, text string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		return err
	}
	mode := fs.FileMode(0o600)
	if path == config.DefaultPath && handsGroupDown(filepath.Dir(path)) {
		mode = 0o640
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	_, err = file.WriteString(text)
	return errors.Join(err, file.Chmod(mode), file.Close())
}

// handsGroupDown reports whether a folder gives its own group to new files.
func handsGroupDown(dir string) bool {
	info, err := os.Stat(dir)
	return err == nil && info.Mode()&fs.ModeSetgid != 0
}
