package transcode

import (
	"encoding/binary"
	"math"
	"slices"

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
func streamHeader(c mapping.Codec) []byte {
	return slices.Concat(
		element(idEBML, element(idDocType, []byte("matroska"))),
		elementHead(idSegment, unknownSize),
		element(idInfo, integer(idTimestampScale, 1e6)),
		element(idTracks, element(idTrackEntry, integer(idTrackNumber, 1), track(c))),
	)
}

func track(c mapping.Codec) []byte {
	le := binary.LittleEndian
	codec := func(kind uint64, id string, private []byte) []byte {
		return slices.Concat(integer(idTrackType, kind), element(idCodecID, []byte(id)), element(idCodecPrivate, private))
	}
	video := func(id string, private []byte) []byte {
		return append(codec(1, id, private), integer(idDefaultDuration, 33_333_333)...)
	}
	audio := func(id string, private []byte, rate float64) []byte {
		return append(codec(2, id, private), element(idAudio, integer(idSamplingRate, math.Float64bits(rate)), integer(idChannels, 1))...)
	}
	wave := func(tag uint16, rate uint32, bits uint16) []byte {
		format := le.AppendUint32(le.AppendUint32(le.AppendUint16(le.AppendUint16(nil, tag), 1), rate), 8000)
		return audio("A_MS/ACM", le.AppendUint16(le.AppendUint16(le.AppendUint16(format, 1), bits), 0), float64(rate))
	}
	switch {
	case c.Is(mapping.VP8):
		return video("V_VP8", nil)
	case c.Is(mapping.H264): // this form takes start codes and parameter sets in the stream
		bitmap := make([]byte, 40)
		le.PutUint32(bitmap, 40)
		copy(bitmap[16:], "H264")
		return video("V_MS/VFW/FOURCC", bitmap)
	case c.Is(mapping.Opus):
		return audio("A_OPUS", append(le.AppendUint32([]byte("OpusHead\x01\x01\x00\x00"), 48000), 0, 0, 0), 48000)
	case c.Is(mapping.G722):
		return wave(0x028f, 16000, 4)
	case c.Is(mapping.PCMA):
		return wave(6, 8000, 8)
	}
	return wave(7, 8000, 8)
}

// cluster holds one frame.
func cluster(milliseconds int64, f frame) []byte {
	block := []byte{0x81, 0, 0, 0}
	if f.key {
		block[3] = 0x80
	}
	return element(idCluster, integer(idTimestamp, uint64(milliseconds)), element(idSimpleBlock, block, f.data))
}
