package api

import (
	"path"
	"time"

	"connectrpc.com/connect"
	"github.com/prometheus/client_golang/prometheus"
)

// Calls measures the calls that a server answers.
type Calls struct {
	ended *prometheus.CounterVec
	took  *prometheus.HistogramVec
}

// NewCalls returns measurements of no calls.
func NewCalls() *Calls {
	return &Calls{
		ended: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "weft_server_calls_total", Help: "Calls that have ended, refused ones too.",
		}, []string{"method", "code"}),
		took: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "weft_server_call_duration_seconds", Help: "How long calls took that are not streams.",
			Buckets: prometheus.ExponentialBuckets(0.001, 4, 8),
		}, []string{"method"}),
	}
}

// Collectors returns what is to be served.
func (c *Calls) Collectors() []prometheus.Collector { return []prometheus.Collector{c.ended, c.took} }

func (c *Calls) count(procedure string, err error) {
	code := "ok"
	if err != nil {
		code = connect.CodeOf(err).String()
	}
	c.ended.WithLabelValues(methodLabel(procedure), code).Inc()
}

func (c *Calls) timeSince(began time.Time, procedure string) {
	c.took.WithLabelValues(methodLabel(procedure)).Observe(time.Since(began).Seconds())
}

// methodLabel lets no caller make up a label.
func methodLabel(procedure string) string {
	if _, listed := access[procedure]; !listed {
		return "unknown"
	}
	return path.Base(procedure)
}
