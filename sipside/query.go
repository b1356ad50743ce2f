package sipside

import (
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
		q.deadline.Set(s.loop, transactionTimeout, q.tx.abandon)
	}
	switch {
	case q.muted:
	case o.isProvisional():
		q.progress()
	case o.response != nil && q.login.Accept(o.response):
		q.progress()
		s.ask(q)
	default:
		q.onFinal(try, o)
	}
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
