package sipside

import (
	"log/slog"
	"net/netip"
	"strings"
	"testing"

	"go.uber.org/goleak"

	peer "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// timed is a server that takes session intervals of a second, and a trunk.
type timed struct {
	*Server
	trunk   *peer.Phone
	session mapping.Session
	events  peer.Inbox[Event]
}

func newTimed(t *testing.T) *timed {
	t.Parallel()
	local := netip.MustParseAddrPort("127.0.0.1:0")
	s := &timed{session: mapping.Session{Media: []mapping.Media{peer.NewMedia(t, "127.0.0.1", peer.MediaOptions{}).Line(mapping.Audio, peer.PCMU)}}}
	s.Server = peer.Must(Listen(Config{
		Listen: []Listener{{udp, local}}, Addresses: []netip.Addr{local.Addr()}, Limits: Limits{50, 10, 10}, Logger: slog.New(slog.DiscardHandler),
		Incoming: func(l *Leg, _ Invite) func(Event) {
			l.Answer(s.session)
			return s.events.Put
		},
	}))(t)
	t.Cleanup(s.Close)
	s.loop.Wait(func() { s.minTimer = 1 })
	s.trunk = peer.NewPhone(t, local.String(), s.Listeners()[0].Address.String())
	s.SetPeers(Peers{Trunks: []Trunk{{Name: "pbx", URI: "sip:" + s.trunk.Address.String(), Trust: []netip.Prefix{netip.PrefixFrom(local.Addr(), 32)}}}})
	s.Serve()
	return s
}

func expectHeader(t *testing.T, m peer.Message, name, want string) {
	t.Helper()
	if !strings.Contains(m.Header(name), want) {
		t.Errorf("%s lacks %q in:\n%s", name, want, m)
	}
}

func TestSessionEndsWhenThePeerStopsRefreshing(t *testing.T) {
	s := newTimed(t)
	d := s.trunk.Dial(t, "sip:alice@gateway.test")
	expectHeader(t, d.Ask("INVITE", s.session.SDP(), "Supported: timer", "Session-Expires: 900;refresher=uac"), "Session-Expires", "900;refresher=uac")
	expectHeader(t, d.Ask("UPDATE", "", "Supported: timer", "Session-Expires: 1;refresher=uac"), "Require", "timer")
	expectHeader(t, d.Accept("BYE", ""), "Reason", "did not refresh")
	s.events.Take(t, "the end", func(e Event) bool { return e.Type == Ended && e.Status == 408 })
}

func TestGatewayRefreshesByUpdateAndRaisesTheInterval(t *testing.T) {
	s := newTimed(t)
	d := s.trunk.Dial(t, "sip:alice@gateway.test")
	expectHeader(t, d.Ask("INVITE", s.session.SDP(), "Session-Expires: 1", "Allow: INVITE, UPDATE, BYE"), "Session-Expires", "1;refresher=uas")
	expectHeader(t, d.Accept("UPDATE", "", "Session-Expires: 1;refresher=uac"), "Session-Expires", "1;refresher=uac")
	d.Reply(d.Expect("UPDATE"), "422 Session Interval Too Small", "", "Min-SE: 2")
	d.Reply(d.Expect("UPDATE.*Session-Expires: 2"), "481 Call Does Not Exist", "")
	s.events.Take(t, "the end", func(e Event) bool { return e.Type == Ended })
}

func TestGatewayRefreshesByAnUnchangedInvite(t *testing.T) {
	s := newTimed(t)
	s.Dial(Call{Peer: Peer{Trunk: "pbx"}, Callee: mapping.Address{User: "200"}, Caller: "alice", Offer: s.session}, s.events.Put)
	d := s.trunk.Called(t, "INVITE")
	d.Reply(d.Invite, "200 OK", s.session.SDP(), "Session-Expires: 1;refresher=uac", "Require: timer")
	d.Expect("ACK")
	for range 2 {
		if refresh := d.Accept("INVITE", s.session.SDP(), "Session-Expires: 1;refresher=uac"); refresh.Body() != d.Invite.Body() {
			t.Errorf("the refresh changes the description:\n%s\n%s", d.Invite.Body(), refresh.Body())
		}
	}
}
