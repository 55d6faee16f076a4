// Package metrics has the Prometheus metrics and the probes of the gateway's and
// the jobs' processes.
package metrics

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/lrcpool/lrcpool/internal/cli/progress"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/blobs"
)

// Metrics are those of one process.
type Metrics struct {
	Registry *prometheus.Registry

	mux           *http.ServeMux
	ready         atomic.Bool
	degradedReads prometheus.Counter
	damage        *prometheus.CounterVec
	requests      *prometheus.CounterVec
	latency       *prometheus.HistogramVec
	reloads       *prometheus.CounterVec
}

// New returns metrics whose readiness probe fails until SetReady.
func New() *Metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	with := promauto.With(registry)
	m := &Metrics{
		Registry: registry,
		mux:      http.NewServeMux(),
		degradedReads: with.NewCounter(prometheus.CounterOpts{
			Name: "lrcpool_degraded_reads_total", Help: "Reads that decoded around a member.",
		}),
		damage: with.NewCounterVec(prometheus.CounterOpts{
			Name: "lrcpool_damaged_copies_total", Help: "Times that a member's copy of something was found damaged, by its position.",
		}, []string{"position"}),
		requests: with.NewCounterVec(prometheus.CounterOpts{
			Name: "lrcpool_backend_requests_total", Help: "Requests to members.",
		}, []string{"backend", "operation", "outcome"}),
		latency: with.NewHistogramVec(prometheus.HistogramOpts{
			Name: "lrcpool_backend_request_duration_seconds", Help: "Time until a member answered.",
			Buckets: prometheus.ExponentialBuckets(0.001, 4, 9),
		}, []string{"backend", "operation"}),
		reloads: with.NewCounterVec(prometheus.CounterOpts{
			Name: "lrcpool_manifest_reloads_total", Help: "Changes of the manifest while running.",
		}, []string{"outcome"}),
	}
	m.mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	m.mux.HandleFunc("GET /healthz", func(http.ResponseWriter, *http.Request) {})
	m.mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if !m.ready.Load() {
			http.Error(w, "starting or stopping", http.StatusServiceUnavailable)
		}
	})
	return m
}

// SetReady decides what /readyz answers. It should not follow the members'
// health: every replica would leave at once, and clients would lose S3's 503.
func (m *Metrics) SetReady(ready bool) { m.ready.Store(ready) }

// Reloaded counts a change of the manifest.
func (m *Metrics) Reloaded(err error) { m.reloads.WithLabelValues(outcome(err)).Inc() }

// Instrument returns options with which an engine reports here.
func (m *Metrics) Instrument(options admin.Options) admin.Options {
	options.Members.Wrap = m.wrap
	options.Blobs.Observer = blobs.Observer{
		DegradedRead: m.degradedReads.Inc,
		Damage:       func(position int) { m.damage.WithLabelValues(strconv.Itoa(position)).Inc() },
	}
	return options
}

// Track publishes a job's progress, as metrics and at /progress.
func (m *Metrics) Track(tracker *progress.Tracker) {
	m.mux.Handle("GET /progress", tracker)
	with := promauto.With(m.Registry)
	with.NewGaugeFunc(prometheus.GaugeOpts{Name: "lrcpool_job_objects_done", Help: "Objects that this job has handled."},
		func() float64 { return float64(tracker.State().Done) })
	with.NewGaugeFunc(prometheus.GaugeOpts{Name: "lrcpool_job_objects_planned", Help: "Objects that this job has to handle; 0 until known."},
		func() float64 { return float64(tracker.State().Total) })
	with.NewCounterFunc(prometheus.CounterOpts{Name: "lrcpool_job_bytes_total", Help: "Bytes that this job has copied, rebuilt or verified."},
		func() float64 { return float64(tracker.State().Bytes) })
}

// ShowPage serves the status page at the root.
func (m *Metrics) ShowPage(page http.Handler) { m.mux.Handle("GET /{$}", page) }

// Listen serves the metrics and probes until stop is called. With no address it
// does nothing.
func (m *Metrics) Listen(address string, logger *slog.Logger) (stop func(), err error) {
	if address == "" {
		return func() {}, nil
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("serve metrics: %w", err)
	}
	logger.Info("serving metrics", "address", listener.Addr().String())
	server := &http.Server{Handler: m.mux, ReadTimeout: 10 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 5 * time.Minute}
	go func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			logger.Error("metrics are no longer served", "error", err)
		}
	}()
	return func() { _ = server.Close() }, nil
}
