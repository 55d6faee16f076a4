package main

import (
	"context"
	"io"
	"log/slog"
	"strings"
	"sync"

	"github.com/lrcpool/lrcpool/internal/cli/metrics"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/maintain"
)

// maintenanceMemory is for the jobs of --maintain, of which a few run at once.
const maintenanceMemory = 2 * jobMemory

// lookAfter watches or maintains the pool until ctx ends or stop is called, which waits for the jobs.
func (f *serveFlags) lookAfter(ctx context.Context, monitor *maintain.Monitor, m *metrics.Metrics, logger *slog.Logger) (stop func()) {
	m.Registry.MustRegister(monitor.Metrics)
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() {
		if !f.maintain {
			monitor.Watch(ctx)
			return
		}
		var probes admin.Options
		probes.Members.Logger = logger
		monitor.Maintain(ctx, probes, func(ctx context.Context, work maintain.Work) maintain.WorkerReport {
			h := &host{Work: work, metrics: m, logger: logger.With("job", work.String())}
			return h.execute(ctx)
		})
	})
	return func() {
		cancel()
		running.Wait()
	}
}

// A host runs one job's command inside a gateway, which stands in for the command's manifest, log and metrics.
type host struct {
	maintain.Work
	metrics *metrics.Metrics
	logger  *slog.Logger

	// These are set by the command.
	report  any
	summary string
}

// hostKey finds the host in the context of its command.
type hostKey struct{}

func (h *host) execute(ctx context.Context) maintain.WorkerReport {
	root := newRootCommand("lrcpool")
	root.SetArgs(h.Args)
	root.SetOut(io.Discard)
	h.logger.Info("a job starts")
	err := root.ExecuteContext(context.WithValue(ctx, hostKey{}, h))
	summary := strings.ReplaceAll(strings.TrimSpace(h.summary), "\n", " ")
	switch {
	case err == nil:
		h.logger.Info("a job has ended", "summary", summary)
	case ctx.Err() != nil:
		h.logger.Info("a job was stopped", "summary", summary)
	default:
		h.logger.Error("a job has failed", "summary", summary, "error", err)
	}
	return workerReport(h.report, err)
}

// run is job.run for a hosted job.
func (h *host) run(ctx context.Context, j *job) (report any, summary string, err error) {
	j.config, j.logger, j.tracker, j.note.Request = h.Config, h.logger, h.Tracker, h.Request
	if j.check != nil {
		if err := j.check(j.config); err != nil {
			return nil, "", err
		}
	}
	a, closer, err := j.open(ctx, h.metrics.Instrument(jobOptions(j.logger)))
	if err != nil {
		return nil, "", err
	}
	defer closePool(ctx, closer, j.logger)
	h.report, h.summary, err = j.announce(ctx, a)
	return h.report, h.summary, err
}
