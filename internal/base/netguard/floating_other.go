//go:build !linux

package netguard

import "net"

// FloatingListener binds sockets in the usual way. Only Linux can bind a floating address before it arrives.
func FloatingListener() *net.ListenConfig { return new(net.ListenConfig) }
