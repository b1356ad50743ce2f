package sipside

import (
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"sync/atomic"
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/internal/base/mailbox"
	"jinglesip/mapping"
	"jinglesip/sipside/internal/syntax"
	"jinglesip/sipside/internal/transport"
)

// transactionTimeout is 64*T1, after which RFC 3261 gives a request up.
const transactionTimeout = 32 * time.Second

const (
	tokenLength  = 20
	tokenPattern = "[a-z2-7]{20}"
)

// newToken makes a branch, a tag or a Call-ID that nobody can guess.
func newToken() string { return strings.ToLower(rand.Text()[:tokenLength]) }

// silent is for sipgo's transactions, which would log whole messages.
var silent = slog.New(slog.DiscardHandler)

var errSilent = errors.New("it does not answer")

// outcome is a response, or the status that stands in for one that never came (RFC 3261, section 8.1.3.1). That is 408
// for silence, 503 for a transport that has failed, and 502 for a response that cannot be read.
type outcome struct {
	status   int
	text     string
	response *syntax.Message // nil if none came
	from     transport.Flow
	// unsent says that the request is known never to have left.
	unsent bool
}

func (o outcome) isProvisional() bool { return o.status < 200 }
func (o outcome) isSuccess() bool     { return o.status >= 200 && o.status < 300 }

// isTransportFailure reports whether there was no way to send the request, or to get its response.
func (o outcome) isTransportFailure() bool {
	return o.response == nil && o.status == sip.StatusServiceUnavailable
}

// isServerFailure reports whether another server of the same domain is worth trying (RFC 3263, section 4.3).
func (o outcome) isServerFailure() bool {
	return o.response == nil || o.status == sip.StatusServiceUnavailable
}

// isInDoubt reports whether the peer may have acted on the request, although no response says so.
func (o outcome) isInDoubt() bool { return o.response == nil && !o.unsent }

// retryAfter is the wait that a refusal asks for.
func (o outcome) retryAfter() (wait time.Duration, asked bool) {
	if o.response == nil {
		return 0, false
	}
	seconds, asked := o.response.Number("Retry-After")
	return time.Duration(seconds) * time.Second, asked
}

// silence is the outcome for a server that is given up before its transaction times out.
func silence(f transport.Flow) outcome {
	return outcome{status: sip.StatusRequestTimeout, text: f.String() + " does not answer", from: f}
}

type clientState uint8

const (
	clientCalling    clientState = iota // nothing has come yet
	clientProceeding                    // a provisional response has come
	clientCompleted                     // a final response has come, or the request has failed
)

// clientKey matches a response to its request. A CANCEL shares its branch with an INVITE.
type clientKey struct {
	branch string
	cancel bool
}

func clientKeyOf(branch string, method sip.RequestMethod) clientKey {
	return clientKey{branch: strings.ToLower(branch), cancel: method == sip.CANCEL}
}

// clientTransaction is one request of the gateway's. sipgo's state machine repeats it, and times it out.
type clientTransaction struct {
	server  *Server
	machine *sip.ClientTx   // nil if the request could not be written
	request *syntax.Message // likewise
	flow    transport.Flow
	sentAt  time.Time
	handle  func(outcome)
	state   clientState
	unsent  bool // as in outcome
	// unreadable says what was wrong with a response that was dropped, if one was.
	unreadable error
	// refused runs while the refusal of an INVITE may be repeated (timer D).
	refused mailbox.Timer
}

func (t *clientTransaction) isOpen() bool { return t.state != clientCompleted }

// needsConnection is false for an INVITE that rings, whose answer may well come over a new connection.
func (t *clientTransaction) needsConnection() bool {
	return t.state == clientCalling || (t.state == clientProceeding && t.request.Method != sip.INVITE)
}

// send starts a transaction. handle gets each provisional response and the first final one, and for an INVITE every
// 2xx. It is never called before send returns.
func (s *Server) send(request syntax.Request, f transport.Flow, handle func(outcome)) *clientTransaction {
	return s.sendVia(request, f, s.via(f), handle)
}

func (s *Server) sendVia(request syntax.Request, f transport.Flow, via string, handle func(outcome)) *clientTransaction {
	t := &clientTransaction{server: s, flow: f, sentAt: time.Now(), handle: handle}
	if err := t.start(request, via); err != nil {
		t.unsent = true
		s.loop.Post(func() { t.fail(sip.StatusServiceUnavailable, err) })
	}
	return t
}

func (t *clientTransaction) start(request syntax.Request, via string) error {
	s := t.server
	message, err := request.Message(via)
	if err != nil {
		return err
	}
	t.request = message
	key := clientKeyOf(t.request.Via.Branch(), request.Method)
	connection := &wire{server: s, flow: t.flow}
	t.request.SipgoRequest().SetTransport(strings.ToUpper(t.flow.Transport))
	t.machine = sip.NewClientTx(key.branch, t.request.SipgoRequest(), connection, silent)
	t.machine.OnTerminate(func(_ string, cause error) {
		s.loop.Post(func() { t.terminated(key, cause) })
	})
	if t.machine.Init() != nil {
		return *connection.failure.Load()
	}
	s.clients[key] = t
	return nil
}

// terminated follows the end of sipgo's state machine.
func (t *clientTransaction) terminated(key clientKey, cause error) {
	s := t.server
	if !t.refused.Running() {
		delete(s.clients, key)
	}
	// A connection that has been silent all this time has died unnoticed, and would swallow the next request too.
	timedOut := t.isOpen() && errors.Is(cause, sip.ErrTransactionTimeout)
	if timedOut && t.flow.IsStream() && !s.transport.HeardSince(t.flow, t.sentAt) {
		s.transport.Disconnect(t.flow, errSilent)
	}
	t.fail(sip.StatusRequestTimeout, errSilent)
}

// fail ends a transaction that has had no final response.
func (t *clientTransaction) fail(status int, cause error) {
	defer t.server.checkIdle()
	if !t.isOpen() {
		return
	}
	t.abandon()
	t.state = clientCompleted
	o := outcome{status: status, text: fmt.Sprintf("%s cannot be reached: %v", t.flow, cause), from: t.flow, unsent: t.unsent}
	if t.unreadable != nil {
		o.status = sip.StatusBadGateway
		o.text = fmt.Sprintf("the response of %s cannot be read: %v", t.flow, t.unreadable)
	}
	t.handle(o)
}

// abandon stops a transaction that may never end by itself, as an INVITE does after a provisional response. Its
// outcome is then silence.
func (t *clientTransaction) abandon() {
	if t.machine != nil && t.isOpen() {
		t.machine.Terminate()
	}
}

// handleUnreadableResponse keeps a peer that answers from being reported as silent. Unless the response is known to be
// final, a later one may do better.
func (s *Server) handleUnreadableResponse(partial *syntax.Message, branch string, cause error) {
	t := s.clients[clientKeyOf(branch, partial.Method)]
	if t == nil {
		return
	}
	t.unreadable = cause
	if partial.Status >= 200 {
		t.fail(sip.StatusBadGateway, cause)
	}
}

func (s *Server) handleResponse(response *syntax.Message, from transport.Flow) {
	t := s.clients[clientKeyOf(response.Via.Branch(), response.Method)]
	if t == nil || t.request.Method != response.Method {
		s.logFault(slog.LevelDebug, "a SIP message is dropped", from, "the response fits no request")
		return
	}
	text := fmt.Sprintf("%d %.80s", response.Status, mapping.Printable(response.Reason))
	o := outcome{status: response.Status, text: text, response: response, from: from}
	isInvite := t.request.Method == sip.INVITE
	if isInvite && o.status >= 300 {
		t.acknowledgeRefusal(response)
	} else if t.isOpen() {
		t.feedMachine(response)
	}
	switch {
	case t.isOpen() && o.isProvisional():
		t.state = clientProceeding
		t.unreadable = nil
	case t.isOpen():
		t.state = clientCompleted
	case !isInvite || !o.isSuccess():
		return // it is a repeat
	}
	t.handle(o)
	s.checkIdle()
}

// feedMachine lets sipgo's state machine see a response. That offers it on a channel, and waits until it is taken.
func (t *clientTransaction) feedMachine(response *syntax.Message) {
	fed := make(chan struct{})
	go discard(t.machine.Responses(), fed)
	t.machine.Receive(response.SipgoResponse())
	close(fed)
}

func discard[T any](messages <-chan T, until <-chan struct{}) {
	select {
	case <-messages:
	case <-until:
	}
}

// acknowledgeRefusal takes over from sipgo's state machine, which sleeps for 4 s before it answers a repeated refusal.
func (t *clientTransaction) acknowledgeRefusal(refusal *syntax.Message) {
	s := t.server
	if t.isOpen() {
		key := clientKeyOf(t.request.Via.Branch(), sip.INVITE)
		t.refused.Set(s.loop, transactionTimeout, func() { delete(s.clients, key) })
		t.machine.Terminate()
	}
	to := refusal.Value("To")
	if to == "" {
		to = t.request.Value("To")
	}
	s.sendOnce(companion(t.request, sip.ACK, to), t.flow, t.request.Value("Via"))
}

// cancelInvite sends the CANCEL of an INVITE.
func (s *Server) cancelInvite(invite *syntax.Message, f transport.Flow, headers ...string) {
	cancel := companion(invite, sip.CANCEL, invite.Value("To")).With(headers...)
	s.sendVia(cancel, f, invite.Value("Via"), func(outcome) {})
}

// companion is a request that belongs to an INVITE's own transaction: its CANCEL, or the ACK of its refusal.
func companion(invite *syntax.Message, method sip.RequestMethod, to string) syntax.Request {
	headers := []string{"From: " + invite.Value("From"), "To: " + to, "Call-ID: " + invite.CallID}
	for _, route := range invite.Values("Route") {
		headers = append(headers, "Route: "+route)
	}
	return syntax.Request{Method: method, URI: invite.URI.String(), Seq: invite.Seq, Headers: headers}
}

// sendOnce sends an ACK, which has no transaction. If it is lost, the peer repeats its response.
func (s *Server) sendOnce(ack syntax.Request, f transport.Flow, via string) {
	if message, err := ack.Message(via); err == nil {
		_ = s.write(f, message.SipgoRequest())
	}
}

// wire is a flow as sipgo's transactions want it. They write to it from their own timers too.
type wire struct {
	server *Server
	flow   transport.Flow
	// failure is the last write's error, which sipgo passes on only as a part of a text of its own.
	failure atomic.Pointer[error]
}

func (w *wire) WriteMsg(m sip.Message) error {
	err := w.server.write(w.flow, m)
	w.failure.Store(&err)
	return err
}

func (w *wire) LocalAddr() net.Addr  { return net.UDPAddrFromAddrPort(w.flow.Local) }
func (*wire) Ref(int) int            { return 1 }
func (*wire) TryClose() (int, error) { return 1, nil }
func (*wire) Close() error           { return nil }
