package relay

import (
	"slices"
	"time"

	"github.com/pion/rtp"

	"jinglesip/internal/base/transcode"
	"jinglesip/mapping"
)

// end is one medium between the gateway and one party, in both directions. What it receives, its peer sends.
type end struct {
	session *Session
	index   int // in Session.ends
	kind    mapping.Kind
	side    Side
	peer    *end
	spec    End
	link    *link

	// What the party sends.
	routes     [128]route // by payload type
	in         source
	order      reorderBuffer
	params     parameterSets
	backlog    backlog
	keyframes  keyframeRequests
	rate       rateControl
	tonesIn    toneReceiver
	conversion *conversion
	warnedAt   instant

	// What the party is sent.
	out      sender
	sending  bool
	repacker repacker
	tonesOut toneSender
	reports  reports

	counted counters // as the metrics last saw them
}

// route says what becomes of one payload type.
type route struct {
	clockRate uint32
	accepted  uint16 // the codec's index in End.Accept
	format    format
	action    action
}

type action uint8

const (
	refuse action = iota // a type that was not agreed
	discard
	forward
	convert
	decodeTone
	unexpected
)

// packet is an RTP packet on its way through. Its payload is only borrowed.
type packet struct {
	payload     []byte
	timestamp   uint32
	source      uint32 // the party's timestamp, which differs after conversion
	sequence    uint16
	payloadType uint8
	marker      bool
	// lost is how many packets are missing just before this one. A late packet has minus its distance from the newest.
	lost int
	// fresh marks the first packet after a break in the party's numbering.
	fresh bool
}

func newEnd(s *Session, index int) *end {
	e := &end{session: s, index: index, kind: []mapping.Kind{mapping.Audio, mapping.Video}[index/2], side: Side(index % 2), out: newSender()}
	e.rate.estimate, e.reports.brisk = firstEstimate, firstReports
	return e
}

func (e *end) agreed(feedback string) bool { return slices.Contains(e.spec.Feedback, feedback) }

func (e *end) route(mayConvert bool) {
	e.routes = [128]route{}
	to, converts := e.peer.spec.Codec, false
	for i, c := range e.spec.Accept {
		if c.ID >= 128 || e.routes[c.ID].action != refuse || c.ClockRate == 0 {
			continue
		}
		r := route{clockRate: c.ClockRate, accepted: uint16(i), format: formatOf(c), action: discard}
		switch {
		case c.Is(mapping.TelephoneEvent):
			r.action = decodeTone
		case !c.Primary() || to.Name == "":
		case c.Matches(to):
			r.action = forward
		case mayConvert && e.session.relay.config.FFmpeg != "" && transcode.Possible(c, to):
			r.action, converts = convert, true
		default:
			r.action = unexpected
		}
		e.routes[c.ID] = r
	}
	if e.conversion != nil && (!converts || !e.conversion.to.Matches(to)) {
		e.stopConversion()
	}
	e.params.learnFrom(e.spec.Codec)
	e.repacker.singleUnits = e.spec.Codec.PacketizationMode() == 0
	e.out.keepsHistory = e.kind == mapping.Video && e.agreed("nack")
}

// settle starts or stops sending, and gets a party that starts to receive a picture as soon as it can.
func (e *end) settle() {
	was := e.sending
	e.sending = e.link != nil && e.spec.Send && e.spec.Codec.ClockRate != 0 && e.link.rtp.ready()
	if e.sending && !was && e.out.started { // a hold may have outlasted the mappings of the party's NAT
		for _, p := range e.link.paths {
			p.latch.openedAt = e.session.now
		}
	}
	if e.sending && !was && e.kind == mapping.Video && !e.peer.replayBacklog() {
		e.peer.wantKeyframe()
	}
}

func (e *end) receive(header *rtp.Header, payload []byte) {
	r := &e.routes[header.PayloadType]
	p := packet{
		payload: payload, timestamp: header.Timestamp, source: header.Timestamp,
		sequence: header.SequenceNumber, payloadType: header.PayloadType, marker: header.Marker,
	}
	if r.action == decodeTone {
		e.receiveTone(&p, r.clockRate)
		if header.SSRC != e.in.ssrc { // some gateways number their tones apart
			return
		}
	}
	switch {
	case !e.in.admit(header.SSRC, &p, r, e.session.now):
		e.session.drop(dropDuplicate)
	case e.kind == mapping.Video:
		e.reorder(&p)
	default:
		e.deliver(&p)
	}
}

// deliver passes a packet on. Those of video come in order, but for stragglers.
func (e *end) deliver(p *packet) {
	to, r, key := e.peer, &e.routes[p.payloadType], false
	if r.action == refuse { // the plan changed while the packet was held
		return
	}
	if e.kind == mapping.Video && len(p.payload) > 0 && p.lost >= 0 {
		key = e.inspect(p, r.format)
	}
	switch {
	case !to.sending:
		if e.kind == mapping.Video {
			e.backlog.add(p, key, e.session.now)
		}
		to.out.interrupted = true
	case len(p.payload) == 0 || r.action == discard || r.action == decodeTone || to.tonesOut.playing:
		to.out.skip(p)
	case r.action == unexpected:
		to.out.skip(p)
		e.reportUnexpected(e.spec.Accept[r.accepted])
	case r.action == convert:
		e.convert(p, r)
	case r.format == formatH264:
		to.repackH264(p, &e.params)
	default:
		to.send(p, to.spec.Codec.ID)
	}
	if key && to.sending && r.action == forward {
		to.keyframeSent()
	}
}

func (e *end) reportUnexpected(c mapping.Codec) {
	e.session.drop(dropUnknownType)
	if e.session.now-e.warnedAt > 10*time.Second {
		e.warnedAt = e.session.now
		e.session.notify(Event{Type: UnexpectedCodec, Side: e.side, Kind: e.kind, Text: c.String()})
	}
}

func (e *end) close() {
	e.publish()
	e.stopConversion()
	stopTimer(e.order.timer)
	stopTimer(e.tonesOut.timer)
	if q := e.quality(); q.Received > 0 {
		e.session.relay.metrics.observe(e, q)
	}
}

// after runs f under the session's lock after a delay, with a timer that it makes only once.
func (e *end) after(timer **time.Timer, delay time.Duration, f func(*end)) {
	if *timer == nil {
		*timer = time.AfterFunc(delay, func() { e.session.do(func() { f(e) }) })
	} else {
		(*timer).Reset(delay)
	}
}

func stopTimer(timer *time.Timer) {
	if timer != nil {
		timer.Stop()
	}
}

func (e *end) quality() Quality {
	return Quality{
		Received: e.in.packets, Sent: e.out.packets, Lost: e.in.lost, RemoteLost: e.reports.remoteLost,
		Jitter: e.in.jitter, RoundTrip: e.reports.roundTrip,
	}
}
