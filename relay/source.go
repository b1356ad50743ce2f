package relay

import "time"

// window is how far behind or ahead of the newest packet another may be, and still belong to the same numbering.
const window = 512

// longestStep takes the place of window after a pause, in which a party may have begun to count anew. A still picture
// has such a pause before every frame, so a short step is loss or a change of order, as at any other time.
const longestStep = 64

// source follows the numbering and the clock of what a party sends.
type source struct {
	started        bool
	ssrc, replaced uint32
	changedAt      instant

	highest uint32 // the newest sequence number, with its roll-overs
	seen    [window / 64]uint64
	stale   int // packets in a row that were duplicates
	at      instant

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

func ticks(d time.Duration, rate int64) int64 { return d.Microseconds() * rate / 1e6 }

func span(ticks int32, rate int64) time.Duration {
	return time.Duration(int64(ticks) * int64(time.Second) / rate)
}

func (s *source) has(sequence uint16) bool { return s.seen[sequence%window/64]&(1<<(sequence%64)) != 0 }

// admit places a packet in the numbering, and refuses one that it has seen.
func (s *source) admit(ssrc uint32, p *packet, r *route, now instant) bool {
	// Retransmissions also come as a run of duplicates, but new packets follow them at once.
	const pause, staleRun, staleTime = 500 * time.Millisecond, 10, 150 * time.Millisecond
	ahead := int(int16(p.sequence - uint16(s.highest)))
	follows := 0 < ahead && ahead <= longestStep || ahead < 0 && !s.has(p.sequence)
	switch {
	case s.started && ssrc != s.ssrc && ssrc == s.replaced && now-s.changedAt < pause:
		return false // a straggler from before a transfer
	case !s.started || ssrc != s.ssrc || ahead >= window || ahead <= -window || !follows && now-s.at > pause ||
		s.stale >= staleRun && now-s.at > staleTime:
		if ssrc != s.ssrc {
			s.replaced, s.changedAt = s.ssrc, now
		}
		s.started, s.ssrc, s.highest, p.fresh = true, ssrc, uint32(p.sequence), true
		for i := range s.seen {
			s.seen[i] = ^uint64(0)
		}
	case ahead > 0:
		for missing := p.sequence - uint16(ahead) + 1; missing != p.sequence; missing++ {
			s.seen[missing%window/64] &^= 1 << (missing % 64)
		}
		p.lost, s.highest = ahead-1, s.highest+uint32(ahead)
		s.lost, s.gaps = s.lost+uint64(p.lost), s.gaps+uint64(p.lost)
	case s.has(p.sequence):
		s.stale++
		return false
	default:
		p.lost = ahead
		s.lost--
	}
	s.seen[p.sequence%window/64] |= 1 << (p.sequence % 64)
	s.stale, s.at, s.packets, s.bytes = 0, now, s.packets+1, s.bytes+uint64(len(p.payload))
	if p.lost >= 0 && r.action != decodeTone {
		s.time(p, int64(r.clockRate), now)
	}
	return true
}

// jumped reports whether a timestamp has moved in a way that the passing of time does not explain.
func jumped(moved, passed time.Duration) bool {
	return moved < -time.Second || moved > passed+5*time.Second || moved < passed-5*time.Second
}

// time measures jitter as RFC 3550 does in appendix A.8, on the first packet of each frame.
func (s *source) time(p *packet, rate int64, now instant) {
	if p.timestamp == s.timestamp && !p.fresh && rate == s.rate {
		return
	}
	moved, passed := span(int32(p.timestamp-s.timestamp), rate), now-s.timedAt
	if rate != s.rate || s.changedAt == now && p.fresh || jumped(moved, passed) {
		s.anchorTimestamp, s.anchorAt = p.timestamp, now
	} else {
		s.jitter += ((passed - moved).Abs() - s.jitter) / 16
	}
	if now-s.anchorAt > time.Hour { // before the difference of timestamps overflows
		s.anchorTimestamp, s.anchorAt = p.timestamp, s.sampledAt(p.timestamp)
	}
	s.rate, s.timestamp, s.timedAt = rate, p.timestamp, now
}

// sampledAt is when the party sampled a timestamp, on the gateway's clock.
func (s *source) sampledAt(timestamp uint32) instant {
	return s.anchorAt + span(int32(timestamp-s.anchorTimestamp), max(s.rate, 1))
}
