package gateway

import (
	"fmt"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

type metrics struct {
	requests            *prometheus.CounterVec
	duration            *prometheus.HistogramVec
	received, sent, cut prometheus.Counter
}

func newMetrics(registerer prometheus.Registerer, inFlight func() int) (*metrics, error) {
	const prefix = "lrcpool_gateway_"
	counter := func(name, help string) prometheus.Counter {
		return prometheus.NewCounter(prometheus.CounterOpts{Name: prefix + name, Help: help})
	}
	m := &metrics{
		requests: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: prefix + "requests_total",
			Help: "S3 requests by operation and HTTP status.",
		}, []string{"operation", "code"}),
		duration: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name:    prefix + "request_duration_seconds",
			Help:    "Time from a request's headers to the end of its response.",
			Buckets: prometheus.ExponentialBuckets(0.002, 2, 17),
		}, []string{"operation"}),
		received: counter("received_bytes_total", "Bytes of request bodies."),
		sent:     counter("sent_bytes_total", "Bytes of response bodies."),
		cut:      counter("cut_responses_total", "Downloads cut short because the pool failed after the headers were sent."),
	}
	if registerer == nil {
		return m, nil
	}
	gauge := prometheus.NewGaugeFunc(prometheus.GaugeOpts{
		Name: prefix + "requests_in_flight",
		Help: "S3 requests in progress.",
	}, func() float64 { return float64(inFlight()) })
	for _, collector := range []prometheus.Collector{m.requests, m.duration, m.received, m.sent, m.cut, gauge} {
		if err := registerer.Register(collector); err != nil {
			return nil, fmt.Errorf("register the gateway's metrics: %w", err)
		}
	}
	return m, nil
}

func (m *metrics) observe(operation string, r *request, took time.Duration) {
	m.requests.WithLabelValues(operation, strconv.Itoa(r.out.status)).Inc()
	m.duration.WithLabelValues(operation).Observe(took.Seconds())
	m.received.Add(float64(r.in.bytes))
	m.sent.Add(float64(r.out.bytes))
}
