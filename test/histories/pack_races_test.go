package histories_test

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/catalogue"
	"github.com/lrcpool/lrcpool/internal/locals3"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// These start the names of the catalogue's files.
const raceRoot, raceTables, racePackShards = "/records/7a", "/records/74", "/shards/6b"

// raceBatch is copies that are in a pack, and not yet published.
type raceBatch struct {
	s      *store.Store
	began  quorum.Instant
	copies []*catalogue.Copy
}

// raceWritePack does as an encoder that replaces only its own copies.
func raceWritePack(t *testing.T, s *store.Store, data []byte, keys ...string) raceBatch {
	t.Helper()
	b := raceBatch{s: s, began: s.Registers.Pool.Instant()}
	var items []*catalogue.Item
	for _, key := range keys {
		held, err := s.Hold(st.Bucket, key, bytes.NewReader(data), int64(len(data)), store.PutOptions{
			Origin: 1,
			Verify: func([]byte, *store.Attributes) error { return nil },
			Replaces: func(current store.ObjectInfo) error {
				if current.Origin == 0 {
					return errUnmet
				}
				return nil
			},
		})
		st.Must(t, err)
		b.copies, items = append(b.copies, held), append(items, &held.Item)
	}
	st.Must(t, errors.Join(s.Catalogue.WritePack(t.Context(), items), s.Flush(t.Context())))
	return b
}

func (b raceBatch) publish(t *testing.T) error {
	return errors.Join(b.s.PutPacked(t.Context(), st.Bucket, b.began, b.copies), b.s.Flush(t.Context()))
}

func (c *cluster) raceEncode(data []byte, keys ...string) {
	c.t.Helper()
	st.Must(c.t, raceWritePack(c.t, c.with().Store, data, keys...).publish(c.t))
}

// raceCollect lets time pass, and runs a collection that folds even one object.
func (c *cluster) raceCollect(passed time.Duration, rules ...faulty.Rule) (scrub.Report, error) {
	time.Sleep(passed)
	p := c.start(store.Options{PackRun: 1})
	p.Set(first(rules...))
	report, err := scrub.Collect(c.t.Context(), p.Store, scrub.Options{})
	return report, errors.Join(err, p.Flush(c.t.Context()))
}

func (c *cluster) raceMustCollect(passed time.Duration) scrub.Report {
	c.t.Helper()
	report, err := c.raceCollect(passed)
	st.Must(c.t, err)
	return report
}

// raceFold leaves "key" with both an entry and its record.
func (c *cluster) raceFold(passed time.Duration) {
	c.t.Helper()
	if report := c.raceMustCollect(passed); report.PackedObjects != 1 {
		c.t.Fatalf("the history needs one object to be folded: %+v", report)
	}
}

// raceAfterAnnouncing is a fault for the writes of some names that follow a process's first announcement.
func (c *cluster) raceAfterAnnouncing(part string, positions []int, fault faulty.Fault) faulty.Rule {
	var announced atomic.Bool
	return when(func(r faulty.Request) bool {
		if r.Is(faulty.Put, "control") {
			announced.Store(true)
		}
		return announced.Load() && r.Op == faulty.Put && strings.Contains(r.Name, part) && c.among(r, positions...)
	}, fault)
}

// raceDieActivating leaves an activation that was chosen, and whose root is on the given members.
func (c *cluster) raceDieActivating(data []byte, key string, reached ...int) {
	c.t.Helper()
	encoder := c.with(c.raceAfterAnnouncing(raceRoot, allBut(reached...), failure))
	expectError(c.t, raceWritePack(c.t, encoder.Store, data, key).publish(c.t), store.ErrUnavailable)
	encoder.kill()
}

func TestAnUnsettledActivationDoesNotLetACreateSkipTheClaim(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.raceDieActivating(oldData, "key", 0)
		// Between its promise and its read of the key, the writer hears member 0 and cannot write the root back.
		var phase atomic.Int32
		writer := c.with(func(r faulty.Request) faulty.Fault {
			if r.Op == faulty.Put && strings.Contains(r.Name, promised) {
				phase.CompareAndSwap(0, 1)
			} else if r.Op == faulty.List && strings.Contains(r.Name, objectRecords) {
				phase.CompareAndSwap(1, 2)
			}
			switch {
			case !strings.Contains(r.Name, raceRoot):
			case phase.Load() != 1 && c.among(r, 0):
				return failure
			case phase.Load() == 1 && (r.Op == faulty.Put || r.Op == faulty.List && !c.among(r, six...)):
				return failure
			}
			return faulty.Fault{}
		})
		expectError(t, swap(t.Context(), writer.Store, "key", nil, newData), store.ErrUnavailable)
		c.raceMustCollect(2 * time.Hour)
		expect(t, c.with().Store, "key", oldData)
	})
}

func TestAPackedCopyStaysBeneathAHiddenWrite(t *testing.T) {
	virtually(t, func(t *testing.T) {
		// A tie of versions is broken at random.
		for range 10 {
			c := blank(t, locals3.ThreeSite()).initialised()
			c.delete("another")
			time.Sleep(time.Second)
			c.dieInCommit("key", oldData, nil, []int{0})
			c.raceMustCollect(2 * pastGrace)

			gate := faulty.NewGate()
			blind := c.with(c.failing(0), c.raceAfterAnnouncing(raceTables, allBut(), faulty.Fault{Before: gate.Hold}))
			batch := raceWritePack(t, blind.Store, newData, "key")
			finish := heldAt(t, gate, func() error { return batch.publish(t) })
			expect(t, c.with(c.pinned(six...)).Store, "key", oldData)
			st.Must(t, finish())
			expect(t, c.with().Store, "key", oldData) // or else a copy replaced a client's object that had been read
		}
	})
}

func TestAListingThatResolvesACollectedDeletionShowsNoOldEntry(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.raceEncode(oldData, "key", "other")
		deleter := c.without(0)
		st.Must(t, errors.Join(deleter.Delete(t.Context(), st.Bucket, "key"), deleter.Flush(t.Context())))
		time.Sleep(pastGrace)

		// Member 0 lacks the deletion, so the listing reads the key again.
		gate := faulty.NewGate()
		gateway := c.with(named(faulty.List, keyDir("records", "key"), faulty.Fault{Before: gate.Hold}), c.pinned(six...))
		var listing store.Listing
		finish := heldAt(t, gate, func() (err error) {
			listing, err = gateway.List(t.Context(), st.Bucket, store.ListOptions{Limit: 10})
			return err
		})
		c.raceMustCollect(0)
		c.raceMustCollect(0)
		c.expectCount(keyDir("records", "key"), 0)
		if err := finish(); err == nil && len(listing.Objects) != 1 {
			t.Fatalf("a key that was deleted a day ago is listed: %+v", listing.Objects)
		}
	})
}

func TestRaisingTheGracePeriodRevivesNoCachedRoot(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.setGrace(c.direct, time.Hour)
		st.Put(t, c.direct, "key", oldData)
		time.Sleep(2 * time.Hour)
		gateway := c.with()
		expect(t, gateway.Store, "key", oldData)
		expect(t, gateway.Store, "key", oldData)
		c.raceFold(0)
		c.raceMustCollect(2 * time.Hour)
		c.expectCount(keyDir("records", "key"), 0)
		c.setGrace(c.direct, 24*time.Hour)
		gateway.Health(t.Context()) // any look at the members brings the edit
		expect(t, c.with().Store, "key", oldData)
		if _, err := st.Read(t.Context(), gateway.Store, "key"); err != nil {
			t.Fatalf("the gateway that was idle says: %v", err)
		}
	})
}

func TestRaisingTheGracePeriodPublishesNoCollectedPack(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.setGrace(c.direct, time.Hour)
		batch := raceWritePack(t, c.with().Store, oldData, "key")
		c.raceMustCollect(2 * time.Hour)
		c.setGrace(c.direct, 24*time.Hour)
		expectError(t, batch.publish(t), store.ErrUnavailable)
		expect(t, c.with().Store, "key", nil)
	})
}

func TestAFoldedObjectOutlivesItsPackWhileItsRecordIsWhole(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", oldData)
		c.raceFold(pastGrace)
		for position := range 14 {
			c.member(position).Remove(racePackShards)
		}
		for range 3 {
			_, _ = scrub.Run(t.Context(), c.with().Store, scrub.Options{}) // it may report the pack
			_, _ = c.raceCollect(pastGrace)
		}
		if _, err := st.Read(t.Context(), c.with().Store, "key"); err != nil {
			t.Fatalf("%d members have its record and %d its shard, yet %q is lost: %v",
				c.count(keyDir("records", "key")), c.count(keyDir("shards", "key")), c.with().Health(t.Context()).LostNames, err)
		}
	})
}

func TestAPoolWithNoRoomForAPackLosesItsDeadPacks(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.raceEncode(oldData, "dead")
		c.delete("dead")
		st.Put(t, c.direct, "foldable", newData)
		var report scrub.Report
		for range 5 {
			report, _ = c.raceCollect(pastGrace, named(faulty.Put, "/shards/", failure))
		}
		if left := c.count(racePackShards); left > 0 {
			t.Fatalf("%d shards of a pack whose objects are all deleted are left: %+v", left, report.Waiting)
		}
	})
}

func TestAHalfCollectedRecordBlocksNoConditionalWrite(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", oldData)
		c.raceFold(pastGrace)
		// The shards go, and then the record from five members. One of the other nine is then away.
		_, _ = c.raceCollect(pastGrace, when(func(r faulty.Request) bool {
			return r.Op == faulty.Delete && strings.Contains(r.Name, objectRecords) && c.among(r, sequence(0, 9)...)
		}, failure))
		if records, shards := c.count(keyDir("records", "key")), c.count(keyDir("shards", "key")); records != 9 || shards != 0 {
			t.Fatalf("the history needs 9 records and no shard, and has %d and %d", records, shards)
		}
		gateway := c.without(0)
		expect(t, gateway.Store, "key", oldData)
		st.Must(t, swap(t.Context(), gateway.Store, "key", oldData, newData))
	})
}

func TestALostTableDoesNotStopCollectionForGood(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.raceEncode(oldData, "key")
		for position := range 14 {
			for _, f := range c.member(position).Files(raceTables) {
				f.Data = []byte("damaged")
				c.member(position).Write(f)
			}
		}
		c.delete("key")
		st.Put(t, c.direct, "big", st.Bytes(3, catalogue.MaxSize+1))
		c.delete("big")
		if _, err := c.raceCollect(pastGrace); err == nil || !strings.Contains(err.Error(), "--forget-lost-tables") {
			t.Fatalf("the collection says: %v", err)
		}
		c.expectCount(keyDir("shards", "big"), 0)
		_, err := c.with().List(t.Context(), st.Bucket, store.ListOptions{Limit: 10})
		expectError(t, err, store.ErrUnavailable)

		forget := func(p process) error {
			_, err := scrub.Collect(t.Context(), p.Store, scrub.Options{ForgetLostTables: true})
			return err
		}
		expectError(t, forget(c.without(0)), store.ErrUnavailable)
		st.Must(t, forget(c.with()))
		expect(t, c.direct, "key", nil)
		c.raceMustCollect(pastGrace)
		c.expectCount(racePackShards, 0)
	})
}

func TestObjectsInAPackThatNoMemberHasAreNamed(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.raceEncode(oldData, "key")
		for position := range 14 {
			c.member(position).Remove("/records/6b")
			c.member(position).Remove(racePackShards)
		}
		if report, _ := c.raceCollect(0); len(report.Failures) != 1 || report.Failures[0].Object != "photos/key" {
			t.Fatalf("the collection fails at %v", report.Failures)
		}
		c.delete("key")
		c.raceMustCollect(0)
	})
}

func TestRaisingTheGracePeriodCommitsNoCollectedShards(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.setGrace(c.direct, time.Hour)
		p := c.with()
		_, err := p.Put(t.Context(), st.Bucket, "key", bytes.NewReader(oldData), sharded, store.PutOptions{Verify: func([]byte, *store.Attributes) error {
			c.raceMustCollect(2 * time.Hour)
			c.expectCount("/shards/", 0)
			c.setGrace(c.direct, 24*time.Hour)
			return nil
		}})
		expectError(t, err, store.ErrUnavailable)
		expect(t, c.direct, "key", nil)
	})
}

func TestALateActivationBringsItsBucketBack(t *testing.T) {
	for _, data := range [][]byte{oldData, {}} {
		t.Run(fmt.Sprint(len(data), " bytes"), func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				c.raceDieActivating(data, "key")
				st.Must(t, c.direct.DeleteBucket(t.Context(), st.Bucket))
				for range 3 {
					c.raceMustCollect(pastGrace)
				}
				_, bucketErr := c.with().HeadBucket(t.Context(), st.Bucket)
				if _, err := c.with().Get(t.Context(), st.Bucket, "key"); (err == nil) != (bucketErr == nil) {
					t.Fatalf("the bucket gives %v, and its object %v", bucketErr, err)
				}
			})
		})
	}
}

func TestALateActivationRevivesNoDeletedKey(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.raceDieActivating(oldData, "key")
		c.delete("key")
		for range 5 {
			c.raceMustCollect(pastGrace)
			expect(t, c.direct, "key", nil)
		}
		c.expectCount(keyDir("records", "key"), 0)
		c.expectCount(racePackShards, 0)
	})
}

func TestAReadThatRacesTheCollectionOfADeletionFindsNoOldEntry(t *testing.T) {
	pausedAtEveryRequest(t, func(t *testing.T, c *cluster, p *suspension) {
		c.raceEncode(oldData, "key", "other")
		c.delete("key")
		time.Sleep(pastGrace)
		gateway := c.with()
		expect(t, gateway.Store, "other", oldData)
		expect(t, gateway.Store, "other", oldData)
		gateway.Set(p.rule)
		err := p.during(t, func() error { _, err := gateway.Get(t.Context(), st.Bucket, "key"); return err }, func() {
			c.raceMustCollect(0)
			c.raceMustCollect(0)
			c.expectCount(keyDir("records", "key"), 0)
		})
		expectError(t, err, store.ErrNoKey)
	})
}
