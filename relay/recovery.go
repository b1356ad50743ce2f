package relay

import (
	"time"

	"jinglesip/relay/internal/packet"
)

// recovery gets one party a keyframe when it needs one. The sender is asked first. One that does not send it soon may
// not do so for ten seconds, so the gateway then makes do with the sender's cache.
type recovery struct {
	out *videoOut
	// dueAt is when the gateway stops waiting for the sender, or zero if no keyframe is needed.
	dueAt    instant
	servedAt instant

	sawKeyframe, pictured bool
	// troubleAt is when the party got its first keyframe, or has last asked for one since.
	troubleAt instant
	// queued says that a keyframe is in the pacer, and leaving that its packets are being sent.
	queued, leaving bool
	timestamp       uint32
	// first and last are the indexes of the last keyframe. Packets before first are of no more use to the party.
	first, last uint64
	// sentAt is when a packet of that keyframe last left, also as a resend.
	sentAt instant
}

// requested handles the party's request, in whatever form it came.
func (r *recovery) requested() {
	e := r.out.end
	e.session.relay.metrics.keyframeRequests.WithLabelValues(e.side.String(), "received").Inc()
	r.pictured, r.troubleAt = r.hasPictured(e.session.now), e.session.now
	if r.out.mode != converting {
		r.out.source().keyframes.want()
	}
	if !r.onItsWay() {
		r.needSoon()
		r.serveIfDue()
	}
}

// hasPictured reports whether the party seems to have shown a picture. One that cannot goes on asking for a keyframe.
func (r *recovery) hasPictured(now instant) bool {
	const content = 1500 * time.Millisecond
	return r.pictured || (r.sawKeyframe && now-r.troubleAt > content)
}

// onItsWay reports whether the party has asked before it could have seen the last keyframe.
func (r *recovery) onItsWay() bool {
	const decoding = 50 * time.Millisecond
	return r.queued || r.out.end.session.now-r.sentAt < r.out.link.budget.RoundTrip()+decoding
}

// beyondRepair notes a NACK for a packet that the gateway does not have.
func (r *recovery) beyondRepair(index uint64) {
	if r.out.link.keepsHistory && !r.queued && r.first <= index && index < r.out.end.out.next {
		r.needSoon()
	}
}

// receiverChanged is for a party that may be another device than the one that got the last keyframe.
func (r *recovery) receiverChanged() {
	if r.out.end.sending {
		r.needSoon()
	}
}

// needSoon leaves the work to the next tick, so it is safe in the middle of a packet.
func (r *recovery) needSoon() {
	const senderPatience, shortestInterval = 400 * time.Millisecond, 800 * time.Millisecond
	v := r.out
	s, requests := v.end.session, &v.source().keyframes
	s.wake()
	if r.dueAt != 0 {
		return
	}
	r.dueAt = max(s.now, r.servedAt+shortestInterval)
	if v.mode == converting {
		return
	}
	requests.wantSoon()
	promised := v.end.origin.agreed(feedbackPLI) || v.end.origin.agreed(feedbackFIR)
	cheap := v.source().cache.Whole() && r.replayTime() < quickReplay
	if !requests.ignored && (promised || !cheap) {
		r.dueAt = max(r.dueAt, s.now+senderPatience-tickInterval/2)
	}
}

func (r *recovery) serveIfDue() {
	if r.dueAt != 0 && r.out.end.sending && r.out.end.session.reached(r.dueAt) {
		r.serve()
	}
}

// serve gives the party a keyframe without the sender's help, and reports whether it could.
func (r *recovery) serve() bool {
	v := r.out
	cache := &v.source().cache
	r.dueAt, r.servedAt = 0, v.end.session.now
	if v.mode == converting {
		v.conversion.stream.RequestKeyframe()
		return true
	}
	cache.Expire(v.end.session.now)
	if cache.Empty() {
		return false
	}
	route := &v.end.origin.routes[cache.PayloadType()]
	switch {
	case route.action == convert:
		v.convertCodec(route, true)
	case route.action != forward:
		return false
	case v.mode == keyframesOnly || (cache.Whole() && r.replayTime() < quickReplay):
		r.replay(route.format)
	case r.bridge(route):
	case cache.Whole() && r.replayTime() < slowestReplay:
		r.replay(route.format)
	default:
		return false
	}
	return true
}

// A replay costs no converter, so it is preferred while it is quick. A slow one still beats a picture that stands still.
const (
	quickReplay   = 800 * time.Millisecond
	slowestReplay = 5 * time.Second
)

// replayTime is how long the party would take to get the cache and catch up with the sender.
func (r *recovery) replayTime() time.Duration {
	const usualLink = 15_000_000 // stands for one that has shown no limit
	v := r.out
	in := v.source()
	live, _ := in.meter.Rate(v.end.session.now)
	room := min(v.link.budget.Room(), max(usualLink, 3*live))
	spare := max(room-live, room/4)
	return time.Duration(8 * float64(in.cache.Bytes()) / spare * float64(time.Second))
}

// bridge converts until the sender's next keyframe, and reports whether it can.
func (r *recovery) bridge(route *route) bool {
	v := r.out
	if v.adaptation.convert(route) != nil {
		return false
	}
	v.link.abandon()
	v.source().keyframes.wantSoon()
	r.count("conversion")
	v.end.notify(Adapted, "the video is converted until the sender's next keyframe, so that the picture need not wait for that")
	return true
}

// replay sends the cache again.
func (r *recovery) replay(format packet.Format) {
	v := r.out
	in := v.source()
	v.link.abandon()
	v.repacker.Restart()
	v.clock.Rewind()
	v.adaptation.replayUntil = v.end.session.now + r.replayTime()
	if r.sawKeyframe {
		r.count("replay")
	}
	for p := range in.cache.All() {
		switch {
		case len(p.Payload) == 0:
		case v.mode == keyframesOnly:
			v.thin(p, format)
		default:
			v.pass(p, format, &in.sets)
		}
	}
}

func (r *recovery) count(means string) {
	e := r.out.end
	e.session.relay.metrics.recoveries.WithLabelValues(e.side.String(), means).Inc()
}

func (r *recovery) keyframeQueued() { r.queued, r.dueAt = true, 0 }

// sent notes a packet that has left with an index.
func (r *recovery) sent(h packet.Header, index uint64) {
	e := r.out.end
	if h.Key && (!r.leaving || h.Timestamp != r.timestamp) {
		r.leaving, r.timestamp, r.first = true, h.Timestamp, index
		if !r.sawKeyframe {
			r.sawKeyframe, r.troubleAt = true, e.session.now
			e.notify(FirstKeyframe, "")
		}
	}
	if !r.leaving {
		return
	}
	r.last, r.sentAt = index, e.session.now
	if h.Marker || h.Timestamp != r.timestamp {
		r.queued, r.leaving = false, false
	}
}

func (r *recovery) resent(index uint64) {
	if r.first <= index && index <= r.last {
		r.sentAt = r.out.end.session.now
	}
}

// abandoned notes that nothing before an index will be repaired.
func (r *recovery) abandoned(index uint64) {
	r.queued, r.leaving, r.first, r.sentAt = false, false, index, 0
}
