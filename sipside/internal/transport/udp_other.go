//go:build !unix

package transport

import "net/netip"

func (s *udpSocket) send(data, control []byte, to netip.AddrPort) error {
	_, _, err := s.conn.WriteMsgUDPAddrPort(data, control, to)
	return err
}
