package histories_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// A marker that cannot be removed or settled must not multiply, nor keep others from being looked into.

func (c *cluster) markerHolders() (positions []int) {
	for position := range c.Config.Code.N {
		if len(c.member(position).Files("/pending/")) > 0 {
			positions = append(positions, position)
		}
	}
	return positions
}

func (c *cluster) readOnly(positions ...int) faulty.Rule {
	return when(func(r faulty.Request) bool {
		return (r.Op == faulty.Put || r.Op == faulty.Delete) && c.among(r, positions...)
	}, failure)
}

// dieMarked has a writer die between its markers and its records.
func (c *cluster) dieMarked(down []int, keys ...string) {
	c.t.Helper()
	never := faulty.NewGate()
	p := c.knowingDown(down, named(faulty.Put, "/records/", faulty.Fault{Before: never.Hold}))
	var writes []func() error
	for _, key := range keys {
		writes = append(writes, inBackground(func() error { return put(c.t.Context(), p.Store, key, newData) }))
	}
	await(c.t, "the records", func() bool { return never.Arrived() == len(keys)*(14-len(down)) })
	p.kill()
	for _, write := range writes {
		if write() == nil {
			c.t.Fatal("a write without records was acknowledged")
		}
	}
}

// dieBeforeTidying has a writer die after its answers, and before it has changed any of its first markers.
func (c *cluster) dieBeforeTidying(down []int, keys ...string) {
	c.t.Helper()
	p := c.knowingDown(down, when(func(r faulty.Request) bool {
		return r.Is(faulty.Delete, "pending") || r.Is(faulty.Put, "pending") && c.recorded(keys, r.Name)
	}, faulty.Fault{Before: faulty.NewGate().Hold}))
	for _, key := range keys {
		st.Must(c.t, put(c.t.Context(), p.Store, key, newData))
	}
	p.kill()
}

// recorded reports whether member 4 has the version that a marker is about.
func (c *cluster) recorded(keys []string, marker string) bool {
	fields := strings.Split(marker, ".")
	version := fields[len(fields)-3][:32]
	return slices.ContainsFunc(keys, func(key string) bool { return len(c.member(4).Files(keyDir("records", key)+version)) > 0 })
}

func TestProbesDoNotMultiplyAMarkerOnAReadOnlyMember(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.dieAcknowledged(nil, []int{12})
		prober := c.with(c.readOnly(c.markerHolders()...))
		for range 100 {
			time.Sleep(30 * time.Second)
			prober.Health(t.Context())
		}
		if markers := c.count("/pending/"); markers > 4 {
			t.Fatalf("100 probes have left %d markers for one write", markers)
		}
	})
}

func TestCatchUpsDoNotMultiplyAFailedWritesMarkerOnAReadOnlyMember(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.dieMarked(nil, "key")
		holder := c.markerHolders()[0]
		faults := first(c.readOnly(holder), c.failing((holder+7)%14))
		for range 20 {
			time.Sleep(time.Hour)
			st.Must(t, c.with(faults).tryCatchingUp(t.Context(), ""))
		}
		if markers := c.count("/pending/"); markers > 4 {
			t.Fatalf("20 catch-ups have left %d markers for one write", markers)
		}
	})
}

func TestCatchUpsDoNotMultiplyMarkersOnAMemberThatRefusesDeletes(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.knowingDown([]int{12, 13}).Store, "key", newData)
		faults := first(c.on(faulty.Delete, "pending", c.markerHolders()[:1], failure), c.on(faulty.Put, "shards", []int{13}, failure))
		for range 20 {
			time.Sleep(time.Hour)
			st.Must(t, c.with(faults).tryCatchingUp(t.Context(), ""))
		}
		if markers := c.count("/pending/"); markers > 4 {
			t.Fatalf("20 catch-ups have left %d markers for one write", markers)
		}
	})
}

// The operator starts a catch-up only for a member that is Behind.
func TestFailedWritesDoNotHideWhoIsBehindWhileAMemberIsAway(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.dieMarked([]int{13}, numbered("failed-%d", 16)...)
		time.Sleep(time.Hour)
		c.dieBeforeTidying(append(slices.Clone(north), 13), "key")
		prober := c.without(13)
		for range 48 {
			time.Sleep(time.Hour)
			if prober.Health(t.Context()).Members[0].State == quorum.StateBehind {
				return
			}
		}
		t.Fatalf("after two days north is not Behind, and the object has %d shards", c.count(keyDir("shards", "key")))
	})
}
