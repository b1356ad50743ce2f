package sipside

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/emiago/sipgo/sip"
	"golang.org/x/time/rate"

	"jinglesip/internal/base/mailbox"
	"jinglesip/mapping"
)

// Event is news of a Leg.
type Event struct {
	Type EventType
	// Remote is the peer's description, and with Ringing and Answered, Local is the one that it answers.
	Local, Remote *mapping.Session
	// Source is where the peer's messages come from.
	Source netip.Addr
	Status int
	// Text says in words what has happened.
	Text      string
	Tone      mapping.Tone
	Retry     time.Duration     // with Refused: when to offer again, or zero for never
	Redirects []mapping.Address // with Ended. One that names the gateway has no host, and one that names the trunk has its name.
	// Device is the address of the device behind a trusted proxy, as the proxy's Via reports it. Media may come from
	// there. It is invalid for a peer that is not behind one.
	Device netip.Addr
	// AnsweredElsewhere comes with Ended when the caller gave up because another device took the call (RFC 3326).
	AnsweredElsewhere bool
}

// EventType says what has happened.
type EventType uint8

// The types of event.
const (
	// Noted is a line for the call's timeline.
	Noted EventType = iota
	// Ringing says that the callee is being alerted. It may bring an early answer.
	Ringing
	// Answered brings the answer to an offer of the gateway's. The first one of a dialled call says that it is up.
	Answered
	// Confirmed says that the caller has acknowledged the gateway's answer.
	Confirmed
	// Offered asks for Answer or Refuse. Without a description it asks for an offer, which is given to Answer too.
	Offered
	// Refused says that an offer in mid-call has changed nothing.
	Refused
	// ToneReceived brings a key that came by INFO.
	ToneReceived
	// KeyframeRequested says that the peer has asked by INFO.
	KeyframeRequested
	// Ended is the last event. Its status is 200 for a BYE, and 487 for a CANCEL.
	Ended
)

// Leg is the SIP side of one call. Its methods are safe for concurrent use, return at once, and do nothing once it has
// ended. Only Dialog and Detach wait, for the server's goroutine.
type Leg struct {
	server   *Server
	notify   func(Event)
	dialog   dialog
	ended    bool // for its user; messages may still be due
	detached bool // another process is to go on with it
	up       bool // a 2xx to the first INVITE has been sent or received

	// perhapsUp marks a resumed call that may have been answered after it was last saved.
	perhapsUp bool

	inviteKey string
	dialling  *dialling // until the first INVITE of a dialled call is settled

	// The peer's INVITE or UPDATE that awaits the gateway's answer.
	pending      *incoming
	pendingOffer *mapping.Session
	ringing      reliableRinging
	// The 2xx that awaits the peer's ACK.
	unacknowledged *unacknowledged
	// The gateway's own offer in mid-call: one is under way, or waits for that ACK.
	offering bool
	waiting  *mapping.Session

	requests *rate.Limiter // the peer's, and its responses that cost one of ours
	// cutOffAt is when the gateway first found no connection to the peer.
	cutOffAt time.Time

	infos    []content // the first is under way
	probing  bool
	refresh  mailbox.Timer
	farewell string // the Reason of a BYE that waits for the ACK
}

func (s *Server) newLeg(d dialog) *Leg {
	const perSecond, burst = 20, 200
	return &Leg{server: s, dialog: d, requests: rate.NewLimiter(perSecond, burst)}
}

func (l *Leg) register() {
	l.server.legs[l.dialog.LocalTag] = l
	l.server.metrics.dialogs.Set(float64(len(l.server.legs)))
}

// do runs f on the loop, unless the leg has ended.
func (l *Leg) do(f func()) {
	l.server.loop.Post(func() {
		if !l.ended {
			f()
		}
	})
}

func (l *Leg) emit(e Event) {
	if !l.ended {
		e.Source = l.dialog.Source
		e.Device = l.dialog.Device
		l.notify(e)
	}
}

func (l *Leg) note(format string, args ...any) {
	l.emit(Event{Type: Noted, Text: fmt.Sprintf(format, args...)})
}

// End hangs up, in whichever way the state of the call demands. The status refuses a call that was not yet answered.
func (l *Leg) End(status int, why string) { l.do(func() { l.end(status, why) }) }

// fail ends the call for a cause of the leg's own.
func (l *Leg) fail(status int, why string) {
	l.emit(Event{Type: Ended, Status: status, Text: why})
	l.end(status, why)
}

func (l *Leg) end(status int, why string) {
	l.ended = true
	if why != "" {
		l.farewell = fmt.Sprintf("Reason: SIP;cause=%d;text=%s", status, quote(why))
	}
	if l.up {
		status, why = sip.StatusRequestTerminated, ""
	}
	if l.pending != nil {
		l.pending.refuse(status, why)
		l.pending = nil
	}
	if l.dialling != nil {
		l.dialling.cancel(nil)
	}
	switch {
	case l.unacknowledged != nil && l.unacknowledged.first: // a BYE must wait for the ACK (RFC 3261, section 15)
	case l.up || l.perhapsUp:
		l.bye(&l.dialog)
		l.forget()
	default:
		l.forget()
	}
}

func (l *Leg) bye(d *dialog) {
	bye := d.draft(sip.BYE)
	if l.farewell != "" {
		bye.headers = append(bye.headers, l.farewell)
	}
	l.server.askInDialog(d, bye, func(draft, outcome) {})
}

// forget drops the leg without a word to the peer.
func (l *Leg) forget() {
	s := l.server
	l.ended, l.notify = true, nil // transactions linger, and must not keep the call and its buffers alive
	l.refresh.Stop()
	l.ringing.timer.Stop()
	if l.unacknowledged != nil {
		l.unacknowledged.timer.Stop()
	}
	l.settleInvite()
	delete(s.legs, l.dialog.LocalTag)
	s.metrics.dialogs.Set(float64(len(s.legs)))
	s.checkIdle()
}

// settleInvite ends the time in which another INVITE would be a copy of this leg's.
func (l *Leg) settleInvite() {
	if l.server.invites[l.inviteKey] == l {
		delete(l.server.invites, l.inviteKey)
	}
}

// SendTone sends a key by INFO.
func (l *Leg) SendTone(tone mapping.Tone) {
	l.info(content{typeDTMFRelay, fmt.Sprintf("Signal=%c\r\nDuration=%d\r\n", tone.Key, tone.Duration.Milliseconds())})
}

// RequestKeyframe asks for one by INFO.
func (l *Leg) RequestKeyframe() { l.info(content{typeMediaControl, fastUpdate}) }

// info sends one INFO at a time, so that keys stay in order.
func (l *Leg) info(body content) {
	const longestQueue = 128
	l.do(func() {
		if !l.up || body.kind == typeMediaControl && len(l.infos) > 0 {
			return
		} else if len(l.infos) == longestQueue {
			l.server.metrics.refuse(refusedOverload)
			return
		}
		if l.infos = append(l.infos, body); len(l.infos) == 1 {
			l.sendInfo()
		}
	})
}

func (l *Leg) sendInfo() {
	d := l.dialog.draft(sip.INFO)
	d.body = l.infos[0]
	l.server.askInDialog(&l.dialog, d, func(_ draft, o outcome) {
		if o.status >= 300 && d.body.kind == typeDTMFRelay {
			l.note("a key sent by INFO was refused: %s", o.text)
		}
		if l.infos = l.infos[1:]; len(l.infos) > 0 && !l.ended {
			l.sendInfo()
		}
	})
}

// Probe asks whether the peer still has the call, and ends it if not.
func (l *Leg) Probe() {
	l.do(func() {
		if !l.up || l.probing {
			return
		}
		l.probing = true
		l.server.askInDialog(&l.dialog, l.dialog.draft(sip.OPTIONS), func(_ draft, o outcome) {
			l.probing = false
			l.endIfGone(o)
		})
	})
}

// endIfGone applies RFC 3261, section 12.2.1.2. A phone without a connection, as after a restart, gets time to make one.
func (l *Leg) endIfGone(o outcome) bool {
	const timeToReconnect = 2 * time.Minute
	if o.response != nil {
		l.cutOffAt = time.Time{}
	} else if o.status == sip.StatusServiceUnavailable {
		if l.cutOffAt.IsZero() {
			l.cutOffAt = time.Now()
			l.note("the SIP peer has no connection, and is given %s to make one", timeToReconnect)
		}
		if time.Since(l.cutOffAt) < timeToReconnect {
			return false
		}
	}
	gone := o.response == nil || o.status == sip.StatusCallTransactionDoesNotExists || o.status == sip.StatusRequestTimeout
	if gone && !l.ended {
		l.fail(sip.StatusRequestTimeout, "the SIP peer has gone: "+o.text)
	}
	return gone
}
