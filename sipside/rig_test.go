package sipside

import (
	"log/slog"
	"net/netip"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil"
	"go.uber.org/goleak"

	peer "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// absent is the one user who lets it ring.
const absent = "absent"

// rig is a server that takes session intervals of a second, and a trunk.
type rig struct {
	*Server
	trunk   *peer.Phone
	session mapping.Session
	events  peer.Inbox[Event]
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	local := netip.MustParseAddrPort("127.0.0.1:0")
	s := &rig{session: mapping.Session{Media: []mapping.Media{peer.NewMedia(t, "127.0.0.1", peer.MediaOptions{}).Line(mapping.Audio, peer.PCMU)}}}
	s.Server = peer.Must(Listen(Config{
		Listen: []Listener{{udp, local}}, Addresses: []netip.Addr{local.Addr()}, Limits: Limits{50, 10, 10}, Logger: slog.New(slog.DiscardHandler),
		Registered: func(string, []Registration) {},
		Incoming: func(l *Leg, invite Invite) func(Event) {
			if invite.Callee.User == absent {
				l.Ring()
			} else {
				l.Answer(s.session)
			}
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

// callTrunk returns both ends of a call, once the trunk has the INVITE.
func (s *rig) callTrunk(t *testing.T, user string) (*Leg, *peer.Dialog) {
	t.Helper()
	l := s.Dial(Call{Peer: Peer{Trunk: "pbx"}, Callee: mapping.Address{User: user}, Caller: "alice", Offer: s.session}, s.events.Put)
	return l, s.trunk.Called(t, "INVITE sip:"+user)
}

func (s *rig) expectRefusals(t *testing.T, cause string, want float64) {
	t.Helper()
	if got := testutil.ToFloat64(s.metrics.refusals.WithLabelValues(cause)); got != want {
		t.Errorf("%v refusals are counted, not %v", got, want)
	}
}

func expectStatus(t *testing.T, response peer.Message, want int) {
	t.Helper()
	if response.Status() != want {
		t.Fatalf("wanted %d, and got:\n%s", want, response)
	}
}

func expectHeader(t *testing.T, m peer.Message, name, want string) {
	t.Helper()
	if !strings.Contains(m.Header(name), want) {
		t.Errorf("%s lacks %q in:\n%s", name, want, m)
	}
}
