package relay

import (
	"bytes"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/pion/transport/v5/deadline"

	"jinglesip/internal/netguard"
	"jinglesip/internal/udpio"
)

// pipe is the net.PacketConn through which pion's ICE or DTLS sees only its own packets of a shared port.
type pipe struct {
	local    netip.AddrPort
	write    func(data []byte, to netip.AddrPort)
	incoming chan udpio.Datagram
	closed   *deadline.Deadline
	deadline *deadline.Deadline
}

func newPipe(local netip.AddrPort, write func([]byte, netip.AddrPort)) *pipe {
	return &pipe{local: local, write: write, incoming: make(chan udpio.Datagram, 32), closed: deadline.New(), deadline: deadline.New()}
}

// deliver drops what the reader has no room for.
func (p *pipe) deliver(d udpio.Datagram) {
	if len(p.incoming) < cap(p.incoming) {
		p.incoming <- udpio.Datagram{Data: bytes.Clone(d.Data), From: d.From} // deliveries hold the session's lock
	}
}

func (p *pipe) ReadFrom(buffer []byte) (int, net.Addr, error) {
	select {
	case d := <-p.incoming:
		return copy(buffer, d.Data), net.UDPAddrFromAddrPort(d.From), nil
	case <-p.closed.Done():
		return 0, nil, net.ErrClosed
	case <-p.deadline.Done():
		return 0, nil, os.ErrDeadlineExceeded
	}
}

func (p *pipe) WriteTo(data []byte, to net.Addr) (int, error) {
	if p.closed.Err() == nil {
		p.write(data, netguard.AddrPort(to))
	}
	return len(data), nil
}

func (p *pipe) Close() error {
	p.closed.Set(time.Unix(1, 0))
	return nil
}

func (p *pipe) LocalAddr() net.Addr { return net.UDPAddrFromAddrPort(p.local) }

func (p *pipe) SetDeadline(t time.Time) error { return p.SetReadDeadline(t) }

func (p *pipe) SetReadDeadline(t time.Time) error {
	p.deadline.Set(t)
	return nil
}

func (p *pipe) SetWriteDeadline(time.Time) error { return nil }
