// Package packetpipe lets a library that wants a socket of its own share a port with media.
package packetpipe

import (
	"bytes"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/pion/transport/v5/deadline"

	"jinglesip/internal/base/netguard"
)

// Pipe is the net.PacketConn through which pion's ICE or DTLS sees only its own packets of a shared port.
type Pipe struct {
	local    netip.AddrPort
	write    func(data []byte, to netip.AddrPort)
	incoming chan datagram
	closed   *deadline.Deadline
	deadline *deadline.Deadline
}

type datagram struct {
	data []byte
	from netip.AddrPort
}

// New makes a pipe whose writes go to a function.
func New(local netip.AddrPort, write func([]byte, netip.AddrPort)) *Pipe {
	return &Pipe{local: local, write: write, incoming: make(chan datagram, 32), closed: deadline.New(), deadline: deadline.New()}
}

// Deliver copies a datagram for the reader, and drops what that has no room for.
func (p *Pipe) Deliver(data []byte, from netip.AddrPort) {
	select {
	case p.incoming <- datagram{data: bytes.Clone(data), from: from}:
	default:
	}
}

// ReadFrom implements net.PacketConn.
func (p *Pipe) ReadFrom(buffer []byte) (int, net.Addr, error) {
	select {
	case d := <-p.incoming:
		return copy(buffer, d.data), net.UDPAddrFromAddrPort(d.from), nil
	case <-p.closed.Done():
		return 0, nil, net.ErrClosed
	case <-p.deadline.Done():
		return 0, nil, os.ErrDeadlineExceeded
	}
}

// WriteTo implements net.PacketConn.
func (p *Pipe) WriteTo(data []byte, to net.Addr) (int, error) {
	if p.closed.Err() == nil {
		p.write(data, netguard.AddrPort(to))
	}
	return len(data), nil
}

// Close implements net.PacketConn.
func (p *Pipe) Close() error {
	p.closed.Set(time.Unix(1, 0))
	return nil
}

// LocalAddr implements net.PacketConn.
func (p *Pipe) LocalAddr() net.Addr { return net.UDPAddrFromAddrPort(p.local) }

// SetDeadline implements net.PacketConn.
func (p *Pipe) SetDeadline(t time.Time) error { return p.SetReadDeadline(t) }

// SetReadDeadline implements net.PacketConn.
func (p *Pipe) SetReadDeadline(t time.Time) error {
	p.deadline.Set(t)
	return nil
}

// SetWriteDeadline implements net.PacketConn.
func (p *Pipe) SetWriteDeadline(time.Time) error { return nil }
