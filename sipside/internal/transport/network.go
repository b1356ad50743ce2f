package transport

import (
	"context"
	"net"
	"net/netip"

	"jinglesip/internal/base/netguard"
)

// Network makes sockets. Tests have one in memory, on which no real time passes.
type Network interface {
	ListenDatagrams(address netip.AddrPort) (DatagramSocket, error)
	ListenStreams(address netip.AddrPort) (net.Listener, error)
	// Dial opens a TCP connection. The system chooses the source if that is invalid.
	Dial(ctx context.Context, source netip.Addr, to netip.AddrPort) (net.Conn, error)
}

// DatagramSocket is a UDP socket that may be bound to all of the machine's addresses.
type DatagramSocket interface {
	Address() netip.AddrPort
	// Receive waits for a datagram, and says to which of the machine's addresses it was sent.
	Receive(buffer []byte) (n int, from netip.AddrPort, to netip.Addr, err error)
	// Send never blocks. The system chooses the source if that is invalid or unspecified.
	Send(data []byte, source netip.Addr, to netip.AddrPort) error
	Close() error
}

// System is the machine's network.
type System struct {
	// Floating lets listeners bind an address that the machine does not hold yet.
	Floating bool
}

func (s System) listenConfig() *net.ListenConfig {
	if s.Floating {
		return netguard.FloatingListener()
	}
	return new(net.ListenConfig)
}

// ofFamily names a network of one family, so that "0.0.0.0" and "[::]" can be bound side by side.
func ofFamily(network string, address netip.AddrPort) string {
	if address.Addr().Is4() {
		return network + "4"
	}
	return network + "6"
}

// ListenDatagrams implements Network.
func (s System) ListenDatagrams(address netip.AddrPort) (DatagramSocket, error) {
	conn, err := s.listenConfig().ListenPacket(context.Background(), ofFamily(UDP, address), address.String())
	if err != nil {
		return nil, err
	}
	return newUDPSocket(conn.(*net.UDPConn)), nil
}

// ListenStreams implements Network.
func (s System) ListenStreams(address netip.AddrPort) (net.Listener, error) {
	return s.listenConfig().Listen(context.Background(), ofFamily(TCP, address), address.String())
}

// Dial implements Network.
func (System) Dial(ctx context.Context, source netip.Addr, to netip.AddrPort) (net.Conn, error) {
	var dialer net.Dialer
	if source.IsValid() {
		dialer.LocalAddr = &net.TCPAddr{IP: source.AsSlice()}
	}
	return dialer.DialContext(ctx, TCP, to.String())
}
