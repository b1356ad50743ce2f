package relay

import (
	"encoding/binary"
	"math"
	"time"

	"github.com/pion/rtcp"
)

// The rates that a sender is told, in bit/s.
const (
	lowestRate  = 48_000
	firstUplink = 1_000_000
	highestRate = 2_500_000
)

// rateRequests tells a party how fast to send video: within the other party's budget, and slower while its own packets
// are lost on their way to the gateway.
type rateRequests struct {
	end *end
	// uplink is what the way from the party is thought to carry.
	uplink float64

	// These are as they were at the last report.
	bytes      uint64
	measuredAt instant

	told   float64
	toldAt instant
}

// steerable reports whether the party has agreed to be told a rate.
func (r *rateRequests) steerable() bool {
	return r.end.agreed(feedbackREMB) || r.end.agreed(feedbackTMMBR)
}

func (r *rateRequests) limit() float64 {
	if !r.end.feedsPeer() {
		return lowestRate
	}
	return max(min(r.uplink, r.end.peer.videoOut.link.budget.Wish()), lowestRate)
}

// passOnCut tells the party at once when the other party's budget has fallen.
func (r *rateRequests) passOnCut() {
	const cut = 0.9
	if r.end.in.started && r.limit() < cut*r.told {
		r.end.sendFeedback(r.messages()...)
	}
}

// forReport updates the uplink with the thresholds of draft-ietf-rmcat-gcc-02, section 6, and returns the messages that
// tell the party.
func (r *rateRequests) forReport(loss float64) []rtcp.Packet {
	const heavyLoss, lightLoss, climb = 0.1, 0.02, 1.1
	e, now := r.end, r.end.session.now
	if e.in.bytes == r.bytes {
		return nil
	}
	measured := 8 * float64(e.in.bytes-r.bytes) / (now - r.measuredAt).Seconds()
	switch {
	case e.spec.TransportCC != 0: // The party finds its own leg's rate.
		r.uplink = highestRate
	case loss > heavyLoss && r.measuredAt != 0:
		r.uplink = max(min(r.uplink, measured)*(1-loss/2), 2*lowestRate)
	case loss < lightLoss:
		r.uplink = min(climb*r.uplink, highestRate)
	}
	r.bytes, r.measuredAt = e.in.bytes, now
	return r.messages()
}

func (r *rateRequests) messages() []rtcp.Packet {
	const noticeable, refresh = 0.1, 10 * time.Second
	e, limit := r.end, r.limit()
	news := math.Abs(limit-r.told) > noticeable*r.told || e.session.now-r.toldAt > refresh
	var message rtcp.Packet
	switch {
	case e.agreed(feedbackREMB):
		message = &rtcp.ReceiverEstimatedMaximumBitrate{SenderSSRC: e.spec.SSRC, Bitrate: float32(limit), SSRCs: []uint32{e.in.ssrc}}
	case e.agreed(feedbackTMMBR) && news:
		message = bitrateMessage(formatTMMBR, e.spec.SSRC, e.in.ssrc, tmmbrEntry(limit))
	default:
		return nil
	}
	r.told, r.toldAt = limit, e.session.now
	return []rtcp.Packet{message}
}

// A TMMBR's entry has an exponent of 6 bits, a mantissa of 17, and the overhead of a packet in 9 (RFC 5104, 4.2.1.1).
const (
	tmmbrOverheadBits = 9
	tmmbrMantissaBits = 17
)

func tmmbrEntry(rate float64) uint32 {
	const overhead = 40
	mantissa, exponent := uint32(rate), uint32(0)
	for ; mantissa >= 1<<tmmbrMantissaBits; mantissa >>= 1 {
		exponent++
	}
	return (exponent<<tmmbrMantissaBits|mantissa)<<tmmbrOverheadBits | overhead
}

func tmmbrRate(entry uint32) float64 {
	entry >>= tmmbrOverheadBits
	return math.Ldexp(float64(entry&(1<<tmmbrMantissaBits-1)), int(entry>>tmmbrMantissaBits))
}

// bitrateMessage is a TMMBR or a TMMBN with one entry (RFC 5104, section 4.2).
func bitrateMessage(format uint8, sender, subject, entry uint32) rtcp.Packet {
	message := rtcp.RawPacket{rtpVersion | format, byte(rtcp.TypeTransportSpecificFeedback), 0, 4}
	for _, field := range []uint32{sender, 0, subject, entry} {
		message = binary.BigEndian.AppendUint32(message, field)
	}
	return &message
}
