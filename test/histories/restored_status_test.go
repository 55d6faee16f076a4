package histories_test

import (
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/store"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// A slice that cannot see a member's term must not copy another note's claims about it into its own.
func TestARestoredMemberInheritsNoVerificationWhileItIsAway(t *testing.T) {
	t.Parallel()
	const objects, workers = 20, 2
	for name, away := range map[string]bool{"it stays": false, "it is away for a day": true} {
		t.Run(name, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				c.fill(objects)
				c.rotShards(4)
				restore := c.backUp(4)
				c.scrubAfter(time.Hour)
				time.Sleep(time.Hour)
				c.missMember(0)
				restore()
				c.repair(repair.Options{})

				var damaged int64
				slice := func(p process) {
					time.Sleep(day)
					for worker := range workers {
						report, _ := scrub.Run(t.Context(), p.Store, scrub.Options{Cycle: 90 * day, Worker: worker, Workers: workers}) // it may miss copies
						damaged += report.Damaged
					}
				}
				slice(c.with(c.unlisted(0), c.unlisted(4)))
				if away {
					slice(c.start(store.Options{}, c.failing(4)))
				}
				slice(c.with())
				if verified := c.with().Health(t.Context()).OldestVerification; damaged != objects {
					t.Fatalf("%d of %d damaged copies were found, and status says that all are verified since %s", damaged, objects, verified)
				}
			})
		})
	}
}

// A restore writes every file anew, so the scrub's mark gets the time of the restore.
func TestARestoreDoesNotPassForAScrub(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.scrubAfter(time.Hour)
		scrubbed := time.Now()
		time.Sleep(100 * day)
		for position := range 9 {
			files := c.member(position).Files("")
			for i := range files {
				files[i].Modified = time.Time{}
			}
			c.member(position).Write(files...)
			c.member(position).Remove("/control/")
		}
		_, err := c.with().AcceptRestored(t.Context())
		st.Must(t, err)
		c.repair(repair.Options{})
		time.Sleep(8 * day)
		if claimed := c.with().Health(t.Context()).LastScrub; claimed.After(scrubbed) {
			t.Fatalf("status says that the pool was scrubbed at %s, and the last scrub ended at %s", claimed, scrubbed)
		}
	})
}
