package component

import (
	"errors"
	"fmt"
	"time"

	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

const (
	nsOutOfBand = "jabber:x:oob"
	// deliveryPatience is how long the user's server may take to confirm a message.
	deliveryPatience = 15 * time.Second
)

// ErrLinkDown says that the XMPP server cannot be reached, or has not answered in time.
var ErrLinkDown = errors.New("the XMPP server cannot be reached")

// Message is a chat message from a contact to a user.
type Message struct {
	Contact, User string // bare JIDs
	// Text may hold anything. What XML cannot carry is replaced.
	Text     string
	Subject  string
	Language string
	// PictureURL, if set, is sent in place of Text, in the form that clients show inline (XEP-0066).
	PictureURL string
}

// delivery is a message whose fate is not known yet.
type delivery struct {
	user    address
	refusal error
}

// Send sends a message, after all that were sent before. done may be nil, and must not block. It gets nil once the
// user's server has taken the message, for the user's devices or to store it. Otherwise it gets ErrLinkDown, or the
// server's refusal.
func (c *Component) Send(m Message, done func(error)) {
	if done == nil {
		done = func(error) {}
	}
	c.loop.Post(func() { c.deliver(m, done) })
}

// deliver follows the message with a ping. XMPP confirms no message, but a server handles stanzas in order, so any
// bounce comes before the answer to the ping.
func (c *Component) deliver(m Message, done func(error)) {
	from, user := address(m.Contact).withResource(), address(m.User)
	if !c.owns(from) || !c.isUser(user) {
		done(fmt.Errorf("%s cannot write to %s", m.Contact, m.User))
		return
	}
	message := m.element(from)
	id, d := message.Attr("id"), &delivery{user: user}
	c.deliveries[id] = d
	c.send(message)
	c.afterRoundTrip(from, user, deliveryPatience, func(answered bool) {
		delete(c.deliveries, id)
		if d.refusal == nil && !answered {
			done(ErrLinkDown)
		} else {
			done(d.refusal)
		}
	})
}

func (m Message) element(from address) *xmltree.Element {
	if m.PictureURL != "" {
		url := xmltree.New("", "url").WithText(m.PictureURL)
		return chatMessage(from, address(m.User), m.PictureURL).Add(xmltree.New(nsOutOfBand, "x").Add(url))
	}
	message := chatMessage(from, address(m.User), m.Text).Set(xmltree.Language, m.Language)
	if m.Subject != "" {
		message.Add(xmltree.New("", "subject").WithText(m.Subject))
	}
	return message
}

func chatMessage(from, to address, text string) *xmltree.Element {
	return storedMessage(from, to, xmltree.New("", "body").WithText(text)).Set("id", newID())
}

// messageBounced takes an error for a message that Send has sent.
func (c *Component) messageBounced(s received) {
	if d := c.deliveries[s.Attr("id")]; d != nil && d.user == s.from.bare() {
		d.refusal = fmt.Errorf("the XMPP server refused it with <%.50s/>", errorCondition(s.Element))
	}
}

// Say sends the user one chat line from the contact. Unlike the other methods it also works after the leg has ended,
// so that it can explain a refusal. It does nothing until a device has called or answered.
func (l *Leg) Say(line string) {
	l.component.loop.Post(func() {
		l.component.send(chatMessage(l.state.Local, l.state.Peer, mapping.Printable(line)))
	})
}
