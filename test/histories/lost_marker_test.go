package histories_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/membership"
	"github.com/lrcpool/lrcpool/internal/register"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// While a member lacks a write, some marker must lead repair to it.

func (p process) tryCatchingUp(ctx context.Context, group string) error {
	_, _ = repair.Run(ctx, p.Store, repair.Options{PendingOnly: true, Group: group}) // some members may refuse
	return p.Flush(ctx)
}

// knowingDown starts a process that has found some positions out of reach.
func (c *cluster) knowingDown(down []int, rules ...faulty.Rule) process {
	c.t.Helper()
	p := c.without(down...)
	p.Health(c.t.Context())
	p.Set(first(c.failing(down...), first(rules...)))
	return p
}

// dieAcknowledged has a writer die after its answer, while its shards are still on their way to the slow members.
func (c *cluster) dieAcknowledged(down, slow []int) {
	c.t.Helper()
	p := c.knowingDown(down, c.on(faulty.Put, "shards", slow, faulty.Fault{Before: faulty.NewGate().Hold}))
	st.Must(c.t, put(c.t.Context(), p.Store, "key", newData))
	p.kill()
}

// expectCreateBeneath checks that a create does not replace a failed write of "key" which member 0 shows meanwhile.
func (c *cluster) expectCreateBeneath(hidden []byte) {
	c.t.Helper()
	gate := faulty.NewGate()
	blind := c.with(c.failing(0), named(faulty.Put, objectRecords, faulty.Fault{Before: gate.Hold}))
	finish := heldAt(c.t, gate, func() error { return swap(c.t.Context(), blind.Store, "key", nil, newData) })
	expect(c.t, c.with(c.pinned(six...)).Store, "key", hidden)
	st.Must(c.t, finish())
	expect(c.t, c.direct, "key", hidden)
}

// A writer may miss more members than it expected to, and die before it can say so.
func TestACatchUpKeepsTheMarkerForAMemberThatTheWriterExpectedToReach(t *testing.T) {
	t.Parallel()
	for name, write := range map[string]func(c *cluster, down []int){
		"a dead writer": func(c *cluster, down []int) { c.dieAcknowledged(down, []int{12}) },
		"a finisher": func(c *cluster, down []int) {
			never := faulty.NewGate()
			dead := c.knowingDown(down, named(faulty.Put, objectRecords, faulty.Fault{Before: never.Hold}))
			died := heldAt(c.t, never, func() error { return swap(c.t.Context(), dead.Store, "key", nil, newData) })
			dead.kill()
			expectError(c.t, died(), store.ErrUnavailable)
			c.finishProposal(c.knowingDown(down, c.refusingObjects(12)).Store)
		},
	} {
		for others, down := range map[string][]int{"all up": nil, "one down": {13}} {
			t.Run(name+"/"+others, func(t *testing.T) {
				play(t, func(t *testing.T, c *cluster) {
					write(c, down)
					time.Sleep(time.Hour)
					st.Must(t, c.without(12).tryCatchingUp(t.Context(), ""))
					c.expectCaughtUp("key")
				})
			})
		}
	}
}

func TestACatchUpFinishesADeadWritersObjectWhileAMemberStaysAway(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.dieAcknowledged([]int{13}, north)
		time.Sleep(time.Hour)
		p := c.without(13)
		p.Health(t.Context())
		st.Must(t, p.tryCatchingUp(t.Context(), ""))
		c.expectCount("/shards/", 13)
	})
}

func TestAnEditDoesNotTrustWhomADeadWriterExpectedToMiss(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct{ down, slow []int }{
		"all up":   {slow: append(slices.Clone(north), 13)},
		"one down": {down: []int{13}, slow: north},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				c.dieAcknowledged(test.down, test.slow)
				time.Sleep(time.Hour)
				// Only six other members have shards, and k is seven.
				_, err := c.with().Reconfigure(t.Context(), c.Config, c.spares(4, 5, 9))
				expectError(t, err, membership.ErrUnsafeEdit)
			})
		})
	}
}

func TestTwoCatchUpsDoNotRemoveEachOthersMarker(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.knowingDown([]int{6, 11}).Store, "key", newData)
		time.Sleep(time.Hour)

		// East repairs 6, marks 11 alone, and is slow to remove the marker that names both.
		gate := faulty.NewGate()
		slow := c.with(named(faulty.Delete, "/pending/", faulty.Fault{Before: gate.Hold}))
		finish := heldAt(t, gate, func() error { return slow.tryCatchingUp(t.Context(), "east") })
		// West cannot reach 6 and finds 11 full, so it wants a marker for both in place of east's.
		st.Must(t, c.with(c.failing(6), c.on(faulty.Put, "shards", []int{11}, failure)).tryCatchingUp(t.Context(), "west"))
		st.Must(t, finish())
		c.expectCaughtUp("key")
	})
}

func TestTwoCatchUpsKeepTheHorizonBeneathAHiddenWrite(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.delete("another")
		time.Sleep(time.Second)
		c.dieInCommit("key", oldData, nil, []int{0})
		time.Sleep(time.Hour)
		st.Must(t, c.without(0, 1).tryCatchingUp(t.Context(), ""))

		// Each misses another member, and so names another in the marker.
		time.Sleep(time.Hour)
		late := make(chan func() error, 14)
		slow := c.with(c.failing(0, 2), named(faulty.Delete, "/pending/", faulty.Fault{Late: func(apply func() error) { late <- apply }}))
		st.Must(t, slow.tryCatchingUp(t.Context(), ""))
		time.Sleep(3 * register.CommitTimeout)
		st.Must(t, c.without(0, 1).tryCatchingUp(t.Context(), ""))
		for len(late) > 0 {
			st.Must(t, (<-late)())
		}
		time.Sleep(2 * pastGrace)
		c.with().tryCollecting(t)
		c.expectCreateBeneath(oldData)
	})
}

func TestAProposerThatGivesUpLeavesTheMarkerOfACatchUp(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		gate := faulty.NewGate()
		p := c.knowingDown([]int{13}, named(faulty.List, promised, faulty.Fault{Before: gate.Hold}))
		ctx, hangUp := context.WithCancel(t.Context())
		finish := heldAt(t, gate, func() error { return swap(ctx, p.Store, "key", nil, newData) })
		c.finishProposal(c.with(c.refusingObjects(13)).Store)
		st.Must(t, c.with(c.on(faulty.Put, "shards", []int{13}, failure)).tryCatchingUp(t.Context(), ""))

		hangUp()
		expectError(t, finish(), context.Canceled)
		st.Must(t, p.Flush(t.Context()))
		c.expectCaughtUp("key")
	})
}
