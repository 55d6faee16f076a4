package histories_test

import (
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// Markers of complete writes that a member will not delete must not use up every probe's inquiries.

// strandMarkers writes until a member that refuses deletes has more markers than a probe looks into.
func (c *cluster) strandMarkers(position int) (refusal faulty.Rule) {
	refusal = c.on(faulty.Delete, "pending", []int{position}, failure)
	p := c.with(refusal)
	for _, key := range numbered("whole-%d", 1000) {
		time.Sleep(time.Minute) // a member that has just failed is given no marker
		if st.Put(c.t, p.Store, key, []byte("x")); len(c.member(position).Files("/pending/")) > 16 {
			break
		}
	}
	time.Sleep(time.Hour)
	return refusal
}

// The operator starts a catch-up only for a member that is Behind.
func TestMarkersThatCannotBeRemovedDoNotHideWhoIsBehind(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		refusal := c.strandMarkers(7)
		// It finds north down without touching those markers, and dies before it can name anyone in its own.
		writer := c.with(c.failing(north...), named(faulty.Get, "/pending/", failure), refusal)
		writer.Health(t.Context())
		writer.Set(first(c.failing(north...), when(func(r faulty.Request) bool {
			return r.Is(faulty.Delete, "pending") || r.Is(faulty.Put, "pending") && c.recorded([]string{"key"}, r.Name)
		}, faulty.Fault{Before: faulty.NewGate().Hold})))
		st.Must(t, put(t.Context(), writer.Store, "key", newData))
		writer.kill()

		prober := c.with(refusal)
		for range 48 {
			time.Sleep(time.Hour)
			if prober.Health(t.Context()).Members[0].State == quorum.StateBehind {
				return
			}
		}
		t.Fatalf("after two days north is not Behind, and the object has %d shards", c.count(keyDir("shards", "key")))
	})
}

func TestAMemberThatKeepsItsMarkersCanBeReplaced(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.strandMarkers(7)
		var err error
		for range 5 {
			time.Sleep(day)
			p := c.start(store.Options{}, c.readOnly(7))
			st.Must(t, p.tryCatchingUp(t.Context(), ""))
			if _, err = p.Reconfigure(t.Context(), c.Config, c.spares(7)); err == nil {
				return
			}
		}
		t.Fatalf("every object is complete, and after five days: %v", err)
	})
}
