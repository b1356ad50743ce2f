package relay

import (
	"math"
	"slices"
	"time"

	"jinglesip/relay/internal/packet"
)

// ResumeWindow is the greatest age of a Snapshot that Resume takes.
const ResumeWindow = 40 * time.Second

const (
	// clockSkew is how far the clocks of two machines that hand calls over may differ.
	clockSkew = 5 * time.Second
	// claimedIndexes is how far a successor jumps. A receiver follows a jump of less than 2^15 (RFC 3711, section
	// 3.3.1), so two in a row still work if the first successor dies before it sends.
	claimedIndexes     = 16000
	claimedRTCPIndexes = 1 << 20
)

// claim is the promise that goes with a snapshot which may be in the store: while a successor could resume from it,
// this session stays below the indexes at which that successor would start. So a session that is cut off from the store
// goes on, at up to 355 packets a second for each stream.
type claim struct {
	taken    time.Time
	ceilings [4]uint64
}

func (s *Session) claim(taken time.Time) {
	c := claim{taken: taken}
	for i, e := range s.ends {
		if e.link != nil && e.link.rtp.encrypt != e.out.cipher {
			e.rekey(e.link.rtp.encrypt)
		}
		c.ceilings[i] = e.out.next + claimedIndexes
	}
	s.claims = append(s.claims, c)
	s.enforceClaims()
}

// Saved reports that a snapshot is in the store, and has replaced all before it.
func (s *Session) Saved(snapshot Snapshot) {
	s.do(func() {
		s.claims = slices.DeleteFunc(s.claims, func(c claim) bool { return c.taken.Before(snapshot.state.Taken) })
		s.enforceClaims()
	})
}

func (s *Session) expireClaims() {
	const lasts = ResumeWindow + clockSkew
	for len(s.claims) > 0 && s.reached(s.claims[0].taken.Sub(s.relay.epoch)+lasts) {
		s.claims = slices.Delete(s.claims, 0, 1)
		s.enforceClaims()
	}
}

// reclaim moves an end's ceilings with its index, when that starts again under a new key.
func (s *Session) reclaim(e *end) {
	for i := range s.claims {
		s.claims[i].ceilings[e.index] = e.out.next + claimedIndexes
	}
	s.enforceClaims()
}

func (s *Session) enforceClaims() {
	for i, e := range s.ends {
		e.out.ceiling, e.out.saveAt = math.MaxUint64, math.MaxUint64
		if len(s.claims) > 0 && e.out.cipher != nil {
			e.out.ceiling = s.claims[0].ceilings[i]
			e.out.saveAt = s.claims[len(s.claims)-1].ceilings[i] - claimedIndexes/2
		}
	}
}

// keepIndexKnown sends padding on a stream that has been idle since a jump. Jumps that the receiver never saw would
// add up to more than it can follow.
func (e *end) keepIndexKnown() {
	out := &e.out
	if !out.resumed || out.cipher == nil {
		return
	}
	const padding = 4
	s := e.session
	s.wake()
	idle := !e.sending || !e.origin.in.started
	settled := s.now-s.appliedAt > tickInterval/2
	if idle && settled && e.link.rtp.ready() && s.relay.Present() {
		e.send(packet.Packet{Header: packet.Header{Timestamp: out.timestamp}}, e.spec.Codec.ID, padding)
	}
}
