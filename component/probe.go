package component

import (
	"slices"

	"mellium.im/xmpp/stanza"

	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

// ping sends an empty session-info, and runs gone if that is refused with one of the conditions.
func (l *Leg) ping(gone func(), conditions ...stanza.Condition) {
	if s := l.state; s.Phase == active {
		l.component.ask("set", s.Local, s.Peer, l.element(s.Client, mapping.Jingle{Action: mapping.SessionInfo}, s.Peer), func(reply *xmltree.Element) {
			if !l.ended && slices.Contains(conditions, errorCondition(reply)) {
				gone()
			}
		})
	}
}

// Probe ends the call if the client has forgotten it or is offline. It is for when no media tells.
func (l *Leg) Probe() {
	l.do(func() {
		l.ping(func() { l.fail(mapping.Reason{Condition: mapping.ConnectivityError, Text: "the XMPP device has gone"}) },
			stanza.ItemNotFound, stanza.ServiceUnavailable, stanza.RecipientUnavailable)
	})
}

// checkSessions pings each session after an outage, in which the client's hang-up would have bounced.
func (c *Component) checkSessions() {
	for _, legs := range c.legs {
		for _, l := range legs {
			l.ping(func() {
				l.endedByPeer(mapping.Reason{}, "the XMPP user hung up while the link to the server was down")
			}, stanza.ItemNotFound)
		}
	}
}
