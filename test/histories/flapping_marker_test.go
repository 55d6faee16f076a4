package histories_test

import (
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// A member that has the write, and comes and goes, must not add a marker each time.
func TestAFlappingMemberDoesNotMultiplyMarkersThatCannotBeRemoved(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.without(13).Store, "key", newData)
		time.Sleep(time.Hour)
		holder := 0
		for len(c.member(holder).Files("/pending/")) == 0 {
			holder++
		}
		full, keeping := c.on(faulty.Put, "shards", []int{13}, failure), c.on(faulty.Delete, "pending", []int{holder}, failure)
		for round := range 40 {
			time.Sleep(time.Hour)
			away := []int{(holder + 6) % 13}[:round%2]
			p := c.with(c.failing(away...), full, keeping)
			_, _ = repair.Run(t.Context(), p.Store, repair.Options{PendingOnly: true}) // it reports the refusals
		}
		if markers := c.count("/pending/"); markers > 6 {
			t.Fatalf("40 catch-ups have left %d markers for one write", markers)
		}
	})
}
