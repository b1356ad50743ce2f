package relay

import (
	"net/netip"
	"time"

	"jinglesip/relay/internal/udpio"
)

// latch remembers where a party without ICE really sends from, which behind NAT is not what it signalled.
type latch struct {
	set  bool
	ssrc uint32
	at   instant
	// openedAt is when signalling last gave cause to expect another source.
	openedAt instant
}

const (
	rebindAfter = time.Second
	// The old stream may run on for a moment after a transfer, and so be latched again.
	handOverAfter, openFor = 100 * time.Millisecond, 5 * time.Second
)

// expects reports whether a datagram comes from the party. Without ICE it must come from the signalled address or the
// signalling one. Once a source is latched, only the signalled port itself replaces it, or the same SSRC after a
// silence, as when a NAT has forgotten its mapping. So a neighbour behind the same NAT cannot take a stream over, but
// for the moments in which the call is set up, transferred or taken off hold.
func (p *path) expects(d udpio.Datagram) bool {
	spec := &p.link.spec
	switch {
	case d.From == p.peer:
		return true
	case p.ice != nil:
		return p.ice.validated(d.From)
	case d.From.Addr() != p.signalled(spec).Addr() && d.From.Addr() != spec.Signalling || !p.allowed(d.From, spec.Signalling):
		return false
	case !p.latch.set || d.From == p.signalled(spec):
		return true
	case p.session.now-p.latch.openedAt < openFor && p.session.now-p.latch.at > handOverAfter:
		return true
	case p.session.now-p.latch.at <= rebindAfter:
		return false
	case isRTCP(d.Data):
		return senderOf(d.Data) == p.latch.ssrc
	}
	return len(d.Data) >= fixedHeader && ssrcOf(d.Data) == p.latch.ssrc
}

// accepted notes a packet that has passed every check.
func (p *path) accepted(from netip.AddrPort, ssrc uint32) {
	p.heard(p.session.now)
	if p.ice == nil {
		p.latch.set, p.latch.ssrc, p.latch.at = true, ssrc, p.session.now
		if from != p.peer {
			p.moveTo(from)
		}
	}
}

// noteKeepAlive lets a party behind NAT that only receives show its address with any datagram (RFC 6263), which with
// SRTP must be authentic. Real media still replaces that.
func (p *path) noteKeepAlive(d udpio.Datagram, authentic bool) {
	signalled := p.signalled(&p.link.spec)
	switch {
	case p.ice != nil || p.latch.set || !p.link.known || p.link.encrypted && !authentic:
	case d.From == p.peer || d.From.Addr() == signalled.Addr() && d.From != signalled: // there is no NAT to find
	case p.session.now-p.latch.at > rebindAfter && p.expects(d):
		p.latch.at = p.session.now
		p.moveTo(d.From)
	}
}

func (p *path) moveTo(peer netip.AddrPort) {
	p.peer = peer
	p.link.up = p.link.up && p.rtcp
	if p.dtls != nil {
		p.dtls.peer.Store(&peer)
	}
	p.startDTLS()
	p.session.settle()
}
