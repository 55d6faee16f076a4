package histories_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// A ruin takes an object beyond decoding, and returns the way back.
type ruin func(c *cluster, key string) (undo func())

// ruining removes or damages a key's files in one area of the first members.
func ruining(area string, members int, remove bool) ruin {
	return func(c *cluster, key string) func() {
		var undo []func()
		for position := range members {
			for _, f := range c.files(position, area, key) {
				undo = append(undo, func() { c.member(position).Write(f) })
				damaged := f
				damaged.Data = slices.Clone(f.Data)
				damaged.Data[0]++
				if c.member(position).Write(damaged); remove {
					c.member(position).Remove(f.Name)
				}
			}
		}
		return func() {
			for _, step := range undo {
				step()
			}
		}
	}
}

var loseShards = ruining("shards", 8, true)

// eachRuin plays a history for each way in which "key" can be lost. "other" stays sound.
func eachRuin(t *testing.T, history func(t *testing.T, c *cluster, undo func())) {
	t.Helper()
	for name, ruin := range map[string]ruin{
		"too few shards": loseShards, "damaged blocks": ruining("shards", 8, false), "damaged records": ruining("records", 14, false),
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				// The writer is not used again, since it remembers the record.
				writer := c.with()
				st.Put(t, writer.Store, "key", oldData)
				st.Put(t, writer.Store, "other", oldData)
				history(t, c, ruin(c, "key"))
			})
		})
	}
}

// expectLost checks the lost objects' names, and that nothing asks for a repair.
func (c *cluster) expectLost(keys ...string) {
	c.t.Helper()
	for i := range keys {
		keys[i] = st.Bucket + "/" + keys[i]
	}
	if health := st.ExpectStates(c.t, c.with().Store, nil); health.Lost != len(keys) || !slices.Equal(health.LostNames, keys) || health.Incomplete != 0 {
		c.t.Fatalf("%d objects are lost, %q, and %d incomplete; want only the lost %q", health.Lost, health.LostNames, health.Incomplete, keys)
	}
}

func TestAnObjectIsLostOnlyWithEveryMemberUp(t *testing.T) {
	eachRuin(t, func(t *testing.T, c *cluster, _ func()) {
		doubts := map[string]process{"is away": c.without(13)}
		// Listings alone prove shards missing. Of damaged ones it would take two to decode the object.
		if len(c.files(0, "shards", "key")) > 0 {
			doubts["serves no object"] = c.with(c.on(faulty.Get, "shards", []int{0, 1}, failure), c.on(faulty.Get, "records", []int{0, 1}, failure))
		}
		for name, p := range doubts {
			report, err := scrub.Run(t.Context(), p.Store, scrub.Options{})
			st.Must(t, p.Flush(t.Context()))
			if lost := c.with().Health(t.Context()).Lost; err == nil || report.Lost != 0 || lost != 0 {
				t.Fatalf("while a member %s, scrub found %d lost objects and recorded %d: %v", name, report.Lost, lost, err)
			}
		}
		if report := c.with().scrub(t); report.Lost != 1 {
			t.Fatalf("scrub found %d lost objects", report.Lost)
		}
		c.expectLost("key")
		_, err := st.Read(t.Context(), c.with().Store, "key")
		expectError(t, err, store.ErrUnavailable)
		c.expectLost("key")
	})
}

func TestALostObjectKeepsNoJobFailing(t *testing.T) {
	eachRuin(t, func(t *testing.T, c *cluster, _ func()) {
		c.with().scrub(t)
		c.repair(repair.Options{})
		c.repair(repair.Options{PendingOnly: true})
		for _, position := range []int{0, 13} {
			c.member(position).Remove("")
			c.repair(repair.Options{Group: c.Config.Slots()[position].Group})
			c.expectLost("key")
		}
		for _, away := range []int{1, 12} {
			p := c.without(away)
			p.scrub(t)
			c.member(5).Remove("")
			_, err := repair.Run(t.Context(), p.Store, repair.Options{})
			st.Must(t, err)
			st.Must(t, p.Flush(t.Context()))
			c.expectLost("key")
		}
		if report := c.scrubAfter(pastGrace); report.Lost != 1 {
			t.Fatalf("a later scrub found %d lost objects", report.Lost)
		}
		c.expectLost("key")
		expect(t, c.direct, "other", oldData)
	})
}

func TestALossEnds(t *testing.T) {
	for name, end := range map[string]func(c *cluster, undo func()) []byte{
		"overwritten": func(c *cluster, _ func()) []byte {
			st.Put(c.t, c.direct, "key", newData)
			return newData
		},
		"deleted": func(c *cluster, _ func()) []byte {
			c.delete("key")
			return nil
		},
		"restored": func(c *cluster, undo func()) []byte {
			undo()
			c.repair(repair.Options{PendingOnly: true})
			return oldData
		},
	} {
		t.Run(name, func(t *testing.T) {
			eachRuin(t, func(t *testing.T, c *cluster, undo func()) {
				c.with().scrub(t)
				c.expectLost("key")
				want := end(c, undo)
				c.expectLost()
				expect(t, c.with().Store, "key", want)
				c.expectCount("/pending/", 0)
			})
		})
	}
}

func TestALossEndsBehindOthersThatStay(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		const objects = 60
		for i := range objects {
			st.Put(t, c.direct, fmt.Sprint("\x1b", i), oldData)
			loseShards(c, fmt.Sprint("\x1b", i))
		}
		c.repair(repair.Options{})
		before := c.direct.Health(t.Context())
		for i := range objects {
			if !slices.Contains(before.LostNames, fmt.Sprint(st.Bucket, `/\x1b`, i)) {
				c.delete(fmt.Sprint("\x1b", i))
			}
		}
		c.direct.Health(t.Context())
		if after := c.direct.Health(t.Context()); before.Lost != objects || after.Lost != 5 || !slices.Equal(after.LostNames, before.LostNames) {
			t.Fatalf("%d were lost, %q, and now %d are, %q", before.Lost, before.LostNames, after.Lost, after.LostNames)
		}
	})
}

func TestAnObjectOnRestoredMembersIsNotLost(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", oldData)
		for position := range 8 {
			c.backUp(position)()
		}
		c.member(12).Remove("/shards/")
		c.member(13).Remove("/shards/")
		if report, err := repair.Run(t.Context(), c.direct, repair.Options{Group: "west"}); report.Lost != 0 {
			t.Fatalf("west's repair found %d lost objects: %v", report.Lost, err)
		}
		c.repair(repair.Options{})
		c.expectLost()
		expect(t, c.direct, "key", oldData)
	})
}

func TestALostObjectsPredecessorOutlastsAFailedRead(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", oldData)
		var older []func()
		for position := range 14 {
			files := c.files(position, "shards", "key")
			older = append(older, func() { c.member(position).Write(files...) })
		}
		st.Put(t, c.direct, "key", newData)
		ruining("shards", 8, false)(c, "key")
		for _, restore := range older {
			restore()
		}
		c.scrubAfter(pastGrace)
		c.expectLost("key")
		c.expectCount(keyDir("shards", "key"), 28)
		for position := range 14 {
			_, _ = scrub.Run(t.Context(), c.with(c.on(faulty.Get, "shards", []int{position}, failure)).Store, scrub.Options{}) // it cannot verify the member
			c.expectCount(keyDir("shards", "key"), 28)
		}
	})
}

func TestALossEndsThoughAMemberIsAway(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", oldData)
		undo := loseShards(c, "key")
		c.with().scrub(t)
		c.expectLost("key")
		undo()
		p := c.without(0)
		p.scrub(t)
		expect(t, p.Store, "key", oldData)
		if health := p.Health(t.Context()); health.Lost != 0 {
			t.Fatalf("%q was verified on 13 members, and is still lost", health.LostNames)
		}
	})
}

func TestAPartWhoseRecordsAreAllDamagedIsNoLostObject(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		writer := c.with()
		st.Must(t, writer.AbortUpload(t.Context(), st.Bucket, "key", upload(t, writer.Store, "key", oldData)))
		st.Must(t, writer.Flush(t.Context()))
		for position := range 14 {
			for _, f := range c.member(position).Files("/records/70") {
				f.Data = []byte("damaged")
				c.member(position).Write(f)
			}
		}
		c.wipe(0)
		c.repair(repair.Options{})
		c.expectLost()
		c.scrubAfter(2 * pool.DefaultGrace)
		c.expectLost()
		c.expectCount("/records/70", 0)
	})
}
