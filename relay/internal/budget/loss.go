package budget

import (
	"math"
	"time"
)

// Loss is congestion only above this share (draft-ietf-rmcat-gcc-02, section 6), beyond what is known to be random.
const congestionLoss = 0.1

// lossDetector finds the limit of a link that drops packets without making them wait.
type lossDetector struct {
	latest float64
	// usual follows the loss of the times without congestion.
	usual float64
	// background is loss that has been shown not to fall with the rate.
	background float64
	// cut is the last time that loss lowered the capacity, which the next samples prove right or wrong.
	cut    lossCut
	window lossWindow
}

type lossCut struct {
	pending        bool
	sample         lossSample
	capacityBefore float64
	stayed         int // how many samples since have had about the same loss
}

// lossSample is what became of the video of some time.
type lossSample struct {
	packets  int
	share    float64
	sendRate float64
}

// heavy allows for chance, which counts for more in a small sample.
func (s lossSample) heavy(background float64) bool {
	const deviations, fewestPackets = 2.5, 10
	threshold := background + congestionLoss
	deviation := math.Sqrt(threshold * (1 - threshold) / float64(s.packets))
	return s.packets >= fewestPackets && s.share > threshold+deviations*deviation
}

func (e *Estimator) judgeLoss(now time.Duration, s lossSample) {
	const smoothing = 0.25
	l := &e.loss
	l.latest = s.share
	if l.cut.pending && e.cutWasInVain(now, s) {
		l.background = max(s.share, l.cut.sample.share)
		e.capacity = l.cut.capacityBefore
		l.cut = lossCut{}
		return
	}
	if !s.heavy(l.background) {
		l.usual += smoothing * (s.share - l.usual)
		l.background -= smoothing / 4 * max(l.background-s.share, 0)
		return
	}
	if !l.cut.pending {
		l.cut = lossCut{pending: true, sample: s, capacityBefore: e.capacity}
	}
	e.lowerTo(now, s.sendRate, 1-s.share)
}

// cutWasInVain compares two forecasts for a lower rate. A full link goes on delivering the same, so its loss falls.
// Random loss stays as it was. Reports and NACKs are coarser than transport-wide feedback, so more of them must agree.
func (e *Estimator) cutWasInVain(now time.Duration, next lossSample) bool {
	const lower, highestRandomLoss, coarseSamples = 0.9, 0.4, 3
	c := &e.loss.cut
	if next.sendRate > lower*c.sample.sendRate {
		return false
	}
	delivered := c.sample.sendRate * (1 - c.sample.share)
	ifCongested := max(1-delivered/next.sendRate, 0)
	ifRandom := c.sample.share
	stayed := next.share > (ifCongested+ifRandom)/2 && max(next.share, ifRandom) <= highestRandomLoss
	if !stayed {
		*c = lossCut{}
		return false
	}
	c.stayed++
	return c.stayed >= coarseSamples || e.feedback.flows(now)
}

// lossWindow gathers a sample from transport-wide feedback. It leaves outages out, which say nothing of a link's width.
type lossWindow struct {
	from, to             time.Duration // when its first and its last packet were sent
	packets, lost, bytes int
	// run is the losses in a row that no arrival has ended yet.
	run struct {
		from           time.Duration
		packets, bytes int
	}
}

func (w *lossWindow) add(sentAt time.Duration, size int, arrived bool) {
	const outage = 200 * time.Millisecond
	if !arrived {
		if w.run.packets == 0 {
			w.run.from = sentAt
		}
		w.run.packets++
		w.run.bytes += size
		return
	}
	if w.run.packets > 2 && sentAt-w.run.from > outage {
		*w = lossWindow{}
	}
	if w.packets == 0 {
		w.from = sentAt
	}
	w.to = sentAt
	w.packets += w.run.packets + 1
	w.lost += w.run.packets
	w.bytes += w.run.bytes + size
	w.run.packets, w.run.bytes = 0, 0
}

func (e *Estimator) judgeLostPackets(now time.Duration) {
	const span, fewestPackets = 700 * time.Millisecond, 20
	w := e.loss.window
	if w.from < e.congestedAt {
		e.loss.window = lossWindow{run: w.run}
		return
	}
	if w.to-w.from < span || w.packets < fewestPackets {
		return
	}
	e.loss.window = lossWindow{run: w.run}
	e.judgeLoss(now, lossSample{packets: w.packets, share: float64(w.lost) / float64(w.packets), sendRate: rate(w.bytes, w.to-w.from)})
}
