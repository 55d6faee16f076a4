// Package encode copies sources into a pool.
//
// A run keeps no place of its own. Each copy carries a fingerprint of its source
// object that shows in the pool's listing, so merging the two listings finds
// what is new, and a run that was killed is simply run again.
package encode

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

const (
	defaultConcurrency = 8
	maxFailures        = 100
	maxFindings        = 1000
	// A source has no stand-in, so it gets longer than a member does.
	sourceTimeout = time.Minute
)

var actor = store.Actor{Name: "lrcpool encode"}

// Options tune a run. The zero value copies everything.
type Options struct {
	// Worker, from 0, takes its share of the keys among Workers.
	Worker, Workers int
	// Concurrency is the number of objects copied at once.
	Concurrency int
	// BytesPerSecond limits reading from the sources; 0 is no limit.
	BytesPerSecond int64
	// DryRun says what would be copied and deleted. Verify compares the copies' bytes with the sources'. Neither changes anything.
	DryRun, Verify bool
	// CopyDeleted brings back the objects that clients have deleted.
	CopyDeleted bool
	// Found, if set, is told of every finding, by one goroutine at a time.
	Found func(Finding)
	// Progress is called often, by one goroutine at a time, and must be quick.
	Progress func(Report)
	Logger   *slog.Logger
	// Wrap decorates every source's client.
	Wrap func(Source) Source

	// after stands in for time.After in tests.
	after func(time.Duration) <-chan time.Time
}

// Source is what the encoder needs of a member.Source.
type Source interface {
	List(ctx context.Context, prefix, after string, limit int) (member.Page, error)
	Open(ctx context.Context, listed member.Entry) (member.Object, error)
	Resume(ctx context.Context, object member.Object, offset int64) (io.ReadCloser, error)
	Confirm(ctx context.Context, object member.Object) error
	Tags(ctx context.Context, name string) (map[string]string, error)
	KeepsVersions(ctx context.Context) (bool, error)
}

// Report is what a run did with its share of the sources' objects.
type Report struct {
	// Scanned is the sum of the outcomes from Copied to Failed, and of the Different objects that the source has.
	Scanned int64 `json:"scanned"`
	// Total is the number of objects to scan, and 0 until it is known.
	Total     int64 `json:"total"`
	Copied    int64 `json:"copied"`
	Unchanged int64 `json:"unchanged"`
	// Kept counts keys at which the pool holds a newer object than the source's.
	Kept int64 `json:"kept"`
	// Dismissed counts objects that stay away because a client has deleted their copies.
	Dismissed int64 `json:"dismissed"`
	// Vanished counts objects that were listed, and deleted before their turn.
	Vanished int64 `json:"vanished"`
	// Skipped counts objects that the source's settings allow to be left out.
	Skipped int64 `json:"skipped"`
	Failed  int64 `json:"failed"`

	// Deleted counts the copies that a mirror has deleted.
	Deleted int64 `json:"deleted"`
	// A verification counts each key as Unchanged, Different or Failed.
	Different int64 `json:"different,omitempty"`
	// Findings has the first thousand of a dry run or a verification.
	Findings []Finding `json:"findings,omitempty"`

	// Archived and Forbidden count those among Skipped and Failed that had this cause.
	Archived  int64 `json:"archived"`
	Forbidden int64 `json:"forbidden"`

	BytesCopied int64 `json:"bytesCopied"`
	// BytesRead includes copies in progress and abandoned.
	BytesRead int64 `json:"bytesRead"`
	// Failures has the first hundred.
	Failures []Failure `json:"failures,omitempty"`
	// Warnings say what the sources have, or may have, that the pool was not given.
	// All workers word them alike.
	Warnings []string `json:"warnings,omitempty"`
}

// Failure is an object that could not be copied.
type Failure struct {
	Object string `json:"object"`
	Error  string `json:"error"`
}

// A Finding is what a dry run would do to a key of the pool, or how a verification finds it to differ.
type Finding struct {
	Kind   FindingKind `json:"kind"`
	Object string      `json:"object"`
}

// A FindingKind is one of the words below.
type FindingKind string

// The first two are a dry run's.
const (
	WouldCopy   FindingKind = "copy"
	WouldDelete FindingKind = "delete"
	Missing     FindingKind = "missing"
	WasDeleted  FindingKind = "dismissed"
	OtherBytes  FindingKind = "different"
	Extra       FindingKind = "extra"
)

type run struct {
	Options
	pool    *admin.Admin
	store   *store.Store
	limiter *rate.Limiter
	// names has each of the pool's sources by its mark in origins.
	names map[uint64]string

	mu     sync.Mutex
	report Report
}

// Run copies the sources' new and changed objects. It goes on past a bad object
// or source and then returns an error; the report is filled either way.
func Run(ctx context.Context, p *admin.Admin, sources []pool.Source, options Options) (Report, error) {
	options.Workers = max(options.Workers, 1)
	if options.Worker < 0 || options.Worker >= options.Workers {
		return Report{}, fmt.Errorf("there is no worker %d among %d", options.Worker, options.Workers)
	}
	options.Concurrency = cmp.Or(max(options.Concurrency, 0), defaultConcurrency)
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	if options.after == nil {
		options.after = time.After
	}
	r := &run{Options: options, pool: p, store: p.Store, names: map[uint64]string{}}
	for _, source := range slices.Concat(p.Config().Sources, sources) {
		r.names[state.MarkOf(source.Name)] = source.Name
	}
	if options.BytesPerSecond > 0 {
		r.limiter = rate.NewLimiter(rate.Limit(options.BytesPerSecond), throttleStep)
	}

	ctx = store.As(ctx, actor)
	var errs []error
	for _, source := range sources {
		if err := r.encodeSource(ctx, source); err != nil {
			errs = append(errs, fmt.Errorf("source %q: %w", source.Name, err))
		}
		if ctx.Err() != nil {
			break
		}
	}
	verb := "copied"
	if r.Verify {
		verb = "compared"
	}
	if r.report.Different > 0 {
		errs = append(errs, fmt.Errorf("the pool differs from its sources at %d keys, the first being %q", r.report.Different, r.report.Findings[0].Object))
	}
	if report := r.report; report.Failed > 0 {
		errs = append(errs, fmt.Errorf("%d of %d objects were not %s, the first being %q: %s",
			report.Failed, report.Scanned, verb, report.Failures[0].Object, report.Failures[0].Error))
	}
	return r.report, errors.Join(errs...)
}

func (r *run) encodeSource(ctx context.Context, source pool.Source) error {
	backend, ok := r.pool.Config().Backend(source.Backend)
	if !ok {
		return fmt.Errorf("there is no backend %q", source.Backend)
	}
	client, err := member.NewClient(backend, member.Options{Timeout: sourceTimeout, Manifest: r.pool.Config})
	if err != nil {
		return err
	}
	defer client.Close()
	source.TargetBucket = cmp.Or(source.TargetBucket, source.Bucket)
	from := client.Source(source.Bucket, "")
	from.ListRestores = source.SkipArchived
	c := &copier{run: r, source: source, from: from}
	if r.Wrap != nil {
		c.from = r.Wrap(c.from)
	}
	return c.copyAll(ctx)
}

// update changes the report and publishes it.
func (r *run) update(change func(*Report)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if change(&r.report); r.report.Total > 0 {
		r.report.Total = max(r.report.Total, r.report.Scanned)
	}
	if r.Progress != nil {
		snapshot := r.report
		snapshot.Failures = slices.Clip(snapshot.Failures)
		snapshot.Warnings = slices.Clip(snapshot.Warnings)
		snapshot.Findings = slices.Clip(snapshot.Findings)
		r.Progress(snapshot)
	}
}

func (r *run) onlyLooks() bool { return r.DryRun || r.Verify }

// find reports a finding at a name of the source.
func (c *copier) find(kind FindingKind, name string) {
	finding := Finding{Kind: kind, Object: c.keyOf(name).String()}
	c.update(func(report *Report) {
		if c.Verify {
			report.Different++
		}
		if len(report.Findings) < maxFindings {
			report.Findings = append(report.Findings, finding)
		}
		if c.Found != nil {
			c.Found(finding)
		}
	})
}

// Reasons not to copy an object that are not failures.
var (
	errUnchanged = errors.New("the pool has this version")
	errKept      = errors.New("the pool has a newer object")
	errDifferent = errors.New("the pool has something else, which has been reported")
	errVanished  = errors.New("the source no longer has the object")
)

// record counts an object's outcome.
func (c *copier) record(name string, size int64, err error) {
	object := c.source.Bucket + "/" + name
	failure := "could not copy an object"
	if c.Verify {
		failure = "could not compare an object"
	}
	c.update(func(report *Report) {
		report.Scanned++
		skip := false
		switch {
		case c.Verify:
			// An object that cannot be read is not known to match, so none is skipped.
		case errors.Is(err, member.ErrArchived):
			report.Archived++
			skip, err = c.source.SkipArchived, fmt.Errorf("%w; restore it, or set the source's skipArchived", err)
		case errors.Is(err, member.ErrForbidden):
			report.Forbidden++
			skip, err = c.source.SkipForbidden, fmt.Errorf("%w; let the keys read it, or set the source's skipForbidden", err)
		}
		switch {
		case err == nil:
			report.Copied++
			report.BytesCopied += size
		case errors.Is(err, errUnchanged):
			report.Unchanged++
		case errors.Is(err, errDifferent):
		case errors.Is(err, state.Dismissed):
			report.Dismissed++
			c.Logger.Debug("an object stays deleted", "object", object)
		case errors.Is(err, errVanished):
			report.Vanished++
		case errors.Is(err, errKept):
			report.Kept++
			c.Logger.Debug("kept the pool's newer object", "object", object)
		case skip:
			report.Skipped++
			c.Logger.Debug("skipped an object", "object", object, "reason", errors.Unwrap(err))
		default:
			if report.Failed++; report.Failed <= maxFailures {
				report.Failures = append(report.Failures, Failure{Object: object, Error: err.Error()})
			}
			c.Logger.Error(failure, "object", object, "error", err)
		}
	})
}
