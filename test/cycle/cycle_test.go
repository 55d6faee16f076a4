package cycle_test

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/fstest"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/cli/progress"
	"github.com/lrcpool/lrcpool/internal/cli/status"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/encode"
	"github.com/lrcpool/lrcpool/internal/jobs/repair"
	"github.com/lrcpool/lrcpool/internal/jobs/scrub"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
	"github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// oddField is the paper's [19, 7] code over GF(17).
var oddField = coder.Params{Q: 17, R: 2, Delta: 3, K: 7, N: 19}

func TestCycle(t *testing.T) {
	t.Parallel()
	for name, params := range map[string]coder.Params{"three sites": locals3.ThreeSite(), "odd field": oddField} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, params)
			w.fill()
			// With these the small objects are enough for a pack.
			for i := range 27 {
				w.add(w.backend("east"), w.config.Sources[0].Bucket, fmt.Sprint("small/", i), 100*i)
			}
			if r := report[encode.Report](w, "encode"); r.Copied != int64(len(w.objects)) {
				t.Fatalf("encode: %+v", r)
			}
			if r := report[encode.Report](w, "encode"); r.Unchanged != int64(len(w.objects)) {
				t.Fatalf("encode again: %+v", r)
			}
			first := w.config.Groups[0].Members[0]
			if files := w.list(w.backend(first.Backend), first.Bucket, first.Prefix); len(files) >= len(w.objects) {
				t.Errorf("a member has %d files for %d objects, so they are not packed", len(files), len(w.objects))
			}
			tolerance := report[status.Report](w, "status").Code.D - 1
			w.expectState("Healthy", tolerance)
			server, endpoint := w.serve()
			gateway := pooltest.Client(t, endpoint)
			w.verify(gateway)

			repairsLocally(w, tolerance)
			survivesASite(w, gateway, tolerance)
			if metrics := server.fetch("/metrics"); !regexp.MustCompile(`(?m)^lrcpool_degraded_reads_total [1-9]`).MatchString(metrics) {
				t.Error("no degraded read was counted")
			}
			server.stop()
			scrubMends(w)
			w.expectState("Healthy", tolerance)
		})
	}
}

func repairsLocally(w *world, tolerance int) {
	w.wipe(w.config.Groups[0].Members[1])
	w.expectState("Degraded", tolerance-1)
	r := report[repair.Report](w, "repair", "--group", "east")
	if ratio := float64(r.BytesReadInGroup) / float64(r.BytesWritten); r.BytesReadOutsideGroup != 0 || !(ratio > 1 && ratio < 1.1*float64(w.config.Code.R)) {
		w.Fatalf("repair of one member: %+v", r)
	}
	w.expectState("Healthy", tolerance)
}

func survivesASite(w *world, gateway *minio.Client, tolerance int) {
	w.westDown.Store(true)
	w.add(gateway, targetBucket, "written without west", 300_000)
	w.wipe(w.config.Groups[0].Members[0])
	w.verify(gateway)

	w.westDown.Store(false)
	for _, member := range w.config.Groups[1].Members {
		w.wipe(member)
	}
	if r := report[repair.Report](w, "repair"); r.BytesReadOutsideGroup == 0 {
		w.Fatalf("repair of a whole site: %+v", r)
	}
	w.expectState("Healthy", tolerance)
	// Without the site north, reads need what was rebuilt.
	for _, member := range w.config.Groups[2].Members {
		w.wipe(member)
	}
	w.verify(gateway)
	report[repair.Report](w, "repair")
}

func scrubMends(w *world) {
	member := w.config.Groups[0].Members[2]
	client := w.backend(member.Backend)
	shards := fn.Filter(w.list(client, member.Bucket, ""), func(file minio.ObjectInfo) bool { return strings.Contains(file.Key, "/blobs/") })
	shard := slices.MaxFunc(shards, func(a, b minio.ObjectInfo) int { return cmp.Compare(a.Size, b.Size) })
	good, _, err := download(w.T, client, member.Bucket, shard.Key)
	w.must(err)
	flipped := slices.Clone(good)
	flipped[len(flipped)/2] ^= 1
	w.upload(client, member.Bucket, shard.Key, flipped)

	if r := report[scrub.Report](w, "scrub"); r.Damaged != 1 || r.Repaired != 1 {
		w.Fatalf("scrub of a flipped bit: %+v", r)
	}
	if mended, _, err := download(w.T, client, member.Bucket, shard.Key); !slices.Equal(mended, good) {
		w.Fatalf("the shard was not restored: %v", err)
	}
}

// The pool is recovered from a member that its first manifest never named.
func TestRecoverFromOneMember(t *testing.T) {
	t.Parallel()
	w := newWorld(t, locals3.ThreeSite())
	w.fill()
	report[encode.Report](w, "encode")
	member := &w.config.Groups[0].Members[1]
	w.wipe(*member)
	member.Bucket = pooltest.BucketName()
	w.save()
	report[repair.Report](w, "repair")
	w.expectState("Healthy", 6)

	east := w.config.Backends[0]
	text := string(w.output([]string{"AWS_ACCESS_KEY_ID=" + east.Keys.AccessKeyID, "AWS_SECRET_ACCESS_KEY=" + east.Keys.SecretAccessKey},
		"recover", "--endpoint", east.Endpoint, "--bucket", member.Bucket, "--prefix", strings.TrimSuffix(member.Prefix, "/")))
	if strings.Contains(text, east.Keys.SecretAccessKey) {
		t.Error("the manifest holds a secret")
	}
	if !strings.Contains(text, "\n  format: 3\n") {
		t.Error("the manifest does not give the format")
	}
	for _, backend := range w.config.Backends {
		text += fmt.Sprintf("---\n{apiVersion: v1, kind: Secret, metadata: {name: %s}, stringData: {AWS_ACCESS_KEY_ID: %q, AWS_SECRET_ACCESS_KEY: %q}}\n",
			backend.Name, backend.Keys.AccessKeyID, backend.Keys.SecretAccessKey)
	}
	w.must(os.WriteFile(w.file, []byte(text), 0o600))
	w.expectState("Healthy", 6)

	w.westDown.Store(true)
	server, endpoint := w.serve()
	endpoint.Keys = pool.Keys{}
	if _, _, err := download(t, pooltest.Client(t, endpoint), targetBucket, "a dir/é+=1"); minio.ToErrorResponse(err).Code != minio.AccessDenied {
		t.Errorf("an anonymous read: %v", err)
	}
	endpoint.Keys = server.offeredKeys()
	w.verify(pooltest.Client(t, endpoint))
	server.stop()
	if strings.Contains(server.text(), endpoint.Keys.SecretAccessKey) {
		t.Error("serve printed its secret key")
	}
}

func TestMoveToAPoolWithAnotherCode(t *testing.T) {
	t.Parallel()
	old := newWorld(t, locals3.ThreeSite())
	oldServer, endpoint := old.serve()
	gateway := pooltest.Client(t, endpoint)
	old.must(gateway.MakeBucket(t.Context(), targetBucket, minio.MakeBucketOptions{}))
	// A server backed by files could not hold these keys.
	for i, key := range []string{"a", "a/b", "a//b", "../up", "/root", "a b", "tab\there", strings.Repeat("é", 512), "parts"} {
		old.add(gateway, targetBucket, key, i*700_000)
	}

	w := newWorld(t, oddField)
	w.objects = old.objects
	w.config.Backends = append(w.config.Backends, endpoint)
	w.config.Sources[0].Location = pool.Location{Backend: endpoint.Name, Bucket: targetBucket}
	w.save()
	report[encode.Report](w, "encode")
	// Clients go on with the old pool, and a second pass takes only their writes.
	old.add(gateway, targetBucket, "a/b", 700_000)
	old.add(gateway, targetBucket, "late", 10)
	if r := report[encode.Report](w, "encode"); r.Copied != 2 || r.Unchanged != int64(len(w.objects)-2) {
		t.Errorf("encode again: %+v", r)
	}
	oldServer.stop()
	_, endpoint = w.serve()
	w.verify(pooltest.Client(t, endpoint))
}

func TestKilledEncodeResumes(t *testing.T) {
	t.Parallel()
	w := newWorld(t, locals3.ThreeSite())
	// An object that might go into a pack would wait until the large one had begun.
	const loose = store.MaxPacked + 1
	for i, size := range []int{loose, loose, loose, 64 << 20} {
		w.add(w.backend("east"), w.config.Sources[0].Bucket, fmt.Sprint(i), size)
	}
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		slow := start(t, nil, "encode", "-f", w.file, "--concurrency", "1", "--bandwidth", "6M", "--metrics-listen", "127.0.0.1:0")
		eventually(t, "the last object", func() bool {
			var state progress.State
			w.must(json.Unmarshal([]byte(slow.fetch("/progress")), &state))
			return state.Done == 3 && state.Total == 4 && state.Bytes > 3*loose
		})
		if code := slow.end(signal); signal == syscall.SIGTERM && code != 143 {
			t.Errorf("exit %d on SIGTERM, want 143", code)
		}
	}
	if r := report[encode.Report](w, "encode"); r.Copied != 1 || r.Unchanged != 3 {
		t.Errorf("encode after a kill: %+v", r)
	}
	_, endpoint := w.serve()
	w.verify(pooltest.Client(t, endpoint))
}

func TestServeFollowsItsManifest(t *testing.T) {
	t.Parallel()
	w := newWorld(t, locals3.ThreeSite())
	w.fill()
	report[encode.Report](w, "encode")
	// West's keys are stale at first, and the pool will need west.
	good := w.config.Backends[1].Keys
	w.config.Backends[1].Keys.SecretAccessKey = "stale"
	w.save()
	server, endpoint := w.serve()
	server.fetch("/healthz")
	server.fetch("/readyz")
	before := pooltest.Client(t, endpoint)

	w.config.Grace = time.Second
	w.save()
	server.await("not in force")
	w.verify(before)

	w.config.Backends[1].Keys, w.config.Grace = good, 0
	w.config.Gateway.Keys.SecretAccessKey = "rotated-secret-key"
	w.save()
	server.await("reloaded the manifest")
	for _, member := range w.config.Groups[2].Members {
		w.wipe(member)
	}
	endpoint.Keys = w.config.Gateway.Keys
	w.verify(pooltest.Client(t, endpoint))
	if _, err := before.ListBuckets(t.Context()); minio.ToErrorResponse(err).Code != minio.SignatureDoesNotMatch {
		t.Errorf("the old key: %v", err)
	}
}

func TestStatusWatch(t *testing.T) {
	t.Parallel()
	w := newWorld(t, locals3.ThreeSite())
	report[encode.Report](w, "encode")
	watch := start(t, nil, "status", "-f", w.file, "--watch")
	watch.await("is Healthy")
	w.westDown.Store(true)
	watch.await(`west +✕ ✕ ✕ ✕ ✕ +0/5 healthy`)
	watch.stop()
}

func TestDemoStays(t *testing.T) {
	t.Parallel()
	files := fstest.MapFS{"bin/large": {Data: storetest.Bytes(0, 9<<20)}}
	for i := range 12 {
		files[fmt.Sprintf("doc/%d/a file", i)] = &fstest.MapFile{Data: storetest.Bytes(byte(i), i*1000)}
	}
	dir := t.TempDir()
	storetest.Must(t, os.CopyFS(dir, files))
	// With no PATH and in an empty directory, it has only its binary.
	demo := start(t, nil, "demo", "--stay", "--files", dir)
	demo.await(`Measured reads: [1-9][0-9.]* [KM]iB inside its group \(east\), 0 B outside`)
	w := &world{T: t, file: demo.await(`lrcpool status -f (\S+)`)}
	w.expectState("Healthy", 6)
	page, err := http.Get(demo.await(`status page at (\S+)`))
	w.must(err)
	text, err := io.ReadAll(page.Body)
	w.must(errors.Join(err, page.Body.Close()))
	if !strings.Contains(string(text), " · lrcpool</title>") {
		t.Errorf("the demo's page is %q", text)
	}
	gateway := pooltest.Client(t, pool.Backend{Endpoint: demo.await(`--endpoint-url (\S+)`), Keys: demo.offeredKeys()})
	got, _, err := download(t, gateway, "files", "bin/large")
	w.must(err)
	if !slices.Equal(got, files["bin/large"].Data) {
		t.Error("the demo's copy of a file differs")
	}
	demo.stop()
	demo.await(`Cleaning up`)
	if _, err := os.Stat(w.file); !os.IsNotExist(err) {
		t.Errorf("the demo left its data: %v", err)
	}
}
