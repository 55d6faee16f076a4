package histories_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/scrub"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

func (c *cluster) bringInSpares(positions ...int) {
	c.t.Helper()
	_, err := c.direct.Reconfigure(c.t.Context(), c.Config, c.spares(positions...))
	st.Must(c.t, err)
}

func TestARetryEndsAfterASpareHasTakenOver(t *testing.T) {
	t.Parallel()
	for _, position := range []int{0, 4} {
		for _, refilled := range []bool{false, true} {
			t.Run(fmt.Sprint(position, refilled), func(t *testing.T) {
				play(t, func(t *testing.T, c *cluster) {
					c.fill(5)
					c.missMember(0)
					c.bringInSpares(position)
					if refilled {
						c.repair(repair.Options{})
					}
					c.rotShards(0)
					if report := c.scrubAfter(time.Hour); report.Resumed != refilled || refilled && report.Damaged != 5 {
						t.Errorf("it reports %+v", report)
					}
					st.ExpectStates(t, c.with().Store, nil)
					if report := c.scrubAfter(time.Hour); report.Resumed || report.Damaged > 0 {
						t.Fatalf("the next scrub reports %+v", report)
					}
				})
			})
		}
	}
}

func TestSlicesReachASpareWithinTheCycle(t *testing.T) {
	t.Parallel()
	for _, refilledOn := range []int{3, 6} {
		t.Run(fmt.Sprint(refilledOn), func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				c.fill(20)
				c.raceMustCollect(0)
				var damaged int64
				for today := range refilledOn + 11 {
					p := c.with()
					switch today {
					case 2:
						p = c.with(c.unlisted(0))
					case 3:
						c.bringInSpares(0, 4)
					}
					if today == refilledOn {
						c.repair(repair.Options{})
						c.rotShards(0, 4)
					}
					report, err := scrub.Run(t.Context(), p.Store, scrub.Options{Cycle: 10 * day})
					if damaged += report.Damaged; today != 2 {
						st.Must(t, err)
					}
					time.Sleep(day)
				}
				if damaged != 2*20 {
					t.Fatalf("the slices found %d damaged copies", damaged)
				}
			})
		})
	}
}
