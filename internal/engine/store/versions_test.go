package store_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/fn"
	et "github.com/lrcpool/lrcpool/internal/testkit/enginetest"
)

// A version with no data is a delete marker.
type version struct {
	key, id string
	data    []byte
}

func putVersion(ctx context.Context, p *et.Process, key string, data []byte, lock store.Lock) (*store.Object, error) {
	return p.Store.Put(ctx, et.Bucket, key, bytes.NewReader(data), int64(len(data)), store.PutOptions{Attributes: store.Attributes{Lock: lock}})
}

func deleteVersion(ctx context.Context, p *et.Process, d store.Deletion) store.Deleted {
	return fn.Must(p.Store.DeleteAll(ctx, et.Bucket, []store.Deletion{d}))[0]
}

func configure(t *testing.T, p *et.Process, change state.Configure) {
	t.Helper()
	change.Bucket = et.Bucket
	et.Must(t, p.Store.Configure(t.Context(), change))
}

// listVersions takes pages of two.
func listVersions(t *testing.T, p *et.Process) (all []store.ObjectInfo) {
	for options := (store.UploadListOptions{ListOptions: store.ListOptions{Limit: 2}}); ; {
		page := fn.Must(p.Store.ListVersions(t.Context(), et.Bucket, options))
		all = append(all, page.Objects...)
		if page.Next == "" {
			return all
		}
		options.After, options.AfterID = page.Next, page.NextID
	}
}

func TestVersionsAgreeWithAModel(t *testing.T) {
	play(t, tiny, func(t *testing.T, _ *et.Pool, a, _ *et.Process) {
		ctx, random := t.Context(), rand.New(rand.NewPCG(1, 0))
		model := map[string][]version{}
		drop := func(key, id string) {
			model[key] = slices.DeleteFunc(model[key], func(v version) bool { return v.id == id })
		}
		add := func(v version) {
			drop(v.key, v.id)
			model[v.key] = slices.Insert(model[v.key], 0, v)
		}
		for step := range 250 {
			key := []string{"k", "k\x00", "k\x00\x00", "k\xff"}[random.IntN(4)]
			switch action := random.IntN(10); {
			case step%40 == 20:
				configure(t, a, state.Configure{Versioning: []state.Versioning{state.Enabled, state.Suspended}[step/40%2]})
			case action < 4:
				data := et.Bytes(byte(step), []int{3, 5000}[action%2])
				add(version{key, fn.Must(putVersion(ctx, a, key, data, store.Lock{})).VersionID, data})
			case action < 6:
				d := deleteVersion(ctx, a, store.Deletion{Name: key})
				drop(key, cmp.Or(d.VersionID, store.NullVersion))
				if d.Marker {
					add(version{key: key, id: d.VersionID})
				}
			case action < 9 && len(model[key]) > 0:
				v := model[key][random.IntN(len(model[key]))]
				et.Must(t, deleteVersion(ctx, a, store.Deletion{Name: key, VersionID: v.id}).Err)
				drop(key, v.id)
			default:
				fn.Must(a.Blobs.MoveInline(ctx, a.Log.Last()))
			}
			expectVersions(t, a, model)
		}
		audited(t, a)
	})
}

func expectVersions(t *testing.T, p *et.Process, model map[string][]version) {
	t.Helper()
	var want []string
	for _, key := range slices.Sorted(maps.Keys(model)) {
		for i, v := range model[key] {
			want = append(want, fmt.Sprint(strconv.Quote(key), v.id, v.data == nil, i > 0))
			expectVersion(t, p, v, v.id)
			if i == 0 {
				expectVersion(t, p, v, "")
			}
		}
	}
	got := fn.Map(listVersions(t, p), func(o store.ObjectInfo) string {
		return fmt.Sprint(strconv.Quote(o.Key), o.VersionID, o.Marker, o.Noncurrent)
	})
	if !slices.Equal(got, want) {
		t.Fatalf("the versions are %q, want %q", got, want)
	}
}

func expectVersion(t *testing.T, p *et.Process, want version, id string) {
	t.Helper()
	o, err := p.Store.GetVersion(t.Context(), et.Bucket, want.key, id, nil)
	if marker, ok := errors.AsType[*store.MarkerError](err); ok && want.data == nil && marker.VersionID == want.id {
		return
	}
	et.Must(t, err)
	body := fn.Must(o.Open(t.Context(), 0, o.Size))
	if got := fn.Must(io.ReadAll(body)); body.Close() != nil || !bytes.Equal(got, want.data) || o.VersionID != want.id {
		t.Fatalf("version %q of %q is %+v", id, want.key, o.ObjectInfo)
	}
}

func TestALockedVersionStaysUntilItsLockEnds(t *testing.T) {
	play(t, tiny, func(t *testing.T, _ *et.Pool, a, b *et.Process) {
		ctx := t.Context()
		expectError(t, errorOf(putVersion(ctx, a, "held", oldData, store.Lock{Hold: true})), store.ErrNoLocking)
		standard := &state.DefaultRetention{Mode: format.Compliance, Days: 1}
		expectError(t, a.Store.Configure(ctx, state.Configure{Bucket: et.Bucket, Retention: standard}), store.ErrNeedsVersioning)
		configure(t, a, state.Configure{Versioning: state.Enabled, Retention: standard})
		expectError(t, a.Store.Configure(ctx, state.Configure{Bucket: et.Bucket, Versioning: state.Suspended}), store.ErrNeedsVersioning)

		governed := store.Retention{Mode: format.Governance, Until: time.Now().Add(time.Hour).UnixMilli()}
		ids := map[string]string{}
		for key, lock := range map[string]store.Lock{"standard": {}, "governed": {Retention: governed}, "held": {Hold: true}} {
			ids[key] = fn.Must(putVersion(ctx, a, key, oldData, lock)).VersionID
			et.Must(t, deleteVersion(ctx, b, store.Deletion{Name: key}).Err)
		}
		remove := func(key string, bypass bool) error {
			return deleteVersion(ctx, b, store.Deletion{Name: key, VersionID: ids[key], BypassGovernance: bypass}).Err
		}
		expectError(t, errorOf(b.Store.SetLock(ctx, et.Bucket, "standard", ids["standard"], state.SetLock{Retention: &governed, BypassGovernance: true})), store.ErrLocked)
		expectError(t, remove("standard", true), store.ErrLocked)
		expectError(t, remove("governed", false), store.ErrLocked)
		et.Must(t, remove("governed", true))

		time.Sleep(25 * time.Hour)
		et.Must(t, remove("standard", false))
		expectError(t, remove("held", true), store.ErrLocked)
		fn.Must(b.Store.SetLock(ctx, et.Bucket, "held", ids["held"], state.SetLock{Hold: new(false)}))
		et.Must(t, remove("held", false))
	})
}

func TestAnActorThatOnlyAddsDestroysNothing(t *testing.T) {
	play(t, tiny, func(t *testing.T, _ *et.Pool, a, _ *et.Process) {
		ctx := store.As(t.Context(), store.Actor{Name: "backup", OnlyAdds: true})
		fn.Must(putVersion(ctx, a, "key", oldData, store.Lock{}))
		for _, versioning := range []state.Versioning{"", state.Suspended} {
			configure(t, a, state.Configure{Versioning: versioning})
			expectError(t, errorOf(putVersion(ctx, a, "key", newData, store.Lock{})), store.ErrWouldDestroy)
			expectError(t, deleteVersion(ctx, a, store.Deletion{Name: "key"}).Err, store.ErrWouldDestroy)
		}
		configure(t, a, state.Configure{Versioning: state.Enabled})
		et.Must(t, deleteVersion(ctx, a, store.Deletion{Name: "key"}).Err)
		expectError(t, deleteVersion(ctx, a, store.Deletion{Name: "key", VersionID: store.NullVersion}).Err, store.ErrWouldDestroy)
		expectVersion(t, a, version{"key", store.NullVersion, oldData}, store.NullVersion)
	})
}

func TestAQuotaCountsEveryVersionAndLetsABucketShrink(t *testing.T) {
	play(t, tiny, func(t *testing.T, _ *et.Pool, a, _ *et.Process) {
		put(t, a, "key", make([]byte, 30))
		configure(t, a, state.Configure{Quota: &state.Quota{Bytes: 15, Objects: 2}})
		put(t, a, "key", make([]byte, 20))
		put(t, a, "key", make([]byte, 10))
		configure(t, a, state.Configure{Versioning: state.Enabled})
		expectError(t, errorOf(putVersion(t.Context(), a, "key", make([]byte, 6), store.Lock{})), store.ErrOverQuota)
		put(t, a, "key", make([]byte, 5))
		expectError(t, errorOf(putVersion(t.Context(), a, "empty", nil, store.Lock{})), store.ErrOverQuota)
		et.Must(t, a.Store.Delete(t.Context(), et.Bucket, "key"))
	})
}

func TestAQuotaCountsThePartsOfOpenUploads(t *testing.T) {
	play(t, tiny, func(t *testing.T, _ *et.Pool, a, _ *et.Process) {
		ctx := t.Context()
		configure(t, a, state.Configure{Quota: &state.Quota{Bytes: 30}})
		begin := func() string { return fn.Must(a.Store.CreateUpload(ctx, et.Bucket, "parts", store.Attributes{})).ID }
		putPart := func(id string, number, size int) error {
			return errorOf(a.Store.PutPart(ctx, et.Bucket, "parts", id, number, bytes.NewReader(make([]byte, size)), int64(size), store.PutOptions{}))
		}
		kept, aborted := begin(), begin()
		et.Must(t, errors.Join(putPart(kept, 1, 20), putPart(kept, 1, 10), putPart(kept, 2, 5), putPart(aborted, 1, 15)))
		expectError(t, putPart(aborted, 2, 1), store.ErrOverQuota)
		expectError(t, errorOf(putVersion(ctx, a, "key", make([]byte, 1), store.Lock{})), store.ErrOverQuota)

		// A completion needs no more room, and gives back that of the parts which it leaves out.
		fn.Must(a.Store.CompleteUpload(ctx, et.Bucket, "parts", kept, []int{1}, nil, nil))
		et.Must(t, a.Store.AbortUpload(ctx, et.Bucket, "parts", aborted))
		expectError(t, errorOf(putVersion(ctx, a, "key", make([]byte, 21), store.Lock{})), store.ErrOverQuota)
		put(t, a, "key", make([]byte, 20))
	})
}
