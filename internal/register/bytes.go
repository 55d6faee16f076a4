package register

import (
	"bytes"
	"context"
	"errors"
	"io"
	"sync"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/quorum"
)

// OpenBytes reads a range of a record's bytes, and tells repair of the damage that it meets. ahead may be nil.
func (rs *Registers) OpenBytes(ctx context.Context, r *format.Record, offset, length int64, ahead *Ahead) (io.ReadCloser, error) {
	if r.Kind == format.KindInline {
		return io.NopCloser(bytes.NewReader(r.Inline[offset : offset+length])), nil
	}
	home := r.ShardDir()
	failed := func(n *quorum.Member, seg format.Segment, err error) {
		if errors.Is(err, format.ErrDamaged) {
			rs.ReportDamage(n, home, r.Head, nil)
		} else if quorum.IsAnswer(err) {
			rs.ReportDamage(n, home, r.Head, func(ctx context.Context) bool {
				return errors.Is(rs.Shards.RequireShards(ctx, n, home, []format.Segment{seg}), member.ErrNotFound)
			})
		}
	}
	if body := ahead.take(r, offset, length, failed); body != nil {
		return body, nil
	}
	return rs.Shards.OpenRange(ctx, home, r.Segments, offset, length, failed)
}

// An Ahead opens the bytes of the version that a read will probably return, while the read
// is still making sure. They reach the caller only through OpenBytes of that very version.
type Ahead struct {
	rs  *Registers
	ctx context.Context
	// span says which bytes of a version will be wanted.
	span func(format.Head) (offset, length int64)

	segment        format.Segment
	offset, length int64
	opened         func() (io.ReadCloser, error)
	cancel         context.CancelFunc

	// Failures are held back until the version is known to be current: another may rightly lack shards.
	mu     sync.Mutex
	failed func(*quorum.Member, format.Segment, error)
	held   []func()
}

// NewAhead is for one read. What it has opened and nobody takes ends with ctx.
func (rs *Registers) NewAhead(ctx context.Context, span func(format.Head) (offset, length int64)) *Ahead {
	return &Ahead{rs: rs, ctx: ctx, span: span}
}

// Start opens the bytes of a version, unless it has opened some already.
func (a *Ahead) Start(d format.Dir, h format.Head) {
	// The segments of any other kind are named only in its record.
	if a == nil || a.opened != nil || h.Kind != format.KindSingle {
		return
	}
	if a.offset, a.length = a.span(h); a.offset < 0 || a.length <= 0 || a.length > h.Size-a.offset {
		return
	}
	ctx, cancel := context.WithCancel(a.ctx)
	a.segment, a.cancel = h.OnlySegment(), cancel
	a.opened = fn.Meanwhile(func() (io.ReadCloser, error) {
		return a.rs.Shards.OpenRange(ctx, d, []format.Segment{a.segment}, a.offset, a.length, func(n *quorum.Member, seg format.Segment, err error) {
			a.mu.Lock()
			defer a.mu.Unlock()
			if report := func() { a.failed(n, seg, err) }; a.failed != nil {
				report()
			} else {
				a.held = append(a.held, report)
			}
		})
	})
}

// take returns nil unless the right bytes have been opened.
func (a *Ahead) take(r *format.Record, offset, length int64, failed func(*quorum.Member, format.Segment, error)) io.ReadCloser {
	if a == nil || a.opened == nil {
		return nil
	}
	opened := a.opened
	if a.opened = nil; r.Kind != format.KindSingle || r.OnlySegment() != a.segment || offset != a.offset || length != a.length {
		a.cancel()
		return nil
	}
	body, err := opened()
	if err != nil {
		return nil // the read has brought the members' statuses up to date, so another try may do better
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.failed = failed
	for _, report := range a.held {
		report()
	}
	return body
}
