package component

import (
	"cmp"
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"time"

	"mellium.im/xmpp"
	"mellium.im/xmpp/component"
	"mellium.im/xmpp/jid"
	xmppstream "mellium.im/xmpp/stream"

	"jinglesip/internal/base/mailbox"
	"jinglesip/internal/base/xmltree"
)

const (
	firstRetry, longestRetry = 200 * time.Millisecond, 2 * time.Second
	handshakeTimeout         = 5 * time.Second
	// mostStanzaBytes ends the link. Up to here a stanza that is too large is read to its end and refused.
	mostStanzaBytes = 8 << 20
	// mostQueued is how many stanzas may wait for a server that does not read.
	mostQueued = 1 << 17
)

// stream is one connection to the server.
type stream struct {
	conn      *meteredConn
	session   *xmpp.Session
	outgoing  *mailbox.Mailbox[*xmltree.Element]
	announced int           // the stanzas that the roster has added to outgoing, beyond its limit
	unread    chan struct{} // closed when reading has ended
}

// Check joins the server and leaves again, and says what to change if that fails. A server that lets a second
// connection replace the first will drop a running gateway's.
func Check(ctx context.Context, config Config) error {
	s, err := connect(ctx, config)
	if err == nil {
		_, _ = s.session.Close(), s.conn.Close()
	}
	return err
}

func connect(ctx context.Context, config Config) (*stream, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	domain, err := jid.Parse(config.Domain)
	if err != nil {
		return nil, fmt.Errorf("xmpp.domain is not a domain: %w", err)
	}
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", config.Server)
	if err != nil {
		return nil, fmt.Errorf("no XMPP server answers at %s (%w): start it, or set xmpp.server to its component port", config.Server, cmp.Or(errors.Unwrap(err), err))
	}
	s := &stream{
		conn:     &meteredConn{Conn: conn, patience: cmp.Or(config.keepalive, 10*time.Second)},
		outgoing: mailbox.New[*xmltree.Element](), unread: make(chan struct{}),
	}
	keep := context.AfterFunc(ctx, func() { _ = conn.Close() })
	s.session, err = component.NewSession(context.WithoutCancel(ctx), domain, []byte(config.Secret), s.conn)
	if !keep() || err != nil {
		_ = conn.Close()
		return nil, explain(cmp.Or(err, ctx.Err()), config)
	}
	return s, nil
}

func explain(err error, config Config) error {
	var refusal xmppstream.Error
	if !errors.As(err, &refusal) {
		return fmt.Errorf("%s does not take the component %s: set xmpp.server to the component port, and add the component to the server", config.Server, config.Domain)
	}
	switch refusal.Err {
	case "not-authorized":
		return fmt.Errorf("the XMPP server refused the secret: set xmpp.secret to the one that it has for %s", config.Domain)
	case "host-unknown":
		return fmt.Errorf("the XMPP server has no component %s: add it there, and check xmpp.domain and that xmpp.server is its component port", config.Domain)
	case "conflict":
		return fmt.Errorf(`another program is connected as %s: stop it, or give Prosody component_conflict_resolve = "kick_old"`, config.Domain)
	}
	return fmt.Errorf("the XMPP server closed the stream with <%s/>: see its log, and that xmpp.server is its component port", refusal.Err)
}

// keepLink logs each cause of failure once, however often it recurs.
func (c *Component) keepLink() {
	for delay := firstRetry; ; delay = min(2*delay, longestRetry) {
		var s *stream
		err := errors.New("this instance may not join while it cannot confirm that it is the active one")
		if c.config.MayJoin == nil || c.config.MayJoin() {
			s, err = connect(c.ctx, c.config)
		}
		if err == nil {
			began := time.Now()
			if err = c.serve(s); time.Since(began) > longestRetry {
				delay = firstRetry
			}
		}
		if before := c.Fault(); c.ctx.Err() == nil && (before == nil || before.Error() != err.Error()) {
			c.log.Error("the XMPP link is down", "cause", err)
		}
		c.setFault(err)
		select {
		case <-c.ctx.Done():
			return
		case <-time.After(delay):
		}
	}
}

func (c *Component) serve(s *stream) error {
	c.log.Info("the XMPP link is up", "server", c.config.Server, "domain", c.config.Domain)
	c.joins.Inc()
	s.conn.ping = func() { c.loop.Post(c.ping) }
	written := make(chan struct{})
	go func() {
		defer close(written)
		s.write()
	}()
	c.loop.Wait(func() {
		if c.stream = s; c.ctx.Err() != nil {
			s.finish()
			return
		}
		c.setFault(nil)
		c.announce("")
		c.sendFarewells()
		c.checkSessions()
	})
	err := c.read(s)
	_ = s.conn.Close()
	s.finish()
	<-written
	c.loop.Wait(c.linkLost)
	if errors.As(err, new(xmppstream.Error)) {
		return explain(err, c.config)
	}
	return fmt.Errorf("the connection was lost: %w", err)
}

// finish closes the stream after what is queued.
func (s *stream) finish() { s.outgoing.Put(nil) }

func (s *stream) write() {
	defer s.conn.Close()
	defer s.outgoing.Close()
	for range s.outgoing.Ready() {
		for _, stanza := range s.outgoing.Take() {
			if stanza == nil {
				// Closing with unread input would reset the connection, and the server might lose our last stanzas.
				_ = s.session.Close()
				select {
				case <-s.unread:
				case <-time.After(time.Second):
				}
				return
			} else if s.session.Send(context.Background(), stanza.TokenReader()) != nil {
				return
			}
		}
	}
}

// read parses the stream itself: mellium's reader ends it for some stanzas that any user can send, such as one with a
// stream error inside. It waits for the loop to handle each, so a flood backs up into the server.
func (c *Component) read(s *stream) error {
	defer close(s.unread)
	tokens := xml.NewDecoder(io.MultiReader(strings.NewReader("<stream:stream xmlns='"+component.NSAccept+"' xmlns:stream='"+xmppstream.NS+"'>"), s.conn))
	_, _ = tokens.Token() // that header
	for {
		s.conn.bytes = 0
		token, err := tokens.Token()
		start, isStart := token.(xml.StartElement)
		if _, closed := token.(xml.EndElement); closed || err != nil {
			return cmp.Or(err, errors.New("the server closed the stream"))
		} else if !isStart {
			continue
		}
		e, err := xmltree.ReadRest(start, tokens)
		tooLarge := errors.Is(err, xmltree.ErrTooLarge)
		if err != nil && !tooLarge {
			return err
		}
		if e.Space == xmppstream.NS && len(e.Children) > 0 {
			return xmppstream.Error{Err: e.Children[0].Name}
		}
		c.loop.Wait(func() { c.handle(e, tooLarge) })
	}
}

// meteredConn bounds the size of a stanza, and the time that the server may be silent or not read.
type meteredConn struct {
	net.Conn
	patience time.Duration
	ping     func() // nil during the handshake
	bytes    int
}

func (c *meteredConn) Read(buffer []byte) (n int, err error) {
	if c.bytes > mostStanzaBytes {
		return 0, fmt.Errorf("a stanza has more than %d bytes", mostStanzaBytes)
	}
	if c.ping == nil { // so that the handshake reads nothing beyond its end
		buffer = buffer[:min(len(buffer), 1)]
	}
	for pinged := c.ping == nil; ; pinged = true {
		_ = c.SetReadDeadline(time.Now().Add(c.patience))
		n, err = c.Conn.Read(buffer)
		if c.bytes += n; !errors.Is(err, os.ErrDeadlineExceeded) {
			return n, err
		} else if pinged {
			return n, errors.New("the server does not answer pings")
		}
		c.ping()
	}
}

func (c *meteredConn) Write(data []byte) (int, error) {
	_ = c.SetWriteDeadline(time.Now().Add(c.patience))
	return c.Conn.Write(data)
}
