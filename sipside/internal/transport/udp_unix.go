//go:build unix

package transport

import (
	"errors"
	"net"
	"net/netip"
	"syscall"
)

// send loses the datagram if the socket's buffer is full, where package net would wait. Datagrams for neighbours that
// are switched off stay in that buffer for seconds.
func (s *udpSocket) send(data, control []byte, to netip.AddrPort) error {
	raw, err := s.conn.SyscallConn()
	if err != nil {
		return err
	}
	var sendErr error
	err = raw.Control(func(fd uintptr) {
		sendErr = syscall.Sendmsg(int(fd), data, control, socketAddress(to), 0)
	})
	if errors.Is(sendErr, syscall.EAGAIN) {
		return nil
	}
	return errors.Join(err, sendErr)
}

func socketAddress(address netip.AddrPort) syscall.Sockaddr {
	ip := address.Addr()
	if ip.Is4() {
		return &syscall.SockaddrInet4{Addr: ip.As4(), Port: int(address.Port())}
	}
	result := &syscall.SockaddrInet6{Addr: ip.As16(), Port: int(address.Port())}
	if ip.Zone() != "" {
		if link, err := net.InterfaceByName(ip.Zone()); err == nil {
			result.ZoneId = uint32(link.Index)
		}
	}
	return result
}
