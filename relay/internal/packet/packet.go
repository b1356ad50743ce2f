// Package packet has an RTP packet as the relay passes it along, and reads what the relay must know of a video payload.
package packet

import "jinglesip/mapping"

// Header is what the relay knows of a packet, apart from its payload.
type Header struct {
	Timestamp uint32
	// Source is the sender's timestamp for the same moment, which differs after sound is converted.
	Source uint32
	// Lost is how many packets are missing just before this one. A late packet has minus its distance from the newest.
	Lost        int
	Sequence    uint16
	PayloadType uint8
	Marker      bool
	// Fresh marks the first packet after a break in the sender's numbering.
	Fresh bool
	// Key marks the packet in which a keyframe starts.
	Key bool
}

// Packet is an RTP packet on its way through. Its payload is only borrowed, so whoever keeps one must copy it.
type Packet struct {
	Header
	Payload []byte
}

// Late reports whether the packet has come after one that follows it.
func (h Header) Late() bool { return h.Lost < 0 }

// AfterBreak reports whether the packet may not be the one that directly follows the last.
func (h Header) AfterBreak() bool { return h.Lost > 0 || h.Fresh }

// Overhead is about what IP, UDP, RTP and SRTP add to a payload, in bytes.
const Overhead = 60

// WireSize is about how many bytes of a link the packet takes.
func (p Packet) WireSize() int { return len(p.Payload) + Overhead }

// Format is a video codec as far as the relay can read it.
type Format uint8

// The formats. The relay cannot see the keyframes of an Opaque one.
const (
	Opaque Format = iota
	VP8
	VP9
	H264
)

// FormatOf returns the format of a codec's payloads.
func FormatOf(c mapping.Codec) Format {
	const interleaved = 2
	switch {
	case c.Is(mapping.VP8):
		return VP8
	case c.Is(mapping.VP9):
		return VP9
	case c.Is(mapping.H264) && c.PacketizationMode() != interleaved:
		return H264
	}
	return Opaque
}

// StartsKeyframe reports whether a keyframe starts in a payload, which must not be empty.
func (f Format) StartsKeyframe(payload []byte) bool {
	switch f {
	case VP8:
		return startsVP8Keyframe(payload)
	case VP9:
		return startsVP9Keyframe(payload)
	case H264:
		return startsIDR(payload)
	}
	return false
}
