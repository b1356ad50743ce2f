package call

import (
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"jinglesip/internal/base/metric"
	"jinglesip/internal/call/internal/negotiate"
	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/store"
)

// The stages of set-up, as the metrics name them. The first three count from the start of the call. The others count
// from the callee's picking up, since the time that the callee took is not the gateway's.
const (
	stageDialled   = "dialled"
	stageRinging   = "ringing"
	stageAnswered  = "answered"
	stageAccepted  = "accepted"
	stageConnected = "connected"
)

var (
	legLabel       = metric.Label{Name: "leg", Values: []string{"xmpp", "sip"}}
	directionLabel = metric.Label{Name: "direction", Values: []string{fromXMPP, fromSIP}}
	outcomeLabel   = metric.Label{Name: "outcome", Values: []string{
		outcomeCompleted, outcomeDropped, outcomeCancelled, outcomeUnanswered, outcomeBusy,
		outcomeDeclined, outcomeUnreachable, outcomeRefused, outcomeFailed,
	}}
	refusalLabel        = metric.Label{Name: "cause", Values: []string{refusedDraining, refusedStore, refusedTotal, refusedCaller}}
	mediaLabel          = metric.Label{Name: "media", Values: []string{"audio", "video"}}
	pathLabel           = metric.Label{Name: "path", Values: []string{"direct", "converted", "none"}}
	codecLabel          = metric.Label{Name: "codec", Values: []string{"opus", "g722", "pcmu", "pcma", "vp8", "vp9", "h264", "av1", "other"}}
	transferKindLabel   = metric.Label{Name: "kind", Values: []string{transferByRefer, transferByReplaces, transferByUser}}
	transferResultLabel = metric.Label{Name: "result", Values: []string{transferDone, transferFailed, transferRefused}}
	stageLabel          = metric.Label{Name: "stage", Values: []string{stageDialled, stageRinging, stageAnswered, stageAccepted, stageConnected}}
)

type metrics struct {
	calls, refusals, streams, codecs *prometheus.CounterVec
	setup, firstKeyframe             *prometheus.HistogramVec
	duration                         prometheus.Observer
	resumed, earlyMedia              prometheus.Counter
	transfers, lacking               *prometheus.CounterVec
}

func newMetrics(registry prometheus.Registerer, m *Manager) *metrics {
	f := metric.In(registry)
	f.GaugeOf("calls_active", "Calls that are being set up or are up.", m.Count)
	f.GaugeOf("calls_limit", "The setting calls.max.", func() int { return m.Routes().Settings().Calls.Max })
	f.GaugeOf("draining", "Whether new calls are refused on purpose.", func() int { return metric.Bit(m.Draining()) })
	f.GaugeOf("converted_calls", "Calls that count against media.max_conversions.", m.convertedCalls)
	f.GaugeOf("converted_calls_limit", "The setting media.max_conversions, or 0 without FFmpeg.", m.conversionLimit)
	return &metrics{
		calls:      f.Counters("calls_total", "Calls that have ended.", directionLabel, outcomeLabel),
		refusals:   f.Counters("calls_refused_total", "Calls that were turned away at once, and have no record.", refusalLabel),
		streams:    f.Counters("streams_total", "Sound and video of answered calls, by what became of it.", mediaLabel, pathLabel),
		codecs:     f.Counters("codecs_total", "Codecs chosen for answered calls.", legLabel, codecLabel),
		resumed:    f.Counters("calls_resumed_total", "Calls that went on after a restart or a takeover.").WithLabelValues(),
		transfers:  f.Counters("transfers_total", "Transfers, by who asked and how they ended.", transferKindLabel, transferResultLabel),
		earlyMedia: f.Counters("early_media_calls_total", "Calls whose caller heard the SIP side before the answer.").WithLabelValues(),
		lacking:    f.Counters("calls_lacking_media_total", "Answered calls in which a leg sent no sound, or got no picture.", legLabel, mediaLabel),
		setup: f.Histograms("call_setup_seconds",
			"Time to a stage: from the start to dialled, ringing and answered, and from the answer to accepted and connected.",
			[]float64{.005, .01, .02, .05, .1, .25, .5, 1, 2.5, 5, 15, 60}, stageLabel),
		firstKeyframe: f.Histograms("first_keyframe_seconds", "Time from the answer to the first keyframe that a leg is sent.",
			[]float64{.05, .1, .25, .5, 1, 2, 5, 10}, legLabel),
		duration: f.Histograms("call_duration_seconds", "Length of answered calls.",
			[]float64{5, 15, 30, 60, 180, 600, 1800, 3600}).WithLabelValues(),
	}
}

func (m *metrics) reached(stage string, since time.Time) {
	m.setup.WithLabelValues(stage).Observe(time.Since(since).Seconds())
}

func (m *metrics) sentFirstKeyframe(to relay.Side, since time.Time) {
	m.firstKeyframe.WithLabelValues(to.String()).Observe(time.Since(since).Seconds())
}

func (m *metrics) ended(r store.Record) {
	// A damaged record has no direction.
	if slices.Contains(directionLabel.Values, r.Direction) {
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

func (m *metrics) transferred(kind, result string) { m.transfers.WithLabelValues(kind, result).Inc() }

func (m *metrics) lacked(side relay.Side, kind mapping.Kind) {
	m.lacking.WithLabelValues(side.String(), string(kind)).Inc()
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
		for _, side := range bothSides {
			codec := strings.ToLower(s.Codecs[side])
			if !s.Joined || codec == "" {
				continue
			}
			if !slices.Contains(codecLabel.Values, codec) {
				codec = "other"
			}
			m.codecs.WithLabelValues(side.String(), codec).Inc()
		}
	}
}
