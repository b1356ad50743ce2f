package relay

import (
	"encoding/binary"
	"math"
	"time"

	"github.com/pion/rtcp"

	"jinglesip/mapping"
)

// In bits per second.
const (
	lowestRate    = 48_000
	firstEstimate = 1_000_000
	highestRate   = 2_500_000
)

// rateControl works out how fast a party may send video: no faster than the other party has asked, and slower while
// packets are lost on a leg that the sender cannot see.
type rateControl struct {
	estimate float64
	farLoss  float64 // the share that the other party last reported lost

	asked      float64 // by the other party, with REMB or TMMBR
	askedUntil instant // zero: until further notice

	bytes  uint64
	at     instant
	told   float64
	toldAt instant
}

// limitRate takes the other party's wish, and passes a cut on at once.
func (e *end) limitRate(bitrate float64, lasts time.Duration) {
	r := &e.rate
	r.asked, r.askedUntil = max(bitrate, lowestRate), 0
	if lasts != 0 {
		r.askedUntil = e.session.now + lasts
	}
	if e.link != nil && e.in.started && r.asked < 0.9*r.told {
		e.sendFeedback(e.rateMessages()...)
	}
}

// rateLimit is the most that the other party should be sent.
func (e *end) rateLimit() float64 {
	const payloadShare = 0.92 // b= counts IP, UDP and RTP headers too
	r := &e.rate
	limit := r.estimate
	if r.asked != 0 && (r.askedUntil == 0 || e.session.now < r.askedUntil) {
		limit = min(limit, r.asked)
	}
	if signalled := e.peer.spec.MaxBitrate; signalled != 0 {
		limit = min(limit, payloadShare*float64(signalled))
	}
	return max(limit, lowestRate)
}

// steered reports whether the estimate has anyone to act on it.
func (e *end) steered() bool {
	return e.kind == mapping.Video && (e.conversion != nil || e.agreed("goog-remb") || e.agreed("ccm tmmbr"))
}

// steerRate updates the estimate with the thresholds of draft-ietf-rmcat-gcc-02, section 6, and returns the messages
// that tell the party.
func (e *end) steerRate(nearLoss float64) []rtcp.Packet {
	r, now := &e.rate, e.session.now
	if e.kind != mapping.Video || e.in.bytes == r.bytes {
		return nil
	}
	measured, loss := 8*float64(e.in.bytes-r.bytes)/(now-r.at).Seconds(), r.farLoss
	if e.spec.TransportCC == 0 {
		loss = max(loss, nearLoss)
	} else if r.at == 0 { // it finds its own leg's rate
		r.estimate = highestRate
	}
	switch {
	case loss > 0.1 && r.at != 0:
		r.estimate = max(min(r.estimate, measured)*(1-loss/2), 2*lowestRate)
	case loss < 0.02:
		r.estimate = min(r.estimate*1.1, highestRate)
	}
	r.bytes, r.at, r.farLoss = e.in.bytes, now, 0
	if e.conversion != nil {
		e.conversion.stream.SetLimit(int(e.rateLimit()))
	}
	return e.rateMessages()
}

func (e *end) rateMessages() []rtcp.Packet {
	r, limit := &e.rate, e.rateLimit()
	switch {
	case e.agreed("goog-remb"):
		r.told = limit
		return []rtcp.Packet{&rtcp.ReceiverEstimatedMaximumBitrate{SenderSSRC: e.spec.SSRC, Bitrate: float32(limit), SSRCs: []uint32{e.in.ssrc}}}
	case e.agreed("ccm tmmbr") && (math.Abs(limit-r.told) > 0.1*r.told || e.session.now-r.toldAt > 10*time.Second):
		r.told, r.toldAt = limit, e.session.now
		const overhead = 40
		mantissa, exponent := uint32(limit), uint32(0)
		for ; mantissa >= 1<<17; mantissa >>= 1 {
			exponent++
		}
		return []rtcp.Packet{bitrateMessage(formatTMMBR, e.spec.SSRC, e.in.ssrc, exponent<<26|mantissa<<9|overhead)}
	}
	return nil
}

// bitrateMessage is a TMMBR or a TMMBN with one entry (RFC 5104, section 4.2).
func bitrateMessage(format uint8, sender, subject, entry uint32) rtcp.Packet {
	message := rtcp.RawPacket{0x80 | format, byte(rtcp.TypeTransportSpecificFeedback), 0, 4}
	for _, field := range []uint32{sender, 0, subject, entry} {
		message = binary.BigEndian.AppendUint32(message, field)
	}
	return &message
}
