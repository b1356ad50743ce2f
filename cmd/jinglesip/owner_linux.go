package main

import (
	"errors"
	"os"
	"syscall"
)

// asOwnerOf runs a function as the owner of a folder, if this process is root's. Files that the function makes are then the
// service's, and Postgres's peer authentication sees the service's user.
func asOwnerOf(dir string, f func() error) error {
	info, err := os.Stat(dir)
	if err != nil || os.Geteuid() != 0 {
		return f()
	}
	owner, ok := info.Sys().(*syscall.Stat_t)
	if !ok || owner.Uid == 0 {
		return f()
	}
	// Root stays the saved user, which is the way back.
	group := os.Getgid()
	if err := errors.Join(syscall.Setgid(int(owner.Gid)), setUser(int(owner.Uid))); err != nil {
		return err
	}
	return errors.Join(f(), setUser(0), syscall.Setgid(group))
}

// setUser sets the real user too, because the name that Postgres is told comes from that.
func setUser(id int) error { return syscall.Setresuid(id, id, 0) }
