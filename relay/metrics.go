package relay

import (
	"github.com/prometheus/client_golang/prometheus"

	"jinglesip/internal/base/metric"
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
)

var dropNames = [...]string{"malformed", "unknown_source", "authentication", "payload_type", "duplicate", "late", "not_ready", "send_failed"}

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
}

func newMetrics(registry prometheus.Registerer, ports *portPool, publish func()) *metrics {
	var (
		f         = metric.In(registry)
		leg       = metric.Label{Name: "leg", Values: []string{"xmpp", "sip"}}
		media     = metric.Label{Name: "media", Values: []string{"audio", "video"}}
		direction = metric.Label{Name: "direction", Values: []string{"received", "sent"}}
		delays    = []float64{.002, .005, .01, .02, .05, .1, .2, .5, 1}
	)
	m := &metrics{
		nacks:            f.Counters("rtp_nacks_total", "Packets that were asked for again.", leg, direction),
		resent:           f.Counters("rtp_retransmissions_total", "Packets resent from the gateway's own buffer.", leg),
		keyframeRequests: f.Counters("keyframe_requests_total", "Requests for a keyframe, in any form.", leg, direction),
		failures: f.Counters("media_failures_total", "Media transports that never connected.",
			metric.Label{Name: "stage", Values: []string{"ice", "dtls"}}),
		loss: f.Histograms("stream_loss_ratio", "The share of a party's packets that never arrived, for each ended stream.",
			[]float64{0, .001, .005, .01, .02, .05, .1, .2}, leg, media),
		jitter:             f.Histograms("stream_jitter_seconds", "The jitter of a party's packets, for each ended stream.", delays, leg, media),
		roundTrip:          f.Histograms("stream_round_trip_seconds", "The round trip to a party, for each ended stream.", delays, leg, media),
		conversions:        f.Gauges("conversions_active", "Streams being converted to another codec, each direction counted.", media),
		refusedTargets:     f.Counters("media_refused_addresses_total", "Descriptions that aimed media at an address which is not allowed.").WithLabelValues(),
		conversionFailures: f.Counters("conversion_failures_total", "Converter processes that ended by themselves.").WithLabelValues(),
	}
	drops := f.Counters("rtp_dropped_packets_total", "Media packets that were not passed on.", metric.Label{Name: "cause", Values: dropNames[:]})
	for i, name := range dropNames {
		m.drops[i] = drops.WithLabelValues(name)
	}
	late := metric.In(nil)
	packets := late.Counters("rtp_packets_total", "RTP packets.", leg, media, direction)
	bytes := late.Counters("rtp_bytes_total", "RTP payload bytes.", leg, media, direction)
	lost := late.Counters("rtp_lost_packets_total", "A party's packets that were missing when their turn came.", leg, media)
	f.Refreshed(publish, packets, bytes, lost)
	for i := range m.traffic {
		l, k := leg.Values[i%2], media.Values[i/2]
		m.traffic[i] = [...]prometheus.Counter{
			packets.WithLabelValues(l, k, "received"), packets.WithLabelValues(l, k, "sent"),
			bytes.WithLabelValues(l, k, "received"), bytes.WithLabelValues(l, k, "sent"), lost.WithLabelValues(l, k),
		}
	}
	f.GaugeOf("media_ports_free", "Ports of the media range that no call holds.", func() int { return 2 * ports.available() })
	f.GaugeOf("media_ports", "Ports in the media range.", func() int { return 2 * ports.size })
	return m
}

// counters are an end's totals, in the order of metrics.traffic. They reach Prometheus with each scrape, not each packet.
type counters [5]uint64

func (e *end) counters() counters {
	return counters{e.in.packets, e.out.packets, e.in.bytes, e.out.bytes, e.in.gaps}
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

func (m *metrics) observe(e *end, q Quality) {
	labels := []string{e.side.String(), string(e.kind)}
	m.loss.WithLabelValues(labels...).Observe(float64(q.Lost) / float64(q.Lost+q.Received))
	m.jitter.WithLabelValues(labels...).Observe(q.Jitter.Seconds())
	if q.RoundTrip > 0 {
		m.roundTrip.WithLabelValues(labels...).Observe(q.RoundTrip.Seconds())
	}
}
