package budget

import "time"

// A link shows that it has become wider only when more is sent. With transport-wide feedback, padding does that in two
// stages. A scout is too short to harm the sound, and too short to be believed. Only one that got through is followed
// by a trial, whose result becomes the capacity.
type stage uint8

const (
	resting stage = iota
	scouting
	onTrial
)

const (
	scoutLength = 50 * time.Millisecond
	trialLength = 500 * time.Millisecond
	// The rest after a scout that found nothing grows from the first to the longest. A failed trial has harmed the call,
	// so the rest after it grows further.
	firstRest, longestRest, longestRestAfterHarm = 2 * time.Second, 6 * time.Second, time.Minute
)

type prober struct {
	stage       stage
	rate        float64
	from, until time.Duration
	dueAt, rest time.Duration
	// harmfulRest is the rest after the last trial that failed.
	harmfulRest time.Duration

	// These describe the probe's packets that have arrived.
	count, bytes    int
	firstAt, lastAt time.Duration
	reported        bool // all that will be known of them is
}

func (p *prober) sending(now time.Duration) bool { return p.stage != resting && now < p.until }

func (p *prober) start(now time.Duration, stage stage, rate float64, length time.Duration) {
	const fewestBytes = 3000
	length = max(length, time.Duration(8*fewestBytes/rate*float64(time.Second)))
	*p = prober{stage: stage, rate: rate, from: now, until: now + length, rest: p.rest, harmfulRest: p.harmfulRest}
}

// arrived is told whether the packet is the newest that was sent.
func (p *prober) arrived(now time.Duration, a arrival, newest bool) {
	p.reported = p.reported || a.sentAt >= p.until || (newest && now >= p.until)
	switch {
	case p.stage == resting || !a.timed || a.sentAt < p.from || a.sentAt >= p.until:
	case p.count == 0:
		p.count, p.firstAt, p.lastAt = 1, a.at, a.at
	default:
		p.count++
		p.bytes += a.size
		p.lastAt = a.at
	}
}

func (p *prober) congested(now time.Duration) {
	if p.stage == onTrial {
		p.failTrial(now)
		return
	}
	p.stage = resting
	p.dueAt = max(p.dueAt, now+firstRest)
}

func (p *prober) failTrial(now time.Duration) {
	p.harmfulRest = min(max(2*p.harmfulRest, longestRest), longestRestAfterHarm)
	p.stage, p.dueAt = resting, now+p.harmfulRest
}

func (p *prober) failScout(now time.Duration) {
	p.rest = min(max(p.rest*3/2, firstRest), longestRest)
	p.stage, p.dueAt = resting, now+p.rest
}

// crossed is the rate at which the probe got through, had no packet been lost by chance.
func (p *prober) crossed(usualLoss float64) float64 {
	const fewestArrivals = 4
	if p.count < fewestArrivals {
		return 0
	}
	return min(rate(p.bytes, p.lastAt-p.firstAt)/(1-usualLoss), p.rate)
}

func (e *Estimator) tickProbe(now time.Duration, wanted float64, hasRoom bool) {
	const calmQueue, reportWait = 40 * time.Millisecond, 500 * time.Millisecond
	p := &e.probe
	switch {
	case p.stage == resting:
		if !hasRoom && now >= p.dueAt && e.delay.queue < calmQueue {
			p.start(now, scouting, 2*(e.capacity-e.sound), scoutLength)
		}
	case p.reported || now > p.until+e.RoundTrip()+reportWait:
		e.judgeProbe(now, wanted)
	}
}

func (e *Estimator) judgeProbe(now time.Duration, wanted float64) {
	const worthATrial, margin, passed = 1.3, 1.15, 0.9
	p := &e.probe
	known := e.capacity - e.sound
	crossed := p.crossed(e.loss.usual)
	switch {
	case p.stage == scouting && crossed < worthATrial*known:
		p.failScout(now)
	case p.stage == scouting:
		p.start(now, onTrial, min(passed*crossed, margin*max(wanted, known)), trialLength)
	case crossed < passed*p.rate:
		p.failTrial(now)
	default:
		e.capacity = max(crossed, known) + e.sound
		e.loss.cut.pending = false
		*p = prober{dueAt: now, harmfulRest: p.harmfulRest}
	}
}

// ramp raises the capacity on trust, for a party whose reports are too coarse to judge a probe by. Each time that this
// ends in congestion, the next waits twice as long.
type ramp struct {
	dueAt, rest time.Duration
	raisedAt    time.Duration // zero: not since the last congestion
}

func (r *ramp) congested(now time.Duration) {
	const firstRest, longestRest, soon = 15 * time.Second, 4 * time.Minute, 30 * time.Second
	switch {
	case r.raisedAt != 0 && now-r.raisedAt < soon:
		r.rest = min(2*r.rest, longestRest)
	case r.raisedAt != 0:
		r.rest = firstRest
	}
	r.rest = max(r.rest, firstRest)
	r.dueAt, r.raisedAt = now+r.rest, 0
}

func (e *Estimator) tickRamp(now time.Duration, hasRoom bool) {
	const step, shortestInterval, longestInterval = 1.4, 2 * time.Second, 6 * time.Second
	r := &e.ramp
	if hasRoom || now < r.dueAt {
		return
	}
	e.capacity *= step
	e.loss.cut.pending = false
	r.raisedAt = now
	r.dueAt = now + min(max(e.reports.interval, shortestInterval), longestInterval)
}
