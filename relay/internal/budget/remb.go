package budget

import "time"

// rembState follows a party's own estimate. Such estimates start low and climb, as Dino's does from 256 kbit/s, and
// they trail what arrives. So one limits the budget only if it is well below what is sent, and then falls or stays there.
type rembState struct {
	known, binds bool
	rate         float64
	at           time.Duration
	// stuckSince is when the estimate last climbed, or was last near the rate that is sent.
	stuckSince time.Duration
	// climbingSince is when it last did not climb.
	climbingSince time.Duration
}

// wellBelow is the share of what is sent, under which an estimate may be a limit.
const wellBelow = 0.8

// REMB takes the rate that the party says it can receive.
func (e *Estimator) REMB(now time.Duration, rate float64) {
	const step, longClimb = 1.02, 10 * time.Second
	r := &e.remb
	climbs := !r.known || rate > step*r.rate
	falls := r.known && step*rate < r.rate
	switch {
	case climbs:
		r.stuckSince = max(r.stuckSince, now)
		r.binds = r.binds && now-r.climbingSince < longClimb
	case falls && rate < wellBelow*e.reports.sendRate:
		r.binds, r.climbingSince = true, now
	default:
		r.climbingSince = now
	}
	r.known, r.rate, r.at = true, rate, now
}

func (r *rembState) tick(now time.Duration, sendRate float64) {
	// Dino sends one each second, but only if it has changed.
	const pause, lifetime = 1300 * time.Millisecond, 10 * time.Second
	switch {
	case !r.known || now-r.at > lifetime:
		*r = rembState{}
	case r.rate >= wellBelow*sendRate && sendRate > 0:
		r.stuckSince = now + time.Second // If more is sent from now on, only the estimate after next has seen all of that.
	case now-r.stuckSince > pause && !r.binds:
		r.binds, r.climbingSince = true, now
	}
}

func (r *rembState) limit() float64 {
	if r.binds {
		return r.rate
	}
	return Unlimited
}

func (r *rembState) latest() float64 {
	if r.known {
		return r.rate
	}
	return Unlimited
}

// Undecided reports whether the party has sent an estimate that Tick has yet to judge.
func (e *Estimator) Undecided() bool {
	below := e.remb.known && !e.remb.binds && (e.remb.rate < e.reports.sendRate || e.reports.sendRate == 0)
	return below || e.reports.nacked.count > 0
}
