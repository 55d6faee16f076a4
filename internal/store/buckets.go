package store

import (
	"context"
	"errors"
	"fmt"
	"sync"
)

// keptBucketMarks is how many earlier marks a deletion leaves, so that a listing
// which overlaps it still sees a change.
const keptBucketMarks = 2

// bucketCache remembers that buckets exist. Deleting one changes a mark in the
// members' control directories, which every operation lists anyway, and any
// such change empties the cache.
type bucketCache struct {
	mu         sync.Mutex
	generation uint64
	exist      map[string]bool
}

func (c *bucketCache) invalidate() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.generation++
	c.exist = nil
}

func (c *bucketCache) lookUp(name string) (exists bool, generation uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.exist[name], c.generation
}

func (c *bucketCache) remember(name string, generation uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.generation != generation {
		return
	}
	if c.exist == nil {
		c.exist = map[string]bool{}
	}
	c.exist[name] = true
}

// requireBucket is as fresh as the caller's last quorum read or write.
func (s *Store) requireBucket(ctx context.Context, name string) error {
	if exists, _ := s.buckets.lookUp(name); exists {
		return nil
	}
	_, err := s.HeadBucket(ctx, name)
	return err
}

// HeadBucket returns the bucket, or ErrNoBucket.
func (s *Store) HeadBucket(ctx context.Context, name string) (BucketInfo, error) {
	if err := checkBucket(name); err != nil {
		return BucketInfo{}, err
	}
	_, generation := s.buckets.lookUp(name)
	r, err := s.read(ctx, bucketKey(name).dir())
	if err != nil {
		return BucketInfo{}, err
	}
	if !r.live() {
		return BucketInfo{}, fmt.Errorf("%w: %q", ErrNoBucket, name)
	}
	s.buckets.remember(name, generation)
	return BucketInfo{Name: name, Created: r.time()}, nil
}

// CreateBucket makes a bucket, or returns ErrBucketExists.
func (s *Store) CreateBucket(ctx context.Context, name string) error {
	switch _, err := s.HeadBucket(ctx, name); {
	case err == nil:
		return fmt.Errorf("%w: %q", ErrBucketExists, name)
	case !errors.Is(err, ErrNoBucket):
		return err
	}
	return s.restoreBucket(ctx, name)
}

func (s *Store) restoreBucket(ctx context.Context, name string) error {
	_, err := s.set(ctx, kindInline, recordBody{Key: bucketKey(name)})
	return err
}

// keepBucket follows the write of an object. If the bucket was deleted
// meanwhile the object wins, for an acknowledged write must stay in sight.
func (s *Store) keepBucket(ctx context.Context, name string) error {
	if err := s.requireBucket(ctx, name); !errors.Is(err, ErrNoBucket) {
		return err
	}
	return s.restoreBucket(ctx, name)
}

// DeleteBucket removes an empty bucket and aborts its uploads. It looks for
// objects again after announcing the deletion: a concurrent write either shows
// then, or sees the announcement and keeps the bucket itself.
func (s *Store) DeleteBucket(ctx context.Context, name string) error {
	if _, err := s.HeadBucket(ctx, name); err != nil {
		return err
	}
	if err := s.requireEmpty(ctx, name); err != nil {
		return err
	}
	_, err := s.set(ctx, kindDeleted, recordBody{Key: bucketKey(name)})
	if err == nil {
		err = s.announceBucketDeletion(ctx)
	}
	if err == nil {
		err = s.requireEmpty(ctx, name)
	}
	if err != nil {
		return errors.Join(err, s.restoreBucket(context.WithoutCancel(ctx), name))
	}
	return s.abortUploads(ctx, name)
}

func (s *Store) requireEmpty(ctx context.Context, name string) error {
	_, found, err := s.newScanner(objectKey(name, ""), "", 1).next(ctx)
	if found {
		return fmt.Errorf("%w: %q", ErrBucketNotEmpty, name)
	}
	return err
}

func (s *Store) announceBucketDeletion(ctx context.Context) error {
	defer s.buckets.invalidate()
	mark := bucketsMark + s.newID()
	nodes := s.newWrite(s.view.Load()).nodes()
	announced := everyone(ctx, s, nodes, s.writeQuorum, s.hedgeDelay(), func(ctx context.Context, n *node) (struct{}, error) {
		earlier := n.known().control.buckets
		if err := putBytes(ctx, n.bucket(), mark, nil); err != nil {
			return struct{}{}, err
		}
		for _, name := range earlier[:max(0, len(earlier)-keptBucketMarks)] {
			if name != mark {
				_ = n.bucket().Delete(ctx, name) // the next deletion tries again
			}
		}
		return struct{}{}, nil
	})
	if have := len(succeeded(announced)); have < s.writeQuorum {
		return shortOf(ctx, have, s.writeQuorum, firstFailure(announced))
	}
	return nil
}

// ListBuckets returns every bucket, by name.
func (s *Store) ListBuckets(ctx context.Context) ([]BucketInfo, error) {
	var buckets []BucketInfo
	for scan := s.newScanner(bucketSpace, "", pageLimit); ; {
		entry, found, err := scan.next(ctx)
		if err != nil || !found {
			return buckets, err
		}
		buckets = append(buckets, BucketInfo{Name: string(entry.key[1:]), Created: entry.time()})
	}
}

// newID is unique, and sorts roughly by time.
func (s *Store) newID() string { return newID(s.options) }

func newID(options Options) string {
	return hex64(uint64(max(0, options.Now().UnixNano()))) + hex64(random64())
}
