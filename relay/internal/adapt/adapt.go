// Package adapt decides whether a sender's video fits a receiver's link. It steps down quickly and returns slowly, and
// more slowly after each return that did not last. Times are on any one monotonic clock.
package adapt

import "time"

// Observation is the state of a stream and its link. Rates are in bit/s.
type Observation struct {
	// Rate is the sender's over the last second, and Lately over the last half of it.
	Rate, Lately float64
	KeyframeBits float64
	// Steerable says that the sender can be asked to slow down.
	Steerable bool
	// Room is the most that fits.
	Room float64
}

// longestKeyframe is for how long a keyframe may hold the picture up. A sender that can be steered is not judged by
// that, since its keyframes shrink with its rate.
const longestKeyframe = 700 * time.Millisecond

// needs returns the room that the sender needs at least, and at most.
func (o Observation) needs() (least, most float64) {
	keyframes := 0.0
	if !o.Steerable {
		keyframes = o.KeyframeBits / longestKeyframe.Seconds()
	}
	return max(min(o.Rate, o.Lately), keyframes), max(o.Rate, keyframes)
}

// Wanted is the room that is worth seeking, which is safely more than a return needs.
func (o Observation) Wanted() float64 {
	const margin = 1.25
	_, most := o.needs()
	return margin * most
}

const (
	// A sender may be over its room for this long. One that is asked to slow down needs longer.
	patience, steeredPatience = 400 * time.Millisecond, 1200 * time.Millisecond
	// hopeless is how far over its room a sender that cannot be steered must be, to be given only shortPatience.
	hopeless, shortPatience = 1.5, 150 * time.Millisecond
	// returnMargin is the room to spare that a return needs.
	returnMargin = 1.1
	// A sender must fit for this long before it returns.
	firstHold, longestHold = 1500 * time.Millisecond, 2 * time.Minute
	// lasting is how long a return must last to have been right.
	lasting = 30 * time.Second
)

// Policy is the decision for one stream. The zero value fits.
type Policy struct {
	narrow bool
	// contrarySince is when the observations began to speak against the decision, or zero.
	contrarySince time.Duration
	returnedAt    time.Duration
	hold          time.Duration
}

// Narrow reports whether the link is too narrow for the sender's video as it is.
func (p *Policy) Narrow() bool { return p.narrow }

// Settled reports whether the sender fits, and nothing speaks against that.
func (p *Policy) Settled() bool { return !p.narrow && p.contrarySince == 0 }

// Update takes an observation.
func (p *Policy) Update(now time.Duration, o Observation) {
	least, most := o.needs()
	contrary := least > o.Room
	if p.narrow {
		contrary = returnMargin*most <= o.Room
	}
	if !contrary {
		p.contrarySince = 0
		return
	}
	if p.contrarySince == 0 {
		p.contrarySince = now
	}
	switch lasted := now - p.contrarySince; {
	case p.narrow:
		if lasted >= p.hold {
			p.narrow, p.contrarySince, p.returnedAt = false, 0, now
		}
	case o.Steerable:
		if lasted >= steeredPatience {
			p.StepDown(now)
		}
	case lasted >= patience || (lasted >= shortPatience && least > hopeless*o.Room):
		p.StepDown(now)
	}
}

// StepDown decides that the link is too narrow, whatever the observations say.
func (p *Policy) StepDown(now time.Duration) {
	if p.narrow {
		return
	}
	p.narrow, p.contrarySince = true, 0
	if p.returnedAt != 0 && now-p.returnedAt < lasting {
		p.hold = min(4*p.hold, longestHold)
	} else {
		p.hold = firstHold
	}
}
