package histories_test

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lrcpool/lrcpool/internal/locals3"
	"github.com/lrcpool/lrcpool/internal/membership"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// These are histories that break a plain quorum register, each played step by step.

func TestAPutIsNotHiddenByAHalfCollectedDeletion(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", oldData)
		c.delete("key")
		time.Sleep(pastGrace)
		scrubber := c.with()
		scrubber.Set(when(func(r faulty.Request) bool {
			return r.Is(faulty.Delete, "records") && strings.Contains(r.Name, ".d.") && !c.among(r, six...)
		}, failure))
		_, _ = scrub.Run(t.Context(), scrubber.Store, scrub.Options{}) // fails halfway
		if holders := c.holders("records", "key", c.files(13, "records", "key")[0]); !slices.Equal(holders, allBut(six...)) {
			t.Fatalf("the deletion is left on %v", holders)
		}

		// The writer's clock is an hour behind the scrubber's, and it asks only those six.
		writer := c.start(skewed(-time.Hour))
		writer.Set(c.pinned(six...))
		st.Put(t, writer.Store, "key", newData)
		expect(t, c.without(north...).Store, "key", newData)
	})
}

func TestADeletionFromAFastClockIsKeptUntilItsTime(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		// A stamp follows the members' clocks, so theirs are fast too until they are set right.
		c.jump(2 * pastGrace)
		st.Must(t, c.with().Delete(t.Context(), st.Bucket, "key"))
		synctest.Wait()
		c.jump(-2 * pastGrace)
		for _, position := range allBut() {
			deletion := c.files(position, "records", "key")[0]
			c.member(position).Write(memory.File{Name: deletion.Name})
		}
		c.repair(repair.Options{})
		if report := c.scrubAfter(pastGrace); report.CollectedRecords != 0 {
			t.Fatalf("scrub reports %+v", report)
		}
		st.Put(t, c.direct, "key", newData)
		expect(t, c.direct, "key", newData)
	})
}

// playStalled plays a history twice: with a process that is held up while its
// timers run on, and with one that is suspended, so that only its wall clock tells.
func playStalled(t *testing.T, history func(t *testing.T, c *cluster, pass func(time.Duration))) {
	t.Parallel()
	t.Run("held up", func(t *testing.T) { play(t, func(t *testing.T, c *cluster) { history(t, c, time.Sleep) }) })
	t.Run("suspended", func(t *testing.T) { play(t, func(t *testing.T, c *cluster) { history(t, c, c.jump) }) })
}

func TestAStalledRepairRestoresNoCollectedRecord(t *testing.T) {
	playStalled(t, func(t *testing.T, c *cluster, pass func(time.Duration)) {
		st.Put(t, c.without(north...).Store, "key", oldData[:10])
		repairer, gate := c.with(), faulty.NewGate()
		repairer.Set(c.on(faulty.Get, "records", allBut(), faulty.Fault{After: gate.Hold}))
		repaired := inBackground(func() error {
			_, err := repair.Run(t.Context(), repairer.Store, repair.Options{PendingOnly: true})
			return err
		})
		await(t, "repair to fetch the record", func() bool { return gate.Arrived() > 0 })

		c.delete("key")
		pass(pastGrace)
		c.scrubAfter(0)
		c.expectCount(keyDir("records", "key"), 0)
		gate.Open()
		if repaired() == nil {
			t.Error("the stalled repair reports success")
		}
		c.expectCount(keyDir("records", "key"), 0)
		expect(t, c.direct, "key", nil)
	})
}

func TestAStalledReaderWritesNoCollectedRecordBack(t *testing.T) {
	playStalled(t, func(t *testing.T, c *cluster, pass func(time.Duration)) {
		c.dieInCommit("key", oldData[:10], nil, north)
		reader, gate := c.with(), faulty.NewGate()
		reader.Set(first(c.failing(west...), c.on(faulty.Get, "records", north, faulty.Fault{After: gate.Hold})))
		read := inBackground(func() error {
			_, err := reader.Get(t.Context(), st.Bucket, "key")
			return err
		})
		await(t, "the reader to fetch the record", func() bool { return gate.Arrived() > 0 })

		c.delete("key")
		pass(pastGrace)
		c.scrubAfter(0)
		gate.Open()
		if err := read(); !errors.Is(err, store.ErrNoKey) {
			t.Errorf("the stalled read gave error %v", err)
		}
		st.Must(t, reader.Flush(t.Context()))
		c.expectCount(keyDir("records", "key"), 0)
	})
}

func TestAStalledPutCommitsNoCollectedShards(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct{ grace, stall time.Duration }{
		"past the grace period":          {pool.DefaultGrace, pastGrace},
		"past one that is set meanwhile": {time.Minute, 10 * time.Minute},
	} {
		t.Run(name, func(t *testing.T) {
			playStalled(t, func(t *testing.T, c *cluster, pass func(time.Duration)) {
				st.Put(t, c.direct, "key", oldData)
				writer, gate := c.with(), faulty.NewGate()
				writer.Set(c.on(faulty.Put, "shards", allBut(), faulty.Fault{After: gate.Hold}))
				written := inBackground(func() error { return put(t.Context(), writer.Store, "key", newData) })
				await(t, "the shards", func() bool { return gate.Arrived() == 14 })
				// Let the write's first look at the members end, so that it brings no news.
				await(t, "the write to rest", func() bool { return writer.InFlight() == 14 })
				c.setGrace(c.direct, test.grace)
				pass(test.stall)
				if report := c.scrubAfter(0); report.CollectedShards != 14 {
					t.Fatalf("scrub reports %+v", report)
				}
				gate.Open()
				expectError(t, written(), store.ErrUnavailable)
				expect(t, c.direct, "key", oldData)
			})
		})
	}
}

// patient options keep a write waiting for its members while a repair runs.
var patient = store.Options{Patience: 30 * time.Second, HedgeAfter: 5 * time.Second}

func TestAWriteDoesNotCountAMemberThatLostIt(t *testing.T) {
	t.Parallel()
	wipe := func(c *cluster) { c.wipe(5) }
	replace := func(c *cluster) {
		spare := pool.Location{Backend: "east", Bucket: "east-spare"}
		_, err := c.direct.Reconfigure(c.t.Context(), c.Config, membership.Edit{Replace: map[int]pool.Location{5: spare}})
		st.Must(c.t, err)
	}
	for name, test := range map[string]struct {
		lose func(*cluster)
		data []byte
		// A record can be sent again, but a shard cannot.
		resent bool
	}{
		"wiped":                {wipe, newData, false},
		"wiped, with no shard": {wipe, newData[:10], true},
		"replaced":             {replace, newData[:10], false},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				st.Put(t, c.direct, "key", oldData)
				// The record lands on member 5, waits for eight more, and never reaches the other five.
				writer, landed, gate := c.start(patient), faulty.NewGate(), faulty.NewGate()
				landed.Open()
				writer.Set(first(
					c.failing(sequence(0, 5)...),
					c.on(faulty.Put, "records", []int{5}, faulty.Fault{After: landed.Hold}),
					c.on(faulty.Put, "records", sequence(6, 14), faulty.Fault{Before: gate.Hold}),
				))
				written := inBackground(func() error { return put(t.Context(), writer.Store, "key", test.data) })
				await(t, "the record", func() bool { return landed.Arrived() == 1 && gate.Arrived() == 8 })
				test.lose(c)
				c.repair(repair.Options{})
				if records := c.files(5, "records", "key"); len(records) != 1 {
					t.Fatalf("the refilled member has %q, want only the old record", names(records))
				}
				if gate.Open(); !test.resent {
					expectError(t, written(), store.ErrUnavailable)
					return
				}
				st.Must(t, written())
				st.Expect(t, c.without(sequence(6, 14)...).Store, "key", test.data)
			})
		})
	}
}

func TestASlowWriteNoticesThatAMemberBeyondItsQuorumLostItsShard(t *testing.T) {
	t.Parallel()
	for name, lastCheck := range map[string]faulty.Fault{"it says so": {}, "it cannot be asked": {Before: faulty.Fail}} {
		t.Run(name, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				writer, quorum, last := c.start(patient), faulty.NewGate(), faulty.NewGate()
				writer.Set(first(
					c.on(faulty.Put, "records", []int{5}, faulty.Fault{Before: last.Hold}),
					c.on(faulty.Put, "records", allBut(5), faulty.Fault{Before: quorum.Hold}),
				))
				written := inBackground(func() error { return put(t.Context(), writer.Store, "key", newData) })
				await(t, "the shards", func() bool { return last.Arrived() == 1 && quorum.Arrived() == 13 })
				writer.Set(c.on(faulty.List, "control", []int{5}, lastCheck))
				c.wipe(5)
				c.repair(repair.Options{})
				quorum.Open()
				st.Must(t, written())
				last.Open()
				st.Must(t, writer.Flush(t.Context()))
				c.repair(repair.Options{PendingOnly: true})
				c.expectComplete("key")
			})
		})
	}
}

func TestWipedMembersAreRefilledAndNeverInitialised(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", oldData)
		wiped := map[int]quorum.State{}
		for _, position := range sequence(3, 9) {
			c.wipe(position)
			wiped[position] = quorum.StateWiped
		}
		later := c.start(store.Options{Initialise: true})
		if later.ID() != c.direct.ID() {
			t.Fatal("eight descriptors and six empty buckets gave a new pool")
		}
		st.ExpectStates(t, later.Store, wiped)
		expect(t, later.Store, "key", oldData)
		c.repair(repair.Options{})
		st.ExpectStates(t, later.Store, nil)
		c.expectComplete("key")
	})
}

func TestTwoInitialisersThatBothSawEmptyBucketsMakeOnePool(t *testing.T) {
	virtually(t, func(t *testing.T) {
		c, gate, injector := blank(t, locals3.ThreeSite()), faulty.NewGate(), new(faulty.Injector)
		injector.Set(when(func(r faulty.Request) bool { return r.Is(faulty.Put, "control") }, faulty.Fault{Before: gate.Hold}))
		options := c.connected(store.Options{Initialise: true}, injector)
		var stores [2]*store.Store
		var opened [2]func() error
		for i := range stores {
			opened[i] = inBackground(func() (err error) {
				stores[i], err = store.Open(t.Context(), c.Config, options)
				return err
			})
		}
		await(t, "both to claim every member", func() bool { return gate.Arrived() >= 2*14 })
		gate.Open()
		st.Must(t, errors.Join(opened[0](), opened[1]()))
		if stores[0].ID() != stores[1].ID() {
			t.Error("there are two pools")
		}
		for _, s := range stores {
			st.ExpectStates(t, s, nil)
			st.Must(t, s.Close(t.Context()))
		}
	})
}

func TestAnUndecodableVersionIsNotSpreadAndItsPredecessorIsKept(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", oldData)
		oldRecord, oldShard := c.files(0, "records", "key")[0], c.files(0, "shards", "key")[0]
		reached := sequence(5, 9)
		c.dieInCommit("key", newData, north, reached)
		failed := c.files(5, "records", "key")[0]
		c.wipe(west...)
		// With the lost site it would have had a quorum, so it may have been acknowledged.
		_, err := st.Read(t.Context(), c.direct, "key")
		expectError(t, errors.Join(err, c.direct.Flush(t.Context())), store.ErrUnavailable)
		if holders := c.holders("records", "key", failed); !slices.Equal(holders, reached) {
			t.Fatalf("the undecodable version was written back to %v", holders)
		}
		if report := c.repair(repair.Options{}); report.Lost != 1 {
			t.Fatalf("repair does not report the lost version: %+v", report)
		}
		if report := c.scrubAfter(pastGrace); report.Lost != 1 {
			t.Fatalf("scrub does not report the lost version: %+v", report)
		}
		for _, position := range sequence(0, 9) {
			if !slices.Contains(c.holders("records", "key", oldRecord), position) || !slices.Contains(c.holders("shards", "key", oldShard), position) {
				t.Fatalf("member %d has lost the predecessor", position)
			}
		}
		st.Put(t, c.direct, "key", newData)
		expect(t, c.direct, "key", newData)
	})
}

func TestAVersionThatWasSurelyNotAcknowledgedGivesWayToItsPredecessor(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", oldData)
		c.dieInCommit("key", newData, north, []int{4, 5})
		c.wipe(west...)
		expect(t, c.direct, "key", oldData)
		c.repair(repair.Options{})
		expect(t, c.without(north...).Store, "key", oldData)
		c.scrubAfter(pastGrace)
		c.expectComplete("key")
		expect(t, c.direct, "key", oldData)
	})
}

// With one site away, a version may be undecodable and yet have been
// acknowledged. Showing it would promise what the next read cannot keep.
func TestAVersionThatCannotBeSettledIsNotShown(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", oldData)
		c.dieInCommit("key", newData, west, north)
		_, err := c.without(east...).Get(t.Context(), st.Bucket, "key")
		expectError(t, err, store.ErrUnavailable)
		expect(t, c.without(north...).Store, "key", oldData)
	})
}

func TestShardsOfTwoAttemptsAreNotMixed(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		upload, err := c.direct.CreateUpload(t.Context(), st.Bucket, "key", store.Attributes{})
		st.Must(t, err)
		attempt := func(p process, data []byte) error {
			_, err := p.PutPart(t.Context(), st.Bucket, "key", upload.ID, 1, bytes.NewReader(data), int64(len(data)), store.PutOptions{})
			return errors.Join(err, p.Flush(t.Context()))
		}
		// The first attempt's shards land on two sites after the retry is complete.
		abandoned, late := c.with(), make(chan func() error, 14)
		abandoned.Set(c.on(faulty.Put, "shards", allBut(north...), faulty.Fault{Late: func(apply func() error) { late <- apply }}))
		expectError(t, attempt(abandoned, st.Bytes(3, len(newData))), store.ErrUnavailable)
		st.Must(t, attempt(c.with(), newData))
		_, err = c.direct.CompleteUpload(t.Context(), st.Bucket, "key", upload.ID, []int{1}, nil, nil)
		st.Must(t, err)
		for len(late) > 0 {
			st.Must(t, (<-late)())
		}
		expect(t, c.without(north...).Store, "key", newData)
		c.scrubAfter(pastGrace)
		expect(t, c.without(east...).Store, "key", newData)
	})
}
