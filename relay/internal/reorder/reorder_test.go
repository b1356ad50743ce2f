package reorder

import (
	"fmt"
	"testing"
	"time"

	"jinglesip/relay/internal/packet"
)

type sink func(packet.Packet)

func (s sink) Ordered(p packet.Packet) { s(p) }

func TestPacketsLeaveInOrderOrWithTheirLoss(t *testing.T) {
	var got []string
	b := New(sink(func(p packet.Packet) { got = append(got, fmt.Sprintf("%d/%d", p.Sequence, p.Lost)) }))
	push := func(now time.Duration, sequences ...uint16) {
		for _, sequence := range sequences {
			b.Push(now, packet.Packet{Header: packet.Header{Sequence: sequence, Fresh: len(got) == 0}})
		}
	}
	push(1, 65534, 0, 3)
	if missing := fmt.Sprint(b.Missing()); missing != "[65535 1 2]" {
		t.Errorf("it misses %s", missing)
	}
	push(2, 65535, 5)
	b.GiveUpBefore(1)
	push(3, 2, 4)
	if want := "[65534/0 65535/0 0/0 3/2 2/-1 4/0 5/0]"; fmt.Sprint(got) != want {
		t.Errorf("the packets are %s, not %s", got, want)
	}
}

func TestGapIsGivenUpWhenTooMuchWaits(t *testing.T) {
	for _, size := range []int{10, 8000} {
		delivered := 0
		b := New(sink(func(packet.Packet) { delivered++ }))
		held := min(mostPackets, mostBytes/size)
		for i := range held + 1 {
			if delivered > 0 {
				t.Fatalf("only %d packets of %d bytes were held", i, size)
			}
			b.Push(0, packet.Packet{Header: packet.Header{Sequence: uint16(1 + i)}, Payload: make([]byte, size)})
		}
		if delivered != held+1 {
			t.Errorf("%d of %d packets were delivered", delivered, held+1)
		}
	}
}
