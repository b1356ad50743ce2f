package component

import (
	"strings"

	"mellium.im/xmpp/stanza"

	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

const (
	nsReceipts  = "urn:xmpp:receipts"
	nsForward   = "urn:xmpp:forward:0"
	nsOldDelay  = "jabber:x:delay"
	nsStanzaIDs = "urn:xmpp:sid:0"

	maxKeysInChat = 32
)

// encryptionNamespaces mark a message whose body is only a note for clients that cannot decrypt it.
var encryptionNamespaces = []string{
	"urn:xmpp:eme:0", nsOldOMEMO, nsOMEMO, "urn:xmpp:openpgp:0", "jabber:x:encrypted",
}

// Chat is a user's chat message to a contact. Its methods are safe for concurrent use, and return at once.
type Chat struct {
	User, Contact string // bare JIDs
	Text          string
	Subject       string
	Language      string
	// Stale marks a message that was delayed or forwarded. Its sender may not mean it now, so it must open no door.
	Stale bool

	component    *Component
	stanza       received // without its children
	key          repeatKey
	wantsReceipt bool
}

// Delivered sends the receipt of XEP-0184, if the user has asked for one.
func (m *Chat) Delivered() {
	m.component.loop.Post(func() {
		m.component.repeats.settle(m.key)
		m.sendReceipt()
	})
}

func (m *Chat) sendReceipt() {
	s := m.stanza
	if m.wantsReceipt && s.Attr("id") != "" {
		receipt := xmltree.New(nsReceipts, "received", "id", s.Attr("id"))
		m.component.send(storedMessage(s.to.withResource(), s.from, receipt).Set("id", newID()))
	}
}

// Bounce tells the user why the message was not delivered. The user may then send it again.
func (m *Chat) Bounce(why string) {
	m.component.loop.Post(func() { m.bounce(stanza.RecipientUnavailable, why) })
}

// BounceTooLong is Bounce for a message that would get through if it were shorter (RFC 7572, section 6).
func (m *Chat) BounceTooLong(why string) {
	m.component.loop.Post(func() { m.bounce(stanza.PolicyViolation, why) })
}

func (m *Chat) bounce(condition stanza.Condition, why string) {
	m.component.repeats.forget(m.key)
	m.component.sendError(m.stanza, stanzaError{condition: condition, text: why})
}

// Reply answers the message with a chat line from the contact.
func (m *Chat) Reply(text string) {
	m.component.loop.Post(func() { m.component.send(chatMessage(m.stanza.to.withResource(), m.stanza.from, text)) })
}

func (c *Component) newChat(s received) *Chat {
	body := s.Child("body")
	m := &Chat{
		User:         string(s.from.bare()),
		Contact:      string(s.to.bare()),
		Text:         body.Content(),
		Subject:      s.Child("subject").Content(),
		Language:     firstLanguage(body, s.Element),
		Stale:        hasChildIn(s.Element, nsDelay, nsOldDelay, nsForward, nsCarbons),
		component:    c,
		stanza:       s.withoutChildren(),
		wantsReceipt: s.In(nsReceipts) != nil && s.In(nsReceipts).Name == "request",
	}
	m.key = repeatKeyOf(s, m.Text)
	return m
}

func firstLanguage(elements ...*xmltree.Element) string {
	for _, e := range elements {
		if language := e.Attr(xmltree.Language); language != "" {
			return language
		}
	}
	return ""
}

func hasChildIn(e *xmltree.Element, namespaces ...string) bool {
	for _, namespace := range namespaces {
		if e.In(namespace) != nil {
			return true
		}
	}
	return false
}

// handleChat takes a user's message that has a body.
func (c *Component) handleChat(s received) {
	m := c.newChat(s)
	if earlier, isRepeat := c.repeats.find(m.key); isRepeat {
		if earlier.settled { // The first receipt may have been lost with the connection.
			m.sendReceipt()
		}
		return
	}
	c.repeats.add(m.key)

	keys, onlyKeys := keysIn(m.Text)
	call := c.activeLeg(s.from, s.to)
	switch {
	case hasChildIn(s.Element, encryptionNamespaces...):
		m.bounce(stanza.NotAcceptable, "This contact cannot read encrypted messages. Turn encryption off for this chat, and send it again.")
	case onlyKeys && call != nil && m.Stale:
		m.bounce(stanza.NotAcceptable, "The keys were not pressed, because the message was delayed or forwarded.")
	case onlyKeys && call != nil:
		call.pressKeys(keys)
		m.Delivered()
	case c.config.Chat != nil:
		c.config.Chat(m)
	default:
		m.bounce(stanza.NotAcceptable, "This contact takes calls. During one, an unencrypted message of digits, * and # presses those keys.")
	}
}

// keysIn drops the spaces of a message. It fails for one that holds anything but the keys of a keypad.
func keysIn(body string) (string, bool) {
	keys := strings.Join(strings.Fields(body), "")
	onlyKeys := strings.Trim(keys, "0123456789*#") == ""
	return keys, onlyKeys && keys != "" && len(keys) <= maxKeysInChat
}

// pressKeys takes a chat message as DTMF, since many clients have no keypad.
func (l *Leg) pressKeys(keys string) {
	for _, key := range keys {
		tone, _ := mapping.NewTone(string(key), 0)
		l.emit(Event{Type: Informed, Info: mapping.Info{Name: mapping.InfoDTMF, Tone: tone}})
	}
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
