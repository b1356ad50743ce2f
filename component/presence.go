package component

import "mellium.im/xmpp/stanza"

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

func (r roster) has(user, contact address) bool {
	_, found := r[user][contact]
	return found
}

func (r roster) add(user, contact address) {
	if r[user] == nil {
		r[user] = map[address]struct{}{}
	}
	r[user][contact] = struct{}{}
}

func (r roster) remove(user, contact address) {
	delete(r[user], contact)
	if len(r[user]) == 0 {
		delete(r, user)
	}
}

func (c *Component) sendPresence(kind stanza.PresenceType, from, to address) {
	c.send(newStanza("presence", string(kind), from, to))
}

// sendAvailable shows a contact as online, with the caps from which clients learn what it can do.
func (c *Component) sendAvailable(from, to address) {
	c.send(newStanza("presence", "", from, to, c.entityAt(from).capsElement()))
}

// announceOnline shows every contact as online, and asks which devices each user has.
func (c *Component) announceOnline() {
	c.forEachSubscription(func(user, contact address) {
		c.sendAvailable(contact.withResource(), user)
		c.sendPresence(stanza.ProbePresence, contact, user)
	})
}

func (c *Component) announceOffline() {
	c.forEachSubscription(func(user, contact address) {
		c.sendPresence(stanza.UnavailablePresence, contact.withResource(), user)
	})
}

// announceContact sends a contact's presence to its subscribers, after it has changed.
func (c *Component) announceContact(contact address) {
	for user := range c.roster {
		if c.roster.has(user, contact) && c.isUser(user) {
			c.sendAvailable(contact.withResource(), user)
		}
	}
}

// forEachSubscription skips those that were stored under other settings. It makes room in the stream's queue for two
// stanzas each.
func (c *Component) forEachSubscription(send func(user, contact address)) {
	if c.stream == nil {
		return
	}
	for user, contacts := range c.roster {
		c.stream.extraRoom += 2 * len(contacts)
		for contact := range contacts {
			if c.isUser(user) && c.owns(contact) {
				send(user, contact)
			}
		}
	}
}

func (c *Component) handlePresence(s received) {
	kind := stanza.PresenceType(s.kind)
	if !c.isUser(s.from) {
		if kind == stanza.SubscribePresence {
			c.metrics.refused(refusedForbidden)
			c.sendPresence(stanza.UnsubscribedPresence, s.to.bare(), s.from.bare())
		}
		return
	}
	switch kind {
	case stanza.AvailablePresence:
		c.handleAvailable(s)
	case stanza.UnavailablePresence:
		c.handleUnavailable(s)
	case stanza.SubscribePresence, stanza.ProbePresence:
		c.handleSubscribe(s)
	case stanza.UnsubscribePresence:
		c.handleUnsubscribe(s)
	}
}

// handleSubscribe approves at once. It also takes a probe, which shows a subscription that the store may have lost.
func (c *Component) handleSubscribe(s received) {
	user, contact := s.from.bare(), s.to.bare()
	isNew := !c.roster.has(user, contact)
	isRequest := stanza.PresenceType(s.kind) == stanza.SubscribePresence
	if isNew && len(c.roster[user]) >= maxContactsPerUser {
		c.refuse(s, refusedLimit, stanzaError{condition: stanza.ResourceConstraint, text: "you have too many contacts at this gateway"})
		return
	}
	if isRequest {
		c.sendPresence(stanza.SubscribedPresence, contact, user)
	}
	c.sendAvailable(contact.withResource(), s.from)
	if isNew {
		c.roster.add(user, contact)
		c.config.Subscribed(Subscription{User: string(user), Contact: string(contact)}, true)
	}
	if isNew || isRequest { // The user's own presence tells how to call each device.
		c.sendPresence(stanza.SubscribePresence, contact, user)
	}
}

func (c *Component) handleUnsubscribe(s received) {
	user, contact := s.from.bare(), s.to.bare()
	c.sendPresence(stanza.UnavailablePresence, contact.withResource(), user)
	if c.roster.has(user, contact) {
		c.roster.remove(user, contact)
		c.config.Subscribed(Subscription{User: string(user), Contact: string(contact)}, false)
	}
}
