package encode

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// copier copies one source. Its names are the source's whole keys.
type copier struct {
	*run
	source pool.Source
	from   Source
	// span is this worker's part of the names.
	span format.Span
	// tagsErr is the answer to the one request for tags that an earlier run was refused.
	retryTags sync.Once
	tagsErr   error
	// chores wait for their commit. mayDelete is how many more copies a mirror may delete.
	chores    []chore
	mayDelete int64
}

func (c *copier) copyAll(ctx context.Context) error {
	// A mistyped source should leave no bucket in the pool.
	if err := c.survey(ctx); err != nil {
		return err
	}
	if err := c.takePart(ctx); err != nil {
		return err
	}
	err := c.takeCensus(ctx)
	if c.DryRun && errors.Is(err, errMostlyGone) {
		// The user needs the list to decide.
		return errors.Join(err, c.scan(ctx))
	}
	if err != nil {
		return err
	}
	return c.scan(ctx)
}

// scan goes through this worker's share.
func (c *copier) scan(ctx context.Context) error {
	ensureTarget := sync.OnceValue(func() error { return c.ensureTarget(ctx) })
	// A bucket that was deleted with its copies stays away until there is something to put into it.
	dismissals, err := c.hasDismissals(ctx)
	if err == nil && !dismissals {
		err = ensureTarget()
	}
	if err != nil {
		return err
	}

	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	tasks := make(chan func() error)
	var workers, counter sync.WaitGroup
	for range c.Concurrency {
		workers.Go(func() {
			for task := range tasks {
				if err := task(); err != nil {
					abort(err)
				}
			}
		})
	}
	p := c.newPacker(ctx, tasks)
	// The total costs a second listing, which a run with nothing to copy is spared.
	scanned := c.report.Scanned
	count := sync.OnceFunc(func() { counter.Go(func() { c.count(ctx, scanned) }) })
	switch {
	case c.Verify:
		count()
		err = c.verifyAll(ctx, tasks)
	case c.DryRun:
		err = c.merge(ctx, c.pretend)
	default:
		err = c.merge(ctx, func(w wanted) error {
			if err := ensureTarget(); err != nil {
				return err
			}
			count()
			p.add(w)
			return nil
		})
	}
	p.finish()
	close(tasks)
	workers.Wait()
	if cause := context.Cause(ctx); cause != nil {
		err = cause
	}
	abort(nil)
	counter.Wait()
	if err == nil {
		c.update(func(report *Report) { report.Total = report.Scanned })
	}
	return err
}

func (c *copier) takePart(ctx context.Context) (err error) {
	if c.onlyLooks() {
		return nil
	}
	d := division{pool: c.pool.Pool, source: fmt.Sprintf("%q", []string{c.source.Name, c.source.String()}), workers: c.Workers, entries: c.entries(ctx, format.Span{})}
	c.span, err = d.take(ctx, c.Worker)
	return err
}

// pretend is a dry run's copy.
func (c *copier) pretend(w wanted) error {
	if w.Archived && c.source.SkipArchived {
		c.record(w.Name, 0, member.ErrArchived)
		return nil
	}
	c.find(WouldCopy, w.Name)
	c.record(w.Name, w.Size, nil)
	return nil
}

func (c *copier) ensureTarget(ctx context.Context) error {
	if c.onlyLooks() {
		return nil
	}
	_, err := c.store.HeadBucket(ctx, c.source.TargetBucket)
	if errors.Is(err, store.ErrNoBucket) {
		err = c.store.CreateBucket(ctx, c.source.TargetBucket)
	}
	if err == nil || errors.Is(err, store.ErrBucketExists) {
		return nil
	}
	return fmt.Errorf("target bucket %q: %w", c.source.TargetBucket, err)
}

// judge returns why an object of the source is not to be copied, or else what its copy needs to know.
func (c *copier) judge(ctx context.Context, p pair) (wanted, error) {
	w := wanted{Entry: p.Entry, dismissal: p.dismissal}
	dismissed := standsFor(p.dismissal, p.Entry)
	switch {
	case p.row == nil && dismissed && !c.CopyDeleted:
		return w, state.Dismissed
	case p.row == nil:
		return w, nil
	case dismissed && !standsFor(p.row.Origin, p.Entry):
		return w, errKept
	case c.lacksTime(p):
		w.redo = p.row.Origin
		return w, nil
	case lacksTags(p.object.ObjectInfo, p.Entry) && c.tagsStayHidden(ctx, p.Name):
		return w, errUnchanged
	}
	return w, c.mayReplace(p.object.ObjectInfo, p.Entry, 0)
}

// lacksTime is true of a copy that was made before the source had preserve.
func (c *copier) lacksTime(p pair) bool {
	return c.source.Preserve && p.row.Preserved.Modified == 0 && p.row.IsUntouchedCopy(c.source.Name) && !p.Modified.IsZero() && !p.Archived
}

// merge passes on the objects that need a copy, and sees to the other keys.
func (c *copier) merge(ctx context.Context, needed func(wanted) error) error {
	err := c.walkShare(ctx, func(p pair) error {
		if !p.listed {
			return c.sweep(ctx, p)
		}
		w, reason := c.judge(ctx, p)
		if reason == nil {
			return needed(w)
		}
		c.record(p.Name, 0, reason)
		return c.remember(ctx, p, reason)
	})
	if err != nil {
		return err
	}
	return c.doChores(ctx)
}

func (c *copier) count(ctx context.Context, total int64) {
	if c.span.Expected > 0 {
		c.update(func(report *Report) { report.Total = total + int64(c.span.Expected) })
		return
	}
	for entry, err := range c.entries(ctx, c.span) {
		if err != nil {
			return
		}
		total += int64(fn.Indicator(c.owns(entry.Name)))
	}
	c.update(func(report *Report) { report.Total = total })
}
