package sipside

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/mapping"
)

// fromPeer reports whether a request with the dialog's tags also comes from its peer, and refuses it if not. A phone
// that has changed networks may prove itself.
func (l *Leg) fromPeer(r *incoming) bool {
	s, d, ip := l.server, &l.dialog, r.from.Remote.Addr()
	if fork := l.earlyFork(r); fork != nil {
		d = &fork.dialog
	}
	if t := s.trunkNamed(d.Peer.Trunk); ip == d.Source || ip == d.Flow.Remote.Addr() || t != nil && t.owns(ip) {
		s.spoil(r)
		return true
	}
	if r.IsAck() || !s.admit(r) {
		return false
	}
	if d.Peer.Phone != "" {
		user, ok := s.authenticate(r)
		if ok && user == d.Peer.Phone {
			d.Source = ip
			return true
		} else if !ok {
			return false
		}
	}
	s.metrics.refuse(refusedStranger)
	r.reply(sip.StatusForbidden)
	return false
}

func (l *Leg) handleRequest(r *incoming) {
	if !l.fromPeer(r) {
		return
	}
	if r.IsAck() {
		l.handleAck(r)
		return
	}
	last := r.Method == sip.BYE && l.dialling == nil
	if !last && !l.requests.Allow() { // each takes a place in the table of transactions that all peers share
		l.server.metrics.refuse(refusedRate)
		r.refuse(sip.StatusInternalServerError, "too many requests in this call", "Retry-After: 1")
		return
	}
	if !r.remember() || !last && r.unsupported() {
		return
	}
	// An INFO that was overtaken may hold a key, and a BYE is never wrong.
	seq := r.CSeq().SeqNo
	if seq < l.dialog.RemoteSeq && r.Method != sip.INFO && r.Method != sip.BYE {
		r.refuse(sip.StatusInternalServerError, "the CSeq is lower than that of an earlier request")
		return
	}
	if l.earlyFork(r) == nil {
		l.dialog.RemoteSeq = max(seq, l.dialog.RemoteSeq)
	}
	switch r.Method {
	case sip.BYE:
		l.handleBye(r)
	case sip.INVITE, sip.UPDATE:
		l.handleOffer(r)
	case sip.INFO:
		l.handleInfo(r)
	case sip.PRACK:
		if rack := strings.Fields(value(r, "RAck")); l.ringing.rseq == 0 || len(rack) == 0 || rack[0] != fmt.Sprint(l.ringing.rseq) {
			r.reply(sip.StatusCallTransactionDoesNotExists)
			return
		}
		l.ringing.timer.Stop()
		l.note("PRACK")
		r.reply(sip.StatusOK)
	default:
		r.replyToOther()
	}
}

func (l *Leg) handleBye(r *incoming) {
	r.reply(sip.StatusOK)
	if l.dialling != nil { // only that fork is over
		return
	}
	if l.pending != nil {
		l.pending.reply(sip.StatusRequestTerminated)
	}
	text := "the SIP peer hung up"
	if reason := value(r, "Reason"); reason != "" {
		text += fmt.Sprintf(" (%.100s)", mapping.Printable(reason))
	}
	l.emit(Event{Type: Ended, Status: sip.StatusOK, Text: text})
	l.forget()
}

func (l *Leg) handleInfo(r *incoming) {
	switch kind := contentType(r); {
	case len(r.Body()) == 0:
	case kind == typeDTMFRelay || kind == typeDTMF:
		tone, ok := toneOf(kind, r.Body())
		if !ok {
			r.refuse(sip.StatusBadRequest, "the signal is none of "+mapping.Keys)
			return
		}
		l.emit(Event{Type: ToneReceived, Tone: tone})
	case kind == typeMediaControl:
		if bytes.Contains(r.Body(), []byte("picture_fast_update")) {
			l.emit(Event{Type: KeyframeRequested})
		}
	default:
		r.reply(sip.StatusUnsupportedMediaType, "Accept: "+strings.Join([]string{typeDTMFRelay, typeDTMF, typeMediaControl}, ", "))
		return
	}
	r.reply(sip.StatusOK)
}

// handleOffer takes a re-INVITE or an UPDATE (RFC 3261, section 14.2, and RFC 3311).
func (l *Leg) handleOffer(r *incoming) {
	offer, ok := r.offer()
	if !ok || r.intervalTooSmall() {
		return
	}
	if u := l.unacknowledged; u != nil && !u.offers { // this request has overtaken the ACK
		if l.waiting != nil {
			l.waiting = nil
			l.postpone()
		}
		l.acknowledged()
	}
	fork := l.earlyFork(r)
	switch {
	case l.ended:
		r.reply(sip.StatusCallTransactionDoesNotExists)
		return
	case offer == nil && !r.IsInvite():
		r.reply(sip.StatusOK, append(l.server.capabilities(r.from, &l.dialog), l.acceptSessionTimer(r)...)...)
	case l.offering || l.unacknowledged != nil || fork != nil && (r.IsInvite() || !fork.reliable):
		r.reply(sip.StatusRequestPending)
		return
	case l.pending != nil:
		r.reply(sip.StatusInternalServerError, fmt.Sprint("Retry-After: ", rand.N(10)))
		return
	default:
		l.pending, l.pendingOffer = r, offer
		l.emit(Event{Type: Offered, Remote: offer, Text: string(r.Method)})
	}
	if l.up {
		l.server.retarget(&l.dialog, r, r.replyFlow())
	}
}

// glareDelay is the wait of RFC 3261, section 14.1.
func (l *Leg) glareDelay() time.Duration {
	if l.dialog.Caller {
		return 2100*time.Millisecond + rand.N(1900*time.Millisecond)
	}
	return 10*time.Millisecond + rand.N(2*time.Second)
}

// Offer proposes a change in mid-call. Answered or Refused follows, unless the call ends.
func (l *Leg) Offer(session mapping.Session) { l.do(func() { l.offer(session) }) }

func (l *Leg) postpone() {
	l.emit(Event{Type: Refused, Status: sip.StatusRequestPending, Text: "another offer is under way", Retry: 200 * time.Millisecond})
}

func (l *Leg) offer(session mapping.Session) {
	switch {
	case !l.up || l.offering || l.pending != nil || l.unacknowledged != nil && l.unacknowledged.offers:
		l.postpone()
		return
	case l.unacknowledged != nil:
		l.waiting = &session
		return
	}
	s, d := l.server, &l.dialog
	invite := d.draft(sip.INVITE)
	invite.headers = append(append(invite.headers, s.capabilities(d.Flow, d)...), l.sessionTimerRequest()...)
	invite.body = s.describe(d, session, d.Flow)
	sent, settled := d.Sent, false
	l.offering = true
	s.askInDialog(d, invite, func(try draft, o outcome) {
		if o.status < 300 {
			if !settled && o.from.Transport == d.Flow.Transport {
				s.retarget(d, o.response, d.Flow)
			}
			s.ack(d, try)
		}
		if !settled {
			settled, l.offering = true, false
			l.offerSettled(sent, o)
		}
	})
}

func (l *Leg) offerSettled(sent *mapping.Session, o outcome) {
	refused := Event{Type: Refused, Status: o.status, Text: o.text}
	switch {
	case o.response == nil && o.status == sip.StatusServiceUnavailable: // after a restart, the phone has yet to connect again
		refused.Retry = 2 * time.Second
	case l.endIfGone(o) || l.ended:
		return
	case o.status < 300:
		l.takeSessionTimer(o.response)
		if answer, _ := sdpOf(o.response); answer != nil {
			l.dialog.Description = sent
			l.emit(Event{Type: Answered, Local: sent, Remote: answer, Text: o.text + " to a re-INVITE"})
			return
		}
		refused.Status, refused.Text = sip.StatusNotAcceptableHere, "the 200 has no answer that can be read"
	case o.status == sip.StatusRequestPending:
		refused.Retry = l.glareDelay()
	case o.status == sip.StatusInternalServerError && value(o.response, "Retry-After") != "":
		refused.Retry = time.Duration(min(max(leadingNumber(value(o.response, "Retry-After")), 1), 10)) * time.Second
	case l.raiseInterval(o):
		refused.Retry = time.Millisecond
	}
	l.emit(refused)
}

// ack acknowledges a 2xx, with the credentials of its INVITE.
func (s *Server) ack(d *dialog, invite draft) {
	ack := d.draft(sip.ACK)
	ack.cseq = invite.cseq
	for _, line := range invite.headers {
		if name, _, _ := strings.Cut(line, ":"); strings.HasSuffix(name, "Authorization") {
			ack.headers = append(ack.headers, line)
		}
	}
	if request, err := ack.request(s.transport.via(d.Flow)); err == nil {
		_ = wire{s.transport, d.Flow}.WriteMsg(request) // the peer repeats its 2xx
	}
}
