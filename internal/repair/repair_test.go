package repair_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/pooltest"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/store"
	st "github.com/lrcpool/lrcpool/internal/storetest"
)

// North is positions 0 to 3, east 4 to 8, and west 9 to 13.
type fixture struct {
	*pooltest.Pool
	t       *testing.T
	store   *store.Store
	objects map[string][]byte
}

func filled(t *testing.T, sizes ...int) *fixture {
	t.Helper()
	t.Parallel()
	f := &fixture{Pool: pooltest.ThreeSite(t), t: t, objects: map[string][]byte{}}
	f.store = st.New(t, f.Pool, st.Options())
	for _, size := range sizes {
		f.put(size)
	}
	return f
}

func (f *fixture) put(size int) {
	key := fmt.Sprintf("object-%02d", len(f.objects))
	f.objects[key] = st.Bytes(byte(len(f.objects)), size)
	st.Put(f.t, f.store, key, f.objects[key])
}

func (f *fixture) wipe(positions ...int) {
	for _, position := range positions {
		f.Wipe(f.Member(position))
	}
}

func (f *fixture) repair(options repair.Options) repair.Report {
	f.t.Helper()
	report, err := repair.Run(f.t.Context(), st.Open(f.t, f.Config, st.Options()), options)
	st.Must(f.t, err)
	return report
}

// expectWhole proves the repair by losing six other members.
func (f *fixture) expectWhole(lose ...int) {
	f.t.Helper()
	if health := st.ExpectStates(f.t, f.store, nil); health.Incomplete != 0 {
		f.t.Fatalf("%d objects are still incomplete", health.Incomplete)
	}
	f.wipe(lose...)
	cold := st.Open(f.t, f.Config, st.Options())
	for key, data := range f.objects {
		st.Expect(f.t, cold, key, data)
	}
}

func (f *fixture) shardBytes(position int) (total int64) {
	for _, path := range st.Files(f.t, f.Pool, f.Member(position), "shards") {
		info, err := os.Stat(path)
		st.Must(f.t, err)
		total += info.Size()
	}
	return total
}

func TestOneMemberIsRebuiltFromItsGroupAlone(t *testing.T) {
	f := filled(t, 0, 100, 5000, 1<<20)
	for position, reads := range map[int]int64{0: 3, 6: 4} {
		f.RemoveBucket(f.Member(position))
		st.ExpectStates(t, f.store, map[int]store.State{position: store.StateBucketMissing})
		report := f.repair(repair.Options{})
		if report.BytesReadOutsideGroup != 0 || report.BytesReadInGroup != reads*f.shardBytes(position) || len(report.BytesReadByMember) != int(reads) {
			t.Fatalf("position %d has %d bytes of shards, and its repair reports %+v", position, f.shardBytes(position), report)
		}
	}
	if report := f.repair(repair.Options{}); report.Repaired != 0 || report.BytesWritten != 0 || report.Scanned != 5 {
		t.Fatalf("a repair with nothing to do reports %+v", report)
	}
	f.wipe(6)
	if report := f.repair(repair.Options{ForceGlobal: true}); report.BytesReadOutsideGroup != 7*f.shardBytes(6) {
		t.Fatalf("a forced global repair reports %+v", report)
	}
	f.expectWhole(1, 9, 10, 11, 12, 13)
}

func TestASiteAndOneMoreAreRefilledGroupByGroup(t *testing.T) {
	f := filled(t, 10, 1<<20)
	f.wipe(4, 5, 6, 7, 8, 9)
	if report := f.repair(repair.Options{Group: "west"}); report.BytesReadOutsideGroup != 0 {
		t.Fatalf("west could mend itself, but reports %+v", report)
	}
	st.ExpectStates(t, f.store, map[int]store.State{4: "Wiped", 5: "Wiped", 6: "Wiped", 7: "Wiped", 8: "Wiped"})
	if report := f.repair(repair.Options{Group: "east"}); report.BytesReadOutsideGroup > 7*f.shardBytes(4) {
		t.Fatalf("one global decode serves the whole site, but it reports %+v", report)
	}
	f.expectWhole(0, 1, 10, 11, 12, 13)
}

func TestAnOutageNeedsOnlyACatchUp(t *testing.T) {
	f := filled(t, 10_000, 10_000, 10_000)
	f.StopSite("north")
	f.put(100)
	f.put(100_000)
	st.Must(t, f.store.Delete(t.Context(), st.Bucket, "object-00"))
	delete(f.objects, "object-00")
	if report := f.repair(repair.Options{PendingOnly: true}); len(report.Skipped) != 4 || report.Repaired != 0 {
		t.Fatalf("with the site still down the catch-up reports %+v", report)
	}
	f.StartSite("north")
	health := st.ExpectStates(t, f.store, map[int]store.State{0: "Behind", 1: "Behind", 2: "Behind", 3: "Behind"})
	if health.Incomplete != 3 || health.Tolerance != 6 {
		t.Fatalf("after three writes in an outage the pool reports %+v", health)
	}
	if report := f.repair(repair.Options{PendingOnly: true, Group: "north"}); report.Scanned != 3 || report.Repaired != 3 {
		t.Fatalf("the catch-up reports %+v", report)
	}
	f.expectWhole(4, 5, 6, 7, 8, 9)
}

func TestAMemberIsHealthyOnlyWhenEveryWorkerHasFinished(t *testing.T) {
	f := filled(t, slices.Repeat([]int{5000}, 12)...)
	f.wipe(5)
	var repaired int64
	for worker := range 3 {
		st.ExpectStates(t, f.store, map[int]store.State{5: []store.State{"Wiped", "Rebuilding", "Rebuilding"}[worker]})
		repaired += f.repair(repair.Options{Worker: worker, Workers: 3}).Repaired
	}
	if marks := st.Files(t, f.Pool, f.Member(5), "control"); repaired != 13 || len(marks) != 3 {
		t.Fatalf("the workers repaired %d keys of 13, and left the marks %q", repaired, marks)
	}
	f.expectWhole(0, 9, 10, 11, 12, 13)
}

// shardWatcher reports each shard that has been stored.
type shardWatcher struct {
	member.Bucket
	stored func(name string)
}

func (w shardWatcher) Put(ctx context.Context, name string, body io.Reader, size int64) error {
	err := w.Bucket.Put(ctx, name, body, size)
	if _, path, isShard := strings.Cut(name, "/shards/"); isShard && err == nil {
		w.stored(path)
	}
	return err
}

func (f *fixture) watched(stored func(name string)) *store.Store {
	options := st.Options()
	var mu sync.Mutex
	options.Wrap = func(_ pool.Location, bucket member.Bucket) member.Bucket {
		return shardWatcher{bucket, func(name string) {
			mu.Lock()
			defer mu.Unlock()
			stored(name)
		}}
	}
	return st.Open(f.t, f.Config, options)
}

func TestAKilledRepairGoesOnWhereItStopped(t *testing.T) {
	f := filled(t, slices.Repeat([]int{50_000}, 10)...)
	f.wipe(5)
	ctx, kill := context.WithCancel(t.Context())
	defer kill()
	stored := 0
	_, err := repair.Run(ctx, f.watched(func(string) {
		if stored++; stored == 6 {
			kill()
		}
	}), repair.Options{Concurrency: 1})
	if !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v, want the repair cancelled", err)
	}
	st.ExpectStates(t, f.store, map[int]store.State{5: store.StateRebuilding})
	if report := f.repair(repair.Options{}); report.Repaired != 4 {
		t.Fatalf("four objects were left, but the second run reports %+v", report)
	}
	f.expectWhole(0, 9, 10, 11, 12, 13)
}

func TestTheLeastProtectedObjectsGoFirst(t *testing.T) {
	f := filled(t, 5000, 5000, 5000, 5000)
	var neediest string
	for _, position := range []int{0, 9} {
		path := st.Files(t, f.Pool, f.Member(position), "shards")[3]
		_, neediest, _ = strings.Cut(path, "/shards/")
		st.Must(t, os.Remove(path))
	}
	f.wipe(5)
	var order []string
	_, err := repair.Run(t.Context(), f.watched(func(name string) { order = append(order, name) }), repair.Options{Concurrency: 1})
	st.Must(t, err)
	if len(order) != 6 || order[0] != neediest || order[2] != neediest {
		t.Fatalf("shards were rebuilt in the order %q, want the three of %s first", order, neediest)
	}
}

func TestALostObjectIsReportedAndDoesNotStopTheRest(t *testing.T) {
	f := filled(t, 5000, 5000, 5000)
	for position := range 9 {
		st.Must(t, os.Remove(st.Files(t, f.Pool, f.Member(position), "shards")[0]))
	}
	f.wipe(5)
	report, err := repair.Run(t.Context(), f.store, repair.Options{})
	if err == nil || report.Failed != 1 || report.Failures[0].Object != "photos/object-00" {
		t.Fatalf("got report %+v and error %v", report, err)
	}
	if health := f.store.Health(t.Context()); health.Incomplete != 1 || health.Members[5].State != store.StateBehind {
		t.Fatalf("the pool reports %+v", health)
	}
	if _, err := st.Read(t.Context(), f.store, "object-00"); !errors.Is(err, store.ErrUnavailable) {
		t.Fatalf("reading the lost object gave %v", err)
	}

	st.Put(t, f.store, "object-00", f.objects["object-00"])
	f.repair(repair.Options{PendingOnly: true})
	f.expectWhole(0, 9, 10, 11, 12, 13)
}

func TestDamageThatAReadFindsIsMendedByACatchUp(t *testing.T) {
	f := filled(t, 1<<20)
	data := f.store.Code().DataPositions()
	flipped := st.Files(t, f.Pool, f.Member(data[0]), "shards")[0]
	raw, err := os.ReadFile(flipped)
	st.Must(t, err)
	raw[100_000] ^= 1
	st.Must(t, os.WriteFile(flipped, raw, 0o600))
	st.Must(t, os.Remove(st.Files(t, f.Pool, f.Member(data[6]), "shards")[0]))

	options := st.Options()
	options.HedgeAfter = time.Second
	reader := st.Open(t, f.Config, options)
	st.Expect(t, reader, "object-00", f.objects["object-00"])
	st.ExpectStates(t, reader, map[int]store.State{data[0]: store.StateBehind, data[6]: store.StateBehind})
	f.repair(repair.Options{PendingOnly: true})
	mended, err := os.ReadFile(flipped)
	st.Must(t, err)
	if raw[100_000] ^= 1; !slices.Equal(mended, raw) {
		t.Fatal("the flipped shard was not restored")
	}
	f.expectWhole()
}
