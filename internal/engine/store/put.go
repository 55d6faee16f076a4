package store

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/blobs"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/state"
)

const (
	// inlineBudget is how many bytes may be in objects' rows before they are moved to a pack.
	inlineBudget = 1 << 20
	// After a move has failed, mostly for a member that is away, the next waits for moveInterval.
	moveInterval = time.Minute
)

// A Condition is shown the object that a write would replace, or nil, perhaps several times. The write
// takes effect only at a moment when it holds. After its error, or ErrConflict, the write has no effect.
type Condition func(current *ObjectInfo) error

// expect tests a key's bucket and the condition, which may be nil. It returns what the command must expect.
func (c Condition) expect(ctx context.Context, v *log.View, k state.Key) (stamp *uint64, _ error) {
	if _, err := requireBucket(ctx, v, k.Bucket); err != nil || c == nil {
		return nil, err
	}
	row, err := v.Object(ctx, k)
	if err != nil {
		return nil, err
	}
	if row == nil {
		return new(uint64), c(nil)
	}
	return &row.Stamp, c(new(infoOf(k.Name, row)))
}

// Put stores a body of exactly size bytes, atomically. It does not touch body after it returns.
func (s *Store) Put(ctx context.Context, bucket, name string, body io.Reader, size int64, options PutOptions) (_ *Object, err error) {
	k, err := keyOf(bucket, name)
	if err != nil {
		return nil, err
	}
	in, err := newIntake(body, size, options)
	if err != nil {
		return nil, err
	}
	defer func() { in.end(err == nil) }()
	v, err := s.admit(ctx, func(v *log.View) error {
		_, err := options.If.expect(ctx, v, k)
		return err
	})
	if err != nil {
		return nil, err
	}
	put, err := s.takeIn(ctx, v, k, in)
	if err != nil {
		return nil, err
	}
	put.Object.Origin, put.Object.Preserved, put.Overrules = options.Origin, options.Preserved, options.Overrules
	commit := s.log.Do
	defer s.crowd.enter()()
	if s.shares(size) || size > leastShared && len(put.Object.Inline) > 0 && s.isCrowded(v) {
		commit = s.groups.share(&put)
	}
	outcome, err := s.changeBy(ctx, commit, func(v *log.View) (_ state.Command, err error) {
		put := put
		put.Expect, err = options.If.expect(ctx, v, k)
		return state.Command{PutObject: &put}, err
	})
	if err != nil {
		return nil, err
	}
	return s.written(ctx, outcome, k, put.Object), nil
}

// written follows the commit of a row. Its result describes the version, and is not for reading it.
func (s *Store) written(ctx context.Context, outcome log.Outcome, k state.Key, row state.Object) *Object {
	if len(row.Inline) > 0 {
		s.boundInline(ctx, outcome.View)
	}
	row.Modified, row.Superseded, row.Sequence = outcome.Time.UnixMilli(), 0, outcome.Results[0].Version
	row.Named = row.Sequence != 0 && row.Sequence != state.NullVersion
	return s.ObjectOf(outcome.View, k, &row)
}

// takeIn stores the body, or if it is small reads it into the row.
func (s *Store) takeIn(ctx context.Context, v *log.View, k state.Key, in *intake) (put state.PutObject, err error) {
	if in.size > format.InlineLimit && !s.shares(in.size) {
		err = in.toBlobs(ctx, s.blobs, v, blobs.Item{Key: k, Time: s.Now().UnixMilli()})
	} else if err = s.blobs.RequireRoom(ctx, v, in.size); err == nil {
		put.Object.Inline, err = in.toMemory()
	}
	if err != nil {
		return put, err
	}
	put.Key, put.New = k, in.newBlobs()
	put.Object.Size, put.Object.ETag, put.Object.Attributes = in.size, in.etag(), in.attributes
	if len(in.written) == 1 {
		put.Object.Extent = new(in.written[0].Extent())
		return put, nil
	}
	for i, w := range in.written {
		put.Parts = append(put.Parts, state.Part{Number: i + 1, Size: w.Payload, Extents: []state.Extent{w.Extent()}})
	}
	return put, nil
}

// boundInline moves small objects out of their rows, of which every member has a copy. The leader is first to, so that few packs are written in vain.
func (s *Store) boundInline(ctx context.Context, v *log.View) {
	budget := min(inlineBudget, s.blobs.Options.PackSize)
	if !s.log.Leading() {
		budget *= 2
	}
	totals, err := v.Totals(ctx)
	if err != nil || totals.InlineBytes < budget || !s.movingInline.CompareAndSwap(false, true) {
		return
	}
	s.pool.Go(func(lifetime context.Context) {
		_, err := s.blobs.MoveInline(lifetime, s.log.Last())
		if err == nil || errors.Is(err, state.Changed) {
			s.movingInline.Store(false)
			return
		}
		s.pool.Options.Logger.Debug("small objects stay in their rows for now", "error", err)
		time.AfterFunc(moveInterval, func() { s.movingInline.Store(false) })
	})
}
