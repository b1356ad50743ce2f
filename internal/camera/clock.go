package camera

import (
	"slices"
	"time"
)

const (
	millisecond = clockRate / 1000
	// longestStep is the most by which two pictures of one run can differ. More is a camera that has set its clock anew.
	longestStep = 5 * clockRate
	// deepestReordering is by how many pictures an encoder with B-frames runs ahead, at most.
	deepestReordering = 3
)

// clock turns a camera's timestamps, which say when a picture is shown, into times of decoding. Those always rise, also
// with B-frames and from one connection to the next.
type clock struct {
	running   bool
	timestamp uint32    // the camera's, of the last picture
	arrival   time.Time // of the last picture
	shown     int64     // that timestamp on this clock
	decoded   int64     // the last result

	reordered bool
	waiting   []int64 // the times of showing that are not yet given out, in order
}

// interrupt says that the next timestamp has nothing to do with the last.
func (c *clock) interrupt() { c.running = false }

// decodingTime gives the pictures of a reordered stream the same times in rising order, a few pictures late.
func (c *clock) decodingTime(timestamp uint32, now time.Time) uint32 {
	c.advance(timestamp, now)
	position, _ := slices.BinarySearch(c.waiting, c.shown)
	c.waiting = slices.Insert(c.waiting, position, c.shown)

	c.decoded += millisecond
	if !c.reordered || len(c.waiting) > deepestReordering {
		c.decoded = max(c.decoded, c.waiting[0])
		c.waiting = slices.Delete(c.waiting, 0, 1)
	}
	return uint32(c.decoded)
}

func (c *clock) advance(timestamp uint32, now time.Time) {
	step := int64(int32(timestamp - c.timestamp))
	const longestStepBack = clockRate
	if c.running && -longestStepBack < step && step < longestStep {
		c.shown += step
		c.reordered = c.reordered || step < 0
	} else {
		c.shown = c.decoded
		if !c.arrival.IsZero() {
			c.shown += now.Sub(c.arrival).Milliseconds() * millisecond
		}
		c.waiting = nil
	}
	c.running = true
	c.timestamp = timestamp
	c.arrival = now
}
