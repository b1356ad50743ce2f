package component

import (
	"time"

	"mellium.im/xmpp/stanza"

	"jinglesip/internal/base/mailbox"
	"jinglesip/internal/base/xmltree"
)

const (
	maxFarewells = 1 << 14
	// After a restart of the server, clients may take a minute to come back.
	farewellRetries    = 30
	farewellRetryDelay = 2 * time.Second
)

// farewell is the news that a call is over. Unlike other stanzas, it outlasts an outage of the link.
type farewell struct {
	from, to  address
	terminate *xmltree.Element   // a <jingle/>, if there was a session
	messages  []*xmltree.Element // whole stanzas of XEP-0353

	retriesLeft int // zero unless the farewell has waited for the link
	retry       mailbox.Timer
}

// sayFarewell sends the news, or keeps it until the link is up.
func (c *Component) sayFarewell(f *farewell) {
	if c.stream == nil {
		c.keepFarewell(f)
		return
	}
	delete(c.farewells, f)
	if f.terminate != nil {
		c.ask(&request{kind: "set", from: f.from, to: f.to, payload: f.terminate, onReply: func(reply *xmltree.Element) {
			c.farewellAnswered(f, reply)
		}})
	}
	for _, message := range f.messages {
		c.send(message)
	}
	f.messages = nil // The server stores messages, so only the session-terminate is ever repeated.
}

func (c *Component) keepFarewell(f *farewell) {
	if len(c.farewells) >= maxFarewells {
		c.metrics.refused(refusedLimit)
		return
	}
	f.retriesLeft = farewellRetries
	c.farewells[f] = struct{}{}
}

func (c *Component) farewellAnswered(f *farewell, reply *xmltree.Element) {
	condition := errorCondition(reply)
	linkWentDown := reply == nil && c.stream == nil
	deviceIsAway := condition == stanza.ServiceUnavailable || condition == stanza.RecipientUnavailable
	switch {
	case linkWentDown:
		c.keepFarewell(f)
	case deviceIsAway && f.retriesLeft > 0:
		f.retriesLeft--
		c.farewells[f] = struct{}{}
		f.retry.Set(c.loop, farewellRetryDelay, func() { c.sayFarewell(f) })
	}
}

func (c *Component) sendWaitingFarewells() {
	for f := range c.farewells {
		f.retry.Stop()
		c.sayFarewell(f)
	}
}
