package relay

import (
	"encoding/binary"
	"time"

	"github.com/pion/rtcp"

	"jinglesip/mapping"
)

// What pion/rtcp has no type for: the FIR of RFC 2032, and the TMMBR and TMMBN of RFC 5104.
const (
	typeOldFIR               = 192
	formatTMMBR, formatTMMBN = 3, 4
)

// CNAME is the canonical name of all the gateway's streams, which tells a receiver to play them in step.
const CNAME = "jinglesip"

// reports is the state of RTCP's reports with one party, for one medium.
type reports struct {
	dueAt      instant
	brisk      int // how many more come at the short interval
	remoteLost uint64
	roundTrip  time.Duration

	lastSR   uint32 // the middle of the NTP time in the party's last sender report
	lastSRAt instant

	// As they were at the last report.
	packets, gaps uint64
	sent          uint64
}

// ntpEpoch is the Unix epoch in NTP's seconds.
const ntpEpoch = 2208988800

func (r *Relay) ntp(at instant) uint64 {
	t := r.epoch.Add(at)
	return uint64(t.Unix()+ntpEpoch)<<32 | uint64(t.Nanosecond())<<32/1e9
}

func fromNTP(ntp uint64) time.Duration {
	return time.Duration(ntp>>32)*time.Second + time.Duration(ntp&0xffffffff*1e9>>32)
}

// handleRTCP takes a compound packet apart itself, so that one odd part does not cost the others.
func (l *link) handleRTCP(data []byte) {
	for len(data) >= 8 {
		size := 4 * (1 + int(binary.BigEndian.Uint16(data[2:])))
		if data[0]>>6 != 2 || size > len(data) {
			l.session.drop(dropMalformed)
			return
		}
		part := data[:size]
		data = data[size:]
		switch rtcp.PacketType(part[1]) {
		case rtcp.TypeSourceDescription, rtcp.TypeApplicationDefined, rtcp.TypeExtendedReport, rtcp.TypeGoodbye:
			continue
		}
		parsed, _ := rtcp.Unmarshal(part) // what it refuses may still be a type of our own
		for _, e := range l.session.ends {
			if e.link != l {
				continue
			}
			if e.kind == mapping.Video {
				e.handleUntyped(part)
			}
			for _, p := range parsed {
				e.handleRTCP(p)
			}
		}
	}
}

func (e *end) handleUntyped(part []byte) {
	switch {
	case part[1] == typeOldFIR:
		e.keyframeRequested()
	case part[1] == byte(rtcp.TypeTransportSpecificFeedback) && part[0]&0x1f == formatTMMBR && len(part) >= 20:
		entry := binary.BigEndian.Uint32(part[16:])
		e.peer.limitRate(float64(entry>>9&0x1ffff)*float64(uint64(1)<<(entry>>26)), 0)
		e.sendFeedback(bitrateMessage(formatTMMBN, e.spec.SSRC, binary.BigEndian.Uint32(part[4:]), entry))
	}
}

// handleRTCP takes requests for video whatever SSRC they name, since phones often name none or their own.
func (e *end) handleRTCP(packet rtcp.Packet) {
	video := e.kind == mapping.Video
	switch p := packet.(type) {
	case *rtcp.SenderReport:
		if e.in.started && p.SSRC == e.in.ssrc {
			e.handleSenderReport(p)
		}
		e.handleReception(p.Reports)
	case *rtcp.ReceiverReport:
		e.handleReception(p.Reports)
	case *rtcp.PictureLossIndication, *rtcp.FullIntraRequest:
		if video {
			e.keyframeRequested()
		}
	case *rtcp.TransportLayerNack:
		if p.MediaSSRC == e.spec.SSRC {
			e.resend(p)
		}
	case *rtcp.ReceiverEstimatedMaximumBitrate:
		if video {
			e.peer.limitRate(float64(p.Bitrate), 10*time.Second)
		}
	}
}

// handleSenderReport ties the party's timestamps to the gateway's clock. One offset serves its sound and its picture,
// so they keep their places to each other.
func (e *end) handleSenderReport(report *rtcp.SenderReport) {
	const clockStep = 2 * time.Second
	now, party := e.session.now, &e.session.sides[e.side]
	e.reports.lastSR, e.reports.lastSRAt = uint32(report.NTPTime>>16), now
	if report.NTPTime == 0 || (e.in.sampledAt(report.RTPTime)-now).Abs() > 5*clockStep {
		return
	}
	sent := fromNTP(report.NTPTime)
	if !party.clockKnown || (sent+party.clockOffset-now).Abs() > clockStep {
		party.clockOffset, party.clockKnown = now-sent, true
	}
	e.in.anchorTimestamp, e.in.anchorAt = report.RTPTime, sent+party.clockOffset
}

func (e *end) handleReception(blocks []rtcp.ReceptionReport) {
	for _, block := range blocks {
		if block.SSRC != e.spec.SSRC {
			continue
		}
		if lost := int32(block.TotalLost<<8) >> 8; lost >= 0 {
			e.reports.remoteLost = min(uint64(lost), e.out.packets)
		}
		if trip := int32(uint32(e.session.relay.ntp(e.session.now)>>16) - block.LastSenderReport - block.Delay); block.LastSenderReport != 0 && trip < 10<<16 {
			e.reports.roundTrip = span(max(trip, 1), 1<<16)
		}
		e.peer.rate.farLoss = float64(block.FractionLost) / 256
	}
}

// Reports are brisk while a stream starts, loses packets or has its rate steered. Else they come a little more often
// than RFC 3550 asks.
const (
	briskReportInterval = time.Second
	calmReportInterval  = 4 * time.Second
	firstReports        = 2
)

// report sends the regular report, if it is due. It also keeps a NAT's mapping open.
func (e *end) report() {
	r := &e.reports
	if r.sent == 0 && e.out.packets > 0 {
		r.dueAt, r.brisk = 0, firstReports
	}
	if !e.link.control().ready() || !e.session.reached(r.dueAt) {
		return
	}
	var blocks []rtcp.ReceptionReport
	loss := 0.0
	if in := &e.in; in.packets > r.packets {
		loss = float64(in.gaps-r.gaps) / float64(in.gaps-r.gaps+in.packets-r.packets)
		block := rtcp.ReceptionReport{
			SSRC: in.ssrc, FractionLost: uint8(loss * 255), TotalLost: uint32(min(in.lost, 1<<23-1)),
			LastSequenceNumber: in.highest, Jitter: uint32(ticks(in.jitter, in.rate)),
		}
		if r.lastSR != 0 {
			block.LastSenderReport, block.Delay = r.lastSR, uint32(ticks(e.session.now-r.lastSRAt, 1<<16))
		}
		blocks = append(blocks, block)
	}
	var head rtcp.Packet = &rtcp.ReceiverReport{SSRC: e.spec.SSRC, Reports: blocks}
	if out := &e.out; out.packets > r.sent && out.started {
		sampled := e.peer.in.sampledAt(out.source)
		if (sampled - out.at).Abs() > 15*time.Second { // the other party has just changed its clock, or only tones were sent
			sampled = out.at
		}
		head = &rtcp.SenderReport{
			SSRC: e.spec.SSRC, NTPTime: e.session.relay.ntp(e.session.now), Reports: blocks,
			RTPTime:     out.timestamp + uint32(ticks(e.session.now-sampled, int64(e.spec.Codec.ClockRate))),
			PacketCount: uint32(out.packets), OctetCount: uint32(out.bytes),
		}
	}
	e.sendRTCP(head, e.steerRate(loss)...)
	interval := calmReportInterval
	if r.brisk > 0 || loss > 0 || e.steered() {
		interval, r.brisk = briskReportInterval, max(r.brisk-1, 0)
	}
	r.dueAt, r.packets, r.gaps, r.sent = e.session.now+interval-tickInterval/2, e.in.packets, e.in.gaps, e.out.packets
	e.session.wakeAt(r.dueAt)
}

// sendFeedback sends messages in a compound packet, as a party without reduced-size RTCP needs them.
func (e *end) sendFeedback(messages ...rtcp.Packet) {
	if len(messages) > 0 {
		e.sendRTCP(&rtcp.ReceiverReport{SSRC: e.spec.SSRC}, messages...)
	}
}

func (e *end) sendRTCP(report rtcp.Packet, messages ...rtcp.Packet) {
	if e.link == nil {
		return
	}
	path := e.link.control()
	if !path.ready() || !path.rtcp && !e.link.spec.RTCPMux {
		return
	}
	data, err := rtcp.Marshal(append([]rtcp.Packet{report, rtcp.NewCNAMESourceDescription(e.spec.SSRC, CNAME)}, messages...))
	const room = 8 << 10
	if err != nil || len(data) > room {
		return
	}
	space := e.session.out.Space()
	if path.encrypt != nil {
		data, err = path.encrypt.sealRTCP(space, data, e.spec.SSRC, e.out.rtcpIndex)
		e.out.rtcpIndex++
	}
	if err == nil {
		path.queue(append(space, data...))
	}
}
