package sipside

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/emiago/sipgo/sip"

	"jinglesip/internal/base/netguard"
)

const (
	udp        = "udp"
	tcp        = "tcp"
	tlsOverTCP = "tls"
)

const (
	// maxMessage is the most that a datagram holds. An INVITE with Theora's configuration has a tenth of it.
	maxMessage = 65000
	// maxWaiting is how many messages may wait for the loop.
	maxWaiting = 4096
)

// flow is a way to a peer.
type flow struct {
	Transport string         `json:"transport"`
	Remote    netip.AddrPort `json:"remote"`
	Local     netip.AddrPort `json:"local,omitzero"` // the listener; unset on a connection that the gateway has opened
	// Redial is where the peer listens, for when a connection that it opened has gone.
	Redial netip.AddrPort `json:"redial,omitzero"`
	// Name is what the peer's certificate must show.
	Name string `json:"name,omitempty"`
	// Trial marks TCP that is tried only because a message is large.
	Trial bool `json:"-"`
}

func (f flow) String() string { return f.Transport + "://" + f.Remote.String() }

type listener struct {
	Listener
	packets *net.UDPConn
	streams net.Listener
}

// transport owns the sockets. sipgo's own transports would lose the order of messages, and remember every source
// address for good. It is safe for concurrent use.
type transport struct {
	server    *Server
	listeners []*listener
	local     []netip.Addr // this machine's addresses
	peers     atomic.Pointer[Peers]
	running   sync.WaitGroup

	mu          sync.Mutex
	connections map[connectionKey]*connection
	bySource    map[netip.Prefix]int
	closed      bool
}

func newTransport(s *Server) *transport {
	return &transport{server: s, local: netguard.Local(), connections: map[connectionKey]*connection{}, bySource: map[netip.Prefix]int{}}
}

func (t *transport) listen() error {
	config := new(net.ListenConfig)
	if t.server.config.Floating {
		config, t.local = netguard.FloatingListener(), append(t.local, t.server.config.Addresses...)
	}
	for _, spec := range t.server.config.Listen {
		l, version := &listener{Listener: spec}, "6"
		if spec.Address.Addr().Is4() {
			version = "4"
		}
		var err error
		if spec.Transport == udp {
			var conn net.PacketConn
			if conn, err = config.ListenPacket(context.Background(), udp+version, spec.Address.String()); err == nil {
				l.packets, l.Address = conn.(*net.UDPConn), netguard.AddrPort(conn.LocalAddr())
				_ = l.packets.SetReadBuffer(4 << 20) // the default will do
			}
		} else if l.streams, err = config.Listen(context.Background(), tcp+version, spec.Address.String()); err == nil {
			l.Address = netguard.AddrPort(l.streams.Addr())
		}
		if err != nil {
			return fmt.Errorf("cannot listen on %s: %w", spec, errors.Unwrap(err))
		}
		t.listeners = append(t.listeners, l)
	}
	return nil
}

func (t *transport) serve() {
	for _, l := range t.listeners {
		if l.packets != nil {
			t.running.Go(func() { t.readDatagrams(l) })
		} else {
			t.running.Go(func() { t.accept(l) })
		}
	}
}

func (t *transport) close() {
	for _, l := range t.listeners {
		if l.packets != nil {
			_ = l.packets.Close()
		} else {
			_ = l.streams.Close()
		}
	}
	t.mu.Lock()
	t.closed = true
	for _, c := range t.connections {
		c.cancel()
	}
	t.mu.Unlock()
	t.running.Wait()
}

func (t *transport) readDatagrams(l *listener) {
	buffer := make([]byte, 1<<16)
	for {
		n, from, err := l.packets.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if data := bytes.TrimLeft(buffer[:n], "\r\n\x00 "); err == nil && len(data) > 0 {
			t.deliver(data, flow{Transport: udp, Remote: netip.AddrPortFrom(from.Addr().Unmap(), from.Port()), Local: l.Address})
		}
	}
}

// deliver parses a message and queues it for the loop.
func (t *transport) deliver(data []byte, from flow) {
	s := t.server
	message, err := parse(data)
	request, isRequest := message.(*sip.Request)
	if err != nil && (!isRequest || request == nil || request.Via() == nil) {
		s.metrics.refuse(refusedMalformed)
		return
	}
	message.SetTransport(strings.ToUpper(from.Transport))
	message.SetSource(from.Remote.String())
	handle := func() { s.handleResponse(message.(*sip.Response), from) }
	if isRequest {
		handle = func() { s.handleRequest(&incoming{Request: request, server: s, from: from}, err) }
	}
	if !s.loop.Offer(handle, maxWaiting) {
		s.metrics.refuse(refusedOverload)
	}
}

// listenerFor picks the listener that stands for the gateway on a flow. Outgoing connections need none.
func (t *transport) listenerFor(f flow) *listener {
	var best *listener
	for _, l := range t.listeners {
		ip := l.Address.Addr()
		switch {
		case l.Transport != f.Transport || ip.Is4() != f.Remote.Addr().Is4():
		case l.Address == f.Local:
			return l
		case best == nil || best.Address.Addr().IsLoopback() != f.Remote.Addr().IsLoopback() && ip.IsLoopback() == f.Remote.Addr().IsLoopback():
			best = l
		}
	}
	return best
}

// announced is the gateway's address in Via and Contact, for a peer.
func (t *transport) announced(f flow) netip.AddrPort {
	remote := f.Remote.Addr()
	ip, port := t.server.addressFor(remote), uint16(sip.DefaultPort(f.Transport))
	behindNAT := ip.Is4() == remote.Is4() && !slices.Contains(t.local, ip) && !ip.IsLoopback()
	l := t.listenerFor(f)
	if l != nil {
		port = l.Address.Port()
	}
	switch {
	case behindNAT && !remote.IsLoopback():
	case l != nil && !l.Address.Addr().IsUnspecified():
		ip = l.Address.Addr()
	case ip.Is4() != remote.Is4() || ip.IsLoopback() != remote.IsLoopback():
		if source, err := netguard.SourceFor(remote); err == nil {
			ip = source
		}
	}
	return netip.AddrPortFrom(ip, port)
}

// write never blocks. The failure of a connection reaches the loop later.
func (t *transport) write(f flow, data []byte) error {
	if f.Transport != udp {
		return t.writeStream(f, data)
	}
	l := t.listenerFor(f)
	if l == nil {
		return fmt.Errorf("sip.listen has no UDP listener that can reach %s", f.Remote.Addr())
	}
	_, err := l.packets.WriteToUDPAddrPort(data, f.Remote)
	return err
}

// wire is a flow as sipgo's transactions want it.
type wire struct {
	transport *transport
	flow      flow
}

func (w wire) WriteMsg(m sip.Message) error { return w.transport.write(w.flow, []byte(m.String())) }
func (w wire) LocalAddr() net.Addr          { return net.UDPAddrFromAddrPort(w.flow.Local) }
func (wire) Ref(int) int                    { return 1 }
func (wire) TryClose() (int, error)         { return 1, nil }
func (wire) Close() error                   { return nil }
