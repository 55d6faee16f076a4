package histories_test

import (
	"testing"
	"time"

	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// A marker that was named while its write was hidden does not say who lacks that write.
func TestACatchUpThatSpreadsAHiddenWriteMarksThoseWhoAreAway(t *testing.T) {
	t.Parallel()
	for name, tidy := range map[string]func(*testing.T, process){
		"a probe":    func(t *testing.T, p process) { p.Health(t.Context()) },
		"a catch-up": func(t *testing.T, p process) { st.Must(t, p.tryCatchingUp(t.Context(), "")) },
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				st.Put(t, c.direct, "key", oldData)
				// The record's only holder must not be the marker's.
				c.dieInCommit("key", newData, north, []int{13})
				if holders := c.markerHolders(); holders[0] == 13 {
					t.Fatalf("the marker is on %v", holders)
				}
				time.Sleep(time.Hour)
				tidy(t, c.without(13))

				time.Sleep(time.Hour)
				st.Must(t, c.without(north...).tryCatchingUp(t.Context(), ""))
				c.expectCaughtUp("key")
			})
		})
	}
}
