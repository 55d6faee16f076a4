package reshape_test

import (
	"context"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/repair"
	"github.com/lrcpool/lrcpool/internal/jobs/reshape"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
)

// A bucket can be deleted as soon as status says so, and one that is lost does not hold up its own leaving.

// failingOnNew fails some requests to the members with the prefix "new/".
func failingOnNew(op faulty.Op, part string) faulty.Rule {
	return func(r faulty.Request) (fault faulty.Fault) {
		if r.Member.Prefix == "new/" && r.Op == op && strings.Contains(r.Name, part) {
			fault.Before = faulty.Fail
		}
		return fault
	}
}

// deleteUnneeded does as status says, and returns how many buckets that were.
func (w *world) deleteUnneeded() int {
	unneeded := fn.Filter(w.health().Former, func(m admin.FormerMember) bool { return !m.Needed })
	for _, m := range unneeded {
		w.At(m.Location).Remove("")
	}
	return len(unneeded)
}

// moveAway leaves only the last step of a reshape to other members. New processes then know of those.
func (w *world) moveAway() {
	w.edit(w.shaped(cheapest, "new/"))
	w.Descriptor = w.View().Descriptor()
	w.move(reshape.Options{})
	w.collect()
}

func TestOldBucketsAreNeededUntilTheLogIsFoundWithoutThem(t *testing.T) {
	for name, interruption := range map[string]faulty.Rule{
		"before the closing entry":           failingOnNew(faulty.List, "/tables/"),
		"before the descriptor is published": failingOnNew(faulty.Put, "/epoch."),
	} {
		t.Run(name, func(t *testing.T) {
			play(t, locals3.ThreeSite(), func(t *testing.T, w *world) {
				w.moveAway()
				a := w.Start(interruption)
				_, _ = a.FinishReshape(t.Context()) // a descriptor that is not published is no failure
				_ = a.Close(t.Context())
				if former := w.health().Former; len(former) != 14 || slices.ContainsFunc(former, func(m admin.FormerMember) bool { return !m.Needed }) {
					t.Fatalf("the former members are %+v", former)
				}
				w.move(reshape.Options{})
				if deleted := w.deleteUnneeded(); deleted != 14 {
					t.Fatalf("%d buckets can go", deleted)
				}
				w.requireShape(cheapest)
			})
		})
	}
}

func TestNoTableIsLeftOnOldBucketsAlone(t *testing.T) {
	play(t, locals3.ThreeSite(), func(t *testing.T, w *world) {
		w.moveAway()
		gate := faulty.NewGate()
		slow := w.Start(func(r faulty.Request) (fault faulty.Fault) {
			if r.Is(faulty.Put, "tables") {
				fault.Before = gate.Hold
			}
			return fault
		}, failingOnNew(faulty.Put, "/tables/"))
		compacted := fn.Meanwhile(func() (any, error) { return nil, slow.Log.Compact(t.Context(), time.Now().Add(time.Hour)) })
		for gate.Arrived() == 0 {
			time.Sleep(time.Millisecond)
		}
		w.move(reshape.Options{})
		gate.Open()
		_, _ = compacted() // no new member takes its tables
		synctest.Wait()
		if deleted := w.deleteUnneeded(); deleted != 14 {
			t.Fatalf("%d buckets can go", deleted)
		}
		w.requireObjects()
	})
}

func TestALostMemberThatIsLeavingDoesNotUseUpTheExtraSpace(t *testing.T) {
	play(t, locals3.ThreeSite(), func(t *testing.T, w *world) {
		lost := w.Away(0)
		w.edit(w.shaped(cheapest, "new/"), lost)
		for blob := range 4 {
			if report := w.move(reshape.Options{ExtraBytes: 1, Concurrency: 1}, lost); report.Repaired != 1 {
				t.Fatalf("blob %d has not moved: %s", blob, report.Waiting)
			}
			w.collect(lost)
		}
		w.move(reshape.Options{}, lost)
		w.requireShape(cheapest)
	})
}

// drain replaces the first site's members.
func (w *world) drain(prefix string) {
	want := w.shaped(locals3.ThreeSite(), "")
	want.Groups[0] = w.shaped(locals3.ThreeSite(), prefix).Groups[0]
	w.edit(want)
}

func (w *world) failToRepair(cause faulty.Rule) {
	w.t.Helper()
	w.do(func(ctx context.Context, a *admin.Admin) error {
		if report, err := repair.Run(ctx, a, repair.Options{}); err == nil && report.Lost == 0 {
			w.t.Error("the repair has succeeded")
		}
		return nil
	}, cause)
}

func TestADrainLastsUntilTheSuccessorsTakeTheirShards(t *testing.T) {
	play(t, locals3.ThreeSite(), func(t *testing.T, w *world) {
		w.drain("new/")
		w.failToRepair(failingOnNew(faulty.Put, "/blobs/"))
		if deleted, h := w.deleteUnneeded(), w.health(); deleted != 0 || h.Tolerance != 6 {
			t.Fatalf("%d buckets can go, and the tolerance is %d", deleted, h.Tolerance)
		}
		w.repair(repair.Options{})
		if deleted := w.deleteUnneeded(); deleted != 5 {
			t.Fatalf("%d buckets can go", deleted)
		}
		w.requireShape(locals3.ThreeSite())
	})
}

func TestADrainedBucketIsNeededAlthoughItsSuccessorIsLost(t *testing.T) {
	for name, lose := range map[string]func(*world){
		"wiped": func(w *world) {
			for _, location := range w.Config.Groups[0].Members {
				w.At(location).Remove("")
			}
			w.do(func(ctx context.Context, a *admin.Admin) error { return repair.New(a, repair.Options{}).Start(ctx) })
		},
		"replaced": func(w *world) { w.drain("newer/") },
	} {
		t.Run(name, func(t *testing.T) {
			play(t, locals3.ThreeSite(), func(t *testing.T, w *world) {
				w.drain("new/")
				lose(w)
				w.deleteUnneeded()
				w.requireObjects(w.Away(0, 1, 2, 3))
				w.repair(repair.Options{})
				if deleted := w.deleteUnneeded(); deleted != len(w.health().Former) {
					t.Fatalf("only %d buckets can go", deleted)
				}
				w.requireShape(locals3.ThreeSite())
			})
		})
	}
}

func TestAReplacedBucketIsNeededWhileObjectsCannotBeReadWithoutIt(t *testing.T) {
	play(t, locals3.ThreeSite(), func(t *testing.T, w *world) {
		outage := away(w.Config.Groups[0].Members...)
		w.drain("new/")
		w.Remove("", 0, 1, 2, 3)
		for range 2 {
			w.failToRepair(outage)
			if deleted := w.deleteUnneeded(); deleted != 0 {
				t.Fatalf("%d buckets can go", deleted)
			}
		}
		w.repair(repair.Options{})
		if deleted := w.deleteUnneeded(); deleted != 5 {
			t.Fatalf("%d buckets can go", deleted)
		}
		w.requireShape(locals3.ThreeSite())
	})
}

func TestADirectoryThatIsInUseUnderAnotherNameIsNotSaidToBeDeletable(t *testing.T) {
	play(t, locals3.ThreeSite(), func(t *testing.T, w *world) {
		want := w.shaped(locals3.ThreeSite(), "")
		renamed := want.Backends[0]
		renamed.Name = "renamed"
		want.Backends = append(slices.Clone(want.Backends), renamed)
		want.Groups[0].Members[0].Backend = renamed.Name
		want.Groups[0].Members[1].Prefix = "new/"
		w.edit(want)
		w.repair(repair.Options{})
		got := fn.Map(w.health().Former, admin.FormerMember.Fate)
		if !slices.Equal(got, []string{"east/east-1 can go: delete lrcpool/ in that bucket"}) {
			t.Errorf("status says %q", got)
		}
	})
}

func TestBucketsThatAReshapeHasLeftAreNeededAgainAfterARestoreOfMembers(t *testing.T) {
	play(t, locals3.ThreeSite(), func(t *testing.T, w *world) {
		w.edit(w.shaped(cheapest, "new/"))
		w.Descriptor = w.View().Descriptor()
		backups := w.Snapshot()
		w.finish()
		latest := w.View().Descriptor()
		w.GoBack(backups, format.FirstPositions(20).List()...)
		// A process that has been running all along keeps the latest members in force.
		w.Descriptor = latest
		w.do(func(ctx context.Context, a *admin.Admin) error {
			_, err := a.AcceptRestored(ctx)
			return err
		})
		w.requireObjects()
		if deleted := w.deleteUnneeded(); deleted != 0 {
			t.Errorf("%d buckets can go", deleted)
		}
		w.requireObjects()
		w.repair(repair.Options{})
		w.finish()
		if deleted := w.deleteUnneeded(); deleted != 14 {
			t.Fatalf("%d buckets can go", deleted)
		}
		w.requireShape(cheapest)
	})
}
