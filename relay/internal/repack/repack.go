// Package repack puts video into the packets that its receiver and the path take, with the marker where a picture ends.
package repack

import "jinglesip/relay/internal/packet"

// LargestPayload leaves room for all headers within IPv6's smallest MTU, or for a tunnel's within Ethernet's.
const LargestPayload = 1200

// largestSingleUnit is what a mode 0 phone is sent in one datagram, for IP to fragment. baresip reads at most 8,192
// bytes. A larger unit stays in fragments, which many such phones take although they did not say so.
const largestSingleUnit = 8000

// Output takes the packets that a Repacker has made.
type Output interface{ Repacked(packet.Packet) }

// Repacker cuts and joins the packets of one stream. It keeps each loss visible, as Lost in the next packet.
type Repacker struct {
	// SingleUnits says that the receiver has H.264's packetization mode 0.
	SingleUnits bool
	// RepeatsSets says that parameter sets which are new to the receiver go twice. libwebrtc throws a keyframe away for
	// good if it comes before them, so a resend would be too late.
	RepeatsSets bool

	output Output
	// lost and fresh are owed to the next packet that is emitted.
	lost  int
	fresh bool
	// emitted counts the packets that the present one has become.
	emitted int
	// unchanged is how many of the latest sequence numbers have each become exactly one.
	unchanged int

	picture   packet.AccessUnit
	announced []byte // the SPS that was last repeated
	unit      []byte // the fragments that have been joined so far
	oversized bool   // the present unit is passed on in fragments
	piece     []byte // room for the payload that is being emitted
}

// New makes a repacker.
func New(output Output) Repacker { return Repacker{output: output} }

// Push takes the next packet, whose payload must not be empty. Each IDR picture gets the parameter sets that it lacks.
func (r *Repacker) Push(p packet.Packet, format packet.Format, sets *packet.ParameterSets) {
	if p.Late() {
		r.pushLate(p, format)
		return
	}
	r.lost += p.Lost
	r.fresh = r.fresh || p.Fresh
	r.emitted = 0
	switch {
	case format == packet.H264:
		r.pushH264(p, sets)
	case format == packet.VP8 && len(p.Payload) > LargestPayload:
		r.cutVP8(p)
	default:
		r.send(p.Header, p.Payload, true)
	}
	r.unchanged += p.Lost + 1
	if r.emitted != 1 {
		r.unchanged = 0
	}
}

// pushLate passes a late packet on only if it still has exactly one place to go to.
func (r *Repacker) pushLate(p packet.Packet, format packet.Format) {
	fits := len(p.Payload) <= LargestPayload
	if format == packet.H264 && r.SingleUnits {
		fits = packet.NALType(p.Payload[0]) < packet.STAPA
	}
	if fits && -p.Lost < r.unchanged {
		r.output.Repacked(p)
	}
}

// Skip leaves a packet out, without leaving a gap for it.
func (r *Repacker) Skip(p packet.Packet) {
	if !p.Late() {
		r.lost += p.Lost
		r.fresh = r.fresh || p.Fresh
		r.unchanged = 0
	}
}

// Restart is for a keyframe that does not follow from the packets before it. Earlier losses no longer matter.
func (r *Repacker) Restart() {
	r.lost, r.unchanged = 0, 0
	r.announced = r.announced[:0]
	r.picture = packet.AccessUnit{}
	r.unit, r.oversized = r.unit[:0], false
}

// send emits one of the packets that a packet becomes. Only the last can have its marker.
func (r *Repacker) send(header packet.Header, payload []byte, last bool) {
	header.Lost, header.Fresh = r.lost, r.fresh
	header.Marker = header.Marker && last
	r.lost, r.fresh = 0, false
	r.emitted++
	r.output.Repacked(packet.Packet{Header: header, Payload: payload})
}

// pieceSize cuts data evenly, since packets of one size leave with one system call.
func pieceSize(data, room int) int {
	pieces := (data + room - 1) / room
	return (data + pieces - 1) / pieces
}

// cutVP8 repeats the descriptor in each piece, and keeps its start bit in the first alone (RFC 7741, section 4.2).
func (r *Repacker) cutVP8(p packet.Packet) {
	descriptor := packet.VP8DescriptorSize(p.Payload)
	data := p.Payload[descriptor:]
	size := pieceSize(len(data), LargestPayload-descriptor)
	r.piece = append(r.piece[:0], p.Payload[:descriptor]...)
	for len(data) > 0 {
		n := min(size, len(data))
		r.piece = append(r.piece[:descriptor], data[:n]...)
		data = data[n:]
		r.send(p.Header, r.piece, len(data) == 0)
		r.piece[0] &^= packet.VP8Start
	}
}
