package encode

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// The second source runs by itself, as in its own Job.
func TestTwoSourcesCannotHideEachOthersObjects(t *testing.T) {
	f := newFixture(t)
	for _, key := range []string{"newer", "older", "same"} {
		f.add(key, "first")
	}
	f.encode(counts{copied: 3})

	f.source.Name, f.source.Bucket = "second", "second"
	f.must(f.inbox.MakeBucket(t.Context(), "second", minio.MakeBucketOptions{}))
	for key, content := range map[string]string{"newer": "other", "older": "other", "same": "first", "own": "other"} {
		_, err := f.inbox.PutObject(t.Context(), "second", key, strings.NewReader(content), 5, minio.PutObjectOptions{DisableContentSha256: true})
		f.must(err)
	}
	for key, age := range map[string]time.Duration{"newer": -time.Hour, "older": time.Hour, "same": time.Hour} {
		f.must(os.Chtimes(filepath.Join(f.dir, "..", "second", key), time.Time{}, time.Now().Add(-age)))
	}
	for _, failure := range f.encode(counts{copied: 1, unchanged: 1, failed: 2}).Failures {
		if !strings.Contains(failure.Error, `source "inbox"`) || !strings.Contains(failure.Error, "targetPrefix") {
			t.Errorf("%+v names no source and no way out", failure)
		}
	}
	f.holds("newer", "first")
	f.holds("older", "first")

	f.source.TargetPrefix = "second/"
	f.encode(counts{copied: 4})
	f.holds("second/older", "other")
}

func TestMayReplace(t *testing.T) {
	then := time.Unix(1_700_000_000, 0)
	entry := member.Entry{Size: 1, ETag: "a", Modified: then}
	other := member.Entry{Size: 1, ETag: "b", Modified: then}
	origin := originOf("inbox", entry)
	if origin != 0xf6cab1ba15bb15c8 {
		t.Errorf("the origin is now %#x, so every pool would copy its sources again", origin)
	}
	inbox := copier{run: &run{names: map[uint64]string{state.MarkOf("inbox"): "inbox", state.MarkOf("rival"): "rival"}}, source: pool.Source{Name: "inbox"}}
	for name, c := range map[string]struct {
		origin uint64
		age    time.Duration
		want   error
	}{
		"the same version":             {origin, time.Hour, errUnchanged},
		"the same, by an earlier name": {originOf("old", entry), time.Hour, errUnchanged},
		"a later copy of another":      {originOf("inbox", other), -time.Hour, nil},
		"another source's, later":      {originOf("rival", other), -time.Hour, errTaken},
		"another source's, earlier":    {originOf("rival", other), time.Hour, errTaken},
		"a former source's, later":     {originOf("old", other), -time.Hour, errKept},
		"a former source's, earlier":   {originOf("old", other), time.Hour, nil},
		"a client's, later":            {0, -time.Hour, errKept},
		"a client's, at the same time": {0, 0, errKept},
		"a client's, perhaps earlier":  {0, 4 * time.Second, errKept},
		"a client's, earlier":          {0, time.Hour, nil},
	} {
		if got := inbox.mayReplace(store.ObjectInfo{Origin: c.origin, Modified: then.Add(-c.age)}, entry, 0); !errors.Is(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}
