package repair_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/blobs"
	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/collect"
	"github.com/lrcpool/lrcpool/internal/jobs/repair"
	et "github.com/lrcpool/lrcpool/internal/testkit/enginetest"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	"github.com/lrcpool/lrcpool/internal/testkit/jobtest"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
)

var catchUp = repair.Options{PendingOnly: true}

func run(t *testing.T, a *admin.Admin, options repair.Options) repair.Report {
	t.Helper()
	report, err := repair.Run(t.Context(), a, options)
	et.Must(t, errors.Join(err, a.Flush(t.Context())))
	return report
}

// naming makes an object of a blob that has been written.
func naming(key string, blob state.NewBlob) state.Command {
	object := state.Object{Size: blob.Payload, Extent: &state.Extent{Blob: blob.BlobRef, Length: blob.Payload}}
	return state.Command{PutObject: &state.PutObject{Key: state.Key{Bucket: et.Bucket, Name: key}, Object: object, New: []state.NewBlob{blob}}}
}

func TestOneMemberIsRebuiltFromItsGroupAlone(t *testing.T) {
	const objects = 20
	jobtest.Play(t, objects, func(t *testing.T, p *jobtest.Pool) {
		was := p.Snapshot()
		p.Member(6).Vanish()
		var tally jobtest.Tally
		var blipped atomic.Bool
		blip := func(r faulty.Request) faulty.Fault {
			if r.Is(faulty.Get, "blobs") && !blipped.Swap(true) {
				return faulty.Fault{Before: faulty.Fail}
			}
			return faulty.Fault{}
		}
		report := run(t, p.Start(tally.Rule, blip), repair.Options{Group: p.Group(6)})
		p.RequireWhole(was)
		for _, request := range slices.Concat(tally.Shards(faulty.Get), tally.Shards(faulty.List)) {
			if p.Group(p.Position(request.Member)) != p.Group(6) {
				t.Fatalf("%+v is outside the group", request)
			}
		}
		want := repair.Report{Scanned: objects, Total: objects, Repaired: objects}
		if reads := len(tally.Shards(faulty.Get)); reads != p.Config.Code.R*objects+1 || report.BytesReadOutsideGroup != 0 ||
			report.Scanned != want.Scanned || report.Total != want.Total || report.Repaired != want.Repaired || report.BytesWritten == 0 {
			t.Errorf("%d shards were read, and the report is %+v", reads, report)
		}
	})
}

func TestASiteAndOneMoreAreRefilledGroupByGroup(t *testing.T) {
	jobtest.Play(t, 5, func(t *testing.T, p *jobtest.Pool) {
		was := p.Snapshot()
		p.Remove("", 4, 5, 6, 7, 8, 9)
		if report := run(t, p.Start(), repair.Options{Group: p.Group(9)}); report.BytesReadOutsideGroup != 0 {
			t.Errorf("one member of a group has read %+v", report)
		}
		if unfilled := p.Unfilled(); !slices.Equal(unfilled, []int{4, 5, 6, 7, 8}) {
			t.Errorf("the members %v are not complete", unfilled)
		}
		run(t, p.Start(), repair.Options{Group: p.Group(4)})
		run(t, p.Start(), catchUp)
		p.RequireWhole(was)
	})
}

func TestAMemberIsCompleteOnlyWhenEveryWorkerHasFinished(t *testing.T) {
	const objects, workers = 30, 3
	jobtest.Play(t, objects, func(t *testing.T, p *jobtest.Pool) {
		was := p.Snapshot()
		p.Remove("", 2)
		var repaired int64
		for _, worker := range []int{2, 0, 1} {
			if len(p.Unfilled()) == 0 {
				t.Fatalf("the member is complete before worker %d", worker)
			}
			repaired += run(t, p.Start(), repair.Options{Worker: worker, Workers: workers}).Repaired
		}
		if p.RequireWhole(was); repaired != objects {
			t.Errorf("the workers have repaired %d blobs", repaired)
		}
	})
}

func TestAKilledRepairGoesOnWhereItStoppedAndNeverPassesForFinished(t *testing.T) {
	const objects = 3
	for at, finished := int64(1), false; !finished; at += max(1, at/3) {
		jobtest.Play(t, objects, func(t *testing.T, p *jobtest.Pool) {
			was := p.Snapshot()
			p.Remove("", 2)
			ctx, kill := context.WithCancel(t.Context())
			defer kill()
			var requests atomic.Int64
			_, err := repair.Run(ctx, p.Start(func(faulty.Request) faulty.Fault {
				if requests.Add(1) < at {
					return faulty.Fault{}
				}
				kill()
				return faulty.Fault{Before: faulty.Fail}
			}), repair.Options{})
			finished = err == nil
			synctest.Wait()
			left := objects - len(p.Member(2).Files("/blobs/"))
			if left > 0 && (finished || len(p.Unfilled()) == 0) {
				t.Fatalf("killed at request %d, it lacks %d shards and is complete", at, left)
			}
			if report := run(t, p.Start(), repair.Options{}); report.Repaired != int64(left) {
				t.Errorf("killed at request %d, %d shards were left and %d are rebuilt", at, left, report.Repaired)
			}
			p.RequireWhole(was)
		})
	}
}

func TestARestoredMemberKeepsItsShardsButForThoseThatAreCut(t *testing.T) {
	jobtest.Play(t, 5, func(t *testing.T, p *jobtest.Pool) {
		backup := p.Snapshot()
		p.Fill(2)
		was := p.Snapshot()
		p.GoBack(backup, 3)
		p.Remove(format.ControlDir, 3)
		cut := p.Member(3).Files("/blobs/")[0]
		p.Member(3).Write(memory.File{Name: cut.Name, Data: cut.Data[:10]})
		if report := run(t, p.Start(), repair.Options{}); report.Repaired != 3 {
			t.Errorf("the report is %+v", report)
		}
		p.RequireWhole(was)
	})
}

func TestTheLeastProtectedBlobsGoFirst(t *testing.T) {
	jobtest.Play(t, 6, func(t *testing.T, p *jobtest.Pool) {
		worst, bad := p.Blob(5).Path(), p.Blob(3).Path()
		p.Remove("", 0)
		p.Remove(worst, 5, 10)
		p.Remove(bad, 5)
		var tally jobtest.Tally
		run(t, p.Start(tally.Rule), repair.Options{Concurrency: 1})
		if puts := tally.Shards(faulty.Put); !strings.HasSuffix(puts[0].Name, worst) || !strings.HasSuffix(puts[3].Name, bad) {
			t.Errorf("the order is %v", puts)
		}
	})
}

func TestABlobThatCannotBeRebuiltIsMarkedBeforeTheRefillEnds(t *testing.T) {
	jobtest.Play(t, 4, func(t *testing.T, p *jobtest.Pool) {
		was := p.Snapshot()
		p.Remove("", 2)
		report, err := repair.Run(t.Context(), p.Start(p.Failing(faulty.Put, p.Blob(1).Path(), 2)), repair.Options{})
		if err == nil || report.Failed != 1 || report.Failures[0].Object != "photos/key-001" || report.Repaired != 3 {
			t.Fatalf("the report is %+v, with error %v", report, err)
		}
		if lacking := p.Blob(1).Lacking.List(); len(p.Unfilled()) != 0 || !slices.Equal(lacking, []int{2}) {
			t.Fatalf("the row says that %v lack it", lacking)
		}
		run(t, p.Start(), catchUp)
		p.RequireWhole(was)
	})
}

func TestARefillThatCannotListItsMemberOrSeesItWipedDoesNotEnd(t *testing.T) {
	jobtest.Play(t, 4, func(t *testing.T, p *jobtest.Pool) {
		p.Remove("", 2)
		if _, err := repair.Run(t.Context(), p.Start(p.Failing(faulty.List, "/blobs/", 2)), repair.Options{}); err == nil || len(p.Unfilled()) != 1 {
			t.Fatalf("a member that was not listed is complete: %v", err)
		}
		last := p.Blob(3).Path()
		rejoin := sync.OnceFunc(func() {
			p.Remove("", 2)
			_, _ = repair.Run(t.Context(), p.Start(p.Failing(faulty.List, "/blobs/", 2)), repair.Options{}) // it only joins
		})
		_, err := repair.Run(t.Context(), p.Start(func(r faulty.Request) faulty.Fault {
			if r.Op == faulty.Put && strings.HasSuffix(r.Name, last) {
				rejoin()
			}
			return faulty.Fault{}
		}), repair.Options{Concurrency: 1})
		if err == nil || len(p.Unfilled()) != 1 {
			t.Fatalf("a member that was wiped meanwhile is complete: %v", err)
		}
	})
}

func TestWithoutAQuorumShardsAreRebuiltAndTheRunFails(t *testing.T) {
	jobtest.Play(t, 4, func(t *testing.T, p *jobtest.Pool) {
		was := p.Snapshot()
		p.Remove("", 2)
		report, err := repair.Run(t.Context(), p.Start(p.Failing(faulty.Put, "", 5, 6, 7, 8, 9, 10, 11)), repair.Options{Group: p.Group(2)})
		if !errors.Is(err, fault.ErrUnavailable) || report.Repaired != 4 || len(p.Unfilled()) != 1 {
			t.Fatalf("the report is %+v, with error %v", report, err)
		}
		if report := run(t, p.Start(), repair.Options{}); report.Repaired != 0 {
			t.Errorf("the next run has rebuilt %d again", report.Repaired)
		}
		p.RequireWhole(was)
	})
}

func TestALongRefillOutlastsItsFirstViewsTables(t *testing.T) {
	const objects = 40
	jobtest.Play(t, objects, func(t *testing.T, p *jobtest.Pool) {
		p.Remove("", 2)
		var puts atomic.Int32
		other := p.Start()
		slow := func(r faulty.Request) faulty.Fault {
			if r.Is(faulty.Put, "blobs") && puts.Add(1) < 10 {
				et.Must(t, other.Store.Delete(t.Context(), et.Bucket, jobtest.Key(objects-int(puts.Load()))))
				for i := range 10 {
					et.Must(t, jobtest.Put(t.Context(), other, fmt.Sprint("later-", i)))
				}
				time.Sleep(15 * time.Hour)
				_, _ = collect.Run(t.Context(), other, collect.Options{}) // only what it deletes matters
			}
			return faulty.Fault{}
		}
		var tally jobtest.Tally
		deleted := p.Blob(objects - 1).Path()
		report := run(t, p.Start(slow, tally.Rule), repair.Options{Concurrency: 1})
		// Blocks that are cached would hide the loss of the tables.
		if slices.ContainsFunc(tally.Shards(faulty.Get), func(r faulty.Request) bool { return strings.HasSuffix(r.Name, deleted) }) {
			t.Error("it goes by a view that is days old")
		}
		if p.RequireWhole(nil); report.Repaired > objects+10-9 || report.Lost != 0 {
			t.Errorf("the report is %+v", report)
		}
	})
}

func TestImportedBlobsAreRefilledByTheirOldNames(t *testing.T) {
	const objects = 8
	jobtest.Play(t, 2, func(t *testing.T, p *jobtest.Pool) {
		ctx, a := t.Context(), p.Start()
		v, err := a.Log.Committed(ctx)
		et.Must(t, err)
		for i := range objects {
			name := fmt.Sprintf("6f/%02x/%016x", i, i)
			ref := state.BlobRef{ID: files.ImportedIDOf(name), Size: 100, Imported: name}
			writer := fn.Must(a.Blobs.Layout(v.Set(), ref)).NewWriter(ctx, a.Blobs.Members(v.Set()), v.Set().All(), blobs.Segment(ref))
			et.Must(t, writer.Encode(ctx, func([]byte, int64) error { return nil }))
			writer.Wait(ctx)
			_, err := a.Log.Do(ctx, naming(name, state.NewBlob{BlobRef: ref, Payload: ref.Size}))
			et.Must(t, err)
		}
		was := p.Snapshot()
		p.Remove(format.ControlDir, 2)
		p.Remove("/6f/03/", 2)
		p.Remove("/6f/05/", 2)
		var repaired int64
		for worker := range 2 {
			repaired += run(t, p.Start(), repair.Options{Worker: 1 - worker, Workers: 2}).Repaired
		}
		if p.RequireWhole(was); repaired != 2 {
			t.Errorf("%d blobs were rebuilt", repaired)
		}
	})
}

func TestBadOptionsAndTooFewMembersAreExplained(t *testing.T) {
	jobtest.Play(t, 0, func(t *testing.T, p *jobtest.Pool) {
		for _, options := range []repair.Options{{Group: "nowhere"}, {Worker: 2, Workers: 2}, {Worker: -1}, {Workers: -1}} {
			if _, err := repair.Run(t.Context(), p.Start(), options); !errors.Is(err, format.ErrInvalid) {
				t.Errorf("%+v gives %v", options, err)
			}
		}
		p.Remove(format.ControlDir, 0, 1, 2, 3, 4, 5, 6, 7)
		if _, err := repair.Run(t.Context(), p.Start(), repair.Options{}); !errors.Is(err, fault.ErrUnavailable) || !strings.Contains(err.Error(), "--accept-restored") {
			t.Errorf("with eight members restored: %v", err)
		}
	})
}

func TestAMemberThatWasDownAndIsBackEmptyIsRefilledThoughItAnswersLast(t *testing.T) {
	jobtest.Play(t, 2, func(t *testing.T, p *jobtest.Pool) {
		var back atomic.Bool
		a := p.Start(func(r faulty.Request) faulty.Fault {
			if !back.Load() || p.Position(r.Member) != 5 {
				return p.Away(5)(r)
			}
			return faulty.Fault{Before: func(ctx context.Context) error { return fn.Sleep(ctx, 20*time.Millisecond) }}
		})
		_, err := a.Log.Committed(t.Context())
		et.Must(t, err)
		a.Pool.CheckAll(t.Context(), a.Pool.Newest().Members)
		p.Remove("", 5)
		back.Store(true)
		_, err = repair.Run(t.Context(), a, repair.Options{})
		et.Must(t, err)
		p.RequireWhole(nil)
	})
}
