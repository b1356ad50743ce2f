package relay

import (
	"time"

	"github.com/pion/rtcp"

	"jinglesip/mapping"
	"jinglesip/relay/internal/gop"
	"jinglesip/relay/internal/packet"
	"jinglesip/relay/internal/reorder"
	"jinglesip/relay/internal/repack"
)

// videoIn is the video that one party sends. A packet is put in order, gets the right marker, and then goes to the
// other party's videoOut and into the cache.
type videoIn struct {
	end *end
	// keepsCache says that the cache is kept also while the other party is being sent the stream.
	keepsCache bool
	order      reorder.Buffer
	framer     repack.Framer
	meter      gop.Meter
	keyframes  keyframeRequests
	cache      gop.Cache
	sets       packet.ParameterSets

	rate                rateRequests
	gapAlarm, heldAlarm alarm
}

func (v *videoIn) init(e *end) {
	*v = videoIn{end: e, cache: gop.NewCache(e.session.memory), keepsCache: true}
	v.order = reorder.New(v)
	v.framer = repack.NewFramer(v)
	v.keyframes = keyframeRequests{end: e}
	v.rate = rateRequests{end: e, uplink: firstUplink}
	v.gapAlarm = alarm{session: e.session, ring: v.chaseGaps}
	v.heldAlarm = alarm{session: e.session, ring: v.releaseHeld}
}

func (v *videoIn) receive(p packet.Packet) {
	now := v.end.session.now
	v.order.Push(now, p)
	if !v.order.Waiting() {
		return
	}
	if p.Lost > 0 {
		missing := make([]uint16, p.Lost)
		for i := range missing {
			missing[i] = p.Sequence - uint16(p.Lost-i)
		}
		v.sendNACK(missing)
	}
	v.gapAlarm.ringBy(now + v.retryInterval())
}

func (v *videoIn) retryInterval() time.Duration {
	const shortest, longest = 30 * time.Millisecond, 250 * time.Millisecond
	return min(max(v.end.reports.roundTrip*5/4, shortest), longest)
}

// patience is how long a gap may hold the picture up: a few round trips for a party that resends, and else just long
// enough for packets that have changed places.
func (v *videoIn) patience() time.Duration {
	const forReordering, shortest, longest = 30 * time.Millisecond, 300 * time.Millisecond, 700 * time.Millisecond
	if !v.end.agreed(feedbackNACK) {
		return forReordering
	}
	return min(max(4*v.end.reports.roundTrip, shortest), longest)
}

func (v *videoIn) chaseGaps() {
	now := v.end.session.now
	v.order.GiveUpBefore(now - v.patience())
	if v.order.Waiting() {
		v.sendNACK(v.order.Missing())
		v.gapAlarm.ringBy(now + v.retryInterval())
	}
}

func (v *videoIn) sendNACK(missing []uint16) {
	e := v.end
	if e.agreed(feedbackNACK) {
		e.session.relay.metrics.nacks.WithLabelValues(e.side.String(), "sent").Add(float64(len(missing)))
		e.sendFeedback(&rtcp.TransportLayerNack{SenderSSRC: e.spec.SSRC, MediaSSRC: e.in.ssrc, Nacks: rtcp.NackPairsFromSequenceNumbers(missing)})
	}
}

// Ordered implements reorder.Output.
func (v *videoIn) Ordered(p packet.Packet) {
	e := v.end
	if p.Lost > 0 {
		v.keyframes.want()
	}
	if damaged := v.framer.Push(e.session.now, p, e.routes[p.PayloadType].format); damaged {
		v.keyframes.want()
	}
	if due, holding := v.framer.Due(); holding {
		v.heldAlarm.ringBy(due)
	}
}

func (v *videoIn) releaseHeld() {
	due, holding := v.framer.Due()
	if holding && v.end.session.now < due {
		v.heldAlarm.ringBy(due)
		return
	}
	v.framer.Release()
}

// Framed implements repack.FramerOutput.
func (v *videoIn) Framed(p packet.Packet) {
	e, to := v.end, v.end.peer
	r := &e.routes[p.PayloadType]
	if r.action == refuse { // The plan changed while the packet was held.
		return
	}
	if len(p.Payload) > 0 && !p.Late() {
		p.Key = v.inspect(p, r.format) || p.Key
		v.meter.Add(e.session.now, p)
	}
	switch {
	case !e.feedsPeer():
	case to.sending:
		to.videoOut.take(p, r)
	default:
		to.out.interrupted = true
	}
	switch {
	case v.keepsCache || !to.sending:
		v.cache.Add(e.session.now, p)
	case !v.cache.Empty():
		v.cache.Clear()
	}
}

// inspect learns from a packet, and reports whether a keyframe starts in it.
func (v *videoIn) inspect(p packet.Packet, format packet.Format) (key bool) {
	if format == packet.H264 {
		v.sets.Learn(p.Payload)
	}
	key = format.StartsKeyframe(p.Payload)
	v.keyframes.passed(format, key, p.Fresh)
	return key
}

func (v *videoIn) tick() {
	e := v.end
	v.keyframes.askIfDue()
	v.cache.Expire(e.session.now)
	v.keepsCache = v.cacheIsOfUse()
}

// cacheIsOfUse is true if the sender may not send a keyframe when it is asked. A client that has agreed to PLI does, but
// a phone may promise that and not do it. Devices that cannot be asked nearly always send H.264, so any other codec is
// spared the copy until its receiver has shown that it can come to need a keyframe.
func (v *videoIn) cacheIsOfUse() bool {
	from, to := v.end, v.end.peer
	mayIgnore := from.side == SIP || v.keyframes.ignored || !from.agreed(feedbackPLI)
	canTell := len(to.spec.Feedback) > 0 || to.spec.MaxBitrate != 0 || from.session.sides[to.side].reports
	return mayIgnore && (canTell || from.spec.Codec.Is(mapping.H264))
}

func (v *videoIn) close() {
	v.gapAlarm.stop()
	v.heldAlarm.stop()
	v.cache.Clear()
}
