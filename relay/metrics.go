package relay

import (
	"github.com/prometheus/client_golang/prometheus"

	"jinglesip/internal/base/metric"
	"jinglesip/mapping"
	"jinglesip/relay/internal/buffer"
)

type dropCause uint8

const (
	dropMalformed dropCause = iota
	dropStranger
	dropUnauthentic
	dropUnknownType
	dropDuplicate
	dropLate
	dropNotReady
	dropSendFailed
	dropCongestion
)

var dropNames = [...]string{"malformed", "unknown_source", "authentication", "payload_type", "duplicate", "late", "not_ready", "send_failed", "congestion"}

type metrics struct {
	drops                   [len(dropNames)]prometheus.Counter
	traffic                 [4][len(counters{})]prometheus.Counter // as Session.ends
	nacks, resent           *prometheus.CounterVec
	keyframeRequests        *prometheus.CounterVec
	failures                *prometheus.CounterVec
	loss, jitter, roundTrip *prometheus.HistogramVec
	conversions             *prometheus.GaugeVec
	refusedTargets          prometheus.Counter
	conversionFailures      prometheus.Counter

	reportedLoss, budget       *prometheus.HistogramVec
	steps, recoveries          *prometheus.CounterVec
	steppedDown                *prometheus.GaugeVec
	moves, consentLost, faults prometheus.Counter
}

func newMetrics(registry prometheus.Registerer, ports *portPool, memory *buffer.Pool, publish func()) *metrics {
	var (
		f         = metric.In(registry)
		leg       = metric.Label{Name: "leg", Values: []string{"xmpp", "sip"}}
		media     = metric.Label{Name: "media", Values: []string{"audio", "video"}}
		direction = metric.Label{Name: "direction", Values: []string{"received", "sent"}}
		shares    = []float64{0, .001, .005, .01, .02, .05, .1, .2}
		delays    = []float64{.002, .005, .01, .02, .05, .1, .2, .5, 1}
	)
	m := &metrics{
		nacks:            f.Counters("rtp_nacks_total", "Packets that were asked for again.", leg, direction),
		resent:           f.Counters("rtp_retransmissions_total", "Packets resent from the gateway's own buffer.", leg),
		keyframeRequests: f.Counters("keyframe_requests_total", "Requests for a keyframe, in any form.", leg, direction),
		failures: f.Counters("media_failures_total", "Media transports that never connected.",
			metric.Label{Name: "stage", Values: []string{"ice", "dtls"}}),
		loss: f.Histograms("stream_loss_ratio", "The share of a party's packets that never arrived, for each ended stream.",
			shares, leg, media),
		jitter:             f.Histograms("stream_jitter_seconds", "The jitter of a party's packets, for each ended stream.", delays, leg, media),
		roundTrip:          f.Histograms("stream_round_trip_seconds", "The round trip to a party, for each ended stream.", delays, leg, media),
		conversions:        f.Gauges("conversions_active", "Streams being converted, each direction counted.", media),
		refusedTargets:     f.Counters("media_refused_addresses_total", "Descriptions that aimed media at an address which is not allowed.").WithLabelValues(),
		conversionFailures: f.Counters("conversion_failures_total", "Converter processes that ended by themselves.").WithLabelValues(),

		reportedLoss: f.Histograms("stream_reported_loss_ratio", "The share of the gateway's packets that a party reports as lost, for each ended stream.",
			shares, leg, media),
		budget: f.Histograms("send_budget_bytes_per_second", "The video that a party's link allows, for each second in which it has a limit.",
			[]float64{8e3, 16e3, 32e3, 64e3, 125e3, 250e3, 500e3, 1e6}, leg),
		steps: f.Counters("video_steps_total", "Changes in the form of a party's video that its link has caused.",
			leg, metric.Label{Name: "to", Values: modeNames[:]}),
		steppedDown: f.Gauges("video_stepped_down", "Streams of video that do not fit a party's link as they are.",
			leg, metric.Label{Name: "to", Values: modeNames[converting:]}),
		recoveries: f.Counters("keyframes_served_total", "Keyframes that the gateway gave a party without the sender's help.",
			leg, metric.Label{Name: "by", Values: []string{"replay", "conversion"}}),
		moves:       f.Counters("ice_moves_total", "Parties that were followed to another address without an ICE restart.").WithLabelValues(),
		consentLost: f.Counters("ice_consent_lost_total", "Parties that stopped answering ICE checks.").WithLabelValues(),
		faults:      f.Counters("media_faults_total", "Internal faults, each of which ended one call.").WithLabelValues(),
	}
	drops := f.Counters("rtp_dropped_packets_total", "Media packets that were not passed on.", metric.Label{Name: "cause", Values: dropNames[:]})
	for i, name := range dropNames {
		m.drops[i] = drops.WithLabelValues(name)
	}
	late := metric.In(nil)
	packets := late.Counters("rtp_packets_total", "RTP packets.", leg, media, direction)
	bytes := late.Counters("rtp_bytes_total", "RTP payload bytes.", leg, media, direction)
	lost := late.Counters("rtp_lost_packets_total", "A party's packets that were missing when their turn came.", leg, media)
	reportedLost := late.Counters("rtp_reported_lost_packets_total", "The gateway's packets that a party reports as lost.", leg, media)
	f.Refreshed(publish, packets, bytes, lost, reportedLost)
	for _, kind := range []mapping.Kind{mapping.Audio, mapping.Video} {
		for _, side := range []Side{XMPP, SIP} {
			l, k := side.String(), string(kind)
			m.traffic[endIndex(kind, side)] = [...]prometheus.Counter{
				packets.WithLabelValues(l, k, "received"), packets.WithLabelValues(l, k, "sent"),
				bytes.WithLabelValues(l, k, "received"), bytes.WithLabelValues(l, k, "sent"),
				lost.WithLabelValues(l, k), reportedLost.WithLabelValues(l, k),
			}
		}
	}
	f.GaugeOf("media_buffer_bytes", "Video that calls keep for resending and for new receivers.", memory.Used)
	f.GaugeOf("media_buffer_limit_bytes", "The setting media.max_buffer_mb.", memory.Limit)
	f.GaugeOf("media_ports_free", "Ports of the media range that no call holds.", func() int { return 2 * ports.available() })
	f.GaugeOf("media_ports", "Ports in the media range.", func() int { return 2 * ports.size })
	return m
}

// counters are an end's totals, in the order of metrics.traffic. They reach Prometheus with each scrape, not each packet.
type counters [6]uint64

func (e *end) counters() counters {
	return counters{e.in.packets, e.out.packets, e.in.bytes, e.out.bytes, e.in.gaps, e.reports.mostRemoteLost}
}

func (r *Relay) publish() {
	for _, s := range r.allSessions() {
		s.do(func() {
			for _, e := range s.ends {
				e.publish()
			}
		})
	}
}

func (e *end) publish() {
	if now := e.counters(); now != e.counted {
		for i, counter := range e.session.relay.metrics.traffic[e.index] {
			counter.Add(float64(now[i] - e.counted[i]))
		}
		e.counted = now
	}
}

func (m *metrics) observe(e *end) {
	q, labels := e.quality(), []string{e.side.String(), string(e.kind)}
	if q.Sent > 0 && e.session.sides[e.side].reports {
		m.reportedLoss.WithLabelValues(labels...).Observe(float64(q.RemoteLost) / float64(q.Sent))
	}
	if q.Received == 0 {
		return
	}
	m.loss.WithLabelValues(labels...).Observe(float64(q.Lost) / float64(q.Lost+q.Received))
	m.jitter.WithLabelValues(labels...).Observe(q.Jitter.Seconds())
	if q.RoundTrip > 0 {
		m.roundTrip.WithLabelValues(labels...).Observe(q.RoundTrip.Seconds())
	}
}
