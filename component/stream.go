package component

import (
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
	xmppstream "mellium.im/xmpp/stream"

	"jinglesip/internal/base/mailbox"
	"jinglesip/internal/base/xmltree"
)

const (
	// maxStanzaBytes ends the link. Up to here, a stanza that is too large is read to its end and refused.
	maxStanzaBytes = 8 << 20
	// maxQueued is how many stanzas may wait for a server that does not read.
	maxQueued = 1 << 17
	// serverPatience is how long the server may be silent before it is pinged, and how long it then has to answer.
	// It is also how long the server may take to read a stanza.
	serverPatience = 10 * time.Second
	// closePatience is how long the server has to close its half of the stream.
	closePatience = time.Second
)

// stream is one connection to the server.
type stream struct {
	conn     *watchedConn
	session  *xmpp.Session
	outgoing *mailbox.Mailbox[*xmltree.Element] // nil ends the stream
	readDone chan struct{}                      // closed when read has returned

	// extraRoom raises maxQueued, so that announcing a large roster does not end the link. Only the loop touches it.
	extraRoom int
}

func newStream(conn net.Conn) *stream {
	return &stream{
		conn:     &watchedConn{Conn: conn},
		outgoing: mailbox.New[*xmltree.Element](),
		readDone: make(chan struct{}),
	}
}

// queue never waits. It reports false if too many stanzas are waiting, or the stream has ended.
func (s *stream) queue(e *xmltree.Element) bool {
	return s.outgoing.PutWithin(e, maxQueued+s.extraRoom)
}

// finish closes the stream after what is queued.
func (s *stream) finish() { s.outgoing.Put(nil) }

// abort closes the connection at once.
func (s *stream) abort() { _ = s.conn.Close() }

// write sends what is queued, until finish or an error.
func (s *stream) write() {
	defer s.abort()
	defer s.outgoing.Close()
	for range s.outgoing.Ready() {
		for _, stanza := range s.outgoing.Take() {
			if stanza == nil {
				s.closeGracefully()
				return
			}
			if err := s.session.Send(context.Background(), stanza.TokenReader()); err != nil {
				return
			}
		}
	}
}

// closeGracefully lets the server finish. Closing with unread input would reset the connection, and the server might
// then lose our last stanzas.
func (s *stream) closeGracefully() {
	_ = s.session.Close()
	select {
	case <-s.readDone:
	case <-time.After(closePatience):
	}
}

// read hands on each stanza, and returns why there are no more. It parses the stream itself, because mellium's reader
// ends the stream for some stanzas that any user can send, such as one with a stream error inside.
func (s *stream) read(handle func(e *xmltree.Element, tooLarge bool)) error {
	defer close(s.readDone)
	// The handshake has consumed the stream's header, so the decoder learns the namespaces from a copy.
	const header = "<stream:stream xmlns='" + component.NSAccept + "' xmlns:stream='" + xmppstream.NS + "'>"
	decoder := xml.NewDecoder(io.MultiReader(strings.NewReader(header), s.conn))
	_, _ = decoder.Token()

	for {
		start, err := s.nextStart(decoder)
		if err != nil {
			return err
		}
		e, err := xmltree.ReadRest(start, decoder)
		tooLarge := errors.Is(err, xmltree.ErrTooLarge)
		if err != nil && !tooLarge {
			return err
		}
		if e.Space == xmppstream.NS && len(e.Children) > 0 {
			return xmppstream.Error{Err: e.Children[0].Name}
		}
		handle(e, tooLarge)
	}
}

// nextStart skips the white space between stanzas.
func (s *stream) nextStart(decoder *xml.Decoder) (xml.StartElement, error) {
	for {
		s.conn.stanzaBytes = 0
		token, err := decoder.Token()
		if err != nil {
			return xml.StartElement{}, err
		}
		switch token := token.(type) {
		case xml.StartElement:
			return token, nil
		case xml.EndElement:
			return xml.StartElement{}, errors.New("the server closed the stream")
		}
	}
}

// watchedConn bounds the size of a stanza, and the time for which the server may be silent or not read.
type watchedConn struct {
	net.Conn
	ping        func() // nil during the handshake
	stanzaBytes int    // read since the last stanza ended
}

func (c *watchedConn) Read(buffer []byte) (int, error) {
	if c.stanzaBytes > maxStanzaBytes {
		return 0, fmt.Errorf("a stanza has more than %d bytes", maxStanzaBytes)
	}
	if c.ping == nil {
		// With one byte at a time, mellium's buffer takes nothing beyond the end of the handshake.
		return c.readPatiently(buffer[:min(len(buffer), 1)])
	}
	n, err := c.readPatiently(buffer)
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		return n, err
	}
	c.ping()
	n, err = c.readPatiently(buffer)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return n, errors.New("the server does not answer pings")
	}
	return n, err
}

func (c *watchedConn) readPatiently(buffer []byte) (int, error) {
	_ = c.SetReadDeadline(time.Now().Add(serverPatience))
	n, err := c.Conn.Read(buffer)
	c.stanzaBytes += n
	return n, err
}

func (c *watchedConn) Write(data []byte) (int, error) {
	_ = c.SetWriteDeadline(time.Now().Add(serverPatience))
	return c.Conn.Write(data)
}
