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
	"jinglesip/relay/internal/buffer"
	"jinglesip/relay/internal/udpio"
)

// sessionMemory bounds the video that one call keeps. It holds ten seconds of 8 Mbit/s with all that goes with them.
const sessionMemory = 24 << 20

// Session is the media of one call. It is safe for concurrent use, and none of its methods waits for the network.
type Session struct {
	// mu guards all that follows, and all that it points to. A worker holds it for one batch of packets.
	mu    sync.Mutex
	now   instant
	out   *udpio.Batch
	state lifeStage
	relay *Relay
	sides [2]party

	appliedAt instant
	links     []*link
	ends      [4]*end // see endIndex
	camera    *end    // nil until it is needed
	claims    []claim
	memory    *buffer.Account

	reserveConversion func() (release func(), err error) // see AllowConversion

	// These are fixed, or read without the lock.
	notify      func(Event)
	shard       int
	certificate tls.Certificate
	privateKey  []byte       // the certificate's, as a Snapshot holds it
	silenced    atomic.Bool  // set by Detach, so that closing says nothing to the peers
	due         atomic.Int64 // the instant of the next tick
}

// lifeStage says whether a session carries media.
type lifeStage uint8

const (
	running lifeStage = iota
	// dormant is a resumed session that waits for its first plan.
	dormant
	// broken is a session in which the gateway has had a fault. It only waits to be closed.
	broken
	closed
)

// endIndex has sound before video, and each by Side. The stored state has the same order.
func endIndex(kind mapping.Kind, side Side) int {
	if kind == mapping.Video {
		return 2 + int(side)
	}
	return int(side)
}

func (s *Session) end(kind mapping.Kind, side Side) *end { return s.ends[endIndex(kind, side)] }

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
	s.memory = r.memory.NewAccount(sessionMemory)
	for _, kind := range []mapping.Kind{mapping.Audio, mapping.Video} {
		xmpp, sip := newEnd(s, kind, XMPP), newEnd(s, kind, SIP)
		xmpp.peer, xmpp.origin = sip, sip
		sip.peer, sip.origin = xmpp, xmpp
		s.ends[xmpp.index], s.ends[sip.index] = xmpp, sip
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sessions[s] = struct{}{}
	return s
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
			port, free = s.relay.ports.take()
			if !free {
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
	s.state, s.appliedAt = running, s.now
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
	for _, e := range s.ends {
		stream := plan.stream(e.kind)
		e.setSpec(stream.Ends[e.side])
		e.link = s.link(e.spec.Port)
		if e.link != nil {
			e.link.attach(e)
		}
		e.peer = s.end(e.kind, e.side.Other())
		if plan.Echo || stream.Source == FromSameSide {
			e.peer = e
		}
		e.origin = e.peer
	}
	if plan.Video.Source == FromCamera {
		s.end(mapping.Video, XMPP).origin = s.cameraEnd()
	}
	if s.camera != nil {
		s.camera.route(true)
	}
	for _, e := range s.ends {
		e.route(plan.stream(e.kind).Convert)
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
func (s *Session) RequestKeyframe(side Side) {
	s.do(s.end(mapping.Video, side).videoOut.recovery.requested)
}

// SendTone queues a key press for the side as RFC 4733 events. It reports false if the side does not take those.
func (s *Session) SendTone(side Side, tone mapping.Tone) (ok bool) {
	s.do(func() { ok = s.end(mapping.Audio, side).tonesOut.add(tone) })
	return ok
}

// Stats returns the measurements of both sides, by Side. It works on a closed session too.
func (s *Session) Stats() (stats [2]Stats) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, side := range []Side{XMPP, SIP} {
		p := s.sides[side]
		stats[side] = Stats{
			Audio: s.end(mapping.Audio, side).quality(), Video: s.end(mapping.Video, side).quality(),
			Connected: s.connected(side), Heard: p.heard, Reports: p.reports,
		}
		if camera := s.camera; camera != nil && side == SIP && camera.feedsPeer() {
			stats[side].Video.Received, stats[side].Video.ReceivedBytes = camera.in.packets, camera.in.bytes
		}
		if p.heardAt != 0 {
			stats[side].Silence = s.relay.now() - p.heardAt
		}
	}
	return stats
}

func (s *Session) connected(side Side) bool {
	found := false
	for _, l := range s.links {
		if l.side != side || !l.needed() {
			continue
		}
		if !l.rtp.ready() {
			return false
		}
		found = true
	}
	return found
}

// Close frees the ports.
func (s *Session) Close() { s.doEvenIfBroken(s.close) }

func (s *Session) close() {
	s.state = closed
	// Each step is deferred, so that the others still run if one of a broken session panics again.
	defer s.release()
	for _, e := range s.ends {
		defer e.close()
	}
	if s.camera != nil {
		defer s.camera.videoIn.close()
	}
	s.out.Flush()
}

func (s *Session) release() {
	for _, l := range s.links {
		l.close()
	}
	s.links = nil
	s.relay.mu.Lock()
	defer s.relay.mu.Unlock()
	delete(s.relay.sessions, s)
}
