package e2e

import (
	"fmt"
	"testing"

	"jinglesip/internal/config"
	. "jinglesip/internal/testpeer"
)

const (
	receiptRequest = "<request xmlns='urn:xmpp:receipts'/>"
	plainText      = "Content-Type: text/plain;charset=utf-8"
)

func writeChat(u *User, to, id, text string) {
	u.Send("message", to, "type='chat' id='"+id+"'", "<body>"+text+"</body>"+receiptRequest)
}

func expectReceipt(t *testing.T, u *User, id string) {
	t.Helper()
	expectEqual(t, "the receipt's id", u.Expect("message", "received").Child("received").Attr("id"), id)
}

// awaitShow takes presence from the door until it has that <show/>.
func awaitShow(t *testing.T, u *User, show string) {
	t.Helper()
	for u.ExpectPresence("").Child("show").Content() != show {
	}
}

// sharePresence makes a user and a contact see each other.
func sharePresence(u *User, contact string) {
	u.Send("presence", contact, "type='subscribe'", "")
	u.ExpectPresence("subscribe")
	u.Send("presence", contact, "type='subscribed'", "")
	u.Sync()
}

func TestTextWithLinphone(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		phone := StartLinphone(t, phoneIP+":5070", "door", gatewaySIP)
		writeChat(r.alice, door, "1", "Hello Linphone")
		phone.AwaitOutput("Hello Linphone")
		expectReceipt(t, r.alice, "1")
		phone.Do("chat " + aliceURI + " Hello Alice")
		expectEqual(t, "the first text", r.alice.Expect("message", "body").Child("body").Content(), "Hello Alice")
	})
}

func TestCPIMAndTypingNoticesFromSIPp(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		expectEqual(t, "SIPp's exit code", sipp(t, "typing-then-cpim", gatewaySIP).Wait(), 0)
		message := r.alice.Expect("message", "body")
		expectEqual(t, "the only text", message.Child("body").Content(), "Wrapped text\n")
		expectEqual(t, "its sender, whom CPIM cannot change", message.Attr("from"), number+"/sip")
	})
}

func TestAnyBytesFromSIPStayText(t *testing.T) {
	scenario(t, func(t *testing.T) {
		server := StartProsody(t, ProsodyOptions{})
		g, user := startGateway(t, server.Component), Login(t, server, alice+"/one")
		trunk := NewPhone(t, trunkIP+":5070", gatewaySIP)
		trunk.User = "200"
		const markup = "]]></body></message></stream:stream>&#0;"
		expectStatus(t, trunk.Dial(t, aliceURI).Ask("MESSAGE", markup+"\x00\x1b\xff\xef\xbf\xbe\xed\xa0\x80", plainText, "Subject: <\x01\xff>", "Content-Language: '><"), 200)
		expectText(t, user.Expect("message", "body").Child("body").Content(), markup)
		expectStatus(t, trunk.Dial(t, "sip:nobody@"+gatewayIP).Ask("MESSAGE", "lost", plainText), 404)
		expectStatus(t, NewPhone(t, strangerIP+":5070", gatewaySIP).Dial(t, aliceURI).Ask("MESSAGE", "spam", plainText), 401)

		// A burst arrives in its order, although nothing waits for a response.
		var dialogs []*Dialog
		var requests []Message
		for n := range 20 {
			dialogs = append(dialogs, trunk.Dial(t, aliceURI))
			requests = append(requests, dialogs[n].Send("MESSAGE", fmt.Sprint(n), plainText))
		}
		for n, request := range requests {
			expectStatus(t, dialogs[n].Final(request), 200)
			expectEqual(t, "the next text", user.Expect("message", "body").Child("body").Content(), fmt.Sprint(n))
		}
		expectEqual(t, "the number of connections", g.Metric("jinglesip_xmpp_connections_total"), 1)
		g.AwaitMetric(21, "jinglesip_messages_total", `outcome="delivered"`)
		expectClean(t, g)
	})
}

func TestTextAndPresenceThroughEjabberd(t *testing.T) {
	alone(t, func(t *testing.T) {
		server := StartEjabberd(t, func(address string) string {
			return config.Example{Server: address, Domain: Domain, Secret: Secret}.Ejabberd()
		})
		g, user := startGateway(t, server.Component), Login(t, server, alice+"/one")
		sharePresence(user, number)
		trunk := NewPhone(t, trunkIP+":5070", gatewaySIP)
		trunk.User = "200"
		expectStatus(t, trunk.Dial(t, aliceURI).Ask("MESSAGE", "Hello", plainText), 200)
		awaitChat(t, user, number, "Hello")
		expectStatus(t, trunk.Dial(t, "sip:nobody@"+gatewayIP).Ask("MESSAGE", "lost", plainText), 404)

		firstNotify := func(watcher string) string {
			trunk.User = watcher
			d := trunk.Dial(t, aliceURI)
			expectStatus(t, d.Ask("SUBSCRIBE", "", "Event: presence"), 200)
			return d.Accept("NOTIFY", "").Body()
		}
		expectText(t, firstNotify("200"), "<basic>open")
		expectText(t, firstNotify("201"), "<basic>closed") // Alice shares nothing with that contact.
		expectClean(t, g)
	})
}

func TestPhoneShowsThatItIsInACall(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		phone := r.registered(phoneIP + ":5070")
		r.alice.Send("presence", door, "type='subscribe'", "")
		awaitShow(t, r.alice, "")
		c := place(t, r.alice, door, phone, webClient(t), plainPhone(t))
		awaitShow(t, r.alice, "dnd")
		c.hangUp()
		awaitShow(t, r.alice, "")
		phone.Register("Contact: *", "Expires: 0")
		awaitShow(t, r.alice, "xa")
		expectEqual(t, "a presence that takes the call button away", r.alice.Inbox.Has(func(s Stanza) bool { return s.Attr("type") == "unavailable" }), false)
	})
}
