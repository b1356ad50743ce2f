// Package pacer spreads one party's video over time, so that it leaves no faster than the link carries it. Resends go
// before new video, and padding fills only what is left of a probe. Sound never passes here: its rate is taken off
// before the pacer is given its own.
package pacer

import (
	"time"

	"jinglesip/relay/internal/buffer"
	"jinglesip/relay/internal/packet"
)

// Output puts packets on the wire. Its methods return how many bytes of the link they have used.
type Output interface {
	// Resend sends the next packet that the party has asked for again. It returns 0 if there is none.
	Resend() int
	Send(packet.Packet) int
	// Pad sends a packet that has only padding. It returns 0 if it cannot.
	Pad() int
}

// Pace is how fast packets may leave.
type Pace struct {
	Rate  float64 // in bit/s
	Burst int     // how many bytes may leave at once after a pause
	// Pad says that the rate is to be reached even if there is not enough to send.
	Pad bool
}

// shortestWait bounds how often a pacer needs its timer.
const shortestWait = 2 * time.Millisecond

// Pacer is a token bucket with a queue. Times are on any one monotonic clock.
type Pacer struct {
	pace       Pace
	tokens     float64 // in bytes; a packet may leave while there are any, and may overdraw them
	refilledAt time.Duration
	output     Output
	// resendsWait says that the output may have something to resend.
	resendsWait bool
	// inPicture says that the last packet was not the end of its picture, which padding must not interrupt.
	inPicture bool

	queue buffer.Queue[queued]
	bytes int
}

type queued struct {
	packet.Header
	at time.Duration
}

// New makes an idle pacer. Its owner must Clear it in the end.
func New(account *buffer.Account, output Output, pace Pace) Pacer {
	return Pacer{pace: pace, output: output, queue: buffer.NewQueue[queued](account, buffer.Essential)}
}

// SetPace changes the pace. Run must follow.
func (p *Pacer) SetPace(now time.Duration, pace Pace) {
	p.refill(now)
	p.pace = pace
	p.tokens = min(p.tokens, float64(pace.Burst))
}

func (p *Pacer) refill(now time.Duration) {
	if now != p.refilledAt {
		earned := (now - p.refilledAt).Seconds() * p.pace.Rate / 8
		p.tokens = min(p.tokens+earned, float64(p.pace.Burst))
		p.refilledAt = now
	}
}

// Push sends a packet at once if it is its turn. Else it queues a copy, and Run must follow. It reports false if there
// is no memory for the copy.
func (p *Pacer) Push(now time.Duration, next packet.Packet) bool {
	p.refill(now)
	if p.tokens > 0 && p.Idle() {
		p.send(next)
		return true
	}
	if !p.queue.Push(queued{next.Header, now}, next.Payload) {
		return false
	}
	p.bytes += next.WireSize()
	return true
}

func (p *Pacer) send(next packet.Packet) {
	p.tokens -= float64(p.output.Send(next))
	if !next.Late() {
		p.inPicture = !next.Marker
	}
}

// ResendsWaiting tells the pacer that the output has packets to resend. Run must follow.
func (p *Pacer) ResendsWaiting() { p.resendsWait = true }

// Idle reports whether nothing waits to be sent.
func (p *Pacer) Idle() bool { return p.queue.Len() == 0 && !p.resendsWait }

// Run sends what is due, and returns how soon it must be called again. Zero means that it has no more to do.
func (p *Pacer) Run(now time.Duration) time.Duration {
	p.refill(now)
	for p.tokens > 0 && p.sendNext() {
	}
	if p.Idle() && !p.pace.Pad {
		return 0
	}
	untilTokens := time.Duration(-p.tokens * 8 / p.pace.Rate * float64(time.Second))
	return max(untilTokens, shortestWait)
}

// sendNext reports false if there is nothing to send.
func (p *Pacer) sendNext() bool {
	switch {
	case p.resendsWait:
		size := p.output.Resend()
		p.tokens -= float64(size)
		p.resendsWait = size > 0
		return true
	case p.queue.Len() > 0:
		note, payload := p.queue.At(0)
		next := packet.Packet{Header: note.Header, Payload: payload}
		p.send(next)
		p.bytes -= next.WireSize()
		p.queue.Pop()
		return true
	case p.pace.Pad && !p.inPicture:
		size := p.output.Pad()
		p.tokens -= float64(size)
		return size > 0
	}
	return false
}

// Waited is how long the oldest packet of the queue has waited.
func (p *Pacer) Waited(now time.Duration) time.Duration {
	if p.queue.Len() == 0 {
		return 0
	}
	oldest, _ := p.queue.At(0)
	return now - oldest.at
}

// Backlog is how long the queue will take to leave at the present pace.
func (p *Pacer) Backlog() time.Duration {
	return time.Duration(float64(p.bytes) * 8 / p.pace.Rate * float64(time.Second))
}

// Clear drops the queue, and returns how many packets it had.
func (p *Pacer) Clear() int {
	dropped := p.queue.Len()
	p.queue.Clear()
	p.bytes = 0
	return dropped
}
