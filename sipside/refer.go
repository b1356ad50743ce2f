package sipside

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/emiago/sipgo/sip"

	"jinglesip/internal/base/mailbox"
	"jinglesip/mapping"
	"jinglesip/sipside/internal/syntax"
)

// referral is the gateway's own REFER, until the peer has said how the transfer went (RFC 3515).
type referral struct {
	accepted bool
	firstSeq uint32 // a NOTIFY with a lower id is for an earlier REFER
	deadline mailbox.Timer
}

// Refer asks the peer to call another party in the gateway's place. A target without a host is at the gateway, and a
// trunk's name stands for that trunk's host. ReferEnded follows, unless End comes first. The call stays up meanwhile.
func (l *Leg) Refer(to mapping.Address) { l.do(func() { l.refer(to) }) }

func (l *Leg) refer(to mapping.Address) {
	if !l.isUp() || l.referral != nil {
		l.emit(Event{Type: ReferEnded, Status: sip.StatusRequestPending, Text: "the call is not up, or is being transferred already"})
		return
	}
	s := l.server
	d := &l.dialog
	current := &referral{firstSeq: d.LocalSeq + 1}
	l.referral = current
	current.deadline.Set(s.loop, transferTimeout, func() {
		l.endReferral(sip.StatusRequestTimeout, "the SIP peer has not said how the transfer went")
	})
	host := cmp.Or(to.Host, s.announced(d.nextHop()).String())
	if t := s.trunkNamed(to.Host); t != nil {
		host = t.uri.HostPort()
	}
	refer := d.request(sip.REFER).With(s.capabilities(d, d.nextHop())...)
	refer = refer.With("Refer-To: <"+sipURI(to.User, host)+">", "Referred-By: <"+syntax.ParseAddress(d.Local).URIText+">")
	s.askInDialog(d, refer, func(_ syntax.Request, o outcome) {
		switch {
		case l.referral != current:
		case o.isSuccess():
			current.accepted = true
		case o.response == nil:
			l.endReferral(o.status, o.text)
		default:
			l.endReferral(o.status, "the SIP peer answered "+o.text)
		}
	})
}

// handleNotify takes the peer's report on a transfer. It may overtake the response to the REFER.
func (l *Leg) handleNotify(r *incoming) {
	if !isReferEvent(r) {
		r.reply(statusBadEvent, "Allow-Events: refer")
		return
	}
	_, params := syntax.CutParams(r.Value("Event"))
	id, hasID := syntax.Number(params["id"])
	if l.referral == nil || (hasID && uint32(id) < l.referral.firstSeq) {
		r.reply(sip.StatusCallTransactionDoesNotExists)
		return
	}
	r.reply(sip.StatusOK)
	l.referral.accepted = true
	fragment, _ := syntax.Parse([]byte(strings.TrimSpace(string(r.Body())))) // only its first line counts
	state, _ := syntax.CutParams(r.Value("Subscription-State"))
	switch {
	case fragment.Status >= 200:
		l.endReferral(fragment.Status, fmt.Sprintf("the target answered %d %.80s", fragment.Status, mapping.Printable(fragment.Reason)))
	case strings.EqualFold(state, "terminated"):
		l.endReferral(sip.StatusAccepted, "the SIP peer has agreed to the transfer, and will not say how it goes")
	}
}

func (l *Leg) endReferral(status int, text string) {
	l.referral.deadline.Stop()
	l.referral = nil
	l.emit(Event{Type: ReferEnded, Status: status, Text: text})
}

// abandonReferral comes before the event that ends the call.
func (l *Leg) abandonReferral() {
	switch {
	case l.referral == nil:
	case l.referral.accepted:
		l.endReferral(sip.StatusAccepted, "the SIP peer has agreed to the transfer, and left the call")
	default:
		l.endReferral(sip.StatusRequestTerminated, "the call has ended")
	}
}
