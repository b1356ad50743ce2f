package transcode

import "syscall"

// childAttributes ends even a hung child with the gateway, and keeps a terminal's signals from it.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
}
