package sipside

import (
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"
	"go.uber.org/goleak"

	peer "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// absent is the one user who lets it ring.
const absent = "absent"

const (
	aliceURI  = "sip:alice@gateway.test"
	trunkIP   = "10.0.0.5"
	trunkHost = trunkIP + ":5060"
)

var gatewayAddress = netip.MustParseAddrPort("10.0.0.1:5060")

// rig is a server on a network in memory, with the trunk "pbx" and the phone "door".
type rig struct {
	*Server
	t       *testing.T
	network *network
	trunk   *peer.Phone
	session mapping.Session
	sdp     string
	invites peer.Inbox[Invite]
	events  peer.Inbox[Event]
	logged  logLines
}

type logLines struct{ peer.Inbox[string] }

func (l *logLines) Write(line []byte) (int, error) {
	l.Put(string(line))
	return len(line), nil
}

func sdpAt(ip string) string {
	return "v=0\r\no=- 1 1 IN IP4 " + ip + "\r\ns=-\r\nc=IN IP4 " + ip + "\r\nt=0 0\r\nm=audio 4000 RTP/AVP 0\r\n"
}

func pbx() Trunk {
	return Trunk{Name: "pbx", URI: "sip:" + trunkHost, Trust: []netip.Prefix{netip.MustParsePrefix(trunkIP + "/32")}}
}

func door() Phone { return Phone{User: "door", Password: peer.Password} }

// simulate runs a test on a simulated clock.
func simulate(t *testing.T, test func(*testing.T, *rig), changes ...func(*Config)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(t, newRig(t, changes...)) })
}

func newRig(t *testing.T, changes ...func(*Config)) *rig {
	s := &rig{t: t, network: newNetwork(), sdp: sdpAt(trunkIP)}
	s.session = peer.Must(mapping.ParseSDP(s.sdp))(t)
	s.session.IP = netip.Addr{}
	config := Config{
		Listen:     []Listener{{"udp", gatewayAddress}, {"tcp", gatewayAddress}},
		Addresses:  []netip.Addr{gatewayAddress.Addr()},
		Realm:      "gateway.test",
		Limits:     Limits{RequestsPerSecond: 50, FailedLogins: 10, Connections: 10},
		Peers:      Peers{Trunks: []Trunk{pbx()}, Phones: []Phone{door()}},
		Logger:     slog.New(slog.NewTextHandler(&s.logged, nil)),
		Registered: func(string, []Registration) {},
		Incoming:   s.takeCall,
	}
	for _, change := range changes {
		change(&config)
	}
	s.trunk = s.phoneAt(trunkHost)
	s.Server = peer.Must(listen(config, s.network, s.network.lookup))(t)
	t.Cleanup(s.Close)
	s.Serve()
	return s
}

func (s *rig) takeCall(l *Leg, invite Invite) func(Event) {
	s.invites.Put(invite)
	if invite.Callee.User == absent {
		l.Ring()
	} else {
		l.Answer(s.session)
	}
	return func(e Event) {
		if e.Type == Offered {
			l.Answer(s.session)
		}
		s.events.Put(e)
	}
}

// phoneAt makes a scripted peer on UDP.
func (s *rig) phoneAt(address string) *peer.Phone { return s.splitPhoneAt(address, address) }

// splitPhoneAt makes a peer that listens on one socket and sends from another.
func (s *rig) splitPhoneAt(listens, sends string) *peer.Phone {
	from := netip.MustParseAddrPort(sends)
	phone, receive := peer.NewSimulatedPhone(s.t, netip.MustParseAddrPort(listens), func(data []byte) {
		s.network.datagrams <- datagram{data, from}
	})
	phone.Password = peer.Password
	s.network.locked(func() { s.network.receivers[phone.Address] = receive })
	return phone
}

// connection is a scripted peer's end of one.
type connection struct {
	*peer.Phone
	conn net.Conn
}

// listenTCP makes a scripted server, and returns the connections that the gateway opens to it.
func (s *rig) listenTCP(address string) *peer.Inbox[connection] {
	accepted := new(peer.Inbox[connection])
	s.network.locked(func() {
		s.network.servers[netip.MustParseAddrPort(address)] = func(conn net.Conn) {
			accepted.Put(connection{peer.NewStreamPhone(s.t, conn, "TCP"), conn})
		}
	})
	return accepted
}

// connectFrom opens a connection to the gateway.
func (s *rig) connectFrom(ip string) connection {
	near, far := s.network.pipe(netip.MustParseAddr(ip), gatewayAddress)
	s.network.streams <- far
	phone := peer.NewStreamPhone(s.t, near, "TCP")
	phone.Password = peer.Password
	return connection{phone, near}
}

func (s *rig) setTrunk(trunk Trunk) {
	s.SetPeers(Peers{Trunks: []Trunk{trunk}, Phones: []Phone{door()}})
}

func (s *rig) dial(to Peer, user string) *Leg {
	return s.Dial(Call{Peer: to, Callee: mapping.Address{User: user}, Caller: "alice", Offer: s.session}, s.events.Put)
}

func (s *rig) dialTrunk(user string) *Leg { return s.dial(Peer{Trunk: "pbx"}, user) }
func (s *rig) dialDoor() *Leg             { return s.dial(Peer{Phone: "door"}, "door") }

// callTrunk returns both ends of a call, once the trunk has the INVITE.
func (s *rig) callTrunk(user string) (*Leg, *peer.Dialog) {
	s.t.Helper()
	return s.dialTrunk(user), s.trunk.Called(s.t, "INVITE sip:"+user)
}

func (s *rig) expectEvent(kind EventType) Event {
	s.t.Helper()
	event, found := s.events.Poll(time.Minute, func(e Event) bool { return e.Type == kind })
	if !found {
		s.t.Fatalf("no event of type %d came, but %+v", kind, s.events.Drain())
	}
	return event
}

func (s *rig) expectInvite() Invite {
	s.t.Helper()
	return s.invites.Take(s.t, "a call", nil)
}

func (s *rig) expectLogged(text string) {
	s.t.Helper()
	s.logged.Take(s.t, "a log line with "+text, func(line string) bool { return strings.Contains(line, text) })
}

func (s *rig) expectRefusals(cause string, want float64) {
	s.t.Helper()
	synctest.Wait()
	expectEqual(s.t, "the number of refusals", testutil.ToFloat64(s.metrics.refusals.WithLabelValues(cause)), want)
}

func (s *rig) expectTrunkUp(want bool) {
	s.t.Helper()
	synctest.Wait()
	expectEqual(s.t, "sip_trunk_up", testutil.ToFloat64(s.metrics.trunkUp.WithLabelValues("pbx")) == 1, want)
}

// expectNone fails if a matching message has come by the time that all is quiet.
func expectNone(t *testing.T, inbox *peer.Inbox[peer.Message], pattern string) {
	t.Helper()
	synctest.Wait()
	if message, found := inbox.Poll(0, peer.Starts(pattern)); found {
		t.Errorf("this came, and should not have:\n%s", message)
	}
}

func expectEqual[V comparable](t *testing.T, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %v, not %v", what, got, want)
	}
}

func expectText[S ~string](t *testing.T, text S, want string) {
	t.Helper()
	if !strings.Contains(string(text), want) {
		t.Errorf("%q is missing in:\n%s", want, text)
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
