package camera

import (
	"bytes"
	"encoding/hex"
	"errors"
	"slices"

	"github.com/bluenviron/gortsplib/v5/pkg/description"
	"github.com/bluenviron/gortsplib/v5/pkg/format"
	"github.com/bluenviron/gortsplib/v5/pkg/format/rtph264"
	"github.com/bluenviron/gortsplib/v5/pkg/format/rtph265"
	"github.com/bluenviron/gortsplib/v5/pkg/format/rtpmjpeg"
	"github.com/bluenviron/mediacommon/v2/pkg/bits"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h265"
	"github.com/pion/rtp"

	"jinglesip/mapping"
	"jinglesip/relay"
)

const clockRate = 90000

// codec is what differs between the kinds of video. A unit is a NAL unit, or a whole JPEG.
type codec interface {
	// unpack returns the units that a packet completes. It fails for a packet that makes no sense where it stands.
	unpack(*rtp.Packet) (units [][]byte, ok bool)
	// picture joins the units of one timestamp. It fails if they hold no picture, or one that lacks its parameter sets.
	picture(units [][]byte) (relay.Picture, bool)
}

// track is the video that is asked for.
type track struct {
	media  *description.Media
	format format.Format
	codec  codec
}

// chooseTrack prefers H.264, which may need no conversion.
func chooseTrack(stream *description.Session) (track, error) {
	var avc *format.H264
	if media := stream.FindFormat(&avc); media != nil {
		// Cameras that state no mode still send fragments, and the library would not take mode 0 over UDP.
		avc.PacketizationMode = 1
		return track{media: media, format: avc, codec: newH264(avc.SPS, avc.PPS)}, nil
	}
	var hevc *format.H265
	if media := stream.FindFormat(&hevc); media != nil {
		return track{media: media, format: hevc, codec: newH265(hevc.VPS, hevc.SPS, hevc.PPS)}, nil
	}
	var jpeg *format.MJPEG
	if media := stream.FindFormat(&jpeg); media != nil {
		return track{media: media, format: jpeg, codec: new(jpegCodec)}, nil
	}
	return track{}, errors.New("its stream has none of H.264, H.265 and MJPEG")
}

// marked makes the library's decoders hand over each NAL unit as soon as it is whole. The assembler groups them itself,
// since it must know the timestamp of each picture.
func marked(packet *rtp.Packet) *rtp.Packet {
	return &rtp.Packet{Header: rtp.Header{Marker: true, SequenceNumber: packet.SequenceNumber}, Payload: packet.Payload}
}

func withStartCodes(units [][]byte) []byte {
	return bytes.Join(slices.Concat([][]byte{nil}, units), []byte{0, 0, 0, 1})
}

// parameterSets are the PPSs that go with the present SPS. Some cameras use several.
type parameterSets [][]byte

func (sets *parameterSets) add(unit []byte) {
	const most = 8
	others := slices.DeleteFunc(*sets, func(known []byte) bool { return bytes.Equal(known, unit) })
	*sets = append(others[max(len(others)+1-most, 0):], unit)
}

type h264Codec struct {
	decoder   rtph264.Decoder
	sps       []byte
	pps       parameterSets
	reordered bool
}

// newH264 starts from the parameter sets of the SDP, which may be missing. Some cameras send them nowhere else.
func newH264(sets ...[]byte) *h264Codec {
	c := &h264Codec{decoder: rtph264.Decoder{PacketizationMode: 1}}
	c.picture(sets)
	return c
}

func (c *h264Codec) unpack(packet *rtp.Packet) ([][]byte, bool) {
	units, err := c.decoder.Decode(marked(packet))
	return units, err == nil || errors.Is(err, rtph264.ErrMorePacketsNeeded)
}

func (c *h264Codec) picture(units [][]byte) (relay.Picture, bool) {
	const typeMask = 0x1f
	var picture relay.Picture
	var kept [][]byte
	hasSlice := false
	for _, unit := range units {
		if len(unit) == 0 {
			continue
		}
		switch h264.NALUType(unit[0] & typeMask) {
		case h264.NALUTypeSPS:
			c.setSPS(unit)
		case h264.NALUTypePPS:
			c.pps.add(unit)
			kept = append(kept, unit)
		case h264.NALUTypeIDR:
			picture.Key = true
			hasSlice = true
			kept = append(kept, unit)
		case h264.NALUTypeNonIDR:
			c.reordered = c.reordered || isBSlice(unit)
			hasSlice = true
			kept = append(kept, unit)
		}
	}
	if !hasSlice || c.sps == nil || c.pps == nil {
		return relay.Picture{}, false
	}
	if picture.Key {
		isPPS := func(unit []byte) bool { return h264.NALUType(unit[0]&typeMask) == h264.NALUTypePPS }
		kept = slices.Concat([][]byte{c.sps}, c.pps, slices.DeleteFunc(kept, isPPS))
	}
	picture.Codec = mapping.Codec{Name: mapping.H264, ClockRate: clockRate, Params: []mapping.Param{
		{Name: "profile-level-id", Value: hex.EncodeToString(c.sps[1:4])},
		{Name: "packetization-mode", Value: "1"},
	}}
	picture.Reordered = c.reordered
	picture.Data = withStartCodes(kept)
	return picture, true
}

func (c *h264Codec) setSPS(unit []byte) {
	const throughLevel = 4
	if len(unit) < throughLevel || bytes.Equal(unit, c.sps) {
		return
	}
	c.sps = unit
	// An SPS need not announce B-frames. The first of them then gives the stream away.
	var sps h264.SPS
	isStated := sps.Unmarshal(unit) == nil && sps.VUI != nil && sps.VUI.BitstreamRestriction != nil
	const baselineProfile = 66
	c.reordered = isStated && sps.ProfileIdc != baselineProfile && sps.VUI.BitstreamRestriction.MaxNumReorderFrames > 0
}

// isBSlice reads slice_type, which follows first_mb_in_slice in a slice's header (H.264, section 7.3.3).
func isBSlice(unit []byte) bool {
	const (
		headerBytes = 8
		sliceTypes  = 5
		typeB       = 1
	)
	header := h264.EmulationPreventionRemove(unit[1:min(len(unit), headerBytes)])
	position := 0
	if _, err := bits.ReadGolombUnsigned(header, &position); err != nil {
		return false
	}
	sliceType, err := bits.ReadGolombUnsigned(header, &position)
	return err == nil && sliceType%sliceTypes == typeB
}

type h265Codec struct {
	decoder   rtph265.Decoder
	vps, sps  []byte
	pps       parameterSets
	reordered bool
}

func newH265(sets ...[]byte) *h265Codec {
	c := new(h265Codec)
	c.picture(sets)
	return c
}

func (c *h265Codec) unpack(packet *rtp.Packet) ([][]byte, bool) {
	units, err := c.decoder.Decode(marked(packet))
	return units, err == nil || errors.Is(err, rtph265.ErrMorePacketsNeeded)
}

func (c *h265Codec) picture(units [][]byte) (relay.Picture, bool) {
	const typeMask = 0x3f
	var sliceUnits [][]byte
	for _, unit := range units {
		if len(unit) == 0 {
			continue
		}
		switch kind := h265.NALUType(unit[0] >> 1 & typeMask); {
		case kind < h265.NALUType_VPS_NUT:
			sliceUnits = append(sliceUnits, unit)
		case kind == h265.NALUType_VPS_NUT:
			c.vps = unit
		case kind == h265.NALUType_SPS_NUT:
			c.setSPS(unit)
		case kind == h265.NALUType_PPS_NUT:
			c.pps.add(unit)
		}
	}
	if sliceUnits == nil || c.vps == nil || c.sps == nil || c.pps == nil {
		return relay.Picture{}, false
	}
	picture := relay.Picture{
		Codec:     mapping.Codec{Name: "H265", ClockRate: clockRate},
		Key:       h265.IsRandomAccess(sliceUnits),
		Reordered: c.reordered,
	}
	if picture.Key {
		sliceUnits = slices.Concat([][]byte{c.vps, c.sps}, c.pps, sliceUnits)
	}
	picture.Data = withStartCodes(sliceUnits)
	return picture, true
}

func (c *h265Codec) setSPS(unit []byte) {
	c.sps = unit
	var sps h265.SPS
	c.reordered = sps.Unmarshal(unit) == nil && slices.ContainsFunc(sps.MaxNumReorderPics, func(n uint32) bool { return n > 0 })
}

type jpegCodec struct{ decoder rtpmjpeg.Decoder }

func (c *jpegCodec) unpack(packet *rtp.Packet) ([][]byte, bool) {
	image, err := c.decoder.Decode(packet)
	if err != nil {
		return nil, errors.Is(err, rtpmjpeg.ErrMorePacketsNeeded)
	}
	return [][]byte{image}, true
}

func (c *jpegCodec) picture(units [][]byte) (relay.Picture, bool) {
	if len(units) == 0 {
		return relay.Picture{}, false
	}
	return relay.Picture{Codec: mapping.Codec{Name: "JPEG", ClockRate: clockRate}, Key: true, Data: units[0]}, true
}
