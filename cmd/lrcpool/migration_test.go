package main

import (
	"bytes"
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/lrcpool/lrcpool/internal/jobs/encode"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

func TestAMigrationIsRehearsedVerifiedAndSalvaged(t *testing.T) {
	p, ctx := pooltest.ThreeSite(t), t.Context()
	from := pool.Location{Backend: p.Config.Backends[0].Name, Bucket: "inbox"}
	p.Config.Sources = []pool.Source{{Name: "inbox", Location: from, TargetBucket: "photos", Mirror: true, Preserve: true}}
	inbox := pooltest.Client(t, p.Config.Backends[0])
	st.Must(t, inbox.MakeBucket(ctx, "inbox", minio.MakeBucketOptions{}))
	longAgo := time.Date(2020, 2, 3, 4, 5, 6, 0, time.UTC)
	add := func(key string, size int) string {
		options := minio.PutObjectOptions{DisableContentSha256: true, PartSize: 5 << 20}
		_, err := inbox.PutObject(ctx, "inbox", key, bytes.NewReader(st.Bytes(1, size)), int64(size), options)
		st.Must(t, err)
		path := filepath.Join(p.Dir(from), key)
		st.Must(t, os.Chtimes(path, longAgo, longAgo))
		return path
	}
	add("gone", 10)
	add("parts", 5<<20+1)
	rotten := add("rotten", 100_000)
	expectOutput(t, p.Config, "encode -f -", 0, "Copied 3 of 3")
	expectOutput(t, p.Config, "encode -f - --verify", 0, "Found 3 of 3 objects identical")
	expectOutput(t, p.Config, "encode -f - --verify --dry-run", exitInvalid, "give it alone")

	// No listing shows this change.
	st.Must(t, os.WriteFile(rotten, append(st.Bytes(1, 100_000)[:99_999], ^st.Bytes(1, 100_000)[99_999]), 0o600))
	st.Must(t, os.Chtimes(rotten, longAgo, longAgo))
	st.Must(t, inbox.RemoveObject(ctx, "inbox", "gone", minio.RemoveObjectOptions{}))
	add("new\u202e\n", 10)
	before := writeTimes(t, p)
	expectOutput(t, p.Config, "encode -f - --dry-run", 0, `Would copy "photos/new\u202e\n".`, `Would delete "photos/gone".`, "Would copy 1 of 3", "Would delete 1 copies")
	expectOutput(t, p.Config, "encode -f - --verify", 1, `lacks "photos/new\u202e\n"`, `other bytes at "photos/rotten"`, `original of "photos/gone"`, "3 keys differ")
	var found []string
	for _, worker := range []string{"0", "1"} {
		_, stdout, _ := commandLine(t, "lrcpool encode -f - --verify -o json --workers 2 --worker "+worker, p.Config)
		var report encode.Report
		st.Must(t, json.Unmarshal([]byte(stdout), &report))
		for _, finding := range report.Findings {
			found = append(found, string(finding.Kind)+" "+finding.Object)
		}
	}
	slices.Sort(found)
	if got := strings.Join(found, ","); got != "different photos/rotten,extra photos/gone,missing photos/new\u202e\n" {
		t.Errorf("the workers found %q", got)
	}
	if !maps.EqualFunc(before, writeTimes(t, p), time.Time.Equal) {
		t.Error("the members have changed")
	}

	expectOutput(t, p.Config, "encode -f -", 0, "Copied 1 of 3", "Deleted 1 copies")
	expectOutput(t, p.Config, "scrub -f -", 0, "0 failed")
	dir := t.TempDir()
	expectOutput(t, p.Config, "salvage -f - --to "+dir, 0, "Copied 3 objects")
	info, err := os.Stat(filepath.Join(dir, "photos", "parts"))
	if err != nil || !info.ModTime().Equal(longAgo) {
		t.Errorf("salvage left %+v, %v", info, err)
	}
}
