package component

import (
	"cmp"

	"mellium.im/xmpp/stanza"

	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

// handleJingle takes a <jingle/> request, and finds its leg.
func (c *Component) handleJingle(s received, payload *xmltree.Element) {
	if !c.isUser(s.from) {
		c.refuseStranger(s)
		return
	}
	j, err := mapping.ReadJingle(payload.TokenReader(), func(sid string) mapping.Role {
		if l := c.legs.find(s, sid); l != nil {
			return l.state.Role.Other()
		}
		return mapping.Initiator
	})
	l := c.legs.find(s, j.SID)
	switch {
	case l != nil && l.status == detached:
	case err != nil:
		c.refuseMalformed(s, err.Error())
		setsUpCall := j.Action == mapping.SessionInitiate || j.Action == mapping.SessionAccept
		if l != nil && setsUpCall {
			text := "the XMPP device's description cannot be read: " + err.Error()
			l.giveUpDevice(s.from, mapping.Reason{Condition: mapping.FailedApplication, Text: text})
		}
	case l == nil:
		c.handleJingleWithoutLeg(s, j)
	case s.from != l.state.Peer && l.exchanges[s.from] == nil:
		c.sendUnknownSession(s, j.Dialect)
	default:
		l.handleJingle(s, j)
	}
}

func (c *Component) handleJingleWithoutLeg(s received, j mapping.Jingle) {
	call, hasEnded := c.endedCalls.find(s, j.SID)
	switch {
	case j.Action == mapping.SessionInitiate && hasEnded && call.owns(s):
		c.terminateLateInitiate(s, j, call)
	case j.Action == mapping.SessionInitiate:
		c.handleInitiate(s, j)
	case j.Action == mapping.SessionTerminate && hasEnded: // Both sides have hung up at once.
		c.sendResult(s)
	default:
		c.sendUnknownSession(s, j.Dialect)
	}
}

// sendJingleError answers with one of the errors of XEP-0166, section 10.
func (c *Component) sendJingleError(s received, d mapping.Dialect, condition stanza.Condition, specific string) {
	namespace, _ := d.ErrorNamespaces()
	c.sendError(s, stanzaError{condition: condition, specific: xmltree.New(namespace, specific)})
}

func (c *Component) sendUnknownSession(s received, d mapping.Dialect) {
	c.sendJingleError(s, d, stanza.ItemNotFound, "unknown-session")
}

func (c *Component) sendOutOfOrder(s received, d mapping.Dialect) {
	c.sendJingleError(s, d, stanza.UnexpectedRequest, "out-of-order")
}

// handleJingle takes a request from the peer, or from a device that is rung directly. It acknowledges whatever it can,
// since any error ends a call of Conversations.
func (l *Leg) handleJingle(s received, j mapping.Jingle) {
	l.mendMovimsDirections(s, &j)
	l.noteFaults(j.Session)
	awaitsOffer := l.state.Role == mapping.Responder && l.state.Phase == proceeded
	switch {
	case j.Action == mapping.SessionTerminate:
		l.handleTerminate(s, j.Reason)
	case j.Action == mapping.SessionInitiate && awaitsOffer:
		l.handleProposedInitiate(s, j)
	case l.exchanges[s.from] == nil:
		l.component.sendOutOfOrder(s, j.Dialect)
	default:
		l.handleAfterOffer(s, j)
	}
}

// handleAfterOffer takes the actions that need a session-initiate before them.
func (l *Leg) handleAfterOffer(s received, j mapping.Jingle) {
	awaitsAnswer := l.state.Role == mapping.Initiator && l.state.Phase != active
	switch j.Action {
	case mapping.SessionInfo:
		l.handleSessionInfo(s, j.Info)
	case mapping.TransportInfo, mapping.ContentReplace:
		l.handleTransportInfo(s, j.Session)
	case mapping.TransportReplace:
		l.handleTransportReplace(s, j.Session)
	case mapping.SessionAccept, mapping.ContentAccept:
		if awaitsAnswer {
			l.handleAnswer(s, j)
		} else { // Movim accepts an added content with another session-accept.
			l.handleContentAccept(s, j.Session)
		}
	case mapping.ContentAdd, mapping.SessionInitiate: // Jingle SDP Content's example gives a content-add that label.
		l.handleContentAdd(s, j)
	case mapping.ContentModify:
		l.handleContentModify(s, j.Session)
	case mapping.ContentReject, mapping.ContentRemove:
		l.handleContentRemove(s, j.Session)
	default:
		l.component.sendResult(s)
	}
}

// isFromMovim recognises the one client that names itself, by its bare JID, as the initiator of every session.
func isFromMovim(s received, j mapping.Jingle) bool {
	return j.Dialect == mapping.Current && address(j.Initiator) == s.from.bare()
}

// mendMovimsDirections reverses what Movim says as a callee, since it writes senders as an initiator would.
func (l *Leg) mendMovimsDirections(s received, j *mapping.Jingle) {
	if l.state.Role != mapping.Initiator || s.from != l.state.Peer {
		return
	}
	if j.Action == mapping.SessionAccept && isFromMovim(s, *j) {
		l.state.Client.Spelling.Movim = true
	}
	if !l.state.Client.Spelling.Movim {
		return
	}
	for i, m := range j.Session.Media {
		j.Session.Media[i].Direction = m.Direction.Reverse()
	}
}

func (l *Leg) handleTerminate(s received, reason mapping.Reason) {
	l.component.sendResult(s)
	if s.from != l.state.Peer {
		l.deviceRefused(s.from, reason)
		return
	}
	if l.state.Proposal {
		l.sendStep(finish, mapping.Reason{Condition: cmp.Or(reason.Condition, mapping.Success)})
	}
	l.endedByPeer(reason, "the XMPP user hung up")
}

func (l *Leg) handleSessionInfo(s received, info mapping.Info) {
	l.component.sendResult(s)
	switch {
	case info.Name == mapping.InfoRinging:
		l.emit(Event{Type: Ringing, Text: string(s.from) + " is ringing"})
	case info.Name != "" && s.from == l.state.Peer:
		l.emit(Event{Type: Informed, Info: info})
	}
}

func (l *Leg) handleTransportInfo(s received, news mapping.Session) {
	if err := l.exchanges[s.from].trickle(news); err != nil {
		l.component.refuseMalformed(s, err.Error())
		return
	}
	l.component.sendResult(s)
	l.emitChange(s.from)
}

// handleTransportReplace keeps the transport that the call has.
func (l *Leg) handleTransportReplace(s received, proposed mapping.Session) {
	l.component.sendResult(s)
	l.tellDevice(s.from, mapping.Jingle{Action: mapping.TransportReject, Session: proposed})
}

// handleAnswer takes the answer to the gateway's offer. In XEP-0180, a content-accept brings it before the user has
// picked up.
func (l *Leg) handleAnswer(s received, j mapping.Jingle) {
	l.component.sendResult(s)
	if j.Action == mapping.SessionAccept {
		l.takeAnswer(s.from, j)
		return
	}
	l.exchanges[s.from].describe(j.Session)
	l.emitChange(s.from)
}

// emitChange reports a device's new description. Before a callee accepts, only that of XEP-0180 is of any use.
func (l *Leg) emitChange(device address) {
	x, client := l.exchanges[device], l.state.clientAt(device)
	switch {
	case l.state.Role == mapping.Responder || l.state.Phase == active:
		l.emit(Event{Type: Changed, Remote: x.remote})
	case l.state.ringsDirectly(device) && client.Dialect.Legacy():
		l.emit(Event{Type: Early, Device: string(device), Client: client, Local: x.local, Remote: x.remote})
	}
}
