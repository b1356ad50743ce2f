package component

import (
	"fmt"
	"slices"

	"jinglesip/internal/base/mailbox"
	"jinglesip/mapping"
)

// status says whether a leg still acts, whatever its phase.
type status uint8

const (
	live     status = iota
	detached        // A successor will take it over, so its stanzas go unanswered.
	ended
)

// Leg is the XMPP side of one call. Its methods are safe for concurrent use, return at once, and do nothing once it
// has ended. Only Session, Detach and Offline wait, for the component's goroutine.
type Leg struct {
	component *Component
	notify    func(Event)
	state     session
	status    status
	// users are those whose stanzas reach the leg: everyone who is being rung, and later only the peer's user.
	users []address
	// exchanges holds the offer and answer with the peer, and with each device that is being rung directly.
	exchanges map[address]*exchange
	// adding names the content that the gateway has proposed with content-add, until the client answers.
	adding string
	// resumed marks a leg from the store, whose call may have got further than its phase says.
	resumed bool
	tap     tap

	// These are for a call that the gateway places.
	ringing ringing

	// These are for a call that a user places.
	initiateID    string // of the stanza that brought the session-initiate
	repeatRinging mailbox.Timer
	held          heldReplies
}

func (c *Component) newLeg(state session) *Leg {
	return &Leg{component: c, state: state, exchanges: map[address]*exchange{}}
}

// do runs f on the loop, if the leg is still live then.
func (l *Leg) do(f func()) {
	l.component.loop.Post(func() {
		if l.status == live {
			f()
		}
	})
}

func (l *Leg) emit(e Event) {
	if l.status == live {
		l.notify(e)
	}
}

// note adds a line to the call's timeline.
func (l *Leg) note(format string, args ...any) {
	l.emit(Event{Type: Noted, Text: fmt.Sprintf(format, args...)})
}

// noteFaults puts in the timeline what could not be read of a client's description.
func (l *Leg) noteFaults(description mapping.Session) {
	for _, m := range description.Media {
		if m.Fault != "" {
			l.note("part of the description is left out: %s", m.Fault)
		}
	}
}

func (l *Leg) stopTimers() {
	l.repeatRinging.Stop()
	l.held.timer.Stop()
	l.ringing.wakeTimer.Stop()
}

// join makes a user's stanzas reach the leg.
func (l *Leg) join(user address) {
	if slices.Contains(l.users, user) {
		return
	}
	l.users = append(l.users, user)
	l.component.legs.add(user, l)
	l.openTap(user)
	l.component.metrics.sessions.Inc()
}

// leave undoes join.
func (l *Leg) leave(user address) {
	if !slices.Contains(l.users, user) {
		return
	}
	l.users = without(l.users, user)
	l.component.legs.remove(user, l)
	l.component.metrics.sessions.Dec()
}

// without returns a copy of a list that lacks an item, so that a loop over the original can go on.
func without[T comparable](list []T, item T) []T {
	return slices.DeleteFunc(slices.Clone(list), func(other T) bool { return other == item })
}

// legIndex finds legs by user and contact, both bare. Legs may end during a loop over a list that it has returned.
type legIndex map[address]map[address][]*Leg

func (x legIndex) add(user address, l *Leg) {
	contact := l.state.Local.bare()
	if x[user] == nil {
		x[user] = map[address][]*Leg{}
	}
	x[user][contact] = append(x[user][contact], l)
}

func (x legIndex) remove(user address, l *Leg) {
	contact := l.state.Local.bare()
	x[user][contact] = without(x[user][contact], l)
	if len(x[user][contact]) == 0 {
		delete(x[user], contact)
	}
	if len(x[user]) == 0 {
		delete(x, user)
	}
}

// between takes full JIDs too.
func (x legIndex) between(user, contact address) []*Leg { return x[user.bare()][contact.bare()] }

// find returns the leg with a session id between the sender and the recipient of a stanza, or nil.
func (x legIndex) find(s received, sid string) *Leg {
	for _, l := range x.between(s.from, s.to) {
		if l.state.SID == sid {
			return l
		}
	}
	return nil
}

func (x legIndex) ofUser(user address) (legs []*Leg) {
	for _, withContact := range x[user] {
		legs = append(legs, withContact...)
	}
	return legs
}

// all lists a leg once for each user that it rings.
func (x legIndex) all() (legs []*Leg) {
	for user := range x {
		legs = append(legs, x.ofUser(user)...)
	}
	return legs
}
