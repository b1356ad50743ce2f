package sipside

import (
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/internal/base/mailbox"
	"jinglesip/sipside/internal/auth"
	"jinglesip/sipside/internal/syntax"
	"jinglesip/sipside/internal/transport"
)

// serverPatience is how long a server may stay silent before the next is tried.
const serverPatience = 4 * time.Second

// exchange is a request outside a dialog, which any of several servers may answer. It asks the next when one fails or
// stays silent, but goes on listening to those before, which may only be slow.
type exchange struct {
	server *Server
	build  func(transport.Flow) syntax.Request
	login  auth.Login
	// nextSeq numbers the requests. Without it they count from 1.
	nextSeq func() uint32
	// patience is how long the last server may stay silent. Zero gives it the whole of a transaction's time.
	patience time.Duration
	// once keeps a request that must not arrive twice from going to a second server while the first may have it.
	once bool
	// done gets the first answer that is no server's failure, or else the most telling failure. Its flow is the one asked.
	done func(outcome)

	untried  []transport.Flow
	queries  []*query
	open     int // queries that have no outcome yet
	failure  outcome
	timer    mailbox.Timer
	finished bool
}

// start has the form of a look-up's callback.
func (e *exchange) start(flows []transport.Flow, err error) {
	switch {
	case e.finished:
	case err != nil:
		e.finish(outcome{status: sip.StatusServiceUnavailable, text: err.Error()})
	default:
		if e.nextSeq == nil {
			e.nextSeq = new(sequence).next
		}
		e.untried = flows
		e.askNext()
	}
}

func (e *exchange) askNext() {
	flow := e.untried[0]
	e.untried = e.untried[1:]
	q := &query{
		request:    e.build(flow),
		flow:       flow,
		login:      e.login.Restart(),
		nextSeq:    e.nextSeq,
		onProgress: e.timer.Stop, // a server that is alive gets its full time
		onFinal: func(_ syntax.Request, o outcome) {
			o.from = flow
			e.handleFinal(o)
		},
	}
	e.queries = append(e.queries, q)
	e.open++
	e.server.ask(q)

	switch {
	case len(e.untried) > 0 && !e.once:
		e.timer.Set(e.server.loop, serverPatience, e.askNext)
	case e.patience > 0:
		e.timer.Set(e.server.loop, e.patience, func() { e.finish(silence(flow)) })
	default:
		e.timer.Stop()
	}
}

func (e *exchange) handleFinal(o outcome) {
	e.open--
	if !o.isServerFailure() || (e.once && o.isInDoubt()) {
		e.finish(o)
		return
	}
	if e.failure.response == nil { // a server's own word may say when to try again
		e.failure = o
	}
	if len(e.untried) > 0 {
		e.askNext()
	} else if e.open == 0 {
		e.finish(e.failure)
	}
}

// finish lets the other requests run out, since one that times out on a connection has that connection replaced.
func (e *exchange) finish(o outcome) {
	e.finished = true
	e.timer.Stop()
	for _, q := range e.queries {
		q.mute()
	}
	e.done(o)
}

// cancel stops the exchange without calling done.
func (e *exchange) cancel() {
	e.finished = true
	e.timer.Stop()
	for _, q := range e.queries {
		q.cancel()
	}
}

// sequence counts the CSeq of requests that share a Call-ID.
type sequence uint32

func (s *sequence) next() uint32 {
	*s++
	return uint32(*s)
}
