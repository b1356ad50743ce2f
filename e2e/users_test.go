package e2e

import (
	"context"
	"fmt"
	"testing"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

func TestWhomASIPAddressRings(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		users := map[string]*User{alice: r.alice}
		for _, jid := range []string{"alice@staff.test", "花子@" + UserDomain, `alice\40elsewhere.test@` + UserDomain} {
			users[jid] = r.xmpp.User(t, jid+"/one")
		}
		for uri, jid := range map[string]string{
			"sip:Alice@elsewhere.test":                alice,
			"sip:alice@staff.test:5060":               "alice@staff.test",
			"sip:alice%40staff.test@" + gatewayIP:     "alice@staff.test",
			"sip:alice%40elsewhere.test@" + gatewayIP: `alice\40elsewhere.test@` + UserDomain,
			"sip:%E8%8A%B1%E5%AD%90@" + gatewayIP:     "花子@" + UserDomain,
		} {
			d, invite := r.ring(uri)
			expectEqual(t, "the callee of "+uri, users[jid].Expect("message", "propose").Attr("to"), jid)
			d.SendFor(invite, "CANCEL")
			expectStatus(t, d.Final(invite), 487)
			r.Ended()
		}
	}, `xmpp.user_domains = ["`+UserDomain+`", "staff.test"]`)
}

func TestContactsAreLimitedAndCanBeRemoved(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		db := openStore(t, r.Gateway)
		stored := func(want int) {
			t.Helper()
			Until(t, fmt.Sprint(want, " stored subscriptions"), func() bool { return len(Must(db.Subscriptions(context.Background()))(t)) == want })
		}
		for i := range 1001 {
			r.alice.Send("presence", fmt.Sprint(i, "@", Domain), "type='subscribe'", "")
		}
		refusal := r.alice.ExpectPresence("error")
		expectEqual(t, "the refusal", refusal.Attr("from")+" "+condition(refusal), "1000@"+Domain+" resource-constraint")
		stored(1000)
		r.alice.Inbox.Drain()
		r.alice.Send("presence", "7@"+Domain, "type='unsubscribe'", "")
		expectEqual(t, "the contact that goes", r.alice.ExpectPresence("unavailable").Attr("from"), "7@"+Domain+"/sip")
		stored(999)
		r.alice.Send("presence", door, "type='subscribe'", "")
		r.alice.ExpectPresence("subscribed")
	})
}

func TestDeviceThatRefusesTheOfferItself(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		for refusal, status := range map[string]int{
			stanzaError("not-acceptable", ""):      488,
			stanzaError("service-unavailable", ""): 480,
			stanzaError("recipient-unavailable", "<busy xmlns='http://www.xmpp.org/extensions/xep-0166.html#ns-errors'/>"): 486,
		} {
			r.alice.Refuse(func(Stanza) string { return refusal })
			d, invite := r.ring(aliceURI)
			r.alice.Proceed()
			expectStatus(t, d.Final(invite), status)
			expectText(t, r.Ended().Cause, "the XMPP device answered")
		}

		// One that is rung directly does not speak for a device of the same user that takes proposals.
		old := r.xmpp.User(t, alice+"/old", rtpFeatures...)
		old.Refuse(func(Stanza) string { return stanzaError("not-acceptable", "") })
		r.alice.Refuse(func(Stanza) string { return "" })
		r.alice.Introduce()
		old.Introduce()
		r.alice.Inbox.Drain()
		d, invite := r.ring(aliceURI)
		r.AwaitEntry(old.JID + " cannot take the call")
		r.decline(d, invite)
	})
}

func TestClientThatRefusesTheAnswerEndsTheCall(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.dial(plainPhone(t))
		r.alice.Refuse(func(Stanza) string { return stanzaError("bad-request", "") })
		c.pickUp()
		c.dialog.Accept("BYE", "")
		expectText(t, r.Ended().Cause, "the answer was refused")
	})
}

func TestFinishAloneEndsACall(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.fromSIP(webClient(t), plainPhone(t))
		r.alice.Tell(c.jingle.Peer, "finish", c.jingle.SID, "<reason xmlns='urn:xmpp:jingle:1'><success/></reason>")
		c.dialog.Accept("BYE", "")
		r.expectOutcome("completed", "the XMPP user hung up")
	})
}

func TestRequestsThatFitNoSessionStateGetAnError(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		for _, content := range []string{"", "<description xmlns='urn:xmpp:jingle:apps:file-transfer:5'/>"} {
			r.alice.Tell(door, "propose", "odd", content)
			expectEqual(t, "the reply to a proposal without sound or video", condition(r.alice.Expect("message", "error")), "bad-request")
		}
		expectEqual(t, "the reply to an unknown node", condition(r.alice.Ask(door, "get", "<query xmlns='http://jabber.org/protocol/disco#info' node='x'/>")()), "item-not-found")
		expectEqual(t, "the reply to an empty prompt", condition(r.alice.Ask(Domain, "set", "<query xmlns='jabber:iq:gateway'><prompt/></query>")()), "bad-request")
		expectEqual(t, "the listed phones", len(r.alice.Ask(Domain, "get", "<query xmlns='http://jabber.org/protocol/disco#items'/>")().Child("query").Children), 0)

		c := r.dial(plainPhone(t))
		added := mapping.Session{Media: webClient(t).offer().Media[video:]}
		expectText(t, c.jingle.Ask(mapping.Jingle{Action: mapping.ContentAdd, Session: added})().String(), "<out-of-order")
		c.pickUp()
		c.accepted()
		expectEqual(t, "the reply to an empty content-add", condition(c.jingle.AskXML("content-add", "")), "bad-request")
		c.expectMedia(audio)
		c.hangUp()
	})
}
