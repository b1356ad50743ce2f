package component

import (
	"testing"
	"time"

	peer "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

// Monal gives a call up 45 s after the last <ringing/>.
func TestRingingIsRepeatedAndAStaleProposalRingsNothing(t *testing.T) {
	server := peer.StartScriptedServer(t, "127.0.0.1:0")
	var invites peer.Inbox[Invite]
	start(t, server.Address, Config{ringAgain: 10 * time.Millisecond, Incoming: func(l *Leg, invite Invite) func(Event) {
		invites.Put(invite)
		l.Ring()
		return func(Event) {}
	}})
	server.Joins.Take(t, "the handshake", nil)
	user := server.User(t, "alice@"+peer.UserDomain+"/one")
	user.Send("message", "old@"+peer.Domain, "type='chat'", `<propose xmlns='urn:xmpp:jingle-message:0' id='1'>
		<description xmlns='urn:xmpp:jingle:apps:rtp:1' media='audio'/></propose><delay xmlns='urn:xmpp:delay' stamp='2020-01-01T00:00:00Z'/>`)
	user.Propose("door@"+peer.Domain, "audio")
	if callee := invites.Take(t, "a call", nil).Callee; callee != "door" {
		t.Errorf("%s is called", callee)
	}
	for range 3 {
		user.Expect("message", "ringing")
	}
}

func TestLateRejectWithoutAReasonIsNoAnswer(t *testing.T) {
	server := peer.StartScriptedServer(t, "127.0.0.1:0")
	c, _ := start(t, server.Address, Config{})
	peer.Until(t, "the link", func() bool { return c.Fault() == nil })
	user := server.User(t, "alice@"+peer.UserDomain+"/one")
	for rung, want := range map[time.Duration]mapping.Condition{0: mapping.Decline, 30 * time.Second: mapping.Timeout} {
		var events peer.Inbox[Event]
		l := c.Dial(Call{Caller: "door@" + peer.Domain, Users: []string{"alice@" + peer.UserDomain}, Kinds: []mapping.Kind{mapping.Audio}}, events.Put)
		c.loop.Wait(func() { l.dialledAt = time.Now().Add(-rung) })
		user.Tell("door@"+peer.Domain+"/sip", "reject", user.Expect("message", "propose").Child("propose").Attr("id"), "")
		if got := events.Take(t, "the end", func(e Event) bool { return e.Type == Ended }).Reason.Condition; got != want {
			t.Errorf("a reject after %s ends the call with %s, not %s", rung, got, want)
		}
	}
}
