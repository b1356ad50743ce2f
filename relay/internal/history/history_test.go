package history

import (
	"testing"
	"time"

	"jinglesip/relay/internal/buffer"
)

const ms = time.Millisecond

func newHistory(blocks int) History {
	h := New(buffer.NewPool(1 << 30).NewAccount(blocks * buffer.BlockSize))
	h.SetRoundTrip(100 * ms)
	return h
}

func TestPacketIsResentAtMostOnceInARoundTrip(t *testing.T) {
	h := newHistory(1)
	h.Add(0, 7, []byte("seven"))
	var resentAt []time.Duration
	for now := time.Duration(0); now < 1200*ms; now += 10 * ms {
		h.Request(now, 7)
		h.Request(now, 7)
		for index, data := h.Next(now); data != nil; index, data = h.Next(now) {
			if index != 7 || string(data) != "seven" {
				t.Fatalf("packet %d is resent as %q", index, data)
			}
			resentAt = append(resentAt, now)
		}
	}
	if len(resentAt) != mostResends || resentAt[mostResends-1] != (mostResends-1)*100*ms {
		t.Errorf("it was resent at %v", resentAt)
	}
}

func TestHistoryIsAsLongInTimeAtAnyRate(t *testing.T) {
	for _, perMillisecond := range []uint64{1, 10} {
		h := newHistory(1000)
		for index := range 3000 * perMillisecond {
			h.Add(time.Duration(index/perMillisecond)*ms, index, make([]byte, 1200))
		}
		if old, recent := h.Request(3000*ms, 1500*perMillisecond), h.Request(3000*ms, 1600*perMillisecond); old != Gone || recent != FirstRequest {
			t.Errorf("the answers are %d for 1.5 s ago and %d for 1.4 s ago", old, recent)
		}
	}
}

func TestHistoryThatIsShortOfMemoryKeepsTheNewest(t *testing.T) {
	h := newHistory(2)
	for index := range uint64(200) {
		h.Add(0, index, make([]byte, 1200))
	}
	if h.Request(0, 100) != Gone || h.Request(0, 199) != FirstRequest {
		t.Error("it has kept the wrong packets")
	}
}
