package sipside

import (
	"slices"

	"github.com/emiago/sipgo/sip"

	"jinglesip/mapping"
)

const maxForks = 32

// fork is one device's dialog, of the several that one INVITE may start.
type fork struct {
	dialog dialog
	remote *mapping.Session // its latest description
	// answeredReliably says that its answer came in a reliable provisional response, and so is final.
	answeredReliably bool
	pracks           pracks
	accepted         bool
}

// earlyFork is the fork that sent a request before the call was up, or nil.
func (l *Leg) earlyFork(r *incoming) *fork {
	if l.dialling == nil {
		return nil
	}
	return l.dialling.forks[r.From.Tag()]
}

// forkOf returns the fork of a response, with the route that the response gives. Past maxForks it is not remembered.
func (d *dialling) forkOf(b *branch, o outcome) *fork {
	s := d.leg.server
	tag := o.response.To.Tag()
	f := d.forks[tag]
	if f == nil || f.dialog.LocalSeq < b.invite.Seq { // a device may keep its tag for an INVITE that is sent again
		f = &fork{dialog: b.dialog}
		f.dialog.RemoteTag = tag
		f.dialog.Source = b.flow().Remote.Addr()
		if len(d.forks) < maxForks {
			d.forks[tag] = f
		} else {
			s.metrics.refuse(refusedOverload)
		}
	}
	if !f.accepted {
		f.dialog.Routes = recordedRoutes(o.response)
		slices.Reverse(f.dialog.Routes)
		back := b.flow()
		back.Trial = false // it has worked
		s.retarget(&f.dialog, o.response, back)
	}
	return f
}

// progress takes a provisional response.
func (d *dialling) progress(b *branch, o outcome) {
	if o.status == sip.StatusTrying {
		return
	}
	l := d.leg
	f := d.forkOf(b, o)
	reliable := isReliable(o.response)
	if reliable && !f.pracks.acknowledge(l.server, &f.dialog, b.invite, o.response) {
		return
	}
	answer, _ := sdpOf(o.response) // the 200 gets another chance
	if answer != nil && !f.answeredReliably {
		f.remote = answer
		f.answeredReliably = reliable
		d.heard = f
	}
	l.dialog.Source = f.dialog.Source
	l.dialog.Device = f.dialog.Device
	l.emit(Event{Type: Ringing, Status: o.status, Text: o.text, Local: f.dialog.Description, Remote: answer})
}

// accepted takes the first 2xx as the call.
func (d *dialling) accepted(b *branch, o outcome) {
	l := d.leg
	f := d.forkOf(b, o)
	f.accepted = true
	l.server.acknowledge(&f.dialog, b.invite)
	d.cancelLosers(b)

	l.phase = phaseConfirmed
	l.dialling = nil
	l.dialog = f.dialog
	l.dialog.Up = true
	l.releaseInviteKey()
	l.takeSessionTimer(o.response)
	l.noteFaults(o.response)

	answer, err := sdpOf(o.response)
	if answer == nil {
		answer = f.remote
	}
	switch {
	case answer != nil:
		l.dialog.noteDescription(answer)
		l.emit(Event{Type: Answered, Status: o.status, Text: o.text, Local: l.dialog.Description, Remote: answer})
	case err != nil:
		l.fail(sip.StatusNotAcceptableHere, "the answer cannot be read: "+err.Error())
	default:
		l.fail(sip.StatusNotAcceptableHere, "the 200 has no SDP")
	}
}

// acceptedTooLate acknowledges any further 2xx. Unless it is a repeat, it is of a second fork or has crossed a CANCEL,
// and its dialog is ended.
func (d *dialling) acceptedTooLate(b *branch, o outcome) {
	f := d.forkOf(b, o)
	d.leg.server.acknowledge(&f.dialog, b.invite)
	if !f.accepted {
		f.accepted = true
		d.leg.sendBye(&f.dialog)
	}
}
