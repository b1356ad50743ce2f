package component

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"

	"mellium.im/xmpp/disco"

	peer "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

func discoInfo(node string) string {
	return fmt.Sprintf("<query xmlns='%s' node='%s'/>", disco.NSInfo, node)
}

// resolveCaps asks for the node of a presence, as a client does, and checks the answer against the hash.
func resolveCaps(t *testing.T, u *peer.User, presence peer.Stanza) peer.Stanza {
	t.Helper()
	caps := presence.In(disco.NSCaps)
	answer := u.Ask(presence.Attr("from"), "get", discoInfo(caps.Attr("node")+"#"+caps.Attr("ver")))().Child("query")
	if answer == nil || !hashesTo(answer, caps.Attr("ver")) {
		t.Fatalf("the caps of %s resolve to %v", presence, answer)
	}
	return answer
}

func TestSubscriptionIsApprovedStoredAndEnded(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		u := r.device(alice + "/one")
		u.Send("presence", door, "type='subscribe'", "")
		presence := r.expectStanzas(u, "subscribed available subscribe")[1]
		expect(t, "the contact's device", presence.Attr("from"), door+"/sip")
		expectXML(t, resolveCaps(t, u, presence), "category='client'", nsMessageInitiation, nsRTP, "!urn:ietf:rfc:3264")
		u.Send("presence", door, "type='probe'", "")
		r.expectStanzas(u, "available")

		r.stopServer()
		r.startServer()
		r.expectStanzas(u, "available probe")
		r.component.Leave()
		r.expectStanzas(u, "unavailable")

		u.Send("presence", door, "type='unsubscribe'", "")
		r.expectStanzas(u, "unavailable")
		r.component.Leave()
		r.expectStanzas(u, "")
		expect(t, "what is stored", strings.Join(r.subscriptions.Drain(), ", "), fmt.Sprintf("{%s %s} true, {%[1]s %[2]s} false", alice, door))
	})
}

func TestOnlyARequestAddsAContact(t *testing.T) {
	var added peer.Inbox[Subscription]
	withRig(t, func(t *testing.T, r *rig) {
		r.device(bob+"/one").Send("presence", door, "type='probe'", "")
		u := r.device(alice + "/one")
		u.Send("presence", door, "type='subscribe'", "")
		u.Send("presence", door, "type='subscribe'", "")
		synctest.Wait()
		expect(t, "what was added", fmt.Sprint(added.Drain()), fmt.Sprint([]Subscription{{User: alice, Contact: door}}))
	}, func(c *Config) { c.Added = added.Put })
}

func TestContactsOfAUserAreBounded(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		u := r.device(alice + "/one")
		u.Send("presence", door, "type='subscribe'", "")
		r.expectStanzas(u, "error:resource-constraint")
		u.Send("presence", "0@"+peer.Domain, "type='subscribe'", "")
		r.expectStanzas(u, "subscribed available subscribe")
	}, func(c *Config) {
		for i := range maxContactsPerUser {
			c.Subscriptions = append(c.Subscriptions, Subscription{User: alice, Contact: fmt.Sprint(i, "@", peer.Domain)})
		}
	})
}

func TestDomainIsATelephoneGatewayWhileATrunkTakesNumbers(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		u, onlyKnowsTheDoor := r.device(alice+"/one"), r.device(bob+"/one")
		onlyKnowsTheDoor.Send("presence", door, "type='subscribe'", "")
		stanzasAt(onlyKnowsTheDoor)
		u.Send("presence", peer.Domain, "type='subscribe'", "")
		presence := r.expectStanzas(u, "subscribed available subscribe")[1]
		expectXML(t, resolveCaps(t, u, presence), "category='gateway' type='sip'", nsGateway, "!pstn")

		r.component.SetPSTN(true)
		expectXML(t, resolveCaps(t, u, r.expectStanzas(u, "available")[0]), "type='sip'", "category='gateway' type='pstn'")
		r.component.SetPSTN(true)
		r.expectStanzas(u, "")
		r.component.SetPSTN(false)
		expectXML(t, resolveCaps(t, u, r.expectStanzas(u, "available")[0]), "!pstn")
		r.expectStanzas(onlyKnowsTheDoor, "")
	})
}

func TestQueries(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		u := r.device(alice + "/one")
		for _, c := range []struct{ kind, payload, want string }{
			{"get", "<ping xmlns='urn:xmpp:ping'/>", "type='result'"},
			{"get", discoInfo(""), "type='sip'"},
			{"get", discoInfo("other"), "<item-not-found"},
			{"get", "<query xmlns='" + disco.NSItems + "'/>", "type='result'"},
			{"get", "<query xmlns='jabber:iq:gateway'/>", "<prompt>Phone"},
			{"set", "<query xmlns='jabber:iq:gateway'><prompt>tel:+49-30</prompt></query>", "<jid>+4930@" + peer.Domain},
			{"set", "<query xmlns='jabber:iq:gateway'><prompt>a@b c</prompt></query>", "not a host name"},
			{"set", "<ping xmlns='urn:xmpp:ping'/>", "<service-unavailable"},
			{"get", "<error xmlns='http://etherx.jabber.org/streams'/>", "<service-unavailable"},
			{"get", "", "<bad-request"},
			{"put", "<ping xmlns='urn:xmpp:ping'/>", "<bad-request"},
			{"get", strings.Repeat("<a>", 40) + strings.Repeat("</a>", 40), "<policy-violation"},
		} {
			expectXML(t, u.Ask(peer.Domain, c.kind, c.payload)(), c.want)
		}
		u.Ask("elsewhere.test", "get", discoInfo(""))
		u.Send("message", door, "type='headline'", "<body>news</body>")
		u.Send("message", door, "type='chat'", "<composing xmlns='http://jabber.org/protocol/chatstates'/>")
		u.Send("message", door, "type='error'", "<body>1</body>")
		r.expectStanzas(u, "")
		expect(t, "the malformed stanzas", r.refusals(refusedMalformed), 3)
		expect(t, "the large stanzas", r.refusals(refusedTooLarge), 1)
	})
}

func TestStrangersAreRefused(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		stranger := r.device("mallory@other.test/one", mobileFeatures...)
		stranger.Online(door)
		stranger.Propose(door, "audio")
		stranger.NewJingle(door).Ask(mapping.Jingle{Action: mapping.SessionInitiate, Session: description("client", mapping.Audio)})
		stranger.Send("message", door, "type='chat'", "<body>1</body>")
		stranger.Send("presence", door, "type='subscribe'", "")
		r.expectStanzas(stranger, "error:forbidden error:forbidden error:forbidden unsubscribed")
		r.expectNoCall()
		expect(t, "the count", r.refusals(refusedForbidden), 4)
	})
}

func TestOnlyTrueCapsAreCached(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		const falseCaps = "<c xmlns='http://jabber.org/protocol/caps' hash='sha-1' node='urn:test' ver='false'/>"
		for i := range 2 {
			u := r.device(fmt.Sprint(alice, "/liar", i), desktopFeatures...)
			u.Send("presence", door, "", falseCaps)
			expectXML(t, r.expectStanzas(u, "query")[0], "node='urn:test#false'")
			u.Send("presence", door, "", falseCaps+"<show>away</show>")
			r.expectStanzas(u, "")
		}
		first, second := r.device(alice+"/one", desktopFeatures...), r.device(bob+"/one", desktopFeatures...)
		first.Online(door)
		r.expectStanzas(first, "query")
		second.Online(door)
		r.expectStanzas(second, "")
		r.dial(bob)
		r.expectEvents("OfferWanted")
	})
}

func TestReplyFromAnotherAddressIsIgnored(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		asked, other := r.device(alice+"/one"), r.device(bob+"/one")
		asked.Asleep.Store(true)
		asked.Online(door)
		id := r.expectStanzas(asked, "query")[0].Attr("id")
		other.Send("iq", door, "type='result' id='"+id+"'", "<query xmlns='"+disco.NSInfo+"'><feature var='"+nsRTP+"'/></query>")
		synctest.Wait()
		r.dial(alice)
		r.expectEvents("")
	})
}

func TestDevicesAndQueriesOfAUserAreBounded(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		for i := range maxDevicesPerUser + 1 {
			r.online(fmt.Sprint(alice, "/", i))
		}
		expect(t, "the refused devices", r.refusals(refusedLimit), 1)

		sleeper := r.device(bob + "/one")
		sleeper.Asleep.Store(true)
		for i := range maxQueriesPerUser + 1 {
			sleeper.Send("presence", door, "", fmt.Sprintf("<c xmlns='%s' ver='%d'/>", disco.NSCaps, i))
		}
		expect(t, "the queries", len(stanzasAt(sleeper)), maxQueriesPerUser)
	})
}
