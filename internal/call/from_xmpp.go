package call

import (
	"fmt"

	"jinglesip/component"
	"jinglesip/internal/routing"
	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/store"
)

// FromXMPP takes a user's call, and returns where the leg's events go.
func (m *Manager) FromXMPP(leg XMPPLeg, invite component.Invite) func(component.Event) {
	user := routing.Bare(invite.Caller)
	c := m.newCall(store.Record{Direction: fromXMPP, Caller: user, Callee: mapping.UnescapeLocalpart(invite.Callee)})
	c.xmpp = leg
	c.users = []string{user}
	c.contact = invite.Callee + "@" + c.settings.XMPP.Domain
	perUser := quota{key: "user " + user, most: c.settings.Calls.MaxPerUser, setting: "calls.max_per_user"}
	c.begin(func() { c.startFromXMPP(invite) }, perUser)
	return c.xmppEvents
}

// startFromXMPP rings the phone at once, also for a proposal, whose offer comes only when the phone has picked up.
func (c *call) startFromXMPP(invite component.Invite) {
	c.traceXMPP()
	address, err := mapping.AddressOf(invite.Callee)
	if err != nil {
		c.end(ending{outcome: outcomeUnreachable, condition: mapping.Gone, cause: err.Error()})
		return
	}
	ring := c.ringSIP
	if address.Host == "" && c.routes.IsEcho(address.User) {
		ring = c.echo()
	} else {
		targets, refusal := c.routes.ToSIP(c.user(), address)
		if refusal != nil {
			c.end(noRoute(refusal))
			return
		}
		c.route = route{targets: c.upFirst(targets)}
	}

	if invite.Offer == nil {
		c.kinds = invite.Kinds
		c.xmpp.Ring() // Conversations gives up after 12 s without it
	} else {
		if err := c.takeClientOffer(invite.Client, *invite.Offer); err != nil {
			c.end(mediaFailure(err))
			return
		}
		c.kinds = c.media.Kinds(relay.XMPP)
	}
	c.onceStored(ring)
}

func (c *call) ringSIP() {
	if err := c.dialSIP(); err != nil {
		c.end(mediaFailure(err))
		return
	}
	c.manager.metrics.reached(stageDialled, c.record.Started)
}

// takeClientOffer keeps the client's session-initiate for passClientOffer.
func (c *call) takeClientOffer(client mapping.Abilities, offer mapping.Session) error {
	if err := c.media.TakeClientOffer(client, offer); err != nil {
		return fmt.Errorf("the XMPP end's offer: %w", err)
	}
	c.clientOffer = &clientOffer{}
	return nil
}
