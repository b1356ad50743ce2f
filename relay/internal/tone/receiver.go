// Package tone reads and writes key presses as the events of RFC 4733. Times are on any one monotonic clock.
package tone

import (
	"encoding/binary"
	"strings"
	"time"

	"jinglesip/mapping"
	"jinglesip/relay/internal/packet"
)

// An event has a code, a byte with the end bit and the volume, and a duration.
const (
	eventSize = 4
	endBit    = 0x80
)

// pressTimeout is the silence after which a press whose end was lost is reported.
const pressTimeout = 300 * time.Millisecond

// event is one packet of a press.
type event struct {
	code        byte
	end, marker bool
	sequence    uint16
	timestamp   uint32
	duration    time.Duration
	at          time.Duration
}

// Receiver reports each press once. RFC 4733 tells presses apart by their timestamps, but devices give two presses the
// same one, or give each packet its own. So it goes by codes, starts and ends as well.
type Receiver struct {
	report func(mapping.Tone)

	started bool
	// last is the newest packet of the present press, and before that of the press before it.
	last, before event
	ends         int  // how many packets of the present press had the end bit
	open         bool // the present press has not been reported yet
}

// NewReceiver makes a receiver.
func NewReceiver(report func(mapping.Tone)) Receiver { return Receiver{report: report} }

// Push takes a packet of telephone-event with the given clock rate.
func (r *Receiver) Push(now time.Duration, p packet.Packet, rate uint32) {
	if len(p.Payload) < eventSize || int(p.Payload[0]) >= len(mapping.Keys) {
		return
	}
	tick := time.Second / time.Duration(rate)
	e := event{
		code: p.Payload[0], end: p.Payload[1]&endBit != 0, marker: p.Marker, sequence: p.Sequence, timestamp: p.Timestamp, at: now,
		duration: time.Duration(binary.BigEndian.Uint16(p.Payload[2:])) * time.Second / time.Duration(rate),
	}
	if r.started && r.outdated(e) {
		return
	}
	if !r.started || r.startsPress(e, time.Duration(int32(e.timestamp-r.last.timestamp))*tick) {
		r.finish()
		r.started, r.open, r.before, r.ends = true, true, r.last, 0
	}
	r.last = e
	if e.end {
		r.ends++
		r.finish()
	}
}

// outdated reports whether a packet has been overtaken, or repeats the end of the press before the present one.
func (r *Receiver) outdated(e event) bool {
	const recent, nearby = time.Second, 50
	if e.at-r.last.at > recent {
		return false
	}
	behind := int16(r.last.sequence - e.sequence)
	same := e.code == r.last.code && e.timestamp == r.last.timestamp
	overtaken := behind > 0 && behind < nearby
	duplicate := behind == 0 && same && e.end == r.last.end && e.duration == r.last.duration
	endsBefore := e.end && !same && r.ends == 0 && r.before.at != 0 && e.code == r.before.code && e.timestamp == r.before.timestamp
	return overtaken || duplicate || endsBefore
}

// startsPress is given how far the timestamp has moved since the last packet.
func (r *Receiver) startsPress(e event, moved time.Duration) bool {
	const shortestPause, longestRepeat, usualEnds = 30 * time.Millisecond, 200 * time.Millisecond, 3
	last := r.last
	// A timestamp that moves with each packet, or with each segment of a long press, stays within the press.
	leapt := moved < 0 || moved > max(last.duration, e.duration)+shortestPause
	switch {
	case e.code != last.code || leapt:
		return true
	case r.ends == 0:
		restarted := moved == 0 && e.duration < last.duration
		return restarted || (e.marker && !last.marker)
	case !e.end:
		return e.marker || moved != 0 || e.duration < last.duration
	}
	// This is an end after an end, and some devices send nothing else.
	paused := e.at-last.at > longestRepeat
	return (e.marker && !last.marker) || (paused && (e.marker || r.ends >= usualEnds))
}

func (r *Receiver) finish() {
	if !r.open {
		return
	}
	r.open = false
	if tone, ok := mapping.NewTone(mapping.Keys[r.last.code:][:1], r.last.duration); ok {
		r.report(tone)
	}
}

// Due says whether a press awaits its end, and when Expire must be called if none has come by then.
func (r *Receiver) Due() (at time.Duration, open bool) { return r.last.at + pressTimeout, r.open }

// Expire reports a press whose end was lost.
func (r *Receiver) Expire() { r.finish() }

// Payload is the event for a key that has been held for so many ticks of the RTP clock.
func Payload(key byte, ticks int64, end bool) []byte {
	const volume, longest = 10, 0xffff
	payload := []byte{byte(strings.IndexByte(mapping.Keys, key)), volume}
	if end {
		payload[1] |= endBit
	}
	return binary.BigEndian.AppendUint16(payload, uint16(min(ticks, longest)))
}
