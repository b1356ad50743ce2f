package sipside

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/internal/base/mailbox"
	"jinglesip/mapping"
	"jinglesip/sipside/internal/syntax"
)

// This file has the transfers that a peer asks for, by REFER (RFC 3515) or by an INVITE with Replaces (RFC 3891).

const (
	typeSipfrag = "message/sipfrag"
	// transferTimeout is how long the progress of a transfer is reported, and waited for.
	transferTimeout = 3 * time.Minute
	// referDecisionTimeout is how long a Referred event may go unanswered.
	referDecisionTimeout = 10 * time.Second
	longestReferHeader   = 512
	statusBadEvent       = 489
)

type transferState uint8

const (
	// transferAsked means that the REFER awaits AcceptRefer or RefuseRefer.
	transferAsked transferState = iota
	// transferRunning means that the peer is told of its progress.
	transferRunning
	// transferReported means that the last NOTIFY awaits its response.
	transferReported
)

// transfer is a peer's REFER with its subscription, which outlives a BYE (RFC 5057).
type transfer struct {
	state    transferState
	refer    *incoming
	status   int // the last that was reported
	until    time.Time
	deadline mailbox.Timer
}

// wantsReports is false for a peer that has turned the subscription down (RFC 4488).
func (t *transfer) wantsReports() bool {
	value, _ := syntax.CutParams(t.refer.Value("Refer-Sub"))
	return !strings.EqualFold(value, "false")
}

func (l *Leg) handleRefer(r *incoming) {
	referred, status, why := l.readRefer(r)
	if status != 0 {
		l.note("a REFER is refused: %s", why)
		r.refuse(status, why)
		return
	}
	l.transfer = &transfer{refer: r}
	l.transfer.deadline.Set(l.server.loop, referDecisionTimeout, func() { l.refuseRefer(sip.StatusGlobalDecline, "") })
	l.emit(referred)
}

// readRefer returns the event for a REFER, or the status that refuses it.
func (l *Leg) readRefer(r *incoming) (referred Event, status int, why string) {
	targets := r.Addresses("Refer-To")
	switch {
	case !l.isUp():
		return Event{}, sip.StatusGlobalDecline, "only a call that is up can be transferred"
	case l.transfer != nil && l.transfer.state != transferReported:
		return Event{}, sip.StatusRequestPending, "another transfer is under way"
	case len(targets) != 1:
		return Event{}, sip.StatusBadRequest, "a REFER needs one Refer-To"
	}
	referTo := targets[0]
	target, dialable := l.server.dialable(referTo.URI, l.dialog.Peer, r.from)
	method, _ := referTo.URI.Param("method")
	replaces := referTo.URIHeader("Replaces")
	switch {
	case !dialable || (method != "" && !strings.EqualFold(method, string(sip.INVITE))):
		return Event{}, sip.StatusForbidden, "Refer-To names nobody who can be called"
	case len(replaces) > longestReferHeader:
		return Event{}, sip.StatusBadRequest, "the Replaces in Refer-To is too long"
	case l.server.legNamedBy(parseReplaces(replaces)) != nil:
		return Event{}, sip.StatusGlobalDecline, "two calls through the gateway cannot be joined"
	}
	referred = Event{Type: Referred, Target: target, Replaces: replaces, Text: fmt.Sprintf("REFER to %.200s", mapping.Printable(target.String()))}
	if by := r.Addresses("Referred-By"); len(by) > 0 && len(by[0].URIText) <= longestReferHeader {
		referred.ReferredBy = "<" + by[0].URI.String() + ">"
	}
	return referred, 0, ""
}

// doForTransfer is do that also runs after the peer has hung up, as one that transfers blindly does at once.
func (l *Leg) doForTransfer(step func()) {
	l.server.loop.Post(func() {
		if l.phase != phaseDetached {
			step()
		}
	})
}

// AcceptRefer agrees to the transfer that a Referred event has brought. ReportRefer must follow. Unlike the leg's other
// methods, these two and RefuseRefer still work after the peer has hung up.
func (l *Leg) AcceptRefer() { l.doForTransfer(l.acceptRefer) }

func (l *Leg) acceptRefer() {
	t := l.transfer
	if t == nil || t.state != transferAsked {
		return
	}
	headers := l.server.capabilities(&l.dialog, t.refer.from)
	if !t.wantsReports() {
		headers = append(headers, "Refer-Sub: false")
	}
	t.refer.reply(sip.StatusAccepted, headers...)
	t.state = transferRunning
	t.until = time.Now().Add(transferTimeout)
	t.deadline.Set(l.server.loop, transferTimeout, func() { l.reportTransfer(sip.StatusRequestTimeout) })
	l.reportTransfer(sip.StatusTrying)
}

// RefuseRefer turns down the transfer that a Referred event has brought. The call goes on as it was.
func (l *Leg) RefuseRefer(status int, why string) {
	l.doForTransfer(func() { l.refuseRefer(status, why) })
}

func (l *Leg) refuseRefer(status int, why string) {
	if t := l.transfer; t != nil && t.state == transferAsked {
		t.deadline.Stop()
		t.refer.refuse(status, why)
		l.transfer = nil
	}
}

// ReportRefer tells the peer how the call to the target goes. A status of 200 or more ends the transfer. If End follows,
// the BYE waits until the peer has taken that report.
func (l *Leg) ReportRefer(status int) { l.doForTransfer(func() { l.reportTransfer(status) }) }

func (l *Leg) reportTransfer(status int) {
	t := l.transfer
	if t == nil || t.state != transferRunning || status == t.status {
		return
	}
	t.status = status
	if status >= 200 {
		t.state = transferReported
		t.deadline.Stop()
	}
	if t.wantsReports() {
		l.notifyTransfer(t)
	} else if t.state == transferReported {
		l.transfer = nil
	}
}

func (l *Leg) notifyTransfer(t *transfer) {
	s := l.server
	d := &l.dialog
	isLast := t.state == transferReported
	state := fmt.Sprintf("active;expires=%.0f", time.Until(t.until).Seconds())
	if isLast {
		state = "terminated;reason=noresource"
	}
	notify := d.request(sip.NOTIFY).With(s.capabilities(d, d.nextHop())...)
	notify = notify.With(fmt.Sprint("Event: refer;id=", t.refer.Seq), "Subscription-State: "+state)
	notify.Body = syntax.Body{Type: typeSipfrag + ";version=2.0", Text: syntax.StatusLine(t.status) + "\r\n"}
	s.askInDialog(d, notify, func(syntax.Request, outcome) {
		if !isLast || l.transfer != t {
			return
		}
		l.transfer = nil
		if l.phase == phaseClosing && !l.negotiation.awaitsAck() {
			l.sendBye(d)
			l.forget()
		}
	})
}

func (l *Leg) isReportingTransfer() bool {
	return l.transfer != nil && l.transfer.state == transferReported
}

// abortTransfer ends a transfer whose call is hung up before it is through.
func (l *Leg) abortTransfer() {
	l.refuseRefer(sip.StatusRequestTerminated, "")
	l.reportTransfer(sip.StatusRequestTerminated)
}

// handleSubscribe lets a peer ask again how its transfer goes. The subscription cannot be made to last longer.
func (l *Leg) handleSubscribe(r *incoming) {
	t := l.transfer
	switch {
	case !isReferEvent(r):
		r.reply(statusBadEvent, "Allow-Events: refer")
	case t == nil || t.state != transferRunning:
		r.reply(sip.StatusCallTransactionDoesNotExists)
	default:
		if seconds, given := r.Number("Expires"); given && seconds == 0 {
			t.state = transferReported
			t.until = time.Now()
			t.deadline.Stop()
		}
		expires := fmt.Sprintf("Expires: %.0f", max(time.Until(t.until), 0).Seconds())
		r.reply(sip.StatusOK, append(l.server.capabilities(&l.dialog, r.from), expires)...)
		l.notifyTransfer(t)
	}
}

func isReferEvent(r *incoming) bool {
	event, _ := syntax.CutParams(r.Value("Event"))
	return strings.EqualFold(event, "refer")
}

// replacesHeader names a dialog as the receiver of the header sees it.
type replacesHeader struct {
	callID, localTag, remoteTag string
	earlyOnly                   bool
}

func parseReplaces(text string) replacesHeader {
	// A Call-ID may hold quotes and brackets that are not paired.
	callID, rest, _ := strings.Cut(text, ";")
	_, params := syntax.CutParams(";" + rest)
	return replacesHeader{strings.TrimSpace(callID), params["to-tag"], params["from-tag"], params.Has("early-only")}
}

// legNamedBy returns the leg that has the dialog, or nil.
func (s *Server) legNamedBy(h replacesHeader) *Leg {
	l := s.legs[h.localTag]
	switch {
	case l == nil || l.dialog.CallID != h.callID:
		return nil
	case l.dialling != nil && l.dialling.forks[h.remoteTag] != nil:
		return l
	case l.dialling == nil && h.remoteTag == cmp.Or(l.dialog.RemoteTag, "0"): // "0" stands for no tag
		return l
	}
	return nil
}

// replacedBy returns the leg that an INVITE is to replace, if any, or the status that refuses it (RFC 3891, section 3).
func (s *Server) replacedBy(r *incoming) (replaced *Leg, status int, why string) {
	headers := r.Values("Replaces")
	if len(headers) == 0 {
		return nil, 0, ""
	}
	h := parseReplaces(headers[0])
	l := s.legNamedBy(h)
	switch {
	case len(headers) > 1 || h.callID == "" || h.localTag == "":
		return nil, sip.StatusBadRequest, "the INVITE needs one Replaces, with a Call-ID and both tags"
	case s.endedDialogs[h.localTag] == h.callID || (l != nil && !l.isLive()):
		return nil, sip.StatusGlobalDecline, "the call that is to be replaced has ended"
	case l == nil || (!l.isUp() && l.phase != phaseDialling):
		return nil, sip.StatusCallTransactionDoesNotExists, "there is no call that the INVITE could replace"
	case h.earlyOnly && l.isUp():
		return nil, sip.StatusBusyHere, "the call that is to be replaced has been answered"
	}
	return l, 0, ""
}
