package call

import (
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"jinglesip/internal/base/metric"
	"jinglesip/internal/call/internal/negotiate"
	"jinglesip/mapping"
	"jinglesip/store"
)

var kinds = [2]mapping.Kind{mapping.Audio, mapping.Video}

// The stages of set-up. The first three count from the start of the call, and the others from the answer.
const (
	stageDialled   = "dialled"
	stageRinging   = "ringing"
	stageAnswered  = "answered"
	stageAccepted  = "accepted"
	stageConnected = "connected"
)

// Why a call is not admitted.
const (
	refusedDraining = "draining"
	refusedStore    = "store"
	refusedTotal    = "total_limit"
	refusedCaller   = "caller_limit"
)

var codecLabels = []string{"opus", "g722", "pcmu", "pcma", "vp8", "vp9", "h264", "av1", "other"}

type metrics struct {
	calls, refusals, streams, codecs *prometheus.CounterVec
	setup, firstKeyframe             *prometheus.HistogramVec
	duration                         prometheus.Observer
	resumed                          prometheus.Counter
}

func newMetrics(registry prometheus.Registerer, m *Manager) *metrics {
	f, leg := metric.In(registry), metric.Label{Name: "leg", Values: []string{"xmpp", "sip"}}
	f.GaugeOf("calls_active", "Calls that are being set up or are up.", m.Count)
	f.GaugeOf("calls_limit", "The setting calls.max.", func() int { return m.settings.Load().Calls.Max })
	f.GaugeOf("draining", "Whether new calls are refused on purpose.", func() int { return metric.Bit(m.Draining()) })
	f.GaugeOf("converted_calls", "Calls that count against media.max_conversions.", func() int {
		m.mu.Lock()
		defer m.mu.Unlock()
		return m.conversions
	})
	f.GaugeOf("converted_calls_limit", "The setting media.max_conversions, or 0 without FFmpeg.", func() int {
		return metric.Bit(m.config.NoConversion == nil) * m.settings.Load().Media.MaxConversions
	})
	return &metrics{
		calls: f.Counters("calls_total", "Calls that have ended.", metric.Label{Name: "direction", Values: []string{fromXMPP, fromSIP}},
			metric.Label{Name: "outcome", Values: []string{
				outcomeCompleted, outcomeDropped, outcomeCancelled, outcomeUnanswered, outcomeBusy, outcomeDeclined, outcomeUnreachable, outcomeRefused, outcomeFailed,
			}}),
		refusals: f.Counters("calls_refused_total", "Calls that were turned away at once, and have no record.",
			metric.Label{Name: "cause", Values: []string{refusedDraining, refusedStore, refusedTotal, refusedCaller}}),
		streams: f.Counters("streams_total", "Sound and video of answered calls, by what became of it.",
			metric.Label{Name: "media", Values: []string{"audio", "video"}}, metric.Label{Name: "path", Values: []string{"direct", "converted", "none"}}),
		codecs: f.Counters("codecs_total", "Codecs chosen for answered calls.", leg, metric.Label{Name: "codec", Values: codecLabels}),
		setup: f.Histograms("call_setup_seconds", "Time to a stage: from the start to dialled, ringing and answered, and from the answer to accepted and connected.",
			[]float64{.005, .01, .02, .05, .1, .25, .5, 1, 2.5, 5, 15, 60},
			metric.Label{Name: "stage", Values: []string{stageDialled, stageRinging, stageAnswered, stageAccepted, stageConnected}}),
		firstKeyframe: f.Histograms("first_keyframe_seconds", "Time from the answer to the first keyframe that a leg is sent.", []float64{.05, .1, .25, .5, 1, 2, 5, 10}, leg),
		duration:      f.Histograms("call_duration_seconds", "Length of answered calls.", []float64{5, 15, 30, 60, 180, 600, 1800, 3600}).WithLabelValues(),
		resumed:       f.Counters("calls_resumed_total", "Calls that went on after a restart or a takeover.").WithLabelValues(),
	}
}

func (m *metrics) ended(r store.Record) {
	if r.Direction == fromXMPP || r.Direction == fromSIP { // a damaged record has neither
		m.calls.WithLabelValues(r.Direction, r.Outcome).Inc()
	}
	if !r.Answered.IsZero() {
		m.duration.Observe(r.Ended.Sub(r.Answered).Seconds())
	}
}

func (m *metrics) refused(direction, cause string) {
	m.refusals.WithLabelValues(cause).Inc()
	m.calls.WithLabelValues(direction, outcomeRefused).Inc()
}

func pathOf(s negotiate.Summary) string {
	switch {
	case s.Convert:
		return "converted"
	case s.Joined:
		return "direct"
	}
	return "none"
}

func (m *metrics) negotiated(summaries []negotiate.Summary) {
	for _, s := range summaries {
		m.streams.WithLabelValues(string(s.Kind), pathOf(s)).Inc()
		for side, leg := range []string{"xmpp", "sip"} {
			if codec := strings.ToLower(s.Codecs[side]); s.Joined && slices.Contains(codecLabels, codec) {
				m.codecs.WithLabelValues(leg, codec).Inc()
			} else if s.Joined && codec != "" {
				m.codecs.WithLabelValues(leg, "other").Inc()
			}
		}
	}
}
