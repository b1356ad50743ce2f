package sipside

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"jinglesip/internal/base/netguard"
)

const (
	// messageTimeout is how long a handshake, a message or a write may take once it has begun.
	messageTimeout = 10 * time.Second
	// strangerTimeout is how long a connection lives without a login. One with a login may idle until peerTimeout,
	// which is above the longest registration.
	strangerTimeout = 30 * time.Second
	peerTimeout     = 70 * time.Minute
	trialTimeout    = 700 * time.Millisecond
	maxStrangers    = 1024 // connections without a login, from all sources
)

var errTooLarge = errors.New("the message is too large")

type connectionKey struct {
	transport, name string
	remote          netip.AddrPort
}

func (f flow) key() connectionKey { return connectionKey{f.Transport, f.Name, f.Remote} }

// connection is a TCP or TLS stream, which either side may have opened.
type connection struct {
	flow     flow
	outgoing chan []byte
	ctx      context.Context
	cancel   context.CancelFunc
	conn     atomic.Pointer[net.Conn]
	known    atomic.Bool // the gateway opened it, or a phone or trunk has proved itself on it
	opened   time.Time
}

// add must be called with the lock held.
func (t *transport) add(f flow) *connection {
	c := &connection{flow: f, outgoing: make(chan []byte, 256), opened: time.Now()}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	t.connections[f.key()] = c
	t.server.metrics.connections.Inc()
	t.bySource[sourceOf(f.Remote.Addr())]++
	return c
}

func (t *transport) remove(c *connection, err error) {
	c.cancel()
	t.server.metrics.connections.Dec()
	t.mu.Lock()
	if t.connections[c.flow.key()] == c {
		delete(t.connections, c.flow.key())
	}
	source := sourceOf(c.flow.Remote.Addr())
	if t.bySource[source]--; t.bySource[source] == 0 {
		delete(t.bySource, source)
	}
	t.mu.Unlock()
	t.server.loop.Post(func() { t.server.connectionLost(c.flow, err) })
}

func (t *transport) accept(l *listener) {
	for {
		conn, err := l.streams.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil { // out of descriptors, most likely
			time.Sleep(100 * time.Millisecond)
			continue
		}
		c := t.admit(flow{Transport: l.Transport, Remote: netguard.AddrPort(conn.RemoteAddr()), Local: l.Address})
		if c == nil {
			t.server.metrics.refuse(refusedConnections)
			_ = conn.Close()
			continue
		}
		if l.Transport == tlsOverTCP {
			conn = tls.Server(conn, &tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
				return t.peers.Load().Certificate, nil
			}})
		}
		t.running.Go(func() { t.remove(c, t.run(c, conn)) })
	}
}

// admit makes room for a new connection by closing the oldest stranger's, so that idle ones cannot keep phones out.
func (t *transport) admit(f flow) *connection {
	trusted := slices.ContainsFunc(t.peers.Load().Trunks, func(trunk Trunk) bool { return trunk.trusts(f.Remote.Addr()) })
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed || !trusted && t.bySource[sourceOf(f.Remote.Addr())] >= t.server.config.Limits.Connections {
		return nil
	}
	if len(t.connections) >= maxStrangers {
		var strangers []*connection
		for _, c := range t.connections {
			if !c.known.Load() && c.ctx.Err() == nil {
				strangers = append(strangers, c)
			}
		}
		if len(strangers) >= maxStrangers {
			t.server.metrics.refuse(refusedConnections)
			slices.MinFunc(strangers, func(a, b *connection) int { return a.opened.Compare(b.opened) }).cancel()
		}
	}
	c := t.add(f)
	c.known.Store(trusted)
	return c
}

// keep lets the connection of a flow idle, now that its peer is known.
func (t *transport) keep(f flow) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c := t.connections[f.key()]; c != nil && !c.known.Swap(true) {
		if conn := c.conn.Load(); conn != nil {
			_ = (*conn).SetReadDeadline(time.Now().Add(peerTimeout))
		}
	}
}

func (t *transport) connected(f flow) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.connections[f.key()] != nil
}

// redialled is the flow that stands in for one whose connection has gone.
func (f flow) redialled() flow {
	f.Remote = cmp.Or(f.Redial, f.Remote)
	return f
}

func (t *transport) writeStream(f flow, data []byte) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := cmp.Or(t.connections[f.key()], t.connections[f.redialled().key()])
	if t.closed || c == nil && f.Local.IsValid() && !f.Redial.IsValid() {
		return errors.New("the peer's connection has closed")
	}
	if c == nil {
		c = t.add(f.redialled())
		c.known.Store(true)
		t.running.Go(func() {
			conn, err := t.dial(c)
			if err == nil {
				err = t.run(c, conn)
			}
			t.remove(c, err)
		})
	}
	select {
	case c.outgoing <- data:
		return nil
	default:
		c.cancel()
		t.server.metrics.refuse(refusedSlow)
		return errors.New("the peer does not read")
	}
}

func (t *transport) dial(c *connection) (net.Conn, error) {
	dialer := &net.Dialer{Timeout: messageTimeout}
	if c.flow.Trial {
		dialer.Timeout = trialTimeout
	}
	if l := t.listenerFor(c.flow); l != nil && l.Address.Addr().IsLoopback() == c.flow.Remote.Addr().IsLoopback() {
		dialer.LocalAddr = &net.TCPAddr{IP: l.Address.Addr().AsSlice()} // peers trust the address that we listen on
	}
	if c.flow.Transport == tcp {
		return dialer.DialContext(c.ctx, tcp, c.flow.Remote.String())
	}
	peers := t.peers.Load()
	config := &tls.Config{ServerName: cmp.Or(c.flow.Name, c.flow.Remote.Addr().String()), RootCAs: peers.Roots}
	if peers.Certificate != nil {
		config.Certificates = []tls.Certificate{*peers.Certificate}
	}
	return (&tls.Dialer{NetDialer: dialer, Config: config}).DialContext(c.ctx, tcp, c.flow.Remote.String())
}

// run serves a connection until it fails.
func (t *transport) run(c *connection, conn net.Conn) error {
	c.conn.Store(&conn)
	context.AfterFunc(c.ctx, func() { _ = conn.SetReadDeadline(time.Now()) })
	t.running.Go(func() {
		defer conn.Close()
		defer c.cancel()
		for c.ctx.Err() == nil || len(c.outgoing) > 0 {
			select {
			case data := <-c.outgoing:
				_ = conn.SetWriteDeadline(time.Now().Add(messageTimeout))
				if _, err := conn.Write(data); err != nil {
					return
				}
			case <-c.ctx.Done():
			}
		}
	})
	err := t.readMessages(c, conn)
	switch {
	case errors.Is(err, errTooLarge):
		t.server.metrics.refuse(refusedTooLarge)
	case errors.Is(err, os.ErrDeadlineExceeded) && c.ctx.Err() == nil:
		t.server.metrics.refuse(refusedSlow)
	}
	return err
}

func (t *transport) readMessages(c *connection, conn net.Conn) error {
	reader, blanks := bufio.NewReader(conn), 0
	for {
		_ = conn.SetReadDeadline(c.opened.Add(strangerTimeout))
		if c.known.Load() {
			_ = conn.SetReadDeadline(time.Now().Add(peerTimeout))
		} else if time.Since(c.opened) > strangerTimeout { // what is already in the buffer meets no deadline
			return os.ErrDeadlineExceeded
		}
		next, err := reader.Peek(1)
		if err != nil {
			return err
		}
		if next[0] == '\r' || next[0] == '\n' {
			if b, _ := reader.ReadByte(); b == '\n' {
				if blanks++; blanks%2 == 0 { // the ping of RFC 5626
					_ = t.writeStream(c.flow, []byte("\r\n"))
				}
			}
			continue
		}
		_ = conn.SetReadDeadline(time.Now().Add(messageTimeout))
		data, err := readMessage(reader)
		if err != nil {
			return err
		}
		blanks = 0
		t.deliver(data, c.flow)
	}
}

// readMessage cuts one message from a stream.
func readMessage(r *bufio.Reader) (data []byte, err error) {
	length := 0
	for start := 0; ; {
		part, err := r.ReadSlice('\n')
		if data = append(data, part...); len(data) > maxMessage {
			return nil, errTooLarge
		} else if errors.Is(err, bufio.ErrBufferFull) {
			continue
		} else if err != nil {
			return nil, err
		}
		line := bytes.TrimSpace(data[start:])
		if start = len(data); len(line) == 0 {
			break
		}
		name, value, _ := bytes.Cut(line, []byte(":"))
		if name = bytes.TrimSpace(name); bytes.EqualFold(name, []byte("Content-Length")) || bytes.EqualFold(name, []byte("l")) {
			if length, err = strconv.Atoi(string(bytes.TrimSpace(value))); err != nil || length < 0 || length > maxMessage {
				return nil, errTooLarge
			}
		}
	}
	if len(data)+length > maxMessage {
		return nil, errTooLarge
	}
	body := make([]byte, length)
	_, err = io.ReadFull(r, body)
	return append(data, body...), err
}
