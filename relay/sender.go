package relay

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"time"

	"jinglesip/mapping"
)

// sender numbers and times what a party is sent, so that it sees one unbroken stream.
type sender struct {
	// next is the SRTP index of the next packet. It only grows under one key, which is what keeps a keystream from
	// being used twice.
	next uint64
	// holes marks the indexes that were left out for lost packets, with bit 0 for the newest index. Each may be filled once.
	holes   uint64
	pending int    // packets lost before one that was skipped
	ceiling uint64 // see claim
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
	keepsHistory   bool
	history        history
	sawKeyframe    bool
}

func newSender() sender {
	// A low start leaves room for jumps before the first roll-over, which a receiver that has seen nothing cannot guess.
	return sender{next: 1 + rand.Uint64N(1<<12), ceiling: math.MaxUint64}
}

// skip leaves a packet out without leaving a gap for it.
func (s *sender) skip(p *packet) {
	s.holes, s.pending = 0, s.pending+max(p.lost, 0)
	s.interrupted = s.interrupted || p.fresh
}

// index picks the packet's index. Losses stay visible as gaps, so that the receiver conceals them.
func (s *sender) index(p *packet) (index uint64, ok bool) {
	if back := -p.lost; back > 0 {
		ok = back < 64 && s.holes&(1<<back) != 0
		if ok {
			s.holes &^= 1 << back
		}
		return s.next - 1 - uint64(back), ok
	}
	gap := min(p.lost+s.pending, window)
	if p.fresh {
		s.holes = 0
	}
	index = s.next + uint64(gap)
	if index >= s.ceiling {
		return 0, false
	}
	s.holes = s.holes<<(gap+1) | (1<<p.lost-1)<<1
	s.next, s.pending = index+1, 0
	return index, true
}

// retime returns the timestamp for the party. After a break it goes on from the last by the time that has passed.
func (s *sender) retime(p *packet, rate int64, now instant) uint32 {
	timestamp := p.timestamp + s.offset
	if p.lost < 0 || timestamp == s.timestamp && !p.fresh && !s.interrupted && s.started {
		return timestamp
	}
	moved, passed := span(int32(timestamp-s.timestamp), rate), now-s.at
	broken := (p.fresh || s.interrupted) && (moved <= 0 || (moved-passed).Abs() > 200*time.Millisecond)
	if s.started && (broken || jumped(moved, passed)) {
		timestamp = s.timestamp + uint32(ticks(max(passed, 10*time.Millisecond), rate))
		s.offset = timestamp - p.timestamp
	}
	s.started, s.interrupted, s.timestamp, s.source, s.at = true, false, timestamp, p.source, now
	return timestamp
}

// send passes one packet to the party, with a header of the gateway's own. Header extensions do not cross.
func (e *end) send(p *packet, payloadType uint8) {
	e.write(p, payloadType, e.out.retime(p, int64(e.spec.Codec.ClockRate), e.session.now), nil)
}

// write sends prefix and the packet's payload as one RTP packet.
func (e *end) write(p *packet, payloadType uint8, timestamp uint32, prefix []byte) {
	s, path := &e.out, &e.link.rtp
	if path.encrypt != s.cipher {
		e.rekey(path.encrypt)
	}
	index, ok := s.index(p)
	if !ok {
		if e.session.drop(dropLate); p.lost >= 0 && e.kind == mapping.Video { // held back by a claim, which leaves no gap
			e.peer.wantKeyframeSoon()
		}
		return
	}
	data := append(e.session.out.Space(), 0x80, payloadType)
	if p.marker {
		data[1] |= 0x80
	}
	data = binary.BigEndian.AppendUint16(data, uint16(index))
	data = binary.BigEndian.AppendUint32(data, timestamp)
	data = binary.BigEndian.AppendUint32(data, e.spec.SSRC)
	if len(p.payload) == 0 { // nothing but padding
		data[0] |= 0x20
		data = append(data, 0, 0, 0, 4)
	}
	data = append(append(data, prefix...), p.payload...)
	if s.cipher != nil {
		data = s.cipher.seal(data, fixedHeader, index)
	}
	if s.packets == 0 {
		e.session.wake() // for the first sender report
	}
	s.packets, s.bytes, s.resumed = s.packets+1, s.bytes+uint64(len(prefix)+len(p.payload)), false
	if s.keepsHistory {
		s.history.add(uint16(index), data)
	}
	path.queue(data)
}

// rekey starts the roll-over count again, as the receiver does for a new key.
func (e *end) rekey(c *cipher) {
	s := &e.out
	s.cipher, s.next, s.holes, s.history = c, s.next&0xffff, 0, history{}
	e.session.reclaim(e)
}
