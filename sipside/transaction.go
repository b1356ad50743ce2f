package sipside

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"

	"github.com/emiago/sipgo/sip"

	"jinglesip/mapping"
)

// maxTransactions bounds what phones and trunks can make the gateway remember: 32 s of 1,000 requests a second.
const maxTransactions = 32768

// silent is for sipgo's transactions, which would log whole messages.
var silent = slog.New(slog.DiscardHandler)

// outcome is a response, or the status that stands in for one that never came (RFC 3261, section 8.1.3.1).
type outcome struct {
	status   int
	text     string
	response *sip.Response // nil if none came
	from     flow
}

type clientTransaction struct {
	tx       *sip.ClientTx
	request  *sip.Request
	flow     flow
	handle   func(outcome)
	answered bool // any response has come
	final    bool
}

// send starts a transaction. handle gets each provisional response and the first final one, and for an INVITE every
// 2xx. It is never called before send returns.
func (s *Server) send(d draft, f flow, handle func(outcome)) *clientTransaction {
	return s.sendVia(d, f, s.transport.via(f), handle)
}

func (s *Server) sendVia(d draft, f flow, via string, handle func(outcome)) *clientTransaction {
	t := &clientTransaction{flow: f, handle: handle}
	var key string
	var err error
	if t.request, err = d.request(via); err == nil {
		t.request.SetTransport(strings.ToUpper(f.Transport))
		key, err = sip.ClientTxKeyMake(t.request)
	}
	if err == nil {
		t.tx = sip.NewClientTx(key, t.request, wire{s.transport, f}, silent)
		err = t.tx.Init()
	}
	if err != nil {
		s.loop.Post(func() { s.fail(t, sip.StatusServiceUnavailable, cause(err)) })
		return t
	}
	s.clients[key] = t
	t.tx.OnTerminate(func(string, error) {
		s.loop.Post(func() {
			delete(s.clients, key)
			s.fail(t, sip.StatusRequestTimeout, errors.New("it does not answer"))
		})
	})
	return t
}

// cause leaves out what sipgo adds to a socket's error.
func cause(err error) error {
	_, after, found := strings.Cut(err.Error(), `": `)
	if !found {
		return err
	}
	return errors.New(strings.TrimSuffix(after, ". "+sip.ErrTransactionTransport.Error()))
}

func (s *Server) fail(t *clientTransaction, status int, err error) {
	if !t.final {
		t.final = true
		t.handle(outcome{status: status, text: fmt.Sprintf("%s cannot be reached: %v", t.flow, err), from: t.flow})
	}
	s.checkIdle()
}

// abandon stops a transaction that may never end by itself, as an INVITE does after a provisional response.
func (t *clientTransaction) abandon() {
	if t.tx != nil && !t.final {
		t.tx.Terminate()
	}
}

func (s *Server) connectionLost(f flow, err error) {
	for _, t := range s.clients {
		if !t.answered && (t.flow.key() == f.key() || t.flow.redialled().key() == f.key()) {
			s.fail(t, sip.StatusServiceUnavailable, err)
			t.tx.Terminate()
		}
	}
}

func (s *Server) handleResponse(r *sip.Response, from flow) {
	key, err := sip.ClientTxKeyMake(r)
	t := s.clients[key]
	if err != nil || r.To() == nil || r.StatusCode < 100 || r.StatusCode > 699 {
		s.metrics.refuse(refusedMalformed)
		return
	} else if t == nil {
		return
	}
	fed := make(chan struct{})
	go discard(t.tx.Responses(), fed)
	t.tx.Receive(r)
	close(fed)
	if !t.final || r.IsSuccess() && t.request.IsInvite() {
		t.answered, t.final = true, !r.IsProvisional()
		t.handle(outcome{status: r.StatusCode, text: statusText(r), response: r, from: from})
		s.checkIdle()
	}
}

// discard takes a message that one of sipgo's state machines offers on a channel, and would wait with.
func discard[T any](messages <-chan T, until <-chan struct{}) {
	select {
	case <-messages:
	case <-until:
	}
}

// incoming is a request that has arrived.
type incoming struct {
	*sip.Request
	server *Server
	from   flow
	tag    string // for the To header, if it has none
	tx     *serverTransaction
}

type serverTransaction struct {
	tx           *sip.ServerTx
	request      *incoming
	status       int // of the last response
	onCancel     func()
	acknowledged bool
	elsewhere    bool // its CANCEL says that another device has answered
}

// absorb takes a retransmission, or the ACK of a refusal.
func (t *serverTransaction) absorb(r *incoming) {
	if r.IsAck() && !t.acknowledged {
		t.acknowledged = true
		go discard(t.tx.Acks(), t.tx.Done())
	}
	_ = t.tx.Receive(r.Request) // the method has matched
}

// replyFlow sends responses to the source address, and to the source port unless the peer is without NAT, asks for no
// rport and listens on another.
func (r *incoming) replyFlow() flow {
	f, via := r.from, r.Via()
	sentBy := socketOf(sip.Uri{Host: via.Host, Port: via.Port}, f.Transport)
	if sentBy.Addr() != f.Remote.Addr() || r.server.guard.Check(sentBy, f.Remote.Addr()) != nil {
		return f
	}
	if f.Transport == udp && !via.Params.Has("rport") {
		f.Remote = sentBy
	} else if f.Transport != udp && r.tx != nil {
		f.Redial = sentBy
	}
	return f
}

// remember gives the request a transaction, which absorbs its retransmissions. Strangers' requests get none, and so
// cost no memory.
func (r *incoming) remember() bool {
	s := r.server
	key, _ := sip.ServerTxKeyMake(r.Request) // handleRequest has checked it
	if len(s.servers) >= maxTransactions && r.Method != sip.BYE {
		s.metrics.refuse(refusedOverload)
		r.reply(sip.StatusServiceUnavailable, "Retry-After: 5")
		return false
	}
	r.tx = &serverTransaction{request: r}
	r.tx.tx = sip.NewServerTx(key, r.Request, wire{s.transport, r.replyFlow()}, silent)
	_ = r.tx.tx.Init() // it only sets timers
	s.servers[key] = r.tx
	r.tx.tx.OnTerminate(func(string, error) { s.loop.Post(func() { delete(s.servers, key) }) })
	s.transport.keep(r.from)
	if r.IsInvite() {
		r.reply(sip.StatusTrying)
	}
	return true
}

func (r *incoming) reply(status int, headers ...string) *sip.Response {
	return r.replyWith(status, content{}, headers...)
}

// refuse says why in a Warning header.
func (r *incoming) refuse(status int, why string, headers ...string) {
	if why != "" {
		headers = append(headers, "Warning: 399 "+product+" "+quote(why))
	}
	r.reply(status, headers...)
}

func (r *incoming) replyWith(status int, body content, headers ...string) *sip.Response {
	response := sip.NewResponseFromRequest(r.Request, status, phrases[status], []byte(body.text))
	if to := response.To(); to != nil && r.tag != "" && status != sip.StatusTrying {
		to.Params.Add("tag", r.tag)
	}
	if body.text != "" {
		headers = append(headers, "Content-Type: "+body.kind)
	}
	for _, line := range append(headers, "Server: "+product) {
		name, text, _ := strings.Cut(mapping.Printable(line), ": ")
		response.AppendHeader(sip.NewHeader(name, text))
	}
	if r.tx == nil {
		r.resend(response)
	} else {
		r.tx.status = status
		_ = r.tx.tx.Respond(response) // a peer that cannot be answered times out
	}
	return response
}

func (r *incoming) resend(response *sip.Response) {
	_ = wire{r.server.transport, r.replyFlow()}.WriteMsg(response) // as above
}
