package histories_test

import (
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/membership"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// failingWhere starts a process whose requests fail where fails says so.
func (c *cluster) failingWhere(fails func(position int, r faulty.Request) bool) *store.Store {
	c.t.Helper()
	slots := c.Config.Slots()
	return c.start(store.Options{}, when(func(r faulty.Request) bool {
		return fails(slices.IndexFunc(slots, func(slot pool.Slot) bool { return slot.Location == r.Member }), r)
	}, failure)).Store
}

func tryPut(t *testing.T, s *store.Store, data []byte) error {
	return errors.Join(put(t.Context(), s, "key", data), s.Flush(t.Context()))
}

func TestAWitnessWithANewerRecordDoesNotDenyAnOlderOne(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		westDown := func(position int, _ faulty.Request) bool { return position >= 9 }
		st.Must(t, tryPut(t, c.failingWhere(westDown), st.Bytes(1, 20_000)))
		dying := c.failingWhere(func(position int, r faulty.Request) bool {
			return position >= 9 || position != 1 && r.Is(faulty.Put, "records")
		})
		if tryPut(t, dying, st.Bytes(2, 20_000)) == nil {
			t.Fatal("a write to one member was acknowledged")
		}
		c.wipe(0)
		_, err := repair.Run(t.Context(), c.failingWhere(westDown), repair.Options{Group: "north"})
		st.Must(t, err)
		reader := c.failingWhere(func(position int, _ faulty.Request) bool { return position < 9 && position != 0 && position != 4 })
		if _, err := st.Read(t.Context(), reader, "key"); !errors.Is(err, store.ErrUnavailable) {
			t.Fatalf("got %v, want the acknowledged object to be unavailable", err)
		}
	})
}

func TestAnUnreadableRecordIsNotTakenForOneWithoutShards(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		_, err := c.direct.CompleteUpload(t.Context(), st.Bucket, "key", upload(t, c.direct, "key", st.Bytes(1, 20_000)), []int{1}, nil, nil)
		st.Must(t, errors.Join(err, c.direct.Flush(t.Context())))
		c.wipe(5)
		var recordsCopied atomic.Bool
		repairer := c.failingWhere(func(_ int, r faulty.Request) bool {
			recordsCopied.CompareAndSwap(false, strings.Contains(r.Name, "/witness."))
			return recordsCopied.Load() && r.Is(faulty.Get, "records") && strings.Contains(r.Name, "/records/6f")
		})
		if _, err = repair.Run(t.Context(), repairer, repair.Options{}); err == nil || c.direct.Health(t.Context()).Members[5].State == quorum.StateHealthy {
			t.Fatalf("the member lacks a shard, but repair gave %v and the pool reports %+v", err, c.direct.Health(t.Context()))
		}
		_, err = repair.Run(t.Context(), c.direct, repair.Options{})
		st.Must(t, err)
		st.ExpectStates(t, c.direct, nil)
	})
}

func TestAReaderThatFinishesADeadWriteLeavesItsShardsToRepair(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		var committing atomic.Bool
		data := st.Bytes(1, 20_000)
		dying := c.failingWhere(func(position int, r faulty.Request) bool {
			committing.CompareAndSwap(false, r.Is(faulty.Put, "records"))
			return position >= 9 && r.Is(faulty.Put, "shards") || position >= 4 && r.Is(faulty.Put, "records") ||
				committing.Load() && strings.Contains(r.Name, "/pending/")
		})
		if tryPut(t, dying, data) == nil {
			t.Fatal("a write to four members was acknowledged")
		}
		// Every read quorum of this reader includes a member with the record.
		reader := c.failingWhere(func(position int, r faulty.Request) bool {
			return position >= 9 && r.Is(faulty.List, "records") && strings.Contains(r.Name, "/records/6f")
		})
		st.Expect(t, reader, "key", data)
		st.Must(t, reader.Flush(t.Context()))
		_, err := repair.Run(t.Context(), c.direct, repair.Options{PendingOnly: true})
		st.Must(t, err)
		c.expectFiles(2, 1)
	})
}

func TestARestoredMemberRevivesNothing(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", []byte("secret"))
		restore := c.backUp(3)
		c.delete("key")
		c.scrubAfter(pastGrace)
		restore()
		c.scrubAfter(pastGrace)
		st.ExpectStates(t, c.direct, nil)
		c.expectFiles(1, 0)
	})
}

func TestABlipDoesNotSendRepairOutsideTheGroup(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", st.Bytes(1, 20_000))
		c.wipe(5)
		var recordsCopied atomic.Bool
		var failed atomic.Int32
		repairer := c.failingWhere(func(position int, r faulty.Request) bool {
			recordsCopied.CompareAndSwap(false, strings.Contains(r.Name, "/witness."))
			return recordsCopied.Load() && position == 6 && r.Op == faulty.List && failed.Add(1) <= 3
		})
		if report, err := repair.Run(t.Context(), repairer, repair.Options{}); err != nil || report.BytesReadOutsideGroup != 0 || failed.Load() < 3 {
			t.Fatalf("got report %+v and error %v", report, err)
		}
	})
}

func TestAPoolWhoseBucketsAllVanishedForAMomentReadsOn(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", []byte("data"))
		reader := c.with().Store
		var hidden []func()
		for _, position := range allBut() {
			hidden = append(hidden, c.hide(position))
		}
		reader.Health(t.Context())
		for _, reveal := range hidden {
			reveal()
		}
		st.Expect(t, reader, "key", []byte("data"))
		st.Must(t, reader.Flush(t.Context()))
	})
}

func TestOneFailedCheckDoesNotFailAWriteThatAQuorumHolds(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		writer := c.start(store.Options{Fence: time.Hour, Lease: time.Hour})
		c.stop(west...)
		var written atomic.Bool
		var victim atomic.Pointer[pool.Location]
		writer.Set(func(r faulty.Request) faulty.Fault {
			written.CompareAndSwap(false, r.Is(faulty.Put, "records"))
			if written.Load() && r.Is(faulty.List, "control") && r.Member.Backend != "west" {
				if victim.CompareAndSwap(nil, &r.Member); *victim.Load() == r.Member {
					return failure
				}
			}
			return faulty.Fault{}
		})
		st.Must(t, tryPut(t, writer.Store, []byte("data")))
		if victim.Load() == nil {
			t.Fatal("no check was made after the write")
		}
	})
}

func TestALostObjectDoesNotBlockReplacementButAnEndangeredOneDoes(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "lost", st.Bytes(1, 20_000))
		for position := range 9 {
			c.member(position).Remove("/shards/")
		}
		if report := c.repair(repair.Options{}); report.Lost != 1 || report.Repaired != 0 {
			t.Fatalf("of an object with five shards, repair reports %+v", report)
		}
		st.Must(t, tryPut(t, c.failingWhere(func(position int, _ faulty.Request) bool { return position >= 9 }), st.Bytes(2, 20_000)))
		spares := map[int]pool.Location{}
		for position := range 3 {
			spares[position] = pool.Location{Backend: "north", Bucket: c.location(position).Bucket + "-new"}
		}
		if _, err := c.direct.Reconfigure(t.Context(), c.Config, membership.Edit{Replace: spares}); !errors.Is(err, membership.ErrUnsafeEdit) {
			t.Fatalf("taking three of an object's nine shards gave %v", err)
		}
		_, err := c.direct.Reconfigure(t.Context(), c.Config, membership.Edit{Replace: map[int]pool.Location{0: spares[0]}})
		st.Must(t, err)
	})
}

func TestAnUploadIsKeptUntilItIsAbandoned(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		data, long := st.Bytes(1, 20_000), strings.Repeat("long", 100)
		resumed := upload(t, c.direct, long, data)
		upload(t, c.direct, "abandoned", data)
		c.scrubAfter(6 * 24 * time.Hour)
		_, err := c.direct.CompleteUpload(t.Context(), st.Bucket, long, resumed, []int{1}, nil, nil)
		st.Must(t, errors.Join(err, c.direct.Flush(t.Context())))
		if report := c.scrubAfter(2 * 24 * time.Hour); report.AbortedUploads != 1 {
			t.Fatalf("after eight days scrub reports %+v", report)
		}
		c.scrubAfter(2 * 24 * time.Hour)
		c.expectFiles(2, 1)
		st.Expect(t, c.direct, long, data)
	})
}
