package repair

import (
	"cmp"
	"context"
	"encoding/hex"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/zeebo/xxh3"
	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/register"
)

const (
	defaultConcurrency = 8
	keptFailures       = 100
	// rememberedFailures bounds memory. Further keys count once for each pass that they fail in.
	rememberedFailures = 1 << 18
	progressInterval   = 100 * time.Millisecond
)

// A Crew works through a walk a few keys at a time, keeps the report, and holds
// the work to its bandwidth. Repair and scrub share it.
type Crew struct {
	options Options
	limiter *rate.Limiter

	mu       sync.Mutex
	report   Report
	reported time.Time
	failed   map[uint64]bool
}

// NewCrew uses the options' limits, Logger and Progress.
func NewCrew(options Options) *Crew {
	options.Concurrency = cmp.Or(max(options.Concurrency, 0), defaultConcurrency)
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	c := &Crew{options: options, failed: map[uint64]bool{}}
	if options.BytesPerSecond > 0 {
		const largestBlock = 256 << 10
		c.limiter = rate.NewLimiter(rate.Limit(options.BytesPerSecond), int(max(largestBlock, options.BytesPerSecond/10)))
	}
	return c
}

// countRead counts shard bytes that were read in order to rebuild, and holds the reader to the bandwidth.
func (c *Crew) countRead(ctx context.Context, from *quorum.Member, inGroup bool, bytes int) error {
	c.Update(func(r *Report) {
		if r.BytesReadByMember == nil {
			r.BytesReadByMember = map[string]int64{}
		}
		if r.BytesReadByMember[from.String()] += int64(bytes); inGroup {
			r.BytesReadInGroup += int64(bytes)
		} else {
			r.BytesReadOutsideGroup += int64(bytes)
		}
	})
	return c.Throttle(ctx, bytes)
}

// Throttle waits until bytes more may be read.
func (c *Crew) Throttle(ctx context.Context, bytes int) error {
	if c.limiter == nil {
		return nil
	}
	return c.limiter.WaitN(ctx, min(bytes, c.limiter.Burst()))
}

// Walk is a Repairer's Walk or WalkPending.
type Walk func(ctx context.Context, visit func(*register.Survey) error) error

// Each does work on every key of a walk, one key space after another. A key that
// fails is reported, and does not stop the rest.
func (c *Crew) Each(ctx context.Context, walk Walk, work func(*register.Survey) error) error {
	var group errgroup.Group
	group.SetLimit(c.options.Concurrency)
	var space format.Dir
	err := walk(ctx, func(h *register.Survey) error {
		// Shards and parts are judged by their upload's end, which comes later in the walk.
		// One that saw it half collected would be kept, or would write it back.
		if next := h.Dir[:min(len(h.Dir), hex.EncodedLen(len(format.ObjectSpace)))]; next != space {
			space, _ = next, group.Wait()
		}
		group.Go(func() error {
			if err := work(h); err != nil && ctx.Err() == nil {
				c.Fail(h.String(), err)
			}
			return nil
		})
		return ctx.Err()
	})
	_ = group.Wait() // the tasks return nothing
	return cmp.Or(err, ctx.Err())
}

func (c *Crew) isNew(finding string) bool {
	hash := xxh3.HashString(finding)
	known := c.failed[hash]
	if len(c.failed) < rememberedFailures {
		c.failed[hash] = true
	}
	return !known
}

// Fail counts a key once, however many passes it fails in.
func (c *Crew) Fail(object string, err error) {
	c.options.Logger.Error("an object could not be repaired", "object", object, "error", err)
	c.Update(func(r *Report) {
		if !c.isNew(object) {
			return
		}
		if r.Failed++; len(r.Failures) < keptFailures {
			r.Failures = append(r.Failures, Failure{Object: object, Error: err.Error()})
		}
	})
}

// forgive withdraws a key's failure in an earlier pass, which no later run could put right.
func (c *Crew) forgive(r *Report, object string) {
	// One failure stays on show while any is counted.
	if i := slices.IndexFunc(r.Failures, func(f Failure) bool { return f.Object == object }); i >= 0 && (len(r.Failures) > 1 || r.Failed == 1) {
		r.Failed, r.Failures = r.Failed-1, slices.Delete(r.Failures, i, i+1)
		delete(c.failed, xxh3.HashString(object))
	}
}

// Update changes the report. Updates and progress calls never overlap.
func (c *Crew) Update(change func(*Report)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change(&c.report)
	if c.options.Progress != nil && time.Since(c.reported) > progressInterval {
		c.reported = time.Now()
		c.options.Progress(c.report.clone())
	}
}

// Finish returns the report, and an error if the run or any key failed.
func (c *Crew) Finish(err error) (Report, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	report := c.report.clone()
	if c.options.Progress != nil {
		c.options.Progress(report)
	}
	c.options.Progress = nil
	if report.Failed == 0 {
		return report, err
	}
	first := report.Failures[0]
	failed := fmt.Errorf("%d objects could not be repaired; the first is %q: %s", report.Failed, first.Object, first.Error)
	if err != nil {
		failed = fmt.Errorf("%w; %w", failed, err)
	}
	return report, failed
}

// Report is what a run has done so far. It counts keys: objects, and also
// buckets, uploads, parts and deletions.
type Report struct {
	Scanned int64 `json:"scanned"`
	// Total is how many keys are known to need work.
	Total    int64 `json:"total"`
	Repaired int64 `json:"repaired"`
	Failed   int64 `json:"failed"`
	// Lost counts the keys that cannot be decoded even with every member up. They are no failure of the run.
	Lost int64 `json:"lost,omitempty"`

	BytesWritten int64 `json:"bytesWritten"`
	// These count the shard bytes that were read in order to rebuild.
	BytesReadInGroup      int64            `json:"bytesReadInGroup"`
	BytesReadOutsideGroup int64            `json:"bytesReadOutsideGroup"`
	BytesReadByMember     map[string]int64 `json:"bytesReadByMember,omitempty"`

	Skipped []Skipped `json:"skipped,omitempty"`
	// Failures are the first of the keys that failed.
	Failures []Failure `json:"failures,omitempty"`
}

// Skipped is a member that was out of reach.
type Skipped struct {
	Member string       `json:"member"`
	State  quorum.State `json:"state"`
}

// Failure is a key that could not be repaired.
type Failure struct {
	Object string `json:"object"`
	Error  string `json:"error"`
}

func (r Report) clone() Report {
	r.BytesReadByMember, r.Skipped, r.Failures = maps.Clone(r.BytesReadByMember), slices.Clone(r.Skipped), slices.Clone(r.Failures)
	return r
}
