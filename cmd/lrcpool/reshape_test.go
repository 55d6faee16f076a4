package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/cli/plan"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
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
	p.expect(elsewhere, "status -f - --exit-code", 0, "every blob has moved", "east/east-0 is needed until the reshape ends")
	p.finish(elsewhere, "east/east-0 can go: delete lrcpool/ in that bucket")
}

func (p shapedPool) forecast(config pool.Config, flags string) (f plan.Forecast) {
	p.t.Helper()
	st.Must(p.t, json.Unmarshal([]byte(p.expect(config, "reshape -f - --dry-run -o json "+flags, 0)), &f))
	return f
}

// near allows for labels and entries.
func near[T int64 | float64](got, want T) bool {
	return math.Abs(float64(got-want)) <= float64(want)/100
}

// filesOf lists those of some members.
func (p shapedPool) filesOf(slots []pool.Slot) (paths []string) {
	for _, slot := range slots {
		st.Must(p.t, filepath.WalkDir(filepath.Join(p.Dir(slot.Location), format.RootDir), func(path string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() {
				paths = append(paths, path)
			}
			return nil
		}))
	}
	return paths
}

func TestADryRunForeseesAReshapeAndChangesNothing(t *testing.T) {
	const total, shard = shapedObjects * shapedSize, shapedObjects * shapedSize / 3
	p := newShapedPool(t)
	before, weaker := p.filesOf(p.Config.Slots()), p.shaped(4, 6, "")
	p.expect(weaker, "reshape -f - --dry-run", 0, "2 before, 1 during, 1 after", "NEEDED", "--accept-tolerance 1", "12.6 MB in 4 blobs")
	p.expect(weaker, "reshape -f - --prices r2", exitInvalid, "--dry-run")
	p.expect(weaker, "reshape -f - --dry-run --jobs-at south", exitInvalid, "east, west, outside")

	// At a dollar a byte the cost is what is read, since what is written comes from outside.
	f := p.forecast(weaker, "--accept-tolerance 1 --extra-space 5Mi --jobs-at outside --prices egress=1e12")
	if !f.Accepted || f.Weakening == "" || !near(f.Bytes, total) || f.GracePeriods != 3 || !near(f.ExtraBytes, 10<<20) || !near(f.Dollars, total) {
		t.Errorf("a recode: %+v", f)
	}
	if east := f.Backends[0]; !near(east.Work.Written, total*3/4) || !near(east.BytesBefore, total) || !near(east.BytesAfter, total*3/4) {
		t.Errorf("a recode, at east: %+v", east)
	}
	f = p.forecast(p.shaped(3, 9, ""), "")
	if f.Bytes != 0 || !near(f.FillBytes, 3*shard) || f.DrainBytes != 0 || f.ExtraBytes != 0 || f.Tolerance.During != 2 || f.Tolerance.After != 5 {
		t.Errorf("an added group: %+v", f)
	}
	f = p.forecast(p.replacing(), "")
	if f.Bytes != 0 || f.FillBytes != 0 || !near(f.DrainBytes, shard) || !near(f.Backends[0].Work.Read, shard) || f.Weakening != "" {
		t.Errorf("a drain: %+v", f)
	}
	if after := p.filesOf(p.Config.Slots()); len(before) == 0 || !slices.Equal(before, after) {
		t.Errorf("the files were %q, and are %q", before, after)
	}
}

func (p shapedPool) replacing() pool.Config {
	config := p.shaped(3, 6, "")
	config.Groups[0].Members[0].Bucket = "successor"
	return config
}

func TestStatusFollowsADrainAndARecode(t *testing.T) {
	p := newShapedPool(t)
	replaced := p.replacing()
	p.expect(replaced, "status -f -", 0, "has yet to take in east/successor, so keep", `"lrcpool repair"`)
	a := st.Open(t, replaced, st.Options())
	_, err := a.Reconfigure(t.Context(), replaced, admin.Edit{})
	st.Must(t, errors.Join(err, a.Close(t.Context())))
	if text := p.expect(replaced, "status -f -", 0, "copied from east/east-0", "east/east-0 is still needed", "survive 2 more"); strings.Contains(text, "yet to take in") {
		t.Error(text)
	}
	if f := p.forecast(replaced, ""); f.DrainBytes == 0 || f.FillBytes != 0 {
		t.Errorf("what is left of a drain: %+v", f)
	}
	p.expect(replaced, "reshape -f -", 0, "east/east-0 can go:")

	replaced.Code.K = 2
	p.expect(replaced, "status -f - --exit-code", 0, "shape that is not recorded: spec.code.k is 2, and the pool has 3", `"serve --maintain"`, "east/east-0 can go:")
	p.expect(replaced, "reshape -f - --extra-space 1 --concurrency 1", 0)
	if text := p.expect(replaced, "status -f - --exit-code", 0, "25% has the new code; 9.0 MiB in 3 blobs left"); strings.Contains(text, "not recorded") {
		t.Error(text)
	}
}

func TestStatusWarnsOfTemporaryLayouts(t *testing.T) {
	p := newShapedPool(t)
	p.RemoveBucket(p.Member(0))
	p.RemoveBucket(p.Member(3))
	p.expect(p.Config, "status -f - --exit-code", 3, "written by temporary layouts")
}

func TestNoCommandMakesANewPoolOnAFewOfAPoolsMembers(t *testing.T) {
	p := newShapedPool(t)
	few := p.shaped(3, 6, "new/")
	few.Groups[0].Members[0].Prefix = ""
	for _, line := range []string{"encode -f -", "serve -f - --listen 127.0.0.1:0", "reshape -f -"} {
		p.expect(few, line, exitInvalid, "--from")
	}
	p.expect(few, "reshape -f - --from "+p.save(p.Config), 0, "Moved 4 blobs")
	p.requireObjects(few)
}

// hide takes one directory away from each member.
func (p shapedPool) hide(config pool.Config, pattern string) (undo func()) {
	hidden, dir := map[string]string{}, pooltest.TempDir(p.t)
	for _, slot := range config.Slots() {
		path := fn.Must(filepath.Glob(filepath.Join(p.Dir(slot.Location), pattern)))[0]
		hidden[path] = filepath.Join(dir, fmt.Sprint(len(hidden)))
		st.Must(p.t, os.Rename(path, hidden[path]))
	}
	return func() {
		for path, kept := range hidden {
			st.Must(p.t, os.Rename(kept, path))
		}
	}
}

func TestAReshapedPoolIsRecoveredSalvagedAndDestroyed(t *testing.T) {
	p := newShapedPool(t)
	// West leaves, and the others' positions have a gap.
	moved := p.shaped(2, 6, "")
	for i := range moved.Groups[1].Members {
		moved.Groups[1].Members[i].Backend = "east"
	}
	salvage := func(when string) {
		t.Helper()
		dir := t.TempDir()
		_, stdout, stderr := commandLine(t, "lrcpool salvage -f - --to "+dir, moved)
		for i := range shapedObjects {
			found, _ := filepath.Glob(fmt.Sprint(dir, "/*/key", i))
			if len(found) != 1 || !bytes.Equal(fn.Must(os.ReadFile(found[0])), st.Bytes(byte(i), shapedSize)) {
				t.Errorf("%s: key%d was not salvaged\n%s%s", when, i, stdout, stderr)
				return
			}
		}
	}
	recovered := func() pool.Config {
		return fn.Must(manifest.ParseWithoutSecrets([]byte(p.expect(moved, recoverFrom(t, moved, moved.Groups[1].Members[0]), 0))))
	}
	p.expect(moved, "reshape -f - --extra-space 1 --concurrency 1", 0, "Moved 1 blobs")
	if config := recovered(); len(config.Backends) != 2 || config.Code.K != 2 || !reflect.DeepEqual(config.Groups, moved.Groups) {
		t.Errorf("half way it recovers %+v", config)
	}
	salvage("half way")
	showControl := p.hide(moved, format.ControlDir)
	salvage("half way with no descriptor")
	showControl()

	p.expect(moved, "reshape -f -", 0)
	p.finish(moved, "west/west-0 can go:")
	if config := recovered(); len(config.Backends) != 1 {
		t.Errorf("at the end it recovers %+v", config)
	}
	p.expect(moved, "check -f -", 0, "on 6 members")
	p.expect(moved, "scrub -f -", 0, "found 0 damaged")
	p.expect(moved, "status -f - --exit-code", 0, "Losing backend east alone")
	salvage("at the end")
	showControl = p.hide(moved, format.ControlDir)
	salvage("with no descriptor")
	showLog := p.hide(moved, format.DataPrefix+"*/"+files.LogDir)
	salvage("with no log either")
	showLog()
	showControl()

	a := st.Open(t, moved, st.Options())
	st.Must(t, errors.Join(a.Destroy(t.Context()), a.Close(t.Context())))
	if left := p.filesOf(slices.Concat(p.Config.Slots(), moved.Slots())); len(left) > 0 {
		t.Errorf("%q are left", left)
	}
}
