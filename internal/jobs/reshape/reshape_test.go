package reshape_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/blobs"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/collect"
	"github.com/lrcpool/lrcpool/internal/jobs/repair"
	"github.com/lrcpool/lrcpool/internal/jobs/reshape"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
	et "github.com/lrcpool/lrcpool/internal/testkit/enginetest"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	"github.com/lrcpool/lrcpool/internal/testkit/jobtest"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
)

var (
	fourSites = coder.Params{R: 4, Delta: 2, K: 11, N: 19}
	cheapest  = coder.Params{R: 2, Delta: 2, K: 4, N: 6}
	follow    = admin.Edit{Reshape: true, Reverse: true}
)

// A world has objects of every kind, and knows their bytes.
type world struct {
	*jobtest.Pool
	t       *testing.T
	objects map[string][]byte
}

func play(t *testing.T, code coder.Params, test func(*testing.T, *world)) {
	jobtest.PlayWith(t, code, func(t *testing.T, p *jobtest.Pool) {
		w := &world{Pool: p, t: t, objects: map[string][]byte{}}
		a := w.Start()
		w.write(a, "first")
		et.Must(t, errors.Join(a.Flush(t.Context()), a.Close(t.Context())))
		test(t, w)
	})
}

// Start has a process find the members in force, and hear them, as one that opens the pool does.
func (w *world) Start(rules ...faulty.Rule) *admin.Admin {
	a := w.Pool.Start(rules...)
	for known := (*members.Set)(nil); known != a.Pool.Newest(); {
		known = a.Pool.Newest()
		a.Pool.CheckAll(w.t.Context(), known.Members)
		a.Pool.FollowPublished(w.t.Context(), known.Members)
	}
	return a
}

// write adds a whole blob and its copy, a pack, and an object of two parts.
func (w *world) write(a *admin.Admin, name string) {
	w.t.Helper()
	ctx := w.t.Context()
	w.put(a, name+"/large", 3<<20)
	keep := func(o *store.Object) (store.Attributes, error) { return o.Attributes, nil }
	_, err := a.Store.Copy(ctx, et.Bucket, name+"/copy", store.CopyOptions{FromBucket: et.Bucket, FromName: name + "/large", Attributes: keep})
	et.Must(w.t, err)
	w.objects[name+"/copy"] = w.objects[name+"/large"]
	for i := range 3 {
		w.put(a, fmt.Sprint(name, "/small", i), 3000)
	}
	// With a member away they stay in their rows.
	_, _ = a.Blobs.MoveInline(ctx, a.Log.Last())
	id := w.begin(a, name+"/parts")
	w.putPart(a, name+"/parts", id, 1)
	w.putPart(a, name+"/parts", id, 7)
	w.complete(a, name+"/parts", id, 1, 7)
}

func (w *world) put(a *admin.Admin, key string, size int) {
	w.t.Helper()
	w.objects[key] = et.Bytes(byte(len(w.objects)), size)
	_, err := a.Store.Put(w.t.Context(), et.Bucket, key, bytes.NewReader(w.objects[key]), int64(size), store.PutOptions{})
	et.Must(w.t, err)
}

func (w *world) begin(a *admin.Admin, key string) string {
	return fn.Must(a.Store.CreateUpload(w.t.Context(), et.Bucket, key, store.Attributes{})).ID
}

func partBytes(number int) []byte { return et.Bytes(byte(number), 600_000) }

func (w *world) putPart(a *admin.Admin, key, id string, number int) {
	w.t.Helper()
	_, err := a.Store.PutPart(w.t.Context(), et.Bucket, key, id, number, bytes.NewReader(partBytes(number)), 600_000, store.PutOptions{})
	et.Must(w.t, err)
}

func (w *world) complete(a *admin.Admin, key, id string, numbers ...int) {
	w.t.Helper()
	_, err := a.Store.CompleteUpload(w.t.Context(), et.Bucket, key, id, numbers, nil, nil)
	et.Must(w.t, err)
	w.objects[key] = slices.Concat(fn.Map(numbers, partBytes)...)
}

func (w *world) requireObjects(rules ...faulty.Rule) {
	w.t.Helper()
	reader := &et.Process{Engine: w.Start(rules...).Engine}
	for key, data := range w.objects {
		reader.ExpectObject(w.t, key, data)
	}
	et.Must(w.t, reader.Close(w.t.Context()))
	et.Must(w.t, w.View().Audit(w.t.Context()))
}

func (w *world) health(rules ...faulty.Rule) admin.Health {
	synctest.Wait()
	return w.Start(rules...).Health(w.t.Context())
}

// shaped has the pool's members as far as they go, and keeps the backends of all.
func (w *world) shaped(code coder.Params, prefix string) pool.Config {
	want := memory.Addressed(locals3.Layout("test", code))
	for _, group := range want.Groups {
		for i := range group.Members {
			group.Members[i].Prefix = prefix
		}
	}
	if len(want.Backends) < len(w.Config.Backends) {
		want.Backends = w.Config.Backends
	}
	want.AcceptTolerance = code.Distance() - 1
	return want
}

// do runs a process to its end.
func (w *world) do(work func(context.Context, *admin.Admin) error, rules ...faulty.Rule) {
	w.t.Helper()
	a := w.Start(rules...)
	et.Must(w.t, work(w.t.Context(), a))
	et.Must(w.t, errors.Join(a.Flush(w.t.Context()), a.Close(w.t.Context())))
}

func (w *world) edit(want pool.Config, rules ...faulty.Rule) {
	w.t.Helper()
	w.do(func(ctx context.Context, a *admin.Admin) error {
		_, err := a.Reconfigure(ctx, want, follow)
		return err
	}, rules...)
	w.Config = want
}

func (w *world) move(options reshape.Options, rules ...faulty.Rule) (report reshape.Report) {
	w.t.Helper()
	w.do(func(ctx context.Context, a *admin.Admin) (err error) {
		report, err = reshape.Run(ctx, a, options)
		return err
	}, rules...)
	return report
}

func (w *world) repair(options repair.Options, rules ...faulty.Rule) (report repair.Report) {
	w.t.Helper()
	w.do(func(ctx context.Context, a *admin.Admin) (err error) {
		report, err = repair.Run(ctx, a, options)
		return err
	}, rules...)
	return report
}

func (w *world) collect(rules ...faulty.Rule) {
	w.t.Helper()
	time.Sleep(pool.DefaultGrace + time.Hour)
	w.do(func(ctx context.Context, a *admin.Admin) error {
		_, err := collect.Run(ctx, a, collect.Options{})
		return err
	}, rules...)
}

func (w *world) finish() {
	w.t.Helper()
	w.move(reshape.Options{})
	w.collect()
	if report := w.move(reshape.Options{}); report.Left != nil {
		w.t.Fatalf("it has not ended: %+v, %s", report.Left, report.Waiting)
	}
}

func (w *world) requireShape(code coder.Params) {
	w.t.Helper()
	w.requireObjects()
	h := w.health()
	unwell := slices.ContainsFunc(h.Members, func(m admin.MemberHealth) bool { return m.State != admin.StateHealthy || m.Leaving })
	if unwell || len(h.Members) != code.N || h.Tolerance != code.Distance()-1 || h.Reshape != nil || h.Incomplete != 0 {
		w.t.Fatalf("want %+v, and healthy; got %+v with %v", code, h, fn.Map(h.Members, func(m admin.MemberHealth) string { return m.Detail }))
	}
	lost := fn.Map(h.Members[:h.Tolerance], func(m admin.MemberHealth) pool.Location { return m.Location })
	w.requireObjects(away(lost...))
}

func away(locations ...pool.Location) faulty.Rule {
	return func(r faulty.Request) (fault faulty.Fault) {
		if slices.Contains(locations, r.Member) {
			fault.Before = faulty.Fail
		}
		return fault
	}
}

func TestAnyShapeFollowsAnyOtherAndClientsNoticeNothing(t *testing.T) {
	play(t, locals3.ThreeSite(), func(t *testing.T, w *world) {
		info := func() store.ObjectInfo {
			return fn.Must(w.Start().Store.Get(t.Context(), et.Bucket, "first/parts")).ObjectInfo
		}
		before := info()
		steps := []struct {
			code   coder.Params
			prefix string
		}{{fourSites, ""}, {coder.Params{Q: 27, R: 2, Delta: 2, K: 3, N: 6}, "odd/"}, {cheapest, "again/"}, {cheapest, "elsewhere/"}}
		for i, step := range steps {
			var id string
			key := fmt.Sprint("across", i)
			w.do(func(_ context.Context, a *admin.Admin) error {
				id = w.begin(a, key)
				w.putPart(a, key, id, 1)
				return nil
			})
			least := min(w.Config.Code.Distance(), step.code.Distance()) - 1
			w.edit(w.shaped(step.code, step.prefix))
			w.do(func(_ context.Context, a *admin.Admin) error {
				w.putPart(a, key, id, 2)
				w.complete(a, key, id, 1, 2)
				return nil
			})
			w.requireObjects()
			if h := w.health(); h.Tolerance != least || h.Reshape == nil || h.Reshape.MovedBytes == 0 {
				t.Fatalf("step %d: want a tolerance of %d, and the new part in the new layout; got %+v, %+v", i, least, h, h.Reshape)
			}
			w.finish()
			w.requireShape(step.code)
		}
		if after := info(); after != before {
			t.Errorf("%+v has become %+v", before, after)
		}
		if former := w.health().Former; len(former) != 19+6+6 || slices.ContainsFunc(former, func(m admin.FormerMember) bool { return m.Needed }) {
			t.Errorf("the former members are %+v", former)
		}
	})
}

func TestAddingAGroupWritesOnlyItsShards(t *testing.T) {
	play(t, locals3.ThreeSite(), func(t *testing.T, w *world) {
		longer := locals3.ThreeSite()
		longer.N += 5
		want := w.shaped(longer, "")
		want.Groups[2] = w.Config.Groups[2]
		want.Groups[3].Members = append(want.Groups[3].Members, pool.Location{Backend: "site3", Bucket: "fifth"})
		w.edit(want)
		if h := w.health(); h.Tolerance != 6 || h.Reshape != nil {
			t.Fatalf("%+v", h)
		}
		var tally jobtest.Tally
		w.repair(repair.Options{}, tally.Rule)
		puts := tally.Shards(faulty.Put)
		if len(puts) != 4*5 || slices.ContainsFunc(puts, func(r faulty.Request) bool { return r.Member.Backend != "site3" }) {
			t.Errorf("four blobs took these writes: %v", puts)
		}
		w.requireShape(longer)
	})
}

func TestAReshapeIsBoundedDividedAndReversed(t *testing.T) {
	play(t, locals3.ThreeSite(), func(t *testing.T, w *world) {
		first := w.Config
		first.AcceptTolerance = 6
		w.edit(w.shaped(fourSites, ""))
		if report := w.move(reshape.Options{}, w.Away(3)); report.Repaired != 0 || report.Waiting == "" {
			t.Fatalf("with a member away: %+v", report)
		}
		if report := w.move(reshape.Options{ExtraBytes: 1, Concurrency: 1}); report.Repaired != 1 || report.Left.Blobs != 3 || report.Waiting == "" {
			t.Fatalf("with room for one old copy: %+v", report)
		}
		if _, err := w.Start().Reconfigure(t.Context(), w.withBackends(first), admin.Edit{Reshape: true}); !errors.Is(err, admin.ErrReshape) {
			t.Fatalf("an outdated manifest gives %v", err)
		}
		w.edit(w.withBackends(first))
		moved := w.move(reshape.Options{Worker: 0, Workers: 2}).Repaired + w.move(reshape.Options{Worker: 1, Workers: 2}).Repaired
		if moved != 1 {
			t.Errorf("%d blobs have moved back", moved)
		}
		w.finish()
		w.requireShape(locals3.ThreeSite())
	})
}

func TestAReshapeIsReversedAlthoughTheNewMembersAreLost(t *testing.T) {
	play(t, locals3.ThreeSite(), func(t *testing.T, w *world) {
		first := w.Config
		w.edit(w.shaped(cheapest, "new/"))
		lost := away(fn.Map(w.Config.Slots(), func(slot pool.Slot) pool.Location { return slot.Location })...)
		w.edit(first, lost)
		w.move(reshape.Options{}, lost)
		w.requireShape(locals3.ThreeSite())
	})
}

func (w *world) withBackends(config pool.Config) pool.Config {
	config.Backends = w.Config.Backends
	return config
}

func TestAWeakerShapeMustBeAcceptedAndLeavingMembersKept(t *testing.T) {
	play(t, locals3.ThreeSite(), func(t *testing.T, w *world) {
		unaccepted, unreachable := w.shaped(cheapest, ""), w.shaped(cheapest, "")
		unaccepted.AcceptTolerance, unreachable.Backends = 2, unreachable.Backends[:2]
		for _, want := range []pool.Config{unaccepted, unreachable} {
			if _, err := w.Start().Reconfigure(t.Context(), want, follow); !errors.Is(err, admin.ErrUnsafeEdit) {
				t.Errorf("got %v", err)
			}
		}
		w.requireShape(locals3.ThreeSite())
	})
}

func TestADeletedObjectKeepsItsLayoutOpenUntilItCannotBeRestored(t *testing.T) {
	play(t, locals3.ThreeSite(), func(t *testing.T, w *world) {
		w.edit(w.shaped(cheapest, "new/"))
		if report := w.move(reshape.Options{}); report.Left == nil || report.Left.Recallable != 4 || len(w.health().Members) != 20 {
			t.Fatalf("%+v", report)
		}
	})
}

func TestAReplacedMemberCountsUntilItsShardsAreCopied(t *testing.T) {
	play(t, locals3.ThreeSite(), func(t *testing.T, w *world) {
		leaving := w.Config.Groups[0].Members
		w.drain("new/")
		w.do(func(_ context.Context, a *admin.Admin) error { w.write(a, "second"); return nil })
		if h := w.health(); h.Tolerance != 6 || !h.Former[0].Needed {
			t.Fatalf("%+v", h)
		}
		if h := w.health(away(leaving[:2]...)); h.Tolerance != 4 {
			t.Fatalf("with two of them away: %+v", h)
		}
		w.requireObjects(w.Away(0, 1, 2, 3, 9, 10))
		var tally jobtest.Tally
		w.repair(repair.Options{}, tally.Rule)
		gets := tally.Shards(faulty.Get)
		if len(gets) != 4*5 || len(tally.Shards(faulty.Put)) != 4*5 || slices.ContainsFunc(gets, func(r faulty.Request) bool { return !slices.Contains(leaving, r.Member) }) {
			t.Errorf("four blobs took these reads: %v", gets)
		}
		if w.health().Former[0].Needed {
			t.Error("the old bucket is still needed")
		}
		w.requireShape(locals3.ThreeSite())
	})
}

func TestTheCheapestPoolWritesWithASiteDown(t *testing.T) {
	play(t, cheapest, func(t *testing.T, w *world) {
		down := w.Away(0, 3)
		if h := w.health(down); !h.Writable {
			t.Fatalf("%+v", h)
		}
		w.do(func(_ context.Context, a *admin.Admin) error { w.write(a, "second"); return nil }, down)
		for position := range 6 {
			w.requireObjects(w.Away(position))
		}
		if h := w.health(); h.Incomplete != 3 || h.Members[0].State != admin.StateBehind {
			t.Fatalf("%+v", h)
		}
		var recoded int64
		for _, group := range []string{"west", "east"} {
			recoded += w.repair(repair.Options{Group: group, PendingOnly: true}).Repaired
		}
		if recoded != 3 {
			t.Errorf("%d blobs were recoded", recoded)
		}
		w.requireShape(cheapest)
		w.requireObjects(w.Away(1, 4))
		w.collect()
		for _, f := range w.Member(1).Files("blobs/") {
			if ref, _ := state.ParseBlob(f.Name[len(w.View().Set().Member(1).Root()):]); ref.Layout.IsTemporary() {
				t.Errorf("%s is left", f.Name)
			}
		}
	})
}

func TestARestoreOfMembersUndoesARecodeThatTheBackupsLack(t *testing.T) {
	code := locals3.ThreeSite()
	code.K++
	for name, afterwards := range map[string]func(*world){
		"nothing": func(*world) {},
		"two more recodes": func(w *world) {
			for _, next := range []coder.Params{locals3.ThreeSite(), code} {
				w.edit(w.shaped(next, ""))
				w.move(reshape.Options{})
			}
		},
		"a move into a pack": func(w *world) {
			w.do(func(ctx context.Context, a *admin.Admin) error {
				k := state.Key{Bucket: et.Bucket, Name: "loose"}
				return a.Blobs.Move(ctx, []blobs.Small{{Key: k, Object: fn.Must(w.View().Object(ctx, k)), Data: w.objects[k.Name]}})
			})
		},
	} {
		t.Run("and then "+name, func(t *testing.T) {
			play(t, locals3.ThreeSite(), func(t *testing.T, w *world) {
				w.do(func(_ context.Context, a *admin.Admin) error { w.put(a, "loose", 5000); return nil })
				w.edit(w.shaped(code, ""))
				backups := w.Snapshot()
				w.move(reshape.Options{})
				afterwards(w)
				w.GoBack(backups, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11)
				w.Remove("control/", 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11)
				w.do(func(ctx context.Context, a *admin.Admin) error {
					_, err := a.AcceptRestored(ctx)
					return err
				})
				w.repair(repair.Options{})
				w.requireObjects()
				w.finish()
				w.requireShape(code)
			})
		})
	}
}
