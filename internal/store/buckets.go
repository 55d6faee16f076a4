package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/register"
	"github.com/lrcpool/lrcpool/internal/scan"
)

// requireBucket is as fresh as the caller's last quorum read or write. Deleting a
// bucket changes a mark in the members' control directories, which every operation
// lists anyway, and any such change outdates what is remembered of all buckets.
func (s *Store) requireBucket(ctx context.Context, name string) error {
	if s.bucketKnown(name) {
		return nil
	}
	_, err := s.HeadBucket(ctx, name)
	return err
}

func (s *Store) bucketKnown(name string) bool {
	generation, seen := s.buckets.Get(name)
	return seen && generation == s.pool.Generation.Load()
}

// warmBucket looks up a bucket that is not remembered, beside the caller's own work.
func (s *Store) warmBucket(ctx context.Context, name string) (wait func()) {
	if s.bucketKnown(name) {
		return func() {}
	}
	result := fn.Meanwhile(func() (BucketInfo, error) { return s.HeadBucket(ctx, name) })
	return func() { _, _ = result() }
}

// HeadBucket returns the bucket, or ErrNoBucket.
func (s *Store) HeadBucket(ctx context.Context, name string) (BucketInfo, error) {
	// What outdates a bucket outdates the catalogue, which the next read would then wait for.
	defer s.Catalogue.Warm(ctx)()
	r, err := s.readBucket(ctx, name)
	if err != nil {
		return BucketInfo{}, err
	}
	return BucketInfo{Name: name, Created: r.Time()}, nil
}

func (s *Store) readBucket(ctx context.Context, name string) (register.Value, error) {
	if err := checkBucket(name); err != nil {
		return register.Value{}, err
	}
	for {
		generation := s.pool.Generation.Load()
		r, err := s.Registers.Read(ctx, format.BucketKey(name).Dir())
		switch {
		case err != nil:
			return r, err
		case r.Live():
			// A creation that has not settled may yet vanish, and nobody would announce that.
			if !r.Unsettled {
				s.buckets.Add(name, generation)
			}
			return r, nil
		case !r.UnfinishedDeletion():
			return r, fmt.Errorf("%w: %q", ErrNoBucket, name)
		}
		if err := s.settleAbsence(ctx, name); err != nil {
			return r, err
		}
	}
}

// CreateBucket makes a bucket, or returns ErrBucketExists.
func (s *Store) CreateBucket(ctx context.Context, name string) error {
	switch _, err := s.HeadBucket(ctx, name); {
	case err == nil:
		return fmt.Errorf("%w: %q", ErrBucketExists, name)
	case !errors.Is(err, ErrNoBucket):
		return err
	}
	_, err := s.Registers.Set(ctx, format.KindInline, format.RecordBody{Key: format.BucketKey(name)})
	return err
}

// KeepBucket follows every write and every sight of an object. If its bucket was
// deleted meanwhile the object wins, for an acknowledged write must stay in sight.
func (s *Store) KeepBucket(ctx context.Context, name string) error {
	err := s.requireBucket(ctx, name)
	if errors.Is(err, ErrNoBucket) {
		err = s.settleAbsence(ctx, name)
	}
	return err
}

// DeleteBucket removes an empty bucket and aborts its uploads. Its first record
// decides; whoever reads that does the rest before answering, so it may die anywhere.
func (s *Store) DeleteBucket(ctx context.Context, name string) error {
	if _, err := s.HeadBucket(ctx, name); err != nil {
		return err
	}
	notEmpty := fmt.Errorf("%w: %q", ErrBucketNotEmpty, name)
	if occupied, err := s.occupied(ctx, name); err != nil || occupied {
		return cmp.Or(err, notEmpty)
	}
	deletion, err := s.Registers.Set(ctx, format.KindDeleted, format.RecordBody{Key: format.BucketKey(name)})
	if err == nil {
		err = s.settleAbsence(ctx, name)
	}
	if err != nil {
		return err
	}
	// A successor has a later version. The next one is this bucket, kept by a write.
	now, err := s.Registers.Newest(ctx, format.BucketKey(name).Dir())
	if now.Live() && now.Version == deletion.Version+1 {
		return notEmpty
	}
	return err
}

// settleAbsence brings back a bucket that is absent and yet has objects, and
// otherwise finishes its deletion. It looks for objects after announcing that: a
// concurrent write either shows then, or sees the announcement and comes here itself.
func (s *Store) settleAbsence(ctx context.Context, name string) error {
	w, err := s.Registers.BeginWrite(ctx)
	if err != nil {
		return err
	}
	defer w.Release()
	k, looked := format.BucketKey(name), s.pool.Instant()
	absent, err := s.Registers.Read(ctx, k.Dir())
	if err == nil && absent.UnfinishedDeletion() && absent.Unsettled {
		// Otherwise a gateway could still read the bucket, and remember it, after the announcement.
		err = s.recommit(ctx, k, absent.Head)
	}
	if err == nil && absent.UnfinishedDeletion() {
		err = s.pool.Announce(ctx)
	}
	if err != nil || absent.Live() {
		return err
	}
	next := absent.Head
	switch occupied, err := s.occupied(ctx, name); {
	case err != nil:
		return err
	case occupied:
		next = w.StampNextTo(absent.Head, looked, format.Random64(), format.KindInline)
	case absent.UnfinishedDeletion():
		if err := s.abortUploads(ctx, name, absent.Head); err != nil {
			return err
		}
		next.Revision++
	default:
		return nil
	}
	_, err = w.Commit(ctx, next, format.RecordBody{Key: k})
	return err
}

// recommit brings a bucket's record to a write quorum, even if no copy of it can be read.
func (s *Store) recommit(ctx context.Context, k format.Key, h format.Head) error {
	w, err := s.Registers.BeginWrite(ctx)
	if err != nil {
		return err
	}
	defer w.Release()
	_, err = w.Commit(ctx, h, format.RecordBody{Key: k})
	return err
}

// occupied reports whether a bucket has objects. A deletion that failed, and that
// a read quorum happens to show, must not make it look empty.
func (s *Store) occupied(ctx context.Context, name string) (found bool, err error) {
	scanner := scan.Objects(s.Registers, s.Catalogue, format.ObjectKey(name, ""), "", 1)
	scanner.Asks = s.pool.WriteQuorum
	err = scanner.Each(ctx, func(register.Entry) (bool, error) { found = true; return false, nil })
	return found, err
}

// ListBuckets returns every bucket, by name.
func (s *Store) ListBuckets(ctx context.Context) ([]BucketInfo, error) {
	var buckets []BucketInfo
	scanner := scan.New(s.Registers, format.BucketSpace, "", member.PageLimit)
	scanner.Wanted = func(h format.Head) bool { return h.Live() || h.UnfinishedDeletion() }
	err := scanner.Each(ctx, func(entry register.Entry) (_ bool, err error) {
		bucket := BucketInfo{Name: string(entry.Key[1:]), Created: entry.Time()}
		if !entry.Live() {
			if bucket, err = s.HeadBucket(ctx, bucket.Name); errors.Is(err, ErrNoBucket) {
				return true, nil
			}
		}
		buckets = append(buckets, bucket)
		return true, err
	})
	return buckets, err
}
