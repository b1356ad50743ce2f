package transport

import (
	"net"
	"net/netip"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"jinglesip/internal/base/netguard"
)

// udpSocket is the system's DatagramSocket. Bound to all addresses, it learns and sets its own by control messages.
type udpSocket struct {
	conn    *net.UDPConn
	address netip.AddrPort
	control []byte // Receive's buffer
}

func newUDPSocket(conn *net.UDPConn) *udpSocket {
	const bufferSize = 4 << 20
	// The system's default sizes will do if these are refused.
	_ = conn.SetReadBuffer(bufferSize)
	_ = conn.SetWriteBuffer(bufferSize)
	s := &udpSocket{conn: conn, address: netguard.AddrPort(conn.LocalAddr())}
	// On a system without control messages, the system goes on choosing the source.
	switch s.address.Addr() {
	case netip.IPv4Unspecified():
		s.control = ipv4.NewControlMessage(ipv4.FlagDst)
		_ = ipv4.NewPacketConn(conn).SetControlMessage(ipv4.FlagDst, true)
	case netip.IPv6Unspecified():
		s.control = ipv6.NewControlMessage(ipv6.FlagDst)
		_ = ipv6.NewPacketConn(conn).SetControlMessage(ipv6.FlagDst, true)
	}
	return s
}

func (s *udpSocket) Address() netip.AddrPort { return s.address }

func (s *udpSocket) Close() error { return s.conn.Close() }

func (s *udpSocket) Receive(buffer []byte) (n int, from netip.AddrPort, to netip.Addr, err error) {
	n, controlSize, _, from, err := s.conn.ReadMsgUDPAddrPort(buffer, s.control)
	if err != nil {
		return 0, from, to, err
	}
	from = netip.AddrPortFrom(from.Addr().Unmap(), from.Port())
	return n, from, s.destination(s.control[:controlSize]), nil
}

// destination is the address in a control message, or else the one that the socket is bound to.
func (s *udpSocket) destination(control []byte) netip.Addr {
	var destination net.IP
	if s.address.Addr().Is4() {
		var message ipv4.ControlMessage
		_ = message.Parse(control)
		destination = message.Dst
	} else {
		var message ipv6.ControlMessage
		_ = message.Parse(control)
		destination = message.Dst
	}
	if ip, ok := netip.AddrFromSlice(destination); ok {
		return ip.Unmap()
	}
	return s.address.Addr()
}

func (s *udpSocket) Send(data []byte, source netip.Addr, to netip.AddrPort) error {
	choosesSource := s.address.Addr().IsUnspecified() && source.IsValid() && !source.IsUnspecified()
	if choosesSource {
		if err := s.send(data, sourceControl(source), to); err == nil {
			return nil
		}
		// The machine has lost that address, or the peer had sent a broadcast.
	}
	return s.send(data, nil, to)
}

func sourceControl(source netip.Addr) []byte {
	if source.Is4() {
		return (&ipv4.ControlMessage{Src: source.AsSlice()}).Marshal()
	}
	return (&ipv6.ControlMessage{Src: source.AsSlice()}).Marshal()
}
