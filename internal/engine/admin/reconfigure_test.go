package admin_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/repair"
	"github.com/lrcpool/lrcpool/internal/pool"
	et "github.com/lrcpool/lrcpool/internal/testkit/enginetest"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
)

// expectReplaced expects a finished and published change, after which just these positions have their spares.
func (e editor) expectReplaced(positions ...int) {
	r := e.rig
	r.t.Helper()
	v := e.look()
	for position, m := range v.Descriptor().Members {
		if (m.Location == r.spare(position)) != slices.Contains(positions, position) {
			r.t.Fatalf("position %d is at %s", position, m.Location)
		}
	}
	published := fn.Filter(v.Descriptor().Members, func(m format.Member) bool { return len(r.At(m.Location).Files(v.Descriptor().Mark().Name())) > 0 })
	if v.Checkpoint.Former != nil || 2*len(published) < len(v.Set().Members) {
		r.t.Fatalf("the change is half done, or only %d members have its descriptor", len(published))
	}
}

func TestAnEditOfSettingsIsOneCommandAndNoEditIsNoRequest(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		e := r.editor()
		e.put(rowSize, "key")
		before := e.look().At.Index
		r.Config.Grace, r.Config.Spares = time.Hour, []pool.Location{r.spare(0)}
		changed, err := e.Reconfigure(t.Context(), r.Config, admin.Edit{})
		et.Must(t, err)
		if v := e.look(); !changed || v.At.Index != before+1 || v.Descriptor().Grace() != time.Hour || len(e.Config().Spares) != 1 {
			t.Fatalf("changed is %t, and %d entries have made %+v", changed, v.At.Index-before, v.Descriptor())
		}
		e.expectReplaced()
		synctest.Wait()
		e.Set(func(request faulty.Request) faulty.Fault {
			t.Errorf("it sent %v", request)
			return faulty.Fault{}
		})
		if changed, err := e.Reconfigure(t.Context(), r.Config, admin.Edit{}); changed || err != nil {
			t.Errorf("again, changed is %t: %v", changed, err)
		}
		e.Set(nil)
	})
}

func TestADeadSiteIsReplaced(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		bystander := r.editor(r.away(westSite...))
		r.editor().put(blobSize, "a", "b", "c", "d", "e", "f", "g")
		bystander.put(blobSize, "before")
		e := r.editor(r.away(westSite...))
		et.Must(t, e.apply(r.replacing(westSite...)))
		e.expectReplaced(westSite...)
		r.expectHealth(e.expectStates(admin.StateRebuilding, westSite...), true, true, 1)
		bystander.put(blobSize, "after")
		r.editor(r.away(westSite...)).expectKept()
		// The new members have the log, and are a read quorum with any two others.
		et.Must(t, e.Log.Flush(t.Context()))
		e.Set(r.away(slices.Concat(westSite, northSite, []int{4, 5, 6})...))
		et.Must(t, e.look().Audit(t.Context()))
	})
}

func TestFiveReplacedMembersAndThreeOthersMakeNoFork(t *testing.T) {
	for name, during := range map[string][]int{"they are away": westSite, "two others are away": {0, 4}, "all are there": nil} {
		t.Run(name, func(t *testing.T) {
			onRig(t, func(t *testing.T, r *rig) {
				theirs := append([]int{0, 1, 4}, westSite...)
				leader := r.editor(r.only(theirs...))
				leader.put(rowSize, "key")
				e := r.editor(r.away(during...))
				et.Must(t, e.apply(r.replacing(westSite...)))
				e.put(rowSize+1, "key")
				for _, stale := range []editor{leader, r.editor(r.only(theirs...))} {
					r.expectFailure(stale.tryPut("key", rowSize+2), fault.ErrUnavailable)
					_, err := stale.get("key")
					r.expectFailure(err, fault.ErrUnavailable)
					r.expectFailure(stale.apply(r.replacing(3)), fault.ErrUnavailable)
					stale.Set(nil)
					time.Sleep(time.Minute)
					stale.expectKept()
				}
			})
		})
	}
}

func TestAnEditorMayDieAtAnyRequest(t *testing.T) {
	halfDone := 0
	faulty.AtEveryRequest(t, func(crash *faulty.Crash) {
		onRigOf(t, threeCode, func(t *testing.T, r *rig) {
			r.editor().put(blobSize, "key")
			dying := r.editor()
			dying.Set(crash.Rule)
			_ = dying.apply(r.replacing(0)) // it may die after its last write
			next := r.editor()
			if next.look().Checkpoint.Former != nil {
				halfDone++
				r.expectWarning(next.Health(t.Context()), "half done")
			}
			next.put(rowSize, "meanwhile")
			if crash.At%2 == 0 {
				et.Must(t, next.FinishChange(t.Context()))
				next.expectReplaced(fn.Map(next.look().Descriptor().Retired, func(m format.Member) int { return m.Position })...)
			}
			et.Must(t, next.apply(r.replacing(0)))
			next.expectReplaced(0)
			r.editor(r.away(0)).expectKept()
		})
	})
	if halfDone == 0 {
		t.Error("no crash has left the change half done")
	}
}

func TestTwoEditorsThatRaceBothSucceed(t *testing.T) {
	for lead := range 6 {
		onRig(t, func(t *testing.T, r *rig) {
			far := stepIf(func(ctx context.Context) error { return fn.Sleep(ctx, 10*time.Millisecond) }, format.Any)
			r.editor().put(blobSize, "key")
			rival := fn.Meanwhile(func() (bool, error) { return r.editor(far).Reconfigure(t.Context(), r.Config, r.replacing(0)) })
			time.Sleep(time.Duration(lead) * 80 * time.Millisecond)
			err := r.editor(far).apply(r.replacing(13))
			_, rivalErr := rival()
			et.Must(t, errors.Join(err, rivalErr))
			e := r.editor()
			e.expectReplaced(0, 13)
			e.expectKept()
		})
	}
}

func TestASpareMustBeVacantAndTakeWrites(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		spare := r.At(r.spare(0))
		et.Must(t, spare.Create(t.Context()))
		full := stepIf(faulty.Fail, func(request faulty.Request) bool { return request.Op == faulty.Put && request.Member == r.spare(0) })
		r.expectFailure(r.editor(full, r.onlyLooking).apply(r.replacing(0)), admin.ErrUnsafeEdit)
		spare.SetLag(time.Second)
		r.expectFailure(r.editor(r.onlyLooking).apply(r.replacing(0)), fault.ErrLagging)
		spare.SetLag(0)
		spare.Write(r.Member(1).Files("/control/")...)
		r.expectFailure(r.editor(r.onlyLooking).apply(r.replacing(0)), admin.ErrUnsafeEdit)
		spare.Remove("")
		et.Must(t, r.editor(r.refusing(faulty.Put, "", 0)).apply(r.replacing(0)))
	})
}

func TestAnEditMustLeaveEnoughMembersToDecode(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		e := r.editor()
		et.Must(t, e.apply(r.replacing(westSite...)))
		// Those have no shards yet.
		edit := r.replacing(northSite...)
		edit.AcceptLoss = true
		r.expectFailure(e.apply(edit), admin.ErrUnsafeEdit)
	})
}

// withoutNorth writes an object that cannot be decoded without west.
func (r *rig) withoutNorth(key string) {
	r.editor(r.refusing(faulty.Put, files.BlobsDir, northSite...)).put(blobSize, key)
}

func TestAnIncompleteObjectHoldsUpAReplacementOnlyWhileItIsNeeded(t *testing.T) {
	for name, release := range map[string]func(editor, *admin.Edit){
		"it is deleted":        func(e editor, _ *admin.Edit) { e.remove("key") },
		"its loss is accepted": func(_ editor, edit *admin.Edit) { edit.AcceptLoss = true },
		"it is lost": func(e editor, _ *admin.Edit) {
			e.do(state.Command{Assess: &state.Assess{ID: e.object("key").Extent.Blob.ID, Lost: new(true)}})
		},
		"it is repaired": func(e editor, _ *admin.Edit) {
			fn.Must(repair.Run(e.rig.t.Context(), e.rig.editor().Admin, repair.Options{PendingOnly: true}))
		},
	} {
		t.Run(name, func(t *testing.T) {
			onRig(t, func(t *testing.T, r *rig) {
				r.withoutNorth("key")
				edit := r.replacing(westSite...)
				err := r.editor(r.away(westSite...), r.onlyLooking).apply(edit)
				r.expectFailure(err, admin.ErrUnsafeEdit)
				if !strings.Contains(err.Error(), `"photos/key"`) {
					t.Errorf("the error is %v", err)
				}
				e := r.editor(r.away(westSite...))
				release(e, &edit)
				et.Must(t, e.apply(edit))
				e.expectReplaced(westSite...)
			})
		})
	}
}

func TestAnEditCountsNoShardThatIsKnownToBeDamaged(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		e := r.editor()
		e.put(blobSize, "key")
		// Each may have another bad block, so the object is not beyond repair.
		e.do(state.Command{Assess: &state.Assess{ID: e.object("key").Extent.Blob.ID, Damaged: e.look().Set().All()}})
		r.expectFailure(e.apply(r.replacing(0)), admin.ErrUnsafeEdit)
	})
}

func TestAPackThatNoObjectNeedsHoldsUpNoReplacement(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		e := r.editor(r.away(westSite...))
		r.editor().put(rowSize, "a", "b")
		pack := r.editor().pack("a", "b")
		e.do(state.Command{Assess: &state.Assess{ID: pack, Lacking: format.PositionsIn(northSite)}})
		e.remove("a")
		r.expectFailure(e.apply(r.replacing(westSite...)), admin.ErrUnsafeEdit)
		e.remove("b")
		et.Must(t, e.apply(r.replacing(westSite...)))
	})
}

func TestAReplacementHeedsAWriteThatFollowsItsCheck(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		gate := faulty.NewGate()
		e := r.editor(stepIf(gate.Hold, func(request faulty.Request) bool { return request.Op == faulty.Create }))
		edited := fn.Meanwhile(func() (bool, error) { return e.Reconfigure(t.Context(), r.Config, r.replacing(westSite...)) })
		synctest.Wait()
		r.withoutNorth("key")
		gate.Open()
		_, err := edited()
		r.expectFailure(err, admin.ErrUnsafeEdit)
		e.expectReplaced()
	})
}

func TestAMemberThatMissesEveryWriteKeepsNoEditOut(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		ctx, stop := context.WithCancel(t.Context())
		writer := r.editor(r.refusing(faulty.Put, files.BlobsDir, 0))
		written := fn.Meanwhile(func() (bool, error) {
			for fn.Sleep(ctx, 300*time.Millisecond) == nil {
				if err := writer.tryPut("key", blobSize); err != nil {
					return false, err
				}
			}
			return true, nil
		})
		// It is slow to seed the spare, so that a write follows every check.
		slow := stepIf(func(ctx context.Context) error { return fn.Sleep(ctx, 400*time.Millisecond) },
			func(request faulty.Request) bool { return request.Member == r.spare(13) && request.Op == faulty.List })
		err := r.editor(slow).apply(r.replacing(13))
		stop()
		_, writeErr := written()
		et.Must(t, errors.Join(err, writeErr))
		r.editor().expectKept()
	})
}

// leaveHalfDone replaces members by an editor that dies before the closing entry.
func (r *rig) leaveHalfDone(positions ...int) {
	var dying editor
	dying = r.editor(stepIf(faulty.Fail, func(request faulty.Request) bool {
		// The entries that are on their way still land, so that chance leaves no member with a gap.
		_, name, _ := strings.Cut(request.Name, files.LogDir)
		entry, isEntry := files.ParseEntry(dying.Pool.Keyring, files.LogDir+name)
		v := dying.Log.Last()
		return v != nil && v.Checkpoint.Former != nil && (!isEntry || entry.Index > v.At.Index)
	}))
	r.expectFailure(dying.apply(r.replacing(positions...)), fault.ErrUnavailable)
}

func TestAChangeEndsOnlyOnceTheNewMembersHaveTheLog(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.editor().put(rowSize, "a", "b", "c", "d", "e", "f", "g")
		r.leaveHalfDone(westSite...)
		for _, position := range westSite {
			r.At(r.spare(position)).Remove(files.TablesDir)
		}
		e := r.editor()
		et.Must(t, errors.Join(e.FinishChange(t.Context()), e.Flush(t.Context())))
		e.expectReplaced(westSite...)
		for _, info := range state.Tables(e.look().Checkpoint.Runs) {
			if len(r.At(r.spare(9)).Files(info.ID.TableName())) == 0 {
				t.Errorf("a new member lacks table %s", info.ID)
			}
		}
	})
}

func TestAChangeWhoseNewMembersHaveDiedCanBeOverruled(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.editor().put(blobSize, "key")
		dead := []int{2, 3, 7, 8, 11, 12, 13}
		r.leaveHalfDone(dead...)
		e := r.editor(stepIf(faulty.Fail, func(request faulty.Request) bool { return strings.HasPrefix(request.Member.Bucket, "spare-") }))
		r.expectFailure(e.FinishChange(t.Context()), fault.ErrUnavailable)
		edit := r.replacing(dead...)
		edit.AcceptLoss = true
		r.expectFailure(e.apply(edit), fault.ErrUnavailable)
		for position, location := range edit.Replace {
			location.Bucket = "second-" + location.Bucket
			edit.Replace[position] = location
		}
		et.Must(t, e.apply(edit))
		e.put(blobSize, "new")
		e.expectStates(admin.StateRebuilding, dead...)
		e.expectKept()
	})
}

func TestBelowAQuorumMembersAreReplacedOnlyOnPurpose(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		dead := []int{2, 3, 7, 8, 11, 12, 13}
		r.editor().put(blobSize, "key")
		e, edit := r.editor(r.away(dead...)), r.replacing(dead...)
		r.expectFailure(e.apply(edit), admin.ErrUnsafeEdit)
		edit.AcceptLoss = true
		et.Must(t, e.apply(edit))
		e.expectReplaced(dead...)
		e.expectStates(admin.StateRebuilding, dead...)
		e.put(blobSize, "new")
		// They were not dead after all.
		r.expectFailure(r.editor(r.only(append(dead, 0)...)).tryPut("key", rowSize), fault.ErrUnavailable)
		r.editor().expectKept()
	})
}
