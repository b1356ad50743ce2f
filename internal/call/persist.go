package call

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"jinglesip/mapping"
	"jinglesip/relay"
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
	if c.xmpp != nil {
		c.state.Session = new(c.xmpp.Session())
	}
	if c.sip != nil {
		c.state.Dialog = new(c.sip.Dialog())
	}
	snapshot, session := c.session.Snapshot(), c.session
	c.store(snapshot, func() {
		if session.Saved(snapshot); next != nil {
			c.post(next)
		}
	})
}

func (c *call) store(snapshot relay.Snapshot, committed func()) {
	c.saving.Stop()
	c.state.Relay, c.watch.savedAt = snapshot, time.Now()
	c.updateStreams()
	state := c.state
	state.Media.Stale = state.Media.Stale || c.offering // a successor must repeat the offer
	data, _ := json.Marshal(&state)                     // it has nothing that JSON lacks
	c.manager.config.Store.SaveCall(c.record, data, committed)
}

func (c *call) stop(how Ending) {
	switch {
	case c.over:
		return
	case how == HangUp:
		c.end(byOperator("the gateway was stopped"))
		return
	case how == HandOver && !c.state.Connected:
		c.end(unavailable("the gateway was restarted while the call was being set up"))
		return
	}
	defer c.leave()
	if c.xmpp != nil {
		c.state.Session = new(c.xmpp.Detach())
	}
	if c.sip != nil {
		c.state.Dialog = new(c.sip.Detach())
	}
	if snapshot := c.session.Detach(); how == HandOver {
		c.note("gateway", "the call is handed over")
		c.store(snapshot, nil)
	}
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

func decodeState(data []byte) (s state, err error) {
	switch {
	case data == nil:
		return s, errors.New("its state was stored under another store.key or xmpp.secret")
	case json.Unmarshal(data, &s) != nil:
		return state{}, errors.New("its stored state is damaged")
	case s.Version != stateVersion:
		return state{}, fmt.Errorf("its state has version %d, which this jinglesip does not know", s.Version)
	}
	return s, nil
}

func (c *call) resume(data []byte) (err error) {
	m := c.manager
	c.state, err = decodeState(data)
	c.media.Resources, c.dormant = resources{c}, true
	m.mu.Lock()
	m.add(c)
	m.mu.Unlock()
	if c.state.Session != nil {
		c.xmpp = m.config.Networks.ResumeXMPP(*c.state.Session, c.media.XMPP.Remote, c.xmppEvents)
	}
	if c.state.Dialog != nil {
		c.sip = m.config.Networks.ResumeSIP(*c.state.Dialog, c.sipEvents())
	}
	if err != nil {
		return err
	} else if !c.state.Connected {
		return errors.New("it was still being set up")
	}
	if c.session, err = m.config.Relay.Resume(c.state.Relay, c.media.Plan(), c.relayEvents); err != nil {
		return err
	}
	c.session.AllowConversion(c.conversion.reserve)
	if c.media.Converts() && m.config.NoConversion == nil {
		c.releaseCodecConversion = c.conversion.restore()
	}
	for k, kind := range kinds {
		c.told[kind] = c.media.Streams[k].Why
	}
	// An offer that was under way is lost with its transaction.
	c.stages[stageAnswered], c.media.Wide = true, [2]bool{}
	c.note("gateway", "the call is resumed after a restart")
	c.log.Info("call resumed")
	m.metrics.resumed.Inc()
	c.save(func() {
		c.dormant = false
		c.startWatch()
	})
	return nil
}
