package relay

import (
	"time"

	"jinglesip/mapping"
	"jinglesip/relay/internal/packet"
	"jinglesip/relay/internal/tone"
)

// Tones are decoded and made anew rather than forwarded. That way they cross between clock rates, and between RFC 4733
// and signalling.

const toneInterval = 20 * time.Millisecond

func (e *end) toneReceived(pressed mapping.Tone) {
	e.session.notify(Event{Type: ToneReceived, Side: e.side, Kind: e.kind, Tone: pressed})
}

// toneSender plays key presses to one party, one after the other.
type toneSender struct {
	playing   bool // sound is held back
	end       *end
	queue     []mapping.Tone
	timestamp uint32
	elapsed   time.Duration
	alarm     alarm
}

func (t *toneSender) init(e *end) {
	t.end = e
	t.alarm = alarm{session: e.session, ring: t.play}
}

// add reports false if the party does not take tones.
func (t *toneSender) add(pressed mapping.Tone) bool {
	const longestQueue = 128
	e := t.end
	if e.spec.Tones.ClockRate == 0 || e.link == nil || e.spec.Codec.ClockRate == 0 || len(t.queue) == longestQueue {
		return false
	}
	t.queue = append(t.queue, pressed)
	if len(t.queue) == 1 {
		t.alarm.ringBy(e.session.now)
	}
	return true
}

// play sends the next packet of a press. The last goes three times, and a pause follows (RFC 4733, section 2.5.1).
func (t *toneSender) play() {
	const ends, pause = 3 * toneInterval, 5 * toneInterval
	e := t.end
	if e.link == nil || !e.link.rtp.ready() || len(t.queue) == 0 {
		t.playing, t.queue, t.elapsed = false, nil, 0
		return
	}
	pressed, first := t.queue[0], t.elapsed == 0
	if first {
		sinceSound := max(e.session.now-e.out.at, time.Millisecond)
		t.timestamp = e.out.timestamp + uint32(ticks(sinceSound, int64(e.spec.Codec.ClockRate)))
	}
	t.elapsed += toneInterval
	t.playing = t.elapsed < pressed.Duration+ends
	if t.playing {
		held := ticks(min(t.elapsed, pressed.Duration), int64(e.spec.Tones.ClockRate))
		payload := tone.Payload(pressed.Key, held, t.elapsed >= pressed.Duration)
		e.send(packet.Packet{Payload: payload, Header: packet.Header{Timestamp: t.timestamp, Marker: first}}, e.spec.Tones.ID, 0)
		e.out.holes = 0
	}
	if t.elapsed >= pressed.Duration+pause {
		t.queue, t.elapsed = t.queue[1:], 0
	}
	if len(t.queue) > 0 {
		t.alarm.ringBy(e.session.now + toneInterval)
	}
}
