package component

import (
	"fmt"

	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

// jingleElement addresses a Jingle element to the peer, or to a device that is rung directly, in its dialect.
func (l *Leg) jingleElement(device address, j mapping.Jingle) *xmltree.Element {
	client := l.state.clientAt(device)
	j.Dialect = client.Dialect
	j.Spelling = client.Spelling
	j.SID = l.state.SID
	j.Author = l.state.Role
	if client.Spelling.Movim { // It reads senders as if every element came from the initiator.
		j.Author = mapping.Initiator
	}

	initiator := l.state.Local
	if l.state.Role == mapping.Responder {
		initiator = device
	}
	if j.Action == mapping.SessionInitiate || client.Dialect.Legacy() {
		j.Initiator = string(initiator)
	}
	if j.Action == mapping.SessionAccept {
		j.Responder = string(l.state.Local)
	}
	return toElement(j.TokenReader())
}

// askDevice sends a Jingle request. onReply may be nil, and is not called once the leg has ended.
func (l *Leg) askDevice(device address, j mapping.Jingle, onReply func(reply *xmltree.Element)) {
	r := &request{kind: "set", from: l.state.Local, to: device, payload: l.jingleElement(device, j)}
	if onReply != nil {
		r.onReply = func(reply *xmltree.Element) {
			if l.status == live {
				onReply(reply)
			}
		}
	}
	l.component.ask(r)
}

// tellDevice sends a Jingle request whose reply changes nothing.
func (l *Leg) tellDevice(device address, j mapping.Jingle) { l.askDevice(device, j, nil) }

// Inform sends a session-info.
func (l *Leg) Inform(info mapping.Info) { l.do(func() { l.sendInfo(info) }) }

func (l *Leg) sendInfo(info mapping.Info) {
	l.tellDevice(l.state.Peer, mapping.Jingle{Action: mapping.SessionInfo, Info: info})
}

// sendDescription sends an offer or an answer. Clients of XEP-0180 expect ICE candidates to follow on their own,
// except after the session-accept, which comes when ICE is done.
func (l *Leg) sendDescription(device address, action mapping.Action, description mapping.Session, onReply func(*xmltree.Element)) {
	l.askDevice(device, mapping.Jingle{Action: action, Session: description}, onReply)
	if l.state.clientAt(device).Dialect.Legacy() && action != mapping.SessionAccept {
		l.sendCandidates(device, description)
	}
}

// sendCandidates sends one content and one candidate in each stanza, with both credentials, which is all that Monal takes.
func (l *Leg) sendCandidates(device address, description mapping.Session) {
	for _, m := range description.Media {
		for _, candidate := range m.Transport.Candidates {
			content := mapping.Media{Name: m.Name, Creator: m.Creator, Transport: m.Transport}
			content.Transport.Candidates = []mapping.Candidate{candidate}
			l.tellDevice(device, mapping.Jingle{Action: mapping.TransportInfo, Session: mapping.Session{Media: []mapping.Media{content}}})
		}
	}
}

// Restart answers an ICE restart with the transports of a description.
func (l *Leg) Restart(local mapping.Session) {
	l.do(func() { l.sendCandidates(l.state.Peer, local) })
}

// noCommonCodec is the reason in XEP-0180's <unsupported-codecs/>.
var noCommonCodec = mapping.Reason{Condition: mapping.FailedApplication, Text: "the XMPP device has none of the offered codecs"}

// reasonInError says why a device has answered an offer or an answer with an error.
func reasonInError(reply *xmltree.Element) mapping.Reason {
	has := func(condition string) bool { return reply.Child("error").Child(condition) != nil }
	reason := mapping.Reason{Text: fmt.Sprintf("the XMPP device answered <%.50s/>", errorCondition(reply))}
	switch {
	case has("unsupported-codecs"):
		return noCommonCodec
	case has("busy"):
		reason.Condition = mapping.Busy
	case has("unsupported-transports"), has("unsupported-content"), has("not-acceptable"):
		reason.Condition = mapping.FailedApplication
	default:
		reason.Condition = mapping.Gone
	}
	return reason
}
