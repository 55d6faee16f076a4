package maintain

import (
	"context"
	"sync"
	"time"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/importer"
	"github.com/lrcpool/lrcpool/internal/engine/open"
	"github.com/lrcpool/lrcpool/internal/pool"
)

var importStages = map[importer.Stage]v1alpha1.ImportStage{
	importer.Copying:    v1alpha1.ImportCopying,
	importer.Fencing:    v1alpha1.ImportFencing,
	importer.CatchingUp: v1alpha1.ImportCatchingUp,
	importer.Verifying:  v1alpha1.ImportVerifying,
	importer.Done:       v1alpha1.ImportVerifying,
}

// An importRunner imports a pool in the background, so that probes go on meanwhile. Only the prober's goroutine calls it.
type importRunner struct {
	// changed gets a signal when a stage begins, and when an attempt ends.
	changed chan<- struct{}

	// running gives the result of the attempt, if there is one.
	running chan error
	cancel  context.CancelFunc
	// tried is the goal of the last attempt, and failures counts those in a row that have failed for it.
	tried    *Goal
	failures int32
	failed   time.Time
	failure  string

	mu       sync.Mutex
	progress importer.Progress
}

// pursue starts, retries or stops the import as the goal says, and tells how far it has come. It never waits for one.
// Once the former gateways are fenced only the import's end brings the pool back, so nothing holds it up then.
func (r *importRunner) pursue(ctx context.Context, g *Goal, config pool.Config, options admin.Options, fenced bool) *v1alpha1.ImportStatus {
	r.reap()
	if !g.MayImport && !fenced {
		r.stop()
		return nil
	}
	if !g.answeredBy(r.tried) {
		r.tried, r.failures = g, 0
	}
	wait := g.Interval
	if !fenced {
		wait = backOff(g.Interval, r.failures) // each attempt may read all of the pool's records
	}
	if r.running == nil && (r.failures == 0 || time.Since(r.failed) >= wait) {
		r.start(ctx, config, options)
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	status := &v1alpha1.ImportStatus{Stage: importStages[r.progress.Stage], Objects: r.progress.Objects, Bytes: r.progress.Bytes, LastFailure: r.failure}
	if fenced && status.Stage == v1alpha1.ImportCopying {
		status.Stage = v1alpha1.ImportFencing
	}
	return status
}

func (r *importRunner) start(ctx context.Context, config pool.Config, options admin.Options) {
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan error, 1)
	r.running, r.cancel = done, cancel
	r.progress = importer.Progress{Stage: importer.Copying}
	go func() {
		imported, err := open.Pool(ctx, config, options, r.report)
		if err == nil {
			err = imported.Close(ctx)
		} else if ctx.Err() == nil {
			options.Members.Logger.Warn("the pool could not be imported", "error", err)
		}
		done <- err
		signal(r.changed)
	}()
}

func (r *importRunner) report(progress importer.Progress) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if progress.Stage != r.progress.Stage {
		signal(r.changed)
	}
	r.progress = progress
}

// reap takes the result of an attempt that has ended.
func (r *importRunner) reap() {
	select {
	case err := <-r.running:
		r.cancel()
		r.running, r.failure = nil, ""
		if err != nil {
			r.failures++
			r.failed, r.failure = time.Now(), Shorten(err.Error())
		}
	default:
	}
}

// stop waits for a running attempt to end. An import may be cut short at any moment.
func (r *importRunner) stop() {
	if r.running != nil {
		r.cancel()
		<-r.running //nolint:errcheck // it says only that the attempt was cancelled
		r.running = nil
	}
}
