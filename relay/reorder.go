package relay

import (
	"bytes"
	"slices"
	"time"

	"github.com/pion/rtcp"
)

// reorderBuffer holds the video packets behind a gap while the missing ones are asked for. Phones cope badly with
// late packets, and repacking and conversion need them in order. Without loss it holds nothing.
type reorderBuffer struct {
	next  uint16
	held  []heldPacket // in sequence order
	bytes int
	timer *time.Timer
}

type heldPacket struct {
	packet
	since instant
}

const (
	mostHeldBytes = 256 << 10
	mostHeld      = window / 2
)

func (e *end) reorder(p *packet) {
	b := &e.order
	if p.fresh {
		for len(b.held) > 0 {
			e.giveUpGap()
		}
		b.next = p.sequence
	}
	switch ahead := int16(p.sequence - b.next); {
	case ahead < 0:
		p.lost = int(ahead) + 1
		e.deliver(p)
	case ahead == 0:
		p.lost, b.next = 0, b.next+1
		e.deliver(p)
		e.releaseHeld()
	default:
		e.hold(p)
	}
}

func (e *end) hold(p *packet) {
	b, held := &e.order, heldPacket{*p, e.session.now}
	held.payload = bytes.Clone(p.payload)
	i, _ := slices.BinarySearchFunc(b.held, p.sequence, func(h heldPacket, sequence uint16) int { return int(int16(h.sequence - sequence)) })
	b.held, b.bytes = slices.Insert(b.held, i, held), b.bytes+len(p.payload)
	if p.lost > 0 {
		e.askAgain(p.sequence-uint16(p.lost), p.sequence)
	}
	if len(b.held) == 1 {
		e.after(&b.timer, e.retryInterval(), (*end).chaseGaps)
	}
	for len(b.held) > mostHeld || b.bytes > mostHeldBytes {
		e.giveUpGap()
	}
}

func (e *end) releaseHeld() {
	for b := &e.order; len(b.held) > 0 && b.held[0].sequence == b.next; {
		e.releaseFirst()
	}
}

func (e *end) releaseFirst() {
	b := &e.order
	p := b.held[0].packet
	p.lost, b.next = int(p.sequence-b.next), p.sequence+1
	b.held, b.bytes = slices.Delete(b.held, 0, 1), b.bytes-len(p.payload)
	e.deliver(&p)
}

func (e *end) giveUpGap() {
	e.wantKeyframe()
	e.releaseFirst()
	e.releaseHeld()
}

func (e *end) retryInterval() time.Duration {
	return min(max(e.reports.roundTrip*5/4, 30*time.Millisecond), 250*time.Millisecond)
}

// patience is how long a gap may hold the picture up: a few round trips for a party that resends, and else just long
// enough for packets that have changed places.
func (e *end) patience() time.Duration {
	if !e.agreed("nack") {
		return 30 * time.Millisecond
	}
	return min(max(4*e.reports.roundTrip, 300*time.Millisecond), 700*time.Millisecond)
}

func (e *end) chaseGaps() {
	b := &e.order
	for len(b.held) > 0 && e.session.now-b.held[0].since >= e.patience() {
		e.giveUpGap()
	}
	if len(b.held) > 0 {
		e.askAgain(b.next, b.held[len(b.held)-1].sequence)
		e.after(&b.timer, e.retryInterval(), (*end).chaseGaps)
	}
}

// askAgain sends a NACK for the packets of a range that are missing.
func (e *end) askAgain(from, to uint16) {
	if !e.agreed("nack") {
		return
	}
	var missing []uint16
	for sequence := from; sequence != to; sequence++ {
		if !e.in.has(sequence) {
			missing = append(missing, sequence)
		}
	}
	if len(missing) > 0 {
		e.session.relay.metrics.nacks.WithLabelValues(e.side.String(), "sent").Add(float64(len(missing)))
		e.sendFeedback(&rtcp.TransportLayerNack{SenderSSRC: e.spec.SSRC, MediaSSRC: e.in.ssrc, Nacks: rtcp.NackPairsFromSequenceNumbers(missing)})
	}
}
