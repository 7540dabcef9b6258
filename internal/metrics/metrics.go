// Package metrics serves a daemon's measurements to Prometheus. Most are read
// from the daemon's state when they are asked for, and cost nothing otherwise.
package metrics

import (
	"github.com/prometheus/client_golang/prometheus"
)

// A Metric is the name and the meaning of a measurement. No label may take its
// values from what users name, or there would be no end to them.
type Metric struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
}

// Gauge describes a measurement that goes up and down.
func Gauge(name, help string, labels ...string) Metric {
	return Metric{prometheus.NewDesc(name, help, labels, nil), prometheus.GaugeValue}
}

// Counter describes a measurement that only rises while the daemon runs.
func Counter(name, help string, labels ...string) Metric {
	return Metric{prometheus.NewDesc(name, help, labels, nil), prometheus.CounterValue}
}

// A Report takes the values of one scrape.
type Report struct{ to chan<- prometheus.Metric }

// Set reports a value, under one value for each of the metric's labels.
func (r Report) Set(m Metric, value float64, labels ...string) {
	r.to <- prometheus.MustNewConstMetric(m.desc, m.kind, value, labels...)
}

// Flag reports 1 or 0.
func (r Report) Flag(m Metric, on bool, labels ...string) {
	value := 0.0
	if on {
		value = 1
	}
	r.Set(m, value, labels...)
}

// A Reader reports a daemon's present state. If it fails, the error is logged,
// and what it has reported is served all the same.
type Reader func(Report) error

// Describe implements [prometheus.Collector].
func (Reader) Describe(chan<- *prometheus.Desc) {}

// Collect implements [prometheus.Collector].
func (read Reader) Collect(to chan<- prometheus.Metric) {
	if err := read(Report{to}); err != nil {
		to <- prometheus.NewInvalidMetric(prometheus.NewInvalidDesc(err), err)
	}
}
