package histories_test

import (
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// The marker of one revision must not stand for another's, since a catch-up may be removing it.

func TestACatchUpDoesNotTakeAnEarlierRevisionsMarkerForATaggings(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.knowingDown([]int{12, 13}).Store, "key", newData)
		st.Must(t, c.without(13).tryCatchingUp(t.Context(), ""))
		time.Sleep(time.Hour)

		// It repairs 13, and is slow to remove the marker.
		gate := faulty.NewGate()
		slow := c.with(named(faulty.Delete, "/pending/", faulty.Fault{Before: gate.Hold}))
		finish := heldAt(t, gate, func() error { return slow.tryCatchingUp(t.Context(), "") })
		tagger := c.with(c.refusingObjects(13))
		st.Must(t, tagger.SetTags(t.Context(), st.Bucket, "key", map[string]string{"a": "b"}))
		st.Must(t, tagger.Flush(t.Context()))
		st.Must(t, c.with(c.refusingObjects(13)).tryCatchingUp(t.Context(), ""))
		st.Must(t, finish())
		c.expectCaughtUp("key")
	})
}

func TestRivalTaggingsDoNotShareAMarker(t *testing.T) {
	t.Parallel()
	// The revisers are random, and the slow tagging has the higher in half of the rounds.
	for _, round := range numbered("round-%d", 12) {
		t.Run(round, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				st.Put(t, c.direct, "key", newData)
				tag := func(p process, value string) error {
					if err := p.SetTags(t.Context(), st.Bucket, "key", map[string]string{"by": value}); err != nil {
						return err
					}
					return p.Flush(t.Context())
				}
				records, removal := faulty.NewGate(), faulty.NewGate()
				slow := c.with(c.refusingObjects(13), named(faulty.Put, objectRecords, faulty.Fault{Before: records.Hold}))
				tagged := heldAt(t, records, func() error { return tag(slow, "slow") })
				st.Must(t, tag(c.with(c.refusingObjects(13)), "quick"))

				// It gives 13 the quick tagging, and is slow to remove that one's marker.
				p := c.with(named(faulty.Delete, "/pending/", faulty.Fault{Before: removal.Hold}))
				caughtUp := heldAt(t, removal, func() error { return p.tryCatchingUp(t.Context(), "") })
				st.Must(t, tagged())
				st.Must(t, caughtUp())
				c.expectCaughtUp("key")
			})
		})
	}
}
