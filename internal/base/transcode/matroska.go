package transcode

import (
	"encoding/binary"
	"math"
	"slices"
	"time"

	"jinglesip/mapping"
)

// FFmpeg reads RTP only from the network. Matroska (RFC 9559) is the one container that it reads from a pipe a frame
// at a time, with timestamps, for all of our codecs. These are the ids of the elements that such a stream needs.
const (
	idEBML, idDocType                     = 0x1a45dfa3, 0x4282
	idSegment, idInfo, idTimestampScale   = 0x18538067, 0x1549a966, 0x2ad7b1
	idTracks, idTrackEntry                = 0x1654ae6b, 0xae
	idTrackNumber, idTrackType            = 0xd7, 0x83
	idCodecID, idCodecPrivate             = 0x86, 0x63a2
	idDefaultDuration                     = 0x23e383
	idAudio, idSamplingRate, idChannels   = 0xe1, 0xb5, 0x9f
	idCluster, idTimestamp, idSimpleBlock = 0x1f43b675, 0xe7, 0xa3
)

const (
	eightByteSize = 1 << 56
	unknownSize   = eightByteSize - 1
)

func elementHead(id uint32, size uint64) []byte {
	head := binary.BigEndian.AppendUint32(nil, id)
	for head[0] == 0 {
		head = head[1:]
	}
	return binary.BigEndian.AppendUint64(head, eightByteSize|size)
}

func element(id uint32, parts ...[]byte) []byte {
	body := slices.Concat(parts...)
	return append(elementHead(id, uint64(len(body))), body...)
}

func integer(id uint32, n uint64) []byte { return element(id, binary.BigEndian.AppendUint64(nil, n)) }

// streamHeader opens an endless stream of one track, timed in milliseconds.
func streamHeader(trackType uint64, codecID string, private, more []byte) []byte {
	track := element(idTrackEntry, integer(idTrackNumber, 1), integer(idTrackType, trackType),
		element(idCodecID, []byte(codecID)), element(idCodecPrivate, private), more)
	return slices.Concat(
		element(idEBML, element(idDocType, []byte("matroska"))),
		elementHead(idSegment, unknownSize),
		element(idInfo, integer(idTimestampScale, uint64(time.Millisecond))),
		element(idTracks, track),
	)
}

func videoHeader(c mapping.Codec) []byte {
	const videoTrack = 1
	duration := integer(idDefaultDuration, uint64(usualInterval))
	if c.Is(mapping.VP8) {
		return streamHeader(videoTrack, "V_VP8", nil, duration)
	}
	// This form, a BITMAPINFOHEADER, takes H.264 and H.265 with start codes and with their parameter sets in the stream.
	// The command line names the decoder.
	const size = 40
	bitmap := make([]byte, size)
	binary.LittleEndian.PutUint32(bitmap, size)
	return streamHeader(videoTrack, "V_MS/VFW/FOURCC", bitmap, duration)
}

// soundHeader need not name the codec rightly, since the command line names the decoder.
func soundHeader(c soundCodec) []byte {
	const audioTrack = 2
	format := element(idAudio, integer(idSamplingRate, math.Float64bits(float64(c.sampleRate))), integer(idChannels, 1))
	if c.name == mapping.Opus {
		const monoAt48kHz = "OpusHead\x01\x01\x00\x00\x80\xbb\x00\x00\x00\x00\x00" // RFC 7845, section 5.1
		return streamHeader(audioTrack, "A_OPUS", []byte(monoAt48kHz), format)
	}
	return streamHeader(audioTrack, "A_PCM/INT/BIG", nil, format)
}

// cluster holds one frame.
func cluster(milliseconds int64, f frame) []byte {
	const trackOne, keyframe = 0x81, 0x80
	flags := byte(0)
	if f.key {
		flags = keyframe
	}
	block := []byte{trackOne, 0, 0, flags}
	return element(idCluster, integer(idTimestamp, uint64(milliseconds)), element(idSimpleBlock, block, f.data))
}
