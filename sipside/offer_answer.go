package sipside

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/internal/base/mailbox"
	"jinglesip/mapping"
)

// negotiationState is where a leg's exchange of descriptions stands (RFC 3264). Only one can be under way. The offer
// in the gateway's first INVITE is not counted, since each fork answers it for itself.
type negotiationState uint8

const (
	// stable means that either side may offer.
	stable negotiationState = iota
	// answerOwed means that the peer's INVITE or UPDATE awaits the gateway's Answer or Refuse.
	answerOwed
	// ackDue means that the gateway's 2xx with an answer awaits its ACK.
	ackDue
	// answerDueInAck means that the gateway's 2xx has an offer, since the INVITE had none. The ACK must bring the answer.
	answerDueInAck
	// answerDue means that the gateway's re-INVITE awaits its response.
	answerDue
)

type negotiation struct {
	state negotiationState
	// request is the peer's, from answerOwed until its ACK. offer is its description, if it has one.
	request *incoming
	offer   *mapping.Session
	// repeater resends the 2xx until the ACK comes.
	repeater mailbox.Timer
	// queued is an offer of the gateway's that waits for the end of ackDue.
	queued *mapping.Session
}

func (n *negotiation) awaitsAck() bool { return n.state == ackDue || n.state == answerDueInAck }

func (n *negotiation) oweAnswer(r *incoming, offer *mapping.Session) {
	n.state = answerOwed
	n.request = r
	n.offer = offer
}

// settle returns to stable.
func (n *negotiation) settle() {
	n.repeater.Stop()
	*n = negotiation{}
}

// refuse turns down the peer's request, if one awaits an answer.
func (n *negotiation) refuse(status int, why string) {
	if n.state == answerOwed {
		n.request.refuse(status, why)
		n.settle()
	}
}

// readOffer returns the description of an INVITE or an UPDATE, if it has one. With an error it has refused the request.
func (r *incoming) readOffer() (*mapping.Session, error) {
	offer, err := sdpOf(r.Message)
	switch {
	case errors.Is(err, errNotSDP):
		r.reply(sip.StatusUnsupportedMediaType, "Accept: "+typeSDP+", multipart/mixed")
	case err != nil:
		r.refuse(sip.StatusNotAcceptableHere, err.Error())
	case r.intervalIsTooSmall():
		r.reply(statusIntervalTooSmall, fmt.Sprint("Min-SE: ", minSessionInterval))
		return nil, fmt.Errorf("the session timer is below %d s", minSessionInterval)
	}
	return offer, err
}

// handleOffer takes a re-INVITE or an UPDATE (RFC 3261, section 14.2, and RFC 3311).
func (l *Leg) handleOffer(r *incoming) {
	const longestRetryAfter = 10 // seconds
	s := l.server
	offer, err := r.readOffer()
	if err != nil {
		return
	}
	// An UPDATE without an offer may have crossed the 2xx, so it does not show that the peer has that response.
	onlyRefreshes := offer == nil && r.Method == sip.UPDATE
	if l.negotiation.state == ackDue && !onlyRefreshes {
		l.skipAck()
	}
	switch {
	case !l.isLive():
		r.reply(sip.StatusCallTransactionDoesNotExists)
	case onlyRefreshes:
		l.followPeer(r)
		r.reply(sip.StatusOK, append(s.capabilities(l.dialogOf(r), r.from), l.acceptSessionTimer(r)...)...)
	case l.awaitsAnswerFrom(r):
		r.reply(sip.StatusRequestPending)
	case l.negotiation.state == answerOwed:
		r.reply(sip.StatusInternalServerError, fmt.Sprint("Retry-After: ", rand.N(longestRetryAfter)))
	default:
		l.followPeer(r)
		l.dialogOf(r).noteDescription(offer)
		l.negotiation.oweAnswer(r, offer)
		l.emit(Event{Type: Offered, Remote: offer, Text: string(r.Method)})
	}
}

// awaitsAnswerFrom reports whether a request crosses an offer of the gateway's. Before a dialled call is up, only an
// UPDATE may offer, and only after a reliable answer.
func (l *Leg) awaitsAnswerFrom(r *incoming) bool {
	if fork := l.earlyFork(r); fork != nil {
		return r.Method == sip.INVITE || !fork.answeredReliably
	}
	return l.negotiation.state == answerDue || l.negotiation.state == answerDueInAck
}

// followPeer takes the peer's new Contact and whereabouts from a re-INVITE or an UPDATE.
func (l *Leg) followPeer(r *incoming) {
	if !l.isUp() {
		return
	}
	l.server.retarget(&l.dialog, r.Message, r.replyFlow())
	if device := l.server.deviceOf(r); device.IsValid() {
		l.dialog.Device = device
	}
}

// followResponse takes the peer's new Contact from the 2xx to a re-INVITE or an UPDATE.
func (l *Leg) followResponse(o outcome) {
	d := &l.dialog
	if o.from.Transport == d.nextHop().Transport {
		l.server.retarget(d, o.response, d.nextHop())
	}
}

// Answer accepts the call, or the offer that an Offered event has brought.
func (l *Leg) Answer(session mapping.Session) { l.do(func() { l.answer(session) }) }

func (l *Leg) answer(session mapping.Session) {
	s := l.server
	n := &l.negotiation
	if n.state != answerOwed {
		return
	}
	if l.ringing.holdsAnswerBack() {
		l.ringing.afterPrack(func() { l.answer(session) })
		return
	}
	r := n.request
	if fork := l.earlyFork(r); fork != nil {
		fork.remote = n.offer
	}
	if r.Method == sip.INVITE && !l.isUp() {
		l.phase = phaseAnswered
		l.dialog.Up = true
		l.expiry.Stop()
		l.ringing.repeater.Stop()
	}
	d := l.dialogOf(r)
	body := s.describe(d, session, r.from)
	d.Description = d.Sent
	response := r.replyWith(sip.StatusOK, body, append(s.capabilities(d, r.from), l.acceptSessionTimer(r)...)...)

	switch {
	case r.Method == sip.UPDATE:
		n.settle()
		return
	case n.offer == nil:
		n.state = answerDueInAck
	default:
		n.state = ackDue
	}
	r.repeat(response, &n.repeater, func() {
		n.settle()
		l.fail(sip.StatusRequestTimeout, fmt.Sprintf(
			"the SIP peer never acknowledged the answer: can it reach the gateway's announced address, %s?", s.announced(r.from)))
	})
}

// repeat resends a response at doubling intervals until the timer is stopped, or else gives up after 64*T1.
func (r *incoming) repeat(response *sip.Response, timer *mailbox.Timer, giveUp func()) {
	deadline := time.Now().Add(transactionTimeout)
	interval := sip.T1
	var resend func()
	resend = func() {
		if time.Now().After(deadline) {
			giveUp()
			return
		}
		r.write(response)
		interval = min(2*interval, sip.T2)
		timer.Set(r.server.loop, interval, resend)
	}
	timer.Set(r.server.loop, interval, resend)
}

// Refuse turns down the offer that an Offered event has brought. The call goes on as it was.
func (l *Leg) Refuse(status int, why string) {
	l.do(func() { l.negotiation.refuse(status, why) })
}

func (l *Leg) handleAck(r *incoming) {
	n := &l.negotiation
	if !n.awaitsAck() || n.request.Seq != r.Seq {
		return
	}
	if n.state == answerDueInAck && l.isLive() {
		const noAnswer = "the ACK has no answer that can be read"
		answer, _ := sdpOf(r.Message)
		switch {
		case answer != nil:
			l.dialog.noteDescription(answer)
			l.emit(Event{Type: Answered, Local: l.dialog.Description, Remote: answer, Text: "ACK with the answer"})
		case l.phase == phaseAnswered:
			n.settle()
			l.fail(sip.StatusNotAcceptableHere, noAnswer)
			return
		default:
			l.emit(Event{Type: Refused, Status: sip.StatusNotAcceptableHere, Text: noAnswer})
		}
	}
	l.acknowledged()
}

// skipAck lets a request that has overtaken the ACK stand in for it. An offer that has waited must wait again.
func (l *Leg) skipAck() {
	if l.negotiation.queued != nil {
		l.negotiation.queued = nil
		l.postponeOffer()
	}
	l.acknowledged()
}

func (l *Leg) acknowledged() {
	queued := l.negotiation.queued
	l.negotiation.settle()
	l.releaseInviteKey()
	switch l.phase {
	case phaseClosing:
		l.sendBye(&l.dialog)
		l.forget()
		return
	case phaseAnswered:
		l.phase = phaseConfirmed
		l.emit(Event{Type: Confirmed})
	}
	if queued != nil {
		l.offer(*queued)
	}
}

// Offer proposes a change in mid-call. Answered or Refused follows, unless the call ends.
func (l *Leg) Offer(session mapping.Session) { l.do(func() { l.offer(session) }) }

func (l *Leg) offer(session mapping.Session) {
	switch {
	case l.isUp() && l.negotiation.state == stable:
		l.sendReinvite(session)
	case l.negotiation.state == ackDue:
		l.negotiation.queued = &session
	default:
		l.postponeOffer()
	}
}

func (l *Leg) postponeOffer() {
	const wait = 200 * time.Millisecond
	l.emit(Event{Type: Refused, Status: sip.StatusRequestPending, Text: "another offer is under way", Retry: wait})
}
