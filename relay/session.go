package relay

import (
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"jinglesip/mapping"
	"jinglesip/relay/internal/udpio"
)

// Session is the media of one call. It is safe for concurrent use, and none of its methods waits for the network.
type Session struct {
	// mu guards all that follows, and all that it points to. A worker holds it for one batch of packets.
	mu      sync.Mutex
	now     instant
	out     *udpio.Batch
	closed  bool
	dormant bool // resumed, and waiting for its first plan
	relay   *Relay
	sides   [2]party

	appliedAt instant
	links     []*link
	ends      [4]*end // audio then video, each by Side
	claims    []claim

	reserveConversion func() (release func(), err error) // see AllowConversion

	// These are fixed, or read without the lock.
	notify      func(Event)
	shard       int
	certificate tls.Certificate
	privateKey  []byte       // the certificate's, as a Snapshot holds it
	silenced    atomic.Bool  // set by Detach, so that closing says nothing to the peers
	due         atomic.Int64 // the instant of the next tick
}

// party is what the streams of one side share.
type party struct {
	heardAt        instant
	heard, reports bool
	// clockOffset is the gateway's clock less the party's, as its first sender report showed it.
	clockOffset time.Duration
	clockKnown  bool
}

// NewSession makes a session without links. notify is called with the session locked, so it must not block or call back.
func (r *Relay) NewSession(notify func(Event)) *Session {
	s := &Session{relay: r, notify: notify, shard: int(r.shards.Add(1) & 0xffff), certificate: r.certificate, privateKey: r.privateKey}
	for i := range s.ends {
		s.ends[i] = newEnd(s, i)
	}
	for i, e := range s.ends {
		e.peer = s.ends[i^1]
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sessions[s] = struct{}{}
	return s
}

// do runs f with the session locked, unless it is closed, and sends what f has queued.
func (s *Session) do(f func()) {
	batch := udpio.Borrow()
	defer udpio.Return(batch)
	if s.enter(batch) {
		defer s.leave()
		f()
	}
}

func (s *Session) enter(batch *udpio.Batch) bool {
	s.mu.Lock()
	if s.closed {
		s.mu.Unlock()
		return false
	}
	s.now, s.out = s.relay.now(), batch
	return true
}

func (s *Session) leave() {
	if s.out.Flush(); s.out.Failed > 0 {
		s.relay.metrics.drops[dropSendFailed].Add(float64(s.out.Failed))
		s.out.Failed = 0
	}
	s.out = nil
	s.mu.Unlock()
}

func (s *Session) drop(cause dropCause) { s.relay.metrics.drops[cause].Inc() }

// Fingerprint is that of the session's DTLS certificate, with no role.
func (s *Session) Fingerprint() mapping.Fingerprint {
	return mapping.Fingerprint{Hash: "sha-256", Value: digest("sha-256", s.certificate.Certificate[0])}
}

// Open binds an even port, and with rtcp the one above it too. The next Plan must list it.
func (s *Session) Open(rtcp bool) (port uint16, err error) {
	const tries = 32 // other programs may hold ports of the range
	err = errors.New("the session is closed")
	s.do(func() {
		for range tries {
			var free bool
			if port, free = s.relay.ports.take(); !free {
				err = errors.New("all media ports are in use")
				return
			}
			if _, err = s.openLink(port, rtcp); !errors.Is(err, syscall.EADDRINUSE) {
				return
			}
		}
	})
	return port, err
}

func (s *Session) link(port uint16) *link {
	if i := slices.IndexFunc(s.links, func(l *link) bool { return l.spec.Port == port }); i >= 0 {
		return s.links[i]
	}
	return nil
}

// Apply makes the session follow a plan, and changes only what differs. After an error the session is of no use.
func (s *Session) Apply(plan Plan) (err error) {
	s.do(func() { err = s.apply(plan) })
	return err
}

func (s *Session) apply(plan Plan) error {
	s.dormant, s.appliedAt = false, s.now
	s.links = slices.DeleteFunc(s.links, func(l *link) bool {
		unused := !slices.ContainsFunc(plan.Links, func(spec Link) bool { return spec.Port == l.spec.Port })
		if unused {
			l.close()
		}
		return unused
	})
	for _, spec := range plan.Links {
		l := s.link(spec.Port)
		if l == nil {
			return fmt.Errorf("the plan names port %d, which the session has not opened", spec.Port)
		}
		if err := l.apply(spec); err != nil {
			return err
		}
	}
	streams := [2]Stream{plan.Audio, plan.Video}
	for i, e := range s.ends {
		e.spec, e.link = streams[i/2].Ends[e.side], s.link(streams[i/2].Ends[e.side].Port)
		if e.link != nil {
			e.link.ends[i/2] = e
		}
		e.peer = s.ends[i^1]
		if plan.Echo || streams[i/2].Source == FromSameSide {
			e.peer = e
		}
	}
	for i, e := range s.ends {
		e.route(streams[i/2].Convert)
	}
	s.settle()
	return nil
}

// settle acts on links and ends that have become able to carry media.
func (s *Session) settle() {
	s.wake()
	for _, l := range s.links {
		l.settle()
	}
	for _, e := range s.ends {
		e.settle()
	}
}

// AllowConversion lets the session convert video that does not fit a party's link, also where the plan converts nothing.
// The session calls reserve first, and release when it has stopped converting. It is locked meanwhile, so neither may
// block or call back.
func (s *Session) AllowConversion(reserve func() (release func(), err error)) {
	s.do(func() { s.reserveConversion = reserve })
}

// RequestKeyframe gets the side a keyframe, as if it had asked by RTCP.
func (s *Session) RequestKeyframe(side Side) { s.do(s.ends[2+side].keyframeRequested) }

// SendTone queues a key press for the side as RFC 4733 events. It reports false if the side does not take those.
func (s *Session) SendTone(side Side, tone mapping.Tone) (ok bool) {
	s.do(func() { ok = s.ends[side].queueTone(tone) })
	return ok
}

// Stats returns the measurements of both sides, by Side. It works on a closed session too.
func (s *Session) Stats() (stats [2]Stats) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range s.links {
		for _, p := range l.paths {
			p.noteChecks()
		}
	}
	for i, p := range s.sides {
		stats[i] = Stats{Audio: s.ends[i].quality(), Video: s.ends[2+i].quality(), Heard: p.heard, Reports: p.reports}
		if p.heardAt != 0 {
			stats[i].Silence = s.relay.now() - p.heardAt
		}
		links, ready := 0, 0
		for _, l := range s.links {
			if l.side == Side(i) && l.needed() {
				if links++; l.rtp.ready() {
					ready++
				}
			}
		}
		stats[i].Connected = links > 0 && links == ready
	}
	return stats
}

// Close frees the ports.
func (s *Session) Close() { s.do(s.close) }

func (s *Session) close() {
	for _, e := range s.ends {
		e.close()
	}
	s.out.Flush()
	for _, l := range s.links {
		l.close()
	}
	s.closed, s.links = true, nil
	s.relay.mu.Lock()
	defer s.relay.mu.Unlock()
	delete(s.relay.sessions, s)
}
