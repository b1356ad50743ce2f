// Package reorder holds the video packets behind a gap while the missing ones may still come. Phones cope badly with
// late packets, and repacking and conversion need them in order. Without loss it holds nothing.
package reorder

import (
	"bytes"
	"slices"
	"time"

	"jinglesip/relay/internal/packet"
)

// Past these bounds the oldest gap is given up. They hold a second of 8 Mbit/s, or a large keyframe and what follows it.
const (
	mostBytes   = 1 << 20
	mostPackets = 1000
)

// Output takes the packets in order.
type Output interface{ Ordered(packet.Packet) }

// Buffer puts one stream in order. Times are on any one monotonic clock.
type Buffer struct {
	output Output
	next   uint16
	held   []held // in sequence order
	bytes  int
}

type held struct {
	packet.Packet
	since time.Duration
}

// New makes a buffer. It sets Lost in each packet that it delivers: to the size of a gap that it has given up, or for a
// packet that comes after that, to minus its distance from the newest.
func New(output Output) Buffer { return Buffer{output: output} }

// Push takes a packet that is no duplicate.
func (b *Buffer) Push(now time.Duration, p packet.Packet) {
	if p.Fresh {
		for b.Waiting() {
			b.giveUpGap()
		}
		b.next = p.Sequence
	}
	switch ahead := int16(p.Sequence - b.next); {
	case ahead < 0:
		p.Lost = int(ahead) + 1
		b.output.Ordered(p)
	case ahead == 0:
		p.Lost = 0
		b.next++
		b.output.Ordered(p)
		b.releaseUpToGap()
	default:
		b.hold(now, p)
	}
}

func (b *Buffer) hold(now time.Duration, p packet.Packet) {
	p.Payload = bytes.Clone(p.Payload)
	place, _ := slices.BinarySearchFunc(b.held, p.Sequence, func(h held, sequence uint16) int { return int(int16(h.Sequence - sequence)) })
	b.held = slices.Insert(b.held, place, held{p, now})
	b.bytes += len(p.Payload)
	for len(b.held) > mostPackets || b.bytes > mostBytes {
		b.giveUpGap()
	}
}

func (b *Buffer) releaseUpToGap() {
	for b.Waiting() && b.held[0].Sequence == b.next {
		b.releaseFirst()
	}
}

func (b *Buffer) releaseFirst() {
	p := b.held[0].Packet
	b.held[0] = held{}
	b.held = b.held[1:]
	b.bytes -= len(p.Payload)
	p.Lost = int(p.Sequence - b.next)
	b.next = p.Sequence + 1
	b.output.Ordered(p)
}

func (b *Buffer) giveUpGap() {
	b.releaseFirst()
	b.releaseUpToGap()
}

// Waiting reports whether packets are held behind a gap.
func (b *Buffer) Waiting() bool { return len(b.held) > 0 }

// GiveUpBefore gives up the gaps that have been open since a time, or longer.
func (b *Buffer) GiveUpBefore(deadline time.Duration) {
	for b.Waiting() && b.held[0].since <= deadline {
		b.giveUpGap()
	}
}

// Missing lists the sequence numbers that the buffer waits for.
func (b *Buffer) Missing() (missing []uint16) {
	sequence := b.next
	for _, h := range b.held {
		for ; sequence != h.Sequence; sequence++ {
			missing = append(missing, sequence)
		}
		sequence++
	}
	return missing
}
