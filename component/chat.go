package component

import (
	"strings"

	"mellium.im/xmpp/stanza"

	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

const maxKeysInChat = 32

// handleChat takes a message of keys as DTMF, since many clients have no keypad.
func (c *Component) handleChat(s received) {
	keys, onlyKeys := keysIn(s.Child("body").Content())
	l := c.activeLeg(s.from, s.to)
	if l == nil || !onlyKeys {
		const advice = "This contact takes calls. During one, an unencrypted message of digits, * and # presses those keys."
		c.sendError(s, stanzaError{condition: stanza.NotAcceptable, text: advice})
		return
	}
	for _, key := range keys {
		tone, _ := mapping.NewTone(string(key), 0)
		l.emit(Event{Type: Informed, Info: mapping.Info{Name: mapping.InfoDTMF, Tone: tone}})
	}
}

// keysIn drops the spaces of a message. It fails for one that holds anything but the keys of a keypad.
func keysIn(body string) (string, bool) {
	keys := strings.Join(strings.Fields(body), "")
	onlyKeys := strings.Trim(keys, "0123456789*#") == ""
	return keys, onlyKeys && keys != "" && len(keys) <= maxKeysInChat
}

// activeLeg returns the call that is up between a user and a contact, or nil.
func (c *Component) activeLeg(user, contact address) *Leg {
	for _, l := range c.legs.between(user, contact) {
		if l.state.Phase == active {
			return l
		}
	}
	return nil
}

// Say sends the user one chat line from the contact. Unlike the other methods it also works after the leg has ended,
// so that it can explain a refusal. It does nothing until a device has called or answered.
func (l *Leg) Say(line string) {
	l.component.loop.Post(func() { l.component.sendChat(l.state.Local, l.state.Peer, mapping.Printable(line)) })
}

func (c *Component) sendChat(from, to address, text string) {
	body := xmltree.New("", "body").WithText(text)
	c.send(newStanza("message", "chat", from, to, body).Set("id", newID()))
}
