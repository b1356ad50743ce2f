package gop

import (
	"math"
	"slices"
	"testing"
	"time"

	"jinglesip/relay/internal/buffer"
	"jinglesip/relay/internal/packet"
)

func TestWhatTheCacheKeeps(t *testing.T) {
	key, delta := packet.Header{Key: true}, packet.Header{}
	for name, c := range map[string]struct {
		headers []packet.Header
		step    time.Duration
		kept    int
		whole   bool
	}{
		"nothing before a keyframe": {headers: []packet.Header{delta}},
		"the last group":            {headers: []packet.Header{key, delta, delta, key, delta}, kept: 2, whole: true},
		"a group with a loss":       {headers: []packet.Header{key, {Lost: 1}, {Lost: -1}}, kept: 2},
		"nothing of another source": {headers: []packet.Header{key, {Fresh: true}, delta}},
		"ten seconds":               {headers: []packet.Header{key, delta}, step: 10 * time.Second, kept: 2, whole: true},
		"nothing too old":           {headers: []packet.Header{key, delta, delta}, step: 10 * time.Second},
		"nothing too large":         {headers: append([]packet.Header{key}, make([]packet.Header, 100)...)},
	} {
		t.Run(name, func(t *testing.T) {
			cache := NewCache(buffer.NewPool(1 << 30).NewAccount(4 * buffer.BlockSize))
			for i, header := range c.headers {
				cache.Add(time.Duration(i)*c.step, packet.Packet{Header: header, Payload: make([]byte, 1200)})
			}
			if kept := len(slices.Collect(cache.All())); kept != c.kept || cache.Whole() != c.whole {
				t.Errorf("it keeps %d packets, and being whole is %v", kept, cache.Whole())
			}
		})
	}
}

func TestLargeKeyframeIsNoRiseInTheRate(t *testing.T) {
	const want = 8 * (25*10_000 + 290_000/10)
	var m Meter
	for i := range 600 {
		p := packet.Packet{Header: packet.Header{Timestamp: uint32(i), Key: i%250 == 0}, Payload: make([]byte, 10_000-packet.Overhead)}
		if p.Key {
			p.Payload = make([]byte, 300_000)
		}
		now := time.Duration(i) * 40 * time.Millisecond
		m.Add(now, p)
		if second, lately := m.Rate(now); i >= 250 && (math.Abs(second/want-1) > 0.06 || math.Abs(lately/want-1) > 0.12) {
			t.Fatalf("at %s the rates are %.0f and %.0f", now, second, lately)
		}
	}
}
