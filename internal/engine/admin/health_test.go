package admin_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
	et "github.com/lrcpool/lrcpool/internal/testkit/enginetest"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
)

func (r *rig) expectHealth(health admin.Health, readable, writable bool, tolerance int) {
	r.t.Helper()
	if health.Readable != readable || health.Writable != writable || health.Tolerance != tolerance {
		r.t.Fatalf("readable, writable and tolerance are %t, %t and %d, want %t, %t and %d",
			health.Readable, health.Writable, health.Tolerance, readable, writable, tolerance)
	}
}

func TestHealthProvesWritesAndReadsAndTakesNoBallot(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.editor().put(blobSize, "key")
		r.expectHealth(r.editor(r.onlyLooking).expectStates(""), true, true, 6)

		twoSites := slices.Concat(northSite, eastSite)
		health := r.editor(r.refusing(faulty.Put, "", twoSites...)).expectStates(admin.StateReadOnly, twoSites...)
		r.expectHealth(health, true, false, 6)
		if !strings.Contains(health.Members[0].Detail, "the provider's words") {
			t.Errorf("the detail is %q", health.Members[0].Detail)
		}
		r.expectHealth(r.editor(r.refusing(faulty.Get, "", twoSites...)).expectStates(admin.StateUnreadable, twoSites...), false, true, 0)
		r.expectHealth(r.editor(r.away(twoSites...)).expectStates(admin.StateUnreachable, twoSites...), false, false, 0)
		r.expectHealth(r.editor(r.away(westSite...)).expectStates(admin.StateUnreachable, westSite...), true, true, 1)

		health = r.editor(r.refusing(faulty.List, files.TablesDir, 3, 4)).expectStates("")
		r.expectHealth(health, true, true, 4)
		r.expectWarning(health, "does not list its copy of the log")
		if left := r.Member(0).Files("/probes/"); len(left) > 0 {
			t.Errorf("%s is left", left[0].Name)
		}
	})
}

func TestAPoolThatOnlyCommitsIsNotWritableAndTakesDeletes(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.editor().put(blobSize, "key")
		r.expectHealth(r.editor(r.away(0, 4, 5, 9, 10, 11)).Health(t.Context()), true, true, 0)
		// Members that are full get no temporary layout to stand in for them.
		for _, position := range []int{0, 4, 5, 9, 10, 11} {
			r.Member(position).Remove(files.Ballast)
		}
		e := r.editor(r.refusing(faulty.Put, files.Ballast, 0, 4, 5, 9, 10, 11))
		health := e.Health(t.Context())
		r.expectHealth(health, true, false, 6)
		if len(health.Warnings) != 2 || !strings.Contains(health.Warnings[0], "deletes go on") {
			t.Errorf("the warnings are %q", health.Warnings)
		}
		e.remove("key")
	})
}

func TestHealthCountsIncompleteAndLostObjectsFromTheRows(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.editor(r.refusing(faulty.Put, files.BlobsDir, 1, 2)).put(blobSize, "a", "b")
		r.editor(r.refusing(faulty.Put, files.BlobsDir, 3)).put(blobSize, "c")
		e := r.editor()
		health := e.expectStates(admin.StateBehind, 1, 2, 3)
		// No one object lacks all three.
		r.expectHealth(health, true, true, 4)
		if health.Incomplete != 3 || health.Lost != 0 {
			t.Fatalf("%d are incomplete and %d lost", health.Incomplete, health.Lost)
		}

		e.put(blobSize, "new\nline")
		for _, key := range []string{"a", "b", "new\nline"} {
			e.do(state.Command{Assess: &state.Assess{ID: e.object(key).Extent.Blob.ID, Lost: new(true)}})
		}
		e.remove("b")
		health = e.expectStates(admin.StateBehind, 3)
		if health.Incomplete != 1 || health.Lost != 2 || !slices.Equal(health.LostNames, []string{"photos/a", `photos/new\nline`}) {
			t.Fatalf("%d are incomplete and %d lost: %q", health.Incomplete, health.Lost, health.LostNames)
		}
	})
}

func TestAMemberThatLacksSomeOfTheLogIsBehind(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		e := r.editor()
		e.put(rowSize, "a", "b", "c", "d", "e", "f", "g")
		r.Member(2).Remove(files.TablesDir)
		r.Member(9).Remove(e.look().At.Name(e.Pool.Keyring))
		r.expectHealth(e.expectStates(admin.StateBehind, 2, 9), true, true, 4)
	})
}

func TestAnEntryThatIsOnItsWayMakesNoMemberBehind(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		slowly := func(ctx context.Context) error { return fn.Sleep(ctx, time.Second/2) }
		writer := r.editor(stepIf(slowly, func(request faulty.Request) bool { return request.Op == faulty.Put && r.isAt(request, northSite) }))
		et.Must(t, writer.Store.CreateBucket(t.Context(), "other"))
		r.expectHealth(r.editor().expectStates(""), true, true, 6)
	})
}

func TestAMemberIsRebuildingUntilTheLogHasItRefilled(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		e := r.editor()
		r.Member(7).Remove("")
		r.expectHealth(e.expectStates(admin.StateWiped, 7), true, true, 5)
		status, err := e.Join(t.Context(), e.Pool.Newest().Members[7])
		et.Must(t, err)
		r.expectHealth(e.expectStates(admin.StateRebuilding, 7), true, true, 5)
		e.do(state.Command{Rejoin: &state.Rejoin{Position: 7, Terms: status.Terms}})
		r.expectHealth(e.expectStates(admin.StateRebuilding, 7), true, true, 5)
		e.do(state.Command{Refilled: &state.Refilled{Position: 7, Joined: e.look().At.Index}})
		r.expectHealth(e.expectStates(""), true, true, 6)
	})
}

func TestAMemberWhoseListingsLagIsMarkedForEveryProcess(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		time.Sleep(time.Minute)
		r.Member(7).SetLag(time.Second)
		r.expectHealth(r.editor().expectStates(admin.StateLagging, 7), true, true, 5)
		r.Member(7).SetLag(0)
		e := r.editor()
		if e.Pool.Check(t.Context(), e.Pool.Newest().Members[7]).Witness {
			t.Error("it is still a witness")
		}
		time.Sleep(format.LagLife)
		e.expectStates("")
	})
}

func TestUsageCountsTheLogAndTheTrash(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		e := r.editor()
		e.put(200_000, "kept", "deleted")
		for i := range 30 {
			e.put(3000, fmt.Sprint("key-", i%3))
		}
		e.remove("deleted")
		var stored int64
		for position := range r.Descriptor.Members {
			for _, f := range r.Member(position).Files(format.DataPrefix) {
				stored += int64(len(f.Data))
			}
		}
		usage := e.Health(t.Context()).Usage
		if usage.Objects != 4 || usage.Bytes != 209_000 || max(usage.StoredBytes-stored, stored-usage.StoredBytes) > stored/100 {
			t.Errorf("the members hold %d bytes, and the usage is %+v", stored, usage)
		}
		if least := int64(2*200_000 + 14*20*3000); usage.GarbageBytes < least || usage.GarbageBytes > stored-2*200_000 {
			t.Errorf("%d of %d bytes are garbage, want at least %d", usage.GarbageBytes, stored, least)
		}
	})
}

func TestHealthWarns(t *testing.T) {
	for warning, cause := range map[string]func(*rig) admin.Health{
		"nothing is being deleted: a reason": func(r *rig) admin.Health {
			r.editor().do(state.Command{Halt: &state.Halt{Reason: "a reason"}})
			return r.editor().Health(r.t.Context())
		},
		"taking the lead from each other": func(r *rig) admin.Health {
			rivals := []*et.Process{r.Start(engine.Options{}), r.Start(engine.Options{})}
			for i := range 24 {
				et.Must(r.t, rivals[i%2].Store.CreateBucket(r.t.Context(), fmt.Sprint("bucket-", i)))
			}
			return r.editor().Health(r.t.Context())
		},
		"given up its ballast": func(r *rig) admin.Health {
			r.Member(3).Remove(files.Ballast)
			return r.editor(r.refusing(faulty.Put, files.Ballast, 3)).expectStates(admin.StateReadOnly, 3)
		},
		"garbage from 2000-01-01": func(r *rig) admin.Health {
			e := r.editor()
			e.put(blobSize, "key", "key")
			time.Sleep(10 * 24 * time.Hour)
			if early := e.Health(r.t.Context()).Warnings; len(early) > 0 {
				r.t.Errorf("it warns early: %q", early)
			}
			time.Sleep(2 * 24 * time.Hour)
			return e.Health(r.t.Context())
		},
	} {
		t.Run(warning, func(t *testing.T) { onRig(t, func(_ *testing.T, r *rig) { r.expectWarning(cause(r), warning) }) })
	}
}

// The operator's default.
const watchInterval = 30 * time.Second

func TestWatchingAPoolAtRestCostsUnderTwoDollarsAMonth(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.editor().put(blobSize, "key")
		r.Member(5).KeepVersions(0)
		// In ten-millionths of a dollar, at the prices of docs/internals/performance.md.
		var bill atomic.Int64
		watch := r.editor(func(request faulty.Request) faulty.Fault {
			bill.Add(map[faulty.Op]int64{faulty.Put: 50, faulty.List: 50, faulty.Get: 4}[request.Op])
			return faulty.Fault{}
		}).NewWatch()
		for range 12 * time.Hour / watchInterval {
			r.expectHealth(watch.Health(t.Context(), false), true, true, 6)
			time.Sleep(watchInterval)
		}
		month := float64(60*bill.Load()) / 1e7
		t.Logf("a month costs $%.2f", month)
		if month >= 2 || len(r.Member(5).Hidden()) > 0 {
			t.Errorf("that is too much, or the probes have left versions of %q", r.Member(5).Hidden())
		}
	})
}

func TestAWatchNoticesSoon(t *testing.T) {
	for name, test := range map[string]struct {
		// The leader has written before the watch began.
		harm    func(r *rig, watcher, leader editor)
		state   admin.State
		glances int
	}{
		"a wipe":                      {func(r *rig, _, _ editor) { r.Member(7).Remove("") }, admin.StateWiped, 1},
		"a wipe of marks":             {func(r *rig, _, _ editor) { r.Member(7).Remove("/control/") }, admin.StateWiped, 1},
		"a missing bucket":            {func(r *rig, _, _ editor) { r.Member(7).Vanish() }, admin.StateBucketMissing, 1},
		"an outage":                   {func(r *rig, w, _ editor) { w.Set(r.away(7)) }, admin.StateUnreachable, 1},
		"an archive":                  {func(r *rig, w, _ editor) { w.Set(r.refusing(faulty.Get, "", 7)) }, admin.StateUnreadable, 1},
		"a site that's full":          {func(r *rig, w, _ editor) { w.Set(r.refusing(faulty.Put, "", eastSite...)) }, admin.StateReadOnly, 2},
		"a full bucket":               {func(r *rig, w, _ editor) { w.Set(r.refusing(faulty.Put, "", 7)) }, admin.StateReadOnly, 10},
		"lag":                         {func(r *rig, _, _ editor) { r.Member(7).SetLag(time.Second) }, admin.StateLagging, 10},
		"a replacement":               {func(r *rig, _, l editor) { et.Must(r.t, l.apply(r.replacing(7))) }, admin.StateRebuilding, 2},
		"a new leader's missed write": {func(r *rig, _, _ editor) { r.editor(r.away(7)).put(blobSize, "key") }, admin.StateBehind, 4},
		"the same leader's missed write": {func(r *rig, _, l editor) {
			l.Set(r.away(7))
			l.put(blobSize, "key")
		}, admin.StateBehind, 4},
	} {
		for _, before := range []int{1, 2, 15} {
			t.Run(name, func(t *testing.T) {
				onRig(t, func(t *testing.T, r *rig) {
					watcher, leader := r.editor(), r.editor()
					leader.put(rowSize, "key")
					watch := watcher.NewWatch()
					var health admin.Health
					for glance := range before + test.glances {
						time.Sleep(watchInterval)
						if glance == before {
							test.harm(r, watcher, leader)
						}
						health = watch.Health(t.Context(), false)
					}
					if got := health.Members[7].State; got != test.state {
						t.Errorf("after %d glances the member is %s, want %s", test.glances, got, test.state)
					}
				})
			})
		}
	}
}

func TestAWatchKeepsABusyPoolsUsageCurrentWithFewListings(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		var listings atomic.Int64
		writer, watch := r.editor(), r.editor(func(request faulty.Request) faulty.Fault {
			listings.Add(int64(fn.Indicator(request.Op == faulty.List)))
			return faulty.Fault{}
		}).NewWatch()
		watch.Health(t.Context(), false)
		listings.Store(0)
		for i := range int64(20) {
			writer.put(rowSize, fmt.Sprint(i))
			time.Sleep(watchInterval)
			if usage := watch.Health(t.Context(), false).Usage; usage.Objects < i {
				t.Fatalf("it counts %d objects of %d", usage.Objects, i+1)
			}
		}
		if listings.Load() > 2*20 {
			t.Errorf("it has made %d listings", listings.Load())
		}
	})
}
