package transport

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"

	"jinglesip/internal/base/netguard"
)

const (
	// maxStrangers bounds the connections without a login, from all sources.
	maxStrangers = 1024
	// trialTimeout is how long a call waits for a Trial connection before it goes on over UDP.
	trialTimeout = 700 * time.Millisecond
)

// add must be called with the lock held.
func (t *Layer) add(f Flow) *connection {
	c := newConnection(f)
	t.connections[f.key()] = c
	t.bySource[SourceOf(f.Remote.Addr())]++
	t.config.Connections.Inc()
	return c
}

// remove follows the end of a connection's goroutine.
func (t *Layer) remove(c *connection, cause error) {
	c.cancel()
	source := SourceOf(c.flow.Remote.Addr())
	t.mu.Lock()
	t.bySource[source]--
	if t.bySource[source] == 0 {
		delete(t.bySource, source)
	}
	t.mu.Unlock()
	t.config.Loop.Post(func() {
		if t.unlist(c) {
			t.config.Lost(c.flow, cause)
		}
	})
	t.config.Connections.Dec()
}

// unlist lets the next write to a connection's flow open a new one. It reports false if that has happened before.
func (t *Layer) unlist(c *connection) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.connections[c.flow.key()] != c {
		return false
	}
	delete(t.connections, c.flow.key())
	return true
}

// find returns the connection that has exactly this flow, or nil.
func (t *Layer) find(f Flow) *connection {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.connections[f.key()]
}

// Disconnect closes a flow's connection, if it has one, and calls Config.Lost before it returns. It must be called
// from Config.Loop.
func (t *Layer) Disconnect(f Flow, cause error) {
	if c := t.find(f); c != nil && t.unlist(c) {
		c.cancel()
		t.config.Lost(c.flow, cause)
	}
}

// Keep lets a flow's connection idle, now that its peer has proved itself.
func (t *Layer) Keep(f Flow) {
	if c := t.find(f); c != nil {
		c.keep()
	}
}

// Connected reports whether a flow has a connection.
func (t *Layer) Connected(f Flow) bool { return t.find(f) != nil }

// HeardSince reports whether anything has come over a flow's connection since the given time.
func (t *Layer) HeardSince(f Flow, since time.Time) bool {
	c := t.find(f)
	return c != nil && c.heardSince(since)
}

// AnswersPings reports whether the peer has ever answered a Ping on a flow's connection.
func (t *Layer) AnswersPings(f Flow) bool {
	c := t.find(f)
	return c != nil && c.ponged.Load()
}

func (t *Layer) accept(l *listener) {
	const pauseAfterError = 100 * time.Millisecond
	for {
		conn, err := l.streams.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // the process is out of descriptors, most likely
			time.Sleep(pauseAfterError)
			continue
		}
		flow := Flow{Transport: l.Transport, Remote: netguard.AddrPort(conn.RemoteAddr()), Local: netguard.AddrPort(conn.LocalAddr())}
		c := t.admit(flow)
		if c == nil {
			t.config.Refused(flow, ErrTooMany)
			_ = conn.Close()
			continue
		}
		if l.Transport == TLS {
			conn = tls.Server(conn, &tls.Config{GetCertificate: t.certificate})
		}
		t.running.Go(func() { t.remove(c, t.serve(c, conn)) })
	}
}

func (t *Layer) certificate(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	return t.policy.Load().Certificate, nil
}

// admit lists a connection that a peer has opened. It returns nil if the peer has too many.
func (t *Layer) admit(f Flow) *connection {
	ip := f.Remote.Addr()
	trusted := slices.ContainsFunc(t.policy.Load().Trusted, func(network netip.Prefix) bool { return network.Contains(ip) })
	t.mu.Lock()
	defer t.mu.Unlock()
	overLimit := !trusted && t.bySource[SourceOf(ip)] >= t.config.MaxPerSource
	if t.closed || overLimit {
		return nil
	}
	t.makeRoom()
	c := t.add(f)
	c.known.Store(trusted)
	return c
}

// makeRoom closes the oldest stranger's connection when there are too many, so that idle ones cannot keep phones out.
// It must be called with the lock held.
func (t *Layer) makeRoom() {
	if len(t.connections) < maxStrangers {
		return
	}
	var strangers []*connection
	for _, c := range t.connections {
		if !c.known.Load() && c.ctx.Err() == nil {
			strangers = append(strangers, c)
		}
	}
	if len(strangers) < maxStrangers {
		return
	}
	oldest := slices.MinFunc(strangers, func(a, b *connection) int { return a.opened.Compare(b.opened) })
	oldest.cancel()
	t.config.Refused(oldest.flow, ErrTooMany)
}

func (t *Layer) writeStream(f Flow, data []byte) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := cmp.Or(t.connections[f.key()], t.connections[f.redialled().key()])
	if t.closed || (c == nil && !f.canDial()) {
		return errors.New("the peer's connection has closed")
	}
	if c == nil {
		c = t.add(f.redialled())
		c.known.Store(true)
		t.running.Go(func() { t.remove(c, t.dialAndServe(c)) })
	}
	return t.enqueue(c, data)
}

// enqueue closes a connection whose queue is full.
func (t *Layer) enqueue(c *connection, data []byte) error {
	select {
	case c.outgoing <- data:
		return nil
	default:
		c.cancel()
		t.config.Refused(c.flow, ErrSlow)
		return errors.New("the peer does not read")
	}
}

func (t *Layer) dialAndServe(c *connection) error {
	conn, err := t.dial(c)
	if err != nil {
		return DialError{err}
	}
	return t.serve(c, conn)
}

// DialError is the cause for Config.Lost when a connection was never made, so that nothing has reached the peer.
type DialError struct{ error }

func (t *Layer) dial(c *connection) (net.Conn, error) {
	timeout := messageTimeout
	if c.flow.Trial {
		timeout = trialTimeout
	}
	ctx, cancel := context.WithTimeout(c.ctx, timeout)
	defer cancel()
	conn, err := t.config.Network.Dial(ctx, t.sourceFor(c.flow), c.flow.Remote)
	if err != nil || c.flow.Transport == TCP {
		return conn, err
	}
	secure := tls.Client(conn, t.clientConfig(c.flow))
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return secure, nil
}

// sourceFor is the address that the gateway listens on, which is the one that peers trust. It may be invalid.
func (t *Layer) sourceFor(f Flow) netip.Addr {
	ip := t.ListenerFor(f).Addr()
	if ip.IsLoopback() != f.Remote.Addr().IsLoopback() {
		return netip.Addr{}
	}
	return ip
}

func (t *Layer) clientConfig(f Flow) *tls.Config {
	policy := t.policy.Load()
	config := &tls.Config{ServerName: cmp.Or(f.Name, f.Remote.Addr().String()), RootCAs: policy.Roots}
	if policy.Certificate != nil {
		config.Certificates = []tls.Certificate{*policy.Certificate}
	}
	return config
}
