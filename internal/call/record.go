package call

import (
	"slices"
	"time"

	"jinglesip/relay"
	"jinglesip/store"
)

// stage notes the first time that the call reaches a stage of its set-up.
func (c *call) stage(name string) {
	if c.stages[name] {
		return
	}
	c.stages[name] = true
	now := time.Now()
	since := c.record.Started
	switch name {
	case stageAnswered:
		c.setup.answeredAt = now
	case stageAccepted, stageConnected: // the time that the callee took is not the gateway's
		since = c.setup.answeredAt
	}
	c.manager.metrics.setup.WithLabelValues(name).Observe(now.Sub(since).Seconds())
}

// noteAnswer marks the call as answered once both legs have agreed, and as connected once media can flow on both.
func (c *call) noteAnswer() {
	if !c.answered() && (c.xmpp == nil || c.media.XMPP.Live) && (c.sip == nil || c.media.SIP.Live) && c.stages[stageAnswered] {
		c.record.Answered = time.Now()
		c.stage(stageAccepted)
		c.log.Info("call answered", "callee", c.record.Callee, "via", c.record.Via)
		c.manager.metrics.negotiated(c.media.Summaries())
		c.saveSoon()
	}
	if !c.answered() || c.state.Connected {
		return
	}
	// A phone that starts on hold may name no address yet.
	if stats := c.session.Stats(); (c.xmpp == nil || stats[relay.XMPP].Connected) && (c.sip == nil || stats[relay.SIP].Connected || c.media.HeldBySIP()) {
		c.state.Connected = true
		c.stage(stageConnected)
		c.deadline.Stop()
		c.startWatch()
		c.saveSoon()
	}
}

func (c *call) firstKeyframe(to relay.Side) {
	if !c.setup.answeredAt.IsZero() {
		c.manager.metrics.firstKeyframe.WithLabelValues(to.String()).Observe(time.Since(c.setup.answeredAt).Seconds())
	}
}

// noteStreams puts each change in what becomes of the sound or the picture into the timeline.
func (c *call) noteStreams() {
	for k, kind := range kinds {
		if why := c.media.Streams[k].Why; why != c.told[kind] && why != "" {
			c.told[kind] = why
			c.note("gateway", "%s: %s", kind, why)
		}
	}
}

// updateStreams brings the record's codecs and quality up to date.
func (c *call) updateStreams() {
	stats := c.session.Stats()
	milliseconds := func(d time.Duration) float64 {
		return float64(d.Round(100*time.Microsecond)) / float64(time.Millisecond)
	}
	c.record.Streams = nil
	for _, s := range c.media.Summaries() {
		stream := store.Stream{Media: string(s.Kind), Path: pathOf(s), Why: s.Why}
		for side, leg := range []*store.StreamLeg{relay.XMPP: &stream.XMPP, relay.SIP: &stream.SIP} {
			q := [2]relay.Quality{stats[side].Audio, stats[side].Video}[slices.Index(kinds[:], s.Kind)]
			*leg = store.StreamLeg{
				Codec: s.Codecs[side], Encryption: s.Protection[side], Received: q.Received, Sent: q.Sent,
				Lost: q.Lost, RemoteLost: q.RemoteLost, JitterMS: milliseconds(q.Jitter), RoundTripMS: milliseconds(q.RoundTrip),
			}
		}
		c.record.Streams = append(c.record.Streams, stream)
	}
}

// inspect returns the record as it stands, from any goroutine.
func (c *call) inspect() (r store.Record, live bool) {
	c.loop.Wait(func() {
		if live = !c.over; live {
			c.updateStreams()
			r = c.record
			r.Timeline = slices.Clone(r.Timeline)
		}
	})
	return r, live
}
