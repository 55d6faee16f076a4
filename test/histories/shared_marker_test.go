package histories_test

import (
	"context"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/register"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// Several processes may commit one record, and none may remove a marker that another relies on.

// expectCaughtUp checks that markers alone lead repair to all that a key lacks.
func (c *cluster) expectCaughtUp(key string) {
	c.t.Helper()
	time.Sleep(time.Hour)
	c.repair(repair.Options{PendingOnly: true})
	c.expectComplete(key)
}

// refusingObjects has some members take ballots, and no object's record.
func (c *cluster) refusingObjects(positions ...int) faulty.Rule {
	return when(func(r faulty.Request) bool {
		return r.Op == faulty.Put && strings.Contains(r.Name, objectRecords) && c.among(r, positions...)
	}, failure)
}

func TestAProposerThatGivesUpLeavesTheMarkerOfTheRivalThatFinishedItsWrite(t *testing.T) {
	t.Parallel()
	for name, missed := range map[string]struct{ shards, records []int }{
		"a slow shard":    {shards: []int{13}},
		"refused records": {records: west},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				gate, never := faulty.NewGate(), faulty.NewGate()
				p := c.with(named(faulty.List, promised, faulty.Fault{Before: gate.Hold}), c.on(faulty.Put, "shards", missed.shards, faulty.Fault{Before: never.Hold}))
				ctx, hangUp := context.WithCancel(t.Context())
				finish := heldAt(t, gate, func() error { return swap(ctx, p.Store, "key", nil, newData) })
				c.finishProposal(c.with(c.refusingObjects(missed.records...)).Store)

				hangUp()
				expectError(t, finish(), context.Canceled)
				st.Must(t, p.Flush(t.Context()))
				c.expectCaughtUp("key")
			})
		})
	}
}

func TestAReaderThatStallsLeavesTheMarkerOfADeadWriter(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.dieInCommit("key", newData, nil, north)
		c.expectCount("/pending/", 1)
		stall := sync.OnceFunc(func() { c.jump(register.CommitTimeout) })
		reader := c.with(c.pinned(six...), named(faulty.Put, "/pending/", faulty.Fault{Before: func(context.Context) error {
			stall()
			return nil
		}}))
		st.Expect(t, reader.Store, "key", newData)
		st.Must(t, reader.Flush(t.Context()))
		c.expectCaughtUp("key")
	})
}

func TestRemovingADeadProposersMarkerLeavesThatOfWhoeverFinishesItsWrite(t *testing.T) {
	t.Parallel()
	for name, tidy := range map[string]func(context.Context, process) error{
		"a catch-up": func(ctx context.Context, p process) error {
			_, err := repair.Run(ctx, p.Store, repair.Options{PendingOnly: true})
			return err
		},
		"a probe": func(ctx context.Context, p process) error {
			p.Health(ctx)
			return nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				never, gate := faulty.NewGate(), faulty.NewGate()
				dead := c.with(named(faulty.Put, objectRecords, faulty.Fault{Before: never.Hold}))
				died := inBackground(func() error { return swap(t.Context(), dead.Store, "key", nil, newData) })
				await(t, "the record", func() bool { return never.Arrived() == 14 })
				dead.kill()
				expectError(t, died(), store.ErrUnavailable)
				time.Sleep(3 * register.CommitTimeout)

				p := c.with(named(faulty.Delete, "/pending/", faulty.Fault{Before: gate.Hold}))
				finish := heldAt(t, gate, func() error { return tidy(t.Context(), p) })
				c.finishProposal(c.with(c.refusingObjects(west...)).Store)
				st.Must(t, finish())
				c.expectCaughtUp("key")
			})
		})
	}
}
