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

	"github.com/lrcpool/lrcpool/internal/faulty"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/pooltest"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/store"
	st "github.com/lrcpool/lrcpool/internal/storetest"
)

const blockStride = 64<<10 + 8

func threeSites(t *testing.T) (*pooltest.Pool, *store.Store) {
	t.Helper()
	t.Parallel()
	p := pooltest.ThreeSite(t)
	return p, st.New(t, p, st.Options())
}

// failing opens a store whose requests fail where fails says so.
func failing(t *testing.T, p *pooltest.Pool, fails func(position int, request faulty.Request) bool) *store.Store {
	t.Helper()
	injector, options := new(faulty.Injector), st.Options()
	injector.Set(func(request faulty.Request) faulty.Fault {
		if fails(slices.IndexFunc(p.Config.Slots(), func(slot pool.Slot) bool { return slot.Location == request.Member }), request) {
			return faulty.Fault{Before: faulty.Fail}
		}
		return faulty.Fault{}
	})
	options.Wrap = injector.Wrap
	return st.Open(t, p.Config, options)
}

func tryPut(t *testing.T, s *store.Store, data []byte) error {
	_, err := s.Put(t.Context(), st.Bucket, "key", bytes.NewReader(data), int64(len(data)), store.PutOptions{})
	return errors.Join(err, s.Flush(t.Context()))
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
	if health := s.Health(t.Context()); health.Incomplete != 1 || health.Members[8].State != store.StateBehind {
		t.Fatalf("the pool reports %+v", health)
	}
	st.Expect(t, s, "key", data)
	_, err := repair.Run(t.Context(), s, repair.Options{PendingOnly: true})
	st.Must(t, err)
	if report := scrubAfter(t, p, 0); report.Damaged != 0 {
		t.Fatalf("after a catch-up scrub reports %+v", report)
	}
}

func TestAWitnessWithANewerRecordDoesNotDenyAnOlderOne(t *testing.T) {
	p, _ := threeSites(t)
	westDown := func(position int, _ faulty.Request) bool { return position >= 9 }
	st.Must(t, tryPut(t, failing(t, p, westDown), st.Bytes(1, 20_000)))
	dying := failing(t, p, func(position int, r faulty.Request) bool {
		return position >= 9 || position != 1 && r.Is(faulty.Put, "records")
	})
	if tryPut(t, dying, st.Bytes(2, 20_000)) == nil {
		t.Fatal("a write to one member was acknowledged")
	}
	p.Wipe(p.Member(0))
	_, err := repair.Run(t.Context(), failing(t, p, westDown), repair.Options{Group: "north"})
	st.Must(t, err)
	reader := failing(t, p, func(position int, _ faulty.Request) bool { return position < 9 && position != 0 && position != 4 })
	if _, err := st.Read(t.Context(), reader, "key"); !errors.Is(err, store.ErrUnavailable) {
		t.Fatalf("got %v, want the acknowledged object to be unavailable", err)
	}
}

func TestAnUnreadableRecordIsNotTakenForOneWithoutShards(t *testing.T) {
	p, s := threeSites(t)
	_, err := s.CompleteUpload(t.Context(), st.Bucket, "key", upload(t, s, "key", st.Bytes(1, 20_000)), []int{1}, nil)
	st.Must(t, errors.Join(err, s.Flush(t.Context())))
	p.Wipe(p.Member(5))
	var recordsCopied atomic.Bool
	repairer := failing(t, p, func(_ int, r faulty.Request) bool {
		recordsCopied.CompareAndSwap(false, strings.Contains(r.Name, "/witness."))
		return recordsCopied.Load() && r.Is(faulty.Get, "records") && strings.Contains(r.Name, "/records/6f")
	})
	if _, err = repair.Run(t.Context(), repairer, repair.Options{}); err == nil || s.Health(t.Context()).Members[5].State == store.StateHealthy {
		t.Fatalf("the member lacks a shard, but repair gave %v and the pool reports %+v", err, s.Health(t.Context()))
	}
	_, err = repair.Run(t.Context(), s, repair.Options{})
	st.Must(t, err)
	st.ExpectStates(t, s, nil)
}

func TestAReaderThatFinishesADeadWriteLeavesItsShardsToRepair(t *testing.T) {
	p, s := threeSites(t)
	var committing atomic.Bool
	data := st.Bytes(1, 20_000)
	dying := failing(t, p, func(position int, r faulty.Request) bool {
		committing.CompareAndSwap(false, r.Is(faulty.Put, "records"))
		return position >= 9 && r.Is(faulty.Put, "shards") || position >= 4 && r.Is(faulty.Put, "records") ||
			committing.Load() && strings.Contains(r.Name, "/pending/")
	})
	if tryPut(t, dying, data) == nil {
		t.Fatal("a write to four members was acknowledged")
	}
	// Every read quorum of this reader includes a member with the record.
	reader := failing(t, p, func(position int, r faulty.Request) bool {
		return position >= 9 && r.Is(faulty.List, "records") && strings.Contains(r.Name, "/records/6f")
	})
	st.Expect(t, reader, "key", data)
	st.Must(t, reader.Flush(t.Context()))
	_, err := repair.Run(t.Context(), s, repair.Options{PendingOnly: true})
	st.Must(t, err)
	expectFiles(t, p, 2, 1)
}

func TestARestoredMemberRevivesNothing(t *testing.T) {
	p, s := threeSites(t)
	st.Put(t, s, "key", []byte("secret"))
	data, backup := filepath.Join(p.Dir(p.Member(3)), "lrcpool"), filepath.Join(pooltest.TempDir(t), "backup")
	st.Must(t, os.CopyFS(backup, os.DirFS(data)))
	st.Must(t, errors.Join(s.Delete(t.Context(), st.Bucket, "key"), s.Flush(t.Context())))
	scrubAfter(t, p, pastGrace)
	st.Must(t, errors.Join(os.RemoveAll(data), os.RemoveAll(filepath.Join(backup, "control")), os.CopyFS(data, os.DirFS(backup))))
	scrubAfter(t, p, pastGrace)
	st.ExpectStates(t, s, nil)
	expectFiles(t, p, 1, 0)
}

func TestABlipDoesNotSendRepairOutsideTheGroup(t *testing.T) {
	p, s := threeSites(t)
	st.Put(t, s, "key", st.Bytes(1, 20_000))
	p.Wipe(p.Member(5))
	var recordsCopied atomic.Bool
	var failed atomic.Int32
	repairer := failing(t, p, func(position int, r faulty.Request) bool {
		recordsCopied.CompareAndSwap(false, strings.Contains(r.Name, "/witness."))
		return recordsCopied.Load() && position == 6 && r.Op == faulty.List && failed.Add(1) <= 3
	})
	if report, err := repair.Run(t.Context(), repairer, repair.Options{}); err != nil || report.BytesReadOutsideGroup != 0 || failed.Load() < 3 {
		t.Fatalf("got report %+v and error %v", report, err)
	}
}

func TestAPoolWhoseBucketsAllVanishedForAMomentReadsOn(t *testing.T) {
	p, s := threeSites(t)
	st.Put(t, s, "key", []byte("data"))
	reader := st.Open(t, p.Config, st.Options())
	rename := func(from, to string) {
		for _, slot := range p.Config.Slots() {
			st.Must(t, os.Rename(p.Dir(slot.Location)+from, p.Dir(slot.Location)+to))
		}
	}
	rename("", ".away")
	reader.Health(t.Context())
	rename(".away", "")
	st.Expect(t, reader, "key", []byte("data"))
	st.Must(t, reader.Flush(t.Context()))
}

func TestOneFailedCheckDoesNotFailAWriteThatAQuorumHolds(t *testing.T) {
	t.Parallel()
	p, options := pooltest.ThreeSite(t), st.Options()
	injector := new(faulty.Injector)
	options.Wrap, options.Fence, options.Lease = injector.Wrap, time.Hour, time.Hour
	s := st.New(t, p, options)
	p.StopSite("west")
	var written atomic.Bool
	var victim atomic.Pointer[pool.Location]
	injector.Set(func(r faulty.Request) faulty.Fault {
		written.CompareAndSwap(false, r.Is(faulty.Put, "records"))
		if written.Load() && r.Is(faulty.List, "control") && r.Member.Backend != "west" {
			if victim.CompareAndSwap(nil, &r.Member); *victim.Load() == r.Member {
				return faulty.Fault{Before: faulty.Fail}
			}
		}
		return faulty.Fault{}
	})
	st.Must(t, tryPut(t, s, []byte("data")))
	if victim.Load() == nil {
		t.Fatal("no check was made after the write")
	}
}

func TestALostObjectDoesNotBlockReplacementButAnEndangeredOneDoes(t *testing.T) {
	p, s := threeSites(t)
	st.Put(t, s, "lost", st.Bytes(1, 20_000))
	for position := range 9 {
		st.Must(t, os.Remove(st.Files(t, p, p.Member(position), "shards")[0]))
	}
	if _, err := repair.Run(t.Context(), s, repair.Options{}); err == nil {
		t.Fatal("an object with five shards was repaired")
	}
	st.Must(t, tryPut(t, failing(t, p, func(position int, _ faulty.Request) bool { return position >= 9 }), st.Bytes(2, 20_000)))
	spares := map[int]pool.Location{}
	for position := range 3 {
		spares[position] = pool.Location{Backend: "north", Bucket: p.Member(position).Bucket + "-new"}
	}
	if _, err := s.Reconfigure(t.Context(), p.Config, store.Edit{Replace: spares}); !errors.Is(err, store.ErrUnsafeEdit) {
		t.Fatalf("taking three of an object's nine shards gave %v", err)
	}
	_, err := s.Reconfigure(t.Context(), p.Config, store.Edit{Replace: map[int]pool.Location{0: spares[0]}})
	st.Must(t, err)
}
