package transcode

import (
	"context"
	"math"
	"runtime"
	"sync/atomic"
	"time"

	"jinglesip/mapping"
)

// Packet is an RTP packet's worth of input or output.
type Packet struct {
	// Payload is RTP's. For the input of H265 and JPEG, which only cameras send, it is any piece of the picture.
	Payload   []byte
	Timestamp uint32
	Marker    bool
	AfterLoss bool   // of input: packets before this one are missing
	Past      bool   // of input: the picture is needed only to decode those that follow
	Key       bool   // of input from a camera: a keyframe starts in it
	Source    uint32 // of output: the input's timestamp for the same moment
}

// Config describes a conversion. Its functions are called from other goroutines, and may be until Run returns.
type Config struct {
	Program  string
	From, To mapping.Codec
	// Reordered says that the input has B-frames. Its timestamps must then be the times of decoding.
	Reordered bool
	// PeriodicKeyframes is for a receiver that may never ask for one.
	PeriodicKeyframes bool
	Output            func(Packet)
	// Failed reports that the child ended or could not start. Another starts soon.
	Failed func(error)
	// Changed, if set, is told the quality of the picture whenever that has changed.
	Changed func(Quality)
}

// Stream converts one direction of one medium. Its methods never block. Write is for one goroutine at a time.
type Stream struct {
	config    Config
	assembler assembler
	queue     *frameQueue

	limit atomic.Int64 // in bit/s
	// keyframeWanted is the receiver's wish, and needsKeyframe the stream's own from the sender.
	keyframeWanted, needsKeyframe atomic.Bool
}

// noLimit is the limit of a link that takes anything.
const noLimit = math.MaxInt32

// New makes a stream, which needs Run.
func New(config Config) *Stream {
	s := &Stream{config: config, assembler: assembler{codec: config.From}, queue: newFrameQueue(isVideo(config.From))}
	s.limit.Store(noLimit)
	return s
}

// SetLimit sets the most bits per second of video that the receiver takes, which may be infinite. It holds at once, by
// leaving pictures out, and the picture's size follows soon.
func (s *Stream) SetLimit(bitrate float64) { s.limit.Store(int64(min(bitrate, noLimit))) }

// RequestKeyframe makes the next picture a keyframe.
func (s *Stream) RequestKeyframe() { s.keyframeWanted.Store(true) }

// Write takes the next packet, and reports whether the conversion is waiting for a keyframe of the sender's.
func (s *Stream) Write(p Packet) (needsKeyframe bool) {
	for _, f := range s.assembler.add(p) {
		if !s.queue.put(f) {
			s.needsKeyframe.Store(true)
		}
	}
	return s.needsKeyframe.Swap(false)
}

// Run converts until the context ends, and returns once the child has gone.
func (s *Stream) Run(ctx context.Context) {
	// The kernel kills the child when the thread that started it ends, so that thread must live as long.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	const firstRest, longestRest = 300 * time.Millisecond, 5 * time.Second
	convert := s.convertSound
	if isVideo(s.config.From) {
		convert = (&videoConverter{stream: s}).runChild
	}
	for rest := firstRest; ctx.Err() == nil; {
		started := time.Now()
		err := convert(ctx)
		if err == nil || ctx.Err() != nil {
			continue
		}
		s.config.Failed(err)
		if time.Since(started) > longestRest {
			rest = firstRest
		}
		select {
		case <-ctx.Done():
		case <-time.After(rest):
		}
		rest = min(2*rest, longestRest)
		s.queue.dropOldSound()
	}
}
