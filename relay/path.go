package relay

import (
	"bytes"
	"fmt"
	"net/netip"
	"time"

	"github.com/pion/rtp"

	"jinglesip/mapping"
	"jinglesip/relay/internal/udpio"
)

// path is one port of a link, with its own peer address, ICE agent and keys.
type path struct {
	// What every packet needs comes first, so that it shares cache lines.
	session *Session
	link    *link
	peer    netip.AddrPort
	// decrypt and encrypt are nil in the clear, and until the keys are known.
	decrypt, encrypt *cipher
	sockets          [2]udpio.Socket // by family; fixed once the link is open
	ice              *iceAgent
	port             uint16
	rtcp, closed     bool
	latch            latch
	header           rtp.Header // reused for every packet

	dtls       *handshake
	keys       keys
	early      []udpio.Datagram
	earlyBytes int
}

func family(ip netip.Addr) int {
	if ip.Is4() {
		return 0
	}
	return 1
}

func (p *path) String() string {
	text := "RTP"
	if p.encrypt != nil {
		text = "SRTP (" + p.keys.Profile.String() + ")"
	}
	if p.ice != nil {
		text += " over ICE"
	}
	return fmt.Sprintf("%s between port %d and %s", text, p.port, p.peer)
}

func (p *path) signalled(spec *Link) netip.AddrPort {
	if p.rtcp {
		return spec.Remote.RTCP()
	}
	return spec.Remote.RTP()
}

// allowed reports whether the party may have packets sent to an address.
func (p *path) allowed(to netip.AddrPort, signalling netip.Addr) bool {
	return p.session.relay.checkTarget(to, signalling) == nil
}

func (p *path) apply(before *Link) error {
	spec := &p.link.spec
	if signalled := p.signalled(spec); spec.Ufrag == "" && spec.known() && (!before.known() || signalled != p.signalled(before)) {
		if p.peer, p.latch, p.link.up = (netip.AddrPort{}), (latch{}), false; before.known() {
			p.latch.openedAt = p.session.now
		}
		p.session.sides[spec.Side].reports = false // after a transfer it is another device
		if !signalled.Addr().IsValid() {           // a host name, which nearly always names the phone itself
			signalled = netip.AddrPortFrom(spec.Signalling, signalled.Port())
		}
		if p.allowed(signalled, spec.Signalling) {
			p.peer = signalled
		}
	}
	if err := p.applyICE(); err != nil {
		return err
	}
	if before.Early && !spec.Early {
		p.renewPatience()
	}
	if spec.Setup == "" {
		p.stopDTLS()
		return p.applySDES()
	}
	if before.Setup == "" || before.Setup != mapping.ActPass && before.Setup != spec.Setup ||
		before.Remote.Fingerprint.Value != spec.Remote.Fingerprint.Value {
		p.stopDTLS()
		_ = p.setKeys(keys{}) // having none cannot fail
	}
	p.startDTLS()
	return nil
}

// renewPatience is for a party that connects only once it has answered. A handshake that has long been waiting would
// repeat itself too rarely.
func (p *path) renewPatience() {
	const stale = 3 * time.Second
	if a := p.ice; a != nil && a.remoteUfrag != "" {
		a.startedAt = p.session.now
	}
	if h := p.dtls; h != nil && (h.failed || !h.heard && p.session.now-h.startedAt > stale) {
		p.stopDTLS()
	}
}

// ready reports whether media can be sent.
func (p *path) ready() bool {
	return p.peer.IsValid() && (p.encrypt != nil && p.decrypt != nil || !p.link.encrypted)
}

// readable reports whether media can be checked and read.
func (p *path) readable() bool { return p.link.known && (p.decrypt != nil || !p.link.encrypted) }

func (p *path) fail(stage, text string) {
	p.session.relay.metrics.failures.WithLabelValues(stage).Inc()
	p.session.notify(Event{Type: Failed, Side: p.link.side, Text: text})
}

func (p *path) stopAgents() {
	p.stopDTLS()
	p.stopICE()
}

func (p *path) close() {
	p.stopAgents()
	p.closed = true
	for _, socket := range p.sockets {
		if socket != nil {
			socket.Close()
		}
	}
}

// sendNow is for ICE and DTLS, which run outside the session's lock.
func (p *path) sendNow(data []byte, to netip.AddrPort) {
	if socket := p.sockets[family(to.Addr())]; socket != nil && p.session.relay.Present() && !p.session.silenced.Load() {
		_ = socket.Send(data, len(data), to) // both protocols retry
	}
}

// queue sends a packet that was written to the batch's space.
func (p *path) queue(packet []byte) {
	if p.session.relay.Present() {
		p.session.out.Add(len(packet), p.sockets[family(p.peer.Addr())], p.peer)
	}
}

func (p *path) heard(at instant) {
	side := &p.session.sides[p.link.side]
	side.heardAt, side.heard = at, true
}

// Receive implements udpio.Receiver.
func (p *path) Receive(datagrams []udpio.Datagram, out *udpio.Batch) {
	if !p.session.enter(out) {
		return
	}
	defer p.session.leave()
	for _, d := range datagrams {
		if !p.closed && !p.session.dormant {
			p.handle(d)
		}
	}
}

// isRTCP tells RTCP from RTP on one port (RFC 5761, section 4).
func isRTCP(data []byte) bool { return data[1] >= 192 && data[1] < 224 }

// handle tells the protocols apart by RFC 7983.
func (p *path) handle(d udpio.Datagram) {
	const shortest = 8
	switch {
	case len(d.Data) < shortest:
		p.noteKeepAlive(d, false)
		p.session.drop(dropMalformed)
	case d.Data[0] < 4 && p.ice != nil:
		if p.ice.pipe.deliver(d); d.From == p.peer { // libnice sends only indications, of which pion says nothing
			p.heard(p.session.now)
		}
	case d.Data[0] >= 20 && d.Data[0] < 64:
		p.handleDTLS(d)
	case d.Data[0]>>6 != 2:
		p.noteKeepAlive(d, false)
		p.session.drop(dropMalformed)
	case !p.readable() || p.ice != nil && !p.peer.IsValid() && !p.ice.validated(d.From): // pion answers a check before it tells us
		p.keepEarly(d)
	case !p.expects(d):
		p.session.drop(dropStranger)
	case isRTCP(d.Data):
		p.handleRTCP(d)
	case !p.rtcp:
		p.handleRTP(d)
	}
}

// keepEarly holds the newest packets that have overtaken the signalling or the handshake. A phone's only keyframe may
// be among them.
func (p *path) keepEarly(d udpio.Datagram) {
	const mostBytes, mostPackets = 192 << 10, 256
	p.early, p.earlyBytes = append(p.early, udpio.Datagram{Data: bytes.Clone(d.Data), From: d.From}), p.earlyBytes+len(d.Data)
	for p.earlyBytes > mostBytes || len(p.early) > mostPackets {
		p.earlyBytes -= len(p.early[0].Data)
		p.early = p.early[1:]
		p.session.drop(dropNotReady)
	}
}

func (p *path) releaseEarly() {
	if len(p.early) == 0 || !p.readable() && p.dtls == nil {
		return
	}
	early := p.early
	p.early, p.earlyBytes = nil, 0
	for _, d := range early {
		p.handle(d)
	}
}

func (p *path) handleRTP(d udpio.Datagram) {
	data := d.Data
	n, err := p.header.Unmarshal(data)
	if err == nil && p.decrypt != nil {
		if data = p.decrypt.openRTP(data, n); data == nil {
			p.session.drop(dropUnauthentic)
			return
		}
	}
	padding := 0
	if p.header.Padding {
		padding = int(data[len(data)-1])
	}
	if err != nil || n+padding > len(data) {
		p.session.drop(dropMalformed)
		return
	}
	for _, e := range p.link.ends {
		if e != nil && e.routes[p.header.PayloadType].action != refuse {
			p.accepted(d.From, p.header.SSRC)
			if e.spec.TransportCC != 0 {
				p.link.recordArrival(e, &p.header)
			}
			e.receive(&p.header, data[n:len(data)-padding])
			return
		}
	}
	p.noteKeepAlive(d, true)
	p.session.drop(dropUnknownType)
}

func (p *path) handleRTCP(d udpio.Datagram) {
	data := d.Data
	if p.decrypt != nil {
		var err error
		if data, err = p.decrypt.openRTCP(data); err != nil {
			p.session.drop(dropUnauthentic)
			return
		}
	}
	if p == p.link.control() && (p.rtcp || p.link.spec.RTCPMux) {
		p.accepted(d.From, senderOf(data))
	} else {
		p.heard(p.session.now)
	}
	p.session.sides[p.link.side].reports = true
	p.link.handleRTCP(data)
}
