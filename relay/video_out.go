package relay

import (
	"time"

	"jinglesip/relay/internal/adapt"
	"jinglesip/relay/internal/packet"
	"jinglesip/relay/internal/repack"
)

// mode is the form in which a party is sent video.
type mode uint8

const (
	forwarding mode = iota
	converting
	keyframesOnly
)

var modeNames = [...]string{"forwarded", "converted", "keyframes"}

// videoOut is the video that one party is sent. It takes the other party's packets, passes, converts or thins them as
// its adaptation has decided, repacks the result, and hands that to its link.
type videoOut struct {
	// What every packet needs comes first, so that it shares cache lines.
	end  *end
	mode mode
	// route is that of the sender's last packet.
	route route
	// skipUntil is set when packets were thrown away. What follows is of no use before a keyframe, but some senders
	// never make one that can be seen.
	skipUntil instant
	clock     repack.Clock
	recovery  recovery
	repacker  repack.Repacker
	link      videoLink

	// passing says that, with keyframesOnly, the packets of the timestamp passingAt are being sent.
	passing    bool
	passingAt  uint32
	conversion *conversion // with converting
	adaptation adaptation
	size       packet.Size
}

func (v *videoOut) init(e *end) {
	v.end = e
	v.repacker = repack.New(v)
	v.link.init(v)
	v.adaptation.out = v
	v.recovery.out = v
}

func (v *videoOut) source() *videoIn { return v.end.origin.videoIn }

// apply follows a new plan.
func (v *videoOut) apply(mayConvert bool) {
	e := v.end
	v.repacker.SingleUnits = e.spec.Codec.PacketizationMode() == 0
	v.repacker.RepeatsSets = e.spec.TransportCC != 0
	v.adaptation.planConverts = mayConvert
	v.link.apply()
	if c := v.conversion; c != nil && !c.serves(e.origin.actionFor(c.from, mayConvert), e.spec.Codec) {
		v.enter(forwarding)
		v.recovery.needSoon()
	}
}

// start is for a party that has become able to receive. It gets a picture as soon as there is one.
func (v *videoOut) start() {
	if !v.recovery.serve() {
		v.source().keyframes.want()
	}
	v.end.session.wake()
}

// stop frees all that sending needs, the converter too.
func (v *videoOut) stop() {
	v.enter(forwarding)
	v.link.stop()
}

// reconnected is for a party that has new keys or has moved to a new address. What went to the old ones may have reached
// nobody.
func (v *videoOut) reconnected(moved bool) {
	e := v.end
	sameDevice := e.link.rtp.ice != nil
	switch {
	case moved && sameDevice:
		v.link.budget.Moved(e.session.now)
	case moved:
		v.link.forget()
		v.adaptation.policy = adapt.Policy{}
	}
	asksForWhatItLacks := sameDevice && v.link.keepsHistory
	if !asksForWhatItLacks {
		v.recovery.needSoon()
	}
}

// enter changes the mode. For converting, the caller then starts the conversion.
func (v *videoOut) enter(next mode) {
	if v.conversion != nil {
		v.conversion.stop()
		v.conversion = nil
	}
	v.mode, v.passing, v.skipUntil = next, false, 0
	v.adaptation.count()
	v.clock.Rewind()
	v.repacker.Restart()
}

// take is given each packet of the other party's.
func (v *videoOut) take(p packet.Packet, r *route) {
	if r.action == unexpected && len(p.Payload) > 0 {
		v.end.origin.reportUnexpected(r)
	}
	if len(p.Payload) == 0 || (r.action != forward && r.action != convert) {
		if v.mode == forwarding {
			v.repacker.Skip(p)
		}
		return
	}
	v.route = *r
	if v.mode != forwarding || r.action != forward {
		v.adaptation.beforePacket(p, r)
	}
	switch {
	case v.mode == converting:
		v.convert(p)
	case r.action == convert: // No conversion can be had.
	case v.mode == keyframesOnly:
		v.thin(p, r.format)
	default:
		v.pass(p, r.format, &v.source().sets)
	}
}

// thin passes a keyframe on if the last one has left, and nothing else.
func (v *videoOut) thin(p packet.Packet, format packet.Format) {
	const nearlyIdle = 200 * time.Millisecond
	if p.Key && v.link.pacer.Backlog() < nearlyIdle {
		v.passing, v.passingAt = true, p.Timestamp
		v.repacker.Restart()
		p.Lost = 0
	}
	v.passing = v.passing && (p.Late() || p.Timestamp == v.passingAt)
	if v.passing && p.Timestamp == v.passingAt {
		v.pass(p, format, &v.source().sets)
	}
}

// pass sends a packet in the party's codec.
func (v *videoOut) pass(p packet.Packet, format packet.Format, sets *packet.ParameterSets) {
	if p.Key {
		v.size.Learn(p.Payload, format, sets)
		if v.skipUntil != 0 {
			v.skipUntil, p.Lost = 0, 0
		}
		v.recovery.keyframeQueued()
	} else if v.end.session.now < v.skipUntil {
		return
	}
	v.clock.Stamp(&p.Header)
	v.repacker.Push(p, format, sets)
}

// Repacked implements repack.Output.
func (v *videoOut) Repacked(p packet.Packet) {
	e := v.end
	p.Timestamp = e.out.retime(p.Header, int64(e.wire.clockRate), e.session.now)
	if queued := v.link.push(p); !queued {
		v.skipToKeyframe()
	}
}

// skipToKeyframe throws away what waits to be sent, and what follows from it.
func (v *videoOut) skipToKeyframe() {
	const longestSkip = 2 * time.Second
	v.link.abandon()
	v.repacker.Restart()
	v.passing, v.skipUntil = false, v.end.session.now+longestSkip
	v.recovery.needSoon()
}

func (v *videoOut) tick() {
	if v.end.sending {
		v.link.tick()
		v.adaptation.update()
		v.recovery.serveIfDue()
	}
}

// sourceChanged is for an end that has begun to send another codec.
func (v *videoOut) sourceChanged(sender *end) {
	if v.end.origin == sender && v.mode == converting {
		v.enter(forwarding)
	}
}
