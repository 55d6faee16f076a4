package histories_test

import (
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/scrub"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// A refill keeps a restored member's shards unread, so what was verified before says nothing of them.
func TestARestoredMemberDoesNotInheritVerification(t *testing.T) {
	t.Parallel()
	const objects = 5
	for name, test := range map[string]struct {
		unfinished, refilled bool
		options              scrub.Options
	}{
		"a retry":              {unfinished: true, refilled: true},
		"a slice":              {refilled: true, options: scrub.Options{Cycle: 90 * 24 * time.Hour}},
		"a scrub that refills": {},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				c.fill(objects)
				c.rotShards(4)
				restore := c.backUp(4)
				c.scrubAfter(year)
				if test.unfinished {
					c.missMember(0)
				}
				verified := func() bool { return !c.with().Health(t.Context()).OldestVerification.IsZero() }
				if restore(); test.refilled {
					if c.repair(repair.Options{}); verified() {
						t.Error("status says that the restored member is verified")
					}
				}
				time.Sleep(time.Hour)
				report, err := scrub.Run(t.Context(), c.with().Store, test.options)
				st.Must(t, err)
				if report.Damaged != objects || !verified() {
					t.Errorf("%d of %d damaged copies were found, and all is verified: %t", report.Damaged, objects, verified())
				}
			})
		})
	}
}
