package transcode

import (
	"bytes"

	"github.com/pion/rtp/codecs"

	"jinglesip/mapping"
)

// maxFrame bounds what a sender that never ends a frame can cost.
const maxFrame = 1 << 20

type frame struct {
	data      []byte
	timestamp uint32
	key       bool
	format    string // of a keyframe: changes when the picture size does
}

// assembler joins packets, which come in order, into frames.
type assembler struct {
	codec   mapping.Codec
	h264    codecs.H264Packet
	current frame
	damaged bool
}

// add returns the frames that the packet completes: its own, and one before it whose marker was missing.
func (a *assembler) add(p Packet) (complete []frame) {
	if !a.codec.Is(mapping.VP8, mapping.H264) {
		return []frame{{data: bytes.Clone(p.Payload), timestamp: p.Timestamp, key: true}}
	}
	if p.AfterLoss {
		a.h264, a.damaged = codecs.H264Packet{}, true
	}
	if p.Timestamp != a.current.timestamp {
		complete = a.finish(complete)
		a.current.timestamp = p.Timestamp
	}
	var data []byte
	var err error
	if a.codec.Is(mapping.H264) {
		a.damaged = a.damaged || p.AfterLoss && continuesUnit(p.Payload)
		data, err = a.h264.Unmarshal(p.Payload)
	} else {
		var vp8 codecs.VP8Packet
		data, err = vp8.Unmarshal(p.Payload)
		a.damaged = a.damaged || len(a.current.data) == 0 && (vp8.S == 0 || vp8.PID != 0)
	}
	if err != nil || len(a.current.data) > maxFrame {
		a.h264, a.damaged = codecs.H264Packet{}, true
	} else {
		a.current.data = append(a.current.data, data...)
	}
	if p.Marker {
		complete = a.finish(complete)
	}
	return complete
}

// continuesUnit recognises a fragment other than the first (RFC 6184, section 5.8), which pion takes for a beginning.
func continuesUnit(payload []byte) bool {
	const fragment, start = 28, 0x80
	return len(payload) > 1 && payload[0]&0x1f == fragment && payload[1]&start == 0
}

func (a *assembler) finish(complete []frame) []frame {
	f, damaged := a.current, a.damaged
	a.current, a.damaged = frame{timestamp: f.timestamp}, false
	if damaged || len(f.data) == 0 {
		return complete
	}
	if a.codec.Is(mapping.VP8) {
		if f.key = len(f.data) >= 10 && f.data[0]&1 == 0; f.key {
			f.format = string(f.data[6:10])
		}
		return append(complete, f)
	}
	const idr, sps = 5, 7
	picture := false
	for unit := range bytes.SplitSeq(f.data, []byte{0, 0, 0, 1}) {
		if len(unit) > 0 && unit[0]&0x1f == sps {
			f.format = string(unit)
		}
		f.key = f.key || len(unit) > 0 && unit[0]&0x1f == idr
		picture = picture || len(unit) > 0 && unit[0]&0x1f <= idr
	}
	if !picture { // some phones put a marker on their parameter sets, which belong to the next picture
		a.current.data = f.data
		return complete
	}
	return append(complete, f)
}
