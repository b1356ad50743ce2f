package pacer

import (
	"strings"
	"testing"
	"time"

	"jinglesip/relay/internal/buffer"
	"jinglesip/relay/internal/packet"
)

// wire notes a letter for each packet, of 1,000 bytes.
type wire struct {
	strings.Builder
	resends int
}

func (w *wire) Resend() int {
	if w.resends == 0 {
		return 0
	}
	w.resends--
	return w.put("r")
}

func (w *wire) Send(p packet.Packet) int { return w.put(string(p.Payload)) }
func (w *wire) Pad() int                 { return w.put(".") }

func (w *wire) put(letter string) int {
	w.WriteString(letter)
	return 1000
}

// newPacer lets a packet leave every 10 ms.
func newPacer(w *wire, pad bool) Pacer {
	return New(buffer.NewPool(1<<20).NewAccount(1<<20), w, Pace{Rate: 800_000, Burst: 1000, Pad: pad})
}

func push(p *Pacer, now time.Duration, letters string, marker bool) {
	for i := range letters {
		p.Push(now, packet.Packet{Payload: []byte{letters[i]}, Header: packet.Header{Marker: marker && i == len(letters)-1}})
	}
}

func runUntil(p *Pacer, now, end time.Duration) time.Duration {
	for wait := p.Run(now); wait > 0 && now < end; wait = p.Run(now) {
		now += wait
	}
	return now
}

func TestResendsGoFirstAndAllKeepsThePace(t *testing.T) {
	var w wire
	p := newPacer(&w, false)
	push(&p, time.Second, "abcdef", true)
	w.resends = 2
	p.ResendsWaiting()
	took := runUntil(&p, time.Second, time.Minute) - time.Second
	if w.String() != "arrbcdef" || took < 60*time.Millisecond || took > 70*time.Millisecond {
		t.Errorf("%s left in %s", w.String(), took)
	}
}

func TestPaddingDoesNotInterruptAPicture(t *testing.T) {
	var w wire
	p := newPacer(&w, true)
	push(&p, time.Second, "ab", false)
	now := runUntil(&p, time.Second, 1100*time.Millisecond)
	push(&p, now, "c", true)
	runUntil(&p, now, now+25*time.Millisecond)
	if !strings.HasPrefix(w.String(), "abc..") {
		t.Errorf("the wire has %s", w.String())
	}
}
