package netguard

import (
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// AllowFloating lets a socket bind a floating address that the machine does not hold yet.
func AllowFloating(fd int) { _ = unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_FREEBIND, 1) }

// FloatingListener binds sockets also to a floating address that the machine does not hold yet.
func FloatingListener() *net.ListenConfig {
	return &net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) { AllowFloating(int(fd)) })
	}}
}
