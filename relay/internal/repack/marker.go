package repack

import (
	"time"

	"jinglesip/relay/internal/packet"
)

// trust is how far a sender's markers are believed.
type trust uint8

const (
	// onTrial is a new sender. Its first picture is a keyframe that may not come again soon, so no risk is taken with it.
	onTrial trust = iota
	// trusted markers pass as they are, at no cost.
	trusted
	// distrusted senders have dropped a marker or added one.
	distrusted
)

// trialPictures is how many pictures must end rightly before a sender is trusted.
const trialPictures = 3

// How long a packet waits for its successor to show whether it ends its picture.
const (
	// The rest of a picture follows at once, and a sender on trial is likely to be right.
	markedWait = 10 * time.Millisecond
	// The next picture usually comes sooner than this.
	longestWait = 120 * time.Millisecond
)

// FramerOutput takes the packets that have the right marker.
type FramerOutput interface{ Framed(packet.Packet) }

// Framer sets the marker bit of H.264 and VP8 on the last packet of each picture, and on no other. Some PBXs drop the
// bit and some add it, and a browser then shows nothing. Times are on any one monotonic clock.
type Framer struct {
	output   FramerOutput
	trust    trust
	pictures uint8 // that have ended rightly during the trial

	last    packet.Header // with the sender's marker
	started bool
	holding bool

	held   packet.Packet
	mayEnd bool // the held packet could be the last of a picture
	due    time.Duration
}

// NewFramer makes a framer.
func NewFramer(output FramerOutput) Framer { return Framer{output: output} }

// Push takes the next packet of a stream that is in order but for late ones. It reports whether it has just found that
// a picture was passed on with a wrong marker, which only a keyframe mends.
func (f *Framer) Push(now time.Duration, p packet.Packet, format packet.Format) (damaged bool) {
	if p.Late() {
		f.releaseAsSent()
		f.output.Framed(p)
		return false
	}
	if len(p.Payload) == 0 || (format != packet.H264 && format != packet.VP8) {
		f.Release()
		f.started = false
		f.output.Framed(p)
		return false
	}
	mayEnd := format == packet.VP8 || packet.MayEndH264Picture(p.Payload)
	p.Marker = p.Marker && mayEnd
	damaged = f.settleLast(p, format)
	f.last, f.started = p.Header, true
	if f.trust == trusted {
		f.output.Framed(p)
	} else {
		f.hold(now, p, mayEnd)
	}
	return damaged
}

// settleLast learns from a packet whether the one before it ended a picture.
func (f *Framer) settleLast(p packet.Packet, format packet.Format) (damaged bool) {
	if p.Fresh {
		f.Release()
		f.trust, f.pictures = onTrial, 0
		return false
	}
	if p.Lost > 0 || !f.started {
		f.releaseAsSent()
		return false
	}
	ended := p.Timestamp != f.last.Timestamp || (format == packet.VP8 && packet.StartsVP8Picture(p.Payload))
	switch {
	case ended != f.last.Marker:
		damaged = f.trust == trusted
		f.trust = distrusted
	case ended && f.trust == onTrial:
		f.pictures++
		if f.pictures == trialPictures {
			f.trust = trusted
		}
	}
	f.release(ended && f.mayEnd)
	return damaged
}

func (f *Framer) hold(now time.Duration, p packet.Packet, mayEnd bool) {
	f.held = packet.Packet{Header: p.Header, Payload: append(f.held.Payload[:0], p.Payload...)}
	f.holding, f.mayEnd = true, mayEnd
	f.due = now + longestWait
	if p.Marker && f.trust == onTrial {
		f.due = now + markedWait
	}
}

// Due says whether a packet is held, and when Release must be called if no other has come by then.
func (f *Framer) Due() (at time.Duration, holding bool) { return f.due, f.holding }

// Release passes on the held packet, as the end of its picture if it can be one.
func (f *Framer) Release() { f.release(f.mayEnd) }

func (f *Framer) releaseAsSent() { f.release(f.held.Marker) }

func (f *Framer) release(marker bool) {
	if f.holding {
		f.holding = false
		f.held.Marker = marker
		f.output.Framed(f.held)
	}
}
