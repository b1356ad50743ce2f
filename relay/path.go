package relay

import (
	"bytes"
	"fmt"
	"net/netip"
	"time"

	"github.com/pion/rtp"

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
	consentLost      bool
	// copies says that the signalled address gets all that peer gets. See aimCopies.
	copies bool
	// mediaAt is when authentic RTP or RTCP last came from peer.
	mediaAt instant
	latch   latch
	header  rtp.Header // reused for every packet

	dtls       *handshake
	renewal    renewal
	keys       keys
	early      []udpio.Datagram
	earlyBytes int
	earlyAt    instant // when the newest of them came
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

func (p *path) carriesRTCP() bool { return p.rtcp != p.link.spec.RTCPMux }

// allowed reports whether the party may have packets sent to an address.
func (p *path) allowed(to netip.AddrPort) bool {
	return p.session.relay.checkTarget(to, p.link.spec.Signalling) == nil
}

func (p *path) apply(before *Link) error {
	spec := &p.link.spec
	newAddress := !before.known() || p.signalled(spec) != p.signalled(before)
	if spec.Ufrag == "" && spec.known() && newAddress {
		p.followSignalling(before.known())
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
	p.applyDTLS(before)
	return nil
}

// renewPatience is for a party that connects only once it has answered.
func (p *path) renewPatience() {
	if a := p.ice; a != nil && a.started() {
		a.startedAt = p.session.now
	}
	if p.dtls != nil && p.dtls.stalled(p.session.now) {
		p.stopDTLS()
	}
}

// ready reports whether media can be sent.
func (p *path) ready() bool {
	keyed := !p.link.encrypted || (p.encrypt != nil && p.decrypt != nil)
	return p.peer.IsValid() && keyed && !p.consentLost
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

// sendNow does not need the session's lock, which pion's ICE and DTLS do not hold.
func (p *path) sendNow(data []byte, to netip.AddrPort) {
	socket := p.sockets[family(to.Addr())]
	if socket != nil && len(data) > 0 && p.session.relay.Present() && !p.session.silenced.Load() {
		_ = socket.Send(data, len(data), to) // All that is sent this way is repeated, or may be lost.
	}
}

// queue sends a packet that was written to the batch's space.
func (p *path) queue(packet []byte) {
	if p.copies {
		p.sendNow(packet, p.signalled(&p.link.spec))
	}
	if p.session.relay.Present() {
		p.session.out.Add(len(packet), p.sockets[family(p.peer.Addr())], p.peer)
	}
}

func (p *path) heard() {
	side := &p.session.sides[p.link.side]
	side.heardAt, side.heard = p.session.now, true
}

// Receive implements udpio.Receiver.
func (p *path) Receive(datagrams []udpio.Datagram, out *udpio.Batch) {
	if !p.session.enter(out) {
		return
	}
	defer p.session.leave()
	for _, d := range datagrams {
		if !p.closed && p.session.state == running {
			p.handle(d)
		}
	}
}

// These tell the protocols on one port apart (RFC 7983, and RFC 5761, section 4).
func isSTUN(data []byte) bool     { return data[0] < 4 }
func isDTLS(data []byte) bool     { return data[0] >= 20 && data[0] < 64 }
func isVersion2(data []byte) bool { return data[0]&0xc0 == rtpVersion }
func isRTCP(data []byte) bool     { return data[1] >= 192 && data[1] < 224 }

func (p *path) handle(d udpio.Datagram) {
	long := len(d.Data) >= shortestRTCP
	switch {
	case long && isVersion2(d.Data):
		p.handleMedia(d)
	case long && isSTUN(d.Data) && p.ice != nil:
		p.handleSTUN(d)
	case long && isDTLS(d.Data):
		p.handleDTLS(d)
	default:
		p.noteKeepAlive(d, false)
		p.session.drop(dropMalformed)
	}
}

func (p *path) handleMedia(d udpio.Datagram) {
	awaitsICE := p.ice != nil && !p.peer.IsValid() && !p.ice.consent.Validated(d.From)
	switch {
	case !p.readable() || awaitsICE:
		p.keepEarly(d)
	case !p.expects(d) && !p.mayHaveMoved():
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
	const mostBytes, mostPackets = 768 << 10, 768
	if p.rtcp && p.link.spec.RTCPMux { // This port will never be read.
		p.session.drop(dropNotReady)
		return
	}
	p.earlyAt = p.session.now
	p.early = append(p.early, udpio.Datagram{Data: bytes.Clone(d.Data), From: d.From})
	p.earlyBytes += len(d.Data)
	for p.earlyBytes > mostBytes || len(p.early) > mostPackets {
		p.earlyBytes -= len(p.early[0].Data)
		p.early = p.early[1:]
		p.session.drop(dropNotReady)
	}
}

func (p *path) expireEarly() {
	const oldest = 10 * time.Second
	if len(p.early) > 0 && p.session.reached(p.earlyAt+oldest) {
		p.session.relay.metrics.drops[dropNotReady].Add(float64(len(p.early)))
		p.early, p.earlyBytes = nil, 0
	}
}

func (p *path) releaseEarly() {
	if len(p.early) == 0 || (!p.readable() && p.dtls == nil) {
		return
	}
	early := p.early
	p.early, p.earlyBytes = nil, 0
	for _, d := range early {
		p.handle(d)
	}
}

func (p *path) handleRTP(d udpio.Datagram) {
	payload, cause, ok := p.readRTP(d.Data)
	if !ok {
		p.session.drop(cause)
		return
	}
	for _, e := range p.link.ends() {
		if e != nil && e.routes[p.header.PayloadType].action != refuse {
			p.accepted(d.From, p.header.SSRC)
			if e.wire.transportCC != 0 {
				p.link.recordArrival(e, &p.header)
			}
			e.receive(&p.header, payload)
			return
		}
	}
	p.noteKeepAlive(d, true)
	p.session.drop(dropUnknownType)
}

// readRTP leaves the packet's header in p.header.
func (p *path) readRTP(data []byte) (payload []byte, cause dropCause, ok bool) {
	headerLength, err := p.header.Unmarshal(data)
	if err != nil {
		return nil, dropMalformed, false
	}
	if p.decrypt != nil {
		data = p.decrypt.openRTP(data, headerLength)
		if data == nil {
			return nil, dropUnauthentic, false
		}
	}
	end := len(data)
	if p.header.Padding {
		end -= int(data[end-1])
	}
	if end < headerLength {
		return nil, dropMalformed, false
	}
	return data[headerLength:end], 0, true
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
	if p.carriesRTCP() {
		p.accepted(d.From, senderOf(data))
	} else {
		p.heard()
	}
	p.session.sides[p.link.side].reports = true
	p.link.handleRTCP(data)
}

// accepted notes a packet that has passed every check, and follows the party to where that came from.
func (p *path) accepted(from netip.AddrPort, ssrc uint32) {
	p.heard()
	if p.ice == nil {
		p.latchOn(from, ssrc)
	} else if from != p.peer {
		p.followMedia(from)
	}
	if from == p.peer {
		p.mediaAt = p.session.now
	}
}

func (p *path) moveTo(peer netip.AddrPort) {
	p.peer, p.consentLost = peer, false
	if !p.rtcp {
		p.link.up = false
	}
	if p.ice != nil {
		p.ice.grantConsent(p.session.now)
	}
	if p.dtls != nil {
		p.dtls.peer.Store(&peer)
	}
	p.startDTLS()
	p.session.settle()
}
