package store_test

import (
	"bytes"
	"crypto/md5"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
	et "github.com/lrcpool/lrcpool/internal/testkit/enginetest"
)

func TestProcessesAgreeWithAMap(t *testing.T) {
	for _, encrypted := range []bool{false, true} {
		et.Play(t, locals3.ThreeSite(), encrypted, func(t *testing.T, p *et.Pool) {
			ctx, random, want := t.Context(), rand.New(rand.NewPCG(1, 2)), map[string][]byte{}
			processes := []*et.Process{p.StartGateway(tiny), p.StartGateway(tiny), p.Start(tiny)}
			for step := range 120 {
				writer, key, other := processes[random.IntN(3)], fmt.Sprint(random.IntN(20)), fmt.Sprint(random.IntN(20))
				switch random.IntN(5) {
				case 0, 1:
					want[key] = et.Bytes(byte(step), []int{0, 10, 3000, 3000, 5000, 500_000}[random.IntN(6)])
					put(t, writer, key, want[key])
				case 2:
					delete(want, key)
					et.Must(t, writer.Store.Delete(ctx, et.Bucket, key))
				case 3:
					if want[other] == nil {
						expectError(t, writer.CopyObject(ctx, other, key), store.ErrNoKey)
						break
					}
					want[key] = want[other]
					et.Must(t, writer.CopyObject(ctx, other, key))
				}
				processes[random.IntN(3)].ExpectObject(t, key, want[key])
			}
			fresh := p.Start(tiny)
			if totals := audited(t, fresh); totals.Objects != int64(len(want)) || len(fresh.Log.Last().Checkpoint.Runs) == 0 {
				t.Errorf("for %d objects the totals are %+v", len(want), totals)
			}
		})
	}
}

func TestAwkwardSizesAndRangesInEveryKindOfField(t *testing.T) {
	for name, code := range map[string]coder.Params{
		"GF(256)":   locals3.ThreeSite(),
		"GF(17)":    {Q: 17, R: 2, Delta: 3, K: 7, N: 19},
		"GF(27)":    {Q: 27, R: 5, Delta: 2, K: 7, N: 15},
		"GF(64)":    {Q: 64, R: 4, Delta: 2, K: 5, N: 13},
		"GF(65536)": {Q: 65536, R: 2, Delta: 2, K: 3, N: 8},
	} {
		t.Run(name, func(t *testing.T) {
			et.Play(t, code, false, func(t *testing.T, p *et.Pool) {
				s := p.StartGateway(tiny)
				blob := int(s.Blobs.MaxPayload())
				objects := map[string][]byte{"ones": bytes.Repeat([]byte{0xff}, 70_000)}
				// At the third size from the end, the label lies in two stripes.
				for i, size := range []int{0, 1, 4096, 4097, blob - 20, blob, 2*blob + 1} {
					objects[fmt.Sprint(size)] = et.Bytes(byte(i), size)
				}
				for key, data := range objects {
					put(t, s, key, data)
				}
				random := rand.New(rand.NewPCG(1, 2))
				for _, lost := range [][]int{nil, random.Perm(code.N)[:s.Pool.Newest().Target.Code.D()-1]} {
					for _, position := range lost {
						p.Member(position).Remove("")
					}
					for key, data := range objects {
						o, offset := get(t, s, key), random.IntN(len(data)+1)
						if o.ETag != fmt.Sprintf("%x", md5.Sum(data)) || o.PartCount != 0 {
							t.Fatalf("%s is %+v", key, o)
						}
						expectRange(t, o, data, 0, len(data))
						expectRange(t, o, data, offset, random.IntN(len(data)-offset+1))
						expectError(t, errorOf(o.Open(t.Context(), 1, o.Size)), store.ErrInvalid)
					}
				}
			})
		})
	}
}

func TestOverwriteTagAndDelete(t *testing.T) {
	play(t, defaults, func(t *testing.T, _ *et.Pool, a, b *et.Process) {
		ctx := t.Context()
		put(t, a, "key", oldData)
		old := get(t, a, "key")
		attributes := store.Attributes{
			Headers:  map[string]string{"Content-Type": "text/plain"},
			Metadata: map[string]string{"latin-1": "caf\xe9"},
			Checksum: store.Checksum{Algorithm: "CRC32", Type: "FULL_OBJECT", Value: "AAAAAA=="},
		}
		written, err := b.Store.Put(ctx, et.Bucket, "key", strings.NewReader("second"), 6, store.PutOptions{Attributes: attributes, Origin: 7})
		et.Must(t, err)
		a.ExpectObject(t, "key", []byte("second"))
		expectRange(t, old, oldData, 0, len(oldData))

		attributes.Tags = map[string]string{"a": "b"}
		et.Must(t, b.Store.SetTags(ctx, et.Bucket, "key", attributes.Tags))
		if o := get(t, a, "key"); !reflect.DeepEqual(o.Attributes, attributes) || o.Origin != 7 || o.ObjectInfo != written.ObjectInfo {
			t.Fatalf("got %+v, want %+v and %+v", o, written.ObjectInfo, attributes)
		}

		et.Must(t, b.Store.Delete(ctx, et.Bucket, "key"))
		a.ExpectObject(t, "key", nil)
		expectError(t, a.Store.SetTags(ctx, et.Bucket, "key", nil), store.ErrNoKey)
		et.Must(t, a.Store.Delete(ctx, et.Bucket, "never written"))
	})
}

func TestWhatAWriteReturnsIsReadRightOrNotAtAll(t *testing.T) {
	play(t, tiny, func(t *testing.T, _ *et.Pool, s, _ *et.Process) {
		write := func(data []byte) *store.Object {
			return fn.Must(s.Store.Put(t.Context(), et.Bucket, "key", bytes.NewReader(data), int64(len(data)), store.PutOptions{}))
		}
		for _, data := range [][]byte{oldData[:10], oldData} {
			expectRange(t, write(data), data, 1, len(data)-1)
		}
		expectError(t, errorOf(write(make([]byte, stripe+1)).Open(t.Context(), 0, 1)), store.ErrInvalid)
	})
}

func TestABadBodyChangesNothing(t *testing.T) {
	play(t, tiny, func(t *testing.T, _ *et.Pool, s, _ *et.Process) {
		refused := errors.New("refused")
		put(t, s, "key", oldData)
		for _, size := range []int{0, 100, 5000, stripe + 1} {
			next := func(size int) io.Reader { return bytes.NewReader(make([]byte, size)) }
			for name, c := range map[string]struct {
				body    io.Reader
				options store.PutOptions
				want    error
			}{
				"short":                     {body: next(max(size-1, 1)), want: store.ErrBodyLength},
				"long":                      {body: next(size + 1), want: store.ErrBodyLength},
				"error at the end":          {body: io.MultiReader(next(size), iotest.ErrReader(refused)), want: refused},
				"error with the last bytes": {body: iotest.DataErrReader(io.MultiReader(next(size), iotest.ErrReader(refused))), want: refused},
				"failed verification":       {next(size), store.PutOptions{Verify: func([]byte, *store.Attributes) error { return refused }}, refused},
				"failed condition":          {iotest.ErrReader(refused), store.PutOptions{If: sized(nil)}, errUnmet},
			} {
				if _, err := s.Store.Put(t.Context(), et.Bucket, "key", c.body, int64(size), c.options); !errors.Is(err, c.want) {
					t.Fatalf("%s body of %d: got %v, want %v", name, size, err, c.want)
				}
				s.ExpectObject(t, "key", oldData)
			}
		}
		if totals := audited(t, s); totals.Blobs != 1 || totals.Incomplete != 0 {
			t.Errorf("the totals are %+v", totals)
		}
	})
}

func TestBadNamesAndSizesAreRefused(t *testing.T) {
	play(t, defaults, func(t *testing.T, _ *et.Pool, s, _ *et.Process) {
		ctx, none := t.Context(), store.PutOptions{}
		for i, err := range []error{
			s.PutObject(ctx, "", nil, nil),
			s.PutObject(ctx, strings.Repeat("k", 1025), nil, nil),
			s.Store.CreateBucket(ctx, et.Bucket+"\x00a"),
			errorOf(s.Store.Get(ctx, et.Bucket+"\x00a", "key")),
			errorOf(s.Store.Put(ctx, et.Bucket, "key", nil, -1, none)),
			errorOf(s.Store.PutPart(ctx, et.Bucket, "key", "id", 10_001, nil, 0, none)),
			errorOf(s.Store.CompleteUpload(ctx, et.Bucket, "key", "id", []int{1, 1}, nil, nil)),
			errorOf(s.Store.List(ctx, et.Bucket, store.ListOptions{})),
			errorOf(s.Store.Hold(et.Bucket, "key", strings.NewReader(""), store.MaxPacked+1, none)),
		} {
			if !errors.Is(err, store.ErrInvalid) {
				t.Errorf("call %d gives %v", i, err)
			}
		}
	})
}

func TestBytesThatWereFetchedAheadAreNotGivenForAnotherVersion(t *testing.T) {
	play(t, defaults, func(t *testing.T, _ *et.Pool, a, b *et.Process) {
		put(t, a, "key", oldData)
		for _, data := range [][]byte{et.Bytes(3, len(oldData)), newData, oldData[:10]} {
			get(t, b, "key")
			put(t, a, "key", data)
			b.ExpectObject(t, "key", data)
		}
	})
}

func TestSmallObjectsLeaveTheirRowsForAPack(t *testing.T) {
	play(t, tiny, func(t *testing.T, _ *et.Pool, s, _ *et.Process) {
		data := et.Bytes(1, 3000)
		put(t, s, "0", data)
		first := get(t, s, "0")
		for name, write := range map[string]func(key string) error{
			"PUTs":   func(key string) error { return s.PutObject(t.Context(), key, data, nil) },
			"copies": func(key string) error { return s.CopyObject(t.Context(), "inline", key) },
		} {
			put(t, s, "inline", data)
			for i := range 20 {
				et.Must(t, errors.Join(write(fmt.Sprint(name, i)), s.Flush(t.Context())))
				s.ExpectObject(t, fmt.Sprint(name, i), data)
			}
			if totals := audited(t, s); totals.InlineBytes > 2*tiny.Blobs.PackSize {
				t.Errorf("after 20 %s the rows have %d bytes of objects", name, totals.InlineBytes)
			}
		}
		if moved := get(t, s, "0"); !moved.Packed || moved.ETag != first.ETag || moved.Modified != first.Modified {
			t.Errorf("%+v has become %+v", first.ObjectInfo, moved.ObjectInfo)
		}
	})
}

func TestABatchGivesEachObjectItsOwnOutcome(t *testing.T) {
	play(t, defaults, func(t *testing.T, _ *et.Pool, a, b *et.Process) {
		ctx := t.Context()
		put(t, a, "first", oldData)
		get(t, b, "first")
		// b has not heard of this one when it tests its conditions.
		put(t, a, "taken", oldData)
		objects := []*store.Held{hold(b, "taken", newData, sized(nil)), hold(b, "empty", nil, sized(nil)), hold(b, "first", newData, sized(oldData)), hold(b, "last", oldData, nil)}
		if outcomes := fn.Must(b.Store.PutAll(ctx, et.Bucket, objects)); !reflect.DeepEqual(outcomes, []error{errUnmet, nil, nil, nil}) {
			t.Fatalf("the writes give %v", outcomes)
		}
		for key, data := range map[string][]byte{"taken": oldData, "empty": {}, "first": newData, "last": oldData} {
			a.ExpectObject(t, key, data)
		}

		put(t, a, "last", newData)
		outcomes := fn.Must(b.Store.DeleteAll(ctx, et.Bucket, []store.Deletion{{Name: "last", If: sized(oldData)}, {Name: ""}, {Name: "first"}, {Name: "first"}, {Name: "absent"}}))
		for i, want := range []error{errUnmet, store.ErrInvalid, nil, nil, nil} {
			expectError(t, outcomes[i].Err, want)
		}
		a.ExpectObject(t, "last", newData)
		a.ExpectObject(t, "first", nil)
		expectError(t, errorOf(b.Store.DeleteAll(ctx, "absent", []store.Deletion{{Name: "key"}})), store.ErrNoBucket)
	})
}
