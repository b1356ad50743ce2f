package sipside

import (
	"time"

	"jinglesip/internal/base/mailbox"
)

// maxCleanups bounds what is remembered of ended calls and of texts. The table of transactions does not, since those
// on a connection end at once.
const maxCleanups = 65536

// cleanups are the steps that wait to forget something. They belong to the loop.
type cleanups struct {
	waiting []cleanup // the oldest first
	timer   mailbox.Timer
}

type cleanup struct {
	due  time.Time
	step func()
}

// later runs a step on the loop once the last messages of a transaction are over, or sooner if too many others follow.
func (s *Server) later(step func()) {
	c := &s.cleanups
	if len(c.waiting) == maxCleanups {
		c.runOldest()
	}
	c.waiting = append(c.waiting, cleanup{due: time.Now().Add(transactionTimeout), step: step})
	if !c.timer.Running() {
		s.runDueCleanups()
	}
}

// runDueCleanups has itself called again when the next step is due.
func (s *Server) runDueCleanups() {
	c := &s.cleanups
	for len(c.waiting) > 0 {
		if wait := time.Until(c.waiting[0].due); wait > 0 {
			c.timer.Set(s.loop, wait, s.runDueCleanups)
			return
		}
		c.runOldest()
	}
}

func (c *cleanups) runOldest() {
	step := c.waiting[0].step
	c.waiting[0] = cleanup{} // the array must not keep what the step refers to
	c.waiting = c.waiting[1:]
	step()
}
