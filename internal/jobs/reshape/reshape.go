// Package reshape moves a pool's blobs into its target layout, and ends the reshape once nothing needs another.
//
// A run keeps no place: each blob's row says which layout it has, so the next one goes on where a killed one stopped.
package reshape

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"sync/atomic"

	"github.com/dustin/go-humanize"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/jobs/crew"
)

// By default the old copies that wait in the trash have one part in extraShare of the pool's bytes, or leastExtra.
const extraShare, leastExtra = 4, 1 << 30

// Options say how fast to work. The zero value has the defaults.
type Options struct {
	// Worker, from 0, is this run's share of Workers.
	Worker, Workers int
	// Concurrency is how many blobs are moved at once.
	Concurrency int
	// BytesPerSecond limits the bytes that are moved, before coding. Zero means no limit.
	BytesPerSecond int64
	// ExtraBytes bounds, before coding, the old copies that wait out their grace period. The blobs that are under way come on top.
	ExtraBytes int64
	Progress   func(Report)
	Logger     *slog.Logger
}

// Report is what a run has done so far. Repaired counts the blobs that it has moved.
type Report struct {
	crew.Report
	// Left is the whole pool's when the run ended, or nil if the reshape is over.
	Left *admin.Reshape `json:"left,omitempty"`
	// Waiting says what a later run needs in order to go on.
	Waiting string `json:"waiting,omitempty"`
	// AwaitsCollection is set if that is for old copies to be collected.
	AwaitsCollection bool `json:"awaitsCollection,omitempty"`
}

// ExtraBytes is the default of Options.ExtraBytes for a pool whose blobs have so many bytes.
func ExtraBytes(blobBytes int64) int64 { return max(leastExtra, blobBytes/extraShare) }

// A pause ends a run that has done what it can for now.
type pause struct {
	reason        string
	forCollection bool
}

func (p pause) Error() string { return p.reason }

type run struct {
	*admin.Admin
	Options
	crew *crew.Crew
	// stopped is why no more blobs are begun.
	stopped atomic.Pointer[error]
}

// Run moves this worker's blobs, as far as the extra space allows. What has to wait is no failure. The report is filled even when it fails.
func Run(ctx context.Context, a *admin.Admin, options Options) (report Report, err error) {
	options.Workers = cmp.Or(options.Workers, 1)
	if options.Worker < 0 || options.Worker >= options.Workers {
		return report, fmt.Errorf("%w: worker %d of %d: count workers from 0", format.ErrInvalid, options.Worker, options.Workers)
	}
	r := &run{Admin: a, Options: options}
	r.crew = crew.New(crew.Options{Concurrency: options.Concurrency, BytesPerSecond: options.BytesPerSecond, Logger: options.Logger, Progress: r.show})
	err = r.moveAll(ctx)
	if p, paused := errors.AsType[pause](err); paused {
		report.Waiting, report.AwaitsCollection, err = p.reason, p.forCollection, nil
	}
	if err == nil {
		report.Left, err = r.finish(ctx)
	}
	if left := report.Left; left != nil && left.Blobs == 0 {
		report.Waiting = "every blob has moved; the old copies must wait out the grace period and be collected"
		report.AwaitsCollection = true
	}
	report.Report, err = r.crew.Finish(err)
	return report, err
}

func (r *run) show(done crew.Report) {
	if r.Progress != nil {
		r.Progress(Report{Report: done})
	}
}

func (r *run) moveAll(ctx context.Context) error {
	v, err := r.Log.Committed(ctx)
	if err != nil {
		return err
	}
	left, err := leftIn(ctx, v)
	if left == nil || left.Blobs == 0 {
		return err
	}
	r.crew.Update(func(report *crew.Report) { report.Total = left.Blobs / int64(r.Workers) })
	walk := crew.Walk{Pool: r.Pool, View: r.Log.Committed, Share: format.Share{Worker: r.Worker, Workers: r.Workers}}
	err = r.crew.Do(ctx, func(start func(func())) error {
		return walk.Each(ctx, files.ID{}, crew.AllBlobs, func(blob *state.Blob) error {
			r.crew.Update(func(report *crew.Report) { report.Scanned++ })
			// A reversal changes the target under the run.
			if !blob.Trashed && blob.Layout.Code != r.Pool.Newest().Descriptor.Target {
				start(func() { r.move(ctx, blob) })
			}
			return r.whyStopped()
		})
	})
	return cmp.Or(err, r.whyStopped())
}

func (r *run) whyStopped() error {
	if reason := r.stopped.Load(); reason != nil {
		return *reason
	}
	return nil
}

func (r *run) move(ctx context.Context, blob *state.Blob) {
	if blob.Lost {
		r.crew.Lose(blob.Path(), crew.Holders(ctx, r.Log.Last(), blob, math.MaxInt))
		return
	}
	if err := cmp.Or(r.whyStopped(), r.requireRoom(ctx)); err != nil {
		r.stopped.Store(&err)
		return
	}
	written, err := r.Blobs.Recode(ctx, blob, func(bytes int) error { return r.crew.Throttle(ctx, bytes) })
	switch {
	case err == nil:
		r.crew.Update(func(report *crew.Report) {
			report.Repaired++
			report.Total = max(report.Total, report.Repaired)
			report.BytesWritten += written
		})
	case errors.Is(err, state.Changed) || ctx.Err() != nil:
	case r.lacksMembers(ctx, err):
		r.stopped.Store(new(error(pause{reason: "it waits for every member of the new shape to take writes: " + err.Error()})))
	default:
		r.crew.Fail(blob.Path(), err)
	}
}

// lacksMembers tells a failure that every blob would meet from one blob's own.
func (r *run) lacksMembers(ctx context.Context, err error) bool {
	return errors.Is(err, fault.ErrUnavailable) && r.Blobs.RequireAll(ctx) != nil
}

func (r *run) requireRoom(ctx context.Context) error {
	v := r.Log.Last()
	totals, err := v.Totals(ctx)
	left := admin.ReshapeOf(v.Set(), totals)
	if limit := cmp.Or(r.ExtraBytes, ExtraBytes(totals.BlobBytes)); left != nil && left.TrashedBytes >= limit {
		return pause{forCollection: true, reason: fmt.Sprintf("old copies of %s take all the extra space that it may use; they must wait out the grace period and be collected",
			humanize.IBytes(uint64(left.TrashedBytes)))}
	}
	return err
}

// finish is for any worker, since any may be the last.
func (r *run) finish(ctx context.Context) (*admin.Reshape, error) {
	if finished, err := r.FinishReshape(ctx); finished || err != nil {
		return nil, err
	}
	return leftIn(ctx, r.Log.Last())
}

func leftIn(ctx context.Context, v *log.View) (*admin.Reshape, error) {
	totals, err := v.Totals(ctx)
	if err != nil {
		return nil, err
	}
	return admin.ReshapeOf(v.Set(), totals), nil
}
