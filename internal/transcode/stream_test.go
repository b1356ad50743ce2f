package transcode

import (
	"bytes"
	"context"
	"math"
	"testing"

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

// converted passes 20 ms packets through FFmpeg, and returns all but the last few, which a codec may keep.
func converted(t *testing.T, packets []Packet, from, to mapping.Codec) (out []Packet) {
	var arrived Inbox[Packet]
	s := New(Config{Program: Must(Find("ffmpeg"))(t), From: from, To: to, Failed: func(err error) { t.Error(err) }, Output: func(p Packet) {
		p.Payload = bytes.Clone(p.Payload)
		arrived.Put(p)
	}})
	ctx, stop := context.WithCancel(context.Background())
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		s.Run(ctx)
	}()
	defer func() { stop(); <-stopped }()
	for _, p := range packets {
		s.Write(p)
	}
	for range len(packets) - 8 {
		out = append(out, arrived.Take(t, "a packet of "+to.Name, nil))
	}
	if ticks, want := out[len(out)-1].Timestamp-out[0].Timestamp, uint32(len(out)-1)*to.ClockRate/50; ticks < want*98/100 || ticks > want*102/100 {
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
	chain := []mapping.Codec{PCMU, Opus, {Name: mapping.G722, ClockRate: 8000}, Opus, PCMA, Opus, PCMU}
	for i, to := range chain[1:] {
		packets = converted(t, packets, chain[i], to)
	}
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
