package sipside

import (
	"net/netip"
	"time"

	"jinglesip/mapping"
)

// Event is news of a Leg.
type Event struct {
	Type EventType
	// Remote is the peer's description, and with Ringing and Answered, Local is the one that it answers.
	Local, Remote *mapping.Session
	// Source is where the peer's messages come from.
	Source netip.Addr
	Status int
	// Text says in words what has happened.
	Text string
	// Tone comes with ToneReceived.
	Tone mapping.Tone
	// Retry comes with Refused. It says when to offer again, and is zero for never.
	Retry time.Duration
	// Redirects come with Ended. One that names the gateway has no host, and one that names the trunk has its name.
	Redirects []mapping.Address
	// Device is the address of the device behind a trusted proxy, as the proxy's Via reports it. Media may come from
	// there. It is invalid for a peer that is not behind one.
	Device netip.Addr
	// AnsweredElsewhere comes with Ended when the caller gave up because another device took the call (RFC 3326).
	AnsweredElsewhere bool
	// Target comes with Referred. Its host is as in Redirects.
	Target mapping.Address
	// Replaces and ReferredBy may come with Referred. They belong in the Call to the target.
	Replaces, ReferredBy string
}

// EventType says what has happened.
type EventType uint8

// The types of event.
const (
	// Noted is a line for the call's timeline.
	Noted EventType = iota
	// Ringing says that the callee is being alerted. It may bring an early answer.
	Ringing
	// Answered brings the answer to an offer of the gateway's. The first one of a dialled call says that it is up.
	Answered
	// Confirmed says that the caller has acknowledged the gateway's answer.
	Confirmed
	// Offered asks for Answer or Refuse. Without a description it asks for an offer, which is given to Answer too.
	Offered
	// Refused says that an offer in mid-call has changed nothing.
	Refused
	// ToneReceived brings a key that came by INFO.
	ToneReceived
	// KeyframeRequested says that the peer has asked by INFO.
	KeyframeRequested
	// Ended is the last event. Its status is 200 for a BYE, and 487 for a CANCEL.
	Ended
	// Referred says that the peer wants the call transferred. It asks for AcceptRefer or RefuseRefer.
	Referred
	// ReferEnded says how the transfer has ended that Refer asked for. Its status is 2xx if the target has answered, and
	// 202 if the peer has agreed and says no more.
	ReferEnded
)
