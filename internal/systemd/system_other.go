//go:build !unix

package systemd

import (
	"errors"
	"os"
	"os/exec"
)

// IsJournal is false, since only Linux has journald.
func IsJournal(*os.File) bool { return false }

func runAs(*exec.Cmd, string, []string) error { return errors.ErrUnsupported }
