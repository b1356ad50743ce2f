package call

import (
	"math"
	"time"

	"jinglesip/internal/base/mailbox"
	"jinglesip/relay"
	"jinglesip/store"
)

const (
	firstSampleInterval = 2 * time.Second
	// mostSamples is even. A call that reaches it merges its samples in pairs, and takes the next ones half as often.
	mostSamples = 90
)

// sampler fills the record's samples, from which a call's page plots its legs over time.
type sampler struct {
	timer    mailbox.Timer
	interval time.Duration
	lastAt   time.Time
	last     [2]relay.Stats
}

// startSampling goes on at the pace of the samples that the record has, which a resumed call may have brought.
func (c *call) startSampling() {
	s := &c.sampler
	s.interval = firstSampleInterval
	if earlier := c.record.Samples; len(earlier) >= 2 {
		s.interval = max(earlier[1].At.Sub(earlier[0].At).Round(firstSampleInterval), firstSampleInterval)
	}
	s.lastAt = time.Now()
	s.last = c.session.Stats()
	c.awaitSample()
}

// awaitSample rounds the time, so that many calls share a wake-up, which costs more than their samples.
func (c *call) awaitSample() {
	const grid = 500 * time.Millisecond
	at := time.Now().Add(c.sampler.interval).Round(grid)
	c.sampler.timer.Set(c.loop, time.Until(at), c.sample)
}

func (c *call) sample() {
	s := &c.sampler
	now := time.Now()
	stats := c.session.Stats()
	elapsed := now.Sub(s.lastAt)
	c.record.Samples = append(c.record.Samples, store.Sample{
		At:   now,
		XMPP: legSample(s.last[relay.XMPP], stats[relay.XMPP], elapsed),
		SIP:  legSample(s.last[relay.SIP], stats[relay.SIP], elapsed),
	})
	if len(c.record.Samples) >= mostSamples {
		c.record.Samples = mergePairs(c.record.Samples)
		s.interval *= 2
	}
	s.lastAt = now
	s.last = stats
	c.awaitSample()
}

// legSample is what has happened on a leg between two readings.
func legSample(before, now relay.Stats, elapsed time.Duration) store.LegSample {
	// A party may report fewer packets lost than before, when some were only late.
	grown := func(counter func(relay.Quality) uint64) float64 {
		return max(float64(counter(now.Audio)+counter(now.Video))-float64(counter(before.Audio)+counter(before.Video)), 0)
	}
	kbps := func(bytes float64) float64 { return math.Round(bytes * 8 / 1000 / elapsed.Seconds()) }
	received := grown(func(q relay.Quality) uint64 { return q.Received })
	sent := grown(func(q relay.Quality) uint64 { return q.Sent })
	lost := grown(func(q relay.Quality) uint64 { return q.Lost })
	remoteLost := grown(func(q relay.Quality) uint64 { return q.RemoteLost })
	sample := store.LegSample{
		ReceivedKbps:      kbps(grown(func(q relay.Quality) uint64 { return q.ReceivedBytes })),
		SentKbps:          kbps(grown(func(q relay.Quality) uint64 { return q.SentBytes })),
		LossPercent:       percent(lost, received+lost),
		RemoteLossPercent: percent(remoteLost, sent),
		RoundTripMS:       milliseconds(max(now.Audio.RoundTrip, now.Video.RoundTrip)),
	}
	if now.Video.Sent > before.Video.Sent {
		sample.Width = now.Video.Width
		sample.Height = now.Video.Height
	}
	return sample
}

func percent(part, whole float64) float64 {
	if whole == 0 {
		return 0
	}
	return oneDecimal(100 * min(part/whole, 1))
}

func oneDecimal(x float64) float64 { return math.Round(10*x) / 10 }

// mergePairs returns a new slice, since copies of the record share the old one.
func mergePairs(samples []store.Sample) []store.Sample {
	var merged []store.Sample
	for i := 1; i < len(samples); i += 2 {
		first := samples[i-1]
		second := samples[i]
		merged = append(merged, store.Sample{At: second.At, XMPP: mergeLegs(first.XMPP, second.XMPP), SIP: mergeLegs(first.SIP, second.SIP)})
	}
	return merged
}

func mergeLegs(first, second store.LegSample) store.LegSample {
	mean := func(a, b float64) float64 { return oneDecimal((a + b) / 2) }
	return store.LegSample{
		ReceivedKbps:      mean(first.ReceivedKbps, second.ReceivedKbps),
		SentKbps:          mean(first.SentKbps, second.SentKbps),
		LossPercent:       mean(first.LossPercent, second.LossPercent),
		RemoteLossPercent: mean(first.RemoteLossPercent, second.RemoteLossPercent),
		RoundTripMS:       max(first.RoundTripMS, second.RoundTripMS),
		Width:             second.Width,
		Height:            second.Height,
	}
}
