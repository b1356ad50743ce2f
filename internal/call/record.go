package call

import (
	"fmt"
	"slices"
	"time"

	"jinglesip/internal/call/internal/negotiate"
	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/store"
)

// note adds a line to the timeline. A long call keeps its beginning and its latest events.
func (c *call) note(source, format string, args ...any) {
	const mostEntries, keptFirst = 200, 100
	text := fmt.Sprintf("%.400s", mapping.Printable(fmt.Sprintf(format, args...)))
	c.log.Debug(text, "source", source)
	if len(c.record.Timeline) == mostEntries {
		c.record.Timeline = slices.Delete(c.record.Timeline, keptFirst, keptFirst+1)
	}
	c.record.Timeline = append(c.record.Timeline, store.Entry{At: time.Now(), Source: source, Text: text})
}

// traceXMPP and traceSIP put a leg's messages into the call's trace, those so far included.
func (c *call) traceXMPP()           { c.xmpp.Tap(c.manager.config.Traces.XMPP(c.record.ID)) }
func (c *call) traceSIP(leg *sipLeg) { leg.Tap(c.manager.config.Traces.SIP(c.record.ID)) }

// noteFaults says what could not be read in a description of the SIP end's, which may be nil.
func (c *call) noteFaults(description *mapping.Session) {
	if description == nil {
		return
	}
	for _, line := range description.Media {
		if line.Fault != "" {
			c.note("sip", "a fault in the SDP's %s line: %s", line.Kind, line.Fault)
		}
	}
}

// streamHistory is what a call remembers of its sound and picture.
type streamHistory struct {
	told    map[mapping.Kind]string            // what the timeline last said
	carried map[mapping.Kind]negotiate.Summary // how it last flowed
}

func newStreamHistory() streamHistory {
	return streamHistory{told: map[mapping.Kind]string{}, carried: map[mapping.Kind]negotiate.Summary{}}
}

// add takes a medium's present state, and reports whether that is news.
func (h streamHistory) add(s negotiate.Summary) (changed bool) {
	if s.Joined {
		h.carried[s.Kind] = s
	}
	changed = h.told[s.Kind] != s.Why
	h.told[s.Kind] = s.Why
	return changed
}

// final is what the record of an ended call shows. A medium that the client has removed is shown as it last flowed,
// since Gajim hangs up by removing one after the other.
func (h streamHistory) final(present []negotiate.Summary) []negotiate.Summary {
	var list []negotiate.Summary
	for _, kind := range bothKinds {
		i := slices.IndexFunc(present, func(s negotiate.Summary) bool { return s.Kind == kind })
		carried, wasCarried := h.carried[kind]
		removed := i < 0 || present[i].Declined
		switch {
		case removed && wasCarried:
			list = append(list, carried)
		case i >= 0:
			list = append(list, present[i])
		}
	}
	return list
}

// noteStreams puts each change in what becomes of the sound or the picture into the timeline.
func (c *call) noteStreams() {
	for _, s := range c.media.Summaries() {
		changed := c.streams.add(s)
		if changed {
			c.note("gateway", "%s: %s", s.Kind, s.Why)
		}
	}
}

// recordStreams puts the media's codecs and present quality into the record.
func (c *call) recordStreams(summaries []negotiate.Summary) {
	stats := c.session.Stats()
	c.record.Streams = nil
	for _, s := range summaries {
		c.record.Streams = append(c.record.Streams, store.Stream{
			Media: string(s.Kind),
			Path:  pathOf(s),
			Why:   s.Why,
			XMPP:  streamLeg(s, relay.XMPP, stats[relay.XMPP]),
			SIP:   streamLeg(s, relay.SIP, stats[relay.SIP]),
		})
	}
}

func streamLeg(s negotiate.Summary, side relay.Side, stats relay.Stats) store.StreamLeg {
	quality := stats.Audio
	if s.Kind == mapping.Video {
		quality = stats.Video
	}
	return store.StreamLeg{
		Codec:       s.Codecs[side],
		Encryption:  s.Protection[side],
		Received:    quality.Received,
		Sent:        quality.Sent,
		Lost:        quality.Lost,
		RemoteLost:  quality.RemoteLost,
		JitterMS:    milliseconds(quality.Jitter),
		RoundTripMS: milliseconds(quality.RoundTrip),
	}
}

// milliseconds has one decimal.
func milliseconds(d time.Duration) float64 {
	return float64(d.Round(100*time.Microsecond)) / float64(time.Millisecond)
}

func (c *call) currentRecord() store.Record {
	c.recordStreams(c.media.Summaries())
	return c.record
}

// inspect returns the record as it stands, from any goroutine but the call's own.
func (c *call) inspect() (r store.Record, live bool) {
	c.loop.Wait(func() {
		if c.phase == phaseEnded {
			return
		}
		r = c.currentRecord()
		r.Timeline = slices.Clone(r.Timeline)
		live = true
	})
	return r, live
}
