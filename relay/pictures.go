package relay

import (
	"bytes"
	"slices"
	"time"

	"github.com/pion/rtp"
	"github.com/pion/rtp/codecs"

	"jinglesip/internal/base/transcode"
	"jinglesip/mapping"
	"jinglesip/relay/internal/packet"
	"jinglesip/relay/internal/repack"
)

// Picture is one whole picture of video.
type Picture struct {
	// Codec is H264, VP8, H265 or JPEG, with a clock rate of 90000.
	Codec mapping.Codec
	// Timestamp is the time at which the picture is decoded.
	Timestamp uint32
	Key       bool
	// Reordered says that the stream has B-frames, which clients do not take.
	Reordered bool
	// Data has H.264 and H.265 with start codes, and with the parameter sets before each keyframe.
	Data []byte
}

// cameraType is the payload type under which a camera's pictures go through the relay.
const cameraType = 96

// cameraEnd is an end without a link, which only receives.
func (s *Session) cameraEnd() *end {
	if s.camera == nil {
		s.camera = newEnd(s, mapping.Video, SIP)
		s.camera.peer, s.camera.origin = s.end(mapping.Video, XMPP), s.camera
		s.camera.videoIn.keyframes.ignored = true // RTSP has no way to ask.
	}
	return s.camera
}

// FeedCamera takes the next picture of H264, H265 or JPEG for a stream whose Source is FromCamera. It may be called before
// the plan says so, so that a keyframe is at hand by then. A picture that the XMPP side cannot take as it is gets
// converted, as far as AllowConversion lets it.
func (s *Session) FeedCamera(picture Picture) {
	codec, payloads := cameraPayloads(picture)
	s.do(func() {
		e := s.cameraEnd()
		known := len(e.spec.Accept) > 0 && e.spec.Accept[0].Matches(codec) && e.reordered == picture.Reordered
		if !known {
			e.spec.Accept, e.reordered = []mapping.Codec{codec}, picture.Reordered
			e.videoIn.cache.Clear()
			e.route(true)
			e.peer.videoOut.sourceChanged(e)
		}
		for i, payload := range payloads {
			p := packet.Packet{Payload: payload, Header: packet.Header{
				Timestamp: picture.Timestamp, Source: picture.Timestamp, Sequence: uint16(e.in.highest) + 1, PayloadType: cameraType,
				Marker: i == len(payloads)-1, Key: i == 0 && picture.Key && !codec.Is(mapping.H264),
			}}
			e.in.admit(0, &p, &e.routes[cameraType], s.now)
			e.videoIn.Framed(p)
		}
	})
}

func cameraPayloads(picture Picture) (codec mapping.Codec, payloads [][]byte) {
	switch {
	case picture.Codec.Is(mapping.H264):
		codec, payloads = picture.Codec, new(codecs.H264Payloader).Payload(repack.LargestPayload, picture.Data)
	case picture.Codec.Is("H265"):
		codec, payloads = transcode.H265, slices.Collect(slices.Chunk(picture.Data, repack.LargestPayload))
	case picture.Codec.Is("JPEG"):
		codec, payloads = transcode.JPEG, slices.Collect(slices.Chunk(picture.Data, repack.LargestPayload))
	}
	codec.ID, codec.ClockRate = cameraType, 90000
	return codec, payloads
}

// Keyframe returns the last keyframe of H.264 or VP8 that a side has sent, if the session has all of it. Else it
// asks the side for one. Once the other side receives the video, the session keeps a keyframe only if that may need it.
func (s *Session) Keyframe(side Side) (picture Picture, whole bool) {
	s.do(func() {
		in := s.end(mapping.Video, side).videoIn
		picture, whole = in.keyframe()
		if !whole {
			in.keyframes.stillUntil = s.now + time.Second
			in.keyframes.wantSoon() // It may be on its way.
		}
	})
	return picture, whole
}

func (v *videoIn) keyframe() (picture Picture, whole bool) {
	if v.cache.Empty() {
		return picture, false
	}
	r := &v.end.routes[v.cache.PayloadType()]
	var depacketizer rtp.Depacketizer
	switch r.format {
	case packet.VP8:
		depacketizer = new(codecs.VP8Packet)
	case packet.H264:
		depacketizer = new(codecs.H264Packet)
		picture.Data = bytes.Join([][]byte{nil, v.sets.SPS, v.sets.PPS}, []byte{0, 0, 0, 1})
	default:
		return picture, false
	}
	picture.Codec, picture.Key = v.end.codecOf(r), true
	picture.Timestamp, _ = v.cache.Timestamps()
	for p := range v.cache.All() {
		if p.Lost > 0 || p.Timestamp != picture.Timestamp {
			break
		}
		data, _ := depacketizer.Unmarshal(p.Payload) // The decoder judges what is missing.
		picture.Data = append(picture.Data, data...)
		if p.Marker {
			return picture, true
		}
	}
	return Picture{}, false
}
