package histories_test

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/membership"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// only lets a process reach no location but those of the given positions in the manifest.
func (c *cluster) only(positions ...int) faulty.Rule {
	return when(func(r faulty.Request) bool { return !c.among(r, positions...) }, failure)
}

func expectFork(t *testing.T, health membership.Health) {
	t.Helper()
	if len(health.Warnings) != 1 || !strings.Contains(health.Warnings[0], "forked") {
		t.Fatalf("the warnings are %q", health.Warnings)
	}
}

func TestEditsByACutOffMinorityUndoNoReplacement(t *testing.T) {
	for name, replaced := range map[string][]int{"all six are replaced": six, "one is replaced": {0}} {
		t.Run(name, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				st.Put(t, c.direct, "gone", oldData)
				majority, minority := c.without(six...), c.with(c.only(six...))
				_, err := majority.Reconfigure(t.Context(), c.Config, c.spares(replaced...))
				st.Must(t, err)
				_, err = repair.Run(t.Context(), majority.Store, repair.Options{})
				st.Must(t, err)
				st.Put(t, majority.Store, "key", newData)
				st.Must(t, errors.Join(majority.Delete(t.Context(), st.Bucket, "gone"), majority.Flush(t.Context())))
				majority.kill()
				c.setGrace(minority.Store, 48*time.Hour)
				c.setGrace(minority.Store, 72*time.Hour)

				minority.Set(nil)
				time.Sleep(time.Minute)
				for _, p := range []process{c.with(), minority} {
					expectFork(t, p.Health(t.Context()))
					if got := p.Config().Slots()[0].Location; got != c.spares(0).Replace[0] {
						t.Fatalf("position 0 is %s again", got)
					}
					expect(t, p.Store, "key", newData)
					expect(t, p.Store, "gone", nil)
				}
				c.repair(repair.Options{})
				st.ExpectStates(t, c.with().Store, nil)
			})
		})
	}
}

func TestTwoSidesThatBothReplacedMembersAreNotMerged(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		left := []int{0, 1, 4, 5, 6, 9, 10}
		right := allBut(left...)
		if code := c.direct.Code(); !code.Recoverable(left) || !code.Recoverable(right) {
			t.Fatal("each side must be able to decode")
		}
		sides := []process{c.without(right...), c.without(left...)}
		c.setGrace(sides[1].Store, 48*time.Hour)
		for i, replaced := range [][]int{right[:2], left[:2]} {
			_, err := sides[i].Reconfigure(t.Context(), c.Config, c.spares(replaced...))
			st.Must(t, err)
			_, err = repair.Run(t.Context(), sides[i].Store, repair.Options{})
			st.Must(t, err)
			st.Put(t, sides[i].Store, "key", [][]byte{oldData, newData}[i])
		}
		time.Sleep(time.Minute)
		for i, side := range sides {
			side.Set(nil)
			health := side.Health(t.Context())
			expectFork(t, health)
			if other := health.Members[[][]int{right, left}[i][6]]; other.State != quorum.StateForeign {
				t.Fatalf("a member of the other side is %+v", other)
			}
			expect(t, side.Store, "key", [][]byte{oldData, newData}[i])
		}
	})
}

func TestAReplacementThatDiedOnOneMemberGivesWayToALaterOne(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", oldData)
		dying := c.with(when(func(r faulty.Request) bool {
			return r.Is(faulty.Put, "control") && !c.among(r, 13) && strings.Contains(r.Name, "/epoch.")
		}, failure))
		_, err := dying.Reconfigure(t.Context(), c.Config, c.spares(0))
		expectError(t, err, store.ErrUnavailable)
		dying.kill()
		misled := c.start(store.Options{}, c.only(13))
		time.Sleep(time.Minute)
		_, err = c.start(store.Options{}, c.failing(13)).Reconfigure(t.Context(), c.Config, c.spares(5))
		st.Must(t, err)

		misled.Set(nil)
		time.Sleep(time.Minute)
		expect(t, misled.Store, "key", oldData)
		c.repair(repair.Options{})
		for _, s := range []*store.Store{c.direct, misled.Store, c.with().Store} {
			if health := st.ExpectStates(t, s, nil); health.Members[0].Location != c.location(0) || health.Members[5].Location == c.location(5) {
				t.Fatalf("the members are %+v", health.Members)
			}
		}
	})
}

func TestAReplacementIsRefusedWhileTheMarkersAreOutOfReach(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		writer := c.without(sequence(0, 5)...)
		writer.Health(t.Context())
		st.Put(t, writer.Store, "key", oldData)
		holders := sequence(5, 14)
		slices.SortStableFunc(holders, func(a, b int) int { return len(c.member(b).Files("/pending/")) - len(c.member(a).Files("/pending/")) })
		away := holders[:3]
		_, err := c.without(away...).Reconfigure(t.Context(), c.Config, c.spares(away...))
		expectError(t, err, membership.ErrUnsafeEdit)

		c.repair(repair.Options{PendingOnly: true})
		_, err = c.without(away...).Reconfigure(t.Context(), c.Config, c.spares(away...))
		st.Must(t, err)
		c.repair(repair.Options{})
		expect(t, c.direct, "key", oldData)
	})
}

func TestAReplacementIsRefusedWhileAnUploadMayBeOpen(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		id := upload(t, c.without(sequence(0, 5)...).Store, "key", oldData)
		aborter := c.with(c.on(faulty.Put, "records", sequence(3, 11), failure))
		expectError(t, aborter.AbortUpload(t.Context(), st.Bucket, "key", id), store.ErrUnavailable)
		away := sequence(5, 11)
		_, err := c.without(away...).Reconfigure(t.Context(), c.Config, c.spares(away...))
		expectError(t, err, membership.ErrUnsafeEdit)
	})
}

func TestAReadReportsAWitnessThatLacksASettledRecord(t *testing.T) {
	for _, position := range []int{2, 7} { // one that is listed, and one that the record is fetched from
		t.Run("", func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				st.Put(t, c.direct, "key", []byte("data"))
				time.Sleep(time.Hour)
				c.member(position).Remove(keyDir("records", "key"))
				reader := c.with()
				st.Expect(t, reader.Store, "key", []byte("data"))
				st.ExpectStates(t, reader.Store, map[int]quorum.State{position: quorum.StateBehind})
				c.repair(repair.Options{PendingOnly: true})
				st.ExpectStates(t, reader.Store, nil)
				c.expectCount(keyDir("records", "key"), 14)
			})
		})
	}
}

func TestAReplacementTakesNoWriteThatFollowedItsCheck(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		gate := faulty.NewGate()
		editor := c.with(named(faulty.Put, "/control/claim.", faulty.Fault{Before: gate.Hold}))
		finish := heldAt(t, gate, func() error {
			_, err := editor.Reconfigure(t.Context(), c.Config, c.spares(0, 1, 2))
			return err
		})
		st.Put(t, c.without(west...).Store, "key", oldData)
		_ = finish() // it may be refused
		report, _ := repair.Run(t.Context(), c.with().Store, repair.Options{})
		if report.Lost != 0 {
			t.Fatal("no member failed, and an acknowledged object is lost")
		}
		expect(t, c.with().Store, "key", oldData)
	})
}

func TestAReplacementThatFailedTakesNoLaterWriteWithIt(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		dying := c.with(when(func(r faulty.Request) bool {
			return r.Is(faulty.Put, "control") && !c.among(r, 13) && strings.Contains(r.Name, "/epoch.")
		}, failure))
		_, err := dying.Reconfigure(t.Context(), c.Config, c.spares(0, 1, 2))
		expectError(t, err, store.ErrUnavailable)
		dying.kill()
		c.stop(west...)
		time.Sleep(time.Hour)
		// A later edit is acknowledged, and then a write.
		c.setGrace(c.direct, 48*time.Hour)
		st.Put(t, c.direct, "key", oldData)
		c.resume(west...)
		time.Sleep(time.Minute)
		expect(t, c.with().Store, "key", oldData)
	})
}

func TestAnExpiryRuleOfAMonthIsNoticedWithoutAScrub(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		const day = 24 * time.Hour
		prober := c.with()
		for today := range 45 {
			if today == 10 {
				st.Put(t, c.direct, "key", oldData)
			}
			time.Sleep(day)
			for _, position := range six {
				for _, f := range c.member(position).Files("") {
					if time.Since(f.Modified) >= 30*day {
						c.member(position).Remove(f.Name)
					}
				}
			}
			health := prober.Health(t.Context())
			if health.Members[0].State != quorum.StateHealthy {
				c.repair(repair.Options{})
			} else if today == 44 && len(c.files(0, "shards", "key")) == 0 {
				t.Fatalf("the object has %d shards, and the pool reports a tolerance of %d", c.count(keyDir("shards", "key")), health.Tolerance)
			}
		}
	})
}
