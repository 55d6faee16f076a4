package blobs_test

import (
	"bytes"
	"context"
	"crypto/md5"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine"
	"github.com/lrcpool/lrcpool/internal/engine/blobs"
	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
	et "github.com/lrcpool/lrcpool/internal/testkit/enginetest"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
)

var data = et.Bytes(1, 20_000)

func play(t *testing.T, options blobs.Options, test func(*testing.T, *et.Pool, *et.Process)) {
	t.Helper()
	et.Play(t, locals3.ThreeSite(), false, func(t *testing.T, p *et.Pool) { test(t, p, p.Start(engine.Options{Blobs: options})) })
}

func key(name string) state.Key { return state.Key{Bucket: et.Bucket, Name: name} }

func object(t *testing.T, s *et.Process, name string) *state.Object {
	et.Must(t, s.Flush(t.Context()))
	return fn.Must(fn.Must(s.Log.Current(t.Context())).Object(t.Context(), key(name)))
}

func blobOf(t *testing.T, s *et.Process, name string) *state.Blob {
	id := object(t, s, name).Extent.Blob.ID
	return fn.Must(s.Log.Last().Blob(t.Context(), id))
}

// onShards gives the writes of some members' shards a fault.
func onShards(p *et.Pool, f faulty.Fault, positions ...int) faulty.Rule {
	return func(r faulty.Request) faulty.Fault {
		if r.Is(faulty.Put, "blobs") && slices.ContainsFunc(positions, func(at int) bool { return p.Descriptor.Members[at].Location == r.Member }) {
			return f
		}
		return faulty.Fault{}
	}
}

// labels reads those of all blobs, knowing only their names.
func labels(t *testing.T, p *et.Pool, s *et.Process) (all []blobs.Item) {
	for _, f := range p.Member(0).Files("/" + files.BlobsDir) {
		id, size, _, _ := files.ParseBlob(f.Name[len(s.Pool.Newest().Members[0].Root()):])
		all = append(all, fn.Must(s.Blobs.ReadLabel(t.Context(), s.Pool.Newest(), state.BlobRef{ID: id, Size: size}))...)
	}
	slices.SortFunc(all, func(a, b blobs.Item) int {
		return bytes.Compare(fmt.Append(nil, a.Key, a.Start), fmt.Append(nil, b.Key, b.Start))
	})
	return all
}

func TestALabelSaysWhatItsBlobWasWrittenFor(t *testing.T) {
	for _, encrypted := range []bool{false, true} {
		et.Play(t, locals3.ThreeSite(), encrypted, func(t *testing.T, p *et.Pool) {
			ctx, s, now := t.Context(), p.Start(engine.Options{Blobs: blobs.Options{BlobSize: 1}}), time.Now().UnixMilli()
			most := s.Blobs.MaxPayload()
			large := et.Bytes(2, int(most)+1)
			et.Must(t, errors.Join(s.PutObject(ctx, "a", data, nil), s.PutObject(ctx, "b", large, nil)))
			u := fn.Must(s.Store.CreateUpload(ctx, et.Bucket, "c", store.Attributes{}))
			fn.Must(s.Store.PutPart(ctx, et.Bucket, "c", u.ID, 7, bytes.NewReader(data), 20_000, store.PutOptions{}))
			want := []blobs.Item{
				{Key: key("a"), Size: 20_000, MD5: md5.Sum(data)},
				{Key: key("b"), Size: most, Total: most + 1},
				{Key: key("b"), Size: 1, Start: most, Total: most + 1, MD5: md5.Sum(large)},
				{Key: key("c"), Size: 20_000, MD5: md5.Sum(data), Upload: u.ID, Part: 7},
			}
			// This pack's label is too long for the first guess.
			var pack []*store.Held
			for i := 100; i < 200; i++ {
				name := fmt.Sprint("d", i)
				pack = append(pack, fn.Must(s.Store.Hold(et.Bucket, name, bytes.NewReader(data[:i]), int64(i), store.PutOptions{})))
				want = append(want, blobs.Item{Key: key(name), Size: int64(i), MD5: md5.Sum(data[:i])})
			}
			fn.Must(s.Store.PutAll(ctx, et.Bucket, pack))
			got := labels(t, p, s)
			for i := range got {
				if got[i].Time >= now && got[i].Time <= time.Now().UnixMilli() {
					got[i].Time = 0
				}
			}
			if !reflect.DeepEqual(got, want) {
				t.Errorf("got %+v", got)
			}
		})
	}
}

func TestABlobsRowSaysWhoLacksIt(t *testing.T) {
	late := func(ctx context.Context) error { return fn.Sleep(ctx, 700*time.Millisecond) }
	for name, test := range map[string]struct {
		fault faulty.Fault
		want  []int
	}{
		"members refuse":   {faulty.Fault{Before: faulty.Fail}, []int{2, 9}},
		"members are slow": {faulty.Fault{Before: late}, nil},
	} {
		play(t, blobs.Options{}, func(t *testing.T, p *et.Pool, s *et.Process) {
			s.Set(onShards(p, test.fault, 2, 9))
			started := time.Now()
			et.Must(t, s.PutObject(t.Context(), "key", data, nil))
			took := time.Since(started)
			if got := blobOf(t, s, "key").Lacking.List(); !slices.Equal(got, test.want) || took >= 700*time.Millisecond {
				t.Errorf("%s: after %v the row says that %v lack it", name, took, got)
			}
		})
	}
}

func TestShardsDoNotPileUpBehindAHangingMember(t *testing.T) {
	play(t, blobs.Options{}, func(t *testing.T, p *et.Pool, s *et.Process) {
		et.Must(t, s.PutObject(t.Context(), "key", data, nil))
		gate := faulty.NewGate()
		defer gate.Open()
		s.Set(func(r faulty.Request) faulty.Fault {
			if r.Member == p.Descriptor.Members[0].Location {
				return faulty.Fault{Before: gate.Hold}
			}
			return faulty.Fault{}
		})
		waitingAfter := func(writes int) int {
			for range writes {
				et.Must(t, s.PutObject(t.Context(), "key", data, nil))
			}
			time.Sleep(time.Second)
			return s.InFlight()
		}
		// One check of the member may join them.
		if first, then := waitingAfter(40), waitingAfter(10); then > first+1 {
			t.Fatalf("%d requests waited for the member, and now %d do", first, then)
		}
	})
}

func TestTooFewShardsAreNeverNamed(t *testing.T) {
	play(t, blobs.Options{}, func(t *testing.T, p *et.Pool, s *et.Process) {
		s.Set(onShards(p, faulty.Fault{Before: faulty.Fail}, 0, 1, 2, 3, 4, 5))
		if err := s.PutObject(t.Context(), "key", data, nil); !errors.Is(err, fault.ErrUnavailable) || object(t, s, "key") != nil {
			t.Fatalf("with eight shards the write gives %v", err)
		}
		s.Set(nil)
		et.Must(t, s.PutObject(t.Context(), "key", data, nil))
	})
}

func TestAReadReportsEachDefectOnce(t *testing.T) {
	for _, readOnly := range []bool{false, true} {
		var reported atomic.Int32
		options := blobs.Options{ReadOnly: readOnly, Observer: blobs.Observer{Damage: func(int) { reported.Add(1) }}}
		play(t, options, func(t *testing.T, p *et.Pool, s *et.Process) {
			et.Must(t, s.PutObject(t.Context(), "key", data, nil))
			p.Member(0).Remove("/blobs/")
			shard := p.Member(1).Files("/blobs/")[0]
			p.Member(1).Write(memory.File{Name: shard.Name, Data: make([]byte, len(shard.Data))})
			for range 3 {
				s.ExpectObject(t, "key", data)
				time.Sleep(time.Hour)
			}
			want := "[0] [1] 2"
			if readOnly {
				want = "[] [] 0"
			}
			b := blobOf(t, s, "key")
			if got := fmt.Sprint(b.Lacking.List(), b.Damaged.List(), reported.Load()); got != want {
				t.Errorf("the lacking, the damaged and the reports are %s, want %s", got, want)
			}
		})
	}
}

// A report would be an entry, and that would go to a bucket which may be another's by now.
func TestAReadDoesNotReportAMemberThatIsNoLongerOne(t *testing.T) {
	play(t, blobs.Options{}, func(t *testing.T, p *et.Pool, s *et.Process) {
		ctx := t.Context()
		et.Must(t, s.PutObject(ctx, "a", data, nil))
		extent, set := *object(t, s, "a").Extent, s.Pool.Newest()
		emptied := p.Member(set.Target.Code.DataPositions()[0])
		emptied.Remove("")
		fn.Must(s.Blobs.ReadAll(ctx, set, extent))
		et.Must(t, s.Flush(ctx))
		if written := emptied.Files(""); len(written) > 0 {
			t.Fatalf("the read has written %s", written[0].Name)
		}
	})
}

func TestAMoveNeedsEveryMemberAndUndoesNoWrite(t *testing.T) {
	play(t, blobs.Options{}, func(t *testing.T, p *et.Pool, s *et.Process) {
		ctx := t.Context()
		et.Must(t, errors.Join(s.PutObject(ctx, "kept", data[:10], nil), s.PutObject(ctx, "overwritten", data[:20], nil)))
		before := s.Log.Last()
		s.Set(onShards(p, faulty.Fault{Before: faulty.Fail}, 13))
		if _, err := s.Blobs.MoveInline(ctx, before); !errors.Is(err, fault.ErrUnavailable) || object(t, s, "kept").Packed() {
			t.Fatalf("without a member the move gives %v", err)
		}
		s.Set(nil)
		et.Must(t, s.PutObject(ctx, "overwritten", data[:30], nil))
		fn.Must(s.Blobs.MoveInline(ctx, before))
		s.ExpectObject(t, "kept", data[:10])
		s.ExpectObject(t, "overwritten", data[:30])
		if _, err := s.Blobs.MoveInline(ctx, before); err != nil || !object(t, s, "kept").Packed() || object(t, s, "overwritten").Packed() {
			t.Errorf("the wrong objects have moved, or a second move gives %v", err)
		}
		wrong := blobs.Small{Key: key("kept"), Object: object(t, s, "kept"), Data: data[1:11]}
		if err := wrong.Verify(); !errors.Is(err, format.ErrDamaged) {
			t.Errorf("other bytes give %v", err)
		}
	})
}

func TestACodeThatTheDescriptorLacksIsNotMisread(t *testing.T) {
	play(t, blobs.Options{}, func(t *testing.T, _ *et.Pool, s *et.Process) {
		et.Must(t, s.PutObject(t.Context(), "key", data, nil))
		extent := *object(t, s, "key").Extent
		extent.Blob.Layout.Code = 1
		if _, err := s.Blobs.ReadAll(t.Context(), s.Pool.Newest(), extent); !errors.Is(err, format.ErrDamaged) {
			t.Errorf("got %v", err)
		}
	})
}

// The report could land after the refill, and leave the member behind for a shard that it has.
func TestAReadDoesNotReportAMemberThatIsBeingRefilled(t *testing.T) {
	play(t, blobs.Options{}, func(t *testing.T, p *et.Pool, s *et.Process) {
		ctx := t.Context()
		et.Must(t, s.PutObject(ctx, "a", data, nil))
		position := s.Pool.Newest().Target.Code.DataPositions()[0]
		p.Member(position).Remove("")
		p.MarkWitness(position, p.Join(position))
		s.ExpectObject(t, "a", data)
		if lacking := blobOf(t, s, "a").Lacking; !lacking.Empty() {
			t.Fatalf("the row says that %v lack it", lacking.List())
		}
	})
}

func TestBytesThatWereReadBeforeComeFromABoundedCache(t *testing.T) {
	const room = 16
	play(t, blobs.Options{CacheSize: room * int64(len(data))}, func(t *testing.T, p *et.Pool, s *et.Process) {
		var gets atomic.Int32
		s.Set(func(r faulty.Request) faulty.Fault {
			gets.Add(int32(fn.Indicator(r.Is(faulty.Get, "blobs"))))
			return faulty.Fault{}
		})
		fetches := func(i int) bool {
			s.ExpectObject(t, fmt.Sprint(i), data[i:])
			return gets.Swap(0) > 0
		}
		for i := range room + 1 {
			et.Must(t, s.PutObject(t.Context(), fmt.Sprint(i), data[i:], nil))
			if !fetches(i) || fetches(i) {
				t.Fatalf("object %d is not fetched exactly once", i)
			}
		}
		if fetches(1) || !fetches(0) {
			t.Error("the cache does not hold just the last objects")
		}

		extent := *object(t, s, "0").Extent
		p.Member(0).Remove(extent.Blob.Path())
		fn.Must(s.Blobs.ReadAll(t.Context(), s.Pool.Newest(), extent))
		p.Member(0).Remove(object(t, s, "1").Extent.Blob.Path())
		time.Sleep(2 * time.Minute)
		if !fetches(1) || !blobOf(t, s, "0").Lacking.Has(0) || !blobOf(t, s, "1").Lacking.Has(0) {
			t.Error("the cache hides a lost shard")
		}
	})
}
