package transport

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"jinglesip/internal/base/mailbox"
	peer "jinglesip/internal/testpeer"
)

type rig struct {
	*Layer
	received peer.Inbox[Flow]
	refusals peer.Inbox[error]
}

func newRig(t *testing.T, listeners ...Listener) *rig {
	r := &rig{}
	loop := mailbox.Start(func(stack string) { t.Error(stack) })
	t.Cleanup(loop.Stop)
	r.Layer = peer.Must(Listen(Config{
		Listen:       listeners,
		Network:      System{},
		MaxPerSource: 10,
		Connections:  prometheus.NewGauge(prometheus.GaugeOpts{Name: "connections"}),
		Receive:      func(_ []byte, from Flow) { r.received.Put(from) },
		Refused:      func(_ Flow, cause error) { r.refusals.Put(cause) },
		Lost:         func(Flow, error) {},
		Loop:         loop,
	}))(t)
	t.Cleanup(r.Close)
	r.Serve()
	return r
}

func (r *rig) expectOneRefusal(t *testing.T, want error) {
	t.Helper()
	if got := r.refusals.Drain(); len(got) != 1 || !errors.Is(got[0], want) {
		t.Errorf("the refusals are %v", got)
	}
}

func streamFrom(n int) Flow {
	return Flow{Transport: TCP, Remote: netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 1, byte(n >> 8), byte(n)}), 5060)}
}

// admitted is a connection that has no socket.
func (r *rig) admitted(t *testing.T, f Flow) *connection {
	c := r.admit(f)
	if c == nil {
		t.Fatalf("%s is refused", f)
	}
	return c
}

func TestReplyLeavesFromTheAddressThatWasAsked(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has the whole of 127.0.0.0/8")
	}
	r := newRig(t, Listener{UDP, netip.MustParseAddrPort("0.0.0.0:0")})
	asked := netip.AddrPortFrom(netip.MustParseAddr("127.0.0.9"), r.Listeners()[0].Address.Port())
	phone := peer.Must(net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}))(t)
	defer phone.Close()
	peer.Check(t, phone.SetReadDeadline(time.Now().Add(peer.Patience)))
	peer.Must(phone.WriteToUDPAddrPort([]byte("request"), asked))(t)
	flow := r.received.Take(t, "the request", nil)

	lost := flow
	lost.Local = netip.AddrPortFrom(netip.MustParseAddr("192.0.2.99"), asked.Port())
	for f, want := range map[Flow]string{flow: "127.0.0.9", lost: "127.0.0.1"} {
		peer.Check(t, r.Write(f, []byte("response")))
		_, from, err := phone.ReadFromUDPAddrPort(make([]byte, 100))
		if err != nil || from.Addr().String() != want {
			t.Errorf("the reply for %s comes from %s: %v", f.Local, from, err)
		}
	}
}

func TestOldestStrangerMakesRoomForANewConnection(t *testing.T) {
	r := newRig(t)
	var all []*connection
	for n := range maxStrangers + 2 {
		c := r.admitted(t, streamFrom(n))
		c.opened = time.Unix(int64(n), 0)
		all = append(all, c)
		if n == 0 {
			r.Keep(c.flow)
		}
	}
	for n, c := range all {
		if closed := c.ctx.Err() != nil; closed != (n == 1) {
			t.Errorf("connection %d is closed: %t", n, closed)
		}
	}
	r.expectOneRefusal(t, ErrTooMany)
}

func TestPeerThatDoesNotReadIsClosed(t *testing.T) {
	r := newRig(t)
	c := r.admitted(t, streamFrom(1))
	for n := range maxQueued + 1 {
		if err := r.Write(c.flow, []byte(pong)); (err != nil) != (n == maxQueued) {
			t.Fatalf("write %d gives %v", n, err)
		}
	}
	if c.ctx.Err() == nil {
		t.Error("the connection is still open")
	}
	r.expectOneRefusal(t, ErrSlow)
}

// chatter always has keep-alives to be read, and so never meets a deadline.
type chatter struct {
	net.Conn
	onRead func()
}

func (c chatter) SetReadDeadline(time.Time) error { return nil }

func (c chatter) Read(buffer []byte) (int, error) {
	c.onRead()
	return copy(buffer, "\r\r\r"), nil
}

func TestStrangerCannotStayByTalking(t *testing.T) {
	r := newRig(t)
	c := r.admitted(t, streamFrom(1))
	reads := 0
	err := r.readMessages(c, chatter{onRead: func() {
		reads++
		if reads > 100 {
			t.Fatal("the connection has outlived its time")
		}
		c.opened = c.opened.Add(-time.Second)
	}})
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("the connection ends with %v", err)
	}
}
