package call

import (
	"encoding/json"
	"errors"
	"strings"
	"time"

	"jinglesip/mapping"
	"jinglesip/sipside"
	"jinglesip/store"
)

// saveSoon saves once the events that are waiting have been handled.
func (c *call) saveSoon() {
	if !c.saving.Running() {
		c.saving.Set(c.loop, 0, func() { c.save(nil) })
	}
}

// save stores the call, and runs next, if given, when that is committed.
func (c *call) save(next func()) {
	s := c.state()
	if c.xmpp != nil {
		s.Session = new(c.xmpp.Session())
	}
	if c.sip != nil {
		s.Dialog = new(c.sip.Dialog())
	}
	if c.successor != nil {
		s.Successor = new(c.successor.Dialog())
	}
	session := c.session
	snapshot := session.Snapshot()
	s.Relay = snapshot
	// The samples would make each of these saves several times as large. Only a crash loses them.
	record := c.currentRecord()
	record.Samples = nil
	c.store(record, s, func() {
		session.Saved(snapshot)
		if next != nil {
			c.post(next)
		}
	})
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
	c.watch.savedAt = time.Now()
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
func (m *Manager) Resume(saved []store.LiveCall) {
	var calls []*call
	for _, s := range saved {
		c := m.newCall(s.Record)
		calls = append(calls, c)
		c.loop.Post(func() {
			if err := c.resume(s.State); err != nil {
				c.record.Ended = s.SavedAt
				c.end(failure(mapping.ConnectivityError, "the gateway was restarted, and the call could not go on: "+err.Error()))
			}
		})
	}
	for _, c := range calls {
		c.loop.Wait(func() {})
	}
}

func (c *call) resume(data []byte) error {
	c.enter(phaseResuming)
	s, err := decodeState(data)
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
