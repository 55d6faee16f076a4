package histories_test

import (
	"bytes"
	"context"
	"io"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/encode"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// freeze returns a function that puts all members back as they are now. Processes that have seen them since are then of no use.
func (c *cluster) freeze() (thaw func()) {
	var frozen [][]memory.File
	for position := range c.Config.Code.N {
		frozen = append(frozen, c.member(position).Files(""))
	}
	return func() {
		for position, files := range frozen {
			c.wipe(position)
			c.member(position).Write(files...)
		}
	}
}

func TestACrashedEncoderPublishesAllOrNothing(t *testing.T) {
	playOn(t, sixMembers, func(t *testing.T, c *cluster) {
		old := packedObjects{"changed": oldData, "same": oldData}
		old.mustEncode(t, c.start(packingSmall).Store)
		objects, thaw := packedObjects{"added": newData, "changed": newData, "same": oldData}, c.freeze()
		faulty.AtEveryRequest(t, func(crash *faulty.Crash) {
			thaw()
			encoder, reader := c.start(packingSmall), c.start(packingSmall)
			st.Expect(t, reader.Store, "same", oldData)
			err := encoder.until(t, crash, func(ctx context.Context) error {
				_, err := objects.encode(ctx, encoder.Store, encode.Options{})
				return err
			})
			if value(t, reader.Store, "added") != nil || err == nil {
				st.Expect(t, reader.Store, "changed", newData)
				st.Expect(t, reader.Store, "added", newData)
			} else if got := value(t, reader.Store, "changed"); !bytes.Equal(got, oldData) {
				// A root that few members have may show at any read.
				st.Expect(t, reader.Store, "added", newData)
			}
			objects.mustEncode(t, reader.Store)
			objects.expect(t, reader.Store, 1)
			reader.kill()
		})
	})
}

// The one collection removes a folded record and a deletion, drops an entry, folds, rewrites a pack, and deletes it and some tables.
func TestACrashedCollectionOfPacksLosesNothing(t *testing.T) {
	playOn(t, sixMembers, func(t *testing.T, c *cluster) {
		options := store.Options{PackRun: 1}
		packedObjects{"dropped": oldData, "moved": newData}.mustEncode(t, c.start(options).Store)
		st.Put(t, c.direct, "covered", oldData)
		c.packingCollect(pastGrace, options)
		c.delete("dropped")
		c.delete("never")
		st.Put(t, c.direct, "folded", newData)
		time.Sleep(pastGrace)
		objects, thaw := packedObjects{"moved": newData, "covered": oldData, "folded": newData}, c.freeze()
		faulty.AtEveryRequest(t, func(crash *faulty.Crash) {
			thaw()
			collector, reader := c.start(options), c.start(options)
			var report scrub.Report
			_ = collector.until(t, crash, func(ctx context.Context) (err error) {
				report, err = scrub.Collect(ctx, collector.Store, scrub.Options{})
				return err
			})
			if !crash.Happened() && (report.PackedObjects != 1 || report.RewrittenPacks != 1 || c.count(objectRecords) != 2*6) {
				t.Fatalf("the whole collection leaves %d records of objects: %+v", c.count(objectRecords), report)
			}
			// What it has set going must be finished, and do no harm.
			if objects.expect(t, reader.Store, 1); crash.At%8 == 0 {
				for range 2 {
					time.Sleep(pastGrace)
					if report := reader.scrub(t); report.Lost > 0 {
						t.Fatal("an object is said to be lost")
					}
				}
				objects.expect(t, reader.Store, 1)
			}
			reader.kill()
		})
	})
}

func TestAPackIsRepairedLocallyAndScrubbed(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		objects := packedSample(200, 9000)
		objects.mustEncode(t, c.direct)
		shards := c.contentsOf(east[0], "shards")
		c.wipe(east[0])
		if report := c.repair(repair.Options{}); report.BytesReadOutsideGroup > 0 || !maps.Equal(shards, c.contentsOf(east[0], "shards")) {
			t.Errorf("the repair is not local, or not whole: %+v", report)
		}
		c.spoilPack(0, east[0])
		if report := c.scrubAfter(0); report.Damaged != 1 || !maps.Equal(shards, c.contentsOf(east[0], "shards")) {
			t.Errorf("the scrub finds %d damaged copies", report.Damaged)
		}
		c.stop(append(west, east[1])...)
		objects.expect(t, c.with().Store, 20)
	})
}

// spoilPack damages one stripe of the only pack.
func (c *cluster) spoilPack(stripe int, positions ...int) {
	for _, position := range positions {
		f := c.member(position).Files(packShards)[0]
		f.Data = slices.Clone(f.Data)
		f.Data[stripe*sealedBlock] ^= 1
		c.member(position).Write(f)
	}
}

// salvaged returns what can be decoded, and the names of the rest.
func (c *cluster) salvaged() (objects packedObjects, failed []string) {
	objects = packedObjects{}
	_, err := store.Salvage(c.t.Context(), c.Config, c.connected(store.Options{}, new(faulty.Injector)), func(r store.Remains) error {
		for o, err := range r.Versions {
			var body io.ReadCloser
			if err == nil {
				body, err = o.Open(c.t.Context(), 0, o.Size)
			}
			if err == nil {
				data, err := io.ReadAll(body)
				if st.Must(c.t, body.Close()); err == nil {
					objects[o.Key] = data
					return nil
				}
			}
		}
		failed = append(failed, r.Name)
		return nil
	}, func() {})
	st.Must(c.t, err)
	return objects, failed
}

func TestTheObjectsOfALostPackAreNamedAndTheRestAreSaved(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		// Each stripe has two objects.
		objects := packedObjects{}
		for i, key := range []string{"a", "b", "c", "d", "e", "f"} {
			objects[key] = st.Bytes(byte(i), stripe/2)
		}
		objects.mustEncode(t, c.start(store.Options{PackRun: 1}).Store)
		c.spoilPack(1, allBut()...)
		expectLost := func(want ...string) {
			t.Helper()
			if health := c.direct.Health(t.Context()); health.Lost != len(want) || !slices.Equal(health.LostNames, want) {
				t.Fatalf("%d objects are lost: %q", health.Lost, health.LostNames)
			}
		}
		c.scrubAfter(0)
		expectLost("photos/c", "photos/d")
		_, err := st.Read(t.Context(), c.direct, "c")
		expectError(t, err, store.ErrUnavailable)

		st.Put(t, c.direct, "c", oldData)
		c.delete("e")
		objects["c"] = oldData
		delete(objects, "d")
		delete(objects, "e")
		expectLost("photos/d")
		if saved, failed := c.salvaged(); !maps.EqualFunc(saved, objects, bytes.Equal) || !slices.Equal(failed, []string{"photos/d"}) {
			t.Errorf("salvage saves %q, and fails at %q", slices.Sorted(maps.Keys(saved)), failed)
		}
		c.delete("d")
		for range 2 {
			c.scrubAfter(pastGrace)
			expectLost()
		}
		objects.expect(t, c.direct, 1)
		c.expectCount("/pending/", 0)
	})
}

func TestSalvageGoesOnPastALostTable(t *testing.T) {
	playOn(t, sixMembers, func(t *testing.T, c *cluster) {
		objects := packedSample(64, 100)
		objects.mustEncode(t, c.start(store.Options{TableSize: 32}).Store)
		var counts []int
		thaw := c.freeze()
		for _, table := range c.member(0).Files(tableRecords) {
			thaw()
			for position := range 6 {
				c.member(position).Remove("/control/")
				c.member(position).Remove(table.Name[len("lrcpool/pool-0123456789abcdef-0"):])
			}
			saved, failed := c.salvaged()
			if counts = append(counts, len(saved)); len(failed) != (64-len(saved))/32 {
				t.Errorf("salvage saves %d objects, and fails at %q", len(saved), failed)
			}
		}
		// The third table is the claim's.
		if slices.Sort(counts); !slices.Equal(counts, []int{32, 32, 64}) {
			t.Errorf("without one table or another, salvage saves %v objects", counts)
		}
	})
}

func TestAnOldMultipartRecordBeneathAnEntryIsCollected(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Must(t, complete(t, c.direct, "key", upload(t, c.direct, "key", oldData)))
		st.Must(t, c.direct.Flush(t.Context()))
		var kept [14][]memory.File
		for position := range kept {
			kept[position] = slices.Concat(c.member(position).Files(keyDir("records", "key")), c.member(position).Files(keyDir("shards", "key")))
		}
		st.Put(t, c.direct, "key", []byte("small"))
		collect := func() {
			for range 3 {
				c.packingCollect(pastGrace, store.Options{PackRun: 1})
			}
			c.expectCount(keyDir("records", "key"), 0)
			c.expectCount(keyDir("shards", "key"), 0)
			expect(t, c.with().Store, "key", []byte("small"))
		}
		collect()
		for position, files := range kept {
			c.member(position).Write(files...)
		}
		collect()
	})
}
