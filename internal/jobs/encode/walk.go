package encode

import (
	"cmp"
	"context"
	"fmt"
	"iter"

	"github.com/cespare/xxhash/v2"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// A pair is what the source and the pool have under one of the source's names.
type pair struct {
	// Entry has only its Name unless the source has listed it.
	member.Entry
	listed bool
	// row and object are the key's current one, or nil.
	row    *state.Object
	object *store.Object
	// dismissal is the origin of the key's, or 0.
	dismissal uint64
}

func (c *copier) keyOf(name string) state.Key {
	return state.Key{Bucket: c.source.TargetBucket, Name: c.source.TargetPrefix + name}
}

// owns divides the names among workers that only look, and so can leave each other no notes.
func (c *copier) owns(name string) bool {
	return !c.onlyLooks() || xxhash.Sum64String(name)%uint64(c.Workers) == uint64(c.Worker)
}

// walkShare is walk for this worker's names.
func (c *copier) walkShare(ctx context.Context, visit func(pair) error) error {
	return c.walk(ctx, c.span, func(p pair) error {
		if !c.owns(p.Name) {
			return nil
		}
		return visit(p)
	})
}

// walk goes through both listings in step. A name is shown as not listed only once the source's listing has passed it.
func (c *copier) walk(ctx context.Context, span format.Span, visit func(pair) error) error {
	target := cursor{copier: c, span: span, after: span.After}
	for entry, err := range c.entries(ctx, span) {
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		p, err := target.advance(ctx, entry.Name, visit)
		if err != nil {
			return err
		}
		p.Entry, p.listed = entry, true
		if err := visit(p); err != nil {
			return err
		}
	}
	// The rest may be any number of clients' objects.
	target.onlyDismissals = !c.source.Mirror && !c.Verify
	_, err := target.advance(ctx, "", visit)
	return err
}

// entries lists a span of the source.
func (c *copier) entries(ctx context.Context, span format.Span) iter.Seq2[member.Entry, error] {
	return func(yield func(member.Entry, error) bool) {
		for after, listed := span.After, 0; !span.Empty(); {
			page, err := c.page(ctx, c.source.Prefix, after, span.PageLimit(listed))
			if err != nil {
				yield(member.Entry{}, err)
				return
			}
			for _, entry := range page.Entries {
				after = entry.Name
				listed++
				if span.Ended(after) || !yield(entry, nil) {
					return
				}
			}
			if !page.More {
				return
			}
		}
	}
}

func (c *copier) page(ctx context.Context, prefix, after string, limit int) (page member.Page, err error) {
	err = c.retry(ctx, func() error {
		page, err = c.from.List(ctx, prefix, after, limit)
		return err
	})
	return page, err
}

// inView reads the pool as it is now.
func (c *copier) inView(ctx context.Context, read func(*log.View) error) error {
	view := c.pool.Log.Current
	if c.onlyLooks() {
		view = c.pool.Log.Look
	}
	err := c.retry(ctx, func() error {
		v, err := view(ctx)
		if err != nil {
			return err
		}
		return read(v)
	})
	if err != nil {
		return fmt.Errorf("list the pool: %w", err)
	}
	return nil
}

// A cursor goes through the pool's side of a span. Each page is from a new view, since a run may outlast one.
type cursor struct {
	*copier
	span           format.Span
	onlyDismissals bool

	page  []pair
	after string
	ended bool
}

// advance passes on what lies before a name, and returns what is at it. The empty name is the end.
func (c *cursor) advance(ctx context.Context, name string, passed func(pair) error) (pair, error) {
	for {
		if err := c.fill(ctx); err != nil || len(c.page) == 0 {
			return pair{}, err
		}
		head := c.page[0]
		if name != "" && head.Name > name {
			return pair{}, nil
		}
		c.page = c.page[1:]
		if head.Name == name {
			return head, nil
		}
		if err := passed(head); err != nil {
			return pair{}, err
		}
	}
}

// fill leaves the page empty only at the end.
func (c *cursor) fill(ctx context.Context) error {
	if len(c.page) > 0 || c.ended {
		return nil
	}
	err := c.inView(ctx, func(v *log.View) (err error) {
		c.page, err = c.read(ctx, v)
		return err
	})
	c.ended = len(c.page) < store.PageLimit
	if !c.ended {
		c.after = c.page[len(c.page)-1].Name
	}
	return err
}

func (c *cursor) read(ctx context.Context, v *log.View) (page []pair, _ error) {
	bucket, prefix, from := c.source.TargetBucket, c.keyOf(c.source.Prefix).Name, c.keyOf(c.after).Name+"\x00"
	objects, dismissals := v.Objects(bucket, prefix, from), v.Dismissals(bucket, prefix, from)
	rowKey, row, rowErr := objects.Next(ctx)
	if c.onlyDismissals {
		row = nil
	}
	dismissalKey, dismissal, err := dismissals.Next(ctx)
	for rowErr == nil && err == nil && (row != nil || dismissal != nil) && len(page) < store.PageLimit {
		key := rowKey
		if row == nil || dismissal != nil && dismissalKey < rowKey {
			key = dismissalKey
		}
		p := pair{Entry: member.Entry{Name: key[len(c.source.TargetPrefix):]}}
		if c.span.Ended(p.Name) {
			break
		}
		if row != nil && rowKey == key {
			p.row, p.object = row, c.store.ObjectOf(v, c.keyOf(p.Name), row)
			rowKey, row, rowErr = objects.Next(ctx)
		}
		if dismissal != nil && dismissalKey == key {
			p.dismissal = dismissal.Origin
			dismissalKey, dismissal, err = dismissals.Next(ctx)
		}
		page = append(page, p)
	}
	return page, cmp.Or(rowErr, err)
}
