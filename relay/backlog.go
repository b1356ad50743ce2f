package relay

import (
	"bytes"
	"time"
)

// A backlog must fit the receiver's socket buffer, and be quick to decode. Past these bounds the phone is asked instead.
const (
	mostBacklogBytes = 400 << 10
	oldestBacklog    = 10 * time.Second
)

// backlog holds the video since the last keyframe while the other party cannot take it yet. Many phones send one
// keyframe, before the other leg is ready, and ignore early requests for another.
type backlog struct {
	packets []packet
	bytes   int
	since   instant
}

func (b *backlog) add(p *packet, key bool, now instant) {
	switch {
	case key && (len(b.packets) == 0 || b.packets[0].timestamp != p.timestamp):
		*b = backlog{since: now}
	case len(b.packets) == 0 || p.lost < 0:
		return
	case p.lost > 0 || p.fresh || b.bytes > mostBacklogBytes:
		*b = backlog{}
		return
	}
	kept := *p
	kept.payload, kept.lost, kept.fresh = bytes.Clone(p.payload), 0, false
	b.packets, b.bytes = append(b.packets, kept), b.bytes+len(p.payload)+64
}

func (b *backlog) expire(now instant) {
	if len(b.packets) > 0 && now-b.since > oldestBacklog {
		*b = backlog{}
	}
}

// replayBacklog sends the backlog on, and reports whether the other party got a keyframe from it.
func (e *end) replayBacklog() bool {
	e.backlog.expire(e.session.now)
	packets := e.backlog.packets
	e.backlog = backlog{}
	if len(packets) == 0 {
		return false
	}
	if action := e.routes[packets[0].payloadType].action; action != forward && action != convert {
		return false
	}
	for i := range packets {
		e.deliver(&packets[i])
	}
	return true
}
