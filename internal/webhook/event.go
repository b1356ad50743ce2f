package webhook

import (
	"time"

	"jinglesip/store"
)

// These are the names of the events.
const (
	CallRinging     = "call.ringing"
	CallAnswered    = "call.answered"
	CallTransferred = "call.transferred"
	CallEnded       = "call.ended"
	SnapshotTaken   = "snapshot.taken"
	CommandUsed     = "command.used"
	PhoneOnline     = "phone.online"
	PhoneOffline    = "phone.offline"
)

// Event is the JSON of one request. docs/webhook.md describes it, and receivers rely on it, so it only grows.
type Event struct {
	Name string `json:"event"`
	// ID and Time are set by Post. They stay the same when a request is repeated.
	ID   string    `json:"id"`
	Time time.Time `json:"time"`

	// Phone or Trunk is the peer on the SIP side, and Contact is the bare JID by which users know it.
	Phone   string `json:"phone,omitempty"`
	Trunk   string `json:"trunk,omitempty"`
	Contact string `json:"contact,omitempty"`

	Call      string   `json:"call,omitempty"`
	Direction string   `json:"direction,omitempty"`
	Caller    string   `json:"caller,omitempty"`
	Callee    string   `json:"callee,omitempty"`
	Users     []string `json:"users,omitempty"`
	Outcome   string   `json:"outcome,omitempty"`
	Cause     string   `json:"cause,omitempty"`
	// Seconds is how long an ended call has lasted since its answer.
	Seconds  *float64 `json:"seconds,omitempty"`
	Snapshot string   `json:"snapshot,omitempty"`

	User   string `json:"user,omitempty"`
	Word   string `json:"word,omitempty"`
	Result string `json:"result,omitempty"`

	// Note, if set, writes to the timeline of the event's call. It must not block.
	Note func(text string) `json:"-"`
}

// ofCall is an event with what a call's record says.
func ofCall(name string, record store.Record) Event {
	e := Event{
		Name:      name,
		Call:      record.ID,
		Direction: record.Direction,
		Caller:    record.Caller,
		Callee:    record.Callee,
		Outcome:   record.Outcome,
		Cause:     record.Cause,
	}
	if !record.Answered.IsZero() && !record.Ended.IsZero() {
		e.Seconds = new(record.Ended.Sub(record.Answered).Round(time.Millisecond).Seconds())
	}
	return e
}
