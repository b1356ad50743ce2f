package call

import (
	"encoding/json"
	"errors"
	"reflect"
	"strings"
	"time"

	"jinglesip/component"
	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/sipside"
	"jinglesip/store"
)

// saved is what a call remembers of its saves.
type saved struct {
	at time.Time // of the last one, whole or not
	// whole is what the last whole save held of the legs and the relay.
	whole parts
	// outdated says that an event has come since then, which may have changed the call's own state or its record.
	outdated bool
}

// parts are the states of a call's legs and of its relay session. These can change without an event.
type parts struct {
	session           *component.Session
	dialog, successor *sipside.Dialog
	relay             relay.Snapshot
}

func (c *call) parts() parts {
	var p parts
	if c.xmpp != nil {
		p.session = new(c.xmpp.Session())
	}
	if c.sip != nil {
		p.dialog = new(c.sip.Dialog())
	}
	if c.successor != nil {
		p.successor = new(c.successor.Dialog())
	}
	p.relay = c.session.Snapshot()
	return p
}

func (p parts) hasLegsOf(other parts) bool {
	return reflect.DeepEqual(p.session, other.session) && reflect.DeepEqual(p.dialog, other.dialog) &&
		reflect.DeepEqual(p.successor, other.successor)
}

// saveSoon saves once the events that are waiting have been handled.
func (c *call) saveSoon() {
	if !c.saving.Running() {
		c.saving.Set(c.loop, 0, func() { c.save(nil) })
	}
}

// save stores the whole call, and runs next, if given, when that is committed.
func (c *call) save(next func()) { c.saveWhole(c.parts(), next) }

func (c *call) saveWhole(p parts, next func()) {
	s := c.state()
	s.Session = p.session
	s.Dialog = p.dialog
	s.Successor = p.successor
	s.Relay = p.relay
	c.saved = saved{at: time.Now(), whole: p}
	// The samples would make each of these saves several times as large. Only a crash loses them.
	record := c.currentRecord()
	record.Samples = nil
	session := c.session
	c.store(record, s, func() {
		session.Saved(p.relay)
		if next != nil {
			c.post(next)
		}
	})
}

// saveChanges leaves as much in the store as save does. Mostly only packets have passed, and then it writes only the
// counters.
func (c *call) saveChanges() {
	p := c.parts()
	progress, onlyCounters := p.relay.ProgressSince(c.saved.whole.relay)
	if c.saved.outdated || !onlyCounters || !p.hasLegsOf(c.saved.whole) {
		c.saveWhole(p, nil)
		return
	}
	c.saved.at = time.Now()
	session := c.session
	c.manager.config.Store.SaveProgress(c.record.ID, c.currentRecord().Streams, progress, func() { session.Saved(p.relay) })
}

// state is the call's own part of what is stored. The legs and the relay add theirs.
func (c *call) state() state {
	s := state{
		Version:   stateVersion,
		Connected: c.phase.established(),
		Quotas:    c.quotas,
		Media:     c.media,
		Diverted:  c.diverted,
		Muted:     c.muted,
		HoldShown: c.holdShown,
		Contact:   c.contact,
	}
	if c.sip != nil {
		s.Peer = c.sip.peer
		s.Left = c.sip.left
	}
	return s
}

func (c *call) store(record store.Record, s state, committed func()) {
	c.saving.Stop()
	data, _ := json.Marshal(&s) // it has nothing that JSON lacks
	c.manager.config.Store.SaveCall(record, data, committed)
}

// stop takes the call out of this process.
func (c *call) stop(how Ending) {
	if how == HandOver && c.phase == phaseReplacing {
		c.keepSIPLeg(unavailable("the gateway is being restarted"))
	}
	switch {
	case c.phase == phaseEnded:
	case how == HangUp:
		c.end(byOperator("the gateway was stopped"))
	case how == Abandon:
		defer c.leave()
		c.detach()
	case c.phase.established():
		defer c.leave()
		s := c.detach()
		c.note("gateway", "the call is handed over")
		c.store(c.currentRecord(), s, nil)
	default:
		c.end(unavailable("the gateway was restarted while the call was being set up"))
	}
}

// detach gives up the legs and the media without a word to anyone, and returns the call's last state.
func (c *call) detach() state {
	s := c.state()
	c.enter(phaseEnded)
	if c.xmpp != nil {
		s.Session = new(c.xmpp.Detach())
	}
	if c.sip != nil {
		s.Dialog = new(c.sip.Detach())
	}
	if c.successor != nil {
		c.successor.Detach()
	}
	s.Relay = c.session.Detach()
	return s
}

// Resume takes over the calls of an earlier process, and returns once each has its legs. Those that cannot go on are
// ended on both sides, and recorded as of their last known time.
func (m *Manager) Resume(stored []store.LiveCall) {
	var calls []*call
	for _, s := range stored {
		c := m.newCall(s.Record)
		calls = append(calls, c)
		c.loop.Post(func() {
			if err := c.resume(s); err != nil {
				c.record.Ended = s.SavedAt
				c.end(failure(mapping.ConnectivityError, "the gateway was restarted, and the call could not go on: "+err.Error()))
			}
		})
	}
	for _, c := range calls {
		c.loop.Wait(func() {})
	}
}

func (c *call) resume(stored store.LiveCall) error {
	c.enter(phaseResuming)
	s, err := decodeState(stored.State)
	if err != nil {
		return err
	}
	// Even a call that cannot go on needs its legs, in order to end them.
	c.restore(s)
	if !s.Connected {
		return errors.New("it was still being set up")
	}
	if s.Left {
		return errors.New("its SIP peer had hung up, and its transfer was still ringing")
	}
	if !s.hasItsLegs() {
		return errDamaged
	}
	if stored.Progress != nil {
		s.Relay, err = s.Relay.WithProgress(stored.Progress)
		if err != nil {
			return errDamaged
		}
	}
	m := c.manager
	session, err := m.config.Relay.Resume(s.Relay, c.media.Plan(), c.relayEvents)
	if err != nil {
		return err
	}
	c.useSession(session)
	if c.media.Converts() && m.config.NoConversion == nil {
		c.releaseCodecConversion = c.conversion.restore()
	}
	c.note("gateway", "the call is resumed after a restart")
	c.log.Info("call resumed")
	m.metrics.resumed.Inc()
	m.publish(c)
	c.tell(Resumed)
	c.save(func() {
		c.enter(phaseUp)
		c.startWatch()
		c.startSampling()
	})
	return nil
}

// restore takes all of a stored state but the relay's part.
func (c *call) restore(s state) {
	c.quotas = s.Quotas
	c.contact = s.Contact
	if s.Session != nil {
		c.users = strings.Split(c.user(), ", ")
	}
	c.muted = s.Muted
	c.diverted = s.Diverted
	c.holdShown = s.HoldShown
	c.media = s.Media
	c.media.Resources = resources{c}
	c.media.Resume()
	for _, summary := range c.media.Summaries() {
		c.streams.add(summary)
	}
	c.manager.readmit(c)

	networks := c.manager.config.Networks
	if s.Session != nil {
		c.xmpp = networks.ResumeXMPP(*s.Session, c.media.XMPP.Remote, c.xmppEvents)
		c.traceXMPP()
	}
	if s.Successor != nil {
		// Its INVITE is lost with the transaction, but it may have been answered.
		networks.ResumeSIP(*s.Successor, func(sipside.Event) {}).End(statusUnavailable, "the gateway was restarted")
	}
	if s.Dialog != nil {
		c.sip = &sipLeg{peer: s.Peer, via: c.record.Via}
		c.sip.SIPLeg = networks.ResumeSIP(*s.Dialog, c.sipEvents(c.sip))
		c.manager.moveLeg(c, nil, c.sip)
		c.traceSIP(c.sip)
	}
}
