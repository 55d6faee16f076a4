package encode

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/restore"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// copyIn gives the source objects that hold their names, and copies them.
func (f *fixture) copyIn(keys ...string) {
	f.Helper()
	for _, key := range keys {
		f.add(key, key)
	}
	f.succeed(Options{})
}

func (f *fixture) succeed(options Options) Report {
	f.Helper()
	report, err := f.runWith(options)
	f.must(err)
	return report
}

func (f *fixture) remove(keys ...string) {
	f.Helper()
	for _, key := range keys {
		f.must(f.inbox.RemoveObject(f.Context(), "inbox", key, minio.RemoveObjectOptions{}))
	}
}

// delete is a client's DeleteObjects.
func (f *fixture) delete(deletions ...store.Deletion) {
	f.Helper()
	outcomes, err := f.store.DeleteAll(f.Context(), "photos", deletions)
	f.must(errors.Join(append(fn.Map(outcomes, func(d store.Deleted) error { return d.Err }), err)...))
}

func (f *fixture) hasOnly(want ...string) {
	f.Helper()
	listing, err := f.store.List(f.Context(), "photos", store.ListOptions{Limit: store.PageLimit})
	f.must(err)
	if got := fn.Map(listing.Objects, func(o store.ObjectInfo) string { return o.Key }); !slices.Equal(got, want) {
		f.Errorf("the pool has %q, want %q", got, want)
	}
}

func (f *fixture) remembers(want ...string) {
	f.Helper()
	var got []string
	for all := f.pool.Log.Last().AllDismissals(); ; {
		name, d, err := all.Next(f.Context())
		f.must(err)
		if d == nil {
			break
		}
		got = append(got, state.ParseKey(name).Name)
	}
	if !slices.Equal(got, want) {
		f.Errorf("the pool remembers %q, want %q", got, want)
	}
}

// moment returns a time between the changes before and after.
func (f *fixture) moment() time.Time {
	time.Sleep(5 * time.Millisecond)
	defer time.Sleep(5 * time.Millisecond)
	return f.store.Now()
}

func (f *fixture) restore(asOf time.Time) {
	f.Helper()
	_, err := restore.Run(f.Context(), f.pool, restore.Options{Bucket: "photos", AsOf: asOf})
	f.must(err)
}

func (f *fixture) keepVersions() {
	f.Helper()
	f.must(f.store.CreateBucketWith(f.Context(), "photos", store.Settings{Versioning: state.Enabled}))
}

func TestWhatAClientDeletedStaysDeletedUntilItsOriginalChanges(t *testing.T) {
	key := store.Deletion{Name: "a"}
	for name, deleteIt := range map[string]func(*fixture){
		"a copy": func(f *fixture) {
			f.copyIn("a")
			f.delete(key)
		},
		"an overwritten copy": func(f *fixture) {
			f.copyIn("a")
			f.write("a", "mine")
			f.delete(key)
		},
		"an object that the copy gave way to": func(f *fixture) {
			f.must(f.store.CreateBucket(f.Context(), "photos"))
			f.write("a", "mine")
			f.copyIn("a")
			f.delete(key)
		},
		"by a marker, which then goes with its version": func(f *fixture) {
			f.keepVersions()
			f.copyIn("a")
			f.delete(key)
			f.encode(counts{})
			versions, err := f.store.ListVersions(f.Context(), "photos", store.UploadListOptions{ListOptions: store.ListOptions{Limit: 9}})
			f.must(err)
			f.delete(store.Deletion{Name: "a", VersionID: versions.Objects[1].VersionID}, store.Deletion{Name: "a", VersionID: versions.Objects[0].VersionID})
		},
		"each version, from the newest": func(f *fixture) {
			f.keepVersions()
			f.copyIn("a")
			f.add("a", "second")
			f.encode(counts{copied: 1})
			f.delete(store.Deletion{Name: "a", VersionID: f.holds("a", "second").VersionID})
			f.encode(counts{kept: 1})
			f.delete(store.Deletion{Name: "a", VersionID: f.holds("a", "a").VersionID})
		},
		"with its bucket": func(f *fixture) {
			f.copyIn("a")
			f.delete(key)
			f.must(f.store.DeleteBucket(f.Context(), "photos"))
		},
		"of a source that is then renamed": func(f *fixture) {
			f.copyIn("a")
			f.delete(key)
			f.source.Name = "renamed"
		},
		"a copy of a version that came after the listing": func(f *fixture) {
			f.add("a", "listed")
			f.intercept(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
				f.onGet.Store(nil)
				f.add("a", "served")
				server.ServeHTTP(w, r)
			})
			f.encode(counts{copied: 1})
			f.delete(key)
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			deleteIt(f)
			_, before := f.store.HeadBucket(t.Context(), "photos")
			for range 2 {
				if r := f.encode(counts{}); r.Dismissed != 1 || r.Scanned != 1 {
					t.Errorf("report %+v", r)
				}
			}
			if _, after := f.store.HeadBucket(t.Context(), "photos"); (before == nil) != (after == nil) {
				t.Error("the bucket is back")
			}
			f.add("a", "changed")
			f.encode(counts{copied: 1})
			f.holds("a", "changed")
			f.remembers()
		})
	}
}

func TestASlowRunDoesNotBringBackWhatWasCopiedAndDeletedMeanwhile(t *testing.T) {
	for _, content := range []string{"packed", large} {
		t.Run(fmt.Sprint(len(content)), func(t *testing.T) {
			f := newFixture(t)
			f.add("a", content)
			f.intercept(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
				f.onGet.Store(nil)
				f.succeed(Options{})
				f.delete(store.Deletion{Name: "a"})
				server.ServeHTTP(w, r)
			})
			f.encode(counts{})
			f.lacks("a")
		})
	}
}

func TestADeletionIsForgottenWithItsOriginalOrOnRequest(t *testing.T) {
	f := newFixture(t)
	f.copyIn("a", "b", "c")
	f.delete(store.Deletion{Name: "a"}, store.Deletion{Name: "b"}, store.Deletion{Name: "c"})
	f.succeed(Options{Wrap: listingOnly(1, nil)})
	f.remembers("a", "b", "c")
	f.remove("a", "c")
	f.encode(counts{})
	f.remembers("b")
	f.succeed(Options{CopyDeleted: true})
	f.hasOnly("b")
	f.remembers()
}

func TestARunDoesNotUndoARestore(t *testing.T) {
	f := newFixture(t)
	f.source.Mirror = true
	f.copyIn("deleted", "kept", "spoilt")
	good := f.moment()
	f.remove("deleted")
	f.add("spoilt", "garbage")
	f.encode(counts{copied: 1, unchanged: 1})
	f.lacks("deleted")
	f.restore(good)
	f.encode(counts{unchanged: 1, kept: 1})
	f.holds("deleted", "deleted")
	f.holds("spoilt", "spoilt")
}

func TestAMirrorDeletesOnlyItsOwnUntouchedCopies(t *testing.T) {
	f := newFixture(t)
	f.source.Name, f.source.TargetPrefix = "rival", "in/"
	f.copyIn("rival's")
	f.remove("rival's")
	f.source.Name = "inbox"
	f.copyIn("a", "b", "gone", "overwritten", "raced", "tagged", "y", "z")
	f.remove("gone", "overwritten", "raced", "tagged", "z")
	f.write("in/overwritten", "mine")
	f.write("in/written", "mine")
	f.must(f.store.SetTags(t.Context(), "photos", "in/tagged", map[string]string{"keep": "yes"}))
	if r := f.succeed(Options{}); r.Deleted != 0 {
		t.Errorf("it deleted %d without mirror", r.Deleted)
	}

	f.source.Mirror = true
	f.intercept(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if strings.HasSuffix(r.URL.Path, "/raced") {
			f.write("in/raced", "mine")
		}
		server.ServeHTTP(w, r)
	})
	if r := f.succeed(Options{}); r.Deleted != 2 {
		t.Errorf("it deleted %d, want 2", r.Deleted)
	}
	f.hasOnly("in/a", "in/b", "in/overwritten", "in/raced", "in/rival's", "in/tagged", "in/written", "in/y")
	f.remembers("in/raced")
}

func TestAMirrorLeavesALockedVersionBehindAMarker(t *testing.T) {
	f := newFixture(t)
	f.source.Mirror = true
	settings := store.Settings{Versioning: state.Enabled, Locking: true, Retention: state.DefaultRetention{Mode: format.Compliance, Days: 1}}
	f.must(f.store.CreateBucketWith(t.Context(), "photos", settings))
	f.copyIn("a", "b")
	id := f.holds("a", "a").VersionID
	f.remove("a")
	f.succeed(Options{})
	f.hasOnly("b")
	f.remembers()
	_, err := f.store.GetVersion(t.Context(), "photos", "a", id, nil)
	f.must(err)
}

func TestAMirrorStopsIfItsSourceIsMostlyGone(t *testing.T) {
	for name, others := range map[string][]string{"empty": nil, "another bucket's objects": {"m", "n", "o", "p"}} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.source.Mirror, f.source.AllowDeletions = true, 2
			f.copyIn("a", "b", "c")
			f.remove("a", "b", "c")
			for _, key := range others {
				f.add(key, key)
			}
			for _, options := range []Options{{}, {Worker: 1, Workers: 2}, {Workers: 2}, {DryRun: true}} {
				r, err := f.runWith(options)
				if err == nil || !strings.Contains(err.Error(), "3 of its 3 copies") || !strings.Contains(err.Error(), "allowDeletions to 3") || options.DryRun != (r.Deleted == 3) {
					t.Errorf("got %+v, %v", r, err)
				}
				f.hasOnly("a", "b", "c")
			}
			f.source.AllowDeletions = 3
			f.succeed(Options{})
			f.hasOnly(others...)
		})
	}
}

// cutSource ends its listings after some names: with a failure, or as if that were all.
type cutSource struct {
	Source
	names   int
	failure error
}

func listingOnly(names int, failure error) func(Source) Source {
	return func(from Source) Source { return cutSource{from, names, failure} }
}

func (s cutSource) List(ctx context.Context, prefix, after string, limit int) (member.Page, error) {
	if after != "" && s.failure != nil {
		return member.Page{}, s.failure
	}
	page, err := s.Source.List(ctx, prefix, after, min(limit, s.names))
	page.More = page.More && s.failure != nil
	return page, err
}

func TestAListingThatFailsOrIsCutIsNoDeletion(t *testing.T) {
	f := newFixture(t)
	f.source.Mirror, f.source.AllowDeletions = true, 100
	f.copyIn("a", "b", "c")
	if _, err := f.runWith(Options{Wrap: listingOnly(2, errors.New("reset"))}); err == nil {
		t.Error("a failed listing passed")
	}
	if r := f.succeed(Options{Wrap: listingOnly(2, nil)}); !strings.Contains(fmt.Sprint(r.Warnings), "listing left out") {
		t.Errorf("warnings %q", r.Warnings)
	}
	f.intercept(func(w http.ResponseWriter, r *http.Request, _ http.Handler) { http.NotFound(w, r) })
	if _, err := f.runWith(Options{Wrap: listingOnly(2, nil)}); err == nil {
		t.Error("a proxy's 404 passed")
	}
	f.hasOnly("a", "b", "c")
}

func TestWorkersMirrorEvenIfOneShareIsAllGone(t *testing.T) {
	f := newFixture(t)
	f.source.Mirror = true
	keys := strings.Split("abcdefghijkl", "")
	for _, key := range keys {
		f.add(key, key)
	}
	runAll := func() (deleted int64) {
		for worker := range 3 {
			deleted += f.succeed(Options{Worker: worker, Workers: 3}).Deleted
		}
		return deleted
	}
	runAll()
	f.remove("a", "b", "c", "d", "h", "l")
	if deleted := runAll(); deleted != 6 {
		t.Errorf("they deleted %d, want 6", deleted)
	}
	f.hasOnly("e", "f", "g", "i", "j", "k")
}
