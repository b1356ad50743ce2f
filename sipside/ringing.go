package sipside

import (
	"fmt"
	"math/rand/v2"
	"strings"

	"github.com/emiago/sipgo/sip"

	"jinglesip/internal/base/mailbox"
	"jinglesip/mapping"
	"jinglesip/sipside/internal/syntax"
)

// ringing is the provisional responses to a peer's first INVITE. If the peer requires them to be reliable, each is
// repeated until its PRACK, and the next waits for that (RFC 3262).
type ringing struct {
	rang bool
	// rseq and hasAnswer describe the last reliable response, and repeater runs until its PRACK.
	rseq      int
	hasAnswer bool
	repeater  mailbox.Timer
	waiting   []func()
}

// holdsAnswerBack reports whether the 200 must wait too, as it must after a response with a description.
func (r *ringing) holdsAnswerBack() bool { return r.hasAnswer && r.repeater.Running() }

func (r *ringing) afterPrack(step func()) { r.waiting = append(r.waiting, step) }

// Ring tells the caller that the callee is being alerted.
func (l *Leg) Ring() {
	l.do(func() {
		if !l.ringing.rang {
			l.ringing.rang = true
			l.sendProvisional(sip.StatusRinging, nil)
		}
	})
}

// Progress answers the caller's offer in a 183, so that media can flow before the call is answered. Answer must later
// get the same description. Progress does nothing if the caller has made no offer.
func (l *Leg) Progress(session mapping.Session) {
	l.do(func() { l.sendProvisional(sip.StatusSessionInProgress, &session) })
}

func (l *Leg) sendProvisional(status int, answer *mapping.Session) {
	if l.phase != phaseAlerting || l.negotiation.state != answerOwed {
		return
	}
	if l.ringing.repeater.Running() {
		l.ringing.afterPrack(func() { l.sendProvisional(status, answer) })
		return
	}
	r := l.negotiation.request
	reliable := r.HasToken("Require", "100rel")
	// Where the INVITE has no offer, a reliable response would have to hold one, which is not known yet.
	if l.negotiation.offer == nil && (reliable || answer != nil) {
		return
	}
	var body syntax.Body
	if answer != nil {
		body = l.server.describe(&l.dialog, *answer, r.from)
	}
	headers := l.server.capabilities(&l.dialog, r.from)
	if !reliable {
		r.replyWith(status, body, headers...)
		return
	}
	if l.ringing.rseq == 0 {
		l.ringing.rseq = rand.N(1 << 30)
	}
	l.ringing.rseq++
	l.ringing.hasAnswer = answer != nil
	response := r.replyWith(status, body, append(headers, "Require: 100rel", fmt.Sprint("RSeq: ", l.ringing.rseq))...)
	r.repeat(response, &l.ringing.repeater, func() { l.fail(sip.StatusInternalServerError, "the caller sent no PRACK") })
}

func (l *Leg) handlePrack(r *incoming) {
	var rseq int
	if rack := strings.Fields(r.Value("RAck")); len(rack) > 0 {
		rseq, _ = syntax.Number(rack[0])
	}
	if rseq == 0 || rseq != l.ringing.rseq {
		r.reply(sip.StatusCallTransactionDoesNotExists)
		return
	}
	l.ringing.repeater.Stop()
	l.note("PRACK")
	r.reply(sip.StatusOK)

	waiting := l.ringing.waiting
	l.ringing.waiting = nil
	for _, step := range waiting {
		step()
	}
}
