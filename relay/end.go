package relay

import (
	"slices"
	"time"

	"github.com/pion/rtp"

	"jinglesip/internal/base/transcode"
	"jinglesip/mapping"
	"jinglesip/relay/internal/packet"
	"jinglesip/relay/internal/tone"
)

// end is one medium between the gateway and one party, in both directions.
type end struct {
	// What every packet needs comes first, so that it shares cache lines.
	session *Session
	// peer sends what this end receives, and this end sends what origin receives. They differ only with a camera.
	peer, origin *end
	link         *link
	// An end of video has these two.
	videoIn  *videoIn
	videoOut *videoOut
	sending  bool
	side     Side
	wire     wireFormat
	out      sender
	in       source
	routes   [128]route // by payload type

	index   int // in Session.ends
	kind    mapping.Kind
	spec    End
	reports reports
	counted counters // as the metrics last saw them
	// These are when UnexpectedCodec and MediaStarted were last reported.
	warnedAt, announcedAt instant
	// reordered says that the pictures do not come in the order in which they are shown. Only a camera's may not.
	reordered bool

	// An end of sound uses these.
	tonesIn    tone.Receiver
	tonesOut   toneSender
	conversion *conversion // of what the party sends
}

// wireFormat repeats what every packet needs of an End, which is spread over many cache lines.
type wireFormat struct {
	payloadType, transportCC uint8
	ssrc, clockRate          uint32
}

func (e *end) setSpec(spec End) {
	e.spec = spec
	e.wire = wireFormat{payloadType: spec.Codec.ID, transportCC: spec.TransportCC, ssrc: spec.SSRC, clockRate: spec.Codec.ClockRate}
}

// route says what becomes of one payload type.
type route struct {
	clockRate uint32
	accepted  uint16 // the codec's index in End.Accept
	format    packet.Format
	action    action
}

type action uint8

const (
	refuse action = iota // a type that was not agreed
	discard
	forward
	convert
	decodeTone
	unexpected // a codec that was agreed, but that the other party cannot take
)

// The kinds of RTCP feedback, as a=rtcp-fb names them.
const (
	feedbackNACK  = "nack"
	feedbackPLI   = "nack pli"
	feedbackFIR   = "ccm fir"
	feedbackTMMBR = "ccm tmmbr"
	feedbackREMB  = "goog-remb"
)

func newEnd(s *Session, kind mapping.Kind, side Side) *end {
	var e *end
	if kind == mapping.Video {
		parts := new(struct { // Parts that lie together cost a packet fewer misses of the processor's page cache.
			in  videoIn
			end end
			out videoOut
		})
		e = &parts.end
		e.videoIn, e.videoOut = &parts.in, &parts.out
	} else {
		e = new(end)
	}
	e.session, e.kind, e.side = s, kind, side
	e.index, e.out = endIndex(kind, side), newSender()
	e.reports = reports{end: e, frequentLeft: firstReports}
	if kind == mapping.Video {
		e.videoIn.init(e)
		e.videoOut.init(e)
	} else {
		e.tonesIn = tone.NewReceiver(e.toneReceived)
		e.tonesOut.init(e)
	}
	return e
}

func (e *end) agreed(feedback string) bool { return slices.Contains(e.spec.Feedback, feedback) }

func (e *end) feedsPeer() bool { return e.peer.origin == e }

func (e *end) codecOf(r *route) mapping.Codec { return e.spec.Accept[r.accepted] }

// route follows a new plan, once all ends have their part of it.
func (e *end) route(mayConvert bool) {
	before := e.routes
	e.routes = [128]route{}
	for i, c := range e.spec.Accept {
		if int(c.ID) < len(e.routes) && e.routes[c.ID].action == refuse && c.ClockRate != 0 {
			e.routes[c.ID] = route{clockRate: c.ClockRate, accepted: uint16(i), format: packet.FormatOf(c), action: e.actionFor(c, mayConvert)}
		}
	}
	if c := e.conversion; c != nil && !c.serves(e.actionFor(c.from, mayConvert), e.peer.spec.Codec) {
		e.stopSoundConversion()
	}
	if e.kind == mapping.Video && e != e.session.camera {
		if cache := &e.videoIn.cache; !cache.Empty() && before[cache.PayloadType()].format != e.routes[cache.PayloadType()].format {
			cache.Clear() // Its number now stands for another codec.
		}
		e.videoIn.sets.LearnFrom(e.spec.Codec)
		e.videoIn.keepsCache = e.videoIn.cacheIsOfUse()
		e.videoOut.apply(mayConvert)
	}
}

func (e *end) actionFor(c mapping.Codec, mayConvert bool) action {
	to := e.peer.spec.Codec
	mayConvert = mayConvert || e == e.session.camera
	switch {
	case c.Is(mapping.TelephoneEvent):
		return decodeTone
	case !c.Primary() || to.Name == "":
		return discard
	case c.Matches(to) && !e.reordered:
		return forward
	case mayConvert && e.session.relay.config.FFmpeg != "" && transcode.Possible(c, to):
		return convert
	}
	return unexpected
}

// settle starts or stops sending.
func (e *end) settle() {
	was := e.sending
	e.sending = e.link != nil && e.spec.Send && e.spec.Codec.ClockRate != 0 && e.link.rtp.ready()
	if e.sending == was {
		return
	}
	if e.sending && e.out.started { // A hold may have outlasted the mappings of the party's NAT.
		for _, p := range e.link.paths {
			p.latch.openedAt = e.session.now
		}
	}
	switch {
	case e.kind != mapping.Video:
	case e.sending:
		e.videoOut.start()
	default:
		e.videoOut.stop()
	}
}

func (e *end) receive(header *rtp.Header, payload []byte) {
	r := &e.routes[header.PayloadType]
	p := packet.Packet{Payload: payload, Header: packet.Header{
		Timestamp: header.Timestamp, Source: header.Timestamp,
		Sequence: header.SequenceNumber, PayloadType: header.PayloadType, Marker: header.Marker,
	}}
	if r.action == decodeTone && e.kind == mapping.Audio {
		e.tonesIn.Push(e.session.now, p, r.clockRate)
		e.session.wake()
		if header.SSRC != e.in.ssrc { // Some gateways number their tones apart.
			return
		}
	}
	first := !e.in.started
	replacesSource := !first && header.SSRC != e.in.ssrc
	if !e.in.admit(header.SSRC, &p, r, e.session.now) {
		e.session.drop(dropDuplicate)
		return
	}
	if (first || replacesSource) && e.session.now-e.announcedAt > time.Second {
		e.announcedAt = e.session.now
		e.notify(MediaStarted, "")
	}
	if replacesSource && e.side == SIP { // A PBX may have handed the call to another device without a word.
		e.session.end(mapping.Video, SIP).videoOut.recovery.receiverChanged()
	}
	if e.videoIn != nil {
		e.videoIn.receive(p)
	} else {
		e.passSound(p, r)
	}
}

func (e *end) passSound(p packet.Packet, r *route) {
	to := e.peer
	switch {
	case !to.sending:
		to.out.interrupted = true
	case len(p.Payload) == 0 || r.action == discard || r.action == decodeTone || to.tonesOut.playing:
		to.out.skip(p.Header)
	case r.action == unexpected:
		to.out.skip(p.Header)
		e.reportUnexpected(r)
	case r.action == convert:
		e.convertSound(p, r)
	default:
		to.sendSound(p)
	}
}

func (e *end) reportUnexpected(r *route) {
	const interval = 10 * time.Second
	e.session.drop(dropUnknownType)
	if e.session.now-e.warnedAt > interval {
		e.warnedAt = e.session.now
		e.notify(UnexpectedCodec, e.codecOf(r).String())
	}
}

func (e *end) notify(what EventType, text string) {
	e.session.notify(Event{Type: what, Side: e.side, Kind: e.kind, Text: text})
}

func (e *end) tick() {
	if e.kind == mapping.Video {
		e.videoIn.tick()
		e.videoOut.tick()
	} else if at, open := e.tonesIn.Due(); open && e.session.reached(at) {
		e.tonesIn.Expire()
	}
	if e.link != nil {
		e.reports.sendIfDue()
		e.keepIndexKnown()
	}
}

func (e *end) close() {
	if e.kind == mapping.Video {
		e.videoIn.close()
		e.videoOut.stop()
	} else {
		e.stopSoundConversion()
		e.tonesOut.alarm.stop()
	}
	e.publish()
	e.session.relay.metrics.observe(e)
}

func (e *end) quality() Quality {
	q := Quality{
		Received: e.in.packets, Sent: e.out.packets, ReceivedBytes: e.in.bytes, SentBytes: e.out.bytes,
		Lost: e.in.lost, RemoteLost: e.reports.remoteLost, Jitter: e.in.jitter, RoundTrip: e.reports.roundTrip,
	}
	if v := e.videoOut; v != nil {
		q.Width, q.Height = v.size.Width, v.size.Height
		unreadable := packet.FormatOf(e.spec.Codec) == packet.Opaque && e.out.packets > 0
		q.Pictured = unreadable || v.recovery.hasPictured(e.session.relay.now())
	}
	return q
}
