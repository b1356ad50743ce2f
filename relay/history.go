package relay

import (
	"time"

	"github.com/pion/rtcp"
)

// historyBytes is a second and a half of video at 1 Mbit/s.
const historyBytes = 192 << 10

// history keeps the last packets as they were sent. Resending the same bytes needs no second encryption, and no RTX.
type history struct {
	ring    []byte
	written uint64 // bytes, ever
	entries []historyEntry
}

type historyEntry struct {
	start    uint64
	resentAt instant
	length   uint16
	sequence uint16
	resent   uint8
}

func (h *history) add(sequence uint16, data []byte) {
	if h.ring == nil {
		h.ring, h.entries = make([]byte, historyBytes), make([]historyEntry, window)
	}
	if room := historyBytes - h.written%historyBytes; room < uint64(len(data)) {
		h.written += room
	}
	copy(h.ring[h.written%historyBytes:], data)
	h.entries[sequence%window] = historyEntry{start: h.written, length: uint16(len(data)), sequence: sequence}
	h.written += uint64(len(data))
}

func (h *history) find(sequence uint16) (*historyEntry, []byte) {
	if h.ring == nil {
		return nil, nil
	}
	entry := &h.entries[sequence%window]
	if entry.length == 0 || entry.sequence != sequence || h.written-entry.start > historyBytes {
		return nil, nil
	}
	return entry, h.ring[entry.start%historyBytes:][:entry.length]
}

// resend answers a NACK. Each packet is resent only so often, so that NACKs cannot multiply the traffic.
func (e *end) resend(nack *rtcp.TransportLayerNack) {
	const mostTimes, leastInterval = 8, 10 * time.Millisecond
	asked, resent := 0, 0
	for _, pair := range nack.Nacks {
		for sequence := range pair.Range {
			asked++
			entry, data := e.out.history.find(sequence)
			if entry != nil && e.sending && entry.resent < mostTimes && e.session.now-entry.resentAt >= leastInterval {
				entry.resent, entry.resentAt, resent = entry.resent+1, e.session.now, resent+1
				e.link.rtp.queue(append(e.session.out.Space(), data...))
			}
		}
	}
	e.session.relay.metrics.nacks.WithLabelValues(e.side.String(), "received").Add(float64(asked))
	e.session.relay.metrics.resent.WithLabelValues(e.side.String()).Add(float64(resent))
}
