package relay

import (
	"encoding/base64"
	"encoding/binary"
	"strings"

	"jinglesip/mapping"
)

// NAL unit types, and the packet types of RFC 6184.
const (
	nalIDR, nalSPS, nalPPS = 5, 7, 8
	nalSTAPA, nalFUA       = 24, 28
	fuStart, fuEnd         = 0x80, 0x40
)

const (
	// largestSingleUnit is what a mode 0 phone is sent in one datagram, for IP to fragment. baresip reads at most 8,192
	// bytes. A larger unit stays in fragments, which many such phones take although they did not say so.
	largestSingleUnit = 8000
	// A larger unit than largestWhole is cut for a mode 1 receiver, since browsers drop datagrams well above the MTU.
	largestWhole, fragmentSize = 1400, 1150
	largestParameterSet        = 1024
)

func nalType(header byte) byte { return header & 0x1f }

// nextUnit cuts the first NAL unit from the body of a STAP-A. It is empty where the body is damaged.
func nextUnit(body []byte) (unit, rest []byte) {
	if len(body) < 2 || int(binary.BigEndian.Uint16(body)) > len(body)-2 {
		return nil, nil
	}
	n := 2 + int(binary.BigEndian.Uint16(body))
	return body[2:n], body[n:]
}

// contents is the set of NAL unit types that start in a packet, as bits. It passes each whole unit to params, if given.
func contents(payload []byte, params *parameterSets) (types uint32) {
	switch nalType(payload[0]) {
	case nalFUA:
		if len(payload) > 1 && payload[1]&fuStart != 0 {
			types = 1 << nalType(payload[1])
		}
	case nalSTAPA:
		for unit, rest := nextUnit(payload[1:]); len(unit) > 0; unit, rest = nextUnit(rest) {
			types |= 1 << nalType(unit[0])
			params.learn(unit)
		}
	default:
		types = 1 << nalType(payload[0])
		params.learn(payload)
	}
	return types
}

// parameterSets are the last SPS and PPS of a party, from its stream or from its description.
type parameterSets struct {
	sps, pps  []byte
	signalled string
	described bool // the party has named its codec
}

func (s *parameterSets) learn(unit []byte) {
	switch {
	case s == nil || len(unit) < 2 || len(unit) > largestParameterSet:
	case nalType(unit[0]) == nalSPS:
		s.sps = append(s.sps[:0], unit...)
	case nalType(unit[0]) == nalPPS:
		s.pps = append(s.pps[:0], unit...)
	}
}

func (s *parameterSets) learnFrom(c mapping.Codec) {
	sets, before := c.Param("sprop-parameter-sets"), *s
	if s.described = s.described || c.Name != ""; sets == s.signalled {
		return
	}
	*s = parameterSets{signalled: sets, described: true}
	for set := range strings.SplitSeq(sets, ",") {
		if unit, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(set, "= ")); err == nil {
			s.learn(unit)
		}
	}
	if !before.described { // the stream's own sets are the truth, and may have come before its first description
		s.learn(before.sps)
		s.learn(before.pps)
	}
}

// inspect learns from a packet, and reports whether an IDR picture starts in it. Its later slices do not count, since
// they cannot mend the loss of an earlier one.
func (s *parameterSets) inspect(payload []byte) bool {
	if contents(payload, s)&(1<<nalIDR) == 0 {
		return false
	}
	// A slice header starts with a set bit when first_mb_in_slice is 0.
	first := func(unit []byte) bool { return len(unit) > 1 && nalType(unit[0]) == nalIDR && unit[1]&0x80 != 0 }
	if nalType(payload[0]) == nalSTAPA {
		for unit, rest := nextUnit(payload[1:]); len(unit) > 0; unit, rest = nextUnit(rest) {
			if first(unit) {
				return true
			}
		}
	}
	return first(payload) || nalType(payload[0]) == nalFUA && first(payload[1:])
}

// accessUnit notes which parameter sets the present picture has been given.
type accessUnit struct {
	timestamp uint32
	types     uint32
}

// missingSets returns the parameter sets that must go before the packet.
func (a *accessUnit) missingSets(p *packet, known *parameterSets) (sps, pps []byte) {
	const both = 1<<nalSPS | 1<<nalPPS
	if p.timestamp != a.timestamp {
		*a = accessUnit{timestamp: p.timestamp}
	}
	if a.types |= contents(p.payload, nil); a.types&(1<<nalIDR) == 0 || a.types&both == both {
		return nil, nil
	}
	a.types |= both
	return known.sps, known.pps
}

// repacker puts H.264 into the packets that its receiver takes.
type repacker struct {
	singleUnits bool // packetization mode 0
	picture     accessUnit
	unit        []byte // the fragments joined so far
	oversized   bool   // the present unit is passed on in fragments
}

func (e *end) repackH264(p *packet, known *parameterSets) {
	r, kind := &e.repacker, nalType(p.payload[0])
	if p.lost < 0 {
		if !r.singleUnits || kind < nalSTAPA {
			e.send(p, e.spec.Codec.ID)
		}
		return
	}
	if p.lost > 0 || p.fresh {
		r.unit = r.unit[:0]
	}
	if sps, pps := r.picture.missingSets(p, known); len(sps) > 0 && len(pps) > 0 {
		e.sendPart(p, nil, sps, false)
		e.sendPart(p, nil, pps, false)
	}
	switch {
	case r.singleUnits && kind == nalSTAPA:
		for unit, rest := nextUnit(p.payload[1:]); len(unit) > 0; unit, rest = nextUnit(rest) {
			e.sendPart(p, nil, unit, len(rest) == 0)
		}
	case r.singleUnits && kind == nalFUA:
		e.joinFragment(p)
	case !r.singleUnits && kind < nalSTAPA && len(p.payload) > largestWhole:
		e.sendFragments(p, p.payload, true)
	default:
		e.send(p, e.spec.Codec.ID)
	}
}

// sendPart sends one of the packets that p becomes. Only the first carries p's gap, and only the last its marker.
func (e *end) sendPart(p *packet, prefix, payload []byte, last bool) {
	part := *p
	part.payload, part.marker = payload, p.marker && last
	e.write(&part, e.spec.Codec.ID, e.out.retime(&part, int64(e.spec.Codec.ClockRate), e.session.now), prefix)
	p.lost, p.fresh, e.out.holes = 0, false, 0
}

// sendFragments sends a unit, or its beginning, as FU-A packets.
func (e *end) sendFragments(p *packet, unit []byte, whole bool) {
	prefix := [2]byte{unit[0]&0xe0 | nalFUA, nalType(unit[0]) | fuStart}
	for rest := unit[1:]; len(rest) > 0; prefix[1] &^= fuStart {
		n := min(len(rest), fragmentSize)
		last := whole && n == len(rest)
		if last {
			prefix[1] |= fuEnd
		}
		e.sendPart(p, prefix[:], rest[:n], last)
		rest = rest[n:]
	}
}

func (e *end) joinFragment(p *packet) {
	r := &e.repacker
	if len(p.payload) < 3 {
		e.out.skip(p)
		return
	}
	if p.payload[1]&fuStart != 0 {
		r.unit, r.oversized = append(r.unit[:0], p.payload[0]&0xe0|nalType(p.payload[1])), false
	}
	if r.oversized {
		e.send(p, e.spec.Codec.ID)
		return
	}
	if len(r.unit) > 0 { // else its start was lost
		r.unit = append(r.unit, p.payload[2:]...)
	}
	switch last := p.payload[1]&fuEnd != 0; {
	case len(r.unit) > largestSingleUnit:
		e.sendFragments(p, r.unit, last)
		r.unit, r.oversized = r.unit[:0], true
	case last && len(r.unit) > 0:
		e.sendPart(p, nil, r.unit, true)
		r.unit = r.unit[:0]
	default:
		e.out.skip(p)
	}
}
