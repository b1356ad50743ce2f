package call

import (
	"errors"
	"fmt"
	"slices"

	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/sipside"
	"jinglesip/store"
)

// This file is what the packages beside calls may see of them and do to them. None of it waits for a call.

// Event is a turn in a call.
type Event struct {
	Type EventType
	// Record is a copy, without the timeline.
	Record store.Record
	// Peer is the SIP party's phone or trunk, if it has one.
	Peer sipside.Peer
	// Contact is the bare JID by which the users know the SIP party.
	Contact string
	// Users are the bare JIDs of all that are rung, or of the caller. From Answered on there is at most one.
	Users []string
	Call  Control
}

// EventType says what has happened.
type EventType uint8

// The types of event.
const (
	// Ringing says that the callee is being called. It comes again if stand-ins are rung for a user that does not exist.
	Ringing EventType = iota
	// Answered says that both legs have agreed.
	Answered
	// Transferred says that another SIP party has taken the call over.
	Transferred
	// Resumed is the first event of a call that an earlier process has answered.
	Resumed
	// Ended is the last event. It is the only one of a call that ends before anyone is rung.
	Ended
)

func (c *call) tell(what EventType) {
	observe := c.manager.config.Observe
	if observe == nil {
		return
	}
	e := Event{Type: what, Record: c.record, Contact: c.contact, Users: slices.Clone(c.users), Call: Control{c}}
	e.Record.Timeline = nil
	if c.sip != nil {
		e.Peer = c.sip.peer
	}
	observe(e)
}

// Control acts on one call. Its methods are safe for concurrent use, return at once, and do nothing once it has ended.
type Control struct{ call *call }

// Note adds a line to the call's timeline.
func (ctl Control) Note(text string) {
	ctl.call.post(func() { ctl.call.note("gateway", "%s", text) })
}

// parties are the bare JIDs of a user and a contact, who have at most one call at a time.
type parties struct{ user, contact string }

func (c *call) parties() parties { return parties{c.user(), c.contact} }

// publish lets Find see a call.
func (m *Manager) publish(c *call) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.byParties[c.parties()] = c
}

// Find returns the call in which a user hears a contact. Both are bare JIDs.
func (m *Manager) Find(user, contact string) (Control, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	c := m.byParties[parties{user, contact}]
	return Control{c}, c != nil
}

// ErrNoCall says that the user is not in a call with that party.
var ErrNoCall = errors.New("there is no call with this contact")

// request runs an event for someone outside, and calls done exactly once, on a goroutine of its own.
func (ctl Control) request(event func() error, done func(error)) {
	err := ErrNoCall
	ctl.call.post(func() { err = event() })
	go func() {
		// This returns once the event has run, or the call has gone without running it.
		ctl.call.loop.Wait(func() {})
		done(err)
	}()
}

// PressKeys sends keys to the SIP party, if that is the contact's own, on the given peer. So a door's code never reaches
// a party to which the call has been redirected or transferred. done is called once, from another goroutine.
func (ctl Control) PressKeys(peer sipside.Peer, keys string, done func(error)) {
	ctl.request(func() error { return ctl.call.pressKeys(peer, keys) }, done)
}

func (c *call) pressKeys(peer sipside.Peer, keys string) error {
	if c.sip == nil || c.sip.peer != peer || c.diverted {
		return ErrNoCall
	}
	var tones []mapping.Tone
	for _, key := range keys {
		tone, ok := mapping.NewTone(string(key), 0)
		if !ok {
			return fmt.Errorf("a key is none of %s", mapping.Keys)
		}
		tones = append(tones, tone)
	}
	for _, tone := range tones {
		c.deliverTone(relay.SIP, tone)
	}
	return nil
}
