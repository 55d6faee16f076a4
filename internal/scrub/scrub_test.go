package scrub_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/locals3"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

const pastGrace = pool.DefaultGrace + time.Hour

// scrubAfter scrubs as if the given time had passed.
func scrubAfter(t *testing.T, p *pooltest.Pool, passed time.Duration) scrub.Report {
	t.Helper()
	options := st.Later(passed)
	var observed atomic.Int64
	options.Observer.Damage = func(int) { observed.Add(1) }
	s := st.Open(t, p.Config, options)
	report, err := scrub.Run(t.Context(), s, scrub.Options{})
	st.Must(t, errors.Join(err, s.Flush(t.Context())))
	if observed.Load() < report.Damaged {
		t.Errorf("scrub found %d damaged copies, and the metrics heard of %d", report.Damaged, observed.Load())
	}
	return report
}

func expectFiles(t *testing.T, p *pooltest.Pool, records, shards int) {
	t.Helper()
	for _, slot := range p.Config.Slots() {
		for area, want := range map[string]int{"records": records, "shards": shards, "pending": 0} {
			if got := st.Files(t, p, slot.Location, area); len(got) != want {
				t.Fatalf("%s holds %d %s, want %d: %q", slot.Location, len(got), area, want, got)
			}
		}
	}
}

func TestOnlyWhatLiveObjectsNeedIsLeft(t *testing.T) {
	t.Parallel()
	p := pooltest.Direct(t, locals3.ThreeSite())
	s, ctx := st.New(t, p, st.Options()), t.Context()
	old, data := st.Bytes(1, 20_000), st.Bytes(2, 30_000)
	prefixes := []string{"", strings.Repeat("long", 100)}
	for _, prefix := range prefixes {
		st.Put(t, s, prefix+"overwritten", old)
		st.Put(t, s, prefix+"overwritten", data)
		st.Must(t, s.SetTags(ctx, st.Bucket, prefix+"overwritten", map[string]string{"a": "b"}))
		st.Put(t, s, prefix+"deleted", old)
		st.Must(t, s.Delete(ctx, st.Bucket, prefix+"deleted"))
		st.Must(t, s.AbortUpload(ctx, st.Bucket, prefix+"aborted", st.Upload(t, s, prefix+"aborted", old)))
		_, err := s.CompleteUpload(ctx, st.Bucket, prefix+"multipart", st.Upload(t, s, prefix+"multipart", old, data), []int{2}, nil, nil)
		st.Must(t, err)
	}
	st.Must(t, errors.Join(s.CreateBucket(ctx, "gone"), s.DeleteBucket(ctx, "gone"), s.Flush(ctx)))

	if report := scrubAfter(t, p, pool.DefaultGrace-time.Hour); report.CollectedBytes != 0 || report.CollectedRecords != 0 {
		t.Fatalf("within the grace period scrub reports %+v", report)
	}
	p.StopSite("north")
	if report := scrubAfter(t, p, pastGrace); report.CollectedBytes == 0 || len(report.Waiting) != 1 || !strings.Contains(report.Waiting[0].Reason, "north-0") {
		t.Fatalf("with a site down scrub reports %+v", report)
	}
	p.StartSite("north")
	scrubAfter(t, p, pastGrace)
	expectFiles(t, p, 6, 4) // with the bucket and the horizon
	for _, prefix := range prefixes {
		st.Expect(t, s, prefix+"overwritten", data)
		st.Expect(t, s, prefix+"multipart", data)
		if _, err := s.Get(ctx, st.Bucket, prefix+"deleted"); !errors.Is(err, store.ErrNoKey) {
			t.Fatalf("reading a deleted key gave %v", err)
		}
	}
	if st.ExpectStates(t, s, nil).LastScrub.IsZero() {
		t.Fatal("the scrub was not recorded")
	}
}

func TestEveryKindOfDamageIsRepaired(t *testing.T) {
	p, s := threeSites(t)
	st.Put(t, s, "key", st.Bytes(1, 14*7*64<<10))
	originals := map[string][]byte{}
	damage := func(path string, change func([]byte) []byte) {
		raw, err := os.ReadFile(path)
		st.Must(t, err)
		originals[path] = slices.Clone(raw)
		st.Must(t, os.WriteFile(path, change(raw), 0o600))
	}
	flipAt := func(offset int) func([]byte) []byte {
		return func(raw []byte) []byte {
			raw[offset] ^= 0x10
			return raw
		}
	}
	// No shard is whole, but every stripe can be decoded.
	for position := range 13 {
		damage(st.Files(t, p, p.Member(position), "shards")[0], flipAt(position*(64<<10+8)+5))
	}
	damage(st.Files(t, p, p.Member(13), "shards")[0], func(raw []byte) []byte { return raw[:len(raw)-1] })
	damage(st.Files(t, p, p.Member(2), "records")[1], flipAt(3))
	for _, path := range st.Files(t, p, p.Member(3), "control") {
		if strings.HasPrefix(filepath.Base(path), "epoch.") {
			damage(path, flipAt(200))
		}
	}
	if report := scrubAfter(t, p, 0); report.Damaged != 15 || report.Repaired != 1 {
		t.Fatalf("scrub reports %+v, want 15 damaged copies besides the short one", report)
	}
	for path, want := range originals {
		if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("%s was not restored (%v)", path, err)
		}
	}
	st.ExpectStates(t, s, nil)
}

func TestFilesOfOthersAreLeftAlone(t *testing.T) {
	p, s := threeSites(t)
	data := st.Bytes(1, 20_000)
	st.Put(t, s, "key", data)
	var strays []string
	for _, area := range []string{"records", "shards", "control"} {
		for _, path := range st.Files(t, p, p.Member(0), area) {
			strays = append(strays, filepath.Join(filepath.Dir(path), ".DS_Store"), filepath.Join(filepath.Dir(path), "..", "notes.txt"))
		}
	}
	for _, path := range strays {
		st.Must(t, os.WriteFile(path, []byte("mine"), 0o600))
	}
	scrubAfter(t, p, pastGrace)
	for _, path := range strays {
		_, err := os.Stat(path)
		st.Must(t, err)
	}
	st.Expect(t, st.Open(t, p.Config, st.Options()), "key", data)
	if listing, err := s.List(t.Context(), st.Bucket, store.ListOptions{Limit: 10}); err != nil || len(listing.Objects) != 1 {
		t.Fatalf("got listing %+v and error %v", listing, err)
	}
}

const blockStride = 64<<10 + 8

func threeSites(t *testing.T) (*pooltest.Pool, *store.Store) {
	t.Helper()
	t.Parallel()
	p := pooltest.Direct(t, locals3.ThreeSite())
	return p, st.New(t, p, st.Options())
}

func flipShard(t *testing.T, p *pooltest.Pool, position, offset int) {
	t.Helper()
	path := st.Files(t, p, p.Member(position), "shards")[0]
	raw, err := os.ReadFile(path)
	st.Must(t, err)
	raw[offset] ^= 1
	st.Must(t, os.WriteFile(path, raw, 0o600))
}

// truncating is a member behind something that takes a cut upload for a whole one.
type truncating struct{ member.Bucket }

func (b truncating) Put(ctx context.Context, name string, body io.Reader, size int64) error {
	if !strings.Contains(name, "/shards/") {
		return b.Bucket.Put(ctx, name, body, size)
	}
	cut := io.LimitReader(body, blockStride)
	if digested, ok := body.(member.Digested); ok {
		cut = member.Digested{Reader: cut, MD5: digested.MD5}
	}
	return errors.Join(faulty.ErrInjected, b.Bucket.Put(ctx, name, cut, blockStride))
}

func TestACutRebuildKeepsTheGoodBlocksOfADamagedShard(t *testing.T) {
	p, s := threeSites(t)
	data := st.Bytes(1, 10*7*64<<10)
	st.Put(t, s, "key", data)
	for position := range 9 {
		flipShard(t, p, position, (1+position)*blockStride)
	}
	options := st.Options()
	options.Wrap = func(_ pool.Location, bucket member.Bucket) member.Bucket { return truncating{bucket} }
	if _, err := scrub.Run(t.Context(), st.Open(t, p.Config, options), scrub.Options{}); err == nil {
		t.Fatal("the scrub succeeded although no shard could be written")
	}
	// No listing shows damage, so the failed scrub has to leave word of it.
	if health := s.Health(t.Context()); health.Incomplete != 1 || health.Members[8].State != quorum.StateBehind {
		t.Fatalf("the pool reports %+v", health)
	}
	st.Expect(t, s, "key", data)
	_, err := repair.Run(t.Context(), s, repair.Options{PendingOnly: true})
	st.Must(t, err)
	if report := scrubAfter(t, p, 0); report.Damaged != 0 {
		t.Fatalf("after a catch-up scrub reports %+v", report)
	}
}
