// Package history keeps the video that a party was sent, and decides which of its NACKs to answer. It keeps packets as
// they were on the wire, so a resend needs no second encryption, and no RTX.
package history

import (
	"sort"
	"time"

	"jinglesip/relay/internal/buffer"
)

// A packet is kept through an outage of a second, and for the round trips that its repair then takes.
const (
	shortestKeep = 1250 * time.Millisecond
	longestKeep  = 3 * time.Second
)

// mostResends is how often one packet is tried.
const mostResends = 8

// leastCredit lets the few packets of a still picture be resent several times.
const leastCredit = 16 << 10

// History is one stream's packets. Times are on any one monotonic clock.
type History struct {
	packets   buffer.Queue[sent]
	requested []uint64 // the indexes that await their resend, in order
	roundTrip time.Duration
	bytes     int
	// credit is how many bytes may be resent. New packets earn it, so resends can at most double the traffic.
	credit int
}

type sent struct {
	index        uint64
	at, resentAt time.Duration
	resends      uint8
	requested    bool
}

// New makes an empty history. Its owner must Clear it in the end.
func New(account *buffer.Account) History {
	return History{packets: buffer.NewQueue[sent](account, buffer.Essential), credit: leastCredit}
}

// SetRoundTrip sets the party's round trip.
func (h *History) SetRoundTrip(roundTrip time.Duration) { h.roundTrip = roundTrip }

// Add keeps a packet. Its index is its sequence number with the roll-overs, and must be above all before it.
func (h *History) Add(now time.Duration, index uint64, data []byte) {
	h.Expire(now)
	for !h.packets.Push(sent{index: index, at: now}, data) {
		if h.packets.Len() == 0 {
			return
		}
		h.dropOldest() // Short of memory, the history gets shorter.
	}
	h.bytes += len(data)
	h.credit = min(h.credit+len(data), max(h.bytes, leastCredit))
}

func (h *History) dropOldest() {
	_, data := h.packets.At(0)
	h.bytes -= len(data)
	h.packets.Pop()
}

// Expire drops the packets that are too old to be of use.
func (h *History) Expire(now time.Duration) {
	keep := min(shortestKeep+2*h.roundTrip, longestKeep)
	for h.packets.Len() > 0 {
		oldest, _ := h.packets.At(0)
		if now-oldest.at <= keep {
			return
		}
		h.dropOldest()
	}
}

// Answer is what becomes of a request for a packet.
type Answer uint8

// The answers.
const (
	// Gone says that the packet is not kept, or was never sent.
	Gone Answer = iota
	// FirstRequest says that the packet will be resent, and had not been asked for before.
	FirstRequest
	// RepeatedRequest says that the packet will be resent once more.
	RepeatedRequest
	// Ignored says that a resend is waiting or under way, or that there have been too many.
	Ignored
)

// Request asks for a packet to be resent. Each is resent at most once in a round trip.
func (h *History) Request(now time.Duration, index uint64) Answer {
	p, data := h.find(index)
	if p == nil {
		return Gone
	}
	underWay := p.resends > 0 && now-p.resentAt < h.roundTrip
	if p.requested || underWay || p.resends == mostResends || h.credit <= 0 {
		return Ignored
	}
	p.requested = true
	h.credit -= len(data)
	h.requested = append(h.requested, index)
	if p.resends == 0 {
		return FirstRequest
	}
	return RepeatedRequest
}

// Pending reports whether Next may have a packet.
func (h *History) Pending() bool { return len(h.requested) > 0 }

// Next returns the packet to resend now, or nil. It is valid until the history changes.
func (h *History) Next(now time.Duration) (index uint64, data []byte) {
	for h.Pending() {
		index, h.requested = h.requested[0], h.requested[1:]
		if p, data := h.find(index); p != nil {
			p.requested, p.resentAt = false, now
			p.resends++
			return index, data
		}
	}
	return 0, nil
}

func (h *History) find(index uint64) (*sent, []byte) {
	i := sort.Search(h.packets.Len(), func(i int) bool {
		p, _ := h.packets.At(i)
		return p.index >= index
	})
	if i == h.packets.Len() {
		return nil, nil
	}
	p, data := h.packets.At(i)
	if p.index != index {
		return nil, nil
	}
	return p, data
}

// Clear forgets all packets and requests.
func (h *History) Clear() {
	h.packets.Clear()
	h.requested, h.bytes, h.credit = nil, 0, leastCredit
}
