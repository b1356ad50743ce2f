package sipside

import (
	"github.com/prometheus/client_golang/prometheus"

	"jinglesip/internal/base/metric"
)

// The causes of refusing a message or a connection.
const (
	refusedMalformed   = "malformed"
	refusedTooLarge    = "too_large"
	refusedRate        = "rate"
	refusedBlocked     = "blocked"
	refusedOverload    = "overload"
	refusedConnections = "connections"
	refusedSlow        = "slow"
	refusedStranger    = "not_a_peer"
)

type metrics struct {
	refusals      *prometheus.CounterVec
	failedLogins  prometheus.Counter
	registrations prometheus.Gauge
	connections   prometheus.Gauge
	dialogs       prometheus.Gauge
	subscriptions prometheus.Gauge
	trunkUp       *prometheus.GaugeVec
}

func newMetrics(registry prometheus.Registerer) *metrics {
	f := metric.In(registry)
	cause := metric.Label{Name: "cause", Values: []string{
		refusedMalformed, refusedTooLarge, refusedRate, refusedBlocked, refusedOverload, refusedConnections, refusedSlow, refusedStranger,
	}}
	return &metrics{
		refusals:      f.Counters("sip_refused_total", "SIP messages and connections that were refused or dropped.", cause),
		failedLogins:  f.Counters("sip_failed_logins_total", "Digest responses with an unknown user or a wrong password.").WithLabelValues(),
		registrations: f.Gauges("sip_registrations", "Contacts that phones have registered.").WithLabelValues(),
		connections:   f.Gauges("sip_connections", "Open TCP and TLS connections.").WithLabelValues(),
		dialogs:       f.Gauges("sip_dialogs", "SIP calls that are being set up, are up, or are being ended.").WithLabelValues(),
		subscriptions: f.Gauges("sip_subscriptions", "Subscriptions of phones to the presence of users.").WithLabelValues(),
		trunkUp:       f.Gauges("sip_trunk_up", "Whether a trunk answered its last probe and registration.", metric.Label{Name: "trunk"}),
	}
}

func (m *metrics) refuse(cause string) { m.refusals.WithLabelValues(cause).Inc() }
