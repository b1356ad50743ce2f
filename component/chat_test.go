package component

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"

	"mellium.im/xmpp/disco"

	peer "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

const (
	receiptRequest = "<request xmlns='urn:xmpp:receipts'/>"
	delay          = "<delay xmlns='urn:xmpp:delay' stamp='2000-01-01T00:00:00Z'/>"
)

func chat(u *peer.User, id, text, more string) {
	u.Send("message", door, "type='chat' xml:lang='de' id='"+id+"'", "<body>"+text+"</body>"+more)
	synctest.Wait()
}

// withChats is withRig for a component that passes chat on.
func withChats(t *testing.T, test func(t *testing.T, r *rig, chats *peer.Inbox[*Chat])) {
	var chats peer.Inbox[*Chat]
	withRig(t, func(t *testing.T, r *rig) { test(t, r, &chats) }, func(c *Config) { c.Chat = chats.Put })
}

func TestChatPressesKeysOnlyDuringACall(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		u := r.device(alice + "/one")
		chat(u, "1", " 1 #", "")
		r.expectStanzas(u, "error:not-acceptable")
		r.answeredCall(u, mapping.Audio)
		chat(u, "1", " 1 #", "")
		events := r.expectEvents("Informed Informed")
		expect(t, "the keys", string([]byte{events[0].Info.Tone.Key, events[1].Info.Tone.Key}), "1#")
		for _, text := range []string{"", "1a2", strings.Repeat("1", maxKeysInChat+1)} {
			chat(u, "2", text, "")
			r.expectStanzas(u, "error:not-acceptable")
		}

		// They may be a door code, which a stanza that is repeated or delayed must not enter.
		chat(u, "1", " 1 #", "")
		chat(u, "3", "1#", delay)
		r.expectStanzas(u, "error:not-acceptable")
		r.expectEvents("")
	})
}

func TestChatIsPassedOnOnceAndAnswered(t *testing.T) {
	withChats(t, func(t *testing.T, r *rig, chats *peer.Inbox[*Chat]) {
		u, again := r.device(alice+"/one"), r.device(alice+"/two")
		chat(u, "1", "a &lt;b&gt;", "<subject>s</subject>"+receiptRequest)
		m := chats.Take(t, "the chat", nil)
		expect(t, "the chat", fmt.Sprint(m.User, "|", m.Contact, "|", m.Text, "|", m.Subject, "|", m.Language, "|", m.Stale), alice+"|"+door+"|a <b>|s|de|false")
		chat(u, "1", "a &lt;b&gt;", receiptRequest)
		r.expectStanzas(u, "")

		m.Delivered()
		m.Reply("thanks")
		stanzas := r.expectStanzas(u, "chat chat")
		expectXML(t, stanzas[0], "<received xmlns='urn:xmpp:receipts' id='1'/>")
		expectXML(t, stanzas[1], "thanks", "from='"+door+"/sip'")
		chat(again, "1", "a &lt;b&gt;", receiptRequest)
		expectXML(t, r.expectStanzas(again, "chat")[0], "<received")
		expect(t, "the repeats that were passed on", len(chats.Drain()), 0)

		// After a bounce, the same stanza may be sent again.
		chat(u, "2", "text", "")
		chats.Take(t, "the chat", nil).Bounce("the phone is off")
		expectXML(t, r.expectStanzas(u, "error:recipient-unavailable")[0], "id='2'", "the phone is off")
		chat(u, "2", "text", "")
		chats.Take(t, "the chat", nil).BounceTooLong("too long")
		r.expectStanzas(u, "error:policy-violation")
		chat(u, "2", "text", "")
		chats.Take(t, "the chat", nil).Delivered()
		r.expectStanzas(u, "")
	})
}

func TestDelayedForwardedAndEncryptedChat(t *testing.T) {
	withChats(t, func(t *testing.T, r *rig, chats *peer.Inbox[*Chat]) {
		u := r.device(alice + "/one")
		const inner = "<forwarded xmlns='urn:xmpp:forward:0'><message xmlns='jabber:client'><body>open</body></message></forwarded>"
		for i, mark := range []string{delay, "<x xmlns='jabber:x:delay'/>", inner} {
			chat(u, fmt.Sprint(i), "open", mark)
			expect(t, "being stale with "+mark, chats.Take(t, "the chat", nil).Stale, true)
		}
		u.Send("message", door, "type='chat'", "<sent xmlns='urn:xmpp:carbons:2'>"+inner+"</sent>")
		chat(u, "e", "This message is encrypted", "<encrypted xmlns='eu.siacs.conversations.axolotl'/>")
		expectXML(t, r.expectStanzas(u, "error:not-acceptable")[0], "Turn encryption off")
		expect(t, "the other chats", len(chats.Drain()), 0)
	})
}

func TestSendReportsWhatTheServerDid(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		u := r.device(alice + "/one")
		var results peer.Inbox[error]
		send := func(m Message) {
			m.Contact, m.User = door, alice
			r.component.Send(m, results.Put)
		}
		send(Message{Text: "a\x00\xff</body>\ufffe", Subject: "s", Language: "de"})
		message := r.expectStanzas(u, "chat ping")[0]
		expect(t, "the text", message.Child("body").Content(), "a\ufffd\ufffd</body>\ufffd")
		expectXML(t, message, "xml:lang='de'", "<subject>s<", "to='"+alice+"'")
		expect(t, "the result", results.Take(t, "the result", nil), nil)

		u.Asleep.Store(true)
		send(Message{PictureURL: "https://example.test/a.jpg"})
		message = r.expectStanzas(u, "chat ping")[0]
		expect(t, "the body", message.Child("body").Content(), message.In(nsOutOfBand).Child("url").Content())
		u.Send("message", door+"/sip", "type='error' id='"+message.Attr("id")+"'", "<error><service-unavailable xmlns='urn:ietf:params:xml:ns:xmpp-stanzas'/></error>")
		expect(t, "the refusal", fmt.Sprint(results.Take(t, "the result", nil)), "the XMPP server refused it with <service-unavailable/>")

		r.stopServer()
		send(Message{Text: "a"})
		expect(t, "the link being blamed", errors.Is(results.Take(t, "the result", nil), ErrLinkDown), true)
		r.component.Send(Message{Contact: door, User: "mallory@other.test"}, results.Put)
		expect(t, "the result for a stranger", fmt.Sprint(results.Take(t, "the result", nil)), door+" cannot write to mallory@other.test")
	})
}

func TestAdHocCommands(t *testing.T) {
	var ran peer.Inbox[string]
	run := func(argument string, done func(bool, string)) {
		ran.Put(argument)
		done(argument == "", "done "+argument)
	}
	commands := func(user, _ string) []Command {
		if user != alice {
			return nil
		}
		return []Command{{Name: "open", Run: run}, {Name: "transfer", Label: "Transfer the call", Prompt: "To", Run: run}}
	}
	withRig(t, func(t *testing.T, r *rig) {
		u, barred, stranger := r.device(alice+"/one"), r.device(bob+"/one"), r.device("mallory@other.test/one")
		const list = "<query xmlns='" + disco.NSItems + "' node='" + nsCommands + "'/>"
		command := func(attributes, content string) string {
			return "<command xmlns='" + nsCommands + "' " + attributes + ">" + content + "</command>"
		}
		expectXML(t, u.Ask(door, "get", list)(), "jid='"+door+"' node='open' name='open'", "name='Transfer the call'")
		expectXML(t, u.Ask(door, "get", discoInfo("open"))(), "type='command-node'")
		expectXML(t, barred.Ask(door, "get", list)(), "!<item")
		expectXML(t, barred.Ask(door, "set", command("node='open'", ""))(), "<item-not-found")
		expectXML(t, stranger.Ask(door, "set", command("node='open'", ""))(), "<forbidden")
		expectXML(t, u.Ask(door, "set", command("node='open'", "")+delay)(), "delayed")
		expectXML(t, u.Ask(door, "set", command("node='open' action='cancel'", ""))(), "status='canceled'")
		expectXML(t, u.Ask(door, "set", command("node='transfer'", ""))(), "status='executing'", "var='argument'", "label='To'")
		expect(t, "the commands that ran", len(ran.Drain()), 0)

		const form = "<x xmlns='jabber:x:data' type='submit'><field var='argument'><value>200</value></field></x>"
		expectXML(t, u.Ask(door, "set", command("node='transfer' sessionid='s'", form))(), "sessionid='s' status='completed'", "<note type='error'>done 200")
		u.Send("iq", door, "type='set' id='same'", command("node='open'", ""))
		expectXML(t, r.expectStanzas(u, "result")[0], "<note type='info'>")
		u.Send("iq", door, "type='set' id='same'", command("node='open'", ""))
		r.expectStanzas(u, "error:unexpected-request")
		expect(t, "the commands that ran", len(ran.Drain()), 2)
	}, func(c *Config) { c.Commands = commands })
}
