package sipside

import (
	"strings"

	"github.com/emiago/sipgo/sip"

	"jinglesip/sipside/internal/syntax"
	"jinglesip/sipside/internal/transport"
)

// maxTransactions bounds what phones and trunks can make the gateway remember: 32 s of 1,000 requests a second.
const maxTransactions = 32768

// incoming is a request that has arrived.
type incoming struct {
	*syntax.Message
	server *Server
	from   transport.Flow
	tag    string             // for the To header of its responses, if it has none
	tx     *serverTransaction // nil until remember
}

// serverKey matches a request to its transaction. It has more than RFC 3261 asks for, since some devices send no
// branch, or always the same.
type serverKey struct {
	branch, sentBy, callID string
	seq                    uint32
	method                 sip.RequestMethod
}

// keyAs is the key of the transaction that the request would have with that method.
func (r *incoming) keyAs(method sip.RequestMethod) serverKey {
	return serverKey{r.Via.Branch(), strings.ToLower(r.Via.SentBy), r.CallID, r.Seq, method}
}

func (r *incoming) key() serverKey {
	if r.Method == sip.ACK {
		return r.keyAs(sip.INVITE)
	}
	return r.keyAs(r.Method)
}

// serverTransaction is one request of a peer's. sipgo's state machine repeats its last response.
type serverTransaction struct {
	machine      *sip.ServerTx
	request      *incoming
	status       int // of the last response
	acknowledged bool
	onCancel     func(cancel *incoming)
}

// covers reports whether a request with the transaction's key belongs to it. The ACK of a 2xx belongs to the dialog.
func (t *serverTransaction) covers(r *incoming) bool { return r.Method != sip.ACK || t.status >= 300 }

// absorb takes a retransmission, or the ACK of a refusal.
func (t *serverTransaction) absorb(r *incoming) {
	if r.Method == sip.ACK && !t.acknowledged {
		t.acknowledged = true
		go discard(t.machine.Acks(), t.machine.Done())
	}
	_ = t.machine.Receive(r.SipgoRequest()) // it fails only for another method
}

// replyFlow sends responses to the source address, and to the source port unless the peer is without NAT, asks for no
// rport and listens on another.
func (r *incoming) replyFlow() transport.Flow {
	f := r.from
	source := f.Remote.Addr()
	sentBy := r.Via.Socket(f.Transport)
	if sentBy.Addr() != source || r.server.guard.Check(sentBy, source) != nil {
		return f
	}
	switch {
	case !f.IsStream() && !r.Via.Params.Has("rport"):
		f.Remote = sentBy
	case f.IsStream() && r.tx != nil: // a stranger cannot make the gateway open a connection
		f.Redial = sentBy
	}
	return f
}

// remember gives the request a transaction, which absorbs its retransmissions. Strangers' requests get none, and so
// cost no memory. It reports false if it has refused the request.
func (r *incoming) remember() bool {
	s := r.server
	if len(s.servers) >= maxTransactions && r.Method != sip.BYE {
		s.metrics.refuse(refusedOverload)
		r.reply(sip.StatusServiceUnavailable, "Retry-After: 5")
		return false
	}
	key := r.key()
	r.tx = &serverTransaction{request: r}
	r.SipgoRequest().SetTransport(strings.ToUpper(r.from.Transport))
	r.tx.machine = sip.NewServerTx(key.branch, r.SipgoRequest(), &wire{server: s, flow: r.replyFlow()}, silent)
	r.tx.machine.OnTerminate(func(string, error) {
		s.loop.Post(func() { delete(s.servers, key) })
	})
	_ = r.tx.machine.Init() // it only sets timers
	s.servers[key] = r.tx
	s.transport.Keep(r.from)
	if r.Method == sip.INVITE {
		r.reply(sip.StatusTrying)
	}
	return true
}

func (r *incoming) reply(status int, headers ...string) {
	r.replyWith(status, syntax.Body{}, headers...)
}

// refuse says why in a Warning header.
func (r *incoming) refuse(status int, why string, headers ...string) {
	if why != "" {
		headers = append(headers, "Warning: 399 "+syntax.Product+" "+syntax.Quote(why))
	}
	r.reply(status, headers...)
}

func (r *incoming) replyWith(status int, body syntax.Body, headers ...string) *sip.Response {
	response := syntax.Response{Status: status, ToTag: r.tag, Headers: headers, Body: body}.To(r.Message, r.from.Remote)
	if r.tx == nil {
		r.write(response)
		return response
	}
	r.tx.status = status
	_ = r.tx.machine.Respond(response) // a peer that cannot be answered times out
	return response
}

// write sends a response past the transaction, if there is one.
func (r *incoming) write(response *sip.Response) {
	_ = r.server.write(r.replyFlow(), response) // a peer that cannot be answered times out
}
