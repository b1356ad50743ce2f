//go:build !linux

package udpio

import "net"

// New makes the fastest poller that the system has.
func New() Poller { return NewPortable() }

// ListenConfig binds sockets in the usual way. Only Linux can bind a floating address before it arrives.
func ListenConfig() *net.ListenConfig { return new(net.ListenConfig) }
