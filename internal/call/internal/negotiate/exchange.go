package negotiate

import "time"

// Exchange is where offer and answer (RFC 3264) stand on the SIP leg. docs/architecture.md draws it.
//
// An offer that the peer makes in mid-call is answered on the spot, so it needs no state.
type Exchange struct {
	State State `json:"state,omitempty"`
	// Next is why another offer is due. It collects the changes of the call until the state is Stable.
	Next Purpose `json:"next,omitzero"`
	// Sent is why the offer that awaits its answer was made.
	Sent Purpose `json:"sent,omitzero"`
	// RetryAt is when Postponed ends.
	RetryAt time.Time `json:"-"`
	// Finished counts the offers that have been answered, by either side.
	Finished int `json:"finished,omitempty"`
}

// State is a state of an Exchange.
type State string

// The states.
const (
	// Idle says that there is no SIP leg.
	Idle State = ""
	// Invited says that the peer's first INVITE awaits the gateway's 200.
	Invited State = "invited"
	// Unconfirmed says that this 200 had the answer, and awaits its ACK.
	Unconfirmed State = "unconfirmed"
	// Offered says that an offer of the gateway's awaits its answer. It may be in an INVITE or in a 200.
	Offered State = "offered"
	// Postponed says that the peer could not take the last offer yet, as when two have crossed.
	Postponed State = "postponed"
	// Stable says that either side may offer.
	Stable State = "stable"
)

// Purpose is why the gateway makes an offer in mid-call. The zero value is no reason at all.
type Purpose struct {
	// Update says that the peer's last description no longer fits the call.
	Update bool `json:"update,omitempty"`
	// Ask is what the peer is asked about the codecs of each medium.
	Ask [2]question `json:"ask,omitzero"`
	// NewKeys replaces the gateway's SDES keys.
	NewKeys bool `json:"new_keys,omitempty"`
}

// question is which codecs a line of an offer lists. Each lists more than the one before it.
type question uint8

const (
	// noQuestion lists the chosen codec alone.
	noQuestion question = iota
	// clientsCodecs lists those that the client has.
	clientsCodecs
	// allCodecs also lists those that can be converted, and the one that the peer uses now.
	allCodecs
)

func (p Purpose) asks() bool { return p.Ask != [2]question{} }

func (p Purpose) and(other Purpose) Purpose {
	p.Update = p.Update || other.Update
	p.NewKeys = p.NewKeys || other.NewKeys
	for _, k := range bothMedia {
		p.Ask[k] = max(p.Ask[k], other.Ask[k])
	}
	return p
}

// Due reports whether the gateway has an offer to make, and may make it now.
func (x *Exchange) Due(now time.Time) bool {
	if x.State == Postponed {
		return !now.Before(x.RetryAt)
	}
	return x.State == Stable && x.Next != Purpose{}
}

// Asking reports whether a question about codecs is yet to be sent or answered.
func (x *Exchange) Asking() bool { return x.Next.asks() || x.Sent.asks() }

// begin notes that an offer is being made, and returns all that it is for.
func (x *Exchange) begin() Purpose {
	x.State = Offered
	x.Sent = x.Sent.and(x.Next)
	x.Next = Purpose{}
	return x.Sent
}

// settle notes that the offer has been answered or refused, and returns what it was for.
func (x *Exchange) settle() Purpose {
	sent := x.Sent
	x.State = Stable
	x.Sent = Purpose{}
	return sent
}

// Postpone notes that the offer must be made again at the given time.
func (x *Exchange) Postpone(until time.Time) {
	x.Next = x.Next.and(x.Sent)
	x.Sent = Purpose{}
	x.State = Postponed
	x.RetryAt = until
}

// resume goes on from a stored state. An offer that was under way is lost with its transaction, so it is due again.
// Its questions are dropped, since nothing waits for their answers any more.
func (x *Exchange) resume() {
	unsettled := x.State == Offered || x.State == Postponed
	due := x.Next.and(x.Sent)
	x.Next = Purpose{Update: unsettled || due != Purpose{}, NewKeys: due.NewKeys}
	x.Sent = Purpose{}
	if unsettled {
		x.State = Stable
	}
}
