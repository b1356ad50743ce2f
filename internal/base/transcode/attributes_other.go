//go:build !linux

package transcode

import "syscall"

// childAttributes has nothing to add here: the child ends when the gateway's death closes its input.
func childAttributes() *syscall.SysProcAttr { return nil }
