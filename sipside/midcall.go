package sipside

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/emiago/sipgo/sip"

	"jinglesip/mapping"
	"jinglesip/sipside/internal/syntax"
)

// handleRequest takes a request that has the leg's Call-ID and tags.
func (l *Leg) handleRequest(r *incoming) {
	if l.phase == phaseDetached || !l.checkSender(r) {
		return
	}
	if r.Method == sip.ACK {
		l.handleAck(r)
		return
	}
	if !l.admit(r) || !l.checkOrder(r) {
		return
	}
	switch r.Method {
	case sip.BYE:
		l.handleBye(r)
	case sip.INVITE, sip.UPDATE:
		l.handleOffer(r)
	case sip.INFO:
		l.handleInfo(r)
	case sip.PRACK:
		l.handlePrack(r)
	case sip.REFER:
		l.handleRefer(r)
	case sip.NOTIFY:
		l.handleNotify(r)
	case sip.SUBSCRIBE:
		l.handleSubscribe(r)
	case sip.MESSAGE:
		l.handleMessage(r)
	default:
		r.replyToOther()
	}
}

// dialogOf is the dialog that a request belongs to, which is a fork's until a dialled call is up.
func (l *Leg) dialogOf(r *incoming) *dialog {
	if fork := l.earlyFork(r); fork != nil {
		return &fork.dialog
	}
	return &l.dialog
}

// checkSender reports whether a request with the call's tags also comes from its peer, and refuses it if not.
func (l *Leg) checkSender(r *incoming) bool {
	s := l.server
	d := l.dialogOf(r)
	if !s.isPeerOf(d, r.from.Remote.Addr()) {
		// An ACK cannot be challenged. Any other request from a new address counts against that address's rate.
		if r.Method == sip.ACK || !s.admit(r) {
			return false
		}
	}
	return s.checkPeer(r, d, sip.StatusForbidden)
}

// checkPeer reports whether a request comes from a dialog's peer. Anyone who has seen a message knows the tags, so a
// phone at a new address must log in. A stranger is refused with the given status.
func (s *Server) checkPeer(r *incoming, d *dialog, refusal int) bool {
	source := r.from.Remote.Addr()
	if s.isPeerOf(d, source) {
		s.spoilCredentials(r)
		return true
	}
	if d.Peer.Phone != "" {
		user, ok := s.authenticate(r)
		if !ok {
			return false
		}
		if user == d.Peer.Phone {
			d.Source = source
			return true
		}
	}
	s.metrics.refuse(refusedStranger)
	r.reply(refusal)
	return false
}

func (s *Server) isPeerOf(d *dialog, ip netip.Addr) bool {
	if ip == d.Source || ip == d.nextHop().Remote.Addr() {
		return true
	}
	t := s.trunkNamed(d.Peer.Trunk)
	return t != nil && t.owns(ip)
}

// admit gives a request its transaction, or refuses it. The BYE that ends the call is never refused.
func (l *Leg) admit(r *incoming) bool {
	if r.Method == sip.BYE && l.dialling == nil {
		return r.remember()
	}
	if !l.requests.Allow() { // each takes a place in the table of transactions that all peers share
		l.server.metrics.refuse(refusedRate)
		r.refuse(sip.StatusInternalServerError, "too many requests in this call", "Retry-After: 1")
		return false
	}
	return r.remember() && !r.refuseExtensions()
}

// checkOrder refuses a request that a later one has overtaken. An INFO may hold a key, and a BYE is never wrong.
func (l *Leg) checkOrder(r *incoming) bool {
	d := l.dialogOf(r)
	if r.Seq < d.RemoteSeq && r.Method != sip.INFO && r.Method != sip.BYE {
		r.refuse(sip.StatusInternalServerError, "the CSeq is lower than that of an earlier request")
		return false
	}
	d.RemoteSeq = max(r.Seq, d.RemoteSeq)
	return true
}

func (l *Leg) handleBye(r *incoming) {
	r.reply(sip.StatusOK)
	if l.phase == phaseDialling { // only that fork is over
		return
	}
	l.negotiation.refuse(sip.StatusRequestTerminated, "")
	ended := Event{Type: Ended, Status: sip.StatusOK, Text: "the SIP peer hung up"}
	if reason := r.Value("Reason"); reason != "" {
		ended.Text += fmt.Sprintf(" (%.100s)", mapping.Printable(reason))
	}
	if l.phase == phaseAlerting && wasAnsweredElsewhere(r) {
		ended = answeredElsewhere(sip.StatusOK)
	}
	l.emit(ended)
	l.forget()
}

// wasAnsweredElsewhere reads the Reason headers of a CANCEL or a BYE (RFC 3326).
func wasAnsweredElsewhere(r *incoming) bool {
	const nonSelectedUserClearing = 26 // of Q.850
	for _, reason := range r.List("Reason") {
		protocol, params := syntax.CutParams(reason)
		cause, _ := syntax.Number(params["cause"])
		bySIP := strings.EqualFold(protocol, "SIP") && cause == sip.StatusOK
		byQ850 := strings.EqualFold(protocol, "Q.850") && cause == nonSelectedUserClearing
		if bySIP || byQ850 {
			return true
		}
	}
	return false
}

func answeredElsewhere(status int) Event {
	return Event{Type: Ended, Status: status, Text: "the call was answered elsewhere", AnsweredElsewhere: true}
}
