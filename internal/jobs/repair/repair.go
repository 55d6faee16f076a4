// Package repair rebuilds what a pool's members lack, least-protected data first.
//
// A run keeps no place: what a killed run has written shows in the members'
// listings, so the next one goes on where it stopped.
package repair

import (
	"context"
	"errors"
	"iter"
	"log/slog"
	"maps"
	"slices"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/crew"
)

// Options say what to repair, and how fast.
type Options struct {
	// Group limits the repair to one group's members. Empty means all.
	Group string
	// PendingOnly is a catch-up: it visits only the blobs whose rows say that they are incomplete.
	PendingOnly bool
	// Worker, from 0, is this run's share of Workers.
	Worker, Workers int
	// Concurrency is how many blobs are repaired at once.
	Concurrency int
	// BytesPerSecond limits the shard bytes read. Zero means no limit.
	BytesPerSecond int64
	// ForceGlobal ignores locality, for comparison.
	ForceGlobal bool
	Progress    func(Report)
	Logger      *slog.Logger
}

type (
	// Report counts blobs.
	Report  = crew.Report
	Skipped = crew.Skipped
	Failure = crew.Failure
)

// maxPasses bounds how often the blobs are gone through to put the neediest first.
const maxPasses = 3

// Run repairs the pool. The report is filled even when it fails.
func Run(ctx context.Context, a *admin.Admin, options Options) (Report, error) {
	r := New(a, options)
	if err := r.Start(ctx); err != nil {
		return r.Finish(err)
	}
	filesErr := r.MendFiles(ctx)
	if options.PendingOnly {
		return r.Finish(errors.Join(filesErr, r.neediestFirst(ctx, r.pending, true)))
	}
	refilled := r.Members.Without(r.complete)
	err := r.refill(ctx, r.Members, true)
	if ctx.Err() == nil {
		// A write that began before a member rejoined may have been committed behind the walk.
		err = errors.Join(err, r.CatchUp(ctx))
	}
	if ctx.Err() == nil {
		// A leader that saw a member empty sends it no entry until it has looked again.
		_, logErr := r.mendLogs(ctx, refilled, r.admin.Log.Missing)
		err = errors.Join(err, logErr)
	}
	return r.Finish(errors.Join(filesErr, err))
}

// CatchUp rebuilds the shards that the blobs' rows say its members need.
func (r *Repairer) CatchUp(ctx context.Context) error { return r.neediestFirst(ctx, r.pending, false) }

// A survey goes through some blobs, and gives each one's task to visit.
type survey func(ctx context.Context, visit func(Task) error) error

func (r *Repairer) pending(ctx context.Context, visit func(Task) error) error {
	defective := func(ctx context.Context, v *log.View, from files.ID) iter.Seq2[*state.Blob, error] {
		return v.DefectiveFrom(ctx, from)
	}
	return r.walk(ctx, files.ID{}, defective, func(blob *state.Blob) error {
		task := Task{Blob: blob, Verify: blob.Defective().And(r.Members)}
		if !task.needed() {
			return nil
		}
		return visit(task)
	})
}

// neediestFirst counts the tasks by how many shards they lack, and then does them in a few passes.
// If it returns nil, its last pass has met every task. counted says whether the report is to count them.
func (r *Repairer) neediestFirst(ctx context.Context, tasks survey, counted bool) error {
	levels := map[int]bool{}
	err := tasks(ctx, func(task Task) error {
		if task.needed() {
			levels[task.need()] = true
		}
		if counted {
			r.Update(func(report *Report) {
				report.Scanned++
				report.Total += int64(fn.Indicator(task.needed()))
			})
		}
		return nil
	})
	if err != nil || len(levels) == 0 {
		return err
	}
	// The highest levels have a pass each, and the last pass takes everything.
	thresholds := slices.Sorted(maps.Keys(levels))[max(0, len(levels)-maxPasses):]
	thresholds[0] = 0
	for _, least := range slices.Backward(thresholds) {
		if err := r.mendAtLeast(ctx, least, tasks); err != nil {
			return err
		}
	}
	return nil
}

func (r *Repairer) mendAtLeast(ctx context.Context, need int, tasks survey) error {
	// The next pass must find the rows as they are now.
	defer r.Commit(ctx)
	return r.Do(ctx, func(start func(func())) error {
		return tasks(ctx, func(task Task) error {
			if task.needed() && task.need() >= need {
				start(func() { r.Mend(ctx, task) })
			}
			return nil
		})
	})
}

// A Task is the work on one blob.
type Task struct {
	Blob *state.Blob
	// Verify has the members whose shards are to be read, and rebuilt if they are bad.
	Verify format.Positions
	// A listing has shown that these members have no shard, or one of the wrong size.
	absent, damaged format.Positions
}

func (t Task) needed() bool {
	return t.Blob.Lost || !t.Verify.Or(t.absent).Or(t.damaged).Empty()
}

// need is how many shards the blob lacks. One that is lost can wait.
func (t Task) need() int {
	if t.Blob.Lost {
		return 0
	}
	return t.Blob.Defective().Or(t.absent).Or(t.damaged).Count()
}
