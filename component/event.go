package component

import "jinglesip/mapping"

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
