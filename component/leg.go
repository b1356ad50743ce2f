package component

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"jinglesip/internal/base/mailbox"
	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

// Event is news of a Leg.
type Event struct {
	Type EventType
	// Device is the client's full JID, and Client what it can do.
	Device string
	Client mapping.Abilities
	// Remote is the client's whole description so far, with all the candidates that it has trickled. With Early and
	// Accepted, Local is the offer that it answers.
	Local, Remote mapping.Session
	// Direct marks an OfferWanted for a device that is yet to ring.
	Direct  bool
	Content string // with Added and Refused
	Info    mapping.Info
	Reason  mapping.Reason // with Ended
	Text    string         // says in words what has happened
}

// EventType says what has happened.
type EventType uint8

// The types of event.
const (
	// Noted is a line for the call's timeline.
	Noted EventType = iota
	// Ringing says that a device is alerting its user.
	Ringing
	// OfferWanted asks for Initiate: the device has proceeded, or must be called without a proposal.
	OfferWanted
	// Offered brings the offer of a client that has proposed.
	Offered
	// Early brings what a client of XEP-0180 has said before it accepts, so that the transport can be negotiated.
	Early
	// Accepted says that the user has answered.
	Accepted
	// Changed says that Remote has new candidates, credentials or directions, or has gained or lost a content.
	Changed
	// Added asks for AcceptContent or RejectContent.
	Added
	// Refused says that the client will not have a content that AddContent proposed.
	Refused
	// Informed brings a session-info, or a key that was sent as a chat message.
	Informed
	// Ended is the last event.
	Ended
)

type phase string

const (
	proposed  phase = "proposed"
	proceeded phase = "proceeded"
	initiated phase = "initiated"
	active    phase = "active"
)

// Session is what a successor needs to go on with a call, or to end it. Its JSON form is part of the stored state of a call.
type Session struct{ state session }

// MarshalJSON implements json.Marshaler.
func (s Session) MarshalJSON() ([]byte, error) { return json.Marshal(s.state) }

// UnmarshalJSON implements json.Unmarshaler.
func (s *Session) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &s.state) }

type session struct {
	SID      string            `json:"sid"`
	Role     mapping.Role      `json:"role"`
	Local    address           `json:"local"`
	Peer     address           `json:"peer,omitempty"` // unknown while the callee's devices ring
	Phase    phase             `json:"phase"`
	Proposal bool              `json:"proposal,omitempty"` // XEP-0353 is in use with the peer
	Client   mapping.Abilities `json:"client"`
	// Users have been sent a proposal, and Direct are the devices that have been sent a session-initiate instead.
	Users  []address                     `json:"users,omitempty"`
	Direct map[address]mapping.Abilities `json:"direct,omitempty"`
}

// pair is a user and a contact, both bare.
type pair struct{ user, contact address }

// Leg is the XMPP side of one call. Its methods are safe for concurrent use, return at once, and do nothing once it
// has ended. Only Session and Detach wait, for the component's goroutine.
type Leg struct {
	component *Component
	notify    func(Event)
	state     session
	ended     bool
	pairs     []pair

	// exchanges holds the offer and answer with the peer, and while devices ring, with each of those.
	exchanges map[address]*exchange
	refusal   mapping.Reason // the most telling one so far, of the devices that rang

	unacknowledged   *received        // a session-initiate of XEP-0180
	accept           *mapping.Session // a session-accept of XEP-0180 that waits for the transport
	perhapsInitiated bool
	adding           string // the name of the content that the gateway has proposed
	dialledAt        time.Time
	timer            mailbox.Timer
}

func (c *Component) newLeg(state session) *Leg {
	return &Leg{component: c, state: state, exchanges: map[address]*exchange{}}
}

func (l *Leg) register(user address) {
	if p := (pair{user.bare(), l.state.Local.bare()}); !slices.Contains(l.pairs, p) {
		l.pairs, l.component.legs[p] = append(l.pairs, p), append(l.component.legs[p], l)
		l.component.sessions.Inc()
	}
}

// keepOnly frees the pairs for which keep is false.
func (l *Leg) keepOnly(keep func(user address) bool) {
	legs := l.component.legs
	l.pairs = slices.DeleteFunc(l.pairs, func(p pair) bool {
		if keep(p.user) {
			return false
		}
		if legs[p] = slices.DeleteFunc(legs[p], func(other *Leg) bool { return other == l }); len(legs[p]) == 0 {
			delete(legs, p)
		}
		l.component.sessions.Dec()
		return true
	})
}

func (c *Component) legOf(s received, sid string) *Leg {
	for _, l := range c.legs[pair{s.from.bare(), s.to.bare()}] {
		if l.state.SID == sid {
			return l
		}
	}
	return nil
}

// do runs f on the loop, unless the leg has ended.
func (l *Leg) do(f func()) {
	l.component.loop.Post(func() {
		if !l.ended {
			f()
		}
	})
}

func (l *Leg) emit(e Event) {
	if !l.ended {
		l.notify(e)
	}
}

func (l *Leg) note(format string, args ...any) {
	l.emit(Event{Type: Noted, Text: fmt.Sprintf(format, args...)})
}

// End hangs up, in whichever way the state of the call demands.
func (l *Leg) End(reason mapping.Reason) { l.do(func() { l.end(reason) }) }

// EndAnsweredElsewhere stops the ringing of a call that somebody else has answered on the SIP side.
func (l *Leg) EndAnsweredElsewhere() {
	l.End(mapping.Reason{Condition: mapping.Cancel, Text: "answered elsewhere"})
}

// Say sends the user one chat line from the contact. Unlike the other methods it also works after the leg has ended,
// so that it can explain a refusal. It does nothing until a device has called or answered.
func (l *Leg) Say(line string) {
	l.component.loop.Post(func() {
		body := xmltree.New("", "body").WithText(mapping.Printable(line))
		l.component.send(newStanza("message", "chat", l.state.Local, l.state.Peer, body).Set("id", newID()))
	})
}

// fail ends the call for a cause of the leg's own.
func (l *Leg) fail(reason mapping.Reason) {
	l.emit(Event{Type: Ended, Reason: reason, Text: reason.Text})
	l.end(reason)
}

// endedByPeer ends the call at the client's word.
func (l *Leg) endedByPeer(reason mapping.Reason, what string) {
	if reason.Condition != "" && reason.Condition != mapping.Success {
		what += " (" + string(reason.Condition) + ")"
	}
	if reason.Text != "" {
		what += ": " + reason.Text
	}
	l.emit(Event{Type: Ended, Reason: reason, Text: what})
	l.acknowledge()
	l.forget()
}

func (l *Leg) end(reason mapping.Reason) {
	defer l.forget()
	if l.refuseInitiate(reason) {
		return
	}
	l.stopRinging(func(address) bool { return true }, reason)
	s := &l.state
	if s.Peer == "" {
		return
	}
	f := &farewell{from: s.Local, to: s.Peer}
	switch {
	case s.Phase == proposed:
		f.messages = l.messages(s.Peer, reason, "reject")
	case s.Phase == proceeded && s.Role == mapping.Initiator: // each client heeds only one of the two
		f.messages = l.messages(s.Peer, reason, "retract", "finish")
	case s.Phase == proceeded:
		f.messages = l.messages(s.Peer, reason, "reject", "finish")
	default:
		if f.terminate = l.element(s.Client, mapping.Jingle{Action: mapping.SessionTerminate, Reason: reason}, s.Peer); s.Proposal {
			f.messages = l.messages(s.Peer, reason, "finish")
		}
	}
	if l.perhapsInitiated {
		f.terminate = l.element(s.Client, mapping.Jingle{Action: mapping.SessionTerminate, Reason: reason}, s.Peer)
	}
	l.component.sayFarewell(f)
}

// forget drops the leg without a word to the peer.
func (l *Leg) forget() {
	l.ended, l.notify = true, nil
	l.timer.Stop()
	l.keepOnly(func(address) bool { return false })
}

// Session returns the leg's state.
func (l *Leg) Session() (s Session) {
	l.component.loop.Wait(func() { s = l.snapshot() })
	return s
}

// Detach gives the leg up to a successor, and returns its last state. Stanzas for it go unanswered from now on.
func (l *Leg) Detach() (s Session) {
	l.component.loop.Wait(func() {
		s, l.ended = l.snapshot(), true
		l.timer.Stop()
	})
	return s
}

func (l *Leg) snapshot() Session {
	s := l.state
	s.Users, s.Direct = slices.Clone(s.Users), maps.Clone(s.Direct)
	return Session{s}
}

// Resume takes over a stored session, with the client's last description. One that was not yet up can only be ended.
func (c *Component) Resume(stored Session, remote mapping.Session, notify func(Event)) *Leg {
	l := c.newLeg(stored.state)
	l.notify = notify
	c.loop.Wait(func() {
		if l.state.Local.domain() != c.config.Domain {
			l.ended = true
		} else if l.state.Peer != "" {
			l.register(l.state.Peer)
			l.exchanges[l.state.Peer] = &exchange{remote: remote}
			if l.state.Phase == proposed || l.state.Phase == proceeded { // it may have got further since it was saved
				l.perhapsInitiated = true
			}
		}
	})
	return l
}

// element addresses a Jingle element to a client, in its dialect.
func (l *Leg) element(client mapping.Abilities, j mapping.Jingle, to address) *xmltree.Element {
	j.Dialect, j.Spelling, j.SID, j.Author = client.Dialect, client.Spelling, l.state.SID, l.state.Role
	if client.Spelling.Movim {
		j.Author = mapping.Initiator
	}
	initiator := l.state.Local
	if l.state.Role == mapping.Responder {
		initiator = to
	}
	if j.Action == mapping.SessionInitiate || client.Dialect.Legacy() {
		j.Initiator = string(initiator)
	}
	if j.Action == mapping.SessionAccept {
		j.Responder = string(l.state.Local)
	}
	e, _ := xmltree.Read(j.TokenReader()) // the gateway's own descriptions are within the limits
	return e
}
