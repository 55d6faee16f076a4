package restore_test

import (
	"bytes"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/collect"
	"github.com/lrcpool/lrcpool/internal/jobs/repair"
	"github.com/lrcpool/lrcpool/internal/jobs/restore"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/lifecycle"
	et "github.com/lrcpool/lrcpool/internal/testkit/enginetest"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	"github.com/lrcpool/lrcpool/internal/testkit/jobtest"
)

const day = 24 * time.Hour

var tiny, small, large = et.Bytes(1, 100), et.Bytes(2, 5000), et.Bytes(3, 300_000)

type world struct {
	*jobtest.Pool
	t *testing.T
	a *admin.Admin
}

func play(t *testing.T, test func(*testing.T, *world)) {
	t.Helper()
	jobtest.Play(t, 0, func(t *testing.T, p *jobtest.Pool) {
		w := &world{p, t, p.Start()}
		w.moment()
		test(t, w)
		et.Must(t, p.View().Audit(t.Context()))
	})
}

// moment returns a time that is between two changes.
func (w *world) moment() time.Time {
	time.Sleep(5 * time.Second)
	defer time.Sleep(5 * time.Second)
	return time.Now()
}

func (w *world) client() *et.Process { return &et.Process{Engine: w.a.Engine} }

func (w *world) put(key string, data []byte) {
	et.Must(w.t, w.client().PutObject(w.t.Context(), key, data, nil))
}

func (w *world) upload(key string, parts ...[]byte) {
	ctx, s := w.t.Context(), w.a.Store
	id := fn.Must(s.CreateUpload(ctx, et.Bucket, key, store.Attributes{})).ID
	var numbers []int
	for i, data := range parts {
		fn.Must(s.PutPart(ctx, et.Bucket, key, id, i+1, bytes.NewReader(data), int64(len(data)), store.PutOptions{}))
		numbers = append(numbers, i+1)
	}
	fn.Must(s.CompleteUpload(ctx, et.Bucket, key, id, numbers, nil, nil))
}

func (w *world) delete(keys ...string) {
	for _, key := range keys {
		et.Must(w.t, w.a.Store.Delete(w.t.Context(), et.Bucket, key))
	}
}

func (w *world) configure(c state.Configure) {
	c.Bucket = et.Bucket
	et.Must(w.t, w.a.Store.Configure(w.t.Context(), c))
}

func (w *world) row(key string) *state.Object {
	return fn.Must(w.View().Object(w.t.Context(), state.Key{Bucket: et.Bucket, Name: key}))
}

func (w *world) collectDaily(days int) {
	for range days {
		time.Sleep(day + time.Minute)
		fn.Must(collect.Run(w.t.Context(), w.a, collect.Options{}))
	}
}

func (w *world) try(options restore.Options) (restore.Report, error) {
	options.Bucket = et.Bucket
	return restore.Run(w.t.Context(), w.Start(), options)
}

func (w *world) restore(options restore.Options, restored int64) restore.Report {
	w.t.Helper()
	report, err := w.try(options)
	if err != nil || report.Restored != restored {
		w.t.Fatalf("got %+v and %v, want %d keys", report, err, restored)
	}
	return report
}

func (w *world) expect(want map[string][]byte) {
	w.t.Helper()
	for key, data := range want {
		w.client().ExpectObject(w.t, key, data)
	}
}

func TestKeysComeBackOnceAndStayAndThatCanBeUndone(t *testing.T) {
	play(t, func(t *testing.T, w *world) {
		want := map[string][]byte{"a/tiny": tiny, "a/small": small, "a/large": large, "a/empty": {}, "a/same": small, "a/tagged": tiny, "b": small}
		for key, data := range want {
			w.put(key, data)
		}
		w.upload("a/parts", large, small)
		modified, then := w.row("a/large").Modified, w.moment()
		w.delete("a/tiny", "a/small", "a/empty", "a/parts", "b")
		w.put("a/large", small)
		w.put("a/new", tiny)
		et.Must(t, w.a.Store.SetTags(t.Context(), et.Bucket, "a/tagged", map[string]string{"k": "v"}))
		time.Sleep(23 * time.Hour)
		fn.Must(collect.Run(t.Context(), w.a, collect.Options{}))

		w.restore(restore.Options{Prefix: "a/", AsOf: then, DryRun: true}, 6)
		w.expect(map[string][]byte{"a/tiny": nil})
		first := w.restore(restore.Options{Prefix: "a/", AsOf: then}, 6)
		if first.Replaced != 2 || first.Unchanged != 1 || w.row("a/large").Modified != modified || w.row("a/tagged").Attributes.Tags != nil {
			t.Errorf("got %+v, and the row %+v", first, w.row("a/large"))
		}
		w.restore(restore.Options{Prefix: "a/", AsOf: then}, 0)
		w.moment()
		w.restore(restore.Options{Prefix: "a/", AsOf: first.Before}, 2)
		w.expect(map[string][]byte{"a/large": small})
		w.restore(restore.Options{Prefix: "a/", AsOf: then}, 2)

		w.collectDaily(4)
		want["a/parts"], want["a/new"], want["b"] = append(bytes.Clone(large), small...), tiny, nil
		w.expect(want)
	})
}

func TestADeletedBucketComesBackWithItsRulesAndAWarning(t *testing.T) {
	play(t, func(t *testing.T, w *world) {
		rules := string(fn.Must(lifecycle.Declared([]pool.LifecycleRule{{ID: "slip", ExpirationDate: "1999-01-01"}})).XML())
		w.configure(state.Configure{Quota: &state.Quota{Objects: 5}, Documents: map[string]string{state.Lifecycle: rules}})
		w.put("key", small)
		then := w.moment()
		w.delete("key")
		et.Must(t, w.a.Store.DeleteBucket(t.Context(), et.Bucket))
		if _, err := w.try(restore.Options{AsOf: w.moment()}); !errors.Is(err, format.ErrInvalid) || !strings.Contains(err.Error(), "no bucket") {
			t.Errorf("after its deletion: %v", err)
		}
		report := w.restore(restore.Options{AsOf: then}, 1)
		bucket := fn.Must(w.a.Store.HeadBucket(t.Context(), et.Bucket))
		if !report.MadeBucket || report.Expiring != 1 || bucket.Quota.Objects != 5 || fn.Must(bucket.Document(t.Context(), state.Lifecycle)) != rules {
			t.Errorf("got %+v and %+v", report, bucket)
		}
		w.expect(map[string][]byte{"key": small})
	})
}

func TestVersionsReachBeyondTheGracePeriod(t *testing.T) {
	for _, days := range []int{0, 3} {
		play(t, func(t *testing.T, w *world) {
			w.put("null", small)
			w.configure(state.Configure{Versioning: state.Enabled, Retention: &state.DefaultRetention{}})
			w.put("held", tiny)
			w.put("held", large)
			fn.Must(w.a.Store.SetLock(t.Context(), et.Bucket, "held", "", state.SetLock{Hold: new(true)}))
			w.upload("parts", large, small)
			w.put("hidden", tiny)
			w.delete("hidden")
			then := w.moment()
			w.put("held", small)
			w.put("new", tiny)
			w.delete("null", "parts")
			w.collectDaily(days)

			report := w.restore(restore.Options{AsOf: then}, 3)
			w.restore(restore.Options{AsOf: then}, 0)
			w.expect(map[string][]byte{"null": small, "held": large, "parts": append(bytes.Clone(large), small...), "hidden": nil, "new": tiny})
			if o := w.row("held"); report.FromVersions != (days > 0) || o.Attributes.Lock.Hold || o.Modified < report.Before.UnixMilli() {
				t.Errorf("got %+v, and the row %+v", report, o)
			}
		})
	}
}

func TestAnOlderVersionDoesNotStandInForOneThatWasRemoved(t *testing.T) {
	play(t, func(t *testing.T, w *world) {
		w.configure(state.Configure{Versioning: state.Enabled})
		w.put("key", tiny)
		w.put("key", small)
		w.put("promoted", tiny)
		w.put("promoted", small)
		id, promoted, then := store.VersionID(w.row("key").ID()), store.VersionID(w.row("promoted").ID()), w.moment()
		w.put("key", large)
		// The first version of this key is the latest again for a while.
		fn.Must(w.a.Store.DeleteAll(t.Context(), et.Bucket, []store.Deletion{{Name: "key", VersionID: id}, {Name: "promoted", VersionID: promoted}}))
		w.put("promoted", large)
		w.collectDaily(2)
		if report, err := w.try(restore.Options{AsOf: then}); err == nil || report.Failed != 2 {
			t.Errorf("got %+v and %v", report, err)
		}
		w.expect(map[string][]byte{"key": large, "promoted": large})
	})
}

func TestATimeOutOfReachIsRefused(t *testing.T) {
	play(t, func(t *testing.T, w *world) {
		time.Sleep(3 * day)
		for offset, want := range map[time.Duration]string{-25 * time.Hour: "the earliest time possible is 2000-01-03T00:01", time.Hour: "in the future"} {
			if _, err := w.try(restore.Options{AsOf: time.Now().Add(offset)}); !errors.Is(err, format.ErrInvalid) || !strings.Contains(err.Error(), want) {
				t.Errorf("%v: %v", offset, err)
			}
		}
	})
}

func TestBytesInTheTrashAreRepairedOrElseReplaceNothing(t *testing.T) {
	for _, wiped := range [][][]int{{{0, 1, 2, 3}, {4, 5, 6, 7, 8}}, {{0, 1, 2, 3, 4, 5, 6, 7, 8}}} {
		play(t, func(t *testing.T, w *world) {
			w.put("key", large)
			then, trashed := w.moment(), w.row("key").Extent.Blob.Path()
			w.put("key", small)
			et.Must(t, w.a.Close(t.Context()))
			for _, site := range wiped {
				w.moment()
				w.Remove(trashed, site...)
				fn.Must(repair.Run(t.Context(), w.Start(), repair.Options{}))
			}
			w.a = w.Start()
			report, err := w.try(restore.Options{AsOf: then})
			if len(wiped) == 1 {
				if err == nil || report.Failed != 1 {
					t.Errorf("got %+v and %v", report, err)
				}
				w.expect(map[string][]byte{"key": small})
				return
			}
			et.Must(t, err)
			w.RequireWhole(nil)
			w.expect(map[string][]byte{"key": large})
		})
	}
}

func TestVersionsReachEachTimeAtWhichARestoredObjectWasCurrent(t *testing.T) {
	play(t, func(t *testing.T, w *world) {
		w.put("key", large)
		first := w.moment()
		w.put("key", tiny)
		overwritten := w.moment()
		w.restore(restore.Options{AsOf: first}, 1)
		w.configure(state.Configure{Versioning: state.Enabled})
		restored := w.moment()
		w.put("key", small)
		id, superseded := store.VersionID(w.row("key").ID()), w.moment()
		fn.Must(w.a.Store.DeleteAll(t.Context(), et.Bucket, []store.Deletion{{Name: "key", VersionID: id}}))
		promoted := w.moment()
		w.put("key", small)
		w.collectDaily(2)
		for name, then := range map[string]time.Time{"first": first, "restored": restored, "promoted": promoted} {
			if report, err := w.try(restore.Options{AsOf: then, DryRun: true}); err != nil || report.Bytes != int64(len(large)) {
				t.Errorf("%s: got %+v and %v", name, report, err)
			}
		}
		for name, then := range map[string]time.Time{"overwritten": overwritten, "superseded": superseded} {
			if report, _ := w.try(restore.Options{AsOf: then}); report.Failed != 1 {
				t.Errorf("%s: got %+v", name, report)
			}
		}
	})
}

func TestAKeyKeepsItsObjectIfAWipeTakesTheOldBytesAfterTheyWereListed(t *testing.T) {
	for _, versioned := range []bool{false, true} {
		play(t, func(t *testing.T, w *world) {
			if versioned {
				w.configure(state.Configure{Versioning: state.Enabled})
			}
			w.put("key", large)
			w.put("sound", large)
			then, old := w.moment(), w.row("key").Extent.Blob.Path()
			w.put("key", small)
			w.put("sound", small)
			w.moment()
			set := w.View().Set()
			left := set.All().List()
			for set.Target.Code.Recoverable(left[1:]) {
				w.Remove(old, left[0])
				left = left[1:]
			}
			var listed atomic.Bool
			wipe := sync.OnceFunc(func() { w.Remove("", left[0]) })
			a := w.Start(func(r faulty.Request) faulty.Fault {
				if r.Is(faulty.List, "blobs") {
					listed.Store(true)
				} else if listed.Load() && r.Is(faulty.Put, "log") {
					wipe()
				}
				return faulty.Fault{}
			})
			report, err := restore.Run(t.Context(), a, restore.Options{Bucket: et.Bucket, AsOf: then})
			if err == nil || report.Failed != 1 || report.Restored != 1 {
				t.Errorf("got %+v and %v", report, err)
			}
			w.expect(map[string][]byte{"key": small, "sound": large})
		})
	}
}
