package store

import (
	"context"
	"io"
	"sync"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/register"
)

// A readAhead opens the bytes of the version that a read will probably return, while the read
// is still making sure. They reach the caller only through Open of that very version.
type readAhead struct {
	rs  *register.Registers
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

// newReadAhead is for one read. What it has opened and nobody takes ends with ctx.
func (s *Store) newReadAhead(ctx context.Context, span func(format.Head) (offset, length int64)) *readAhead {
	return &readAhead{rs: s.Registers, ctx: ctx, span: span}
}

// start opens the bytes of a version, unless it has opened some already.
func (a *readAhead) start(d format.Dir, h format.Head) {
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
func (a *readAhead) take(r *format.Record, offset, length int64) io.ReadCloser {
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
	a.failed = a.rs.ShardReporter(r)
	for _, report := range a.held {
		report()
	}
	return body
}
