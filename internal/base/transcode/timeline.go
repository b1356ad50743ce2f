package transcode

import (
	"slices"
	"sync"
)

// timeline gives a child of sound an even clock in milliseconds, from which pauses and jumps are cut, and finds the source's
// time again for what the child puts out. Source times are RTP timestamps without wrap-around.
type timeline struct {
	rate int64

	mu   sync.Mutex
	cuts []cut // the newest last
	last cut
}

type cut struct{ milliseconds, source int64 }

// place returns the child's time for a frame.
func (t *timeline) place(source int64) int64 {
	const longestGap, usualFrame, keptCuts = 250, 20, 16
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.cuts) == 0 {
		t.last = cut{0, source}
		t.cuts = []cut{t.last}
		return 0
	}
	from := t.cuts[len(t.cuts)-1]
	at := from.milliseconds + (source-from.source)*1000/t.rate
	if step := at - t.last.milliseconds; step <= 0 || step > longestGap {
		at = t.last.milliseconds + usualFrame
		t.cuts = append(t.cuts[max(len(t.cuts)-keptCuts, 0):], cut{at, source})
	}
	t.last = cut{at, source}
	return at
}

// source returns the source's time for a time of the child's, which is given in units of a clock rate.
func (t *timeline) source(ticks, rate int64) int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	var from cut
	for _, from = range slices.Backward(t.cuts) {
		if from.milliseconds*rate <= ticks*1000 {
			break
		}
	}
	return from.source + ticks*t.rate/rate - from.milliseconds*t.rate/1000
}
