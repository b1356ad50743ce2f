package relay

import (
	"encoding/binary"

	"github.com/pion/rtcp"
)

// What pion/rtcp has no type for: the FIR of RFC 2032, and the TMMBR and TMMBN of RFC 5104.
const (
	typeOldFIR               = 192
	formatTMMBR, formatTMMBN = 3, 4
)

// shortestRTCP is a header and the sender's SSRC.
const shortestRTCP = 8

// CNAME is the canonical name of all the gateway's streams, which tells a receiver to play them in step.
const CNAME = "jinglesip"

// handleRTCP takes a compound packet apart itself, so that one odd part does not cost the others.
func (l *link) handleRTCP(data []byte) {
	for len(data) >= shortestRTCP {
		size := 4 * (1 + int(binary.BigEndian.Uint16(data[2:])))
		if !isVersion2(data) || size > len(data) {
			l.session.drop(dropMalformed)
			break
		}
		l.handleRTCPPart(data[:size])
		data = data[size:]
	}
	if l.video != nil {
		l.video.videoOut.adaptation.update()
	}
}

func (l *link) handleRTCPPart(part []byte) {
	switch rtcp.PacketType(part[1]) {
	case rtcp.TypeSourceDescription, rtcp.TypeApplicationDefined, rtcp.TypeExtendedReport, rtcp.TypeGoodbye:
		return
	}
	messages, _ := rtcp.Unmarshal(part) // What it refuses may still be a type of our own.
	for _, message := range messages {
		for _, e := range l.ends() {
			if e != nil {
				e.reports.read(message)
			}
		}
		if l.video != nil {
			l.video.videoOut.handleFeedback(message)
		}
	}
	if l.video != nil {
		l.video.videoOut.handleUntypedFeedback(part)
	}
}

// handleFeedback takes most requests whatever SSRC they name, since phones often name none or their own.
func (v *videoOut) handleFeedback(message rtcp.Packet) {
	switch message := message.(type) {
	case *rtcp.PictureLossIndication, *rtcp.FullIntraRequest:
		v.recovery.requested()
	case *rtcp.TransportLayerNack:
		if message.MediaSSRC == v.end.spec.SSRC {
			v.link.handleNACK(message)
		}
	case *rtcp.TransportLayerCC:
		v.link.handleFeedback(message)
	case *rtcp.ReceiverEstimatedMaximumBitrate:
		v.link.budget.REMB(v.end.session.now, float64(message.Bitrate))
	}
}

func (v *videoOut) handleUntypedFeedback(part []byte) {
	const formatBits, entryAt, tmmbrSize = 0x1f, 16, 20
	isTMMBR := rtcp.PacketType(part[1]) == rtcp.TypeTransportSpecificFeedback && part[0]&formatBits == formatTMMBR
	switch {
	case part[1] == typeOldFIR:
		v.recovery.requested()
	case isTMMBR && len(part) >= tmmbrSize:
		entry := binary.BigEndian.Uint32(part[entryAt:])
		v.link.tmmbr = tmmbrRate(entry)
		v.link.apply()
		v.end.sendFeedback(bitrateMessage(formatTMMBN, v.end.spec.SSRC, senderOf(part), entry))
	}
}

// sendFeedback sends messages in a compound packet, as a party without reduced-size RTCP needs them.
func (e *end) sendFeedback(messages ...rtcp.Packet) {
	if len(messages) > 0 {
		e.sendRTCP(&rtcp.ReceiverReport{SSRC: e.spec.SSRC}, messages...)
	}
}

func (e *end) sendRTCP(report rtcp.Packet, messages ...rtcp.Packet) {
	const largest = 8 << 10
	if e.link == nil {
		return
	}
	path := e.link.control()
	if !path.ready() || !path.carriesRTCP() {
		return
	}
	data, err := rtcp.Marshal(append([]rtcp.Packet{report, rtcp.NewCNAMESourceDescription(e.spec.SSRC, CNAME)}, messages...))
	if err != nil || len(data) > largest {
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
