package relay

import (
	"slices"
	"time"

	"github.com/pion/rtp"

	"jinglesip/internal/transcode"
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
	routeOf    [128]uint8 // by payload type: one more than the index in routes, or zero
	routes     []route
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
	codec  mapping.Codec
	format format
	action action
}

type action uint8

const (
	discard action = iota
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
	e.rate.estimate = firstEstimate
	return e
}

func (e *end) agreed(feedback string) bool { return slices.Contains(e.spec.Feedback, feedback) }

func (e *end) route(mayConvert bool) {
	e.routeOf, e.routes = [128]uint8{}, nil
	to, converts := e.peer.spec.Codec, false
	for _, c := range e.spec.Accept {
		if c.ID >= 128 || e.routeOf[c.ID] != 0 || c.ClockRate == 0 {
			continue
		}
		r := route{codec: c, format: formatOf(c)}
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
		e.routes = append(e.routes, r)
		e.routeOf[c.ID] = uint8(len(e.routes))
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
	e.sending = e.link != nil && e.spec.Send && e.spec.Codec.ClockRate != 0 && e.link.paths[0].ready()
	if e.sending && !was && e.kind == mapping.Video && !e.peer.replayBacklog() {
		e.peer.wantKeyframe()
	}
}

func (e *end) receive(header *rtp.Header, payload []byte) {
	r := &e.routes[e.routeOf[header.PayloadType]-1]
	p := packet{
		payload: payload, timestamp: header.Timestamp, source: header.Timestamp,
		sequence: header.SequenceNumber, payloadType: header.PayloadType, marker: header.Marker,
	}
	if r.action == decodeTone {
		e.receiveTone(&p, r.codec.ClockRate)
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
	to := e.peer
	if e.routeOf[p.payloadType] == 0 { // the plan changed while the packet was held
		return
	}
	r, key := &e.routes[e.routeOf[p.payloadType]-1], false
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
		e.reportUnexpected(r.codec)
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

func (e *end) tick() {
	e.publish()
	if e.link == nil {
		return
	}
	e.askForKeyframe()
	e.expireTone()
	e.report()
	e.keepIndexKnown()
	e.backlog.expire(e.session.now)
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
		Received: e.in.packets, ReceivedBytes: e.in.bytes, Sent: e.out.packets, SentBytes: e.out.bytes,
		Lost: e.in.lost, RemoteLost: e.reports.remoteLost, Jitter: e.in.jitter, RoundTrip: e.reports.roundTrip,
	}
}
