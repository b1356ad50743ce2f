package transcode

import (
	"bytes"
	"context"
	"math"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/pion/rtp/codecs"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

func TestParameterSetsWithAMarkerJoinTheirPicture(t *testing.T) {
	a := assembler{codec: H264}
	var frames []frame
	for _, unit := range [][]byte{{0x67, 1, 2}, {0x68, 3}, {0x65, 0x88, 4}} {
		frames = append(frames, a.add(Packet{Payload: unit, Timestamp: 9, Marker: true})...)
	}
	if len(frames) != 1 || !frames[0].key || frames[0].format != "\x67\x01\x02" || !bytes.Contains(frames[0].data, []byte{1, 0x68, 3}) {
		t.Errorf("the frames are %+v", frames)
	}
}

func TestPictureThatLostItsBeginningIsLeftOut(t *testing.T) {
	a := assembler{codec: H264}
	if frames := a.add(Packet{Payload: []byte{0x7c, 0x45, 1, 2}, Timestamp: 9, Marker: true, AfterLoss: true}); len(frames) > 0 {
		t.Errorf("the tail of an IDR gives %+v", frames)
	}
	a.add(Packet{Payload: []byte{0x7c, 0x85, 0x88, 1}, Timestamp: 10, AfterLoss: true})
	if frames := a.add(Packet{Payload: []byte{0x7c, 0x45, 2}, Timestamp: 10, Marker: true}); len(frames) != 1 {
		t.Errorf("a whole IDR after a loss gives %+v", frames)
	}
}

// run starts a stream that ends with the test.
func run(t *testing.T, config Config) *Stream {
	s := New(config)
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { s.Run(ctx) })
	t.Cleanup(func() { stop(); running.Wait() })
	return s
}

// runFFmpeg is run for a conversion that must not fail, and keeps its output.
func runFFmpeg(t *testing.T, from, to mapping.Codec) (*Stream, *Inbox[Packet]) {
	arrived := new(Inbox[Packet])
	keep := (&viewer{arrived: arrived}).keep
	return run(t, Config{Program: Must(Find("ffmpeg"))(t), From: from, To: to, Failed: func(err error) { t.Error(err) }, Output: keep}), arrived
}

// converted passes 20 ms packets through FFmpeg, and returns all but the last few, which a codec may keep.
func converted(t *testing.T, packets []Packet, from, to mapping.Codec) (out []Packet) {
	s, arrived := runFFmpeg(t, from, to)
	for _, p := range packets {
		s.Write(p)
	}
	length := float64(packets[len(packets)-1].Timestamp-packets[0].Timestamp)/float64(from.ClockRate) - 0.15
	for len(out) < 2 || float64(out[len(out)-1].Timestamp-out[0].Timestamp)/float64(to.ClockRate) < length {
		out = append(out, arrived.Take(t, "a packet of "+to.Name, nil))
	}
	milliseconds := uint32(20)
	if to.Is("G723") {
		milliseconds = 30
	}
	if ticks, want := out[len(out)-1].Timestamp-out[0].Timestamp, uint32(len(out)-1)*to.ClockRate*milliseconds/1000; ticks < want*98/100 || ticks > want*102/100 {
		t.Errorf("%d packets of %s span %d ticks, not %d", len(out), to.Name, ticks, want)
	}
	return out
}

func TestToneKeepsItsPitchThroughEverySoundCodec(t *testing.T) {
	const pitch, loudPositive, loudNegative = 400, 0xa0, 0x20 // in µ-law, whose first bit is the sign
	period := append(bytes.Repeat([]byte{loudPositive}, 4000/pitch), bytes.Repeat([]byte{loudNegative}, 4000/pitch)...)
	var packets []Packet
	for i := range uint32(100) {
		packets = append(packets, Packet{Payload: bytes.Repeat(period, pitch/50), Timestamp: 160 * i})
	}
	for _, known := range soundCodecs {
		codec := mapping.Codec{Name: known.name, ClockRate: known.clockRate}
		t.Run(codec.String(), func(t *testing.T) {
			expectPitch(t, converted(t, converted(t, packets, PCMU, codec), codec, PCMU), pitch)
		})
	}
}

func TestWhatCanBeConverted(t *testing.T) {
	for _, c := range []mapping.Codec{
		{Name: "G729", ClockRate: 8000}, {Name: "speex", ClockRate: 44100}, {Name: "L16", ClockRate: 8000, Channels: 2}, VP8,
	} {
		if Possible(c, PCMU) || Possible(PCMU, c) {
			t.Errorf("%s is said to be convertible", c)
		}
	}
	speex := mapping.Codec{Name: "SPEEX", ClockRate: 8000}
	defer encoders.Store(encoders.Load())
	for want, found := range map[bool][]string{true: {"libopus", "libspeex"}, false: {"libopus"}} {
		encoders.Store(&found)
		if Possible(speex, Opus) != want {
			t.Errorf("with the encoders %v, Speex being convertible is not %v", found, want)
		}
	}
}

func expectPitch(t *testing.T, packets []Packet, pitch float64) {
	crossings, positive := 0.0, false
	for _, p := range packets[len(packets)-25:] {
		for _, sample := range p.Payload {
			if loud := sample&0x7f < 0x40; loud && positive != (sample >= 0x80) {
				crossings, positive = crossings+1, !positive
			}
		}
	}
	if math.Abs(crossings-pitch) > 8 { // two in each period, for half a second
		t.Errorf("the tone has %v Hz", crossings)
	}
}

func TestPictureIsScaledToWhatTheReceiverDecodes(t *testing.T) {
	clip := NewClip(t, VP8, 5)
	for level, want := range map[string]string{"42e00d": "352,264", "42e01e": "640,480", "42e01f": "640,480"} {
		to := mapping.Codec{Name: mapping.H264, ClockRate: 90000, Params: []mapping.Param{{Name: "profile-level-id", Value: level}}}
		s, arrived := runFFmpeg(t, VP8, to)
		for i, frame := range clip.Frames {
			payloads := new(codecs.VP8Payloader).Payload(1180, frame)
			for j, payload := range payloads {
				s.Write(Packet{Payload: payload, Timestamp: uint32(i * FrameTicks), Marker: j == len(payloads)-1})
			}
		}
		var stream []byte
		for p := (Packet{}); !p.Marker; {
			p = arrived.Take(t, "a packet", nil)
			stream = append(stream, Must(new(codecs.H264Packet).Unmarshal(p.Payload))(t)...)
		}
		size := Run(t, "ffprobe", "-v", "error", "-show_entries", "frame=width,height", "-of", "csv=p=0", WriteFile(t, t.TempDir(), "frame.h264", string(stream)))
		if !strings.HasPrefix(size, want) {
			t.Errorf("at %s the decoded picture is %s, not %s", level, size, want)
		}
	}
}

func TestFaultsOfFFmpegAreNamed(t *testing.T) {
	script := func(text string) string {
		path := WriteFile(t, t.TempDir(), "ffmpeg", "#!/bin/sh\n"+text)
		Check(t, os.Chmod(path, 0o700))
		return path
	}
	for program, want := range map[string]string{"no-such-ffmpeg": "is not installed", script("exit 3"): "does not run", script("echo libvpx"): "lacks the encoder libx264"} {
		if _, err := Find(program); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, not %q", err, want)
		}
	}
	var failures Inbox[error]
	s := run(t, Config{Program: script("echo 'Unknown option' >&2; exit 8"), From: PCMU, To: Opus, Failed: failures.Put})
	Until(t, "FFmpeg's own words", func() bool {
		s.Write(Packet{Payload: make([]byte, 160)})
		return failures.Has(func(err error) bool { return err.Error() == "FFmpeg ended (exit status 8): Unknown option" })
	})
}

func TestPausesAndJumpsAreCutForFFmpegAndPutBack(t *testing.T) {
	line, sources := timeline{rate: 90000}, []int64{9000, 12600, 912600, 916200, 5000, 8600}
	var placed []int64
	for _, source := range sources {
		placed = append(placed, line.place(source))
	}
	if want := []int64{0, 40, 60, 100, 120, 160}; !slices.Equal(placed, want) {
		t.Errorf("FFmpeg gets the times %v, not %v", placed, want)
	}
	for i, at := range placed {
		if got := line.source(at*48, 48000); got != sources[i] {
			t.Errorf("%d ms comes back as %d, not %d", at, got, sources[i])
		}
	}
}
