package admin_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/fn"
	et "github.com/lrcpool/lrcpool/internal/testkit/enginetest"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
)

// snapshot returns a function that takes members back in time, marks and all.
func (r *rig) snapshot(positions ...int) (rollBack func()) {
	held := fn.Map(positions, func(position int) []memory.File { return r.Member(position).Files("") })
	return func() {
		for i, position := range positions {
			r.Member(position).Remove("")
			r.Member(position).Write(held[i]...)
		}
	}
}

// backUp returns a function that restores members as the runbook says, with their descriptors and no marks.
func (r *rig) backUp(positions ...int) (restore func()) {
	rollBack := r.snapshot(positions...)
	return func() {
		rollBack()
		for _, position := range positions {
			for _, f := range r.Member(position).Files(format.ControlDir) {
				if !strings.HasPrefix(f.Name, format.EpochPrefix(r.Descriptor.Pool)) {
					r.Member(position).Remove(f.Name)
				}
			}
		}
	}
}

func (e editor) acceptRestored(believed ...int) {
	t := e.rig.t
	t.Helper()
	got, err := e.AcceptRestored(t.Context())
	if positions := fn.Map(got, func(m admin.MemberHealth) int { return m.Position }); err != nil || !slices.Equal(positions, believed) {
		t.Fatalf("it believed %v, want %v: %v", positions, believed, err)
	}
}

func TestMembersRestoredFromBackupsOfDifferentTimesHaveTheNewestWholeState(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		e, restored := r.editor(), slices.Concat(northSite, eastSite)
		e.put(blobSize, "old", "deleted", "overwritten")
		restoreNorth := r.backUp(northSite...)
		e.put(rowSize, "a", "b", "c", "d", "e", "f", "g")
		e.put(blobSize, "between")
		restoreEast := r.backUp(eastSite...)
		e.remove("deleted")
		e.put(rowSize, "small")
		e.put(blobSize, "overwritten")
		restoreNorth()
		restoreEast()
		_, err := r.editor().get("old")
		r.expectFailure(err, fault.ErrUnavailable)

		r.editor().acceptRestored(restored...)
		// Its predecessor is whole, and would be a wrong answer.
		if data, err := e.get("overwritten"); err == nil {
			t.Errorf("an object that only west has gives %d bytes", len(data))
		}
		e.remove("overwritten")
		e.put(blobSize, "new")
		for _, reader := range []editor{e, r.editor()} {
			reader.expectKept()
		}
		for _, m := range e.Health(t.Context()).Members {
			if slices.Contains(restored, m.Position) != (m.State == admin.StateRebuilding) {
				t.Errorf("member %d is %s", m.Position, m.State)
			}
		}
	})
}

func TestAStateThatIsNotWholeGivesWayToAnOlderOne(t *testing.T) {
	for _, lost := range []string{files.TablesDir, files.LogDir} {
		onRig(t, func(t *testing.T, r *rig) {
			e, restored := r.editor(), slices.Concat(northSite, eastSite)
			e.put(blobSize, "old")
			restore := r.backUp(restored...)
			e.put(rowSize, "a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k", "l", "m", "n")
			head := e.look().At
			restore()
			for _, position := range westSite {
				kept := r.Member(position).Files(head.Name(e.Pool.Keyring))
				r.Member(position).Remove(lost)
				r.Member(position).Write(kept...)
			}
			r.editor().acceptRestored(restored...)
			v := r.editor().look()
			upkeep := fn.Must(v.Upkeep(t.Context()))
			if r.editor().object("n") != nil || upkeep.Forgiven <= head.Index {
				t.Errorf("without %s it has the last object, or forgives only %d of %d entries", lost, upkeep.Forgiven, head.Index)
			}
			r.want = map[string][]byte{"old": r.want["old"]}
			// This process has seen the later state.
			e.put(rowSize, "new")
			e.expectKept()
		})
	}
}

func TestAMemberThatFailsToServeTheNewestStateDoesNotLoseIt(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		restored := slices.Concat(northSite, eastSite)
		restore := r.backUp(restored...)
		r.editor().put(rowSize, "a", "b", "c", "d", "e", "f", "g")
		restore()
		for _, area := range []string{files.LogDir, files.TablesDir} {
			_, err := r.editor(r.refusing(faulty.Get, area, westSite...)).AcceptRestored(t.Context())
			r.expectFailure(err, fault.ErrUnavailable)
		}
		r.editor().acceptRestored(restored...)
		r.editor().expectKept()
	})
}

func TestTwoRestoredSitesBringBackObjectsWhosePackWasMerged(t *testing.T) {
	suggested := coder.Params{R: 2, Delta: 2, K: 4, N: 6}
	history := func(restored []int) func(*testing.T, *rig) {
		return func(t *testing.T, r *rig) {
			e := r.editor()
			e.put(rowSize, "packed", "tagged", "deleted", "in its row")
			e.pack("packed", "tagged", "deleted")
			e.put(blobSize, "loose")
			restore := r.backUp(restored...)
			e.do(state.Command{SetTags: &state.SetTags{Key: state.Key{Bucket: et.Bucket, Name: "tagged"}, Tags: map[string]string{"a": "b"}}})
			e.pack("packed", "tagged", "deleted", "in its row", "loose")
			e.remove("deleted")
			e.put(rowSize, "later")
			e.pack("packed", "tagged", "in its row", "loose", "later")
			restore()

			e = r.editor()
			e.acceptRestored(restored...)
			e.expectKept()
			if tags := e.object("tagged").Attributes.Tags; tags["a"] != "b" {
				t.Errorf("the tags are %v", tags)
			}
			for trash, err := range e.look().Trash().All(t.Context()) {
				et.Must(t, err)
				if trash.Blob != nil && !fn.Must(e.look().Blob(t.Context(), trash.Blob.ID)).Trashed {
					t.Errorf("blob %s is in use, and in the trash", trash.Blob.ID)
				}
			}
		}
	}
	onRig(t, history(slices.Concat(northSite, eastSite)))
	onRigOf(t, suggested, history([]int{0, 1, 3, 4}))

	// They come back even if their rows are too many for one entry.
	defer func(usual int) { *admin.MaxRevived = usual }(*admin.MaxRevived)
	*admin.MaxRevived = 1
	onRigOf(t, suggested, history([]int{0, 1, 3, 4}))
}

func TestACopyOfAMovedObjectComesBackWhenNoStateHasThemBoth(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		e, restored := r.editor(), slices.Concat(northSite, eastSite)
		e.put(blobSize, "original")
		restore := r.backUp(restored...)
		e.pack("original")
		keep := func(o *store.Object) (store.Attributes, error) { return o.Attributes, nil }
		for _, names := range [][2]string{{"original", "between"}, {"between", "copy"}} {
			fn.Must(e.Store.Copy(t.Context(), et.Bucket, names[1], store.CopyOptions{FromBucket: et.Bucket, FromName: names[0], Attributes: keep}))
			r.want[names[1]] = r.want[names[0]]
			e.remove(names[0])
		}
		e.put(rowSize, slices.Repeat([]string{"later"}, 20)...)
		v := e.look()
		for id := range e.Log.Remains(t.Context(), v.Set().Members) {
			for position := range v.Set().Members {
				if id.Index <= v.Checkpoint.Through {
					r.Member(position).Remove(id.Name(e.Pool.Keyring))
				}
			}
		}
		restore()

		e = r.editor()
		e.acceptRestored(restored...)
		e.expectKept()
	})
}

func TestAPoolRestoredWholeKeepsItsNewestDescriptor(t *testing.T) {
	onRigOf(t, sixCode, func(t *testing.T, r *rig) {
		e := r.editor()
		e.put(blobSize, "key")
		restore := r.backUp(0, 1, 2, 3, 4, 5)
		for _, grace := range []time.Duration{time.Hour, 2 * time.Hour} {
			r.Config.Grace = grace
			et.Must(t, e.apply(admin.Edit{}))
		}
		newest := r.Member(3).Files(format.EpochPrefix(r.Descriptor.Pool))
		restore()
		r.Member(3).Write(newest...)
		r.editor().acceptRestored(0, 1, 2, 3, 4, 5)
		if v := r.editor().look(); v.Descriptor().Grace() != 2*time.Hour || v.Checkpoint.Epoch != v.Descriptor().Epoch {
			t.Errorf("at epoch %d the descriptor is %+v", v.Checkpoint.Epoch, v.Descriptor())
		}
		et.Must(t, e.apply(r.replacing()))
		e.expectKept()
	})
}

// Whoever comes next refills the members if that works, as the operator would.
func TestAcceptingRestoredMembersSurvivesACrashAtEveryRequest(t *testing.T) {
	faulty.AtEveryRequest(t, func(crash *faulty.Crash) {
		onRigOf(t, threeCode, func(t *testing.T, r *rig) {
			e := r.editor()
			e.put(blobSize, "key")
			restore := r.backUp(0, 1)
			e.put(rowSize, "later")
			e.pack("key")
			restore()
			r.Member(2).Remove(format.ControlDir + "joined")
			dying := r.editor()
			dying.Set(crash.Rule)
			_, _ = dying.AcceptRestored(t.Context()) // it may die after its last write
			e = r.editor()
			if _, err := e.Log.Look(t.Context()); err != nil {
				fn.Must(e.AcceptRestored(t.Context()))
			}
			for _, m := range e.Pool.Newest().Members {
				fn.Must(e.Join(t.Context(), m))
			}
			e.put(rowSize, "new")
			e.expectKept()
		})
	})
}

func TestAcceptingRestoredMembersChangesNothingUnlessItMustAndCan(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		e := r.editor()
		e.put(blobSize, "deleted")
		restore := r.backUp(0, 1, 2, 3, 4, 5, 6)
		e.remove("deleted")
		restore()
		r.editor(r.onlyLooking).acceptRestored()
		_, err := r.editor(r.away(4, 5, 6, 7, 8, 9, 10, 11), r.onlyLooking).AcceptRestored(t.Context())
		r.expectFailure(err, fault.ErrUnavailable)
	})
}

func TestAcceptingARollbackEndsAHaltAndLetsProcessesGoOn(t *testing.T) {
	for _, halted := range []bool{false, true} {
		onRig(t, func(t *testing.T, r *rig) {
			witness := r.editor()
			witness.put(blobSize, "old")
			rollBackNorth := r.snapshot(northSite...)
			witness.put(blobSize, "between")
			rollBackRest := r.snapshot(slices.Concat(eastSite, westSite)...)
			witness.put(blobSize, "lost")
			r.want["lost"] = nil
			rollBackNorth()
			rollBackRest()
			_, err := witness.Log.Look(t.Context())
			r.expectFailure(err, log.ErrRolledBack)
			r.expectWarning(witness.Health(t.Context()), "gone back in time")
			refilled := northSite
			if halted {
				refilled = slices.Concat(northSite, eastSite, westSite)
				r.editor().do(state.Command{Halt: &state.Halt{Reason: "a reason"}})
			}

			r.editor().acceptRestored()
			witness.put(rowSize, "new")
			witness.expectKept()
			if health := witness.expectStates(admin.StateRebuilding, refilled...); len(health.Warnings) > 0 {
				t.Errorf("the warnings are %q", health.Warnings)
			}
		})
	}
}
