package component

import (
	"time"

	"mellium.im/xmpp/stanza"

	"jinglesip/internal/base/mailbox"
	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

const (
	// acknowledgeWithin is how long the acknowledgement waits for the SIP side to refuse the codecs.
	acknowledgeWithin = 3 * time.Second
	// acceptWithin is how long the session-accept waits for ICE.
	acceptWithin = 2 * time.Second
)

// heldReplies are the two replies that XEP-0180 sends later than today's Jingle does. At most one is held at a time.
type heldReplies struct {
	// initiate is a session-initiate that has not been acknowledged, since a lack of codecs must be its error.
	initiate *received
	// answer is a session-accept that is due once the transport works.
	answer *mapping.Session
	// timer sends the held reply in any case.
	timer mailbox.Timer
}

func (l *Leg) holdAcknowledgement(initiate received) {
	l.held.initiate = &initiate
	l.held.timer.Set(l.component.loop, acknowledgeWithin, l.acknowledgeInitiate)
}

// acknowledgeInitiate does nothing unless an acknowledgement is held.
func (l *Leg) acknowledgeInitiate() {
	if l.held.initiate == nil {
		return
	}
	l.held.timer.Stop()
	l.component.sendResult(*l.held.initiate)
	l.held.initiate = nil
}

// refuseInitiate answers the held session-initiate with an error, which needs no session-terminate.
func (l *Leg) refuseInitiate() {
	_, namespace := l.state.Client.Dialect.ErrorNamespaces()
	l.component.sendError(*l.held.initiate, stanzaError{
		condition: stanza.NotAcceptable,
		specific:  xmltree.New(namespace, "unsupported-codecs"),
	})
	l.held.initiate = nil
}

func (l *Leg) acceptLegacy(answer mapping.Session) {
	l.acknowledgeInitiate()
	l.sendAnswer(mapping.ContentAccept, answer)
	if !l.state.Client.ICE {
		l.sendAnswer(mapping.SessionAccept, answer)
		return
	}
	l.held.answer = &answer
	l.held.timer.Set(l.component.loop, acceptWithin, l.sendHeldAnswer)
}

// Connected reports that the transport works.
func (l *Leg) Connected() { l.do(l.sendHeldAnswer) }

func (l *Leg) sendHeldAnswer() {
	if l.held.answer == nil {
		return
	}
	l.held.timer.Stop()
	l.sendAnswer(mapping.SessionAccept, *l.held.answer)
	l.held.answer = nil
}
