package sipside

import (
	"errors"
	"slices"
	"strings"

	"github.com/emiago/sipgo/sip"
)

// check finds what a request lacks to be handled at all.
func check(r *sip.Request) error {
	switch {
	case r.Via() == nil || r.From() == nil || r.To() == nil || r.CallID() == nil || r.CSeq() == nil:
		return errors.New("one of Via, From, To, Call-ID and CSeq is missing or cannot be read")
	case r.CSeq().MethodName != r.Method:
		return errors.New("CSeq names another method")
	}
	return nil
}

func (s *Server) handleRequest(r *incoming, fault error) {
	if fault != nil {
		fault = errors.New("a header cannot be read, or the body is shorter than Content-Length")
	} else {
		fault = check(r.Request)
	}
	var key string
	if fault == nil {
		if key, fault = sip.ServerTxKeyMake(r.Request); fault != nil {
			fault = errors.New("there is neither a branch nor a From tag")
		}
	}
	if fault != nil {
		s.metrics.refuse(refusedMalformed)
		if r.Via() != nil && !r.IsAck() && s.admit(r) {
			r.refuse(sip.StatusBadRequest, fault.Error())
		}
		return
	}
	known, leg := s.servers[key], s.legOf(r)
	switch {
	case known != nil && (!r.IsAck() || known.status >= 300):
		known.absorb(r)
	case r.IsCancel():
		s.handleCancel(r, key)
	case leg != nil && leg.detached: // the peer repeats it to the successor
	case leg != nil:
		leg.handleRequest(r)
	case r.IsAck() || !s.admit(r):
	case param(r.To().Params, "tag") != "" && r.Method != sip.REGISTER:
		r.reply(sip.StatusCallTransactionDoesNotExists)
	case r.unsupported():
	case r.IsInvite():
		s.handleInvite(r)
	case r.Method == sip.REGISTER:
		s.handleRegister(r)
	case r.Method == sip.OPTIONS && s.draining:
		r.reply(sip.StatusServiceUnavailable)
	default:
		r.replyToOther()
	}
}

// handleCancel takes a CANCEL only from where the INVITE came.
func (s *Server) handleCancel(r *incoming, key string) {
	at := strings.LastIndex(key, sip.TxSeperator+string(sip.CANCEL))
	invite := s.servers[key[:at]+strings.Replace(key[at:], string(sip.CANCEL), string(sip.INVITE), 1)]
	if invite == nil || invite.request.from.Remote.Addr() != r.from.Remote.Addr() {
		if s.admit(r) {
			r.reply(sip.StatusCallTransactionDoesNotExists)
		}
		return
	}
	r.tag = invite.request.tag
	r.reply(sip.StatusOK)
	if invite.status < 200 && invite.onCancel != nil {
		invite.elsewhere = slices.Contains(tokens(r, "Reason"), "cause=200")
		invite.onCancel()
	}
}

// unsupported refuses a request that requires an extension which the gateway lacks.
func (r *incoming) unsupported() bool {
	unknown := slices.DeleteFunc(tokens(r, "Require"), func(option string) bool {
		return option == "100rel" || option == "timer" || option == "path" && r.Method == sip.REGISTER
	})
	if len(unknown) > 0 {
		r.reply(sip.StatusBadExtension, "Unsupported: "+strings.Join(unknown, ", "))
	}
	return len(unknown) > 0
}

// replyToOther answers OPTIONS alike for every user, and refuses the methods that have no place.
func (r *incoming) replyToOther() {
	switch r.Method {
	case sip.OPTIONS:
		r.reply(sip.StatusOK, allow, supported, "Accept: "+typeSDP)
	case sip.BYE, sip.INFO, sip.UPDATE, sip.PRACK:
		r.reply(sip.StatusCallTransactionDoesNotExists)
	case sip.SUBSCRIBE, sip.NOTIFY, sip.REFER, sip.MESSAGE, sip.PUBLISH, sip.REGISTER:
		r.reply(sip.StatusMethodNotAllowed, allow)
	default:
		r.reply(sip.StatusNotImplemented, allow)
	}
}
