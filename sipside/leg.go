package sipside

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/emiago/sipgo/sip"
	"golang.org/x/time/rate"

	"jinglesip/internal/base/mailbox"
	"jinglesip/sipside/internal/syntax"
)

// phase is how far a leg has come.
//
//	Dial:   dialling -----------------> confirmed -> ended
//	INVITE: alerting -> answered -----> confirmed -> ended
//	        answered or confirmed ----> closing ---> ended
//	Resume: interrupted or confirmed --------------> ended
//
// A leg may end from any phase, and be detached from any before closing.
type phase uint8

const (
	// phaseDialling means that the gateway's first INVITE has no 2xx yet.
	phaseDialling phase = iota
	// phaseAlerting means that the peer's first INVITE awaits the gateway's answer.
	phaseAlerting
	// phaseInterrupted is that of a resumed call which was not up when it was stored, and may have been answered since.
	phaseInterrupted
	// phaseAnswered means that the gateway's 2xx to the first INVITE awaits its ACK.
	phaseAnswered
	// phaseConfirmed means that the call is up.
	phaseConfirmed
	// phaseClosing means that the call has ended, but that its BYE must wait: for that ACK (RFC 3261, section 15), or
	// until the peer has heard how its transfer went.
	phaseClosing
	// phaseDetached means that another process is to go on with the call, to which the peer repeats its requests.
	phaseDetached
	// phaseEnded means that the server has forgotten the leg. Its last transactions may still run.
	phaseEnded
)

// Leg is the SIP side of one call. Its methods are safe for concurrent use, return at once, and do nothing once it has
// ended. Only Dialog, Detach and Announced wait, for the server's goroutine.
type Leg struct {
	server      *Server
	notify      func(Event)
	phase       phase
	dialog      dialog
	negotiation negotiation

	// These are for the first INVITE.
	inviteKey inviteKey
	dialling  *dialling // of a dialled call, until it is up
	ringing   ringing   // of a peer's call
	expiry    mailbox.Timer

	// requests limits the peer's requests, and its responses that cost one of the gateway's.
	requests     *rate.Limiter
	sessionTimer mailbox.Timer
	infos        []syntax.Body // the first is under way
	probing      bool
	cutOffAt     time.Time // when the gateway first found no connection to the peer
	byeHeaders   []string

	transfer *transfer // the peer's REFER that is under way, or nil
	referral *referral // likewise the gateway's
	tap      *tap
}

func (s *Server) newLeg(d dialog, initial phase) *Leg {
	const (
		requestsPerSecond = 20
		requestsAtOnce    = 200
	)
	return &Leg{server: s, phase: initial, dialog: d, tap: &tap{}, requests: rate.NewLimiter(requestsPerSecond, requestsAtOnce)}
}

// isLive reports whether the call goes on for the leg's user.
func (l *Leg) isLive() bool { return l.phase < phaseClosing }

// isUp reports whether the call has been answered, and goes on.
func (l *Leg) isUp() bool { return l.phase == phaseAnswered || l.phase == phaseConfirmed }

// register lets requests find the leg.
func (l *Leg) register() {
	l.server.legs[l.dialog.LocalTag] = l
	l.openTap()
	l.server.metrics.dialogs.Set(float64(len(l.server.legs)))
}

// legOf returns the leg that has a request's Call-ID and tags, or nil.
func (s *Server) legOf(r *incoming) *Leg {
	l := s.legs[r.To.Tag()]
	if l == nil || l.dialog.CallID != r.CallID {
		return nil
	}
	if l.earlyFork(r) != nil || (l.dialling == nil && r.From.Tag() == l.dialog.RemoteTag) {
		return l
	}
	return nil
}

// do runs a step on the loop, unless the call has ended by then.
func (l *Leg) do(step func()) {
	l.server.loop.Post(func() {
		if l.isLive() {
			step()
		}
	})
}

func (l *Leg) emit(e Event) {
	if !l.isLive() {
		return
	}
	if e.Type == Ended {
		l.abandonReferral()
	}
	e.Source = l.dialog.Source
	e.Device = l.dialog.Device
	l.notify(e)
}

// note adds a line to the call's timeline.
func (l *Leg) note(format string, args ...any) {
	l.emit(Event{Type: Noted, Text: fmt.Sprintf(format, args...)})
}

// noteFaults puts the parts of a message that were ignored on the timeline.
func (l *Leg) noteFaults(m *syntax.Message) {
	for _, fault := range m.Faults {
		l.note("a part of a SIP message is ignored: %s", fault)
	}
}

// End hangs up, in whichever way the state of the call demands. The status refuses a call that was not yet answered.
func (l *Leg) End(status int, why string) { l.do(func() { l.end(status, why) }) }

// fail ends the call for a cause of the leg's own.
func (l *Leg) fail(status int, why string) {
	l.emit(Event{Type: Ended, Status: status, Text: why})
	l.end(status, why)
}

func (l *Leg) end(status int, why string) {
	if why != "" && l.isLive() {
		l.byeHeaders = []string{fmt.Sprintf("Reason: SIP;cause=%d;text=%s", status, syntax.Quote(why))}
	}
	if l.isLive() {
		l.abortTransfer()
	}
	switch l.phase {
	case phaseDialling:
		l.negotiation.refuse(status, why) // an early UPDATE may be open
		l.dialling.cancelAll()
	case phaseAlerting:
		l.negotiation.refuse(status, why)
	case phaseInterrupted:
		// If the answer has left before the restart, the refusal comes too late, and only a BYE ends the call.
		if l.negotiation.state == answerOwed {
			l.negotiation.refuse(status, why)
			l.sendBye(&l.dialog)
		}
	case phaseAnswered, phaseClosing:
		if l.negotiation.awaitsAck() {
			l.phase = phaseClosing
			return
		}
		l.sendBye(&l.dialog)
	case phaseConfirmed:
		l.negotiation.refuse(sip.StatusRequestTerminated, "")
		if l.isReportingTransfer() {
			l.phase = phaseClosing
			return
		}
		l.sendBye(&l.dialog)
	case phaseDetached, phaseEnded:
		return
	}
	l.forget()
}

func (l *Leg) sendBye(d *dialog) {
	l.server.askInDialog(d, d.request(sip.BYE).With(l.byeHeaders...), ignoreOutcome)
}

// retire stops all that the leg would do by itself.
func (l *Leg) retire(final phase) {
	l.phase = final
	l.notify = nil // transactions linger, and must not keep the call and its buffers alive
	l.expiry.Stop()
	l.sessionTimer.Stop()
	l.ringing.repeater.Stop()
	l.negotiation.repeater.Stop()
	l.releaseInviteKey()
	l.closeTap()
	if l.referral != nil {
		l.referral.deadline.Stop()
	}
}

// forget drops the leg without a word to the peer.
func (l *Leg) forget() {
	s := l.server
	l.retire(phaseEnded)
	tag := l.dialog.LocalTag
	delete(s.legs, tag)
	s.endedDialogs[tag] = l.dialog.CallID
	s.later(func() { delete(s.endedDialogs, tag) })
	s.metrics.dialogs.Set(float64(len(s.legs)))
	s.checkIdle()
}

// releaseInviteKey ends the time in which another INVITE would be a copy of this leg's.
func (l *Leg) releaseInviteKey() {
	if l.server.invites[l.inviteKey] == l {
		delete(l.server.invites, l.inviteKey)
	}
}

// Announced is the gateway's address in the Contact that the peer was told. It is invalid before a dialled call has
// been answered. It waits for the server's goroutine.
func (l *Leg) Announced() (address netip.AddrPort) {
	l.server.loop.Wait(func() {
		if flow := l.dialog.nextHop(); flow.Remote.IsValid() {
			address = l.server.announced(flow)
		}
	})
	return address
}

// Probe asks whether the peer still has the call, and ends it if not.
func (l *Leg) Probe() {
	l.do(func() {
		if !l.isUp() || l.probing {
			return
		}
		l.probing = true
		l.server.askInDialog(&l.dialog, l.dialog.request(sip.OPTIONS), func(_ syntax.Request, o outcome) {
			l.probing = false
			l.endIfGone(o)
		})
	})
}

// endIfGone ends the call if the outcome of a request in it shows that the peer has gone (RFC 3261, section 12.2.1.2).
// A phone without a connection, as after a restart of the gateway, gets time to make one.
func (l *Leg) endIfGone(o outcome) {
	const timeToReconnect = 2 * time.Minute
	gone := o.status == sip.StatusCallTransactionDoesNotExists || o.status == sip.StatusRequestTimeout
	switch {
	case !o.isTransportFailure():
		l.cutOffAt = time.Time{}
	case l.cutOffAt.IsZero():
		l.cutOffAt = time.Now()
		l.note("the SIP peer has no connection, and is given %s to make one", timeToReconnect)
	default:
		gone = time.Since(l.cutOffAt) >= timeToReconnect
	}
	if gone && l.isLive() {
		l.fail(sip.StatusRequestTimeout, "the SIP peer has gone: "+o.text)
	}
}
