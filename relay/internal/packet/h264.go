package packet

import (
	"encoding/base64"
	"encoding/binary"
	"strings"

	"jinglesip/mapping"
)

// The types of H.264's NAL units, and the packet types of RFC 6184.
const (
	IDR       = 5
	SEI       = 6
	SPS       = 7
	PPS       = 8
	Delimiter = 9
	STAPA     = 24
	FUA       = 28
)

// The bits of an FU-A's second byte that mark a unit's first and last fragment.
const (
	FirstFragment = 0x80
	LastFragment  = 0x40
)

// NALType reads the type from the first byte of a unit or a payload, or from the second of an FU-A.
func NALType(header byte) byte { return header & 0x1f }

// NextUnit cuts the first NAL unit from the body of a STAP-A. It is empty where the body is damaged.
func NextUnit(body []byte) (unit, rest []byte) {
	const sizeField = 2
	if len(body) < sizeField {
		return nil, nil
	}
	end := sizeField + int(binary.BigEndian.Uint16(body))
	if end > len(body) {
		return nil, nil
	}
	return body[sizeField:end], body[end:]
}

// nalTypes is a set of the types of NAL units.
type nalTypes uint32

// Has reports whether the set has a type.
func (s nalTypes) Has(nalType byte) bool { return s&(1<<nalType) != 0 }

// typesIn returns the types of the units that start in a payload.
func typesIn(payload []byte) (types nalTypes) {
	switch NALType(payload[0]) {
	case FUA:
		if len(payload) > 1 && payload[1]&FirstFragment != 0 {
			types = 1 << NALType(payload[1])
		}
	case STAPA:
		for unit, rest := NextUnit(payload[1:]); len(unit) > 0; unit, rest = NextUnit(rest) {
			types |= 1 << NALType(unit[0])
		}
	default:
		types = 1 << NALType(payload[0])
	}
	return types
}

// MayEndH264Picture is false for a payload that more of the same picture must follow.
func MayEndH264Picture(payload []byte) bool {
	const preamble = 1<<SEI | 1<<SPS | 1<<PPS | 1<<Delimiter
	if NALType(payload[0]) == FUA {
		return len(payload) > 1 && payload[1]&LastFragment != 0 && !nalTypes(preamble).Has(NALType(payload[1]))
	}
	return typesIn(payload)&^preamble != 0
}

// startsIDR does not count the later slices of an IDR picture, since they cannot mend the loss of an earlier one.
func startsIDR(payload []byte) bool {
	switch NALType(payload[0]) {
	case FUA:
		return typesIn(payload).Has(IDR) && isFirstIDRSlice(payload[1:])
	case STAPA:
		for unit, rest := NextUnit(payload[1:]); len(unit) > 0; unit, rest = NextUnit(rest) {
			if isFirstIDRSlice(unit) {
				return true
			}
		}
	}
	return isFirstIDRSlice(payload)
}

// isFirstIDRSlice relies on a slice header starting with a set bit when first_mb_in_slice is 0.
func isFirstIDRSlice(unit []byte) bool {
	return len(unit) > 1 && NALType(unit[0]) == IDR && unit[1]&0x80 != 0
}

// ParameterSets are the last SPS and PPS of a sender, from its stream or from its description.
type ParameterSets struct {
	SPS, PPS  []byte
	signalled string
	described bool // the sender has named its codec
}

// Learn takes the parameter sets that a payload holds.
func (s *ParameterSets) Learn(payload []byte) {
	if NALType(payload[0]) != STAPA {
		s.learnUnit(payload)
		return
	}
	for unit, rest := NextUnit(payload[1:]); len(unit) > 0; unit, rest = NextUnit(rest) {
		s.learnUnit(unit)
	}
}

func (s *ParameterSets) learnUnit(unit []byte) {
	const shortest, longest = 2, 1024
	if len(unit) < shortest || len(unit) > longest {
		return
	}
	switch NALType(unit[0]) {
	case SPS:
		s.SPS = append(s.SPS[:0], unit...)
	case PPS:
		s.PPS = append(s.PPS[:0], unit...)
	}
}

// LearnFrom takes the sets of a codec's sprop-parameter-sets, if those have changed.
func (s *ParameterSets) LearnFrom(c mapping.Codec) {
	signalled := c.Param("sprop-parameter-sets")
	before := *s
	s.described = s.described || c.Name != ""
	if signalled == s.signalled {
		return
	}
	*s = ParameterSets{signalled: signalled, described: true}
	for set := range strings.SplitSeq(signalled, ",") {
		if unit, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(set, "= ")); err == nil {
			s.learnUnit(unit)
		}
	}
	if !before.described { // The stream's own sets are the truth, and may have come before its first description.
		s.learnUnit(before.SPS)
		s.learnUnit(before.PPS)
	}
}

// AccessUnit notes which parameter sets the present picture has been given.
type AccessUnit struct {
	timestamp uint32
	types     nalTypes
}

// NeedsSets reports whether the known parameter sets must go before a packet. It must see every packet in order.
func (a *AccessUnit) NeedsSets(p Packet, known *ParameterSets) bool {
	if p.Timestamp != a.timestamp {
		*a = AccessUnit{timestamp: p.Timestamp}
	}
	a.types |= typesIn(p.Payload)
	hasSets := a.types.Has(SPS) && a.types.Has(PPS)
	if hasSets || !a.types.Has(IDR) {
		return false
	}
	a.types |= 1<<SPS | 1<<PPS
	return len(known.SPS) > 0 && len(known.PPS) > 0
}
