// Package budget estimates how much one party's link carries, from whatever the party reports: transport-wide feedback,
// receiver reports, round trips, NACKs and REMB. A link has no limit until it has shown one, so a party that reports
// nothing is sent everything.
//
// Rates are in bit/s on the wire, with all headers. Times are on any one monotonic clock.
package budget

import (
	"math"
	"time"
)

// Unlimited is the rate of a link that has shown no limit.
var Unlimited = math.Inf(1)

// lowestRate is what video gets however narrow the link is.
const lowestRate = 40_000

// The shares of a link's capacity that sound and video may take together.
const (
	// targetShare leaves room for resends, and for an encoder's variation.
	targetShare = 0.85
	roomShare   = 0.97
	// drainShare empties a queue that has built up in the link.
	drainShare = 0.75
)

// wishTolerance is how far a sender may pass a limit that was only stated, before it counts as not fitting.
const wishTolerance = 1.25

// Estimator is the send budget of one leg.
type Estimator struct {
	// What every packet needs comes first, so that it shares cache lines.
	sent totals
	// lastSequence is that of the newest packet, and cutSequence what that was at congestedAt.
	lastSequence, cutSequence uint16
	lastSentAt                time.Duration
	feedback                  feedback

	capacity float64 // for sound and video
	sound    float64
	stated   float64 // the party's limit for video, from its description or TMMBR
	wanted   float64 // the last that Tick was given

	roundTrip time.Duration
	// congestedAt is when the link last showed its limit.
	congestedAt time.Duration

	delay   delayDetector
	loss    lossDetector
	reports reportState
	remb    rembState
	probe   prober
	ramp    ramp
}

// totals count the video that has been sent, resends included.
type totals struct {
	bytes, packets int
	// skipped counts the sequence numbers that were left out, because their packets never reached the gateway.
	skipped int
}

// New makes the estimator of a link without a limit.
func New() Estimator { return Estimator{capacity: Unlimited, stated: Unlimited} }

// SetSound sets the rate of the leg's sound, which goes first.
func (e *Estimator) SetSound(rate float64) { e.sound = rate }

// SetStated sets the limit for video that the party has stated, which may be Unlimited.
func (e *Estimator) SetStated(rate float64) { e.stated = rate }

// Sent notes a new packet of video. numbered says that it carries its sequence number as the transport-wide one.
func (e *Estimator) Sent(now time.Duration, sequence uint16, size int, numbered bool) {
	if e.sent.packets == 0 {
		e.reports.start(now)
	}
	e.sent.bytes += size
	e.sent.packets++
	if numbered {
		e.feedback.remember()
	}
	e.lastSequence, e.lastSentAt = sequence, now
	e.feedback.sent(now, sequence, size)
}

// Resent notes that a packet has been sent again.
func (e *Estimator) Resent(sequence uint16, size int) {
	e.sent.bytes += size
	e.sent.packets++
	e.feedback.resent(sequence)
}

// Skipped notes sequence numbers that were left out. The party reports them lost, but its link is not to blame.
func (e *Estimator) Skipped(count int) { e.sent.skipped += count }

// Moved is for a party that is reached by another path. What was known of delay is void, and the link may be wider.
func (e *Estimator) Moved(now time.Duration) {
	e.delay = delayDetector{}
	e.reports.trips = tripDetector{}
	e.loss = lossDetector{}
	e.probe = prober{dueAt: now}
	e.ramp = ramp{dueAt: now}
}

// Tick does what is due by the passing of time. wanted is the rate of video for which room is to be sought.
func (e *Estimator) Tick(now time.Duration, wanted float64) {
	e.wanted = wanted
	e.judgeNACKs(now)
	e.remb.tick(now, e.reports.sendRate)
	hasRoom := e.capacity-e.sound >= wanted
	if e.feedback.flows(now) {
		e.tickProbe(now, wanted, hasRoom)
	} else {
		e.probe.stage = resting
		e.tickRamp(now, hasRoom)
	}
}

// congested takes a link's capacity for video, as it was measured while more was sent.
func (e *Estimator) congested(now time.Duration, videoRate float64) {
	e.capacity = max(videoRate, lowestRate) + e.sound
	e.congestedAt, e.cutSequence = now, e.lastSequence
	e.probe.congested(now)
	e.ramp.congested(now)
}

func (e *Estimator) share(share float64) float64 { return share*e.capacity - e.sound }

// Target is the rate at which video should be encoded.
func (e *Estimator) Target() float64 {
	return max(min(e.share(targetShare), e.stated, e.remb.limit()), lowestRate)
}

// Wish is the rate that a sender should be asked for. Unlike Target, it follows a REMB that is still climbing.
func (e *Estimator) Wish() float64 { return max(min(e.Target(), e.remb.latest()), lowestRate) }

// Room is the most video that fits.
func (e *Estimator) Room() float64 {
	wished := wishTolerance * min(e.stated, e.remb.limit())
	return max(min(e.share(roomShare), wished), lowestRate)
}

// Pace is how fast video should leave now. With probing, padding must make up what is missing.
func (e *Estimator) Pace(now time.Duration) (rate float64, probing bool) {
	const standingQueue = 80 * time.Millisecond
	switch {
	case e.probe.sending(now):
		return e.probe.rate, true
	case e.delay.queue > standingQueue && e.feedback.flows(now):
		return max(e.share(drainShare), lowestRate), false
	}
	return max(e.share(roomShare), lowestRate), false
}

// RoundTrip is the party's, or a guess until it has been measured.
func (e *Estimator) RoundTrip() time.Duration {
	const guess = 100 * time.Millisecond
	if e.roundTrip == 0 {
		return guess
	}
	return e.roundTrip
}

// Loss is the share of the video that the link has lately lost, before any resend.
func (e *Estimator) Loss() float64 { return e.loss.latest }

// rate is the bit rate of so many bytes in a time.
func rate(bytes int, span time.Duration) float64 {
	return 8 * float64(bytes) / max(span, time.Millisecond).Seconds()
}
