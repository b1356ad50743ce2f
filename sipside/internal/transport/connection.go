package transport

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"time"

	"jinglesip/sipside/internal/syntax"
)

const (
	// messageTimeout is how long a handshake, a message or a write may take once it has begun.
	messageTimeout = 10 * time.Second
	// strangerTimeout is how long a connection lives without a login.
	strangerTimeout = 30 * time.Second
	// peerTimeout is how long a connection with a login may idle. It is above the longest registration.
	peerTimeout = 70 * time.Minute
	// maxQueued is how many messages may wait for a peer to read them.
	maxQueued = 256
)

// The keep-alives of RFC 5626, section 3.5.1.
const (
	ping = "\r\n\r\n"
	pong = "\r\n"
)

// connection is a TCP or TLS stream, which either side may have opened.
type connection struct {
	flow     Flow
	opened   time.Time
	outgoing chan []byte
	ctx      context.Context
	cancel   context.CancelFunc

	conn   atomic.Pointer[net.Conn]  // nil while it is being dialled
	heard  atomic.Pointer[time.Time] // when the peer last sent anything
	known  atomic.Bool               // the gateway opened it, or a phone or trunk has proved itself on it
	ponged atomic.Bool
}

func newConnection(f Flow) *connection {
	ctx, cancel := context.WithCancel(context.Background())
	return &connection{flow: f, opened: time.Now(), outgoing: make(chan []byte, maxQueued), ctx: ctx, cancel: cancel}
}

func (c *connection) keep() {
	wasKnown := c.known.Swap(true)
	if conn := c.conn.Load(); conn != nil && !wasKnown {
		_ = (*conn).SetReadDeadline(time.Now().Add(peerTimeout))
	}
}

func (c *connection) heardSince(since time.Time) bool {
	heard := c.heard.Load()
	return heard != nil && !heard.Before(since)
}

// serve reads and writes until the connection fails or is cancelled, and says why it has ended.
func (t *Layer) serve(c *connection, conn net.Conn) error {
	c.conn.Store(&conn)
	context.AfterFunc(c.ctx, func() { _ = conn.SetReadDeadline(time.Now()) })
	t.running.Go(func() { c.writeMessages(conn) })
	err := t.readMessages(c, conn)
	switch {
	case errors.Is(err, syntax.ErrTooLarge) || errors.Is(err, syntax.ErrNoLength):
		t.config.Refused(c.flow, err)
	case errors.Is(err, os.ErrDeadlineExceeded) && c.ctx.Err() == nil:
		t.config.Refused(c.flow, ErrSlow)
	case errors.Is(err, io.EOF):
		return errors.New("the peer has closed the connection")
	}
	return err
}

// writeMessages empties the queue even after a cancellation, so that a last response or BYE still leaves. It closes conn.
func (c *connection) writeMessages(conn net.Conn) {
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
}

func (t *Layer) readMessages(c *connection, conn net.Conn) error {
	reader := bufio.NewReader(conn)
	emptyLines := 0
	for {
		next, err := c.awaitByte(conn, reader)
		if err != nil {
			return err
		}
		c.heard.Store(new(time.Now()))
		switch next {
		case '\r':
			_, _ = reader.Discard(1)
		case '\n':
			_, _ = reader.Discard(1)
			emptyLines = t.takeEmptyLine(c, emptyLines, reader.Buffered() > 0)
		default:
			_ = conn.SetReadDeadline(time.Now().Add(messageTimeout))
			data, err := syntax.ReadMessage(reader)
			if err != nil {
				return err
			}
			emptyLines = 0
			t.config.Receive(data, c.flow)
		}
	}
}

// takeEmptyLine tells a ping, which is two empty lines, from a pong, which is one alone on a connection that the
// gateway has opened. It takes and returns the number of empty lines that are not yet accounted for.
func (t *Layer) takeEmptyLine(c *connection, before int, moreFollows bool) int {
	dialled := !c.flow.Local.IsValid()
	switch {
	case before > 0:
		_ = t.enqueue(c, []byte(pong)) // a failure ends the connection
		return 0
	case dialled && !moreFollows:
		c.ponged.Store(true)
		return 0
	}
	return 1
}

// awaitByte waits between messages for as long as this peer may idle, and leaves the byte in the reader.
func (c *connection) awaitByte(conn net.Conn, reader *bufio.Reader) (byte, error) {
	// The stranger's deadline is set before known is read, so that it cannot replace the one that keep sets meanwhile.
	strangerDeadline := c.opened.Add(strangerTimeout)
	_ = conn.SetReadDeadline(strangerDeadline)
	if c.known.Load() {
		_ = conn.SetReadDeadline(time.Now().Add(peerTimeout))
	} else if time.Now().After(strangerDeadline) { // what is already in the buffer meets no deadline
		return 0, os.ErrDeadlineExceeded
	}
	next, err := reader.Peek(1)
	if err != nil {
		return 0, err
	}
	return next[0], nil
}
