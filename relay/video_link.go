package relay

import (
	"time"

	"github.com/pion/rtcp"

	"jinglesip/mapping"
	"jinglesip/relay/internal/budget"
	"jinglesip/relay/internal/history"
	"jinglesip/relay/internal/pacer"
	"jinglesip/relay/internal/packet"
)

// openPace is for a link that has shown no limit. Ordinary pictures leave at once, and a large keyframe or a replay is
// spread just enough to spare the queues on its way.
var openPace = pacer.Pace{Rate: 30_000_000, Burst: 64 << 10}

// videoLink puts one party's video on the wire, within that party's budget. It is the output of its pacer.
type videoLink struct {
	out          *videoOut
	timestamp    uint32 // of the last packet, for padding
	probing      bool
	keepsHistory bool
	fedBack      bool // transport-wide feedback has come
	pacer        pacer.Pacer
	budget       budget.Estimator
	history      history.History
	alarm        alarm

	tmmbr float64 // the party's last, or Unlimited
	// soundBytes is how much sound the party had been sent at soundAt, with its headers.
	soundBytes uint64
	soundAt    instant
	reports    []budget.Report // room for one message of feedback
}

func (l *videoLink) init(out *videoOut) {
	s := out.end.session
	*l = videoLink{out: out, history: history.New(s.memory), budget: budget.New(), tmmbr: budget.Unlimited}
	l.pacer = pacer.New(s.memory, l, openPace)
	l.alarm = alarm{session: s, ring: l.run}
}

// apply follows the party's description and its TMMBR.
func (l *videoLink) apply() {
	const payloadShare = 0.92 // b= counts IP, UDP and RTP headers too.
	e := l.out.end
	l.keepsHistory = e.agreed(feedbackNACK)
	stated := l.tmmbr
	if e.spec.MaxBitrate != 0 {
		stated = min(stated, payloadShare*float64(e.spec.MaxBitrate))
	}
	l.budget.SetStated(stated)
}

// forget is for a party that may be another device, on another link.
func (l *videoLink) forget() {
	l.budget, l.tmmbr = budget.New(), budget.Unlimited
	l.apply()
}

// push reports false if there is no memory to queue the packet in.
func (l *videoLink) push(p packet.Packet) bool {
	wasIdle := l.pacer.Idle()
	queued := l.pacer.Push(l.out.end.session.now, p)
	if wasIdle && !l.pacer.Idle() {
		l.run()
		l.out.end.session.wake()
	}
	return queued
}

// run sends what is due, and sets the alarm for the rest.
func (l *videoLink) run() {
	e := l.out.end
	if !e.sending {
		return
	}
	if l.probing {
		l.setPace() // which ends the probe on time
	}
	if wait := l.pacer.Run(e.session.now); wait > 0 {
		l.alarm.ringBy(e.session.now + wait)
	}
}

func (l *videoLink) setPace() {
	const burst, smallestBurst = 5 * time.Millisecond, 1500
	now := l.out.end.session.now
	rate, probing := l.budget.Pace(now)
	if l.out.mode == keyframesOnly && !probing {
		rate = min(rate, l.budget.Target()) // The pace is all that holds keyframes to the budget.
	}
	pace := openPace
	sent, _ := l.out.source().meter.Rate(now)
	pace.Rate = max(pace.Rate, 4*sent)
	if rate < pace.Rate {
		pace = pacer.Pace{Rate: rate, Burst: max(int(rate/8*burst.Seconds()), smallestBurst), Pad: probing}
	}
	l.probing = probing
	l.pacer.SetPace(now, pace)
}

// Send implements pacer.Output.
func (l *videoLink) Send(p packet.Packet) int {
	size := l.write(p, 0)
	if size > 0 && !p.Late() {
		l.timestamp = p.Timestamp
		l.out.recovery.sent(p.Header, l.out.end.out.newest())
	}
	return size
}

// Pad implements pacer.Output.
func (l *videoLink) Pad() int {
	const mostPadding = 255
	return l.write(packet.Packet{Header: packet.Header{Timestamp: l.timestamp}}, mostPadding)
}

func (l *videoLink) write(p packet.Packet, padding byte) int {
	e := l.out.end
	data := e.seal(p, e.wire.payloadType, padding)
	if data == nil {
		if len(p.Payload) > 0 && !p.Late() { // A claim has held it back, which leaves no gap for the party to notice.
			l.out.recovery.queued = false
			l.out.source().keyframes.wantSoon()
		}
		return 0
	}
	size := len(data) + udpOverhead
	if !p.Late() {
		index := e.out.newest()
		l.budget.Skipped(p.Lost)
		l.budget.Sent(e.session.now, uint16(index), size, e.wire.transportCC != 0)
		if l.keepsHistory {
			l.history.Add(e.session.now, index, data)
		}
	}
	e.link.rtp.queue(data)
	return size
}

// Resend implements pacer.Output.
func (l *videoLink) Resend() int {
	e := l.out.end
	index, data := l.history.Next(e.session.now)
	if data == nil {
		return 0
	}
	size := len(data) + udpOverhead
	e.link.rtp.queue(append(e.session.out.Space(), data...))
	l.budget.Resent(uint16(index), size)
	l.out.recovery.resent(index)
	e.session.relay.metrics.resent.WithLabelValues(e.side.String()).Inc()
	return size
}

func (l *videoLink) handleNACK(nack *rtcp.TransportLayerNack) {
	e := l.out.end
	l.history.SetRoundTrip(l.budget.RoundTrip())
	asked := 0
	for _, pair := range nack.Nacks {
		for sequence := range pair.Range {
			asked++
			index := l.indexOf(sequence)
			answer := l.history.Request(e.session.now, index)
			l.budget.NACKed(e.session.now, sequence, answer == history.RepeatedRequest)
			if answer == history.Gone {
				l.out.recovery.beyondRepair(index)
			}
		}
	}
	e.session.relay.metrics.nacks.WithLabelValues(e.side.String(), "received").Add(float64(asked))
	if l.history.Pending() {
		l.pacer.ResendsWaiting()
		l.run()
		e.session.wake()
	}
}

// handleFeedback reads transport-wide feedback (draft-holmer-rmcat-transport-wide-cc-extensions-01, section 3.1).
func (l *videoLink) handleFeedback(feedback *rtcp.TransportLayerCC) {
	const referenceUnit, mostReports = 64 * time.Millisecond, 4096
	reports, deltas := l.reports[:0], feedback.RecvDeltas
	at := time.Duration(feedback.ReferenceTime) * referenceUnit
	for _, symbol := range statusSymbols(feedback, mostReports) {
		report := budget.Report{Sequence: feedback.BaseSequenceNumber + uint16(len(reports))}
		hasDelta := symbol == rtcp.TypeTCCPacketReceivedSmallDelta || symbol == rtcp.TypeTCCPacketReceivedLargeDelta
		if hasDelta && len(deltas) > 0 {
			at += time.Duration(deltas[0].Delta) * time.Microsecond
			deltas = deltas[1:]
			report.Received, report.At = true, at
		}
		reports = append(reports, report)
	}
	l.reports = reports
	if !l.fedBack {
		l.fedBack = true
		l.resendStart(feedback.BaseSequenceNumber)
	}
	l.budget.Feedback(l.out.end.session.now, reports)
}

// resendStart repairs the loss of the stream's first packets, which the party cannot know to ask for. They are lost
// whenever they overtake the end of the handshake.
func (l *videoLink) resendStart(firstReceived uint16) {
	const most = 1024
	start, end := l.out.recovery.first, l.indexOf(firstReceived)
	for index := start; index < end && index < start+most; index++ {
		l.history.Request(l.out.end.session.now, index)
	}
	if l.history.Pending() {
		l.pacer.ResendsWaiting()
	}
}

// indexOf returns the latest index that was sent with a sequence number.
func (l *videoLink) indexOf(sequence uint16) uint64 {
	newest := l.out.end.out.newest()
	return newest - uint64(uint16(newest)-sequence)
}

func statusSymbols(feedback *rtcp.TransportLayerCC, most int) []uint16 {
	count := min(int(feedback.PacketStatusCount), most)
	symbols := make([]uint16, 0, count)
	for _, chunk := range feedback.PacketChunks {
		switch chunk := chunk.(type) {
		case *rtcp.RunLengthChunk:
			for range min(int(chunk.RunLength), count-len(symbols)) {
				symbols = append(symbols, chunk.PacketStatusSymbol)
			}
		case *rtcp.StatusVectorChunk:
			symbols = append(symbols, chunk.SymbolList[:min(len(chunk.SymbolList), count-len(symbols))]...)
		}
	}
	return symbols
}

// measureSound tells the budget how much of the link the party's sound takes.
func (l *videoLink) measureSound() {
	const span = 500 * time.Millisecond
	e := l.out.end
	now := e.session.now
	if now-l.soundAt < span {
		return
	}
	sound := &e.session.end(mapping.Audio, e.side).out
	bytes := sound.bytes + sound.packets*packet.Overhead
	if l.soundAt != 0 {
		l.budget.SetSound(8 * float64(bytes-l.soundBytes) / (now - l.soundAt).Seconds())
	}
	l.soundBytes, l.soundAt = bytes, now
}

func (l *videoLink) tick() {
	l.history.SetRoundTrip(l.budget.RoundTrip())
	l.history.Expire(l.out.end.session.now)
}

// abandon drops what waits to be sent or resent, because a keyframe is to replace it.
func (l *videoLink) abandon() {
	e := l.out.end
	e.session.relay.metrics.drops[dropCongestion].Add(float64(l.pacer.Clear()))
	l.history.Clear()
	l.out.recovery.abandoned(e.out.next)
}

func (l *videoLink) stop() {
	l.alarm.stop()
	l.pacer.Clear()
	l.history.Clear()
	l.out.recovery.abandoned(l.out.end.out.next)
}
