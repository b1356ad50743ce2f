package budget

import (
	"cmp"
	"slices"
	"time"
)

// Report is what transport-wide feedback says of one packet.
type Report struct {
	Sequence uint16
	Received bool
	At       time.Duration // on the party's clock
}

// remembered is how many packets await their report: four seconds of 8 Mbit/s.
const remembered = 4096

// feedback matches reports with the packets that were sent.
type feedback struct {
	packets  []sentPacket // by sequence number; see remember
	heardAt  time.Duration
	heard    bool
	arrivals []arrival // room for those of one message
}

type sentPacket struct {
	at       time.Duration
	sequence uint16
	size     uint16
	fate     fate
	resent   bool
}

type fate uint8

const (
	neverSent fate = iota
	unreported
	reportedLost
	arrived
)

// arrival is a packet that has crossed the link.
type arrival struct {
	sentAt, at time.Duration
	size       int
	// timed is false for a resent packet, since it is not known which copy has arrived.
	timed bool
	// lostBefore counts the packets just before this one that were lost.
	lostBefore int
}

// remember keeps a note of each packet from now on. That is needless for a party that reports nothing.
func (f *feedback) remember() {
	if f.packets == nil {
		f.packets = make([]sentPacket, remembered)
	}
}

func (f *feedback) sent(now time.Duration, sequence uint16, size int) {
	if f.packets != nil {
		f.packets[sequence%remembered] = sentPacket{at: now, sequence: sequence, size: uint16(size), fate: unreported}
	}
}

func (f *feedback) find(sequence uint16) *sentPacket {
	if f.packets == nil {
		return nil
	}
	p := &f.packets[sequence%remembered]
	if p.sequence != sequence || p.fate == neverSent {
		return nil
	}
	return p
}

func (f *feedback) resent(sequence uint16) {
	if p := f.find(sequence); p != nil {
		p.resent = true
	}
}

// flows reports whether the party sends feedback. That is exact and prompt, so its other reports are then not needed.
func (f *feedback) flows(now time.Duration) bool {
	const silence = 5 * time.Second
	return f.heard && now-f.heardAt < silence
}

// Feedback takes one message of transport-wide feedback, in the order of its sequence numbers.
func (e *Estimator) Feedback(now time.Duration, reports []Report) {
	arrivals := e.match(reports)
	if len(arrivals) == 0 {
		return
	}
	e.feedback.heard, e.feedback.heardAt = true, now
	slices.SortStableFunc(arrivals, func(a, b arrival) int { return cmp.Compare(a.at, b.at) })
	if newest := arrivals[len(arrivals)-1]; newest.timed && e.reports.trips.lowest == 0 {
		e.roundTrip = now - newest.sentAt
	}
	for _, a := range arrivals {
		e.probe.arrived(now, a, a.sentAt >= e.lastSentAt)
	}
	e.judgeDelay(now, arrivals)
	e.judgeLostPackets(now)
}

// match returns the packets that are newly known to have arrived, and counts those that were lost.
func (e *Estimator) match(reports []Report) []arrival {
	arrivals := e.feedback.arrivals[:0]
	lost := 0
	for _, r := range reports {
		p := e.feedback.find(r.Sequence)
		if p == nil || p.fate == arrived {
			continue
		}
		firstTry := r.Received && p.fate == unreported && !p.resent
		if p.fate == unreported && p.at >= e.congestedAt {
			e.loss.window.add(p.at, int(p.size), firstTry)
		}
		if p.fate == unreported && !firstTry {
			lost++
		}
		p.fate = reportedLost
		if !r.Received {
			continue
		}
		p.fate = arrived
		a := arrival{sentAt: p.at, at: r.At, size: int(p.size), timed: firstTry}
		if firstTry {
			a.lostBefore, lost = lost, 0
		}
		arrivals = append(arrivals, a)
	}
	e.feedback.arrivals = arrivals
	return arrivals
}
