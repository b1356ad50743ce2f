package relay

import (
	"time"

	"jinglesip/relay/internal/gop"
)

// tickInterval paces reports and retries. One ticker serves all sessions, since wake-ups are what costs. It passes over
// those that have nothing due, so code that leaves work for a tick must call wake.
const tickInterval = 200 * time.Millisecond

func (r *Relay) keepHouse() {
	ticker := time.NewTicker(tickInterval)
	defer ticker.Stop()
	trimmer := time.NewTicker(gop.Oldest) // A group of pictures needs its memory again within that time.
	defer trimmer.Stop()
	for {
		select {
		case <-r.stop:
			return
		case <-trimmer.C:
			r.memory.Trim()
		case <-ticker.C:
		}
		r.watchAddress()
		for _, s := range r.dueSessions(r.now()) {
			s.do(s.tick)
		}
	}
}

func (r *Relay) dueSessions(now instant) (due []*Session) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for s := range r.sessions {
		if instant(s.due.Load()) <= now {
			due = append(due, s)
		}
	}
	return due
}

// wake asks for the next tick.
func (s *Session) wake() { s.wakeAt(0) }

// wakeAt asks for the first tick from a time on. Each tick forgets what was asked before it.
func (s *Session) wakeAt(at instant) {
	if int64(at) < s.due.Load() {
		s.due.Store(int64(at))
	}
}

// reached reports whether a time has come, and else asks for a tick then.
func (s *Session) reached(at instant) bool {
	if s.now < at {
		s.wakeAt(at)
	}
	return s.now >= at
}

func (s *Session) tick() {
	if s.state != running {
		return
	}
	s.due.Store(int64(s.now + calmReportInterval))
	s.expireClaims()
	for _, l := range s.links {
		for _, p := range l.paths {
			p.tick()
		}
	}
	for _, e := range s.ends {
		e.tick()
	}
	if s.camera != nil {
		s.camera.videoIn.cache.Expire(s.now)
	}
}

func (p *path) tick() {
	if p.ice != nil {
		p.checkICE()
		p.keepConsent()
	}
	p.renewIfSilent()
	p.expireEarly()
}
