package component

import (
	"encoding/xml"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"jinglesip/mapping"
)

// isOneElement reports whether a text is well-formed and has one root, as all that a server passes on has.
func isOneElement(text string) bool {
	decoder := xml.NewDecoder(strings.NewReader(text))
	if decoder.Decode(new(struct{})) != nil {
		return false
	}
	_, err := decoder.Token()
	return errors.Is(err, io.EOF)
}

// FuzzStanza has a user send any stanza during a call, whose ID stands in for "SID". Nothing may panic, and the link
// must stay up.
func FuzzStanza(f *testing.F) {
	const jingle = "<jingle xmlns='urn:xmpp:jingle:1' sid='SID' "
	f.Add("message", "chat", "<body xml:lang='de'>1#</body><origin-id xmlns='urn:xmpp:sid:0' id='o'/>"+receiptRequest)
	f.Add("message", "chat", "<body>open</body><subject>s</subject>"+delay)
	f.Add("message", "chat", "<finish xmlns='urn:xmpp:jingle-message:0' id='SID'><reason xmlns='urn:xmpp:jingle:1'><success/></reason></finish>")
	f.Add("message", "error", "<error type='cancel'><gone xmlns='urn:ietf:params:xml:ns:xmpp-stanzas'/></error>")
	f.Add("presence", "", "<show>dnd</show><status>s</status><c xmlns='http://jabber.org/protocol/caps' hash='sha-1' node='n' ver='v'/>")
	f.Add("presence", "subscribe", "")
	f.Add("iq", "set", "<command xmlns='"+nsCommands+"' node='ask'><x xmlns='jabber:x:data'><field var='argument'><value>1</value></field></x></command>")
	f.Add("iq", "get", "<pubsub xmlns='"+nsPubSub+"'><items node='"+nsAvatarInfo+"'/></pubsub>")
	f.Add("iq", "get", "<query xmlns='http://jabber.org/protocol/disco#items' node='"+nsCommands+"'/>")
	f.Add("iq", "set", jingle+"action='content-modify'><content creator='initiator' name='audio' senders='none'/></jingle>")
	f.Add("iq", "set", jingle+"action='session-info'><hold xmlns='urn:xmpp:jingle:apps:rtp:info:1'/></jingle>")
	offerAll := func(c *Config) {
		c.Chat = func(m *Chat) { m.Reply(m.Text) }
		c.Describe = func(string, string) Card { return Card{Name: "Door", Avatar: "picture"} }
		c.Commands = func(string, string) []Command {
			return []Command{{Name: "ask", Prompt: "What", Run: func(argument string, done func(bool, string)) { done(true, argument) }}}
		}
	}
	f.Fuzz(func(t *testing.T, name, kind, content string) {
		isStanza := slices.Contains([]string{"message", "presence", "iq"}, name) && !strings.Contains(kind, "'")
		attributes := "id='1' type='" + kind + "'"
		if !isStanza || !isOneElement("<"+name+" "+attributes+">"+content+"</"+name+">") {
			t.Skip()
		}
		withRig(t, func(_ *testing.T, r *rig) {
			u := r.device(alice + "/one")
			l, session := r.answeredCall(u, mapping.Audio)
			l.Tap(func(Stanza) {})
			r.component.Watch(alice, door, func(Presence) {})
			u.Send(name, door+"/sip", attributes, strings.ReplaceAll(content, "'SID'", "'"+session.SID+"'"))
			pass(time.Second)
			if line, found := r.log.Poll(0, containing("the XMPP link is down")); found {
				r.t.Error(line)
			}
		}, offerAll)
	})
}
