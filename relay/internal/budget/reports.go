package budget

import (
	"cmp"
	"time"
)

// reportState is what is kept for a party without transport-wide feedback.
type reportState struct {
	// The periods that the next receiver report, the next count of NACKs and the next round trip will close.
	report, nacks, trip period
	nacked              nackCounter
	// sendRate is that of the last period of NACKs.
	sendRate float64
	// interval is the time between the last two receiver reports.
	interval time.Duration
	trips    tripDetector
}

type period struct {
	at   time.Duration
	sent totals
}

func (r *reportState) start(now time.Duration) {
	r.report, r.nacks, r.trip = period{at: now}, period{at: now}, period{at: now}
}

// close returns what was sent in the period and how long it was, and starts the next.
func (p *period) close(now time.Duration, sent totals) (totals, time.Duration) {
	within := totals{bytes: sent.bytes - p.sent.bytes, packets: sent.packets - p.sent.packets, skipped: sent.skipped - p.sent.skipped}
	span := now - p.at
	*p = period{at: now, sent: sent}
	return within, span
}

// stale reports whether a period began before the last cut had taken effect, so that it would only repeat its cause.
func (e *Estimator) stale(p period) bool {
	return e.congestedAt != 0 && p.at < e.congestedAt+e.RoundTrip()
}

// sentBeforeCut is for a link whose queue is so long that news of such packets comes seconds after the cut.
func (e *Estimator) sentBeforeCut(now time.Duration, sequence uint16) bool {
	const longestQueue = 10 * time.Second
	return e.congestedAt != 0 && now-e.congestedAt < longestQueue && e.cutSequence-sequence < remembered
}

// Reception takes a receiver report: the share that it gives as lost, and the highest sequence number that has arrived.
func (e *Estimator) Reception(now time.Duration, lost float64, highest uint16) {
	const lagging = 2 * time.Second // In a longer period, the time before the cut took effect counts for little.
	stale := (e.stale(e.reports.report) && now-e.congestedAt < lagging) || e.sentBeforeCut(now, highest)
	sent, span := e.reports.report.close(now, e.sent)
	e.reports.interval = span
	if e.feedback.flows(now) {
		return
	}
	if sent.packets > 0 && !stale {
		lostBefore := float64(sent.skipped) / float64(sent.packets+sent.skipped)
		e.judgeLoss(now, lossSample{packets: sent.packets, share: max(lost-lostBefore, 0), sendRate: rate(sent.bytes, span)})
	}
	e.judgeLag(now, highest)
}

// judgeLag finds a queue by the age of the first packet that had not arrived when the report was made.
func (e *Estimator) judgeLag(now time.Duration, highest uint16) {
	t := &e.reports.trips
	e.feedback.remember()
	advanced := highest != t.highest && e.feedback.find(highest) != nil
	t.highest = highest
	if !advanced {
		return
	}
	lag := time.Duration(0)
	if next := e.feedback.find(highest + 1); next != nil {
		lag = now - next.at
	}
	t.lagAt = now
	e.judgeQueue(now, lag-cmp.Or(t.lowest, e.RoundTrip()))
}

// nackCounter counts the packets that a party has asked for again. Repair hides such loss from its reports.
type nackCounter struct {
	started bool
	highest uint16
	count   int
	// run is how many in a row were asked for last, and longestRun the most of this period.
	run, longestRun int
}

// NACKed notes a request for a packet. resentBefore says that a resend of it has been lost too.
func (e *Estimator) NACKed(now time.Duration, sequence uint16, resentBefore bool) {
	if e.sentBeforeCut(now, sequence) {
		return
	}
	n := &e.reports.nacked
	ahead := int16(sequence - n.highest)
	if n.started && ahead <= 0 && ahead > -remembered {
		if resentBefore {
			n.count++
		}
		return
	}
	if ahead != 1 {
		n.run = 0
	}
	n.started, n.highest = true, sequence
	n.count++
	n.run++
	n.longestRun = max(n.longestRun, n.run)
}

func (e *Estimator) judgeNACKs(now time.Duration) {
	const span = 700 * time.Millisecond
	r := &e.reports
	if e.sent.packets == 0 || now-r.nacks.at < span {
		return
	}
	stale := e.stale(r.nacks)
	sent, length := r.nacks.close(now, e.sent)
	r.sendRate = rate(sent.bytes, length)
	nacked := r.nacked.count - sent.skipped
	outage := r.nacked.longestRun > sent.packets/3 // That says nothing of the link's width.
	if outage {
		nacked -= r.nacked.longestRun
	}
	r.nacked.count, r.nacked.longestRun = 0, 0
	if nacked > 0 && sent.packets > 0 && !stale && !e.feedback.flows(now) {
		const highestShare = 0.9
		e.judgeLoss(now, lossSample{packets: sent.packets, share: min(float64(nacked)/float64(sent.packets), highestShare), sendRate: r.sendRate})
	}
}

// tripDetector finds a growing queue from a few samples of the time that packets take.
type tripDetector struct {
	// lowest is the shortest round trip, or zero.
	lowest time.Duration
	// lastQueue is the last sample, and blamedQueue the last that was taken for congestion.
	lastQueue, blamedQueue time.Duration
	highest                uint16
	lagAt                  time.Duration // when a report's highest sequence number last gave a sample
}

// MeasuredRoundTrip takes a round trip from a receiver report or from a consent check.
func (e *Estimator) MeasuredRoundTrip(now, trip time.Duration) {
	const recent = 10 * time.Second
	t := &e.reports.trips
	e.roundTrip = trip
	t.lowest = min(cmp.Or(t.lowest, trip), trip)
	hasLag := t.lagAt != 0 && now-t.lagAt < recent
	if !hasLag && !e.feedback.flows(now) {
		e.judgeQueue(now, trip-t.lowest)
	}
}

// judgeQueue needs two long queues in a row, or a very long one, since one is common on Wi-Fi and behind a keyframe.
func (e *Estimator) judgeQueue(now, queue time.Duration) {
	const shortestPeriod = 300 * time.Millisecond
	const long, veryLong, growing = 150 * time.Millisecond, 600 * time.Millisecond, 50 * time.Millisecond
	t := &e.reports.trips
	if e.sent.packets == 0 || now-e.reports.trip.at < shortestPeriod {
		return
	}
	stale := e.stale(e.reports.trip)
	sent, span := e.reports.trip.close(now, e.sent)
	before := t.lastQueue
	t.lastQueue, t.blamedQueue = queue, min(t.blamedQueue, queue)
	growth := queue - before
	growsAgain := before > long && growth > growing
	grewFar := queue > t.blamedQueue+veryLong && growth > 0
	congested := growsAgain || grewFar
	if stale || !congested {
		return
	}
	t.blamedQueue = queue
	// What has gone into the queue meanwhile has not crossed the link. A packet's wait shows the queue as it was when the
	// packet came, so the growth is over the shorter time between two such comings.
	const leastCrossed = 0.15
	crossed := max(1-growth.Seconds()/span.Seconds(), leastCrossed)
	e.lowerTo(now, rate(sent.bytes, span), crossed*(1-e.loss.latest))
}

// lowerTo takes the share of what was sent at a rate that has crossed the link.
func (e *Estimator) lowerTo(now time.Duration, sendRate, crossed float64) {
	const recent = 10 * time.Second
	known := e.capacity - e.sound
	// Keyframes alone use little of a link, but each leaves at its full pace, and that is what was too much.
	inBursts := sendRate < known/2 && now-e.congestedAt < recent
	if inBursts {
		sendRate = known
	} else if e.wanted > 0 { // The loss of a replay or a burst of resends may be reported only in the next period.
		sendRate = min(sendRate, e.wanted)
	}
	if !e.feedback.flows(now) { // Such an estimate is coarse, and one that is too high costs sound.
		const caution = 0.9
		crossed *= caution
	}
	e.congested(now, min(sendRate*crossed, known))
}
