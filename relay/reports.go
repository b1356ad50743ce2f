package relay

import (
	"time"

	"github.com/pion/rtcp"
)

// Reports are frequent while a stream starts, loses packets or has its rate steered. Else they come a little more often
// than RFC 3550 asks.
const (
	frequentReportInterval = time.Second
	calmReportInterval     = 4 * time.Second
	firstReports           = 2
)

// reports writes and reads the sender and receiver reports of one end.
type reports struct {
	end          *end
	dueAt        instant
	frequentLeft int // how many more come at the short interval

	// remoteLost is what the party now reports as lost, and mostRemoteLost the highest that this has been.
	remoteLost, mostRemoteLost uint64
	roundTrip                  time.Duration

	lastSR   uint32 // the middle of the NTP time in the party's last sender report
	lastSRAt instant

	// These are as they were at the last report.
	packets, gaps, sent uint64
}

// ntpEpoch is the Unix epoch in NTP's seconds.
const ntpEpoch = 2208988800

// shortNTPRate is the clock rate of the middle 32 bits of an NTP time, in which reports give delays.
const shortNTPRate = 1 << 16

func shortNTP(ntp uint64) uint32 { return uint32(ntp >> 16) }

func (r *Relay) ntp(at instant) uint64 {
	t := r.epoch.Add(at)
	return uint64(t.Unix()+ntpEpoch)<<32 | uint64(t.Nanosecond())<<32/1e9
}

func fromNTP(ntp uint64) time.Duration {
	seconds, fraction := ntp>>32, ntp&0xffffffff
	return time.Duration(seconds)*time.Second + time.Duration(fraction*1e9>>32)
}

func (r *reports) read(message rtcp.Packet) {
	switch message := message.(type) {
	case *rtcp.SenderReport:
		if in := &r.end.in; in.started && message.SSRC == in.ssrc {
			r.readSenderReport(message)
		}
		r.readBlocks(message.Reports)
	case *rtcp.ReceiverReport:
		r.readBlocks(message.Reports)
	}
}

// readSenderReport ties the party's timestamps to the gateway's clock. One offset serves its sound and its picture, so
// they keep their places to each other.
func (r *reports) readSenderReport(report *rtcp.SenderReport) {
	const clockStep, implausible = 2 * time.Second, 10 * time.Second
	e := r.end
	now, party := e.session.now, &e.session.sides[e.side]
	r.lastSR, r.lastSRAt = shortNTP(report.NTPTime), now
	if report.NTPTime == 0 || (e.in.sampledAt(report.RTPTime)-now).Abs() > implausible {
		return
	}
	sent := fromNTP(report.NTPTime)
	if !party.clockKnown || (sent+party.clockOffset-now).Abs() > clockStep {
		party.clockOffset, party.clockKnown = now-sent, true
	}
	e.in.anchorTimestamp, e.in.anchorAt = report.RTPTime, sent+party.clockOffset
}

func (r *reports) readBlocks(blocks []rtcp.ReceptionReport) {
	for _, block := range blocks {
		if block.SSRC == r.end.spec.SSRC {
			r.readBlock(block)
		}
	}
}

func (r *reports) readBlock(block rtcp.ReceptionReport) {
	const longestTrip = 10 * shortNTPRate
	e, now := r.end, r.end.session.now
	if lost := int32(block.TotalLost<<8) >> 8; lost >= 0 { // The field has 24 bits and a sign.
		r.remoteLost = min(uint64(lost), e.out.packets)
		r.mostRemoteLost = max(r.mostRemoteLost, r.remoteLost)
	}
	trip := int32(shortNTP(e.session.relay.ntp(now)) - block.LastSenderReport - block.Delay)
	measured := block.LastSenderReport != 0 && trip < longestTrip
	if measured {
		r.roundTrip = span(max(trip, 1), shortNTPRate)
	}
	if e.videoOut == nil {
		return
	}
	budget := &e.videoOut.link.budget
	budget.Reception(now, float64(block.FractionLost)/256, uint16(block.LastSequenceNumber))
	if measured && block.Delay != 0 { // A phone that leaves the delay out would seem to be behind a long queue.
		budget.MeasuredRoundTrip(now, r.roundTrip)
	}
}

// sendIfDue sends the regular report. That also keeps a NAT's mapping open.
func (r *reports) sendIfDue() {
	e := r.end
	if r.sent == 0 && e.out.packets > 0 {
		r.dueAt, r.frequentLeft = 0, firstReports
	}
	if !e.link.control().ready() || !e.session.reached(r.dueAt) {
		return
	}
	blocks, loss := r.reception()
	var requests []rtcp.Packet
	steered := e.videoIn != nil && e.videoIn.rate.steerable()
	if steered {
		requests = e.videoIn.rate.forReport(loss)
	}
	e.sendRTCP(r.head(blocks), requests...)
	interval := calmReportInterval
	if r.frequentLeft > 0 || loss > 0 || steered {
		interval = frequentReportInterval
		r.frequentLeft = max(r.frequentLeft-1, 0)
	}
	r.packets, r.gaps, r.sent = e.in.packets, e.in.gaps, e.out.packets
	r.dueAt = e.session.now + interval - tickInterval/2
	e.session.wakeAt(r.dueAt)
}

// reception describes what has arrived since the last report.
func (r *reports) reception() (blocks []rtcp.ReceptionReport, loss float64) {
	const mostLost = 1<<23 - 1
	in := &r.end.in
	arrived, missed := in.packets-r.packets, in.gaps-r.gaps
	if arrived == 0 {
		return nil, 0
	}
	loss = float64(missed) / float64(missed+arrived)
	block := rtcp.ReceptionReport{
		SSRC: in.ssrc, FractionLost: uint8(loss * 255), TotalLost: uint32(min(in.lost, mostLost)),
		LastSequenceNumber: in.highest, Jitter: uint32(ticks(in.jitter, in.rate)),
	}
	if r.lastSR != 0 {
		block.LastSenderReport = r.lastSR
		block.Delay = uint32(ticks(r.end.session.now-r.lastSRAt, shortNTPRate))
	}
	return []rtcp.ReceptionReport{block}, loss
}

// head is a sender report if anything was sent since the last report, and else a receiver report.
func (r *reports) head(blocks []rtcp.ReceptionReport) rtcp.Packet {
	const implausible = 15 * time.Second
	e, out := r.end, &r.end.out
	if out.packets == r.sent || !out.started {
		return &rtcp.ReceiverReport{SSRC: e.spec.SSRC, Reports: blocks}
	}
	sampled := e.origin.in.sampledAt(out.source)
	if (sampled - out.at).Abs() > implausible { // The other party has just changed its clock, or only tones were sent.
		sampled = out.at
	}
	return &rtcp.SenderReport{
		SSRC: e.spec.SSRC, NTPTime: e.session.relay.ntp(e.session.now), Reports: blocks,
		RTPTime:     out.timestamp + uint32(ticks(e.session.now-sampled, int64(e.spec.Codec.ClockRate))),
		PacketCount: uint32(out.packets), OctetCount: uint32(out.bytes),
	}
}
