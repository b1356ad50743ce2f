// Package metric declares the gateway's Prometheus metrics. Every label is given with all its values, so that the
// series are bounded, and exist at zero before the first event.
package metric

import (
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

const namespace = "jinglesip"

// Factory registers metrics.
type Factory struct {
	registry prometheus.Registerer
	with     promauto.Factory
}

// In makes a factory for a registry, which may be nil.
func In(registry prometheus.Registerer) Factory { return Factory{registry, promauto.With(registry)} }

// Refreshed registers metrics that refresh brings up to date before each scrape. They must come from In(nil), so that they
// are not registered twice.
func (f Factory) Refreshed(refresh func(), metrics ...prometheus.Collector) {
	if f.registry == nil {
		return
	}
	f.registry.MustRegister(prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		refresh()
		for _, m := range metrics {
			m.Collect(out)
		}
	}))
}

// Label is a label and the values that it can have.
type Label struct {
	Name   string
	Values []string
}

func names(labels []Label) (list []string) {
	for _, label := range labels {
		list = append(list, label.Name)
	}
	return list
}

// prime makes a series for every combination of the labels' values. The labels before them have the chosen values.
func prime[M any](series func(...string) M, labels []Label, chosen ...string) {
	if len(labels) == 0 {
		series(chosen...)
		return
	}
	for _, value := range labels[0].Values {
		prime(series, labels[1:], append(slices.Clone(chosen), value)...)
	}
}

// Counters declares a counter.
func (f Factory) Counters(name, help string, labels ...Label) *prometheus.CounterVec {
	v := f.with.NewCounterVec(prometheus.CounterOpts{Namespace: namespace, Name: name, Help: help}, names(labels))
	prime(v.WithLabelValues, labels)
	return v
}

// Gauges declares a gauge.
func (f Factory) Gauges(name, help string, labels ...Label) *prometheus.GaugeVec {
	v := f.with.NewGaugeVec(prometheus.GaugeOpts{Namespace: namespace, Name: name, Help: help}, names(labels))
	prime(v.WithLabelValues, labels)
	return v
}

// GaugeOf declares a gauge that is read at each scrape.
func (f Factory) GaugeOf(name, help string, read func() int) {
	f.with.NewGaugeFunc(prometheus.GaugeOpts{Namespace: namespace, Name: name, Help: help}, func() float64 { return float64(read()) })
}

// Histograms declares a histogram.
func (f Factory) Histograms(name, help string, buckets []float64, labels ...Label) *prometheus.HistogramVec {
	v := f.with.NewHistogramVec(prometheus.HistogramOpts{Namespace: namespace, Name: name, Help: help, Buckets: buckets}, names(labels))
	prime(v.WithLabelValues, labels)
	return v
}

// Bit is 1 for true.
func Bit(b bool) int {
	if b {
		return 1
	}
	return 0
}
