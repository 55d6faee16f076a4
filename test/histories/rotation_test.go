package histories_test

import (
	"context"
	"errors"
	"path"
	"strings"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/erase"
	"github.com/lrcpool/lrcpool/internal/membership"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/bythebook"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// beginRotation gives the processes that start from now on a new key beside the old one.
func (c *cluster) beginRotation() (old, fresh *pool.Key) {
	old, fresh = c.Config.Encryption.Key, pool.NewKey()
	c.Config.Encryption = &pool.Encryption{Key: fresh, Previous: old}
	return old, fresh
}

func (c *cluster) rotate() []erase.Remnant {
	c.t.Helper()
	left, err := c.with().RotateKey(c.t.Context(), c.Config.Encryption)
	st.Must(c.t, err)
	return left
}

// opened counts the files of a bucket that a key opens.
func (c *cluster) opened(bucket *memory.Bucket, key *pool.Key) (files int) {
	for _, f := range bucket.Files("") {
		_, asDescriptor := bythebook.Open(f.Data, key.Bytes())
		_, asCopy := bythebook.Unwrap(c.direct.ID(), strings.TrimPrefix(path.Ext(f.Name), "."), key.Bytes())
		if asDescriptor == nil || asCopy == nil {
			files++
		}
	}
	return files
}

func (c *cluster) expectRotated(old, fresh *pool.Key, buckets ...*memory.Bucket) {
	c.t.Helper()
	for position := range c.Config.Code.N {
		buckets = append(buckets, c.member(position))
	}
	for i, bucket := range buckets {
		if c.opened(bucket, old) > 0 || c.opened(bucket, fresh) != 2 {
			c.t.Fatalf("in bucket %d the old key opens %d files, and the new one %d", i, c.opened(bucket, old), c.opened(bucket, fresh))
		}
	}
	expectError(c.t, c.openWith(&pool.Encryption{Key: old}), membership.ErrWrongKey)
	st.Must(c.t, c.openWith(&pool.Encryption{Key: fresh}))
}

func TestRotationSurvivesACrashAtEveryRequest(t *testing.T) {
	playEncrypted(t, sixMembers, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", oldData)
		shard := c.files(0, "shards", "key")[0]
		faulty.AtEveryRequest(t, func(crash *faulty.Crash) {
			old, fresh := c.beginRotation()
			rotator := c.with()
			_ = rotator.until(t, crash, func(ctx context.Context) error {
				_, err := rotator.RotateKey(ctx, c.Config.Encryption)
				return err
			})
			// c.direct has been running since before the first rotation.
			expect(t, c.direct, "key", oldData)
			time.Sleep(time.Minute) // a claim that was left runs out
			if left := c.rotate(); len(left) > 0 {
				t.Fatalf("it left %v", left)
			}
			c.expectRotated(old, fresh)
		})
		if now := c.files(0, "shards", "key")[0]; now.Name != shard.Name || !now.Modified.Equal(shard.Modified) {
			t.Fatal("a shard was written again")
		}
	})
}

func TestRotationFailsNoRequest(t *testing.T) {
	playEncrypted(t, sixMembers, func(t *testing.T, c *cluster) {
		delayed := func(faulty.Request) faulty.Fault {
			return faulty.Fault{Before: func(context.Context) error { time.Sleep(time.Millisecond); return nil }}
		}
		gateway := c.with(delayed)
		ctx, stop := context.WithCancel(t.Context())
		traffic := inBackground(func() (err error) {
			for err == nil && ctx.Err() == nil {
				err = put(t.Context(), gateway.Store, "key", oldData)
				_, readErr := st.Read(t.Context(), gateway.Store, "key")
				_, listErr := gateway.List(t.Context(), st.Bucket, store.ListOptions{Limit: 10})
				err = errors.Join(err, readErr, listErr)
			}
			return err
		})
		for range 10 {
			c.beginRotation()
			_, err := c.with(delayed).RotateKey(t.Context(), c.Config.Encryption)
			st.Must(t, err)
		}
		stop()
		st.Must(t, traffic())
	})
}

func TestRotationReachesHiddenVersionsAndFormerMembers(t *testing.T) {
	playEncrypted(t, sixMembers, func(t *testing.T, c *cluster) {
		former := c.member(0)
		former.KeepVersions(0)
		c.member(1).KeepVersions(0)
		c.member(2).KeepVersions(time.Hour)
		_, err := c.direct.Reconfigure(t.Context(), c.Config, membership.Edit{Replace: map[int]pool.Location{0: {Backend: c.location(0).Backend, Bucket: "spare"}}})
		st.Must(t, err)
		c.repair(repair.Options{})
		// A descriptor that was deleted behind the pool's back stays as a version.
		st.Must(t, c.member(1).Delete(t.Context(), c.member(1).Files("/epoch.")[0].Name))

		old, fresh := c.beginRotation()
		c.stop(3)
		if left := c.rotate(); len(left) != 2 || left[0].Member != c.location(2).String() || left[1].Member != c.location(3).String() {
			t.Fatalf("it left %v, want the member with a lock and the one that is away", left)
		}
		c.resume(3)
		time.Sleep(2 * time.Hour)
		if left := c.rotate(); len(left) > 0 {
			t.Fatalf("it left %v", left)
		}
		c.expectRotated(old, fresh, former)
		for _, bucket := range []*memory.Bucket{former, c.member(1), c.member(2)} {
			for _, name := range bucket.Hidden() {
				// A file that is still there has only copies of itself beneath it.
				if _, live := bucket.File(name); !live && (strings.Contains(name, "/epoch.") || strings.Contains(name, "/wrapped/")) {
					t.Errorf("a version of %s is left", name)
				}
			}
		}
	})
}

func TestAScrubFinishesARotationOnAMemberThatWasAway(t *testing.T) {
	playEncrypted(t, sixMembers, func(t *testing.T, c *cluster) {
		old, fresh := c.beginRotation()
		c.stop(3)
		c.rotate()
		c.resume(3)
		c.Config.Encryption = &pool.Encryption{Key: fresh}
		c.scrubAfter(0)
		c.expectRotated(old, fresh)
	})
}

// An edit that a read quorum makes elsewhere could displace the new descriptor, once its owner had thrown the old key away.
func TestRotationNeedsAWriteQuorum(t *testing.T) {
	playEncrypted(t, sixMembers, func(t *testing.T, c *cluster) {
		old, _ := c.beginRotation()
		refusing := c.on(faulty.Put, "control", []int{0, 1}, failure)
		for _, fault := range []faulty.Rule{c.failing(0, 1), refusing} {
			_, err := c.with(fault).RotateKey(t.Context(), c.Config.Encryption)
			expectError(t, err, store.ErrUnavailable)
			for position := range 6 {
				if c.opened(c.member(position), old) != 2 {
					t.Fatalf("member %d has given up the old key", position)
				}
			}
		}
	})
}
