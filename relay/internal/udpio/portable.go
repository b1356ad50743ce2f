package udpio

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"

	"jinglesip/internal/base/netguard"
)

// NewPortable makes the poller that works on every system.
func NewPortable() Poller { return new(portablePoller) }

type portablePoller struct{ readers sync.WaitGroup }

func (p *portablePoller) Listen(address netip.AddrPort, _ int, receiver Receiver) (Socket, error) {
	network := "udp6"
	if address.Addr().Is4() {
		network = "udp4"
	}
	conn, err := netguard.FloatingListener().ListenPacket(context.Background(), network, address.String())
	if err != nil {
		return nil, err
	}
	s := portableSocket{conn.(*net.UDPConn)}
	_ = s.conn.SetReadBuffer(socketBuffer) // the default will do
	p.readers.Go(func() {
		buffer, one := make([]byte, MaxDatagram+1), make([]Datagram, 1)
		for {
			n, from, err := s.conn.ReadFromUDPAddrPort(buffer)
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err == nil && n <= MaxDatagram {
				one[0] = Datagram{Data: buffer[:n], From: netip.AddrPortFrom(from.Addr().Unmap(), from.Port())}
				batch := Borrow()
				receiver.Receive(one, batch)
				Return(batch)
			}
		}
	})
	return s, nil
}

func (p *portablePoller) Close() { p.readers.Wait() }

type portableSocket struct{ conn *net.UDPConn }

func (s portableSocket) Send(data []byte, size int, to netip.AddrPort) error {
	for ; len(data) > 0; data = data[min(size, len(data)):] {
		if _, err := s.conn.WriteToUDPAddrPort(data[:min(size, len(data))], to); err != nil {
			return err
		}
	}
	return nil
}

func (s portableSocket) Close() { _ = s.conn.Close() }
