package component

import (
	"fmt"
	"log/slog"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"go.uber.org/goleak"

	peer "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	alice = "alice@" + peer.UserDomain
	bob   = "bob@" + peer.UserDomain
	door  = "door@" + peer.Domain
)

// These are the discovery features of three kinds of client.
var (
	desktopFeatures = []string{"urn:xmpp:jingle:1", nsRTP, "urn:xmpp:jingle:transports:ice-udp:1"}
	mobileFeatures  = append([]string{nsMessageInitiation}, desktopFeatures...)
	legacyFeatures  = []string{"urn:xmpp:tmp:jingle:apps:video-rtp", "urn:xmpp:tmp:jingle:transports:ice-udp"}
)

// logLines is a log that a test can wait on.
type logLines struct{ peer.Inbox[string] }

func (l *logLines) Write(line []byte) (int, error) {
	l.Put(string(line))
	return len(line), nil
}

// rig is a component and a scripted server, joined in memory, on a simulated clock.
type rig struct {
	t          *testing.T
	component  *Component
	server     *peer.ScriptedServer
	serverDown atomic.Bool
	log        logLines

	events        peer.Inbox[Event] // of all legs
	incoming      peer.Inbox[incomingCall]
	subscriptions peer.Inbox[string]
}

type incomingCall struct {
	leg    *Leg
	invite Invite
}

// withRig runs a test once the link is up.
func withRig(t *testing.T, test func(t *testing.T, r *rig), edits ...func(*Config)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, server: peer.NewScriptedServer(t)}
		config := Config{
			Server:      "the server",
			Domain:      peer.Domain,
			Secret:      peer.Secret,
			UserDomains: []string{peer.UserDomain},
			Logger:      slog.New(slog.NewTextHandler(&r.log, nil)),
			Metrics:     prometheus.NewRegistry(),
			Subscribed:  func(s Subscription, active bool) { r.subscriptions.Put(fmt.Sprint(s, " ", active)) },
			Incoming: func(l *Leg, invite Invite) func(Event) {
				r.incoming.Put(incomingCall{leg: l, invite: invite})
				return r.events.Put
			},
			dial: func() (net.Conn, error) {
				if r.serverDown.Load() {
					return nil, net.ErrClosed
				}
				return r.server.Pipe(), nil
			},
		}
		for _, edit := range edits {
			edit(&config)
		}
		r.component = New(config)
		r.component.Start()
		defer r.component.Close()
		synctest.Wait()

		test(t, r)

		synctest.Wait()
		if line, found := r.log.Poll(0, containing("a fault in the XMPP side")); found {
			t.Error(line)
		}
	})
}

func containing(text string) func(string) bool {
	return func(line string) bool { return strings.Contains(line, text) }
}

func (r *rig) awaitLog(text string) {
	r.t.Helper()
	r.log.Take(r.t, text, containing(text))
}

// pass lets simulated time go by.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (r *rig) stopServer() {
	r.serverDown.Store(true)
	r.server.Disconnect()
	synctest.Wait()
}

func (r *rig) startServer() {
	r.serverDown.Store(false)
	pass(longestRetry)
}

// device makes a device of which the component knows nothing.
func (r *rig) device(jid string, features ...string) *peer.User {
	return r.server.User(r.t, jid, features...)
}

// online makes a device that has sent its presence and answered discovery.
func (r *rig) online(jid string, features ...string) *peer.User {
	u := r.device(jid, features...)
	u.Online(door)
	received := stanzasAt(u)
	if len(received) > 1 {
		r.t.Fatalf("a device that logs in gets %v", received)
	}
	return u
}

func goOffline(u *peer.User) { u.Send("presence", door, "type='unavailable'", "") }

// stanzasAt takes all that has reached a device, once nothing more is under way.
func stanzasAt(u *peer.User) []peer.Stanza {
	synctest.Wait()
	return u.Inbox.Drain()
}

// label names a stanza by what it does.
func label(s peer.Stanza) string {
	switch kind := s.Attr("type"); {
	case kind == "error":
		return "error:" + string(errorCondition(s))
	case s.Child("jingle") != nil:
		return s.Child("jingle").Attr("action")
	case s.In(nsMessageInitiation) != nil:
		return s.In(nsMessageInitiation).Name
	case s.Name == "presence" && kind == "":
		return "available"
	case kind == "get":
		return s.Children[0].Name
	default:
		return kind
	}
}

// expectStanzas takes all that has reached a device, and compares the labels.
func (r *rig) expectStanzas(u *peer.User, want string) []peer.Stanza {
	r.t.Helper()
	stanzas := stanzasAt(u)
	var labels []string
	for _, s := range stanzas {
		labels = append(labels, label(s))
	}
	if got := strings.Join(labels, " "); got != want {
		r.t.Fatalf("%s got %q, not %q", u.JID, got, want)
	}
	return stanzas
}

var eventNames = map[EventType]string{
	Ringing: "Ringing", OfferWanted: "OfferWanted", Offered: "Offered", Early: "Early", Accepted: "Accepted",
	Changed: "Changed", Added: "Added", Refused: "Refused", Informed: "Informed", Ended: "Ended",
}

// expectEvents takes all events, and compares those that are not Noted. An Ended is followed by its condition.
func (r *rig) expectEvents(want string) (events []Event) {
	r.t.Helper()
	synctest.Wait()
	var names []string
	for _, e := range r.events.Drain() {
		if e.Type == Noted {
			continue
		}
		name := eventNames[e.Type]
		if e.Type == Ended {
			name += ":" + string(e.Reason.Condition)
		}
		names = append(names, name)
		events = append(events, e)
	}
	if got := strings.Join(names, " "); got != want {
		r.t.Fatalf("the events are %q, not %q", got, want)
	}
	return events
}

func (r *rig) expectNote(text string) {
	r.t.Helper()
	r.events.Take(r.t, "a note of "+text, func(e Event) bool { return e.Type == Noted && strings.Contains(e.Text, text) })
}

func (r *rig) expectNoCall() {
	r.t.Helper()
	synctest.Wait()
	if call, found := r.incoming.Poll(0, nil); found {
		r.t.Fatalf("%s is called", call.invite.Callee)
	}
}

func (r *rig) refusals(cause string) float64 {
	synctest.Wait()
	return testutil.ToFloat64(r.component.metrics.refusals.WithLabelValues(cause))
}

func (r *rig) sessions() float64 {
	synctest.Wait()
	return testutil.ToFloat64(r.component.metrics.sessions)
}

func expect[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %v, not %v", what, got, want)
	}
}

// expectXML checks that a stanza holds each text, or lacks one that begins with "!".
func expectXML(t *testing.T, s peer.Stanza, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if part, negated := strings.CutPrefix(text, "!"); strings.Contains(s.String(), part) == negated {
			t.Errorf("%q does not hold for:\n%s", text, s)
		}
	}
}

// refuseWith makes a device answer every request but discovery with an error.
func refuseWith(u *peer.User, condition, specific string) {
	u.Refuse(func(peer.Stanza) string {
		return "<error type='cancel'><" + condition + " xmlns='urn:ietf:params:xml:ns:xmpp-stanzas'/>" + specific + "</error>"
	})
}

// description has a content for each kind, named after it, with one ICE candidate.
func description(ufrag string, kinds ...mapping.Kind) (s mapping.Session) {
	for _, kind := range kinds {
		codec := mapping.Codec{Name: mapping.PCMU, ClockRate: 8000}
		if kind == mapping.Video {
			codec = mapping.Codec{ID: 96, Name: mapping.VP8, ClockRate: 90000}
		}
		s.Media = append(s.Media, mapping.Media{Name: string(kind), Kind: kind, Codecs: []mapping.Codec{codec}, Transport: iceTransport(ufrag, 4000)})
	}
	return s
}

func iceTransport(ufrag string, port uint16) mapping.Transport {
	candidate := mapping.Candidate{Foundation: "1", Component: 1, Protocol: "udp", Address: "192.0.2.1", Port: port, Type: "host"}
	return mapping.Transport{ICE: true, Ufrag: ufrag, Pwd: ufrag + "-secret", Candidates: []mapping.Candidate{candidate}}
}

// named has contents with nothing but their names.
func named(names ...string) (s mapping.Session) {
	for _, name := range names {
		s.Media = append(s.Media, mapping.Media{Name: name})
	}
	return s
}

func (r *rig) nextCall() incomingCall {
	r.t.Helper()
	return r.incoming.Take(r.t, "a call", nil)
}

// answeredCall is a call from a device, by proposal, that is up. Its stanzas and events have been taken.
func (r *rig) answeredCall(u *peer.User, kinds ...mapping.Kind) (*Leg, *peer.Jingle) {
	r.t.Helper()
	session := u.Propose(door, "audio")
	l := r.nextCall().leg
	l.Proceed()
	session.Send(mapping.SessionInitiate, description("client", kinds...))
	l.Accept(description("gateway", kinds...))
	r.expectStanzas(u, "available proceed session-accept")
	r.expectEvents("Offered")
	return l, session
}

func (r *rig) dial(users ...string) *Leg {
	l := r.component.Dial(Call{Caller: door, DisplayName: "Front Door", Users: users, Kinds: []mapping.Kind{mapping.Audio}}, r.events.Put)
	synctest.Wait()
	return l
}

// calledSession is a device's side of a call that the gateway has placed.
func calledSession(u *peer.User, l *Leg) *peer.Jingle {
	session := u.NewJingle(door + "/sip")
	session.SID = l.Session().state.SID
	session.Role = mapping.Responder
	return session
}

// tell sends a message of XEP-0353 about a leg. The condition may be empty.
func tell(u *peer.User, l *Leg, name step, condition mapping.Condition) {
	var reason string
	if condition != "" {
		reason = "<reason xmlns='urn:xmpp:jingle:1'><" + string(condition) + "/></reason>"
	}
	u.Tell(door+"/sip", string(name), l.Session().state.SID, reason)
	synctest.Wait()
}

// ringDirectly dials alice, who has a device that takes no proposal, and sends that device its offer.
func (r *rig) ringDirectly(u *peer.User) (*Leg, *peer.Jingle) {
	r.t.Helper()
	l := r.dial(alice)
	wanted := r.expectEvents("OfferWanted")[0]
	l.Initiate(wanted.Device, description("gateway", mapping.Audio, mapping.Video))
	stanzasAt(u)
	session := calledSession(u, l)
	session.Dialect = wanted.Client.Dialect
	return l, session
}
