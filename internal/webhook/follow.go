package webhook

import (
	"slices"
	"sync"
	"time"

	"jinglesip/internal/call"
	"jinglesip/sipside"
)

// Follower makes events of what calls and the registrar report. It is safe for concurrent use, and never waits.
type Follower struct {
	post func(Event)

	mu      sync.Mutex
	ringing map[string]bool // the live calls whose ring has been posted
	online  map[string]bool // phones
}

// NewFollower starts from the registrations that an earlier run has stored, so that a restart is no news. A phone whose
// registration has run out meanwhile is reported when the registrar drops it.
func NewFollower(post func(Event), stored []sipside.Registration) *Follower {
	f := &Follower{post: post, ringing: map[string]bool{}, online: map[string]bool{}}
	for _, registration := range stored {
		f.online[registration.User] = true
	}
	return f
}

var callEvents = map[call.EventType]string{
	call.Ringing:     CallRinging,
	call.Answered:    CallAnswered,
	call.Transferred: CallTransferred,
	call.Ended:       CallEnded,
}

// Observe takes a turn in a call.
func (f *Follower) Observe(turn call.Event) {
	name, isNews := callEvents[turn.Type]
	if !isNews || f.ringsAgain(turn) {
		return
	}
	e := ofCall(name, turn.Record)
	e.Phone = turn.Peer.Phone
	e.Trunk = turn.Peer.Trunk
	e.Contact = turn.Contact
	e.Users = turn.Users
	e.Note = turn.Call.Note
	f.post(e)
}

// ringsAgain keeps a call that goes on to other callees from sounding a second chime.
func (f *Follower) ringsAgain(turn call.Event) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if turn.Type != call.Ringing {
		delete(f.ringing, turn.Record.ID)
		return false
	}
	again := f.ringing[turn.Record.ID]
	f.ringing[turn.Record.ID] = true
	return again
}

// Registered takes all of a phone's registrations after a change.
func (f *Follower) Registered(phone string, all []sipside.Registration) {
	online := slices.ContainsFunc(all, func(r sipside.Registration) bool { return time.Now().Before(r.Expires) })
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case online && !f.online[phone]:
		f.online[phone] = true
		f.post(Event{Name: PhoneOnline, Phone: phone})
	case !online && f.online[phone]:
		delete(f.online, phone)
		f.post(Event{Name: PhoneOffline, Phone: phone})
	}
}
