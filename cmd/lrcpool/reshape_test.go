package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/collect"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

const shapedObjects, shapedSize = 4, 3 << 20

// A shapedPool starts as a [6, 3, 3] code on east and west, with a blob for each object.
type shapedPool struct {
	*pooltest.Pool
	t *testing.T
}

func newShapedPool(t *testing.T) shapedPool {
	p := pooltest.New(t, coder.Params{R: 2, Delta: 2, K: 3, N: 6})
	a := st.New(t, p, st.Options())
	for i := range shapedObjects {
		st.Put(t, a, fmt.Sprint("key", i), st.Bytes(byte(i), shapedSize))
	}
	st.Must(t, a.Close(t.Context()))
	return shapedPool{p, t}
}

// shaped puts further groups on the first backend. With no prefix it keeps the pool's members as far as they go.
func (p shapedPool) shaped(k, n int, prefix string) pool.Config {
	config := p.Config
	config.Code.K, config.Code.N = k, n
	config.Groups = locals3.Layout("test", config.Code).Groups
	for _, group := range config.Groups {
		for i, m := range group.Members {
			group.Members[i].Prefix = prefix
			if _, known := config.Backend(m.Backend); !known {
				group.Members[i].Backend = "east"
			}
		}
	}
	return config
}

// expect returns the standard output.
func (p shapedPool) expect(config pool.Config, line string, want int, parts ...string) string {
	p.t.Helper()
	code, stdout, stderr := commandLine(p.t, "lrcpool "+line, config)
	if code != want || slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(stdout+stderr, part) }) {
		p.t.Fatalf("%s: exit %d; want %d and %q\n%s%s", line, code, want, parts, stdout, stderr)
	}
	return stdout
}

func (p shapedPool) save(config pool.Config) string {
	path := filepath.Join(p.t.TempDir(), "pool.yaml")
	st.Must(p.t, os.WriteFile(path, fn.Must(manifest.RenderWithSecrets(config)), 0o600))
	return path
}

// finish collects as if the grace period were over, and runs the command for the last time.
func (p shapedPool) finish(config pool.Config, parts ...string) {
	p.t.Helper()
	later := st.Open(p.t, config, st.Later(pool.DefaultGrace+time.Hour))
	_, err := collect.Run(p.t.Context(), later, collect.Options{OnlyTrash: true})
	st.Must(p.t, err)
	st.Must(p.t, later.Close(p.t.Context()))
	p.expect(config, "reshape -f -", 0, append(parts, "nothing is left to do")...)
	p.requireObjects(config)
}

func (p shapedPool) requireObjects(config pool.Config) {
	p.t.Helper()
	a := st.Open(p.t, config, st.Options())
	for i := range shapedObjects {
		st.Expect(p.t, a, fmt.Sprint("key", i), st.Bytes(byte(i), shapedSize))
	}
	st.Must(p.t, a.Close(p.t.Context()))
}

func TestReshapeRecodesInBoundedSpaceAndSaysWhatIsLeft(t *testing.T) {
	p := newShapedPool(t)
	weaker := p.shaped(4, 6, "")
	p.expect(weaker, "repair -f -", 0, "repaired as it is", "lrcpool reshape")
	p.expect(weaker, "reshape -f - --no-edit", 0, "Moved 0 blobs")
	p.expect(weaker, "reshape -f -", exitInvalid, "--accept-tolerance to 1")
	p.expect(weaker, "reshape -f - --accept-tolerance 1 --extra-space 1 --concurrency 1", 0,
		"Recorded", "Moved 1 blobs", "Left to move: 3 blobs", "extra space", "Run it again after 2")

	path := filepath.Join(t.TempDir(), "report")
	p.expect(p.Config, "reshape -f - --no-edit --report-file "+path, 0, "Moved 3 blobs", "every blob has moved")
	var report maintain.WorkerReport
	st.Must(t, json.Unmarshal(fn.Must(os.ReadFile(path)), &report))
	if result := report.AddTo(nil); result.Objects != 3 || result.BytesWritten < 3*shapedSize*6/4 {
		t.Errorf("the operator is told %+v", result)
	}
	p.finish(weaker)
}

func TestReshapeFillsAnAddedGroupInOneRun(t *testing.T) {
	p := newShapedPool(t)
	longer := p.shaped(3, 9, "")
	p.expect(longer, "reshape -f -", 0, "repaired 4", "Moved 0 blobs", "nothing is left to do")
	p.expect(longer, "status -f - --exit-code", 0, "north")
}

func TestWorkersReshapeAtOnceOntoOtherMembers(t *testing.T) {
	p := newShapedPool(t)
	elsewhere, from := p.shaped(3, 6, "new/"), " --from "+p.save(p.Config)
	elsewhere.Groups[0].Name = "first"
	p.expect(elsewhere, "reshape -f -", exitFailure, "--from")
	var workers sync.WaitGroup
	var results [3]reshapeResult
	for i := range results {
		workers.Go(func() {
			code, stdout, stderr := commandLine(t, fmt.Sprint("lrcpool reshape -f - -o json --workers 3 --worker ", i, from), elsewhere)
			if err := json.Unmarshal([]byte(stdout), &results[i]); code != 0 || err != nil {
				t.Errorf("worker %d: exit %d, %v\n%s", i, code, err, stderr)
			}
		})
	}
	workers.Wait()
	if moved := results[0].Repaired + results[1].Repaired + results[2].Repaired; moved != shapedObjects {
		t.Fatalf("%d blobs have moved", moved)
	}
	p.expect(elsewhere, "repair -f - --group east", 0)
	p.expect(elsewhere, "scrub -f - --group east", 0)
	p.finish(elsewhere, "can be deleted: east/east-0.")
}
