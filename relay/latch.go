package relay

import (
	"net/netip"
	"time"

	"jinglesip/internal/base/netguard"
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
	handOverAfter = 100 * time.Millisecond
	openFor       = 5 * time.Second
)

// followSignalling aims at the address that the party has just described. changed says that it had another before.
func (p *path) followSignalling(changed bool) {
	spec := &p.link.spec
	p.peer, p.latch = netip.AddrPort{}, latch{}
	if changed {
		p.latch.openedAt = p.session.now
	}
	p.link.up = false
	p.session.sides[spec.Side].reports = false // After a transfer it is another device.
	signalled := p.signalled(spec)
	if !signalled.Addr().IsValid() { // It is a host name, which nearly always names the phone itself.
		signalled = netip.AddrPortFrom(spec.Signalling, signalled.Port())
	}
	if p.allowed(signalled) {
		p.peer = signalled
	}
}

// expects reports whether a datagram comes from the party. Without ICE it must come from one of the party's addresses.
// Once a source is latched, only the signalled port itself replaces it, or the same SSRC after a silence, as when a NAT
// has forgotten its mapping. So a neighbour behind the same NAT cannot take a stream over, but for the moments in which
// the call is set up, transferred or taken off hold.
func (p *path) expects(d udpio.Datagram) bool {
	silence := p.session.now - p.latch.at
	switch {
	case d.From == p.peer:
		return true
	case p.ice != nil:
		return p.ice.consent.Validated(d.From)
	case !p.belongsToParty(d.From.Addr()) || !p.allowed(d.From):
		return false
	case !p.latch.set || d.From == p.signalled(&p.link.spec):
		return true
	case p.session.now-p.latch.openedAt < openFor && silence > handOverAfter:
		return true
	case silence <= rebindAfter:
		return false
	case isRTCP(d.Data):
		return senderOf(d.Data) == p.latch.ssrc
	}
	return len(d.Data) >= fixedHeader && ssrcOf(d.Data) == p.latch.ssrc
}

func (p *path) belongsToParty(ip netip.Addr) bool {
	spec := &p.link.spec
	signalled := p.signalled(spec).Addr()
	if ip == signalled || ip == spec.Signalling || ip == spec.Origin {
		return true
	}
	// A PBX on this machine may name loopback. The kernel then sends its media from the address that it goes to.
	return signalled.IsLoopback() && spec.Signalling.IsLoopback() && !ip.IsLoopback() && netguard.HoldsLately(ip)
}

func (p *path) latchOn(from netip.AddrPort, ssrc uint32) {
	p.latch.set, p.latch.ssrc, p.latch.at = true, ssrc, p.session.now
	if from != p.peer {
		p.moveTo(from)
	}
}

// aimCopies is for a party that sends from its signalled address, but from another port. Either it listens on the
// signalled port and sends from one that nobody reads, or a NAT has changed the port and only the other one works.
// Nothing tells the two apart, so both get the media. On the internet it is nearly always a NAT, and video is too costly
// to send twice.
func (p *path) aimCopies() {
	signalled := p.signalled(&p.link.spec)
	ip := signalled.Addr()
	otherPort := p.ice == nil && p.peer.Addr() == ip && p.peer != signalled
	cheap := ip.IsPrivate() || ip.IsLoopback() || p.rtcp || p.link.video == nil
	p.copies = otherPort && cheap && p.allowed(signalled)
}

// noteKeepAlive lets a party behind NAT that only receives show its address with any datagram (RFC 6263), which with
// SRTP must be authentic. Real media still replaces that.
func (p *path) noteKeepAlive(d udpio.Datagram, authentic bool) {
	believable := authentic || !p.link.encrypted
	if p.ice != nil || p.latch.set || !p.link.known || !believable {
		return
	}
	signalled := p.signalled(&p.link.spec)
	noNAT := d.From == p.peer || (d.From.Addr() == signalled.Addr() && d.From != signalled)
	if !noNAT && p.session.now-p.latch.at > rebindAfter && p.expects(d) {
		p.latch.at = p.session.now
		p.moveTo(d.From)
	}
}
