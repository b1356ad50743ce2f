package transcode

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"github.com/pion/rtp"
	"github.com/pion/rtp/codecs"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

// viewer feeds a clip to FFmpeg, no faster than FFmpeg answers, and keeps what comes out.
type viewer struct {
	t       *testing.T
	stream  *Stream
	clip    Clip
	to      mapping.Codec
	arrived *Inbox[Packet]
}

func payloadsOf(picture []byte) [][]byte { return new(codecs.H264Payloader).Payload(1180, picture) }

func (v *viewer) keep(p Packet) {
	p.Payload = bytes.Clone(p.Payload)
	v.arrived.Put(p)
}

func (v *viewer) send(frame int, past bool) {
	payloads := payloadsOf(v.clip.Frames[frame])
	for i, payload := range payloads {
		v.stream.Write(Packet{Payload: payload, Timestamp: uint32(frame * FrameTicks), Marker: i == len(payloads)-1, Past: past})
	}
}

// picture returns the next one, and its size if it is a keyframe that decodes by itself.
func (v *viewer) picture() (timestamp uint32, keyframeSize string) {
	var depacketizer rtp.Depacketizer = new(codecs.VP8Packet)
	if v.to.Is(mapping.H264) {
		depacketizer = new(codecs.H264Packet)
	}
	var data []byte
	for p := (Packet{}); !p.Marker; {
		p = v.arrived.Take(v.t, "a packet", nil)
		timestamp, data = p.Timestamp, append(data, Must(depacketizer.Unmarshal(p.Payload))(v.t)...)
	}
	key := data[0]&1 == 0
	if v.to.Is(mapping.H264) {
		key = bytes.Contains(data, []byte{0, 0, 1, 0x65})
	}
	if !key {
		return timestamp, ""
	}
	file := Clip{Codec: v.to, Frames: [][]byte{data}}.File(v.t)
	return timestamp, strings.Trim(Run(v.t, "ffprobe", "-v", "error", "-show_entries", "frame=width,height", "-of", "csv=p=0", file), ",\n")
}

func TestConverterNeverWaitsForTheSendersKeyframe(t *testing.T) {
	clip := NewClip(t, H264, 100)
	for _, to := range []mapping.Codec{VP8, H264} {
		t.Run(to.Name, func(t *testing.T) {
			v := &viewer{t: t, clip: clip, to: to}
			v.stream, v.arrived = runFFmpeg(t, H264, to)
			expect := func(frame int, size string) {
				t.Helper()
				v.send(frame, false)
				if timestamp, got := v.picture(); timestamp != uint32(frame*FrameTicks) || got != size {
					t.Fatalf("frame %d comes out as frame %d, with the keyframe size %q and not %q", frame, timestamp/FrameTicks, got, size)
				}
			}
			for frame := range 40 {
				v.send(frame, true)
			}
			expect(40, "640,480")
			expect(41, "")
			v.stream.RequestKeyframe()
			expect(42, "640,480")
			for frame := 43; frame < 80; frame++ {
				expect(frame, "")
			}
			v.stream.SetLimit(100_000)
			expect(80, "278,208")
		})
	}
}

// encode plays a sender of 30 pictures a second to a child that needs some time for each, and returns the pictures
// that were chosen in ten seconds and how late the latest came out.
func encode(s *selector, limit, bytesEach int, timeEach time.Duration) (chosen int, latest time.Duration) {
	type job struct{ at, doneAt time.Duration }
	var jobs []job
	var done int64
	var freeAt time.Duration
	for now := usualInterval; now < 10*time.Second; now += usualInterval {
		for ; len(jobs) > 0 && jobs[0].doneAt <= now; jobs, done = jobs[1:], done+1 {
			s.came(done, bytesEach-packetOverhead, true)
			latest = max(latest, jobs[0].doneAt-jobs[0].at)
		}
		if _, ok := s.choose(frame{at: now}, now, limit); ok {
			freeAt = max(freeAt, now) + timeEach
			jobs, chosen = append(jobs, job{now, freeAt}), chosen+1
		}
	}
	return chosen, latest
}

func TestPicturesAreLeftOut(t *testing.T) {
	for name, c := range map[string]struct {
		fps, limit   int
		timeEach     time.Duration
		fewest, most int
		overloaded   bool
	}{
		"never on a good day":        {fps: 30, limit: noLimit, timeEach: 10 * time.Millisecond, fewest: 299, most: 300},
		"to keep the frame rate":     {fps: 10, limit: noLimit, timeEach: 10 * time.Millisecond, fewest: 100, most: 115},
		"to keep the limit":          {fps: 30, limit: 64_000, timeEach: 10 * time.Millisecond, fewest: 38, most: 43},
		"when the child is too slow": {fps: 30, limit: noLimit, timeEach: 70 * time.Millisecond, fewest: 110, most: 150, overloaded: true},
	} {
		t.Run(name, func(t *testing.T) {
			s := &selector{fps: c.fps}
			chosen, latest := encode(s, c.limit, 2000, c.timeEach)
			missed, _ := s.missedShare()
			if chosen < c.fewest || chosen > c.most || latest > 700*time.Millisecond || (missed > 0.2) != c.overloaded {
				t.Errorf("%d pictures were chosen, up to %s late, and %.2f were missed", chosen, latest, missed)
			}
		})
	}
}

func TestOverloadMakesThePictureSmallerForAWhile(t *testing.T) {
	v := videoConverter{stream: New(Config{From: H264})}
	widthAfter := func(missed int, now time.Duration) int {
		c := &videoChild{quality: qualityFor(noLimit, v.relief)}
		c.selector.at, c.selector.load = now, load{due: 10, missed: missed}
		v.followLoad(c, now)
		return v.wantedQuality(c, progress{newest: now}).Width
	}
	for i, step := range []struct {
		missed int
		at     time.Duration
		width  int
	}{{1, 2 * time.Second, 1280}, {3, 4 * time.Second, 906}, {8, 6 * time.Second, 452}, {0, time.Minute, 452}, {0, 3 * time.Minute, 640}} {
		if width := widthAfter(step.missed, step.at); width != step.width {
			t.Errorf("after step %d the width is %d, not %d", i, width, step.width)
		}
	}
}

func TestQueueIsBoundedAndSkipsToAKeyframe(t *testing.T) {
	q, number := newFrameQueue(true), uint32(0)
	put := func(key bool) bool {
		number++
		return q.put(frame{data: make([]byte, 100_000), timestamp: number * FrameTicks, key: key})
	}
	if put(false) {
		t.Error("a picture before the first keyframe is taken")
	}
	for ok := put(true); ok; ok = put(false) {
		if q.bytes > mostQueuedBytes {
			t.Fatalf("the queue holds %d bytes", q.bytes)
		}
	}
	put(true)
	for range 20 {
		put(false)
	}
	put(true)
	if f, _, _ := q.tryTake(); f.timestamp != number*FrameTicks {
		t.Errorf("a child that is behind gets frame %d of %d", f.timestamp/FrameTicks, number)
	}
}
