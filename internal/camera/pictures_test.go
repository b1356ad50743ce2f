package camera

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/pion/rtp"

	"jinglesip/relay"
)

// These are NAL units of H.264, as far as this package reads them.
var (
	sps    = []byte{0x67, 0x42, 0xc0, 0x1e, 0xd9}
	pps    = []byte{0x68, 0xce, 0x38, 0x80}
	idr    = []byte{0x65, 0x88, 0x84}
	pSlice = []byte{0x41, 0x9a, 0x24}
	bSlice = []byte{0x01, 0x9e, 0x42}
	// The two halves of a P slice, as FU-A.
	firstHalf  = []byte{0x5c, 0x81, 0x9a}
	secondHalf = []byte{0x5c, 0x41, 0x24}
)

type sent struct {
	timestamp uint32
	marker    bool
	payload   []byte // nil: the packet is lost
}

func TestPacketsBecomePicturesThatCanBeDecoded(t *testing.T) {
	keyframe := func(at uint32) []sent { return []sent{{at, false, sps}, {at, false, pps}, {at, true, idr}} }
	for name, c := range map[string]struct {
		inSDP   [][]byte
		packets []sent
		want    string
	}{
		"a start between keyframes":      {nil, slices.Concat([]sent{{1, true, secondHalf}, {2, true, pSlice}}, keyframe(3), []sent{{4, true, pSlice}}), "K3 P4"},
		"parameter sets only in the SDP": {[][]byte{sps, pps}, []sent{{1, true, idr}, {2, true, pSlice}}, "K1 P2"},
		"parameter sets nowhere":         {nil, []sent{{1, true, idr}, {2, true, pSlice}}, ""},
		"a marker on each parameter set": {nil, []sent{{1, true, sps}, {1, true, pps}, {1, true, idr}}, "K1"},
		"no markers":                     {[][]byte{sps, pps}, []sent{{1, false, idr}, {2, false, pSlice}, {3, false, pSlice}}, "K1 P2"},
		"fragments":                      {nil, append(keyframe(1), sent{2, false, firstHalf}, sent{2, true, secondHalf}), "K1 P2"},
		"a lost picture":                 {nil, slices.Concat(keyframe(1), []sent{{}, {3, true, pSlice}, {4, true, pSlice}}, keyframe(5)), "K1 K5"},
		"a lost slice":                   {nil, append(keyframe(1), sent{2, false, pSlice}, sent{}, sent{2, true, pSlice}, sent{3, true, pSlice}), "K1"},
		"B-frames without notice":        {nil, append(keyframe(1), sent{3, true, pSlice}, sent{2, true, bSlice}, sent{5, true, pSlice}), "K1 P3 P2* P5*"},
	} {
		t.Run(name, func(t *testing.T) {
			var got []string
			a := assembler{codec: newH264(c.inSDP...), lossy: true, emit: func(p relay.Picture) {
				kind := map[bool]string{true: "K", false: "P"}[p.Key]
				got = append(got, fmt.Sprint(kind, p.Timestamp, map[bool]string{true: "*"}[p.Reordered]))
				if p.Key && !bytes.Equal(p.Data, withStartCodes([][]byte{sps, pps, idr})) {
					t.Errorf("the keyframe is %x", p.Data)
				}
				if id := p.Codec.Param("profile-level-id"); id != "42c01e" {
					t.Errorf("the profile is %s", id)
				}
			}}
			for i, p := range c.packets {
				header := rtp.Header{SequenceNumber: uint16(0xfffe + i), Timestamp: p.timestamp, Marker: p.marker}
				if p.payload == nil {
					continue
				}
				if err := a.add(&rtp.Packet{Header: header, Payload: p.payload}); err != nil {
					t.Fatal(err)
				}
			}
			if fmt.Sprint(got) != "["+c.want+"]" {
				t.Errorf("the pictures are %v, not %s", got, c.want)
			}
		})
	}
}

func TestEndlessPictureEndsTheStream(t *testing.T) {
	a := assembler{codec: newH264()}
	payload := slices.Concat(pSlice, bytes.Repeat([]byte{1}, 60000))
	var err error
	for i := 0; i < 100 && err == nil; i++ {
		err = a.add(&rtp.Packet{Payload: payload})
	}
	if !errors.Is(err, errTooLarge) {
		t.Errorf("6 MB of one picture give %v", err)
	}
}

func FuzzAssembler(f *testing.F) {
	f.Add(sps, pps, idr)
	f.Add(firstHalf, secondHalf, bSlice)
	f.Fuzz(func(t *testing.T, first, second, third []byte) {
		for _, c := range []codec{newH264(), newH265(), new(jpegCodec)} {
			a := assembler{codec: c, emit: func(p relay.Picture) {
				if len(p.Data) == 0 {
					t.Error("a picture is empty")
				}
			}}
			for i, payload := range [][]byte{first, second, third} {
				if err := a.add(&rtp.Packet{Header: rtp.Header{SequenceNumber: uint16(i), Marker: i > 0}, Payload: payload}); err != nil {
					t.Fatal(err)
				}
			}
		}
	})
}

const frame = 3000

// steps gives a clock pictures with these numbers, and returns the distances between its results.
func steps(c *clock, now time.Time, first uint32, numbers ...uint32) (distances []int32) {
	last := uint32(c.decoded)
	for _, number := range numbers {
		next := c.decodingTime(first+number*frame, now)
		distances = append(distances, int32(next-last))
		last = next
	}
	return distances
}

func TestClockKeepsTheCamerasPaceAcrossGaps(t *testing.T) {
	var c clock
	now := time.Now()
	expect := func(what string, got []int32, want ...int32) {
		t.Helper()
		if !slices.Equal(got, want) {
			t.Errorf("%s: the steps are %v, not %v", what, got, want)
		}
	}
	expect("across the wrap", steps(&c, now, 1<<32-2*frame, 0, 1, 2, 3, 5)[2:], frame, frame, 2*frame)
	c.interrupt()
	expect("after 2 s without a connection", steps(&c, now.Add(2*time.Second), 7, 0, 1), 2*clockRate, frame)
	expect("after the camera has set its clock", steps(&c, now.Add(3*time.Second), 1<<30, 0, 1), clockRate, frame)
}

func TestClockEvensOutBFrames(t *testing.T) {
	distances := steps(new(clock), time.Now(), 0, 0, 4, 2, 1, 3, 8, 6, 5, 7, 12, 10, 9, 11, 16, 14, 13, 15)
	if slices.Min(distances) <= 0 || !slices.Equal(distances[10:], slices.Repeat([]int32{frame}, 7)) {
		t.Errorf("the steps are %v", distances)
	}
}
