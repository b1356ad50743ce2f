package sipside

import (
	"fmt"
	"slices"

	"github.com/emiago/sipgo/sip"

	"jinglesip/mapping"
)

const maxForks = 32

// fork is one device's dialog, of the several that one INVITE may start.
type fork struct {
	dialog   dialog
	remote   *mapping.Session // its latest description
	reliable bool             // that came in a reliable response, and so is final
	rseq     int
	accepted bool
}

// earlyFork is the fork that sent a request before the call was up, or nil.
func (l *Leg) earlyFork(r *incoming) *fork {
	if l.dialling == nil {
		return nil
	}
	return l.dialling.forks[param(r.From().Params, "tag")]
}

// forkOf returns the fork of a response. Past maxForks it is not remembered.
func (d *dialling) forkOf(b *branch, o outcome) *fork {
	tag := param(o.response.To().Params, "tag")
	f := d.forks[tag]
	if f == nil || f.dialog.LocalSeq < b.invite.cseq {
		f = &fork{dialog: b.dialog}
		if f.dialog.RemoteTag, f.dialog.Source = tag, b.flows[0].Remote.Addr(); len(d.forks) < maxForks {
			d.forks[tag] = f
		} else {
			d.leg.server.metrics.refuse(refusedOverload)
		}
	}
	if !f.accepted {
		f.dialog.Routes = values(o.response, "Record-Route")
		slices.Reverse(f.dialog.Routes)
		way := b.flows[0]
		way.Trial = false
		d.leg.server.retarget(&f.dialog, o.response, way)
	}
	return f
}

func (d *dialling) progress(b *branch, o outcome) {
	if o.status == sip.StatusTrying {
		return
	}
	l, f := d.leg, d.forkOf(b, o)
	rseq := leadingNumber(value(o.response, "RSeq"))
	reliable := rseq > 0 && slices.Contains(tokens(o.response, "Require"), "100rel")
	if reliable {
		if f.rseq != 0 && rseq != f.rseq+1 { // a repeat, or out of order (RFC 3262, section 4)
			return
		}
		f.rseq = rseq
		prack := f.dialog.draft(sip.PRACK)
		prack.headers = append(prack.headers, fmt.Sprintf("RAck: %d %d INVITE", rseq, b.invite.cseq))
		l.server.askInDialog(&f.dialog, prack, func(draft, outcome) {})
	}
	answer, _ := sdpOf(o.response) // the 200 gets another chance
	if answer != nil && !f.reliable {
		f.remote, f.reliable = answer, reliable
	}
	l.dialog.Source = f.dialog.Source
	l.emit(Event{Type: Ringing, Status: o.status, Text: o.text, Local: f.dialog.Description, Remote: answer})
}

// accepted takes the first 2xx as the call. Any other is acknowledged and ended, also one that crossed a CANCEL.
func (d *dialling) accepted(b *branch, o outcome) {
	l, f := d.leg, d.forkOf(b, o)
	l.server.ack(&f.dialog, b.invite)
	if f.accepted {
		return
	}
	if f.accepted = true; l.ended || l.up || b.cancelled {
		l.bye(&f.dialog)
		return
	}
	d.cancel(b)
	l.dialog, l.up, l.dialling = f.dialog, true, nil
	l.settleInvite()
	l.takeSessionTimer(o.response)
	answer, err := sdpOf(o.response)
	if answer == nil {
		answer = f.remote
	}
	if answer == nil {
		why := "the 200 has no SDP"
		if err != nil {
			why = "the answer cannot be read: " + err.Error()
		}
		l.fail(sip.StatusNotAcceptableHere, why)
		return
	}
	l.emit(Event{Type: Answered, Status: o.status, Text: o.text, Local: l.dialog.Description, Remote: answer})
}
