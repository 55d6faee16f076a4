package encode

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/jobs/collect"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

var longAgo = time.Date(2020, 2, 3, 4, 5, 6, 0, time.UTC)

// addOld uploads an object in a part, dates it long ago, and returns its ETag.
func (f *fixture) addOld(key, content string) string {
	f.Helper()
	core, ctx := minio.Core{Client: f.inbox}, f.Context()
	id, err := core.NewMultipartUpload(ctx, "inbox", key, minio.PutObjectOptions{})
	f.must(err)
	part, err := core.PutObjectPart(ctx, "inbox", key, id, 1, strings.NewReader(content), int64(len(content)), minio.PutObjectPartOptions{DisableContentSha256: true})
	f.must(err)
	info, err := core.CompleteMultipartUpload(ctx, "inbox", key, id, []minio.CompletePart{{PartNumber: 1, ETag: part.ETag}}, minio.PutObjectOptions{})
	f.must(err)
	f.must(os.Chtimes(filepath.Join(f.dir, key), longAgo, longAgo))
	return info.ETag
}

func TestPreserveKeepsTheTimeAndTheETag(t *testing.T) {
	f := newFixture(t)
	contents := map[string]string{"earlier": "a", "packed": "b", "large": large}
	etags := map[string]string{"earlier": f.addOld("earlier", "a")}
	f.encode(counts{copied: 1})
	if o := f.holds("earlier", "a"); o.Modified.Equal(longAgo) || o.ETag == etags["earlier"] {
		t.Errorf("without preserve: %+v", o.ObjectInfo)
	}
	f.source.Preserve = true
	etags["packed"], etags["large"] = f.addOld("packed", "b"), f.addOld("large", large)
	f.encode(counts{copied: 3})
	f.encode(counts{unchanged: 3})
	for key, content := range contents {
		if o := f.holds(key, content); !o.Modified.Equal(longAgo) || o.ETag != etags[key] || !strings.HasSuffix(o.ETag, "-1") {
			t.Errorf("got %+v, want the ETag %s", o.ObjectInfo, etags[key])
		}
	}
	_, err := f.store.Copy(t.Context(), "photos", "copy", store.CopyOptions{
		FromBucket: "photos", FromName: "packed", Attributes: func(o *store.Object) (store.Attributes, error) { return o.Attributes, nil },
	})
	f.must(err)
	if o := f.holds("copy", "b"); o.Modified.Equal(longAgo) || o.ETag != etags["packed"] {
		t.Errorf("a client's copy is %+v", o.ObjectInfo)
	}
}

func TestPreserveLeavesOutETagsThatWouldMislead(t *testing.T) {
	c := &copier{}
	c.source.Preserve = true
	for etag, kept := range map[string]bool{"0x8D4BCC2E4835CD0": true, strings.Repeat("a", 32): false, `a", "b`: false, "a\r\nb": false, "*": false} {
		entry := member.Entry{ETag: etag, Modified: longAgo}
		if got := c.preserved(entry, member.Object{Entry: entry, Header: http.Header{}}); (got.ETag == etag) != kept {
			t.Errorf("of %q it keeps %q", etag, got.ETag)
		}
	}
}

func TestRulesCountTheOriginalsAgeAndLocksTheCopys(t *testing.T) {
	f := newFixture(t)
	f.source.Preserve = true
	settings := store.Settings{Versioning: state.Enabled, Locking: true, Retention: state.DefaultRetention{Mode: format.Compliance, Days: 1}}
	f.must(f.store.CreateBucketWith(t.Context(), "photos", settings))
	f.addOld("old", "old")
	f.copyIn("new")
	if until := time.UnixMilli(f.holds("old", "old").Lock.Until); until.Before(time.Now()) {
		t.Errorf("it is locked until %s", until)
	}
	const rule = "<LifecycleConfiguration><Rule><ID>a</ID><Status>Enabled</Status><Filter></Filter><Expiration><Days>30</Days></Expiration></Rule></LifecycleConfiguration>"
	f.must(f.store.Configure(t.Context(), state.Configure{Bucket: "photos", Documents: map[string]string{state.Lifecycle: rule}}))
	_, err := collect.Run(t.Context(), f.pool, collect.Options{})
	f.must(err)
	f.encode(counts{unchanged: 1})
	f.hasOnly("new")
}

func TestARestoreGoesByWhenTheCopyWasMade(t *testing.T) {
	f := newFixture(t)
	f.source.Preserve = true
	f.keepVersions()
	etag := f.addOld("a", "a")
	f.encode(counts{copied: 1})
	copied := f.moment()
	f.delete(store.Deletion{Name: "a"})
	f.restore(longAgo.AddDate(1, 0, 0))
	f.lacks("a")
	f.restore(copied)
	if o := f.holds("a", "a"); o.ETag != etag || o.Modified.Before(copied) {
		t.Errorf("got %+v, want a new version with the ETag %s", o.ObjectInfo, etag)
	}
}
