package packet

import (
	"bytes"
	"encoding/binary"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"
)

// Size is that of a stream's pictures, or zero where it is not known.
type Size struct {
	Width, Height int
	sps           []byte // from which it was read
}

// Learn reads the size at the payload in which a keyframe starts.
func (s *Size) Learn(payload []byte, format Format, sets *ParameterSets) {
	switch format {
	case VP8:
		s.learnVP8(payload[VP8DescriptorSize(payload):])
	case H264:
		s.learnH264(sets.SPS)
	}
}

// learnVP8 reads a keyframe's header (RFC 6386, section 9.1).
func (s *Size) learnVP8(frame []byte) {
	const widthAt, heightAt, end, sizeBits = 6, 8, 10, 0x3fff
	if len(frame) >= end {
		s.Width = int(binary.LittleEndian.Uint16(frame[widthAt:]) & sizeBits)
		s.Height = int(binary.LittleEndian.Uint16(frame[heightAt:]) & sizeBits)
	}
}

func (s *Size) learnH264(unit []byte) {
	if bytes.Equal(unit, s.sps) {
		return
	}
	*s = Size{sps: bytes.Clone(unit)}
	var sps h264.SPS
	if sps.Unmarshal(unit) == nil {
		s.Width, s.Height = sps.Width(), sps.Height()
	}
}
