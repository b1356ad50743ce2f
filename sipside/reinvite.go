package sipside

import (
	"math/rand/v2"
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/mapping"
	"jinglesip/sipside/internal/syntax"
)

// reinvite is an offer of the gateway's in mid-call (RFC 3261, section 14.1).
type reinvite struct {
	leg    *Leg
	offer  *mapping.Session
	pracks pracks
	// earlyAnswer has come in a reliable provisional response, so the 2xx need not repeat it (RFC 6337, section 3.1).
	earlyAnswer *mapping.Session
	settled     bool
}

func (l *Leg) sendReinvite(session mapping.Session) {
	s := l.server
	d := &l.dialog
	invite := d.request(sip.INVITE).With(s.capabilities(d, d.nextHop())...).With(d.sessionTimerHeaders()...)
	invite.Body = s.describe(d, session, d.nextHop())
	l.negotiation.state = answerDue
	re := &reinvite{leg: l, offer: d.Sent}
	s.queryInDialog(d, &query{request: invite, onProvisional: re.handleProvisional, onFinal: re.handleFinal})
}

func (re *reinvite) handleProvisional(invite syntax.Request, o outcome) {
	l := re.leg
	if !l.isLive() || !isReliable(o.response) {
		return
	}
	if !l.requests.Allow() {
		l.server.metrics.refuse(refusedRate)
		return
	}
	isNew := re.pracks.acknowledge(l.server, &l.dialog, invite, o.response)
	if isNew && re.earlyAnswer == nil {
		re.earlyAnswer, _ = sdpOf(o.response) // the 2xx gets another chance
	}
}

func (re *reinvite) handleFinal(invite syntax.Request, o outcome) {
	l := re.leg
	if re.settled { // only a 2xx is ever passed on again, and its ACK was lost
		l.server.acknowledge(&l.dialog, invite)
		return
	}
	re.settled = true
	if o.isSuccess() {
		l.followResponse(o)
		l.server.acknowledge(&l.dialog, invite)
	}
	l.negotiation.settle()
	re.report(o)
}

// report tells the leg's user the outcome.
func (re *reinvite) report(o outcome) {
	l := re.leg
	if !o.isTransportFailure() { // after a restart of the gateway, the phone has yet to connect again
		l.endIfGone(o)
	}
	if !l.isLive() {
		return
	}
	if !o.isSuccess() {
		l.emit(Event{Type: Refused, Status: o.status, Text: o.text, Retry: l.retryAfterRefusal(o)})
		return
	}
	l.takeSessionTimer(o.response)
	answer, _ := sdpOf(o.response)
	if answer == nil {
		answer = re.earlyAnswer
	}
	if answer == nil {
		l.emit(Event{Type: Refused, Status: sip.StatusNotAcceptableHere, Text: "the 200 has no answer that can be read"})
		return
	}
	l.dialog.Description = re.offer
	l.dialog.noteDescription(answer)
	l.emit(Event{Type: Answered, Local: re.offer, Remote: answer, Text: o.text + " to a re-INVITE"})
}

// retryAfterRefusal is the wait before a re-INVITE is worth sending again, or zero if it is not.
func (l *Leg) retryAfterRefusal(o outcome) time.Duration {
	asked, hasRetryAfter := o.retryAfter()
	switch {
	case o.isTransportFailure():
		return 2 * time.Second
	case o.status == sip.StatusRequestPending:
		return l.glareDelay()
	case o.status == sip.StatusInternalServerError && hasRetryAfter:
		return min(max(asked, time.Second), 10*time.Second)
	case l.dialog.raiseInterval(o):
		return time.Millisecond
	}
	return 0
}

// glareDelay is the wait of RFC 3261, section 14.1, which lets the callee's offer go first.
func (l *Leg) glareDelay() time.Duration {
	if l.dialog.Caller {
		return 2100*time.Millisecond + rand.N(1900*time.Millisecond)
	}
	return 10*time.Millisecond + rand.N(2*time.Second)
}
