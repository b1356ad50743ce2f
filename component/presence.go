package component

import "mellium.im/xmpp/stanza"

const (
	maxContactsPerUser = 1000
	// stanzasPerAnnouncement are a presence, the events of a name and an avatar, and a probe.
	stanzasPerAnnouncement = 4
)

func (c *Component) sendPresence(kind stanza.PresenceType, from, to address) {
	c.send(newStanza("presence", string(kind), from, to))
}

// sendAvailable shows a contact as online, with the caps from which clients learn what it can do.
func (c *Component) sendAvailable(from, to address) {
	card, subscribed := c.roster.subscribers[from.bare()][to.bare()]
	if !subscribed {
		card = c.cardOf(from, to)
		card.Show, card.Status = "", "" // Nothing would tell this user of a change.
	}
	c.sendCard(from, to, card)
}

func (c *Component) sendCard(from, to address, card Card) {
	c.send(newStanza("presence", "", from, to, card.presenceElements()...).Add(c.entityAt(from).capsElement()))
}

// introduce sends a subscriber, or one of its devices, all that there is to know of a contact.
func (c *Component) introduce(contact, to address) Card {
	card := c.cardOf(contact, to)
	c.sendCard(contact.withResource(), to, card)
	c.sendCardEvents(contact, to, card)
	return card
}

// announceOnline shows every contact as online, and asks which devices each user has.
func (c *Component) announceOnline() {
	c.forEachSubscription(func(user, contact address) {
		c.roster.put(user, contact, c.introduce(contact, user))
		c.sendPresence(stanza.ProbePresence, contact, user)
	})
}

func (c *Component) announceOffline() {
	c.forEachSubscription(func(user, contact address) {
		c.sendPresence(stanza.UnavailablePresence, contact.withResource(), user)
	})
}

// Refresh asks Config.Describe about a contact again, and tells the subscribers for whom it has changed. With an empty
// JID it does that for every contact. It does not wait.
func (c *Component) Refresh(contact string) {
	c.loop.Post(func() {
		if contact == "" {
			c.forEachSubscription(c.refreshCard)
		} else {
			c.forEachSubscriber(address(contact), c.refreshCard)
		}
	})
}

func (c *Component) refreshCard(user, contact address) {
	sent, card := c.roster.subscribers[contact][user], c.cardOf(contact, user)
	if card == sent {
		return
	}
	c.roster.put(user, contact, card)
	c.sendCard(contact.withResource(), user, card)
	if !card.looksLike(sent) {
		c.sendCardEvents(contact, user, card)
	}
}

// forEachSubscription makes room in the stream's queue for announcing the whole roster.
func (c *Component) forEachSubscription(send func(user, contact address)) {
	if c.stream == nil {
		return
	}
	var subscriptions int
	for _, count := range c.roster.contacts {
		subscriptions += count
	}
	c.stream.extraRoom = 2 * stanzasPerAnnouncement * subscriptions // An earlier announcement may still be queued.
	for contact := range c.roster.subscribers {
		c.forEachSubscriber(contact, send)
	}
}

// forEachSubscriber skips the subscriptions that were stored under other settings.
func (c *Component) forEachSubscriber(contact address, send func(user, contact address)) {
	for user := range c.roster.subscribers[contact] {
		if c.isUser(user) && c.owns(contact) {
			send(user, contact)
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
	c.watches.take(s)
	c.noteSharing(s)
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
	if isNew && c.roster.contacts[user] >= maxContactsPerUser {
		c.refuse(s, refusedLimit, stanzaError{condition: stanza.ResourceConstraint, text: "you have too many contacts at this gateway"})
		return
	}
	if isRequest {
		c.sendPresence(stanza.SubscribedPresence, contact, user)
	}
	card := c.introduce(contact, s.from)
	if isNew {
		c.roster.put(user, contact, card)
		c.config.Subscribed(Subscription{User: string(user), Contact: string(contact)}, true)
	}
	if isNew || isRequest { // The user's own presence tells how to call each device.
		c.sendPresence(stanza.SubscribePresence, contact, user)
	}
	if isNew && isRequest && c.config.Added != nil {
		c.config.Added(Subscription{User: string(user), Contact: string(contact)})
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
