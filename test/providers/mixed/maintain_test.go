//go:build providers

package mixed_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/providers"
)

func TestAPoolLooksAfterItselfWithNoCluster(t *testing.T) {
	t.Parallel()
	w := newWorld(t, providers.SeaweedFS, providers.GarageOnSQLite, providers.MinIO)
	// One member has a server of its own, so that it can die alone.
	w.sites["annex"] = providers.Start(t, providers.MinIO)
	w.config.Backends = append(w.config.Backends, w.sites["annex"].Backend("annex"))
	w.config.Groups[1].Members[0].Backend = "annex"
	w.config.Spares = []pool.Location{{Backend: "west", Bucket: "spare"}}
	w.config.Sources = []pool.Source{{Name: "inbox", Location: pool.Location{Backend: "north", Bucket: "inbox"}, TargetBucket: bucket}}
	w.edits = []string{
		"\nspec:\n", "\nspec:\n  probeInterval: 1s\n  repair: {replaceAfter: 3s}\n",
		"targetBucket:", "interval: 2s, targetBucket:",
	}
	source := w.site("north")
	must(t, source.MakeBucket(t.Context(), "inbox", minio.MakeBucketOptions{}))
	w.put(source, "inbox", "copied", 300_000)
	gateway, stop := w.serve("--maintain")
	w.awaitHealthyAndCurrent(gateway, 1)
	w.put(gateway, bucket, "written", 2<<20)

	wiped := w.config.Groups[0].Members[1]
	for file := range w.site(wiped.Backend).ListObjectsIter(t.Context(), wiped.Bucket, minio.ListObjectsOptions{Recursive: true}) {
		must(t, file.Err)
		must(t, w.site(wiped.Backend).RemoveObject(t.Context(), wiped.Bucket, file.Key, minio.RemoveObjectOptions{}))
	}
	must(t, w.sites["annex"].Lose())
	w.put(source, "inbox", "copied", 400_000)
	w.put(source, "inbox", "added", 5000)
	w.awaitHealthyAndCurrent(gateway, 0)
	stop()
	run[any](w, 0, "status", "--exit-code")

	// With the third site away too, reads need what was rebuilt.
	must(t, w.sites["north"].Lose())
	gateway, _ = w.serve()
	w.expectObjects(gateway)
}

// awaitHealthyAndCurrent only looks: status changes nothing.
func (w *world) awaitHealthyAndCurrent(gateway *minio.Client, spares int) {
	w.Helper()
	obstacle := func() string {
		for key, data := range w.objects {
			if info, err := gateway.StatObject(w.Context(), bucket, key, minio.StatObjectOptions{}); err != nil || info.Size != int64(len(data)) {
				return fmt.Sprintf("%s has %d bytes, and error %v", key, info.Size, err)
			}
		}
		got := run[struct {
			State  string
			Spares []any
			Groups any
		}](w, 0, "status")
		if got.State != "Healthy" || len(got.Spares) != spares {
			return fmt.Sprint(got)
		}
		return ""
	}
	deadline := time.Now().Add(4 * time.Minute)
	for left := obstacle(); left != ""; left = obstacle() {
		if time.Now().After(deadline) {
			w.Fatal(left)
		}
		time.Sleep(time.Second)
	}
	w.expectObjects(gateway)
}
