package sipside

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/internal/base/mailbox"
	"jinglesip/mapping"
	"jinglesip/sipside/internal/locate"
	"jinglesip/sipside/internal/syntax"
	"jinglesip/sipside/internal/transport"
)

const (
	// maxBranches bounds the INVITEs that one call sends again, for challenges and for further servers.
	maxBranches = 32
	// siblingPatience is how long a contact may stay silent once another of the same phone has refused. It is most likely
	// one that the phone had before it restarted.
	siblingPatience = 2 * time.Second
)

type branchState uint8

const (
	branchWanted branchState = iota
	// branchUnwanted means that its CANCEL waits for a provisional response (RFC 3261, section 9.1).
	branchUnwanted
	// branchCancelled means that its CANCEL has been sent.
	branchCancelled
)

// branch is one INVITE transaction of a dialled call, over the first flow of its destination.
type branch struct {
	destination
	state         branchState
	dialog        dialog // as the INVITE began it
	invite        syntax.Request
	tx            *clientTransaction
	timer         mailbox.Timer // gives up a server that is silent, before or after the CANCEL
	cancelHeaders []string
}

func (b *branch) flow() transport.Flow { return b.flows[0] }

// try sends the INVITE over the first of a destination's flows.
func (d *dialling) try(to destination) {
	b := &branch{destination: to, dialog: d.newDialog(to)}
	b.invite = d.newInvite(b)
	b.tx = d.leg.server.send(b.invite, b.flow(), func(o outcome) { d.handleOutcome(b, o) })
	d.branches = append(d.branches, b)
	d.leg.note("INVITE to %.200s at %s, Call-ID %s", to.uri, b.flow(), b.dialog.CallID)
	switch {
	case d.refusal.Status != 0:
		d.limitSilence(b, siblingPatience)
	case len(to.flows) > 1 || d.call.Impatient:
		d.limitSilence(b, serverPatience)
	}
}

// limitSilence gives a branch up if nothing has come by that long after its INVITE.
func (d *dialling) limitSilence(b *branch, limit time.Duration) {
	b.timer.Set(d.leg.server.loop, limit-time.Since(b.tx.sentAt), func() {
		if b.tx.unreadable != nil {
			b.tx.abandon() // its outcome then says that it was not silent
			return
		}
		d.cancelBranch(b)
		d.refused(b, silence(b.flow()))
	})
}

func (d *dialling) handleOutcome(b *branch, o outcome) {
	l := d.leg
	if b.state != branchCancelled || !o.isProvisional() {
		b.timer.Stop()
	}
	wanted := b.state == branchWanted && l.phase == phaseDialling
	switch {
	case o.isProvisional() && b.state != branchWanted:
		d.cancelBranch(b, b.cancelHeaders...)
	case o.isSuccess() && wanted:
		d.accepted(b, o)
	case o.status >= 300:
		if wanted {
			d.refused(b, o)
		}
	case !l.requests.Allow(): // each of the remaining responses may start a PRACK or a BYE
		l.server.metrics.refuse(refusedRate)
	case o.isSuccess():
		d.acceptedTooLate(b, o)
	case wanted:
		d.progress(b, o)
	}
}

// refused sends a branch's INVITE again if that may help, and else counts its destination as done.
func (d *dialling) refused(b *branch, o outcome) {
	if o.response == nil {
		d.noteUnreachable(b.flow())
	}
	if len(d.branches) < maxBranches && d.retry(b.destination, o) {
		return
	}
	if d.refusal.Status == 0 || rank(o.status) > rank(d.refusal.Status) {
		d.refusal = d.endedBy(b, o)
	}
	d.open--
	if d.open == 0 || o.status >= 600 {
		d.leg.emit(d.refusal)
		d.leg.end(o.status, "")
		return
	}
	for _, other := range d.branches {
		if o.response != nil && other.state == branchWanted && other.tx.state == clientCalling {
			d.limitSilence(other, siblingPatience)
		}
	}
}

// noteUnreachable lets the trunk learn from a flow that has failed.
func (d *dialling) noteUnreachable(f transport.Flow) {
	switch {
	case d.trunk == nil:
	case f.Trial:
		d.trunk.udpOnlyUntil = time.Now().Add(tcpRefusalLasts)
	case f == d.trunk.registration.flow:
		d.trunk.registration.verify()
	}
}

// retry reports whether it has sent the INVITE again: with credentials, with a longer session, or to the next server.
func (d *dialling) retry(to destination, o outcome) bool {
	switch {
	case o.response != nil && to.login.Accept(o.response):
	case d.leg.dialog.raiseInterval(o):
	case len(to.flows) > 1 && o.isServerFailure():
		d.leg.note("%s", o.text)
		to.flows = to.flows[1:]
		to.login = to.login.Restart()
	default:
		return false
	}
	d.try(to)
	return true
}

// rank orders the refusals of several contacts: a person's word counts for more than a fault.
func rank(status int) int {
	const (
		fault = iota
		refusal
		busy
		redirect
		decline
	)
	switch {
	case status >= 600:
		return decline
	case status < 400:
		return redirect
	case status == sip.StatusBusyHere:
		return busy
	case status < 500 && status != sip.StatusRequestTimeout:
		return refusal
	}
	return fault
}

// endedBy is the event for a call that a refusal ends.
func (d *dialling) endedBy(b *branch, o outcome) Event {
	ended := Event{Type: Ended, Status: o.status, Text: o.text}
	if o.response == nil {
		return ended
	}
	ended.Text = "the SIP peer answered " + o.text
	if warning := o.response.Value("Warning"); warning != "" {
		ended.Text += fmt.Sprintf(" (%.200s)", mapping.Printable(warning))
	}
	if o.status < 400 && o.status != sip.StatusUseProxy {
		ended.Redirects = d.redirects(o.response, b.flow())
	}
	return ended
}

// redirects lists the targets of a 3xx that can be dialled, the most preferred first.
func (d *dialling) redirects(response *syntax.Message, f transport.Flow) []mapping.Address {
	contacts := response.Addresses("Contact")
	slices.SortStableFunc(contacts, func(a, b syntax.Address) int { return cmp.Compare(preference(b), preference(a)) })
	var targets []mapping.Address
	for _, contact := range contacts[:min(len(contacts), locate.MaxServers)] {
		if target, ok := d.leg.server.dialable(contact.URI, d.call.Peer, f); ok {
			targets = append(targets, target)
		}
	}
	return targets
}

// preference is a contact's q, which is 1 unless it says otherwise.
func preference(contact syntax.Address) float64 {
	q, err := strconv.ParseFloat(contact.Params["q"], 64)
	if err != nil {
		return 1
	}
	return q
}

func (d *dialling) cancelAll() {
	for _, b := range d.branches {
		d.cancelBranch(b)
	}
}

// cancelLosers tells the other contacts that they have missed nothing.
func (d *dialling) cancelLosers(winner *branch) {
	for _, b := range d.branches {
		if b != winner {
			d.cancelBranch(b, `Reason: SIP;cause=200;text="Call completed elsewhere"`)
		}
	}
}

// cancelBranch sends the CANCEL now, or once the branch has had a provisional response.
func (d *dialling) cancelBranch(b *branch, headers ...string) {
	if b.state == branchCancelled {
		return
	}
	b.timer.Stop()
	b.state = branchUnwanted
	b.cancelHeaders = headers
	if b.tx.state == clientProceeding {
		s := d.leg.server
		b.state = branchCancelled
		s.cancelInvite(b.tx.request, b.tx.flow, headers...)
		b.timer.Set(s.loop, transactionTimeout, b.tx.abandon)
	}
}
