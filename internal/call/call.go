// Package call joins an XMPP leg, a SIP leg and a relay session into a call. It applies the operator's policy and
// keeps the record. Each call has one goroutine, which owns all its state and never sees a packet.
//
// To follow a call, read phase.go, then from_xmpp.go or from_sip.go, and then offers.go.
package call

import (
	"crypto/rand"
	"log/slog"
	"strings"
	"time"

	"jinglesip/component"
	"jinglesip/internal/base/mailbox"
	"jinglesip/internal/call/internal/negotiate"
	"jinglesip/internal/config"
	"jinglesip/internal/routing"
	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/store"
)

// The directions of a call.
const (
	fromXMPP = "xmpp_to_sip"
	fromSIP  = "sip_to_xmpp"
)

var (
	bothKinds = []mapping.Kind{mapping.Audio, mapping.Video}
	bothSides = []relay.Side{relay.XMPP, relay.SIP}
)

// sideName is a side as people read it.
func sideName(side relay.Side) string { return strings.ToUpper(side.String()) }

// call is one call in either direction. The way out is end, unless the call was never admitted or is handed over.
type call struct {
	manager *Manager
	// settings and routes are as they were when the call began.
	settings *config.Config
	routes   *routing.Table
	loop     *mailbox.Loop
	log      *slog.Logger

	phase  phase
	record store.Record
	quotas []string // the keys of the limits that it counts against

	// contact is the bare JID that stands for the SIP side. A transfer does not change it.
	contact string
	// users are the bare JIDs of the XMPP side: all that are rung, and then the one that has picked up.
	users []string

	// A leg is nil until it is dialled, so a call to echo has only one.
	xmpp      XMPPLeg
	sip       *sipLeg
	successor *sipLeg // is being called to replace sip
	session   mediaSession
	media     negotiate.Media

	// kinds are the media that the callee is offered.
	kinds []mapping.Kind
	// route is the ways to a SIP callee that are left.
	route route
	// ringStandIns, if set, rings others in the place of an XMPP callee that turns out not to exist.
	ringStandIns func()

	// These wait for the SIP leg, and are nil otherwise.
	clientOffer *clientOffer     // awaits the gateway's answer
	proceeded   *component.Event // of the device that has picked up, and awaits the gateway's offer

	// referred is the user's transfer that is under way, or nil.
	referred *referral
	// earlyTransfer is the SIP side's request that waits for the call to be up, or nil.
	earlyTransfer *earlyTransfer
	transfers     int // that have been tried
	// diverted says that the SIP party is no longer the one that the contact stands for.
	diverted bool

	muted     bool // by the client's word
	holdShown bool // the client has been told that the SIP end holds

	conversion             conversionShare
	releaseCodecConversion func() // nil unless the call converts because its ends share no codec

	rangAt, pickedUpAt time.Time
	streams            streamHistory
	saved              saved
	watch              watch
	dues               dues
	sampler            sampler
	pictures           pictures

	deadline     mailbox.Timer // of the phase
	alarm        mailbox.Timer // runs advance when an offer has waited long enough
	transferWait mailbox.Timer // of earlyTransfer
	saving       mailbox.Timer
}

func (m *Manager) newCall(record store.Record) *call {
	if record.ID == "" {
		record.ID = strings.ToLower(rand.Text()[:12])
		record.Started = time.Now()
	}
	routes := m.Routes()
	c := &call{
		manager:    m,
		settings:   routes.Settings(),
		routes:     routes,
		log:        m.config.Logger.With("call", record.ID),
		phase:      phaseNew,
		record:     record,
		conversion: conversionShare{manager: m},
		streams:    newStreamHistory(),
	}
	c.media = negotiate.New(resources{c})
	c.media.RequireEncryption = c.settings.Media.RequireEncryption
	c.loop = mailbox.Start(func(stack string) {
		c.log.Error("a fault in a call; please report it", "stack", stack)
		if c.phase != phaseEnded {
			c.finish(failure(mapping.GeneralError, "the gateway had an internal fault"))
		}
	})
	return c
}

// begin admits the call as the first thing on its goroutine, and then starts it.
func (c *call) begin(start func(), quotas ...quota) {
	c.post(func() {
		if r := c.manager.admit(c, quotas); r != nil {
			c.refuse(r)
			return
		}
		c.useSession(c.manager.newSession(c.relayEvents))
		c.log.Info("call started", "direction", c.record.Direction, "caller", c.record.Caller, "callee", c.record.Callee)
		start()
	})
}

func (c *call) useSession(session mediaSession) {
	session.AllowConversion(c.conversion.reserve)
	c.session = session
	c.pictures.session.Store(&session)
}

// echo makes the caller its own source of sound and picture. Nobody is rung, so the gateway picks up at once.
func (c *call) echo() (ring func()) {
	for _, kind := range bothKinds {
		c.media.SetSource(kind, negotiate.SameLeg)
	}
	return c.calleePickedUp
}

// post handles an event on the call's goroutine.
func (c *call) post(event func()) { c.loop.Post(func() { c.handle(event) }) }

// after makes the end of a delay an event.
func (c *call) after(timer *mailbox.Timer, delay time.Duration, event func()) {
	timer.Set(c.loop, delay, func() { c.handle(event) })
}

// handle lets an event do what needs nothing else, and then takes the steps that have become possible.
func (c *call) handle(event func()) {
	if c.phase == phaseEnded {
		return
	}
	event()
	c.saved.outdated = true
	if c.phase.is(phaseEnded, phaseResuming) {
		return
	}
	if err := c.advance(); err != nil {
		c.end(mediaFailure(err))
	}
}

// advance takes each step that waits for several things, if its time has come, and then has the relay follow. So the
// order in which the events of the two legs arrive does not matter.
func (c *call) advance() error {
	if err := c.offerToClient(); err != nil {
		return err
	}
	if err := c.answerInvite(); err != nil {
		return err
	}
	if err := c.passClientOffer(); err != nil {
		return err
	}
	c.offerAddedContent()
	c.offerToSIP()
	c.setAlarm()

	if c.phase.agreed() && !c.media.Converts() {
		c.stopConvertingCodecs()
	}
	if err := c.applyPlan(); err != nil {
		return err
	}
	c.moveOn()
	if c.earlyTransfer != nil && c.phase == phaseUp {
		// It is an event of its own, since the relay must follow it too.
		c.post(c.takeEarlyTransfer)
	}
	c.followCamera()
	c.followDues()
	c.noteStreams()
	c.showHold()
	return nil
}

// applyPlan has the relay follow the negotiation. Ports must be ready before a party hears of them.
func (c *call) applyPlan() error { return c.session.Apply(c.media.Plan()) }
