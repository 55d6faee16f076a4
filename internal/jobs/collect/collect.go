// Package collect frees a pool's garbage. It is the only code that deletes data, by the rules under "Deleting" in
// docs/internals/log.md. A run keeps no place of its own: the trash and the floor are rows, so it can be killed at any moment.
package collect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/jobs/crew"
)

const (
	day = 24 * time.Hour
	// DefaultPurgeWithin is the default of Options.PurgeWithin.
	DefaultPurgeWithin = 30 * day
	// DefaultHistory is the default of Options.History.
	DefaultHistory = 90 * day
)

// ErrHalted ends a run that must delete nothing, since the log or its rows may not be the truth.
var ErrHalted error = state.Halted

// Options say what to do, and how fast. The zero value has the defaults.
type Options struct {
	// DryRun counts what would be deleted, and changes nothing.
	DryRun bool
	// OnlyTrash empties what is due of the trash, and leaves expiry, packing and the rest to a whole collection.
	OnlyTrash bool
	// PurgeWithin is how soon a deleted object's bytes and metadata are to leave the members, and its name once the history has forgotten it. They do if it is at least
	// twice the sum of the grace period and four intervals between collections, and all members take part.
	PurgeWithin time.Duration
	// History is for how long each change is kept, with its key's name. The grace period counts if it is longer.
	History time.Duration
	// Worker, from 0, is this run's share of Workers. They divide the blobs, the keys and the members, and the first does the rest.
	Worker, Workers int
	// Concurrency is how many small blobs are read at once.
	Concurrency int
	// BytesPerSecond limits the bytes that are read in order to move them. Zero means no limit.
	BytesPerSecond int64
	// Expired, if set, is told of each thing that a lifecycle rule ends.
	Expired  func(Expired)
	Progress func(Report)
	Logger   *slog.Logger
}

// Report is what a run has done so far. Scanned counts the rows of the trash that were due.
type Report struct {
	crew.Report
	Collection
}

// Collection is the part of a report that no other job has.
type Collection struct {
	Expiries
	// These count each member's copy. Records are entries, tables, and the files of an older format but its shards.
	CollectedRecords int64 `json:"collectedRecords"`
	CollectedShards  int64 `json:"collectedShards"`
	CollectedBytes   int64 `json:"collectedBytes"`
	AbortedUploads   int64 `json:"abortedUploads"`
	// PackedObjects were moved into packs. RewrittenPacks had dead bytes, were small or were lost.
	PackedObjects  int64 `json:"packedObjects,omitempty"`
	RewrittenPacks int64 `json:"rewrittenPacks,omitempty"`
	// CollectedVersions were hidden by a bucket that keeps them, and had outlasted their deletion.
	CollectedVersions int64 `json:"collectedVersions,omitempty"`
	// Waiting is the garbage that could not be removed safely, by reason.
	Waiting []format.Waiting `json:"waiting,omitempty"`
	// Halted says why nothing may be deleted. It comes with ErrHalted.
	Halted string `json:"halted,omitempty"`
	// Usage is the whole pool's, and only the first worker reports it.
	Usage *format.Usage `json:"usage,omitempty"`
}

// Run collects garbage. What has to wait is no failure. The report is filled even when it fails.
func Run(ctx context.Context, a *admin.Admin, options Options) (Report, error) {
	options.Workers = cmp.Or(options.Workers, 1)
	options.PurgeWithin = cmp.Or(options.PurgeWithin, DefaultPurgeWithin)
	options.History = cmp.Or(options.History, DefaultHistory)
	if options.Worker < 0 || options.Worker >= options.Workers {
		return Report{}, fmt.Errorf("%w: worker %d of %d: count workers from 0", format.ErrInvalid, options.Worker, options.Workers)
	}
	r := newRun(a, options)
	err := collect(ctx, r)
	if ctx.Err() == nil && (err == nil || errors.Is(err, ErrHalted)) {
		err = errors.Join(err, r.reportUsage(ctx))
	}
	done, err := r.crew.Finish(err)
	r.report.Report = done
	return r.report, err
}

func collect(ctx context.Context, r *run) error {
	if err := r.begin(ctx); err != nil {
		return err
	}
	trash, orphans, repack := &trash{run: r}, &orphans{run: r}, &repack{run: r}
	// Nothing is deleted until the search has found no proof of a rollback, and the rows have passed their audit.
	err := inOrder(ctx, oldRecords{r}.release, orphans.raiseFloor, trash.survey, orphans.search)
	if err != nil {
		return err
	}
	orphans.spare(trash.tables)
	if trash.wantsAudit || orphans.found() {
		if err := r.audit(ctx); err != nil {
			return err
		}
	}
	if r.OnlyTrash {
		return inOrder(ctx, trash.empty)
	}
	if r.DryRun {
		return inOrder(ctx, trash.empty, r.expire)
	}
	// The trash comes first: it needs little room, and makes some for the rest.
	return inOrder(ctx, trash.empty, orphans.discard, r.expire, uploads{r}.abort, repack.rewrite, r.forget, r.forgetDismissals, r.compact, strays{r}.remove, r.removeEarlierKeys, versions{r}.sweep)
}

func inOrder(ctx context.Context, steps ...func(context.Context) error) error {
	for _, step := range steps {
		if err := cmp.Or(step(ctx), ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}
