package sipside

import (
	"github.com/emiago/sipgo/sip"

	"jinglesip/internal/base/mailbox"
	"jinglesip/sipside/internal/auth"
	"jinglesip/sipside/internal/syntax"
	"jinglesip/sipside/internal/transport"
)

// query is a request that is sent again with credentials when it is challenged.
type query struct {
	request syntax.Request
	flow    transport.Flow
	login   auth.Login
	// nextSeq numbers each try.
	nextSeq func() uint32
	// onProgress, if set, hears of each provisional response and each challenge.
	onProgress func()
	// onProvisional, if set, gets each provisional response, with the try that it answers.
	onProvisional func(sent syntax.Request, o outcome)
	// onFinal gets the last try with its final outcome, and for an INVITE with every 2xx.
	onFinal func(sent syntax.Request, o outcome)

	tx *clientTransaction
	// deadline gives up an INVITE, which after a provisional response would wait for ever.
	deadline mailbox.Timer
	muted    bool
}

// ask sends a query.
func (s *Server) ask(q *query) {
	try := q.login.Sign(q.request)
	try.Seq = q.nextSeq()
	q.tx = s.send(try, q.flow, func(o outcome) { s.handleOutcome(q, try, o) })
}

func (s *Server) handleOutcome(q *query, try syntax.Request, o outcome) {
	if !o.isProvisional() {
		q.deadline.Stop()
	} else if !q.deadline.Running() {
		q.deadline.Set(s.loop, transactionTimeout, func() { s.giveUp(q) })
	}
	switch {
	case q.muted:
	case o.isProvisional():
		q.progress()
		if q.onProvisional != nil {
			q.onProvisional(try, o)
		}
	case o.response != nil && q.login.Accept(o.response):
		q.progress()
		s.ask(q)
	default:
		q.onFinal(try, o)
	}
}

// giveUp ends a request that has had only provisional responses. An INVITE is cancelled first, since its peer may only
// be waiting for its user to agree (RFC 3261, section 14.2).
func (s *Server) giveUp(q *query) {
	if q.request.Method != sip.INVITE {
		q.tx.abandon()
		return
	}
	s.cancelInvite(q.tx.request, q.tx.flow)
	q.deadline.Set(s.loop, transactionTimeout, q.tx.abandon)
}

func (q *query) progress() {
	if q.onProgress != nil {
		q.onProgress()
	}
}

// mute lets the present try run out, but takes no notice of its outcome.
func (q *query) mute() { q.muted = true }

// cancel is mute that also stops repeating the request.
func (q *query) cancel() {
	q.mute()
	q.tx.abandon()
}
