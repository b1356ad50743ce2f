package component

import (
	"slices"
	"time"

	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

// This file has the setting up of a call that a user places.

const (
	nsDelay    = "urn:xmpp:delay"
	longestSID = 256
	// staleAfter is the age at which the sender of a proposal has given up.
	staleAfter = time.Minute
	// ringingInterval restarts Monal's timer, which gives a call up 45 s after the last <ringing/>.
	ringingInterval = 20 * time.Second
)

// Invite is a user's call to a contact.
type Invite struct {
	Caller string // a full JID
	Callee string // the local part of the contact's JID
	Kinds  []mapping.Kind
	// Offer is nil for a proposal, whose offer follows Proceed.
	Offer  *mapping.Session
	Client mapping.Abilities
}

func (c *Component) handlePropose(s received, proposal *xmltree.Element) {
	sid, kinds := proposal.Attr("id"), proposedKinds(proposal)
	validSID := sid != "" && len(sid) <= longestSID
	if !validSID || len(kinds) == 0 || s.from.isBare() {
		c.refuseMalformed(s, "a proposal needs an id, a sender with a resource, and a description of audio or video")
		return
	}
	isRepeat := c.legs.find(s, sid) != nil
	if isRepeat || isStale(s) {
		return
	}

	l := c.newLeg(session{
		SID:      sid,
		Role:     mapping.Responder,
		Local:    s.to.withResource(),
		Peer:     s.from,
		Phase:    proposed,
		Proposal: true,
		Client:   c.devices.abilitiesOf(s.from),
	})
	if l.losesTieBreak() {
		rejection := l.stepElement(reject, mapping.Reason{Condition: mapping.Expired}).Add(xmltree.New("", "tie-break"))
		c.send(storedMessage(l.state.Local, s.from, rejection))
		return
	}
	l.replaceOtherCalls()
	l.tapFirstStanza(s)
	l.admit(Invite{Kinds: kinds})
	l.note("proposal from %s", s.from)
}

func proposedKinds(proposal *xmltree.Element) (kinds []mapping.Kind) {
	for description := range proposal.All("description") {
		kind := mapping.Kind(description.Attr("media"))
		carried := kind == mapping.Audio || kind == mapping.Video
		if carried && !slices.Contains(kinds, kind) {
			kinds = append(kinds, kind)
		}
	}
	return kinds
}

// isStale reports whether a server has held a message for so long that its sender has given up.
func isStale(s received) bool {
	stamp, err := time.Parse(time.RFC3339, s.In(nsDelay).Attr("stamp"))
	return err == nil && time.Since(stamp) > staleAfter
}

// losesTieBreak reports whether the user's proposal has crossed one from the same contact that has a lower id
// (XEP-0353, section 4).
func (l *Leg) losesTieBreak() bool {
	return slices.ContainsFunc(l.component.legs.between(l.state.Peer, l.state.Local), func(other *Leg) bool {
		return other.state.ringsDevices() && other.state.SID < l.state.SID
	})
}

// replaceOtherCalls ends what the user has with the same contact. A client that calls again has lost its old call.
func (l *Leg) replaceOtherCalls() {
	user := l.state.Peer.bare()
	for _, other := range l.component.legs.between(user, l.state.Local) {
		switch {
		case other.status != live:
		case other.state.ringsDevices():
			other.dropUser(user, mapping.Reason{Condition: mapping.Busy}, "is calling this contact")
		default:
			other.fail(mapping.Reason{Condition: mapping.Expired, Text: "the user has called this contact again"})
		}
	}
}

// admit completes the invite, and hands the call to the rest of the gateway.
func (l *Leg) admit(invite Invite) {
	invite.Caller = string(l.state.Peer)
	invite.Callee = l.state.Local.local()
	invite.Client = l.state.Client
	l.join(l.state.Peer.bare())
	l.notify = l.component.config.Incoming(l, invite)
}

// handleInitiate takes a call that has no proposal.
func (c *Component) handleInitiate(s received, j mapping.Jingle) {
	l := c.newLeg(session{SID: j.SID, Role: mapping.Responder, Local: s.to, Peer: s.from, Phase: initiated})
	l.tapFirstStanza(s)
	l.takeOffer(s, j)
	invite := Invite{Offer: &j.Session}
	for _, m := range j.Session.Media {
		invite.Kinds = append(invite.Kinds, m.Kind)
	}
	l.admit(invite)
	l.note("session-initiate from %s, in %s", s.from, j.Dialect)
	l.noteFaults(j.Session)
}

// handleProposedInitiate takes the offer that follows Proceed.
func (l *Leg) handleProposedInitiate(s received, j mapping.Jingle) {
	l.state.enter(initiated)
	l.state.Local = s.to // The client knows the session by the address that it has used.
	l.takeOffer(s, j)
	l.emit(Event{Type: Offered, Client: l.state.Client, Remote: j.Session, Text: "session-initiate, in " + string(j.Dialect)})
}

// takeOffer keeps a session-initiate, and learns from it how to speak to its sender.
func (l *Leg) takeOffer(s received, j mapping.Jingle) {
	known := l.component.devices.profileOf(s.from)
	spelling := j.Spelling
	spelling.Monal = spelling.Monal || known.abilities.Spelling.Monal
	spelling.Movim = isFromMovim(s, j)
	transport := firstUsable(j.Session).Transport
	l.state.Client = mapping.Abilities{
		Dialect:  j.Dialect,
		Spelling: spelling,
		Audio:    true,
		Video:    known.abilities.Video || !known.namesMedia(),
		ICE:      transport.ICE,
		DTLS:     transport.Fingerprint.Value != "",
		DTMF:     known.abilities.DTMF,
	}
	l.exchanges[s.from] = &exchange{remote: j.Session}
	l.initiateID = s.Attr("id")

	if j.Dialect.Legacy() {
		l.holdAcknowledgement(s)
	} else {
		l.component.sendResult(s)
	}
}

// firstUsable returns the first content of an offer that is not refused, or else its first.
func firstUsable(offer mapping.Session) mapping.Media {
	for _, m := range offer.Media {
		if !m.Refused {
			return m
		}
	}
	return offer.Media[0]
}

// Ring tells the caller that the phone is being called.
func (l *Leg) Ring() {
	l.do(func() {
		switch s := &l.state; {
		case s.Phase == proposed && !l.repeatRinging.Running():
			l.keepRinging()
		case s.Phase == initiated && !s.Proposal:
			l.acknowledgeInitiate()
			l.sendInfo(mapping.Info{Name: mapping.InfoRinging})
		}
	})
}

func (l *Leg) keepRinging() {
	l.sendStep(alerting, mapping.Reason{})
	l.repeatRinging.Set(l.component.loop, ringingInterval, l.keepRinging)
}

// Proceed tells a caller that has proposed to send its offer. Clients allow about 15 s from here to media.
func (l *Leg) Proceed() {
	l.do(func() {
		if l.state.Phase != proposed {
			return
		}
		l.repeatRinging.Stop()
		l.state.enter(proceeded)
		l.component.sendAvailable(l.state.Local, l.state.Peer)
		l.sendStep(proceed, mapping.Reason{})
	})
}

// Accept answers the client's offer. In XEP-0180 that is a content-accept, and with ICE the session-accept waits for
// Connected, or for a client that itself waits.
func (l *Leg) Accept(answer mapping.Session) {
	l.do(func() {
		if l.state.Phase != initiated {
			return
		}
		l.state.enter(active)
		l.peerExchange().local = answer
		if l.state.Client.Dialect.Legacy() {
			l.acceptLegacy(answer)
		} else {
			l.sendAnswer(mapping.SessionAccept, answer)
		}
	})
}

// sendAnswer ends the call if the client refuses the answer.
func (l *Leg) sendAnswer(action mapping.Action, answer mapping.Session) {
	l.sendDescription(l.state.Peer, action, answer, func(reply *xmltree.Element) {
		if isError(reply) {
			reason := reasonInError(reply)
			reason.Text = "the answer was refused: " + reason.Text
			l.fail(reason)
		}
	})
}
