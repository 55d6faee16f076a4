package store

import (
	"context"

	"github.com/lrcpool/lrcpool/internal/consensus"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
)

// A Condition is shown the object that a write would replace, or nil, perhaps several times. The
// write takes effect only at a moment when it holds. After its error, or ErrConflict, the write has
// no effect. A pool of format 1 refuses it with ErrOldFormat.
type Condition func(current *ObjectInfo) error

func (c Condition) on(k format.Key) consensus.Condition {
	_, name := k.Object()
	return func(h format.Head) error {
		if !h.Live() {
			return c(nil)
		}
		return c(new(objectInfo(h, name)))
	}
}

// checkEarly tests a condition, if there is one, beside the caller's own work.
func (s *Store) checkEarly(ctx context.Context, k format.Key, c Condition) (result func() error, err error) {
	if c == nil {
		return func() error { return nil }, nil
	}
	if err := s.pool.RequireFormat2(ctx); err != nil {
		return nil, err
	}
	checked := fn.Meanwhile(func() (struct{}, error) { return struct{}{}, s.Proposer.Check(ctx, k.Dir(), c.on(k)) })
	return func() error { _, err := checked(); return err }, nil
}

// DeleteIf is Delete under a condition.
func (s *Store) DeleteIf(ctx context.Context, bucket, name string, c Condition) error {
	if err := checkObject(bucket, name); err != nil {
		return err
	}
	if err := s.requireBucket(ctx, bucket); err != nil {
		return err
	}
	k := format.ObjectKey(bucket, name)
	if err := s.pool.RequireFormat2(ctx); err != nil {
		return err
	}
	if err := s.Proposer.Check(ctx, k.Dir(), c.on(k)); err != nil {
		return err
	}
	w, err := s.Registers.BeginWrite(ctx)
	if err != nil {
		return err
	}
	defer w.Release()
	h := format.Head{Stamp: format.Stamp{Writer: format.Random64()}, Kind: format.KindDeleted}
	if _, err := s.Proposer.Commit(ctx, w, h, format.RecordBody{Key: k}, c.on(k)); err != nil {
		return err
	}
	return s.requireBucket(ctx, bucket)
}

// condition is the one that a write must agree on with its rivals, or nil. Format 1 has no rivals.
func (s *Store) condition(options PutOptions) Condition {
	if options.Replaces == nil || s.pool.View().Format < 2 {
		return options.If
	}
	return func(current *ObjectInfo) error {
		if current == nil {
			return nil
		}
		return options.Replaces(*current)
	}
}
