package relay

import (
	"encoding/binary"
	"strconv"
	"strings"
	"time"

	"jinglesip/mapping"
)

// Tones are decoded and made anew rather than forwarded. That way they cross between clock rates, and between RFC 4733
// and signalling.

const (
	toneEndBit   = 0x80
	toneInterval = 20 * time.Millisecond
)

type toneReceiver struct {
	timestamp uint32
	tone      mapping.Tone
	at        instant
	open      bool // it has not been reported yet
}

func (e *end) receiveTone(p *packet, rate uint32) {
	t := &e.tonesIn
	if len(p.payload) < 4 {
		return
	}
	length := span(int32(binary.BigEndian.Uint16(p.payload[2:])), int64(rate))
	tone, ok := mapping.NewTone(strconv.Itoa(int(p.payload[0])), length)
	if age := int32(t.timestamp - p.timestamp); !ok || age > 0 && age < int32(rate) && e.session.now-t.at < time.Second {
		return // no key, or a late repeat of the press before
	}
	if t.at == 0 || p.timestamp != t.timestamp {
		e.reportTone()
		t.timestamp, t.open = p.timestamp, true
		e.session.wake()
	}
	if t.tone, t.at = tone, e.session.now; p.payload[1]&toneEndBit != 0 {
		e.reportTone()
	}
}

func (e *end) reportTone() {
	if t := &e.tonesIn; t.open {
		t.open = false
		e.session.notify(Event{Type: ToneReceived, Side: e.side, Kind: e.kind, Tone: t.tone})
	}
}

// expireTone reports a press whose end was lost.
func (e *end) expireTone() {
	if e.tonesIn.open && e.session.reached(e.tonesIn.at+300*time.Millisecond) {
		e.reportTone()
	}
}

type toneSender struct {
	queue     []mapping.Tone
	playing   bool // sound is held back
	timestamp uint32
	elapsed   time.Duration
	timer     *time.Timer
}

func (e *end) queueTone(tone mapping.Tone) bool {
	const longestQueue = 128
	t := &e.tonesOut
	if e.spec.Tones.ClockRate == 0 || e.link == nil || e.spec.Codec.ClockRate == 0 || len(t.queue) == longestQueue {
		return false
	}
	if t.queue = append(t.queue, tone); len(t.queue) == 1 {
		e.after(&t.timer, 0, (*end).playTone)
	}
	return true
}

// playTone sends the next packet of a press. The last goes three times, and a pause follows (RFC 4733, section 2.5.1).
func (e *end) playTone() {
	const volume, pause = 10, 5 * toneInterval
	t, out := &e.tonesOut, &e.out
	if e.link == nil || !e.link.rtp.ready() {
		*t = toneSender{timer: t.timer}
		return
	}
	tone, first := t.queue[0], t.elapsed == 0
	if first {
		t.timestamp = out.timestamp + uint32(ticks(max(e.session.now-out.at, time.Millisecond), int64(e.spec.Codec.ClockRate)))
	}
	t.elapsed += toneInterval
	if t.playing = t.elapsed < tone.Duration+3*toneInterval; t.playing {
		payload := []byte{byte(strings.IndexByte(mapping.Keys, tone.Key)), volume}
		if t.elapsed >= tone.Duration {
			payload[1] |= toneEndBit
		}
		payload = binary.BigEndian.AppendUint16(payload, uint16(min(ticks(min(t.elapsed, tone.Duration), int64(e.spec.Tones.ClockRate)), 0xffff)))
		e.write(&packet{payload: payload, marker: first}, e.spec.Tones.ID, t.timestamp, nil)
		out.holes = 0
	}
	if t.elapsed >= tone.Duration+pause {
		t.queue, t.elapsed = t.queue[1:], 0
	}
	if len(t.queue) > 0 {
		e.after(&t.timer, toneInterval, (*end).playTone)
	}
}
