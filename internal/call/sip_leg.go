package call

import (
	"cmp"
	"slices"
	"time"

	"jinglesip/internal/call/internal/negotiate"
	"jinglesip/internal/config"
	"jinglesip/internal/routing"
	"jinglesip/mapping"
	"jinglesip/sipside"
)

// A call has one way to get a new SIP leg: the leg begins as the successor, and promote puts it in the place of the
// present one. Before the answer this happens at once, for the first try, a fail-over or a redirect. In a transfer it
// happens when the successor has agreed, so that a failure leaves the call as it was.

const mostRedirects = 5

// sipLeg is one of the SIP legs that a call has in turn.
type sipLeg struct {
	SIPLeg
	peer sipside.Peer
	// name is the party's user or number, and via its phone, trunk or host.
	name, via string
	// rang says that the party has sent a provisional response, and so is not down.
	rang bool
	// left says that the party has hung up, and that the call has not ended for it.
	left bool
	// answeredAt is when a party that has called was sent its 200.
	answeredAt time.Time
}

// newCallerLeg is the leg of a party that has sent an INVITE.
func newCallerLeg(leg SIPLeg, invite sipside.Invite) *sipLeg {
	return &sipLeg{SIPLeg: leg, peer: invite.Peer, name: short(cmp.Or(invite.Caller, "anonymous")), via: routing.Describe(invite.Peer, "")}
}

// answer sends the 200 to the party's first INVITE.
func (l *sipLeg) answer(description mapping.Session) {
	l.answeredAt = time.Now()
	l.Answer(description)
}

// route is the ways to a SIP callee that are yet to be tried.
type route struct {
	targets   []routing.Target
	redirects int // that have been followed
	// replaces and referredBy are the headers that a REFER has asked for.
	replaces, referredBy string
}

// sipEvents is where a leg's events go. Those of a leg that has been replaced or given up are dropped.
func (c *call) sipEvents(leg *sipLeg) func(sipside.Event) {
	return func(e sipside.Event) {
		c.post(func() {
			switch leg {
			case c.sip:
				c.onSIP(e)
			case c.successor:
				c.onSuccessor(e)
			default:
				// An INVITE with Replaces may be cancelled while it waits.
				leg.left = leg.left || e.Type == sipside.Ended
			}
		})
	}
}

func senderOf(e sipside.Event) negotiate.Sender {
	return negotiate.Sender{Signalling: e.Source, Device: e.Device}
}

func (c *call) policyOf(peer sipside.Peer) negotiate.Policy {
	options := c.routes.Options(peer)
	return negotiate.Policy{
		Encryption:  options.Encryption,
		RTCPMux:     options.RTCPMux,
		TonesByInfo: options.DTMF == config.DTMFByInfo,
		Codecs:      options.Codecs,
		Camera:      options.Camera != "",
		NoScreen:    !options.ShowsVideo(),
	}
}

// user is the bare JID of the call's XMPP party, whose rights decide where the call may go.
func (c *call) user() string {
	if c.record.Direction == fromXMPP {
		return c.record.Caller
	}
	return c.record.Callee
}

// upFirst puts the trunks that are thought to be down last. None is ruled out, since a probe may be wrong.
func (c *call) upFirst(targets []routing.Target) []routing.Target {
	if len(targets) < 2 {
		return targets
	}
	isDown := map[string]bool{}
	for _, trunk := range c.manager.config.Networks.Trunks() {
		isDown[trunk.Name] = trunk.Fault != ""
	}
	var up, down []routing.Target
	for _, t := range targets {
		if isDown[t.Peer.Trunk] {
			down = append(down, t)
		} else {
			up = append(up, t)
		}
	}
	return slices.Concat(up, down)
}

// dialSIP calls the next target of the route.
func (c *call) dialSIP() error {
	next := c.route.targets[0]
	c.route.targets = c.route.targets[1:]
	offer, err := c.media.OfferToSuccessor(c.policyOf(next.Peer), c.kinds)
	if err != nil {
		return err
	}
	leg := &sipLeg{peer: next.Peer, name: short(next.Address.User), via: next.String()}
	leg.SIPLeg = c.manager.config.Networks.DialSIP(sipside.Call{
		Peer:        next.Peer,
		Callee:      next.Address,
		Caller:      c.routes.SIPName(c.user()),
		DisplayName: c.user(),
		Offer:       offer,
		Replaces:    c.route.replaces,
		ReferredBy:  c.route.referredBy,
		Impatient:   len(c.route.targets) > 0,
	}, c.sipEvents(leg))
	c.traceSIP(leg)
	c.successor = leg
	if c.phase != phaseReplacing {
		c.media.Promote()
		c.promote()
	}
	c.saveSoon()
	return nil
}

// promote makes the successor the call's SIP leg, and hangs up the one before it.
func (c *call) promote() {
	if c.sip != nil {
		c.sip.End(mapping.Success.Status(), "")
		c.diverted = c.diverted || c.successor.name != c.sip.name
	}
	c.manager.moveLeg(c, c.sip, c.successor)
	c.sip = c.successor
	c.successor = nil
	c.record.Via = c.sip.via
	c.saveSoon()
}

// reroute takes the refusal of a leg that was being dialled, and reports whether there is another target to try. A
// redirect is followed with the user's own rights. Otherwise the next trunk is tried only if this one seems to be down.
func (c *call) reroute(leg *sipLeg, e sipside.Event) bool {
	var redirected []routing.Target
	for _, address := range e.Redirects {
		targets, refusal := c.redirectTargets(address)
		if refusal != nil {
			c.note("gateway", "a redirect is not followed: %s", refusal.Cause)
		} else if c.route.redirects < mostRedirects {
			c.route.redirects++
			redirected = append(redirected, c.upFirst(targets)...)
		}
	}
	c.route.targets = append(redirected, c.route.targets...)
	serverFault := e.Status == statusTimeout || e.Status/100 == 5
	mayFailOver := serverFault && !leg.rang && len(c.route.targets) > 0
	return len(redirected) > 0 || mayFailOver
}

// redirectTargets gives the target of a transfer no more rights than the party that has asked for it.
func (c *call) redirectTargets(address mapping.Address) ([]routing.Target, *routing.Refusal) {
	if c.phase == phaseReplacing {
		return c.routes.Transfer(c.sip.peer, c.user(), address)
	}
	return c.routes.ToSIP(c.user(), address)
}

// sipEnded ends the call, unless another leg is being dialled or there is another way to try.
func (c *call) sipEnded(e sipside.Event) {
	if c.phase == phaseReplacing {
		c.transferorLeft()
		return
	}
	dialling := c.phase.is(phaseRinging, phaseEarlyMedia) && c.record.Direction == fromXMPP
	if !dialling || !c.reroute(c.sip, e) {
		c.end(c.endedBySIP(c.sip, e))
		return
	}
	if err := c.dialSIP(); err != nil {
		c.end(mediaFailure(err))
	}
}

func (c *call) dropSuccessor(why ending) {
	if c.successor != nil {
		c.successor.End(why.sipStatus(), why.cause)
		c.successor = nil
	}
	c.media.DropSuccessor()
}
