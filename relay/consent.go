package relay

import (
	"fmt"
	"net/netip"
	"strings"
	"time"

	"jinglesip/mapping"
	"jinglesip/relay/internal/consent"
	"jinglesip/relay/internal/udpio"
)

// libwebrtc moves to another network without an ICE restart, and a NAT may change a port at any time. So once ICE has
// connected, the gateway sends to the validated address from which authentic media comes, in either role.

// movedAfter is how long the present address must have sent no media. Packets of an old path may come after the new one's.
const movedAfter = 200 * time.Millisecond

func (p *path) handleSTUN(d udpio.Datagram) {
	a := p.ice
	kind, roundTrip := a.consent.Read(p.session.now, d.Data, d.From)
	if kind != consent.Other || d.From == p.peer { // libnice sends only indications, which prove nothing.
		p.heard()
	}
	if kind == consent.Answer {
		p.checkAnswered(d.From, roundTrip)
		return
	}
	a.deliver(d)
	if kind == consent.Check && p.consentLost && d.From == p.peer { // The party is back after a long outage.
		p.checkNow(d.From)
	}
}

func (p *path) checkAnswered(from netip.AddrPort, roundTrip time.Duration) {
	if from != p.peer {
		if from == p.ice.newSource {
			p.followMedia(from)
		}
		return
	}
	p.ice.grantedAt = p.session.now
	if e := p.link.video; e != nil && !p.rtcp {
		e.videoOut.link.budget.MeasuredRoundTrip(p.session.now, roundTrip)
	}
	if p.consentLost {
		p.consentLost = false
		p.session.settle()
	}
}

// mayHaveMoved reports whether media from an unknown address is worth decrypting.
func (p *path) mayHaveMoved() bool {
	return p.ice != nil && p.decrypt != nil && p.session.now-p.mediaAt > movedAfter
}

// followMedia is for authentic media from another address than the present one. An address that has not been validated
// gets a check, and nothing else until it has answered.
func (p *path) followMedia(from netip.AddrPort) {
	if p.session.now-p.mediaAt <= movedAfter || !p.allowed(from) {
		return
	}
	if !p.ice.consent.Validated(from) {
		p.ice.newSource = from
		p.checkNow(from)
		return
	}
	if p.mediaAt != 0 {
		p.session.relay.metrics.moves.Inc()
	}
	p.mediaAt = p.session.now
	p.moveTo(from)
}

// checkNow sends a check out of turn, though not often.
func (p *path) checkNow(to netip.AddrPort) {
	const shortestInterval = 200 * time.Millisecond
	a, now := p.ice, p.session.now
	if a.started() && now-a.checkedAt >= shortestInterval {
		a.checkedAt = now
		p.sendNow(a.consent.Request(now, to), to)
	}
}

// grantConsent is for an address that ICE has just shown to work.
func (a *iceAgent) grantConsent(now instant) { a.grantedAt, a.checkDueAt = now, now }

// keepConsent asks the party whether it still wants media, and stops sending if it does not answer (RFC 7675). The checks
// hold a NAT's mapping open too.
func (p *path) keepConsent() {
	a, s := p.ice, p.session
	if !p.peer.IsValid() || !a.started() {
		return
	}
	if !s.relay.Present() { // No check can leave.
		a.grantedAt = s.now
	}
	switch {
	case p.consentLost:
		p.endIfOneWay()
	case s.reached(a.grantedAt + consent.Lifetime):
		p.loseConsent()
	case s.reached(a.checkDueAt):
		p.sendNow(a.consent.Request(s.now, p.peer), p.peer)
		a.checkDueAt = s.now + consent.Interval()
		s.wakeAt(a.checkDueAt)
	}
}

func (p *path) loseConsent() {
	s := p.session
	p.consentLost = true
	s.relay.metrics.consentLost.Inc()
	s.notify(Event{Type: Adapted, Side: p.link.side, Text: fmt.Sprintf("nothing more is sent, since %s has answered no ICE check for %s", p.peer, consent.Lifetime)})
	s.settle()
}

// endIfOneWay ends a call whose party goes on sending, and is not reached. One that is silent is the call's to judge,
// and a link that has only the video never costs a call with sound.
func (p *path) endIfOneWay() {
	const timeToRestart, lately = 15 * time.Second, 5 * time.Second
	s, l := p.session, p.link
	sound := s.end(mapping.Audio, l.side).link
	vital := !p.rtcp && l.needed() && (sound == nil || sound == l)
	overdue := s.reached(p.ice.grantedAt + consent.Lifetime + timeToRestart)
	if vital && overdue && s.now-p.mediaAt < lately {
		name := strings.ToUpper(l.side.String())
		s.notify(Event{Type: Broken, Side: l.side, Text: "the " + name + " end is heard, but no longer answers ICE checks, so nothing can be sent to it"})
	}
}
