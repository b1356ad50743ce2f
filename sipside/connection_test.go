package sipside

import (
	"bufio"
	"errors"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"
)

func streamFrom(n int) flow {
	return flow{Transport: tcp, Remote: netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 1, byte(n >> 8), byte(n)}), 5060)}
}

// admitted is a connection that has no socket.
func (s *rig) admitted(t *testing.T, f flow) *connection {
	c := s.transport.admit(f)
	if c == nil {
		t.Fatalf("%s is refused", f)
	}
	t.Cleanup(func() { s.transport.remove(c, net.ErrClosed) })
	return c
}

func TestOldestStrangerMakesRoomForANewConnection(t *testing.T) {
	s := newRig(t)
	var all []*connection
	for n := range maxStrangers + 2 {
		all = append(all, s.admitted(t, streamFrom(n)))
		if all[n].opened = time.Unix(int64(n), 0); n == 0 {
			s.transport.keep(streamFrom(n))
		}
	}
	for n, c := range all {
		if closed := c.ctx.Err() != nil; closed != (n == 1) {
			t.Errorf("connection %d is closed: %t", n, closed)
		}
	}
	s.expectRefusals(t, refusedConnections, 1)
}

func TestPeerThatDoesNotReadIsClosed(t *testing.T) {
	s := newRig(t)
	c := s.admitted(t, streamFrom(1))
	for n := range cap(c.outgoing) + 1 {
		if err := s.transport.writeStream(c.flow, []byte("\r\n")); (err != nil) != (n == cap(c.outgoing)) {
			t.Fatalf("write %d gives %v", n, err)
		}
	}
	if c.ctx.Err() == nil {
		t.Error("the connection is still open")
	}
	s.expectRefusals(t, refusedSlow, 1)
}

// chatter always has keep-alives to be read, and so never meets a deadline.
type chatter struct {
	net.Conn
	reads func()
}

func (c chatter) SetReadDeadline(time.Time) error { return nil }

func (c chatter) Read(buffer []byte) (int, error) {
	c.reads()
	return copy(buffer, "\r\r\r"), nil
}

func TestStrangerCannotStayByTalking(t *testing.T) {
	s := newRig(t)
	c, reads := s.admitted(t, streamFrom(1)), 0
	err := s.transport.readMessages(c, chatter{reads: func() {
		if reads++; reads > 100 {
			t.Fatal("the connection has outlived its time")
		}
		c.opened = c.opened.Add(-time.Second)
	}})
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("the connection ends with %v", err)
	}
}

func TestSizeOfAMessageOnAStream(t *testing.T) {
	message := func(header, body int, length string) string {
		return "OPTIONS sip:a SIP/2.0\r\nX: " + strings.Repeat("h", header) + "\r\nl: " + length + "\r\n\r\n" + strings.Repeat("b", body)
	}
	for name, c := range map[string]struct {
		text string
		want error
	}{
		"a line longer than the buffer": {message(20000, 3, "3"), nil},
		"endless headers":               {message(maxMessage, 0, "0"), errTooLarge},
		"headers and body together":     {message(40000, 40000, "40000"), errTooLarge},
		"a negative length":             {message(1, 0, "-1"), errTooLarge},
	} {
		data, err := readMessage(bufio.NewReader(strings.NewReader(c.text + "next")))
		if !errors.Is(err, c.want) || err == nil && string(data) != c.text {
			t.Errorf("%s gives %d bytes and %v", name, len(data), err)
		}
	}
}
