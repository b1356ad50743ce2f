package call

import (
	"fmt"
	"slices"
	"time"

	"jinglesip/mapping"
	"jinglesip/relay"
)

// phase is how far a call has got. docs/architecture.md draws the moves.
type phase string

const (
	// phaseNew is a call that is being admitted and routed.
	phaseNew phase = "new"
	// phaseStoring waits for the call's first row, so that every call that reaches anyone gets a record.
	phaseStoring phase = "storing"
	// phaseRinging waits for the callee to pick up.
	phaseRinging phase = "ringing"
	// phaseEarlyMedia also waits for the callee, while the client already has its call and hears what a trunk plays.
	phaseEarlyMedia phase = "early"
	// phaseNegotiating waits for the offer and the answer of each leg.
	phaseNegotiating phase = "negotiating"
	// phaseConnecting waits until media can flow on each leg. From here on the record shows the call as answered.
	phaseConnecting phase = "connecting"
	// phaseUp is a call in which people talk.
	phaseUp phase = "up"
	// phaseReplacing is a call that is up, while another SIP party is being called to take it over.
	phaseReplacing phase = "replacing"
	// phaseResuming is a call of an earlier process. It sends no media until it has been saved again.
	phaseResuming phase = "resuming"
	// phaseEnded is a call that has ended, was turned away, or has been handed over.
	phaseEnded phase = "ended"
)

// legalMoves lists the phases that may follow each phase.
var legalMoves = map[phase][]phase{
	phaseNew:         {phaseStoring, phaseResuming, phaseEnded},
	phaseStoring:     {phaseRinging, phaseEnded},
	phaseRinging:     {phaseEarlyMedia, phaseNegotiating, phaseEnded},
	phaseEarlyMedia:  {phaseNegotiating, phaseEnded},
	phaseNegotiating: {phaseConnecting, phaseEnded},
	phaseConnecting:  {phaseUp, phaseEnded},
	phaseUp:          {phaseReplacing, phaseEnded},
	phaseReplacing:   {phaseUp, phaseEnded},
	phaseResuming:    {phaseUp, phaseEnded},
}

func (p phase) is(phases ...phase) bool { return slices.Contains(phases, p) }

// established reports whether media could flow on both legs, so that another process can resume the call.
func (p phase) established() bool { return p.is(phaseUp, phaseReplacing, phaseResuming) }

// agreed reports whether each leg has its offer and its answer.
func (p phase) agreed() bool { return p == phaseConnecting || p.established() }

const (
	// storeTimeout is how long a new call waits for its first row.
	storeTimeout = 5 * time.Second
	// connectTimeout is the time from the callee's picking up to media on both legs.
	connectTimeout = 25 * time.Second
)

// enter legalMoves the call to a phase, and sets the time that it may take there. A move that the table lacks is a fault in
// this package, and costs the call.
func (c *call) enter(next phase) {
	if !next.is(legalMoves[c.phase]...) {
		panic(fmt.Sprintf("a call cannot go from %s to %s", c.phase, next))
	}
	c.phase = next

	endAfter := func(limit time.Duration, e ending) { c.after(&c.deadline, limit, func() { c.end(e) }) }
	ringTimeout := c.settings.Calls.RingTimeout
	switch next {
	case phaseStoring:
		endAfter(storeTimeout, unavailable("the gateway's database does not answer"))
	case phaseRinging:
		c.after(&c.deadline, ringTimeout, func() { c.end(c.unansweredAfter(ringTimeout)) })
	case phaseNegotiating:
		endAfter(connectTimeout, failure(mapping.ConnectivityError, "the call was answered, but its media never connected"))
	case phaseEarlyMedia, phaseConnecting:
		// The time of the phase before runs on.
	case phaseReplacing:
		c.after(&c.deadline, ringTimeout, func() { c.keepSIPLeg(rangOut(ringTimeout)) })
	default:
		c.deadline.Stop()
	}
}

// onceStored holds a new call back until it has a row, and then rings the callee.
func (c *call) onceStored(ring func()) {
	c.enter(phaseStoring)
	c.save(func() {
		c.enter(phaseRinging)
		ring()
		if c.phase != phaseEnded {
			c.tell(Ringing)
		}
	})
}

// calleeRings notes that the callee is being alerted.
func (c *call) calleeRings() {
	if c.phase == phaseRinging && c.rangAt.IsZero() {
		c.rangAt = time.Now()
		c.manager.metrics.reached(stageRinging, c.record.Started)
	}
}

// calleePickedUp ends the ringing. Only now is a client that has proposed asked for its offer.
func (c *call) calleePickedUp() {
	if !c.phase.is(phaseRinging, phaseEarlyMedia) {
		return
	}
	mustProceed := c.phase == phaseRinging && c.record.Direction == fromXMPP
	c.enter(phaseNegotiating)
	c.pickedUpAt = time.Now()
	c.manager.metrics.reached(stageAnswered, c.record.Started)
	if mustProceed {
		c.xmpp.Proceed()
	}
}

// moveOn leaves the phases that end when both legs are ready, which no single event says.
func (c *call) moveOn() {
	if c.phase == phaseNegotiating && c.clientAgreed() && c.sipAgreed() {
		c.enter(phaseConnecting)
		c.record.Answered = time.Now()
		c.log.Info("call answered", "callee", c.record.Callee, "via", c.record.Via)
		c.manager.metrics.reached(stageAccepted, c.pickedUpAt)
		c.manager.metrics.negotiated(c.media.Summaries())
		c.manager.publish(c)
		c.startSampling()
		c.tell(Answered)
		c.saveSoon()
	}
	if c.phase == phaseConnecting && c.mediaConnected() {
		c.enter(phaseUp)
		c.manager.metrics.reached(stageConnected, c.pickedUpAt)
		c.startWatch()
		c.saveSoon()
	}
}

// clientAgreed and sipAgreed report whether the call no longer waits for a leg's first offer and answer.
func (c *call) clientAgreed() bool { return c.xmpp == nil || c.media.XMPP.Live }
func (c *call) sipAgreed() bool    { return c.sip == nil || c.media.SIP.Live }

func (c *call) mediaConnected() bool {
	stats := c.session.Stats()
	clientReady := c.xmpp == nil || stats[relay.XMPP].Connected
	// A phone that starts on hold may name no address yet.
	sipReady := c.sip == nil || stats[relay.SIP].Connected || c.media.HeldBySIP()
	return clientReady && sipReady
}
