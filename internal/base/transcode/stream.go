package transcode

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"sync/atomic"
	"time"

	"jinglesip/mapping"
)

// Packet is an RTP packet's worth of input or output.
type Packet struct {
	Payload   []byte
	Timestamp uint32
	Marker    bool
	AfterLoss bool   // of input: packets before this one are missing
	Source    uint32 // of output: the input's timestamp for the same moment
}

// Config describes a conversion. Its functions are called from other goroutines, and may be until Run returns.
type Config struct {
	Program  string
	From, To mapping.Codec
	Output   func(Packet)
	// Failed reports that the child ended or could not start. A new one starts with the next keyframe.
	Failed func(error)
}

// Stream converts one direction of one medium. Its methods never block, and are for one goroutine at a time.
type Stream struct {
	config    Config
	assembler assembler
	frames    chan frame
	kbits     atomic.Int64
	needsKey  atomic.Bool
}

// New makes a stream, which needs Run.
func New(config Config) *Stream {
	// The queue holds what arrives while the child starts, after the replay of a few seconds of video.
	s := &Stream{config: config, assembler: assembler{codec: config.From}, frames: make(chan frame, 150)}
	s.SetLimit(1 << 30)
	return s
}

// SetLimit sets the most bits per second that the receiver takes. A change needs a keyframe to take effect.
func (s *Stream) SetLimit(bitrate int) {
	if kbits := int64(rung(bitrate)); s.kbits.Swap(kbits) > kbits {
		s.needsKey.Store(true)
	}
}

// Write takes the next packet, and reports whether the conversion is waiting for a keyframe.
func (s *Stream) Write(p Packet) (needsKeyframe bool) {
	for _, f := range s.assembler.add(p) {
		select {
		case s.frames <- f:
		default:
			s.needsKey.Store(true)
		}
	}
	return s.needsKey.Swap(false)
}

// Run converts until the context ends, and returns once the child has gone.
func (s *Stream) Run(ctx context.Context) {
	// The kernel kills the child when the thread that started it ends, so that thread must live as long.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	const restAfterFailure = 300 * time.Millisecond
	var (
		running  *child
		source   int64
		failedAt time.Time
	)
	stop := func(failed bool, err error) {
		if running != nil {
			if ended := running.stop(); errors.Is(err, os.ErrDeadlineExceeded) {
				err = fmt.Errorf("FFmpeg took no more input, and was stopped: %w", ended)
			} else {
				err = ended
			}
			running = nil
		}
		if failed && ctx.Err() == nil {
			failedAt = time.Now()
			s.config.Failed(err)
		}
	}
	defer stop(false, nil)
	for {
		var f frame
		select {
		case <-ctx.Done():
			return
		case f = <-s.frames:
		}
		source += int64(int32(f.timestamp - uint32(source)))
		kbits := int(s.kbits.Load())
		// FFmpeg would scale a new picture size to the old one, and cannot change its rate while it runs.
		if running != nil && f.format != "" && (f.format != running.format || kbits != running.kbits) {
			stop(false, nil)
		}
		if running == nil && (!f.key || time.Since(failedAt) < restAfterFailure) {
			s.needsKey.Store(true)
			continue
		}
		var err error
		if running == nil {
			running, err = startChild(ctx, s.config, f.format, kbits)
		}
		if err == nil {
			err = running.write(f, source)
		}
		if err != nil {
			stop(true, err)
		}
	}
}
