package transcode

import (
	"bytes"
	"encoding/binary"
	"errors"
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"
	"github.com/pion/rtp/codecs"

	"jinglesip/mapping"
)

// maxFrame bounds what a sender that never ends a frame can cost.
const maxFrame = 2 << 20

type frame struct {
	data      []byte
	timestamp uint32
	at        time.Duration // on the queue's clock
	key, past bool
	format    string // of a keyframe: changes when the picture size does
	pixels    int    // of a keyframe, or zero if it does not say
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
	if !isVideo(a.codec) {
		return []frame{{data: bytes.Clone(p.Payload), timestamp: p.Timestamp, key: true}}
	}
	if p.AfterLoss {
		a.discard()
	}
	if p.Timestamp != a.current.timestamp {
		complete = a.finish(complete)
		a.current.timestamp = p.Timestamp
	}
	a.current.past = p.Past
	a.current.key = a.current.key || p.Key
	data, err := a.unpack(p)
	if err != nil || len(a.current.data) > maxFrame {
		a.discard()
	} else {
		a.current.data = append(a.current.data, data...)
	}
	if p.Marker {
		complete = a.finish(complete)
	}
	return complete
}

// discard gives up the present frame.
func (a *assembler) discard() { a.h264, a.damaged = codecs.H264Packet{}, true }

var errNoBeginning = errors.New("the frame has lost its beginning")

func (a *assembler) unpack(p Packet) ([]byte, error) {
	if onlyDecoded(a.codec) {
		return p.Payload, nil
	}
	if a.codec.Is(mapping.H264) {
		if p.AfterLoss && continuesUnit(p.Payload) {
			return nil, errNoBeginning
		}
		return a.h264.Unmarshal(p.Payload)
	}
	var vp8 codecs.VP8Packet
	data, err := vp8.Unmarshal(p.Payload)
	begins := vp8.S == 1 && vp8.PID == 0
	if len(a.current.data) == 0 && !begins {
		return nil, errNoBeginning
	}
	return data, err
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
	switch {
	case a.codec.Is(mapping.VP8):
		f.readVP8()
	case a.codec.Is(mapping.H264):
		if hasPicture := f.readH264(); !hasPicture {
			a.current.data = f.data // Some phones put a marker on their parameter sets, which belong to the next picture.
			return complete
		}
	}
	return append(complete, f)
}

// readVP8 reads the frame tag, and a keyframe's width and height (RFC 6386, section 9.1).
func (f *frame) readVP8() {
	const predicted, sizeAt, sizeEnd, sizeBits = 0x01, 6, 10, 0x3fff
	f.key = len(f.data) >= sizeEnd && f.data[0]&predicted == 0
	if f.key {
		f.format = string(f.data[sizeAt:sizeEnd])
		width := binary.LittleEndian.Uint16(f.data[sizeAt:]) & sizeBits
		height := binary.LittleEndian.Uint16(f.data[sizeAt+2:]) & sizeBits
		f.pixels = int(width) * int(height)
	}
}

func (f *frame) readH264() (hasPicture bool) {
	const idr, sps = 5, 7
	for unit := range bytes.SplitSeq(f.data, []byte{0, 0, 0, 1}) {
		if len(unit) == 0 {
			continue
		}
		nalType := unit[0] & 0x1f
		if nalType == sps {
			f.format = string(unit)
			f.pixels = pixelsOf(unit)
		}
		f.key = f.key || nalType == idr
		hasPicture = hasPicture || nalType <= idr
	}
	return hasPicture
}

// pixelsOf reads the picture size from an H.264 sequence parameter set. It returns zero for one that is damaged.
func pixelsOf(unit []byte) int {
	var sps h264.SPS
	if sps.Unmarshal(unit) != nil {
		return 0
	}
	return sps.Width() * sps.Height()
}
