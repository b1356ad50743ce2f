package call

import (
	"fmt"
	"slices"
	"strings"

	"jinglesip/component"
	"jinglesip/internal/call/internal/negotiate"
	"jinglesip/mapping"
	"jinglesip/sipside"
	"jinglesip/store"
)

// FromSIP takes a call from a phone or a trunk, and returns where the leg's events go.
func (m *Manager) FromSIP(leg SIPLeg, invite sipside.Invite) func(sipside.Event) {
	if invite.Replaces != nil {
		return m.takeOver(leg, invite, invite.Replaces)
	}
	caller := newCallerLeg(leg, invite)
	c := m.newCall(store.Record{Direction: fromSIP, Caller: caller.name, Callee: short(invite.Callee.User), Via: caller.via})
	c.sip = caller
	events := c.sipEvents(c.sip)
	limits := c.settings.Calls
	quotas := []quota{{key: "source " + invite.Source.String(), most: limits.MaxPerSource, setting: "calls.max_per_source"}}
	if invite.Peer.Phone != "" {
		quotas = append(quotas, quota{key: "phone " + invite.Peer.Phone, most: limits.MaxPerUser, setting: "calls.max_per_user"})
	}
	c.begin(func() { c.startFromSIP(invite) }, quotas...)
	return events
}

// short is a peer's text as a record may hold it.
func short(text string) string { return fmt.Sprintf("%.200s", mapping.Printable(text)) }

func (c *call) startFromSIP(invite sipside.Invite) {
	c.manager.moveLeg(c, nil, c.sip)
	c.traceSIP(c.sip)
	callee := c.routes.ToXMPP(invite.Peer, invite.Callee, invite.Account)
	c.contact = c.routes.Contact(invite.Peer, invite.Caller)
	ring := func() { c.ringUsers(invite, callee.Users) }
	if callee.Echo {
		ring = c.echo()
	}

	c.noteFaults(invite.Offer)
	from := negotiate.Sender{Signalling: invite.Source, Device: invite.Device}
	if err := c.media.TakeInvite(c.policyOf(invite.Peer), invite.Offer, from); err != nil {
		c.end(mediaFailure(fmt.Errorf("the SIP end's offer: %w", err)))
		return
	}
	c.kinds = c.media.KindsForClient()

	switch {
	case callee.Echo:
	case len(callee.Users) == 0:
		c.end(unknownCallee(c.record.Callee))
		return
	case c.manager.config.Networks.XMPPFault() != nil:
		c.end(unavailable("the link to the XMPP server is down"))
		return
	default:
		c.record.Callee = strings.Join(callee.Users, ", ")
	}
	if len(callee.StandIns) > 0 {
		c.ringStandIns = func() { c.ringUsers(invite, callee.StandIns) }
	}
	c.onceStored(ring)
}

func (c *call) ringUsers(invite sipside.Invite, users []string) {
	first := c.xmpp == nil
	name := invite.DisplayName
	if phone := c.routes.Phone(invite.Peer.Phone); phone != nil && phone.Name != "" {
		name = phone.Name
	}
	c.users = users
	c.record.Callee = strings.Join(users, ", ")
	c.xmpp = c.manager.config.Networks.DialXMPP(component.Call{
		Caller:      c.contact,
		DisplayName: name,
		Users:       users,
		Kinds:       c.kinds,
	}, c.xmppEvents)
	c.traceXMPP()
	if first {
		c.manager.metrics.reached(stageDialled, c.record.Started)
		c.sip.Ring() // clients need not say that they ring
		c.askForEarlyVideo(invite.Peer)
	}
	c.saveSoon()
}

// tryStandIns rings the caller's default callee if the XMPP server knows nobody of the name that was dialled.
func (c *call) tryStandIns(e component.Event) bool {
	unknown := c.phase == phaseRinging && c.rangAt.IsZero() && e.Reason.Condition == mapping.Gone
	if !unknown || c.ringStandIns == nil {
		return false
	}
	ring := c.ringStandIns
	c.ringStandIns = nil
	ring()
	c.tell(Ringing)
	return true
}

// offerToClient sends the device that has proceeded its offer, once the SIP end's codecs are known.
func (c *call) offerToClient() error {
	if c.proceeded == nil || !c.media.SIP.Described() {
		return nil
	}
	device := *c.proceeded
	c.proceeded = nil
	return c.initiate(device)
}

// initiate sends a device its offer. One that has proceeded must get exactly the media that were proposed.
func (c *call) initiate(e component.Event) error {
	kinds := c.kinds
	if e.Direct {
		kinds = slices.DeleteFunc(slices.Clone(kinds), func(kind mapping.Kind) bool { return !takes(e.Client, kind) })
	}
	offer, err := c.media.OfferToClient(e.Client, kinds)
	if err != nil {
		return err
	}
	if err := c.applyPlan(); err != nil {
		return err
	}
	c.xmpp.Initiate(e.Device, offer)
	c.saveSoon()
	return nil
}

func takes(client mapping.Abilities, kind mapping.Kind) bool {
	if kind == mapping.Audio {
		return client.Audio
	}
	return client.Video
}

// answerInvite sends the 200 once the client has chosen its codecs. An INVITE without an offer gets it as soon as the
// user has picked up, because only the ACK will tell what the caller has.
func (c *call) answerInvite() error {
	if c.phase != phaseNegotiating || c.media.SIP.Exchange.State != negotiate.Invited {
		return nil
	}
	if c.media.SIP.Described() && !c.clientAgreed() {
		return nil
	}
	description, err := c.media.AnswerInvite()
	if err != nil {
		return err
	}
	c.sip.answer(description)
	c.saveSoon()
	return nil
}
