package component

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"

	"jinglesip/mapping"
)

// phase is how far the setting up of a call has come. The names are stored.
type phase string

const (
	proposed  phase = "proposed"  // The call rings, and no offer has been sent to the peer.
	proceeded phase = "proceeded" // The callee has answered the proposal, and the offer is due.
	initiated phase = "initiated" // The offer has been sent, and the answer is due.
	active    phase = "active"    // The offer has been answered.
)

// nextPhases has the legal moves. A user's call without a proposal starts as initiated. A leg can end in any phase.
var nextPhases = map[phase][]phase{
	proposed: {
		proceeded,
		active, // A device that was rung directly has accepted.
	},
	proceeded: {
		initiated,
		active, // The leg was resumed from a state that was stored before its offer left.
	},
	initiated: {active},
}

// session is the part of a leg that is stored.
type session struct {
	SID      string            `json:"sid"`
	Role     mapping.Role      `json:"role"`           // the gateway's
	Local    address           `json:"local"`          // the contact
	Peer     address           `json:"peer,omitempty"` // the user's device; unknown while the callee's devices ring
	Phase    phase             `json:"phase"`
	Proposal bool              `json:"proposal,omitempty"` // XEP-0353 is in use with the peer
	Client   mapping.Abilities `json:"client"`             // the peer's

	// Users have a proposal that still stands.
	Users []address `json:"users,omitempty"`
	// Direct are the devices that are being rung with a session-initiate, because they take no proposal.
	Direct map[address]mapping.Abilities `json:"direct,omitempty"`
}

// enter moves to the next phase. An illegal move is a bug, which the loop reports.
func (s *session) enter(next phase) {
	if !slices.Contains(nextPhases[s.Phase], next) {
		panic(fmt.Sprintf("a leg cannot go from %s to %s", s.Phase, next))
	}
	s.Phase = next
}

// awaitsOffer reports whether the peer has yet to get, or to send, a session-initiate.
func (s *session) awaitsOffer() bool { return s.Phase == proposed || s.Phase == proceeded }

// ringsDevices reports whether the gateway is calling, and no device has answered yet.
func (s *session) ringsDevices() bool { return s.Peer == "" }

func (s *session) ringsDirectly(device address) bool {
	_, found := s.Direct[device]
	return found
}

// clientAt returns the abilities of the peer, or of a device that is rung directly.
func (s *session) clientAt(device address) mapping.Abilities {
	if client, found := s.Direct[device]; found {
		return client
	}
	return s.Client
}

// Session is what a successor needs to go on with a call, or to end it. Its JSON form is part of the stored state of a call.
type Session struct{ state session }

// MarshalJSON implements json.Marshaler.
func (s Session) MarshalJSON() ([]byte, error) { return json.Marshal(s.state) }

// UnmarshalJSON implements json.Unmarshaler.
func (s *Session) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &s.state) }

// Session returns the leg's state. It waits for the loop, so an event function must not call it.
func (l *Leg) Session() (s Session) {
	l.component.loop.Wait(func() { s = l.snapshot() })
	return s
}

// Detach gives the leg up to a successor, and returns its last state. Stanzas for it go unanswered from now on. It
// waits for the loop, so an event function must not call it.
func (l *Leg) Detach() (s Session) {
	l.component.loop.Wait(func() {
		s = l.snapshot()
		if l.status == live {
			l.status = detached
			l.stopTimers()
		}
	})
	return s
}

func (l *Leg) snapshot() Session {
	s := l.state
	s.Users = slices.Clone(s.Users)
	s.Direct = maps.Clone(s.Direct)
	return Session{state: s}
}

// Resume takes over a stored session, with the client's last description. One that was not yet up can only be ended.
// It waits for the loop.
func (c *Component) Resume(stored Session, remote mapping.Session, notify func(Event)) *Leg {
	l := c.newLeg(stored.state)
	l.notify = notify
	l.resumed = true
	c.loop.Wait(func() {
		if !c.owns(l.state.Local) { // The domain has been changed in the settings.
			l.status = ended
			return
		}
		if peer := l.state.Peer; peer != "" {
			l.join(peer.bare())
			l.exchanges[peer] = &exchange{remote: remote}
		}
	})
	return l
}
