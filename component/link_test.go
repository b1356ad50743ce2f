package component

import (
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	peer "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

func TestCheckSaysWhatToChange(t *testing.T) {
	server := peer.StartScriptedServer(t, "127.0.0.1:0")
	closed := peer.Must(net.Listen("tcp", "127.0.0.1:0"))(t)
	peer.Check(t, closed.Close())
	peer.Check(t, Check(t.Context(), Config{Server: server.Address, Domain: peer.Domain, Secret: peer.Secret}))
	for advice, config := range map[string]Config{
		"refused the secret":     {Server: server.Address, Domain: peer.Domain, Secret: "wrong"},
		"no XMPP server answers": {Server: closed.Addr().String(), Domain: peer.Domain},
		"is not a domain":        {Server: server.Address, Domain: "a@b@/"},
	} {
		if err := Check(t.Context(), config); err == nil || !strings.Contains(err.Error(), advice) {
			t.Errorf("the error is %v, which does not say %q", err, advice)
		}
	}
}

func TestSilentServerFailsTheHandshake(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn, silent := net.Pipe()
		defer silent.Close()
		began := time.Now()
		err := Check(t.Context(), Config{Domain: peer.Domain, dial: func() (net.Conn, error) { return conn, nil }})
		expect(t, "the advice being there", strings.Contains(fmt.Sprint(err), "does not take the component"), true)
		expect(t, "the wait", time.Since(began), handshakeTimeout)
	})
}

func TestLinkKeepsTryingAndLogsEachCauseOnce(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.stopServer()
		r.awaitLog("the connection was lost")
		pass(time.Minute)
		r.awaitLog("no XMPP server answers")
		expect(t, "a second line for that cause", r.log.Has(containing("no XMPP server answers")), false)
		expect(t, "the link being down", r.component.Fault() != nil, true)
		r.startServer()
		expect(t, "the fault", r.component.Fault(), nil)
	})
}

func TestDeadLinkIsNoticed(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		pass(time.Minute)
		expect(t, "the connections to a server that answers pings", len(r.server.Joins.Drain()), 1)
		r.server.Deaf.Store(true)
		pass(2*serverPatience + longestRetry)
		r.awaitLog("the server does not answer pings")
		expect(t, "the new connections", len(r.server.Joins.Drain()), 1)
	})
}

func TestLinkComesBackAfterTheServerBreaksIt(t *testing.T) {
	streamError := func(condition string) string {
		return "<stream:error><" + condition + " xmlns='urn:ietf:params:xml:ns:xmpp-streams'/></stream:error>"
	}
	withRig(t, func(t *testing.T, r *rig) {
		for sent, logged := range map[string]string{
			streamError("conflict"):                                 "another program is connected as " + peer.Domain,
			streamError("host-unknown"):                             "has no component " + peer.Domain,
			streamError("system-shutdown"):                          "closed the stream with <system-shutdown/>",
			"</stream:stream>":                                      "the server closed the stream",
			"<message></iq>":                                        "XML syntax error",
			"<message>" + strings.Repeat("x", maxStanzaBytes+1<<16): "a stanza has more than",
		} {
			r.server.Send(sent)
			r.awaitLog(logged)
			pass(longestRetry)
			expect(t, "the fault", r.component.Fault(), nil)
		}
	})
}

func TestDroppedLinkWaitsForPermission(t *testing.T) {
	var forbidden atomic.Bool
	withRig(t, func(t *testing.T, r *rig) {
		forbidden.Store(true)
		r.component.Drop()
		pass(time.Minute)
		r.awaitLog("may not join")
		expect(t, "the connections", len(r.server.Joins.Drain()), 1)
		forbidden.Store(false)
		pass(longestRetry)
		expect(t, "the fault", r.component.Fault(), nil)
	}, func(c *Config) { c.MayJoin = func() bool { return !forbidden.Load() } })
}

func TestServerThatDoesNotReadStallsNoCall(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		u := r.device(alice + "/one")
		l, session := r.answeredCall(u, mapping.Audio)
		release := make(chan struct{})
		u.Refuse(func(peer.Stanza) string {
			<-release // The server reads nothing more while it waits here.
			return ""
		})
		defer close(release)
		began := time.Now()
		for range 3 {
			l.Inform(mapping.Info{Name: mapping.InfoHold})
		}
		session.Ask(mapping.Jingle{Action: mapping.SessionInfo, Info: mapping.Info{Name: mapping.InfoMute}})
		r.expectEvents("Informed")
		expect(t, "the phase", l.Session().state.Phase, active)
		expect(t, "the time that the loop has waited", time.Since(began), 0)
		r.awaitLog("the connection was lost")
	})
}

func TestQueueHasRoomForTheRosterAndNoMore(t *testing.T) {
	conn, other := net.Pipe()
	defer other.Close()
	var all []Subscription
	for i := range maxQueued {
		all = append(all, Subscription{fmt.Sprint("u", i/maxContactsPerUser, "@", peer.UserDomain), fmt.Sprint(i, "@", peer.Domain)})
	}
	c := New(Config{Domain: peer.Domain, UserDomains: []string{peer.UserDomain}, Subscriptions: all})
	defer c.Close()
	isOpen := func() bool { return conn.SetDeadline(time.Time{}) == nil }
	c.loop.Wait(func() {
		c.stream = newStream(conn) // Nobody empties its queue.
		c.announceOffline()
		c.pingServer()
		expect(t, "the link being open after the roster", isOpen(), true)
		c.stream.extraRoom = 0
		c.pingServer()
		expect(t, "the link being open past the limit", isOpen(), false)
		expect(t, "the queued stanzas", len(c.stream.outgoing.Take()), maxQueued+1)
	})
}

func TestHangUpOutlastsAnOutage(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		u := r.device(alice + "/one")
		l, _ := r.answeredCall(u, mapping.Audio)
		r.stopServer()
		l.End(mapping.Reason{Condition: mapping.Success})

		// The server is back before its clients are.
		refuseWith(u, "service-unavailable", "")
		r.serverDown.Store(false)
		pass(firstRetry)
		r.expectStanzas(u, "session-terminate finish")
		pass(farewellRetryDelay)
		r.expectStanzas(u, "session-terminate")
		u.Refuse(func(peer.Stanza) string { return "" })
		pass(time.Hour)
		r.expectStanzas(u, "session-terminate")
	})
}

func TestHangUpIsRepeatedIfTheLinkFailsBeforeItsReply(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		u := r.device(alice + "/one")
		l, _ := r.answeredCall(u, mapping.Audio)
		u.Asleep.Store(true)
		l.End(mapping.Reason{Condition: mapping.Success})
		r.expectStanzas(u, "session-terminate finish")
		r.stopServer()
		r.startServer()
		r.expectStanzas(u, "session-terminate")
	})
}

func TestCallsAreCheckedAfterAnOutage(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		stayed, hungUp := r.device(alice+"/one"), r.device(bob+"/one")
		r.answeredCall(stayed, mapping.Audio)
		r.answeredCall(hungUp, mapping.Audio)
		r.stopServer()
		r.dial(alice)
		r.expectEvents("Ended:connectivity-error")
		refuseWith(stayed, "service-unavailable", "")
		refuseWith(hungUp, "item-not-found", "")
		r.startServer()
		expect(t, "the cause", r.expectEvents("Ended:")[0].Text, "the XMPP user hung up while the link to the server was down")
		expect(t, "the sessions", r.sessions(), 1)
	})
}
