package budget

import (
	"slices"
	"time"
)

// A link that makes every packet wait is busy all the time, so the rate at which packets then arrive is its capacity.
// The delay detector looks for such a busy spell. It judges by the lowest delays, which jitter does not raise.
const (
	// busyQueue is the least wait that shows a packet to have queued.
	busyQueue = 10 * time.Millisecond
	// A spell is judged by its last part, which has at least fewestArrivals.
	judgedSpan     = 500 * time.Millisecond
	fewestArrivals = 8
	// baseWindow is for how long the lowest delay stands for an empty queue. Clocks drift, and routes change.
	baseWindow = 10 * time.Second
)

type delayDetector struct {
	// lowest are the lowest one-way delays of this window and the last, with the offset between the two clocks.
	lowest      [2]time.Duration
	windowStart time.Duration
	started     bool

	queue time.Duration // what the newest packet has waited
	spell []queuedArrival
	// congested says that the capacity was taken from the present spell.
	congested bool

	// standingSince is when a queue that does not grow was last taken for congestion, with its length and the capacity
	// before that. It is zero again when the queue is gone.
	standingSince, standingQueue time.Duration
	capacityBefore               float64
}

type queuedArrival struct {
	arrival
	queue time.Duration
}

// wait returns how long a packet has been in a queue.
func (d *delayDetector) wait(now time.Duration, a arrival) time.Duration {
	delay := a.at - a.sentAt
	if !d.started {
		d.started, d.windowStart, d.lowest = true, now, [2]time.Duration{delay, delay}
	}
	if now-d.windowStart > baseWindow {
		d.windowStart, d.lowest = now, [2]time.Duration{delay, d.lowest[0]}
	}
	d.lowest[0] = min(d.lowest[0], delay)
	return delay - min(d.lowest[0], d.lowest[1])
}

func (e *Estimator) judgeDelay(now time.Duration, arrivals []arrival) {
	d := &e.delay
	for _, a := range arrivals {
		if a.timed {
			d.queue = d.wait(now, a)
		}
		if d.queue >= busyQueue {
			d.spell = append(d.spell, queuedArrival{a, d.queue})
			continue
		}
		e.judgeSpell(now)
		d.spell, d.congested, d.standingSince = d.spell[:0], false, 0
	}
	e.judgeSpell(now)
}

// judgeSpell takes the capacity from a spell in which the queue grew, overflowed, or stood high.
func (e *Estimator) judgeSpell(now time.Duration) {
	const (
		growingSpan, growth      = 80 * time.Millisecond, 60 * time.Millisecond
		overflowSpan, overflowed = 15 * time.Millisecond, 0.3
		standingSpan, standing   = 300 * time.Millisecond, 120 * time.Millisecond
	)
	d := &e.delay
	d.trimSpell()
	if len(d.spell) < fewestArrivals {
		return
	}
	s := summarise(d.spell)
	grows := s.span >= growingSpan && s.lastQueue-s.firstQueue >= growth
	overflows := s.span >= overflowSpan && s.loss >= overflowed+e.loss.background && s.lost >= fewestArrivals
	switch {
	case grows || overflows:
		d.congested = true
		e.congested(now, s.rate)
	case d.congested && s.rate+e.sound > e.capacity: // The queue drains faster than it seemed to, so it was a stall.
		e.capacity = s.rate + e.sound
	case s.span >= standingSpan && s.lowestQueue >= standing:
		e.judgeStandingQueue(now, s)
	}
}

// judgeStandingQueue tries whether sending less shortens a queue. If it does not, the path has only become longer, or
// the queue is that of other traffic.
func (e *Estimator) judgeStandingQueue(now time.Duration, s summary) {
	const trial, shortened = 700 * time.Millisecond, 40 * time.Millisecond
	d := &e.delay
	switch {
	case d.standingSince == 0:
		d.standingSince, d.standingQueue, d.capacityBefore = now, s.lastQueue, e.capacity
		e.congested(now, s.rate)
	case now-d.standingSince < trial+e.RoundTrip():
	case s.lastQueue < d.standingQueue-shortened:
		d.standingSince, d.standingQueue = now, s.lastQueue
	default:
		e.capacity = d.capacityBefore
		*d = delayDetector{}
	}
}

func (d *delayDetector) trimSpell() {
	const mostArrivals = 1000
	old := max(len(d.spell)-mostArrivals, 0)
	for len(d.spell)-old > fewestArrivals && d.spell[len(d.spell)-1].at-d.spell[old].at > judgedSpan {
		old++
	}
	d.spell = slices.Delete(d.spell, 0, old)
}

// summary describes a busy spell.
type summary struct {
	span time.Duration
	rate float64
	// These are the shortest waits of its first quarter, of its last quarter, and of all of it.
	firstQueue, lastQueue, lowestQueue time.Duration
	lost                               int
	loss                               float64
}

// summarise leaves the longest pause out, since that may be a stall of the radio or of the receiver.
func summarise(spell []queuedArrival) (s summary) {
	var bytes, bytesAfterPause, lostInPause int
	var pause time.Duration
	for i, a := range spell[1:] {
		bytes += a.size
		s.lost += a.lostBefore
		if gap := a.at - spell[i].at; gap > pause {
			pause, bytesAfterPause, lostInPause = gap, a.size, a.lostBefore
		}
	}
	s.span = spell[len(spell)-1].at - spell[0].at - pause
	s.rate = rate(bytes-bytesAfterPause, s.span)
	s.lost -= lostInPause
	s.loss = float64(s.lost) / float64(s.lost+len(spell))
	quarter := len(spell) / 4
	s.firstQueue = lowestQueue(spell[:quarter])
	s.lastQueue = lowestQueue(spell[len(spell)-quarter:])
	s.lowestQueue = lowestQueue(spell)
	return s
}

func lowestQueue(spell []queuedArrival) time.Duration {
	lowest := spell[0].queue
	for _, a := range spell {
		lowest = min(lowest, a.queue)
	}
	return lowest
}
