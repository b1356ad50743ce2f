package sipside

import (
	"strings"

	"github.com/emiago/sipgo/sip"
)

const (
	// These lists have no spaces, since an INVITE with video barely fits a datagram.
	allow     = "Allow: INVITE,ACK,CANCEL,BYE,OPTIONS,INFO,UPDATE,PRACK,REFER,NOTIFY,MESSAGE,SUBSCRIBE,REGISTER"
	supported = "Supported: 100rel,timer,replaces"
)

// handleRequest gives a request to its transaction or its dialog, or else treats it as a new one.
func (s *Server) handleRequest(r *incoming) {
	if t := s.servers[r.key()]; t != nil && t.covers(r) {
		t.absorb(r)
		return
	}
	if r.Method == sip.CANCEL {
		s.handleCancel(r)
		return
	}
	if l := s.legOf(r); l != nil {
		l.handleRequest(r)
		return
	}
	if r.Method != sip.ACK && s.admit(r) {
		s.handleNewRequest(r)
	}
}

// handleNewRequest takes a request that belongs to no dialog which the gateway has.
func (s *Server) handleNewRequest(r *incoming) {
	isSubscription := r.Method == sip.SUBSCRIBE && s.config.Watch != nil
	if r.To.Tag() != "" && r.Method != sip.REGISTER && !isSubscription {
		r.reply(sip.StatusCallTransactionDoesNotExists)
		return
	}
	if r.refuseExtensions() {
		return
	}
	switch {
	case r.Method == sip.INVITE:
		s.handleInvite(r)
	case r.Method == sip.REGISTER:
		s.registrar.handleRegister(r)
	case r.Method == sip.MESSAGE && s.config.Message != nil:
		s.handleMessage(r)
	case isSubscription:
		s.handleSubscribe(r)
	case r.Method == sip.OPTIONS && s.draining:
		r.reply(sip.StatusServiceUnavailable)
	default:
		r.replyToOther()
	}
}

// beginTransaction finds the phone or the trunk that has sent a request outside a dialog, and gives the request its To
// tag and its transaction. It reports false if it has challenged or refused the request.
func (s *Server) beginTransaction(r *incoming) (peer Peer, ok bool) {
	peer, ok = s.sender(r)
	if !ok {
		return Peer{}, false
	}
	r.tag = newToken()
	return peer, r.remember()
}

// handleCancel takes a CANCEL only from where the INVITE came.
func (s *Server) handleCancel(r *incoming) {
	invite := s.servers[r.keyAs(sip.INVITE)]
	if invite == nil || invite.request.from.Remote.Addr() != r.from.Remote.Addr() {
		if s.admit(r) {
			r.reply(sip.StatusCallTransactionDoesNotExists)
		}
		return
	}
	r.tag = invite.request.tag
	r.reply(sip.StatusOK)
	if invite.status < 200 && invite.onCancel != nil {
		invite.onCancel(r)
	}
}

// refuseExtensions refuses a request that requires an extension which the gateway lacks, and reports whether it has.
func (r *incoming) refuseExtensions() bool {
	var unknown []string
	for _, option := range r.Tokens("Require") {
		if !supports(r.Method, option) {
			unknown = append(unknown, option)
		}
	}
	if len(unknown) == 0 {
		return false
	}
	r.reply(sip.StatusBadExtension, "Unsupported: "+strings.Join(unknown, ", "))
	return true
}

func supports(method sip.RequestMethod, option string) bool {
	switch option {
	case "100rel", "timer", "replaces", "norefersub":
		return true
	case "path":
		return method == sip.REGISTER
	}
	return false
}

// replyToOther answers OPTIONS alike for every user, and refuses the methods that have no place.
func (r *incoming) replyToOther() {
	switch r.Method {
	case sip.OPTIONS:
		r.reply(sip.StatusOK, allow, supported, "Accept: "+typeSDP)
	case sip.BYE, sip.INFO, sip.UPDATE, sip.PRACK, sip.NOTIFY:
		r.reply(sip.StatusCallTransactionDoesNotExists)
	case sip.SUBSCRIBE, sip.REFER, sip.MESSAGE, sip.PUBLISH, sip.REGISTER:
		r.reply(sip.StatusMethodNotAllowed, allow)
	default:
		r.reply(sip.StatusNotImplemented, allow)
	}
}
