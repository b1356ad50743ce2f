package component

import (
	"mellium.im/xmpp/disco"
	"mellium.im/xmpp/stanza"

	"jinglesip/internal/base/xmltree"
)

const maxContactsPerUser = 1000

// Subscription is a user's subscription to one of the gateway's contacts. Both are bare JIDs.
type Subscription struct{ User, Contact string }

// roster holds each user's contacts.
type roster map[address]map[address]struct{}

func newRoster(stored []Subscription) roster {
	r := roster{}
	for _, s := range stored {
		r.add(address(s.User), address(s.Contact))
	}
	return r
}

func (r roster) add(user, contact address) {
	if r[user] == nil {
		r[user] = map[address]struct{}{}
	}
	r[user][contact] = struct{}{}
}

func presence(kind string, from, to address) *xmltree.Element {
	e := newStanza("presence", kind, from, to)
	if kind == "" && from.local() != "" {
		e.Add(xmltree.New(disco.NSCaps, "c", "hash", "sha-1", "node", capsNode, "ver", capsVersion()))
	}
	return e
}

// announce sends every contact's presence. When they come online it also asks which devices each user has.
func (c *Component) announce(kind string) {
	if c.stream == nil {
		return
	}
	for user, contacts := range c.roster {
		c.stream.announced += 2 * len(contacts)
		for contact := range contacts {
			if !c.isUser(user) || contact.domain() != c.config.Domain {
				continue
			}
			if c.send(presence(kind, contact.device(), user)); kind == "" {
				c.send(presence("probe", contact, user))
			}
		}
	}
}

func (c *Component) handlePresence(s received) {
	user, contact := s.from.bare(), s.to.bare()
	if !c.isUser(s.from) {
		if s.kind == "subscribe" {
			c.refusals.WithLabelValues(refusedForbidden).Inc()
			c.send(presence("unsubscribed", contact, user))
		}
		return
	}
	_, subscribed := c.roster[user][contact]
	switch s.kind {
	case "":
		c.deviceOnline(s)
	case "unavailable":
		c.deviceOffline(s)
	case "subscribe", "probe": // a probe shows a subscription that the store has lost
		if !subscribed && len(c.roster[user]) >= maxContactsPerUser {
			c.refuse(s, refusedLimit, failure{condition: stanza.ResourceConstraint, text: "you have too many contacts at this gateway"})
			return
		}
		if s.kind == "subscribe" {
			c.send(presence("subscribed", contact, user))
		}
		c.send(presence("", contact.device(), s.from))
		if !subscribed {
			c.roster.add(user, contact)
			c.config.Subscribed(Subscription{string(user), string(contact)}, true)
		}
		if !subscribed || s.kind == "subscribe" { // the user's presence tells how to call each device
			c.send(presence("subscribe", contact, user))
		}
	case "unsubscribe":
		c.send(presence("unavailable", contact.device(), user))
		if delete(c.roster[user], contact); len(c.roster[user]) == 0 {
			delete(c.roster, user)
		}
		if subscribed {
			c.config.Subscribed(Subscription{string(user), string(contact)}, false)
		}
	}
}
