package mapping

import "cmp"

// Jingle is one <jingle/> element, in any dialect.
type Jingle struct {
	Dialect   Dialect
	Action    Action
	SID       string
	Initiator string
	Responder string
	// Author is the role of the party that sends the element. The directions in Session are as the author sees them.
	Author Role
	// Session has a Media for each content. One without a description has no Kind. One whose application or transport
	// is unknown or malformed is Refused.
	Session  Session
	Reason   Reason
	Info     Info
	Spelling Spelling
}

// Spelling lists the ways in which a client departs from its dialect, and so in which it must be addressed.
type Spelling struct {
	Monal   bool `json:"monal,omitempty"`    // its own names for format parameters
	OldDTLS bool `json:"old_dtls,omitempty"` // the namespace that XEP-0320 had in 2013
	// Movim reads and writes senders as an initiator would, and takes only a session-accept as an answer.
	Movim bool `json:"movim,omitempty"`
}

// Action is what a Jingle element asks for (XEP-0166, section 7.2).
type Action string

// The actions that the gateway acts on.
const (
	SessionInitiate  Action = "session-initiate"
	SessionAccept    Action = "session-accept"
	SessionInfo      Action = "session-info"
	SessionTerminate Action = "session-terminate"
	TransportInfo    Action = "transport-info"
	TransportReplace Action = "transport-replace"
	TransportReject  Action = "transport-reject"
	ContentAdd       Action = "content-add"
	ContentAccept    Action = "content-accept"
	ContentReject    Action = "content-reject"
	ContentModify    Action = "content-modify"
	ContentRemove    Action = "content-remove"
	ContentReplace   Action = "content-replace" // of 2008, to confirm the nominated candidate
)

// Role is a party's part in a Jingle session.
type Role string

// The roles.
const (
	Initiator Role = "initiator"
	Responder Role = "responder"
)

// Other is the opposite role.
func (r Role) Other() Role {
	if r == Responder {
		return Initiator
	}
	return Responder
}

// Info is the payload of a session-info. The zero value is a ping.
type Info struct {
	Name string // such as InfoHold
	Tone Tone   // with InfoDTMF
}

// The payloads of XEP-0167 and XEP-0181 that the gateway acts on.
const (
	InfoRinging = "ringing"
	InfoHold    = "hold"
	InfoUnhold  = "unhold"
	InfoActive  = "active"
	InfoMute    = "mute"
	InfoUnmute  = "unmute"
	InfoDTMF    = "dtmf"
)

// senders is the value of Jingle's attribute of that name. It names a role where SDP's direction takes the author's view.
func senders(d Direction, author Role) string {
	switch d {
	case SendOnly:
		return string(cmp.Or(author, Initiator))
	case RecvOnly:
		return string(author.Other())
	case Inactive:
		return "none"
	}
	return "both"
}

// sendersDirection is the reverse of senders. An unknown value means both ways.
func sendersDirection(text string, author Role) Direction {
	for _, d := range []Direction{SendOnly, RecvOnly, Inactive} {
		if text == senders(d, author) {
			return d
		}
	}
	return SendRecv
}
