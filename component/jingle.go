package component

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"mellium.im/xmpp/stanza"

	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

// acknowledgeWithin is how long XEP-0180's acknowledgement waits for the SIP side to refuse the codecs.
const acknowledgeWithin = 3 * time.Second

func jingleFailure(d mapping.Dialect, condition stanza.Condition, specific string) failure {
	namespace, _ := d.ErrorNamespaces()
	return failure{condition: condition, specific: xmltree.New(namespace, specific)}
}

func (c *Component) handleJingle(s received) {
	if !c.isUser(s.from) {
		c.refuse(s, refusedForbidden, forbidden)
		return
	}
	var l *Leg
	j, err := mapping.ReadJingle(s.Children[0].TokenReader(), func(sid string) mapping.Role {
		if l = c.legOf(s, sid); l != nil {
			return l.state.Role.Other()
		}
		return mapping.Initiator
	})
	switch {
	case err != nil:
		c.refuse(s, refusedMalformed, failure{condition: stanza.BadRequest, text: err.Error()})
		if l != nil && l.state.Peer == s.from && l.state.Phase != active && (j.Action == mapping.SessionInitiate || j.Action == mapping.SessionAccept) {
			l.fail(mapping.Reason{Condition: mapping.FailedApplication, Text: "the XMPP device's description cannot be read: " + err.Error()})
		}
	case l != nil && l.ended: // it is detached
	case l == nil && j.Action == mapping.SessionInitiate:
		c.handleInitiate(s, j)
	case l == nil || l.state.Peer != s.from && l.exchanges[s.from] == nil:
		c.fail(s, jingleFailure(j.Dialect, stanza.ItemNotFound, "unknown-session"))
	default:
		l.handleJingle(s, j)
	}
}

func (c *Component) handleInitiate(s received, j mapping.Jingle) {
	l := c.newLeg(session{SID: j.SID, Role: mapping.Responder, Local: s.to, Peer: s.from})
	l.takeOffer(s, j)
	invite := Invite{Caller: string(s.from), Callee: s.to.local(), Offer: &j.Session, Client: l.state.Client}
	for _, m := range j.Session.Media {
		invite.Kinds = append(invite.Kinds, m.Kind)
	}
	l.register(s.from)
	l.notify = c.config.Incoming(l, invite)
	l.note("session-initiate from %s, in %s", s.from, j.Dialect)
}

// takeOffer learns from a session-initiate how to speak to its sender.
func (l *Leg) takeOffer(s received, j mapping.Jingle) {
	known, first := l.component.devices.profileOf(s.from), j.Session.Media[0].Transport
	j.Spelling.Monal = j.Spelling.Monal || known.Spelling.Monal
	j.Spelling.Movim = fromMovim(s, j)
	l.state.Phase, l.state.Client = initiated, mapping.Abilities{
		Dialect: j.Dialect, Spelling: j.Spelling, Audio: true, Video: known.Video || !known.callable,
		ICE: first.ICE, DTLS: first.Fingerprint.Value != "", DTMF: known.DTMF,
	}
	l.exchanges[s.from] = &exchange{remote: j.Session}
	if l.unacknowledged = &s; j.Dialect.Legacy() {
		l.timer.Set(l.component.loop, acknowledgeWithin, l.acknowledge)
	} else {
		l.acknowledge()
	}
}

// fromMovim recognises the one client that names itself, and bare, as the initiator of every session.
func fromMovim(s received, j mapping.Jingle) bool {
	return j.Dialect == mapping.Current && address(j.Initiator) == s.from.bare()
}

func (l *Leg) acknowledge() {
	if s := l.unacknowledged; s != nil {
		l.unacknowledged = nil
		l.timer.Stop()
		l.component.result(*s)
	}
}

// refuseInitiate reports whether the call could be refused with XEP-0180's error, which needs no session-terminate.
func (l *Leg) refuseInitiate(reason mapping.Reason) bool {
	if l.unacknowledged == nil || reason.Condition != mapping.FailedApplication {
		l.acknowledge()
		return false
	}
	_, namespace := l.state.Client.Dialect.ErrorNamespaces()
	l.component.fail(*l.unacknowledged, failure{condition: stanza.NotAcceptable, specific: xmltree.New(namespace, "unsupported-codecs")})
	return true
}

// handleJingle acknowledges whatever it can, since any error ends a call of Conversations.
func (l *Leg) handleJingle(s received, j mapping.Jingle) {
	c, state, x := l.component, &l.state, l.exchanges[s.from]
	if state.Role == mapping.Initiator && s.from == state.Peer && (state.Client.Spelling.Movim || j.Action == mapping.SessionAccept && fromMovim(s, j)) {
		state.Client.Spelling.Movim = true
		for i, m := range j.Session.Media {
			j.Session.Media[i].Direction = m.Direction.Reverse()
		}
	}
	switch {
	case j.Action == mapping.SessionTerminate:
		if c.result(s); state.Peer != s.from {
			l.deviceOut(s.from, j.Reason)
			return
		}
		if state.Proposal {
			c.send(l.messages(s.from, mapping.Reason{Condition: cmp.Or(j.Reason.Condition, mapping.Success)}, "finish")[0])
		}
		l.endedByPeer(j.Reason, "the XMPP user hung up")
	case j.Action == mapping.SessionInitiate && state.Role == mapping.Responder && state.Phase == proceeded:
		state.Local = s.to
		l.takeOffer(s, j)
		l.emit(Event{Type: Offered, Client: state.Client, Remote: j.Session, Text: "session-initiate, in " + string(j.Dialect)})
	case x == nil:
		c.fail(s, jingleFailure(j.Dialect, stanza.UnexpectedRequest, "out-of-order"))
	case j.Action == mapping.SessionInfo:
		if c.result(s); j.Info.Name == mapping.InfoRinging {
			l.emit(Event{Type: Ringing, Text: string(s.from) + " is ringing"})
		} else if j.Info.Name != "" && state.Peer == s.from {
			l.emit(Event{Type: Informed, Info: j.Info})
		}
	case j.Action == mapping.TransportInfo || j.Action == mapping.ContentReplace:
		if err := x.trickle(j.Session); err != nil {
			c.refuse(s, refusedMalformed, failure{condition: stanza.BadRequest, text: err.Error()})
			return
		}
		c.result(s)
		l.changed(s.from)
	case state.Role == mapping.Initiator && state.Phase != active && (j.Action == mapping.SessionAccept || j.Action == mapping.ContentAccept):
		c.result(s)
		l.takeAnswer(s.from, j)
	default:
		l.handleContentAction(s, j, x)
	}
}

func (l *Leg) changed(device address) {
	x := l.exchanges[device]
	if client, direct := l.state.Direct[device]; l.state.Role == mapping.Responder || l.state.Phase == active {
		l.emit(Event{Type: Changed, Remote: x.remote})
	} else if direct && client.Dialect.Legacy() {
		l.emit(Event{Type: Early, Device: string(device), Client: client, Local: x.local, Remote: x.remote})
	}
}

func (l *Leg) takeAnswer(device address, j mapping.Jingle) {
	x := l.exchanges[device]
	if x.describe(j.Session); j.Action == mapping.ContentAccept {
		l.changed(device)
		return
	}
	if client, direct := l.state.Direct[device]; direct {
		l.choose(device, client)
	}
	l.state.Phase = active
	l.state.Client.Spelling.Monal = l.state.Client.Spelling.Monal || j.Spelling.Monal
	x.remote.Media = slices.DeleteFunc(x.remote.Media, func(m mapping.Media) bool { return m.Kind == "" })
	l.emit(Event{Type: Accepted, Device: string(device), Client: l.state.Client, Local: x.local, Remote: x.remote, Text: "session-accept from " + string(device)})
}

func (l *Leg) tellPeer(j mapping.Jingle) {
	l.component.ask("set", l.state.Local, l.state.Peer, l.element(l.state.Client, j, l.state.Peer), func(*xmltree.Element) {})
}

// Inform sends a session-info.
func (l *Leg) Inform(info mapping.Info) {
	l.do(func() { l.tellPeer(mapping.Jingle{Action: mapping.SessionInfo, Info: info}) })
}

// sendWithCandidates sends an offer or an answer. Clients of XEP-0180 expect ICE candidates to follow on their own.
func (l *Leg) sendWithCandidates(to address, client mapping.Abilities, action mapping.Action, s mapping.Session, handle func(*xmltree.Element)) {
	l.component.ask("set", l.state.Local, to, l.element(client, mapping.Jingle{Action: action, Session: s}, to), handle)
	if client.Dialect.Legacy() && action != mapping.SessionAccept {
		l.trickle(to, client, s)
	}
}

// trickle sends one content and one candidate in each stanza, with both credentials, which is all that Monal takes.
func (l *Leg) trickle(to address, client mapping.Abilities, s mapping.Session) {
	for _, m := range s.Media {
		for _, candidate := range m.Transport.Candidates {
			one := mapping.Media{Name: m.Name, Creator: m.Creator, Transport: m.Transport}
			one.Transport.Candidates = []mapping.Candidate{candidate}
			j := mapping.Jingle{Action: mapping.TransportInfo, Session: mapping.Session{Media: []mapping.Media{one}}}
			l.component.ask("set", l.state.Local, to, l.element(client, j, to), func(*xmltree.Element) {})
		}
	}
}

// Restart answers an ICE restart with the transports of a description.
func (l *Leg) Restart(local mapping.Session) {
	l.do(func() { l.trickle(l.state.Peer, l.state.Client, local) })
}

// Accept answers the client's offer. In XEP-0180 that is a content-accept, and with ICE the session-accept waits for
// Connected, or for a client that itself waits.
func (l *Leg) Accept(answer mapping.Session) {
	const transportPatience = 2 * time.Second
	l.do(func() {
		s := &l.state
		if s.Phase != initiated {
			return
		}
		l.acknowledge()
		s.Phase, l.accept, l.exchanges[s.Peer].local = active, &answer, answer
		if s.Client.Dialect.Legacy() {
			l.sendWithCandidates(s.Peer, s.Client, mapping.ContentAccept, answer, l.failOnRefusal)
		}
		if s.Client.Dialect.Legacy() && s.Client.ICE {
			l.timer.Set(l.component.loop, transportPatience, l.sendAccept)
		} else {
			l.sendAccept()
		}
	})
}

// Connected reports that the transport works.
func (l *Leg) Connected() { l.do(l.sendAccept) }

func (l *Leg) sendAccept() {
	if answer := l.accept; answer != nil {
		l.accept = nil
		l.sendWithCandidates(l.state.Peer, l.state.Client, mapping.SessionAccept, *answer, l.failOnRefusal)
	}
}

func (l *Leg) failOnRefusal(reply *xmltree.Element) {
	if reply.Attr("type") == "error" && !l.ended {
		reason := refusalOf(reply)
		reason.Text = fmt.Sprintf("the answer was refused: %s", reason.Text)
		l.fail(reason)
	}
}
