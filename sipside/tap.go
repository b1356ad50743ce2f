package sipside

import (
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/sipside/internal/syntax"
	"jinglesip/sipside/internal/transport"
)

// Packet is a SIP message of a call as it was on the wire, except that its secrets are overwritten with X.
type Packet struct {
	At       time.Time
	Outgoing bool
	// Transport is "udp", "tcp" or "tls".
	Transport string
	// Local is the address that the gateway announces to the peer at Remote.
	Local, Remote netip.AddrPort
	// Summary is a request's method, or a response's status and phrase.
	Summary string
	Text    string
}

const (
	// maxUnclaimed bounds the latest messages that may turn out to be the start of a call: an INVITE and its challenge.
	maxUnclaimed = 64
	// maxUntapped bounds the messages that a leg keeps until Tap is called.
	maxUntapped = 32
)

// transmission is a message that has been sent or received. Its secrets are still in it.
type transmission struct {
	at       time.Time
	outgoing bool
	flow     transport.Flow
	callID   string
	method   sip.RequestMethod
	text     string
}

func receivedOn(f transport.Flow, m *syntax.Message, data []byte) transmission {
	return transmission{at: time.Now(), flow: f, callID: m.CallID, method: m.Method, text: string(data)}
}

// write sends a message. It may be called from any goroutine.
func (s *Server) write(f transport.Flow, m sip.Message) error {
	sent := transmission{at: time.Now(), outgoing: true, flow: f, text: m.String()}
	sent.callID, sent.method = syntax.Identify(m)
	// The trace is queued before the message leaves, so that the peer's answer cannot come before it.
	var failed atomic.Bool
	s.loop.Post(func() {
		if !failed.Load() {
			s.trace(sent)
		}
	})
	err := s.transport.Write(f, []byte(sent.text))
	failed.Store(err != nil)
	return err
}

// tracer gives each message to the legs that have its Call-ID. It belongs to the loop.
type tracer struct {
	taps      map[string][]*tap // by Call-ID
	unclaimed []transmission    // the oldest first
}

type tap struct {
	listen   func(Packet) // nil until Tap is called
	untapped []transmission
	closing  bool // its leg has ended
}

// Tap has listen hear every message of the leg, from its first INVITE until 32 s after its end. It may be called once,
// also just after the end. listen runs on the server's goroutine, and must not block.
func (l *Leg) Tap(listen func(Packet)) {
	l.server.loop.Post(func() {
		untapped := l.tap.untapped
		l.tap.listen = listen
		l.tap.untapped = nil
		for _, t := range untapped {
			l.server.pass(l.tap, t)
		}
	})
}

func (s *Server) trace(t transmission) {
	claimed := false
	for _, tap := range s.tracer.taps[t.callID] {
		s.pass(tap, t)
		claimed = claimed || !tap.closing
	}
	if !claimed && (t.method == sip.INVITE || t.method == sip.ACK) {
		if len(s.tracer.unclaimed) == maxUnclaimed {
			s.tracer.unclaimed = slices.Delete(s.tracer.unclaimed, 0, 1)
		}
		s.tracer.unclaimed = append(s.tracer.unclaimed, t)
	}
}

func (s *Server) pass(tap *tap, t transmission) {
	if tap.listen == nil {
		if len(tap.untapped) < maxUntapped {
			tap.untapped = append(tap.untapped, t)
		}
		return
	}
	text, summary := syntax.Redact(t.text)
	tap.listen(Packet{
		At:        t.at,
		Outgoing:  t.outgoing,
		Transport: t.flow.Transport,
		Local:     s.announced(t.flow),
		Remote:    t.flow.Remote,
		Summary:   summary,
		Text:      text,
	})
}

// openTap starts to follow the leg's Call-ID, and claims the messages that have led to the leg.
func (l *Leg) openTap() {
	tracer := &l.server.tracer
	callID := l.dialog.CallID
	tracer.remove(callID, func(old *tap) bool { return old.closing }) // some peers use a Call-ID again for their next call
	tracer.taps[callID] = append(tracer.taps[callID], l.tap)
	isOwn := func(t transmission) bool { return t.callID == callID && t.flow.Remote.Addr() == l.dialog.Source }
	for _, t := range tracer.unclaimed {
		if isOwn(t) {
			l.server.pass(l.tap, t)
		}
	}
	tracer.unclaimed = slices.DeleteFunc(tracer.unclaimed, isOwn)
}

// closeTap leaves time for the call's last messages.
func (l *Leg) closeTap() {
	own := l.tap
	s := l.server
	callID := l.dialog.CallID
	own.closing = true
	s.later(func() { s.tracer.remove(callID, func(t *tap) bool { return t == own }) })
}

func (t *tracer) remove(callID string, match func(*tap) bool) {
	t.taps[callID] = slices.DeleteFunc(t.taps[callID], match)
	if len(t.taps[callID]) == 0 {
		delete(t.taps, callID)
	}
}
