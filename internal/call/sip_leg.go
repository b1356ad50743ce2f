package call

import (
	"slices"
	"time"

	"jinglesip/internal/call/internal/negotiate"
	"jinglesip/internal/config"
	"jinglesip/internal/routing"
	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/sipside"
)

// A call has one way to get a SIP leg: dialSIP calls a successor, and promote puts that in the place of the present leg.
// Before the answer this happens at once, for the first try, a fail-over or a redirect. In a call that is up it happens
// when the successor answers, so that a failure leaves the call as it was.

const mostRedirects = 5

// sipLeg is one of the SIP legs that a call has in turn.
type sipLeg struct {
	SIPLeg
	peer sipside.Peer
	// via names the peer of a leg that the gateway has dialled.
	via string
	// rang says that the peer has sent a provisional response, and so is not down.
	rang bool
}

// route is the ways to a SIP callee that are yet to be tried.
type route struct {
	targets   []routing.Target
	redirects int // that have been followed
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
	}
}

// user is the bare JID of the call's XMPP party, whose rights decide where the call may go.
func (c *call) user() string {
	if c.record.Direction == fromXMPP {
		return c.record.Caller
	}
	return c.record.Callee
}

// targetsFor lists the ways in which the user may reach an address, or says why there is none. Trunks that are thought
// to be down come last. None is ruled out, since a probe may be wrong.
func (c *call) targetsFor(address mapping.Address) ([]routing.Target, *routing.Refusal) {
	targets, refusal := c.routes.ToSIP(c.user(), address)
	if len(targets) < 2 {
		return targets, refusal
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
	return slices.Concat(up, down), refusal
}

// replaceSIPLeg has another party take over a call that is up. The present leg goes on until one of the targets answers.
func (c *call) replaceSIPLeg(targets []routing.Target) {
	c.enter(phaseReplacing)
	c.route = route{targets: targets}
	c.kinds = c.media.Kinds(relay.XMPP)
	if err := c.dialSIP(); err != nil {
		c.keepSIPLeg(mediaFailure(err))
	}
}

// dialSIP calls the next target of the route.
func (c *call) dialSIP() error {
	next := c.route.targets[0]
	c.route.targets = c.route.targets[1:]
	offer, err := c.media.OfferToSuccessor(c.policyOf(next.Peer), c.kinds)
	if err != nil {
		return err
	}
	leg := &sipLeg{peer: next.Peer, via: next.String()}
	leg.SIPLeg = c.manager.config.Networks.DialSIP(sipside.Call{
		Peer:        next.Peer,
		Callee:      next.Address,
		Caller:      c.routes.SIPName(c.user()),
		DisplayName: c.user(),
		Offer:       offer,
		Impatient:   len(c.route.targets) > 0,
	}, c.sipEvents(leg))
	c.successor = leg
	if c.phase != phaseReplacing {
		c.media.Promote()
		c.promote()
	}
	return nil
}

// promote makes the successor the call's SIP leg, and hangs up the one before it.
func (c *call) promote() {
	if c.sip != nil {
		c.sip.End(mapping.Success.Status(), "")
	}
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
		targets, refusal := c.targetsFor(address)
		if refusal != nil {
			c.note("gateway", "a redirect is not followed: %s", refusal.Cause)
		} else if c.route.redirects < mostRedirects {
			c.route.redirects++
			redirected = append(redirected, targets...)
		}
	}
	c.route.targets = append(redirected, c.route.targets...)
	serverFault := e.Status == statusTimeout || e.Status/100 == 5
	mayFailOver := serverFault && !leg.rang && len(c.route.targets) > 0
	return len(redirected) > 0 || mayFailOver
}

// sipEnded ends the call, unless the leg was being dialled and there is another way.
func (c *call) sipEnded(e sipside.Event) {
	dialling := c.phase == phaseRinging && c.record.Direction == fromXMPP
	if !dialling || !c.reroute(c.sip, e) {
		c.end(c.endedBySIP(c.sip, e))
		return
	}
	if err := c.dialSIP(); err != nil {
		c.end(mediaFailure(err))
	}
}

// onSuccessor handles the leg that is being called while the call is up.
func (c *call) onSuccessor(e sipside.Event) {
	if e.Text != "" {
		c.note("sip", "%s: %s", c.successor.via, e.Text)
	}
	switch e.Type {
	case sipside.Ringing:
		c.successor.rang = true
	case sipside.Offered:
		c.successor.Refuse(statusPending, "the call is yet to be answered")
	case sipside.Answered:
		c.successorAnswered(e)
	case sipside.Ended:
		if !c.reroute(c.successor, e) {
			c.keepSIPLeg(c.endedBySIP(c.successor, e))
		} else if err := c.dialSIP(); err != nil {
			c.keepSIPLeg(mediaFailure(err))
		}
	}
}

func (c *call) successorAnswered(e sipside.Event) {
	if err := c.media.PromoteWithAnswer(*e.Local, *e.Remote, senderOf(e)); err != nil {
		c.keepSIPLeg(unusableAnswer(err))
		return
	}
	c.promote()
	c.note("gateway", "%s has taken the call over", c.sip.via)
	c.watch.excused[relay.SIP] = time.Now()
	c.enter(phaseUp)
	c.tell(Transferred)
}

// keepSIPLeg gives up replacing the SIP leg.
func (c *call) keepSIPLeg(why ending) {
	c.dropSuccessor(why)
	c.note("gateway", "the call goes on as it was: %s", why.cause)
	c.enter(phaseUp)
}

func (c *call) dropSuccessor(why ending) {
	if c.successor != nil {
		c.successor.End(why.sipStatus(), why.cause)
		c.successor = nil
	}
	c.media.DropSuccessor()
}
