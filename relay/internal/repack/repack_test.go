package repack

import (
	"bytes"
	"encoding/binary"
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pion/rtp"
	"github.com/pion/rtp/codecs"
	"pgregory.net/rapid"

	"jinglesip/relay/internal/packet"
)

type sink func(packet.Packet)

func (s sink) Repacked(p packet.Packet) { s(p) }
func (s sink) Framed(p packet.Packet)   { s(p) }

func TestCutPacketsFitAndHoldTheSamePicture(t *testing.T) {
	_ = flag.Set("rapid.seed", "6184")
	rapid.Check(t, func(t *rapid.T) {
		unit := append([]byte{0x41}, bytes.Repeat([]byte("picture"), rapid.IntRange(1, 1200).Draw(t, "size"))...)
		mtu := uint16(rapid.IntRange(500, 9000).Draw(t, "mtu"))
		aggregate := slices.Concat([]byte{0x78, 0, 2, 0x06, 1}, binary.BigEndian.AppendUint16(nil, uint16(len(unit))), unit)
		for _, c := range []struct {
			format       packet.Format
			payloads     [][]byte
			depacketizer rtp.Depacketizer
		}{
			{packet.H264, new(codecs.H264Payloader).Payload(mtu, unit), new(codecs.H264Packet)},
			{packet.H264, [][]byte{aggregate}, new(codecs.H264Packet)},
			{packet.VP8, (&codecs.VP8Payloader{EnablePictureID: true}).Payload(mtu, unit), new(codecs.VP8Packet)},
		} {
			var got []byte
			markers, starts := "", 0
			r := New(sink(func(p packet.Packet) {
				data, err := c.depacketizer.Unmarshal(p.Payload)
				if err != nil || len(p.Payload) > LargestPayload {
					t.Fatalf("a payload of %d bytes: %v", len(p.Payload), err)
				}
				got, markers = append(got, data...), markers+fmt.Sprint(p.Marker)[:1]
				if c.format == packet.VP8 && packet.StartsVP8Picture(p.Payload) {
					starts++
				}
			}))
			for i, payload := range c.payloads {
				r.Push(packet.Packet{Payload: payload, Header: packet.Header{Marker: i == len(c.payloads)-1}}, c.format, new(packet.ParameterSets))
			}
			if !bytes.HasSuffix(got, unit) || strings.TrimLeft(markers, "f") != "t" || starts > 1 {
				t.Fatalf("%d of %d bytes came out, with the markers %s and %d starts", len(got), len(unit), markers, starts)
			}
		}
	})
}

func TestLatePacketHasNoPlaceBehindOneThatWasCut(t *testing.T) {
	for size, want := range map[int]bool{100: true, 2000: false} {
		passed := false
		r := New(sink(func(p packet.Packet) { passed = p.Late() }))
		for _, p := range []packet.Packet{
			{Header: packet.Header{Lost: 1}, Payload: make([]byte, 100)}, {Payload: make([]byte, size)}, {Header: packet.Header{Lost: -2}, Payload: []byte{0}},
		} {
			r.Push(p, packet.VP8, nil)
		}
		if passed != want {
			t.Errorf("behind %d bytes, its being passed on is %v", size, passed)
		}
	}
}

func TestNewParameterSetsGoTwice(t *testing.T) {
	var types []byte
	r := New(sink(func(p packet.Packet) { types = append(types, packet.NALType(p.Payload[0])) }))
	r.RepeatsSets = true
	sets := &packet.ParameterSets{SPS: []byte{0x67, 1}, PPS: []byte{0x68, 1}}
	for timestamp := range uint32(2) {
		r.Push(packet.Packet{Header: packet.Header{Timestamp: timestamp, Key: true}, Payload: []byte{0x65, 0x88}}, packet.H264, sets)
	}
	if want := []byte{7, 8, 7, 8, 5, 7, 8, 5}; !bytes.Equal(types, want) {
		t.Errorf("the units are %v, not %v", types, want)
	}
}

func TestMarkerIsSetAtEachPicturesRealEnd(t *testing.T) {
	// Each picture has an SPS, a slice in two fragments, and another slice.
	payloads := [][]byte{{0x67, 1}, {0x7c, 0x85, 0x88}, {0x7c, 0x45, 1}, {0x65, 0x20}}
	for name, sent := range map[string]string{"right": "0001", "dropped": "0000", "on every packet": "1111", "on every unit": "1011", "on the first": "1000"} {
		t.Run(name, func(t *testing.T) {
			got := ""
			f := NewFramer(sink(func(p packet.Packet) { got += map[bool]string{true: "1", false: "0"}[p.Marker] }))
			for i := range 24 {
				header := packet.Header{Timestamp: uint32(i / 4), Marker: sent[i%4] == '1', Fresh: i == 0}
				if f.Push(0, packet.Packet{Header: header, Payload: payloads[i%4]}, packet.H264) {
					t.Errorf("packet %d shows damage", i)
				}
			}
			if _, holding := f.Due(); holding == (name == "right") {
				t.Errorf("holding the last packet is %v", holding)
			}
			if f.Release(); got != strings.Repeat("0001", 6) {
				t.Errorf("the markers are %s", got)
			}
		})
	}
}

func TestSenderThatLosesItsMarkersLaterCostsOnePicture(t *testing.T) {
	got, damaged := "", 0
	f := NewFramer(sink(func(p packet.Packet) { got += fmt.Sprint(p.Marker)[:1] }))
	for i := range 9 {
		if f.Push(0, packet.Packet{Header: packet.Header{Timestamp: uint32(i), Marker: i < 5}, Payload: []byte{0x10, 1}}, packet.VP8) {
			damaged++
		}
	}
	if got != "tttttftt" || damaged != 1 {
		t.Errorf("the markers are %s, and damage was reported %d times", got, damaged)
	}
}

func TestTimestampsRiseThroughAReplay(t *testing.T) {
	var c Clock
	var got []uint32
	for i, timestamp := range []uint32{3000, 6000, 3000, 3000, 6000, 9000} {
		if i == 2 {
			c.Rewind()
		}
		h := packet.Header{Timestamp: timestamp}
		c.Stamp(&h)
		got = append(got, h.Timestamp)
	}
	if want := []uint32{3000, 6000, 6360, 6360, 6720, 9000}; !slices.Equal(got, want) {
		t.Errorf("the timestamps are %v, not %v", got, want)
	}
}
