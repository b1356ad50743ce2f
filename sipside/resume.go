package sipside

import (
	"encoding/json"
	"math/rand/v2"
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/sipside/internal/syntax"
	"jinglesip/sipside/internal/transport"
)

// Dialog is what a successor needs to go on with a call, or to end it. Its JSON form is part of the stored state of a
// call, and holds any SDES keys.
type Dialog struct{ state dialog }

// MarshalJSON implements json.Marshaler.
func (d Dialog) MarshalJSON() ([]byte, error) { return json.Marshal(d.state) }

// UnmarshalJSON implements json.Unmarshaler.
func (d *Dialog) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &d.state) }

// unsettled is an INVITE as it was sent or received.
type unsettled struct {
	Request string         `json:"request"`
	Flow    transport.Flow `json:"flow"`
}

// Dialog returns the leg's state. It waits for the server's goroutine.
func (l *Leg) Dialog() (d Dialog) {
	l.server.loop.Wait(func() { d = l.snapshot() })
	return d
}

// Detach drops the leg without a word to the peer, and returns its last state. It waits for the server's goroutine.
func (l *Leg) Detach() (d Dialog) {
	l.server.loop.Wait(func() {
		d = l.snapshot()
		if l.isLive() {
			l.retire(phaseDetached)
			l.server.checkIdle()
		}
	})
	return d
}

// stored is the dialog without what only this process can use.
func (d *dialog) stored() dialog {
	stored := *d
	stored.Flow = d.nextHop()
	stored.namedHop = nil
	return stored
}

func (l *Leg) snapshot() Dialog {
	d := l.dialog.stored()
	switch {
	case d.Up:
	case l.dialling != nil:
		for _, b := range l.dialling.branches {
			if b.tx.request != nil && b.tx.isOpen() {
				d.Unsettled = append(d.Unsettled, unsettled{b.tx.request.String(), b.tx.flow})
			}
		}
		for _, f := range l.dialling.forks {
			d.Forks = append(d.Forks, f.dialog.stored())
		}
	case l.negotiation.state == answerOwed:
		invite := l.negotiation.request
		d.Unsettled = []unsettled{{invite.String(), invite.from}}
	}
	return Dialog{d}
}

// Resume takes over a stored dialog. One that was not yet up can only be ended. notify must not block.
func (s *Server) Resume(stored Dialog, notify func(Event)) *Leg {
	// Requests may have been sent since the dialog was stored. A CSeq may skip ahead, but never go back.
	const unsavedRequests = 1000
	d := stored.state
	d.Unsettled = nil
	d.Forks = nil
	d.LocalSeq += unsavedRequests
	phase := phaseInterrupted
	if d.Up {
		phase = phaseConfirmed
	}
	l := s.newLeg(d, phase)
	l.notify = notify
	s.loop.Wait(func() {
		l.register()
		for _, invite := range stored.state.Unsettled {
			l.resumeInvite(invite)
		}
		for _, fork := range stored.state.Forks {
			fork.LocalSeq += unsavedRequests
			l.sendBye(&fork)
		}
		l.resumeSessionTimer()
	})
	return l
}

// resumeInvite cancels an INVITE of the gateway's, and takes a peer's up again so that End can refuse it.
func (l *Leg) resumeInvite(stored unsettled) {
	invite, err := syntax.Parse([]byte(stored.Request))
	if err != nil || !invite.IsRequest() || invite.Method != sip.INVITE {
		return
	}
	if l.dialog.Caller {
		l.server.cancelInvite(invite, stored.Flow)
		return
	}
	r := &incoming{Message: invite, server: l.server, from: stored.Flow, tag: l.dialog.LocalTag}
	if r.remember() {
		l.negotiation.oweAnswer(r, nil)
	}
}

// resumeSessionTimer refreshes soon, since the last refresh may be long ago, but not for all calls at once.
func (l *Leg) resumeSessionTimer() {
	l.startSessionTimer()
	if l.sessionTimer.Running() && l.dialog.Refresher {
		l.sessionTimer.Set(l.server.loop, time.Second+rand.N(2*time.Second), l.refreshSession)
	}
}
