package relay

import (
	"encoding/binary"
	"maps"
	"slices"
	"time"

	"github.com/pion/interceptor/pkg/twcc"
	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	. "jinglesip/internal/testpeer"
	"jinglesip/relay/internal/packet"
)

// viewer is a simulation's receiver. Like a browser, it shows a picture only if it is whole, and a keyframe or the next
// after the last one shown.
type viewer struct {
	transportCC, nacks, reports bool
	// remb, if set, gives its estimate each second from the last one, the rate that arrived and the loss.
	remb     func(last, arrived, loss float64) float64
	estimate float64

	recorder        *twcc.Recorder
	packets         map[uint16]*rtp.Packet
	missing         map[uint16]time.Duration // when each is next asked for
	started         bool
	highest         uint16
	shown           uint32 // the door's number of the last picture
	shownTimestamp  uint32
	ends            []uint16 // of the pictures that have not been shown
	pictureAt       time.Duration
	keyPacketAt     time.Duration
	feedbackAt      time.Duration
	reportAt, pliAt time.Duration
	lastSR          uint32
	lastSRAt        time.Duration
	arrived, missed int // since the last report
	arrivedBytes    int
	outcome         outcome
}

// outcome is what a viewer has got in some time.
type outcome struct {
	from, shownAt, longestStop, lateness time.Duration
	pictures, soundLost                  int
	offeredBytes                         int
}

func (v *viewer) take(s *simulation, data []byte) {
	if isRTCP(data) {
		if report := new(rtcp.SenderReport); report.Unmarshal(data) == nil && report.SSRC == 20 {
			v.lastSR, v.lastSRAt = shortNTP(report.NTPTime), s.now()
		}
		return
	}
	p := new(rtp.Packet)
	Check(s.t, p.Unmarshal(data))
	if p.PayloadType != VP8.ID {
		return
	}
	if number := p.GetExtension(3); number != nil {
		v.recorder.Record(p.SSRC, binary.BigEndian.Uint16(number), s.now().Microseconds())
	}
	v.follow(s, p.SequenceNumber)
	v.arrivedBytes += len(data)
	v.packets[p.SequenceNumber] = p
	if len(p.Payload) > 0 && p.Payload[1] == 0 {
		v.keyPacketAt = s.now()
	}
	if p.Marker {
		v.ends = append(v.ends, p.SequenceNumber)
		slices.Sort(v.ends)
	}
	if p.Marker || p.SequenceNumber != v.highest {
		v.show(s)
	}
}

func (v *viewer) follow(s *simulation, sequence uint16) {
	v.arrived++
	delete(v.missing, sequence)
	if v.started && int16(sequence-v.highest) <= 0 {
		return
	}
	for missing := v.highest + 1; v.started && missing != sequence; missing++ {
		v.missing[missing] = s.now()
		v.missed++
	}
	v.started, v.highest = true, sequence
}

func (v *viewer) show(s *simulation) {
	for _, end := range v.ends {
		first := end
		for v.packets[first] != nil && len(v.packets[first].Payload) > 0 && !packet.StartsVP8Picture(v.packets[first].Payload) {
			first--
		}
		p := v.packets[first]
		if p == nil || len(p.Payload) == 0 || p.Timestamp != v.packets[end].Timestamp {
			continue
		}
		number, key := binary.BigEndian.Uint32(p.Payload[12:]), p.Payload[1] == 0
		if (!key && (v.shown == 0 || number != v.shown+1)) || int32(p.Timestamp-v.shownTimestamp) <= 0 {
			continue
		}
		o := &v.outcome
		if number > v.shown {
			o.pictures++
			o.longestStop = max(o.longestStop, s.now()-o.shownAt)
			o.shownAt, o.lateness = s.now(), s.now()-time.Duration(number-1)*40*time.Millisecond
		}
		v.shown, v.shownTimestamp, v.pictureAt = number, p.Timestamp, s.now()
		v.ends = slices.DeleteFunc(slices.Clone(v.ends), func(other uint16) bool { return other <= end })
		maps.DeleteFunc(v.missing, func(sequence uint16, _ time.Duration) bool { return sequence < end })
	}
	v.ends = v.ends[max(len(v.ends)-50, 0):]
}

// loseThePicture is as if its decoder had failed.
func (v *viewer) loseThePicture() { v.shown = 0 }

func (v *viewer) report(s *simulation) {
	now, roundTrip := s.now(), 2*s.link.delay
	if now-v.feedbackAt < 20*time.Millisecond {
		return
	}
	v.feedbackAt = now
	if v.transportCC && now/(20*time.Millisecond)%4 == 0 {
		s.link.sendBack(s, v.recorder.BuildFeedbackPacket()...)
	}
	var asked []uint16
	for sequence, at := range v.missing {
		switch {
		case v.highest-sequence > 1000:
			delete(v.missing, sequence)
		case v.nacks && at <= now:
			asked, v.missing[sequence] = append(asked, sequence), now+roundTrip+20*time.Millisecond
		}
	}
	if slices.Sort(asked); len(asked) > 0 {
		s.link.sendBack(s, &rtcp.TransportLayerNack{MediaSSRC: 20, Nacks: rtcp.NackPairsFromSequenceNumbers(asked)})
	}
	const eager = 200 * time.Millisecond
	broken := !v.nacks && len(v.missing) > 0
	stuck := v.shown == 0 || broken || now-v.pictureAt > 3*time.Second
	if v.started && stuck && now-v.pliAt > eager && now-v.keyPacketAt > eager {
		v.pliAt = now
		s.link.sendBack(s, &rtcp.PictureLossIndication{MediaSSRC: 20})
	}
	if v.reports && now-v.reportAt >= time.Second && v.arrived > 0 {
		v.sendReport(s)
	}
}

func (v *viewer) sendReport(s *simulation) {
	loss := float64(v.missed) / float64(v.missed+v.arrived)
	block := rtcp.ReceptionReport{SSRC: 20, FractionLost: uint8(255 * loss), LastSequenceNumber: uint32(v.highest), LastSenderReport: v.lastSR, Delay: uint32(ticks(s.now()-v.lastSRAt, shortNTPRate))}
	s.link.sendBack(s, &rtcp.ReceiverReport{Reports: []rtcp.ReceptionReport{block}})
	if v.remb != nil {
		v.estimate = v.remb(v.estimate, 8*float64(v.arrivedBytes), loss)
		s.link.sendBack(s, &rtcp.ReceiverEstimatedMaximumBitrate{Bitrate: float32(v.estimate), SSRCs: []uint32{20}})
	}
	v.reportAt, v.arrived, v.missed, v.arrivedBytes = s.now(), 0, 0, 0
}

// dinoEstimate starts low, follows the loss, and stays near the most that has arrived.
func dinoEstimate() func(last, arrived, loss float64) float64 {
	most := 0.0
	return func(last, arrived, loss float64) float64 {
		switch {
		case last == 0:
			return 256_000
		case loss < 0.02:
			last *= 1.08
		case loss > 0.1:
			last *= 1 - loss/2
		}
		most = max(most, arrived)
		return min(max(last, 0.9*arrived), 1.5*most)
	}
}
