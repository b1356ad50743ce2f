package repack

import (
	"bytes"

	"jinglesip/relay/internal/packet"
)

// An FU-A starts with an indicator, which has the unit's importance, and a header, which has its type (RFC 6184, 5.8).
const (
	fragmentHeader = 2
	importanceBits = 0xe0
	bothEnds       = packet.FirstFragment | packet.LastFragment
)

func (r *Repacker) pushH264(p packet.Packet, sets *packet.ParameterSets) {
	if p.AfterBreak() {
		r.unit = r.unit[:0]
	}
	if r.picture.NeedsSets(p, sets) {
		r.sendSets(p.Header, sets)
	}
	if r.RepeatsSets && p.Key && len(sets.PPS) > 0 && !bytes.Equal(sets.SPS, r.announced) {
		r.announced = append(r.announced[:0], sets.SPS...)
		r.sendSets(p.Header, sets)
	}
	tooLarge := len(p.Payload) > LargestPayload
	switch kind := packet.NALType(p.Payload[0]); {
	case kind == packet.STAPA && (r.SingleUnits || tooLarge):
		for unit, rest := packet.NextUnit(p.Payload[1:]); len(unit) > 0; unit, rest = packet.NextUnit(rest) {
			r.sendUnit(p.Header, unit, len(rest) == 0)
		}
	case kind == packet.FUA && r.SingleUnits:
		r.joinFragment(p)
	case kind == packet.FUA:
		r.sendFragment(p)
	case kind < packet.STAPA:
		r.sendUnit(p.Header, p.Payload, true)
	default:
		r.send(p.Header, p.Payload, true)
	}
}

func (r *Repacker) sendSets(header packet.Header, sets *packet.ParameterSets) {
	r.send(header, sets.SPS, false)
	r.send(header, sets.PPS, false)
}

func (r *Repacker) sendUnit(header packet.Header, unit []byte, last bool) {
	if r.SingleUnits || len(unit) <= LargestPayload {
		r.send(header, unit, last)
		return
	}
	header.Marker = header.Marker && last
	r.cut(header, unit[0], unit[1:], bothEnds)
}

func (r *Repacker) sendFragment(p packet.Packet) {
	if len(p.Payload) <= LargestPayload {
		r.send(p.Header, p.Payload, true)
		return
	}
	r.cut(p.Header, unitHeader(p.Payload), p.Payload[fragmentHeader:], p.Payload[1]&bothEnds)
}

// unitHeader is the first byte of the unit that a fragment belongs to.
func unitHeader(fragment []byte) byte {
	return fragment[0]&importanceBits | packet.NALType(fragment[1])
}

// cut sends a part of a unit as fragments. ends says whether the part is the unit's first, its last, or both.
func (r *Repacker) cut(header packet.Header, unitHeader byte, data []byte, ends byte) {
	size := pieceSize(len(data), LargestPayload-fragmentHeader)
	flags := ends & packet.FirstFragment
	for len(data) > 0 {
		n := min(size, len(data))
		last := n == len(data)
		if last {
			flags |= ends & packet.LastFragment
		}
		r.piece = append(r.piece[:0], unitHeader&importanceBits|packet.FUA, flags|packet.NALType(unitHeader))
		r.piece = append(r.piece, data[:n]...)
		r.send(header, r.piece, last)
		data, flags = data[n:], 0
	}
}

// joinFragment rebuilds a unit for a mode 0 receiver. A unit with a hole is left out.
func (r *Repacker) joinFragment(p packet.Packet) {
	if len(p.Payload) <= fragmentHeader {
		return
	}
	ends := p.Payload[1] & bothEnds
	if ends&packet.FirstFragment != 0 {
		r.unit, r.oversized = append(r.unit[:0], unitHeader(p.Payload)), false
	}
	if r.oversized {
		r.sendFragment(p)
		return
	}
	if len(r.unit) == 0 {
		return
	}
	r.unit = append(r.unit, p.Payload[fragmentHeader:]...)
	switch {
	case len(r.unit) > largestSingleUnit:
		r.cut(p.Header, r.unit[0], r.unit[1:], ends|packet.FirstFragment)
		r.unit, r.oversized = r.unit[:0], true
	case ends&packet.LastFragment != 0:
		r.send(p.Header, r.unit, true)
		r.unit = r.unit[:0]
	}
}
