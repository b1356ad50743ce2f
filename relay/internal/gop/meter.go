package gop

import (
	"time"

	"jinglesip/relay/internal/packet"
)

// The pictures between keyframes are counted in slots, which together cover the last second.
const (
	slotLength = 100 * time.Millisecond
	slots      = 10
)

// usualInterval stands for the time between keyframes until two have been seen. A shorter one is taken for a request.
const usualInterval = 2 * time.Second

// Meter measures a sender's bit rate. It spreads each keyframe over its group, so that a large one is no rise.
type Meter struct {
	slot      int64 // the number of the newest slot, on the clock
	bytes     [slots]int32
	startedAt time.Duration
	started   bool

	inKeyframe   bool
	keyTimestamp uint32
	keyBytes     int
	keyAt        time.Duration
	keyInterval  time.Duration
}

// Add takes the next packet.
func (m *Meter) Add(now time.Duration, p packet.Packet) {
	if !m.started {
		m.started, m.startedAt, m.keyAt = true, now, now
	}
	if p.Key {
		m.keyInterval = now - m.keyAt
		m.inKeyframe, m.keyTimestamp, m.keyBytes, m.keyAt = true, p.Timestamp, 0, now
	}
	m.inKeyframe = m.inKeyframe && p.Timestamp == m.keyTimestamp
	if m.inKeyframe {
		m.keyBytes += p.WireSize()
		return
	}
	m.advance(now)
	m.bytes[m.slot%slots] += int32(p.WireSize())
}

func (m *Meter) advance(now time.Duration) {
	slot := int64(now / slotLength)
	for passed := max(m.slot, slot-slots) + 1; passed <= slot; passed++ {
		m.bytes[passed%slots] = 0
	}
	m.slot = slot
}

// Rate returns the bit rate over the last second, and over the last half of it.
func (m *Meter) Rate(now time.Duration) (second, lately float64) {
	if !m.started {
		return 0, 0
	}
	m.advance(now)
	interval := max(m.keyInterval, now-m.keyAt, usualInterval)
	keyframes := 8 * float64(m.keyBytes) / interval.Seconds()
	return keyframes + m.rateOver(now, slots), keyframes + m.rateOver(now, slots/2)
}

func (m *Meter) rateOver(now time.Duration, count int64) float64 {
	const shortestSpan = 300 * time.Millisecond
	bytes := 0
	for i := range min(count, m.slot+1) {
		bytes += int(m.bytes[(m.slot-i)%slots])
	}
	span := time.Duration(count-1)*slotLength + now%slotLength
	span = max(min(span, now-m.startedAt), shortestSpan)
	return 8 * float64(bytes) / span.Seconds()
}

// KeyframeBits is the size of the last keyframe.
func (m *Meter) KeyframeBits() float64 { return 8 * float64(m.keyBytes) }
