package relay

import (
	"fmt"
	"runtime/debug"
	"time"

	"jinglesip/relay/internal/udpio"
)

// All work on a session runs between enter and leave. So a panic there costs one call, and not the worker or the process.

// do runs f with the session locked, unless it is broken or closed, and sends what f has queued.
func (s *Session) do(f func()) {
	s.doEvenIfBroken(func() {
		if s.state != broken {
			f()
		}
	})
}

func (s *Session) doEvenIfBroken(f func()) {
	batch := udpio.Borrow()
	defer udpio.Return(batch)
	if s.enter(batch) {
		defer s.leave()
		f()
	}
}

// enter locks the session, unless it is closed. The caller must then defer leave.
func (s *Session) enter(batch *udpio.Batch) bool {
	s.mu.Lock()
	if s.state == closed {
		s.mu.Unlock()
		return false
	}
	s.now, s.out = s.relay.now(), batch
	return true
}

func (s *Session) leave() {
	defer s.mu.Unlock()
	if cause := recover(); cause != nil {
		s.out.Discard()
		s.breakDown(cause, debug.Stack())
	}
	s.out.Flush()
	if s.out.Failed > 0 {
		s.relay.metrics.drops[dropSendFailed].Add(float64(s.out.Failed))
		s.out.Failed = 0
	}
	s.out = nil
}

func (s *Session) breakDown(cause any, stack []byte) {
	s.relay.metrics.faults.Inc()
	s.relay.config.Logger.Error("a fault in a call's media; please report it", "cause", fmt.Sprint(cause), "stack", string(stack))
	if s.state != closed {
		s.state = broken
		s.notify(Event{Type: Broken, Text: "the gateway had an internal fault in the call's media"})
	}
}

// spawn runs f on a goroutine that the relay waits for, without the lock. A panic breaks the session.
func (s *Session) spawn(f func()) {
	s.relay.running.Go(func() {
		defer func() {
			if cause := recover(); cause != nil {
				stack := debug.Stack()
				s.do(func() { s.breakDown(cause, stack) })
			}
		}()
		f()
	})
}

// alarm runs a function with the session locked, for work that cannot wait for a tick.
type alarm struct {
	session *Session
	ring    func()
	timer   *time.Timer // made on first use
	at      instant     // zero while it is not set
}

// ringBy sets the alarm, unless it is set to ring sooner already.
func (a *alarm) ringBy(at instant) {
	if a.at != 0 && a.at <= at {
		return
	}
	a.at = at
	if a.timer != nil {
		a.timer.Reset(at - a.session.now)
		return
	}
	ring := func() {
		a.at = 0
		a.ring()
	}
	a.timer = time.AfterFunc(at-a.session.now, func() { a.session.do(ring) })
}

func (a *alarm) stop() {
	a.at = 0
	if a.timer != nil {
		a.timer.Stop()
	}
}
