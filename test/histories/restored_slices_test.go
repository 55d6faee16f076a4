package histories_test

import (
	"slices"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/membership"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/scrub"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

func TestSlicesReadRestoredMembersOnceAndThenKeepTheirPace(t *testing.T) {
	t.Parallel()
	const objects, workers, cycle = 20, 2, 90 * day
	events := map[string]func(*cluster){
		"one restored": func(c *cluster) { c.backUp(4)() },
		"nine accepted": func(c *cluster) {
			for position := range 9 {
				c.backUp(position)()
			}
			_, err := c.with().AcceptRestored(c.t.Context())
			st.Must(c.t, err)
		},
		"moved": func(c *cluster) {
			c.Config.Backends = slices.Clone(c.Config.Backends)
			c.Config.Backends[0].Endpoint = "http://127.0.0.1:2"
			_, err := c.with().Reconfigure(c.t.Context(), c.Config, membership.Edit{MoveBackends: true})
			st.Must(c.t, err)
		},
	}
	for event, happen := range events {
		t.Run(event, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				c.fill(objects)
				c.scrubAfter(time.Hour)
				happen(c)
				_, err := repair.Run(t.Context(), c.with().Store, repair.Options{})
				st.Must(t, err)
				for today := range 4 {
					time.Sleep(day)
					var reads shardReads
					for _, group := range c.direct.Registers.Pool.View().Groups {
						for worker := range workers {
							_, err := scrub.Run(t.Context(), c.with(reads.rule).Store, scrub.Options{Group: group, Cycle: cycle, Worker: worker, Workers: workers})
							st.Must(t, err)
						}
					}
					// A day's budget is one object for each worker.
					read, verified := reads.count("", 1), !c.with().Health(t.Context()).OldestVerification.IsZero()
					if !verified || today > 0 && read > 14*workers {
						t.Errorf("the slices of day %d read %d shards, and all is verified: %t", today, read, verified)
					}
				}
			})
		})
	}
}
