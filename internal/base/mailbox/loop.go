package mailbox

import (
	"fmt"
	"runtime/debug"
	"time"
)

// Loop runs functions one at a time, in order. State that only they touch needs no lock. They must not block.
type Loop struct {
	tasks    *Mailbox[func()]
	stopping bool
	done     chan struct{}
}

// Start starts a loop. A function that panics is reported to onPanic, on the loop, and costs no other its turn.
func Start(onPanic func(stack string)) *Loop {
	l := &Loop{tasks: New[func()](), done: make(chan struct{})}
	go l.serve(onPanic)
	return l
}

func (l *Loop) serve(onPanic func(stack string)) {
	defer close(l.done)
	defer l.tasks.Close()
	for range l.tasks.Ready() {
		for _, task := range l.tasks.Take() {
			run(task, onPanic)
			if l.stopping {
				return
			}
		}
	}
}

func run(task func(), onPanic func(stack string)) {
	defer func() {
		if cause := recover(); cause != nil {
			onPanic(fmt.Sprintf("panic: %v\n%s", cause, debug.Stack()))
		}
	}()
	task()
}

// Post queues a function. After Stop it does nothing.
func (l *Loop) Post(task func()) { l.tasks.Put(task) }

// Offer is Post for what the network sends at will. It reports false when that many functions are waiting.
func (l *Loop) Offer(task func(), limit int) bool { return l.tasks.PutWithin(task, limit) }

// Wait runs a function and waits for it, or for the loop to stop. It must not be called from the loop.
func (l *Loop) Wait(task func()) {
	ran := make(chan struct{})
	l.Post(func() {
		defer close(ran)
		task()
	})
	select {
	case <-ran:
	case <-l.done:
	}
}

// Quit ends the loop after the present function. It must be called from the loop.
func (l *Loop) Quit() { l.stopping = true }

// Stop ends the loop after what is queued, and waits for that.
func (l *Loop) Stop() {
	l.Post(l.Quit)
	<-l.done
}

// Timer runs a function on a loop after a delay. Its methods are for that loop alone, so a stopped timer never fires.
// The zero value is a stopped timer.
type Timer struct{ timer *time.Timer }

// Set replaces what the timer was to do.
func (t *Timer) Set(l *Loop, delay time.Duration, task func()) {
	t.Stop()
	var timer *time.Timer
	timer = time.AfterFunc(delay, func() {
		l.Post(func() {
			if t.timer != timer { // it was stopped or replaced while this function waited its turn
				return
			}
			t.timer = nil
			task()
		})
	})
	t.timer = timer
}

// Running reports whether the timer is yet to fire.
func (t *Timer) Running() bool { return t.timer != nil }

// Stop cancels the timer.
func (t *Timer) Stop() {
	if t.timer != nil {
		t.timer.Stop()
		t.timer = nil
	}
}
