package histories_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/catalogue"
	"github.com/lrcpool/lrcpool/internal/membership"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// halfCollect folds "key", and has a collection remove its files in an area from some members only.
func (c *cluster) halfCollect(area string, reached ...int) {
	c.t.Helper()
	c.raceFold(pastGrace)
	_, _ = c.raceCollect(pastGrace, c.on(faulty.Delete, area, allBut(reached...), failure))
	c.expectCount(keyDir(area, "key"), 14-len(reached))
}

func TestAHalfCollectedRecordBlocksNoReplacement(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", oldData)
		c.halfCollect("shards", 0, 1, 4, 5, 9)
		dead := []int{2, 6, 10}
		c.stop(dead...)
		_, repairErr := repair.Run(t.Context(), c.with().Store, repair.Options{})
		_, collectErr := c.raceCollect(pastGrace)
		expect(t, c.with().Store, "key", oldData)
		if _, err := c.with().Reconfigure(t.Context(), c.Config, c.spares(dead...)); err != nil {
			t.Fatalf("after a repair (%v) and a collection (%v): %v", repairErr, collectErr, err)
		}
	})
}

func TestAReadOfAHalfCollectedRecordReportsNoDamage(t *testing.T) {
	for name, data := range map[string][]byte{"inline": []byte("small"), "coded": oldData} {
		t.Run(name, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				st.Put(t, c.direct, "key", data)
				c.halfCollect("records", north...)
				reader := c.with(c.pinned(six...))
				st.Expect(t, reader.Store, "key", data)
				time.Sleep(time.Minute)
				health := c.with().Health(t.Context())
				c.raceMustCollect(time.Hour)
				if markers := c.count("/pending/"); markers > 0 || health.Incomplete > 0 {
					t.Errorf("%d markers; member 0 is %s; %d incomplete; the next collection leaves %d records",
						markers, health.Members[0].State, health.Incomplete, c.count(keyDir("records", "key")))
				}
			})
		})
	}
}

func TestAScrubThatRacesACollectionFindsNoDamage(t *testing.T) {
	for name, data := range map[string][]byte{"inline": []byte("small"), "coded": oldData} {
		t.Run(name, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				st.Put(t, c.direct, "key", data)
				c.raceFold(pastGrace)
				time.Sleep(pastGrace)
				gate := faulty.NewGate()
				scrubber := c.with(named(faulty.Get, keyDir("records", "key"), faulty.Fault{Before: gate.Hold}))
				var report scrub.Report
				finish := heldAt(t, gate, func() (err error) {
					report, err = scrub.Run(t.Context(), scrubber.Store, scrub.Options{Cycle: time.Nanosecond})
					return err
				})
				c.raceMustCollect(0)
				c.expectCount(keyDir("records", "key"), 0)
				err := finish()
				if health := c.with().Health(t.Context()); err != nil || report.Damaged > 0 || health.Lost > 0 {
					t.Fatalf("%d damaged copies on %d members, %d lost, %d markers, member 0 is %s; error: %v",
						report.Damaged, len(report.DamagedOn), health.Lost, c.count("/pending/"), health.Members[0].State, err)
				}
			})
		})
	}
}

func TestAHalfCollectedRecordIsNotLost(t *testing.T) {
	for _, area := range []string{"shards", "records"} {
		for _, reached := range []int{3, 8, 13} {
			t.Run(fmt.Sprint(area, reached), func(t *testing.T) {
				play(t, func(t *testing.T, c *cluster) {
					st.Put(t, c.direct, "key", oldData)
					c.halfCollect(area, sequence(0, reached)...)
					_, err := store.Salvage(t.Context(), c.Config, c.connected(store.Options{}, new(faulty.Injector)), func(r store.Remains) error {
						for _, err := range r.Versions {
							if err != nil || r.Doubt != "" {
								return fmt.Errorf("%s: %q, %w", r.Name, r.Doubt, err)
							}
							break
						}
						return nil
					}, func() {})
					st.Must(t, err)
					c.wipe(1)
					if report := c.repair(repair.Options{}); report.Lost > 0 {
						t.Fatalf("repair says %+v", report)
					}
					if report := c.scrubAfter(0); report.Lost+report.Damaged > 0 {
						t.Fatalf("scrub says %+v", report)
					}
					st.ExpectStates(t, c.with().Store, nil)
					expect(t, c.with().Store, "key", oldData)
				})
			})
		}
	}
}

func TestHalfCollectedGarbageOfOtherKindsIsNoLoss(t *testing.T) {
	for _, area := range []string{"shards", "records"} {
		t.Run(area, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				large := st.Bytes(3, catalogue.MaxSize+1)
				c.raceEncode(oldData, "packed")
				c.delete("packed")
				st.Put(t, c.direct, "deleted", oldData)
				c.delete("deleted")
				st.Put(t, c.direct, "key", oldData)
				st.Must(t, swap(t.Context(), c.direct, "key", oldData, large))
				st.Must(t, complete(t, c.direct, "parts", upload(t, c.direct, "parts", oldData)))
				st.Must(t, c.direct.AbortUpload(t.Context(), st.Bucket, "aborted", upload(t, c.direct, "aborted", oldData)))
				c.rejoin(c.with(), six...)
				for range 5 {
					_, _ = c.raceCollect(pastGrace, c.on(faulty.Delete, area, allBut(six...), failure))
					c.expectNoBlame(c.with())
					if report := c.repair(repair.Options{}); report.Lost > 0 {
						t.Fatalf("repair says %+v", report)
					}
					c.raceMustCollect(0)
				}
			})
		})
	}
}

func TestARecordThatHasOutlivedItsPackBlocksAReplacement(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", oldData)
		c.halfCollect("shards", 0, 1, 4, 5, 9)
		for position := range 14 {
			c.member(position).Remove(packShards)
		}
		_, err := c.without(2, 6, 10).Reconfigure(t.Context(), c.Config, c.spares(2, 6, 10))
		expectError(t, err, membership.ErrUnsafeEdit)
	})
}
