package component

import (
	"time"

	"mellium.im/xmpp/stanza"

	"jinglesip/internal/base/mailbox"
	"jinglesip/internal/base/xmltree"
)

const (
	maxFarewells = 1 << 14
	// After a restart of the server, clients may take this long to come back.
	farewellRetries, farewellRetryDelay = 30, 2 * time.Second
)

// farewell is the news that a call is over. Unlike other stanzas, it outlasts an outage of the link.
type farewell struct {
	from, to  address
	terminate *xmltree.Element // a <jingle/>, if there was a session
	messages  []*xmltree.Element
	retries   int
	timer     mailbox.Timer
}

func (c *Component) sayFarewell(f *farewell) {
	if c.stream == nil {
		if f.retries = farewellRetries; len(c.farewells) < maxFarewells {
			c.farewells[f] = struct{}{}
		} else {
			c.countLimit()
		}
		return
	}
	delete(c.farewells, f)
	if f.terminate != nil {
		c.ask("set", f.from, f.to, f.terminate, func(reply *xmltree.Element) {
			switch condition := errorCondition(reply); {
			case reply == nil && c.stream == nil:
				c.sayFarewell(f)
			case f.retries > 0 && (condition == stanza.ServiceUnavailable || condition == stanza.RecipientUnavailable):
				f.retries--
				c.farewells[f] = struct{}{}
				f.timer.Set(c.loop, farewellRetryDelay, func() { c.sayFarewell(f) })
			}
		})
	}
	for _, message := range f.messages {
		c.send(message)
	}
	f.messages = nil
}

func (c *Component) sendFarewells() {
	for f := range c.farewells {
		f.timer.Stop()
		c.sayFarewell(f)
	}
}
