package metrics

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"weft/internal/pki"
	"weft/internal/version"
)

// Whoever reaches the port may ask, so what they can take from the daemon is bounded.
const (
	maxConnections = 16
	maxScrapes     = 4
	patience       = 10 * time.Second
)

var (
	buildInfo = Gauge("weft_build_info", "Always 1; the labels say what runs.", "daemon", "version")
	expiry    = Gauge("weft_certificate_expiry_timestamp_seconds", "When the daemon's certificate ends.")
	due       = Gauge("weft_certificate_renewal_timestamp_seconds", "When the daemon is to renew its certificate.")
)

// An Endpoint is where a daemon's metrics are asked for. Nil is none, and its methods do nothing.
type Endpoint struct{ listener net.Listener }

// Listen takes the value of --metrics-listen, which is empty for no endpoint.
func Listen(address string) (*Endpoint, error) {
	if address == "" {
		return nil, nil
	}
	complete := address
	if strings.HasPrefix(address, ":") {
		complete = "0.0.0.0" + address
	}
	if at, err := netip.ParseAddrPort(complete); err != nil || at.Port() == 0 {
		return nil, fmt.Errorf("--metrics-listen %.80q is not an IP:PORT: write it as in 192.0.2.1:7463, or :7463 for every address", address)
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("--metrics-listen: %w", err)
	}
	return &Endpoint{netutil.LimitListener(listener, maxConnections)}, nil
}

// Close frees the port, whether or not it was served.
func (e *Endpoint) Close() {
	if e != nil {
		e.listener.Close()
	}
}

// A Daemon is what every kind has to say of itself.
type Daemon struct {
	// Kind is agent, server or switch.
	Kind        string
	Credentials *pki.Credentials
	Log         *slog.Logger
}

func (d Daemon) read(r Report) error {
	r.Set(buildInfo, 1, d.Kind, version.Version)
	r.Set(expiry, float64(d.Credentials.Certificate().NotAfter.Unix()))
	r.Set(due, float64(d.Credentials.RenewAt().Unix()))
	return nil
}

// Serve answers at /metrics until ctx ends: with the daemon's own metrics, and
// those of its process and of Go. A failure is logged, and stops nothing else.
func (e *Endpoint) Serve(ctx context.Context, d Daemon, own ...prometheus.Collector) {
	if e == nil {
		return
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(Reader(d.read), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	registry.MustRegister(own...)
	log := slog.NewLogLogger(d.Log.Handler(), slog.LevelWarn)
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{
		ErrorLog: log, ErrorHandling: promhttp.ContinueOnError, MaxRequestsInFlight: maxScrapes,
	}))
	server := &http.Server{Handler: mux, ErrorLog: log, ReadTimeout: patience, WriteTimeout: 3 * patience, MaxHeaderBytes: 8 << 10}
	defer context.AfterFunc(ctx, func() { server.Close() })()
	if err := server.Serve(e.listener); ctx.Err() == nil {
		d.Log.Error("no longer serving metrics", "err", err)
	}
}
