package histories_test

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// Markers may not show every gap, and an edit must lose nothing for that.

// expectEditKeeps replaces members that "key" needs if north and 13 lack it. Unless that is refused, it empties their buckets and reads.
func (c *cluster) expectEditKeeps(want []byte) {
	c.t.Helper()
	p := c.with()
	if !c.retire(p, 4, 5, 9) {
		return
	}
	if _, err := st.Read(c.t.Context(), p.Store, "key"); err != nil {
		c.t.Fatalf("the edit has retired members that the object needed: %v", err)
	}
	st.Expect(c.t, p.Store, "key", want)
}

var northAnd13 = append(slices.Clone(north), 13)

func TestAnEditHeedsAWriteThatWasAcknowledgedSecondsAgo(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.dieBeforeTidying(northAnd13, "key")
		time.Sleep(5 * time.Second)
		c.expectEditKeeps(newData)
	})
}

func TestAnEditDoesNotTakeAnEarlierWritesMarkerForADeadWriters(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.knowingDown([]int{13}).Store, "key", oldData)
		// These use up a probe's inquiries.
		c.dieBeforeTidying(nil, numbered("whole-%d", 16)...)
		time.Sleep(2 * time.Second)
		c.dieBeforeTidying(northAnd13, "key")
		time.Sleep(time.Hour)
		c.expectEditKeeps(newData)
	})
}

func TestTidyingADeadWritersMarkerLeavesThatOfTheReaderWhoWritesItBack(t *testing.T) {
	t.Parallel()
	for name, tidy := range map[string]func(*testing.T, process) error{
		"a probe":    func(t *testing.T, p process) error { p.Health(t.Context()); return nil },
		"a catch-up": func(t *testing.T, p process) error { return p.tryCatchingUp(t.Context(), "") },
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				st.Put(t, c.direct, "key", oldData)
				reached := []int{4, 5, 6}
				c.dieInCommit("key", newData, northAnd13, reached)
				time.Sleep(time.Hour)

				// It sees only the former version, and is slow to remove the writer's marker.
				gate := faulty.NewGate()
				p := c.with(c.on(faulty.List, "records", reached, failure), named(faulty.Delete, "/pending/", faulty.Fault{Before: gate.Hold}))
				tidied := inBackground(func() error { return tidy(t, p) })
				time.Sleep(time.Second)
				// Any read quorum of the rest has a holder.
				reader := c.with(c.on(faulty.List, "records", append(slices.Clone(northAnd13), 12), failure))
				st.Expect(t, reader.Store, "key", newData)
				st.Must(t, reader.Flush(t.Context()))
				gate.Open()
				st.Must(t, tidied())
				time.Sleep(time.Hour)
				c.expectEditKeeps(newData)
			})
		})
	}
}

func TestARefillKeepsWordOfWhatAnAbsentMemberLacks(t *testing.T) {
	t.Parallel()
	// loseMarkers wipes and refills the markers' holders, one at a time, while some members are away.
	loseMarkers := func(c *cluster, away []int) {
		for _, position := range c.markerHolders() {
			time.Sleep(day)
			c.wipe(position)
			p := c.start(store.Options{}, c.failing(away...))
			_, err := repair.Run(c.t.Context(), p.Store, repair.Options{})
			st.Must(c.t, errors.Join(err, p.Flush(c.t.Context())))
		}
	}
	t.Run("a catch-up", func(t *testing.T) {
		play(t, func(t *testing.T, c *cluster) {
			st.Put(t, c.knowingDown([]int{13}).Store, "key", newData)
			loseMarkers(c, []int{13})
			c.expectCaughtUp("key")
		})
	})
	t.Run("an edit", func(t *testing.T) {
		play(t, func(t *testing.T, c *cluster) {
			st.Put(t, c.knowingDown(northAnd13).Store, "key", newData)
			loseMarkers(c, northAnd13)
			c.expectEditKeeps(newData)
		})
	})
}
