// Package transport owns the SIP side's sockets and connections. sipgo's own transports would lose the order of
// messages, and remember every source address for good.
package transport

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"jinglesip/internal/base/mailbox"
	"jinglesip/internal/base/netguard"
)

// Errors that Config.Refused reports, beside those of syntax.ReadMessage.
var (
	ErrTooMany = errors.New("there are too many connections")
	ErrSlow    = errors.New("the peer is too slow")
)

// Config is what a Layer needs for its lifetime.
type Config struct {
	Listen  []Listener
	Network Network
	// MaxPerSource bounds the connections from a source that is not trusted.
	MaxPerSource int
	// Connections counts those that are open.
	Connections prometheus.Gauge

	// Receive takes each message on the goroutine that has read it. It must neither block nor keep data.
	Receive func(data []byte, from Flow)
	// Refused hears why a connection is turned away or closed. It must not block, and may be called from any goroutine.
	Refused func(from Flow, cause error)
	// Lost is called on Loop when a connection has ended. Until then the connection is not replaced, so whatever has been
	// written to its flow by then was written to it.
	Lost func(flow Flow, cause error)
	Loop *mailbox.Loop
}

// Policy is what can change while a Layer runs.
type Policy struct {
	// Trusted are the networks whose connections have no limit.
	Trusted     []netip.Prefix
	Certificate *tls.Certificate
	Roots       *x509.CertPool
}

// Listener is a transport and the address that it binds.
type Listener struct {
	Transport string
	Address   netip.AddrPort
}

// listener has the socket for its transport.
type listener struct {
	Listener
	datagrams DatagramSocket
	streams   net.Listener
}

// Layer is safe for concurrent use. Only Close blocks.
type Layer struct {
	config    Config
	listeners []*listener
	policy    atomic.Pointer[Policy]
	running   sync.WaitGroup

	mu          sync.Mutex
	connections map[connectionKey]*connection
	bySource    map[netip.Prefix]int
	closed      bool
}

// Listen binds the listeners. Messages wait in the sockets until Serve.
func Listen(config Config) (*Layer, error) {
	t := &Layer{config: config, connections: map[connectionKey]*connection{}, bySource: map[netip.Prefix]int{}}
	t.SetPolicy(Policy{})
	for _, wanted := range config.Listen {
		l, err := bind(config.Network, wanted)
		if err != nil {
			t.Close()
			return nil, fmt.Errorf("cannot listen on %s://%s: %w", wanted.Transport, wanted.Address, socketError(err))
		}
		t.listeners = append(t.listeners, l)
	}
	return t, nil
}

// socketError leaves out the operation and the addresses that package net adds to an error.
func socketError(err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Err
	}
	return err
}

func bind(network Network, wanted Listener) (*listener, error) {
	if wanted.Transport == UDP {
		socket, err := network.ListenDatagrams(wanted.Address)
		if err != nil {
			return nil, err
		}
		return &listener{Listener: Listener{UDP, socket.Address()}, datagrams: socket}, nil
	}
	socket, err := network.ListenStreams(wanted.Address)
	if err != nil {
		return nil, err
	}
	return &listener{Listener: Listener{wanted.Transport, netguard.AddrPort(socket.Addr())}, streams: socket}, nil
}

// SetPolicy applies to connections that are made from now on.
func (t *Layer) SetPolicy(policy Policy) { t.policy.Store(&policy) }

// Serve starts to read.
func (t *Layer) Serve() {
	for _, l := range t.listeners {
		if l.Transport == UDP {
			t.running.Go(func() { t.readDatagrams(l) })
		} else {
			t.running.Go(func() { t.accept(l) })
		}
	}
}

// Close closes every socket, and waits until what was queued for a connection is written or has timed out.
func (t *Layer) Close() {
	for _, l := range t.listeners {
		if l.Transport == UDP {
			_ = l.datagrams.Close()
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

// Listeners are the bound listeners, with the ports that the system chose for port 0.
func (t *Layer) Listeners() []Listener {
	var list []Listener
	for _, l := range t.listeners {
		list = append(list, l.Listener)
	}
	return list
}

// ListenerFor returns the address of the listener that stands for the gateway on a flow. It is invalid if there is
// none, which a connection that the gateway opens can do without.
func (t *Layer) ListenerFor(f Flow) netip.AddrPort {
	if l := t.listenerFor(f); l != nil {
		return l.Address
	}
	return netip.AddrPort{}
}

// listenerFor prefers the listener that the peer has used, and then one that is on loopback just if the peer is.
func (t *Layer) listenerFor(f Flow) *listener {
	peer := f.Remote.Addr()
	fitsPeer := func(l *listener) bool { return l.Address.Addr().IsLoopback() == peer.IsLoopback() }
	var best *listener
	for _, l := range t.listeners {
		if l.Transport != f.Transport || l.Address.Addr().Is4() != peer.Is4() {
			continue
		}
		if l.serves(f.Local) {
			return l
		}
		if best == nil || (fitsPeer(l) && !fitsPeer(best)) {
			best = l
		}
	}
	return best
}

func (l *listener) serves(local netip.AddrPort) bool {
	return l.Address == local || (l.Address.Addr().IsUnspecified() && l.Address.Port() == local.Port())
}

func (t *Layer) readDatagrams(l *listener) {
	buffer := make([]byte, 1<<16)
	for {
		n, from, to, err := l.datagrams.Receive(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			continue
		}
		data := bytes.TrimLeft(buffer[:n], "\r\n\x00 ") // a keep-alive has nothing else
		if len(data) > 0 {
			t.config.Receive(data, Flow{Transport: UDP, Remote: from, Local: netip.AddrPortFrom(to, l.Address.Port())})
		}
	}
}

// Write sends a message, or queues it for a connection, which it opens if need be. Config.Lost reports if that fails.
func (t *Layer) Write(f Flow, data []byte) error {
	if f.IsStream() {
		return t.writeStream(f, data)
	}
	l := t.listenerFor(f)
	if l == nil {
		return fmt.Errorf("sip.listen has no UDP listener that can reach %s", f.Remote.Addr())
	}
	var source netip.Addr
	if l.serves(f.Local) {
		source = f.Local.Addr() // a NAT or a connected socket takes replies only from the address that it has asked
	}
	return l.datagrams.Send(data, source, f.Remote)
}

// Ping sends the keep-alive of RFC 5626, which also keeps a NAT open. On a connection, the peer may answer it.
func (t *Layer) Ping(f Flow) {
	_ = t.Write(f, []byte(ping)) // a flow that has failed shows by its silence
}
