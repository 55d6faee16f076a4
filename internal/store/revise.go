package store

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/register"
)

// ErrRevisions is a version that has used up its revisions. Writing the object anew gives it more.
var ErrRevisions = errors.New("this version was changed in place too often")

// A tagging carries along the metadata that it read, so it must not outrank a change of
// metadata that it missed. Such a change therefore skips room for a run of taggings, and
// skips a random number of runs, so that a tagging of one rival stays below the next.
const (
	taggingRun  = 1 << 10
	skippedRuns = 1 << 12
)

// SetTags replaces the tags of an object's current version.
func (s *Store) SetTags(ctx context.Context, bucket, name string, tags map[string]string) error {
	_, err := s.revise(ctx, bucket, name, 1, func(_ *Object, next *format.Record) error {
		next.Attributes.Tags = tags
		return nil
	})
	if errors.Is(err, ErrRevisions) {
		return fmt.Errorf("%w: %w; copy the object onto itself", ErrInvalid, err)
	}
	return err
}

// SetAttributes does what copying an object onto itself would, and moves no bytes but those of a packed one. The
// ETag, checksum and parts stay. change is shown the current version and returns the
// attributes that replace its own; its error abandons the write.
func (s *Store) SetAttributes(ctx context.Context, bucket, name string, change func(current *Object) (Attributes, error)) (*Object, error) {
	step := taggingRun * (1 + format.Random64()%skippedRuns)
	return s.revise(ctx, bucket, name, step, func(current *Object, next *format.Record) (err error) {
		next.Attributes, err = change(current)
		next.Attributes.Checksum = current.Checksum
		next.Modified, next.Origin = max(0, s.pool.Now().UnixMilli()), 0
		return err
	})
}

// revise writes an edited copy of the current record beneath the same version, so
// that it loses to any overwrite or delete that it races.
func (s *Store) revise(ctx context.Context, bucket, name string, step uint64, edit func(current *Object, next *format.Record) error) (*Object, error) {
	w, err := s.Registers.BeginWrite(ctx)
	if err != nil {
		return nil, err
	}
	defer w.Release()
	current, err := s.Get(ctx, bucket, name)
	if err == nil && step >= taggingRun && current.Origin != 0 && s.pool.View().Format >= 2 {
		// A dead encoder's next copy would otherwise replace this change whenever it is finished.
		if err = s.Proposer.Finish(ctx, current.record.Key.Dir()); err == nil {
			current, err = s.Get(ctx, bucket, name)
		}
	}
	if err != nil {
		return nil, err
	}
	if current.unsettled {
		return nil, fmt.Errorf("%w: the object is not on a write quorum", ErrUnavailable)
	}
	next := format.Record{Head: current.record.Head, RecordBody: current.record.RecordBody}
	if err := edit(current, &next); err != nil {
		return nil, err
	}
	if current.Packed {
		if err := s.unpack(ctx, w, current, &next); err != nil {
			return nil, err
		}
	}
	if next.Head, err = nextRevision(next.Head, step); err != nil {
		return nil, err
	}
	r, err := w.Commit(ctx, next.Head, next.RecordBody)
	if err != nil {
		return nil, err
	}
	return s.object(r), nil
}

// unpack gives a revision bytes of its own, since a pack is kept only for its entries.
func (s *Store) unpack(ctx context.Context, w *register.Write, o *Object, next *format.Record) error {
	source, err := o.Open(ctx, 0, o.Size)
	if err != nil {
		return err
	}
	defer func() { _ = source.Close() }()
	next.Kind, next.RecordBody = s.layOut(intake{key: next.Key, size: o.Size, PutOptions: PutOptions{Attributes: next.Attributes}}, format.Random64())
	if next.Kind == format.KindSingle {
		next.Kind = format.KindMulti // its segment is not named after its writer
	}
	_, err = w.TakeIn(ctx, source, o.Size, &next.RecordBody)
	return err
}

func nextRevision(h format.Head, step uint64) (format.Head, error) {
	revision := uint64(h.Revision) + step
	if revision > math.MaxUint32 {
		return h, ErrRevisions
	}
	h.Revision, h.Reviser = uint32(revision), uint32(format.Random64())
	return h, nil
}
