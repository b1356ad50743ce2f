package component

import (
	"time"

	"mellium.im/xmpp/stanza"

	"jinglesip/internal/mailbox"
	"jinglesip/internal/xmltree"
	"jinglesip/mapping"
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

// checkSessions pings each session after an outage, in which the client's hang-up would have bounced.
func (c *Component) checkSessions() {
	for _, legs := range c.legs {
		for _, l := range legs {
			if s := l.state; s.Phase == active {
				c.ask("set", s.Local, s.Peer, l.element(s.Client, mapping.Jingle{Action: mapping.SessionInfo}, s.Peer), func(reply *xmltree.Element) {
					if !l.ended && errorCondition(reply) == stanza.ItemNotFound {
						l.endedByPeer(mapping.Reason{}, "the XMPP user hung up while the link to the server was down")
					}
				})
			}
		}
	}
}

func (c *Component) sendFarewells() {
	for f := range c.farewells {
		f.timer.Stop()
		c.sayFarewell(f)
	}
}
