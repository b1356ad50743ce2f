package relay

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"time"

	"jinglesip/relay/internal/packet"
)

// The bits of an RTP header's first two bytes.
const (
	rtpVersion   = 0x80
	paddingBit   = 0x20
	extensionBit = 0x10
	markerBit    = 0x80
)

// udpOverhead is what IPv4 and UDP add to a packet, in bytes.
const udpOverhead = 28

// sender numbers and times what a party is sent, so that it sees one unbroken stream.
type sender struct {
	// next is the SRTP index of the next packet. It only grows under one key, which is what keeps a keystream from
	// being used twice.
	next uint64
	// holes marks the indexes that were left out for lost packets, with bit 0 for the newest index. Each may be filled once.
	holes   uint64
	pending int    // packets lost before one that was skipped
	ceiling uint64 // see claim
	saveAt  uint64 // the index at which a new snapshot is due
	cipher  *cipher
	// rtcpIndex is the last SRTCP index that was used.
	rtcpIndex uint32

	started     bool
	interrupted bool // the next timestamp need not follow from the last
	resumed     bool // nothing has been sent since the index jumped
	offset      uint32
	timestamp   uint32
	source      uint32 // the other party's timestamp for the same moment
	at          instant

	packets, bytes uint64
}

func newSender() sender {
	// A low start leaves room for jumps before the first roll-over, which a receiver that has seen nothing cannot guess.
	return sender{next: 1 + rand.Uint64N(1<<12), ceiling: math.MaxUint64, saveAt: math.MaxUint64}
}

func (s *sender) newest() uint64 { return s.next - 1 }

// skip leaves a packet out without leaving a gap for it.
func (s *sender) skip(h packet.Header) {
	s.holes = 0
	s.pending += max(h.Lost, 0)
	s.interrupted = s.interrupted || h.Fresh
}

// index picks the packet's index. Losses stay visible as gaps, so that the receiver conceals them.
func (s *sender) index(h packet.Header) (index uint64, ok bool) {
	if h.Late() {
		return s.fillHole(-h.Lost)
	}
	gap := min(h.Lost+s.pending, longestGap)
	index = s.next + uint64(gap)
	if index >= s.ceiling {
		return 0, false
	}
	if h.Fresh {
		s.holes = 0
	}
	newHoles := uint64(1)<<h.Lost - 1
	s.holes = s.holes<<(gap+1) | newHoles<<1
	s.next, s.pending = index+1, 0
	return index, true
}

func (s *sender) fillHole(back int) (index uint64, ok bool) {
	hole := uint64(1) << back // zero beyond the holes that are remembered
	ok = s.holes&hole != 0
	s.holes &^= hole
	return s.newest() - uint64(back), ok
}

// retime returns the timestamp for the party. After a break it goes on from the last by the time that has passed.
func (s *sender) retime(h packet.Header, rate int64, now instant) uint32 {
	const tolerance, shortestStep = 200 * time.Millisecond, 10 * time.Millisecond
	timestamp := h.Timestamp + s.offset
	afterBreak := h.Fresh || s.interrupted
	sameFrame := s.started && !afterBreak && timestamp == s.timestamp
	if h.Late() || sameFrame {
		return timestamp
	}
	moved, passed := span(int32(timestamp-s.timestamp), rate), now-s.at
	implausible := moved <= 0 || (moved-passed).Abs() > tolerance
	if s.started && ((afterBreak && implausible) || jumped(moved, passed)) {
		timestamp = s.timestamp + uint32(ticks(max(passed, shortestStep), rate))
		s.offset = timestamp - h.Timestamp
	}
	s.started, s.interrupted = true, false
	s.timestamp, s.source, s.at = timestamp, h.Source, now
	return timestamp
}

// sendSound passes a packet on at once, since sound goes before all else.
func (e *end) sendSound(p packet.Packet) {
	p.Timestamp = e.out.retime(p.Header, int64(e.wire.clockRate), e.session.now)
	e.send(p, e.wire.payloadType, 0)
}

func (e *end) send(p packet.Packet, payloadType, padding uint8) {
	if data := e.seal(p, payloadType, padding); data != nil {
		e.link.rtp.queue(data)
	}
}

// seal writes a packet to the batch's space, with a header of the gateway's own. It returns nil for one that cannot have
// an index. The other party's header extensions do not cross.
func (e *end) seal(p packet.Packet, payloadType, padding uint8) []byte {
	s := &e.out
	if key := e.link.rtp.encrypt; key != s.cipher {
		e.rekey(key)
	}
	index, ok := s.index(p.Header)
	if !ok {
		e.session.drop(dropLate)
		return nil
	}
	if index >= s.saveAt {
		s.saveAt = math.MaxUint64
		e.notify(SnapshotDue, "")
	}
	data := append(e.session.out.Space(), rtpVersion, payloadType)
	if p.Marker {
		data[1] |= markerBit
	}
	data = binary.BigEndian.AppendUint16(data, uint16(index))
	data = binary.BigEndian.AppendUint32(data, p.Timestamp)
	data = binary.BigEndian.AppendUint32(data, e.wire.ssrc)
	if e.wire.transportCC != 0 && e.videoOut != nil {
		data = appendTransportNumber(data, e.wire.transportCC, uint16(index))
	}
	headerLength := len(data)
	data = append(data, p.Payload...)
	if padding > 0 {
		data[0] |= paddingBit
		data = append(data, make([]byte, padding-1)...)
		data = append(data, padding)
	}
	if s.cipher != nil {
		data = s.cipher.seal(data, headerLength, index)
	}
	if s.packets == 0 {
		e.session.wake() // for the first sender report
	}
	s.packets++
	s.bytes += uint64(len(p.Payload))
	s.resumed = false
	return data
}

// appendTransportNumber adds the header extension that transport-wide feedback refers to (RFC 8285). Only video has it,
// so its own sequence number serves: that survives a restart of the gateway, and a resent packet stays the same bytes.
func appendTransportNumber(header []byte, id uint8, number uint16) []byte {
	const highestShortID, size = 14, 2
	high, low := byte(number>>8), byte(number)
	header[0] |= extensionBit
	if id > highestShortID {
		return append(header, 0x10, 0x00, 0, 1, id, size, high, low)
	}
	return append(header, 0xbe, 0xde, 0, 1, id<<4|(size-1), high, low, 0)
}

// rekey starts the roll-over count again, as the receiver does for a new key.
func (e *end) rekey(c *cipher) {
	s := &e.out
	s.cipher, s.holes = c, 0
	s.next &= 0xffff
	if v := e.videoOut; v != nil {
		v.link.history.Clear()
		v.recovery.first = s.next
	}
	e.session.reclaim(e)
}
