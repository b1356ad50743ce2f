package transcode

import (
	"context"
	"slices"
	"sync"
	"time"
)

// The bounds of a queue. They hold a group of pictures of 10 s at 8 Mbit/s, or three seconds of sound.
const (
	mostQueuedBytes    = 12 << 20
	mostQueuedPictures = 900
	mostQueuedSound    = 150
)

// usualInterval stands for the time between two pictures where their timestamps do not tell.
const usualInterval = time.Second / 30

// frameQueue holds the frames that await the child. Of video it also keeps those that were taken since the last
// keyframe, so that a new child can start without waiting for the next. It is safe for concurrent use.
type frameQueue struct {
	video bool
	added chan struct{}

	mu     sync.Mutex
	frames []frame
	bytes  int
	next   int // the first that has not been taken
	// broken says that frames were dropped, so that only a keyframe may be added.
	broken bool

	last     frame // without its data
	count    int
	interval time.Duration // the mean time between frames
}

func newFrameQueue(video bool) *frameQueue {
	return &frameQueue{video: video, added: make(chan struct{}, 1), broken: video, interval: usualInterval}
}

// put reports false if the frame cannot be used.
func (q *frameQueue) put(f frame) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.time(&f)
	if q.video && f.key {
		q.broken = false
		if q.next < len(q.frames) && f.at-q.frames[q.next].at > freshness {
			q.dropFirst(len(q.frames)) // The child is behind, and need not decode what a keyframe replaces.
		}
	}
	if q.broken {
		return false
	}
	q.frames = append(q.frames, f)
	q.bytes += len(f.data)
	if q.full() {
		q.dropFirst(q.next)
	}
	if q.full() {
		q.dropFirst(len(q.frames))
		q.broken = q.video
	}
	select {
	case q.added <- struct{}{}:
	default:
	}
	return !q.broken
}

// time puts a frame on a clock that always rises, and has the sender's pauses and jumps cut out.
func (q *frameQueue) time(f *frame) {
	const videoClock, longestStep, remembered = 90000, 1500 * time.Millisecond, 25
	step := time.Duration(int32(f.timestamp-q.last.timestamp)) * time.Second / videoClock
	if q.last.at == 0 || step <= 0 || step > longestStep {
		step = q.interval
	} else {
		q.count = min(q.count+1, remembered)
		q.interval += (step - q.interval) / time.Duration(q.count)
	}
	f.at = q.last.at + step
	q.last = frame{timestamp: f.timestamp, at: f.at}
}

func (q *frameQueue) full() bool {
	if q.video {
		return q.bytes > mostQueuedBytes || len(q.frames) > mostQueuedPictures
	}
	return len(q.frames) > mostQueuedSound
}

func (q *frameQueue) dropFirst(n int) {
	for _, f := range q.frames[:n] {
		q.bytes -= len(f.data)
	}
	q.frames = slices.Delete(q.frames, 0, n)
	q.next = max(q.next-n, 0)
}

// dropOldSound keeps a new child from playing what came while there was none.
func (q *frameQueue) dropOldSound() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.video {
		q.dropFirst(len(q.frames))
	}
}

// progress is how far the sender is.
type progress struct {
	newest   time.Duration
	interval time.Duration // between frames
	// kept is how many frames a new child would have to decode again, or -1 if their keyframe is gone.
	kept int
}

// take waits for the next frame. It reports false when the context has ended.
func (q *frameQueue) take(ctx context.Context) (frame, progress, bool) {
	for ctx.Err() == nil {
		if f, p, ok := q.tryTake(); ok {
			return f, p, true
		}
		select {
		case <-ctx.Done():
		case <-q.added:
		}
	}
	return frame{}, progress{}, false
}

func (q *frameQueue) tryTake() (frame, progress, bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.next == len(q.frames) {
		return frame{}, progress{}, false
	}
	f := q.frames[q.next]
	if f.key {
		q.dropFirst(q.next)
	}
	p := progress{newest: q.last.at, interval: q.interval, kept: q.next}
	if !q.frames[0].key {
		p.kept = -1
	}
	q.next++
	return f, p, true
}

// rewind makes the last keyframe the next frame, if it is still there.
func (q *frameQueue) rewind() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.frames) > 0 && q.frames[0].key {
		q.next = 0
	}
}
