package relay

import (
	"time"

	"jinglesip/relay/internal/packet"
)

const (
	// longestGap is how far from the newest packet another may be, and still belong to the same numbering.
	longestGap = 512
	// window is how far behind a missing packet may be. A resend can come after a large keyframe.
	window = 1024
	// longestStep takes the place of longestGap after a pause, in which a party may have begun to count anew. A still
	// picture has such a pause before every frame, so a short step is loss or a change of order, as at any other time.
	longestStep = 64
	pause       = 500 * time.Millisecond
)

// source follows the numbering and the clock of what a party sends.
type source struct {
	started        bool
	ssrc, replaced uint32
	changedAt      instant

	highest    uint32 // the newest sequence number, with its roll-overs
	missing    sequenceSet
	duplicates int // in a row
	at         instant

	rate      int64
	timestamp uint32
	timedAt   instant
	// The timestamp anchorTimestamp was sampled at anchorAt on the gateway's clock.
	anchorTimestamp uint32
	anchorAt        instant

	packets, bytes uint64
	lost           uint64 // still missing
	gaps           uint64 // missing when their turn came, even if they were then resent
	jitter         time.Duration
}

// sequenceSet has a bit for each sequence number of a window.
type sequenceSet [window / 64]uint64

func (s *sequenceSet) has(n uint16) bool { return s[n%window/64]&(1<<(n%64)) != 0 }
func (s *sequenceSet) add(n uint16)      { s[n%window/64] |= 1 << (n % 64) }
func (s *sequenceSet) remove(n uint16)   { s[n%window/64] &^= 1 << (n % 64) }

func ticks(d time.Duration, rate int64) int64 { return d.Microseconds() * rate / 1e6 }

func span(ticks int32, rate int64) time.Duration {
	return time.Duration(int64(ticks) * int64(time.Second) / rate)
}

// admit places a packet in the numbering, and refuses one that it has seen.
func (s *source) admit(ssrc uint32, p *packet.Packet, r *route, now instant) bool {
	ahead := int(int16(p.Sequence - uint16(s.highest)))
	awaited := ahead < 0 && ahead > -window && s.missing.has(p.Sequence)
	sameSource := s.started && ssrc == s.ssrc
	switch {
	case s.started && !sameSource && ssrc == s.replaced && now-s.changedAt < pause:
		return false // It is a straggler from before a transfer.
	case sameSource && awaited:
		p.Lost = ahead
		s.lost--
	case !sameSource || s.renumbered(ahead, now):
		s.restart(ssrc, p.Sequence, now)
		p.Fresh = true
	case ahead > 0:
		p.Lost = ahead - 1
		s.advance(ahead)
	default:
		s.duplicates++
		return false
	}
	s.missing.remove(p.Sequence)
	s.duplicates, s.at = 0, now
	s.packets++
	s.bytes += uint64(len(p.Payload))
	if !p.Late() && r.action != decodeTone {
		s.time(p.Header, int64(r.clockRate), now)
	}
	return true
}

// renumbered reports whether a packet that is so far ahead of the newest starts a new numbering.
func (s *source) renumbered(ahead int, now instant) bool {
	// Resends also come as a run of duplicates, but new packets follow them at once.
	const longRun, longRunTime = 10, 150 * time.Millisecond
	far := ahead >= longestGap || ahead <= -longestGap
	follows := ahead > 0 && ahead <= longestStep
	stuck := s.duplicates >= longRun && now-s.at > longRunTime
	return far || stuck || (!follows && now-s.at > pause)
}

func (s *source) restart(ssrc uint32, sequence uint16, now instant) {
	if ssrc != s.ssrc {
		s.replaced, s.changedAt = s.ssrc, now
	}
	s.started, s.ssrc = true, ssrc
	s.highest, s.missing = uint32(sequence), sequenceSet{}
}

func (s *source) advance(ahead int) {
	for skipped := 1; skipped < ahead; skipped++ {
		s.missing.add(uint16(s.highest) + uint16(skipped))
	}
	s.highest += uint32(ahead)
	s.lost += uint64(ahead - 1)
	s.gaps += uint64(ahead - 1)
}

// jumped reports whether a timestamp has moved in a way that the passing of time does not explain.
func jumped(moved, passed time.Duration) bool {
	return moved < -time.Second || (moved-passed).Abs() > 5*time.Second
}

// time measures jitter as RFC 3550 does in appendix A.8, on the first packet of each frame.
func (s *source) time(h packet.Header, rate int64, now instant) {
	if h.Timestamp == s.timestamp && !h.Fresh && rate == s.rate {
		return
	}
	moved, passed := span(int32(h.Timestamp-s.timestamp), rate), now-s.timedAt
	newSource := h.Fresh && s.changedAt == now
	if rate != s.rate || newSource || jumped(moved, passed) {
		s.anchorTimestamp, s.anchorAt = h.Timestamp, now
	} else {
		s.jitter += ((passed - moved).Abs() - s.jitter) / 16
	}
	if now-s.anchorAt > time.Hour { // The difference of timestamps would overflow in the end.
		s.anchorTimestamp, s.anchorAt = h.Timestamp, s.sampledAt(h.Timestamp)
	}
	s.rate, s.timestamp, s.timedAt = rate, h.Timestamp, now
}

// sampledAt is when the party sampled a timestamp, on the gateway's clock.
func (s *source) sampledAt(timestamp uint32) instant {
	return s.anchorAt + span(int32(timestamp-s.anchorTimestamp), max(s.rate, 1))
}
