package relay

import (
	"math"
	"slices"
	"time"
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
		if e.link != nil && e.link.paths[0].encrypt != e.out.cipher {
			e.rekey(e.link.paths[0].encrypt)
		}
		c.ceilings[i] = e.out.next + claimedIndexes
	}
	s.claims = append(s.claims, c)
	s.enforceClaims()
}

// Saved reports that a snapshot is in the store, and has replaced all before it.
func (s *Session) Saved(snapshot Snapshot) {
	s.do(func() { s.dropClaimsBefore(snapshot.state.Taken) })
}

func (s *Session) expireClaims() {
	if len(s.claims) > 0 {
		s.dropClaimsBefore(s.relay.epoch.Add(s.now - ResumeWindow - clockSkew))
	}
}

func (s *Session) dropClaimsBefore(t time.Time) {
	s.claims = slices.DeleteFunc(s.claims, func(c claim) bool { return c.taken.Before(t) })
	s.enforceClaims()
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
		if e.out.ceiling = math.MaxUint64; len(s.claims) > 0 && e.out.cipher != nil {
			e.out.ceiling = s.claims[0].ceilings[i]
		}
	}
}

// keepIndexKnown sends padding on a stream that has been idle since a jump. Jumps that the receiver never saw would
// add up to more than it can follow.
func (e *end) keepIndexKnown() {
	if out := &e.out; out.resumed && out.cipher != nil && (!e.sending || !e.peer.in.started) && e.link.paths[0].ready() &&
		e.session.now-e.session.appliedAt > tickInterval/2 && e.session.relay.Present() {
		e.write(new(packet), e.spec.Codec.ID, out.timestamp, nil)
	}
}
