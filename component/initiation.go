package component

import (
	"cmp"
	"encoding/xml"
	"strings"

	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

const (
	nsMessageInitiation = "urn:xmpp:jingle-message:0"
	nsRTP               = "urn:xmpp:jingle:apps:rtp:1"
	// proposalIDPrefix lets an error that echoes a stanza's id be traced to its call.
	proposalIDPrefix = "jm-propose-"
)

// step names a message of Jingle Message Initiation (XEP-0353), by which all of a user's devices ring.
type step string

const (
	propose  step = "propose"
	alerting step = "ringing"
	proceed  step = "proceed"
	reject   step = "reject"
	retract  step = "retract"
	finish   step = "finish"
)

// stepElement is the payload of one of the leg's messages. The reason may be empty.
func (l *Leg) stepElement(name step, reason mapping.Reason) *xmltree.Element {
	e := xmltree.New(nsMessageInitiation, string(name), "id", l.state.SID)
	if reason.Condition != "" {
		e.Add(toElement(reason.TokenReader()))
	}
	return e
}

// toElement reads what mapping has written. The gateway's own elements are within xmltree's limits.
func toElement(tokens xml.TokenReader) *xmltree.Element {
	e, _ := xmltree.Read(tokens)
	return e
}

// storedMessage is one that the server is to store, so that the user's other devices learn of the call.
func storedMessage(from, to address, payload *xmltree.Element) *xmltree.Element {
	return newStanza("message", "chat", from, to, payload, xmltree.New(nsHints, "store"))
}

// privateMessage is one that only the device it is addressed to must see.
func privateMessage(from, device address, payload *xmltree.Element) *xmltree.Element {
	return newStanza("message", "chat", from, device, payload,
		xmltree.New(nsCarbons, "private"),
		xmltree.New(nsHints, "no-copy"),
		xmltree.New(nsHints, "no-store"))
}

func (l *Leg) sendStep(name step, reason mapping.Reason) {
	l.component.send(storedMessage(l.state.Local, l.state.Peer, l.stepElement(name, reason)))
}

// handleInitiation takes a user's message of XEP-0353.
func (c *Component) handleInitiation(s received, payload *xmltree.Element) {
	name := step(payload.Name)
	if name == propose {
		c.handlePropose(s, payload)
		return
	}
	l := c.legs.find(s, payload.Attr("id"))
	if l == nil || l.status != live || s.from.isBare() {
		return
	}
	reason := mapping.ReadReason(payload.TokenReader())
	switch {
	case s.from == l.state.Peer:
		l.handlePeerStep(name, reason)
	case l.state.ringsDevices():
		l.handleCalleeStep(s.from, name, reason)
	case l.state.Role == mapping.Initiator && name == proceed:
		l.dismissLateAnswer(s.from)
	}
}

// handlePeerStep takes a message from the device that has called, or has answered.
func (l *Leg) handlePeerStep(name step, reason mapping.Reason) {
	settingUp := l.state.Phase != active
	switch {
	case name == finish:
		l.endedByPeer(reason, "the XMPP user hung up")
	case name == retract && settingUp:
		reason.Condition = cmp.Or(reason.Condition, mapping.Cancel)
		l.endedByPeer(reason, "the XMPP user hung up before an answer")
	case name == reject && settingUp:
		l.endedByPeer(reason, "the XMPP user declined")
	}
}

// handleBounce takes an error message.
func (c *Component) handleBounce(s received) {
	c.messageBounced(s)
	sid, isProposal := strings.CutPrefix(s.Attr("id"), proposalIDPrefix)
	if !isProposal || !s.from.isBare() {
		return
	}
	if l := c.legs.find(s, sid); l != nil && l.status == live && l.state.ringsDevices() {
		l.proposalBounced(s.from, errorCondition(s.Element))
	}
}
