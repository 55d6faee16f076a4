package store_test

import (
	"bytes"
	"crypto/md5"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/fn"
	et "github.com/lrcpool/lrcpool/internal/testkit/enginetest"
)

func TestAnyProcessContinuesAnUpload(t *testing.T) {
	play(t, tiny, func(t *testing.T, _ *et.Pool, a, b *et.Process) {
		ctx := t.Context()
		u := fn.Must(a.Store.CreateUpload(ctx, et.Bucket, "key", store.Attributes{Metadata: map[string]string{"a": "b"}}))
		parts := map[int][]byte{1: et.Bytes(1, stripe+5), 2: {}, 256: {7}, 10_000: oldData}
		putPart(t, a, u, 1, newData)
		putPart(t, a, u, 3, newData)
		for number, data := range parts {
			putPart(t, b, u, number, data)
		}
		listed, more, err := a.Store.ListParts(ctx, et.Bucket, "key", u.ID, 2, 2)
		if err != nil || !more || len(listed) != 2 || listed[0].Number != 3 || listed[1].Number != 256 || listed[1].Size != 1 {
			t.Fatalf("got parts %+v, more %v, error %v", listed, more, err)
		}
		_, err = a.Store.CompleteUpload(ctx, et.Bucket, "key", u.ID, []int{1, 4}, nil, nil)
		if missing, ok := errors.AsType[*store.MissingPartError](err); !ok || missing.Number != 4 {
			t.Fatalf("got %v, want part 4 missing", err)
		}

		numbers := []int{1, 2, 256, 10_000}
		var whole, sums []byte
		for _, number := range numbers {
			sum := md5.Sum(parts[number])
			whole, sums = append(whole, parts[number]...), append(sums, sum[:]...)
		}
		expectError(t, errorOf(a.Store.CompleteUpload(ctx, et.Bucket, "key", u.ID, numbers, sized(oldData), nil)), errUnmet)
		for _, through := range []*et.Process{a, b} {
			o, err := through.Store.CompleteUpload(ctx, et.Bucket, "key", u.ID, numbers, sized(nil), nil)
			et.Must(t, err)
			var got []int
			for part, err := range o.Parts(ctx) {
				got = append(got, fn.Must(part, err).Number)
			}
			if o.ETag != fmt.Sprintf("%x-4", md5.Sum(sums)) || o.PartCount != 4 || !slices.Equal(got, numbers) || o.Metadata["a"] != "b" {
				t.Fatalf("the completed object is %+v, of the parts %v", o, got)
			}
			expectRange(t, o, whole, stripe-1, 1000)
		}
		b.ExpectObject(t, "key", whole)
		if totals := audited(t, a); totals.Blobs != 4 {
			t.Errorf("%d blobs are kept", totals.Blobs)
		}
		expectError(t, a.Store.AbortUpload(ctx, et.Bucket, "key", u.ID), store.ErrNoUpload)
		for _, other := range [][]int{{1}, {1, 2, 3, 256}} {
			expectError(t, errorOf(a.Store.CompleteUpload(ctx, et.Bucket, "key", u.ID, other, nil, nil)), store.ErrNoUpload)
		}
		et.Must(t, a.Store.Delete(ctx, et.Bucket, "key"))
		expectError(t, errorOf(b.Store.CompleteUpload(ctx, et.Bucket, "key", u.ID, numbers, nil, nil)), store.ErrNoUpload)
	})
}

func TestRangesOverManyParts(t *testing.T) {
	et.Play(t, sixMembers, false, func(t *testing.T, p *et.Pool) {
		s := p.StartGateway(defaults)
		var parts [][]byte
		for i := range 140 {
			parts = append(parts, et.Bytes(byte(i), (i+2)%3*5))
		}
		putInParts(t, s, "key", parts...)
		o, whole := get(t, s, "key"), slices.Concat(parts...)
		for offset := range whole {
			expectRange(t, o, whole, offset, min(1+offset%17, len(whole)-offset))
		}
		expectRange(t, o, whole, 0, len(whole))
		for i, data := range parts {
			part, offset, err := o.Part(t.Context(), i+1)
			if err != nil || part.Number != i+1 || part.Size != int64(len(data)) || offset != int64(len(slices.Concat(parts[:i]...))) {
				t.Fatalf("part %d is %+v at %d, with error %v", i+1, part, offset, err)
			}
		}
		_, _, err := o.Part(t.Context(), len(parts)+1)
		expectError(t, err, store.ErrInvalid)
	})
}

func TestACompletionWaitsWhileAPartIsLost(t *testing.T) {
	play(t, defaults, func(t *testing.T, p *et.Pool, s, _ *et.Process) {
		ctx := t.Context()
		u, numbers := upload(t, s, "key", oldData)
		et.Must(t, s.Flush(ctx))
		_, shard, _ := strings.Cut(p.Member(0).Files("/blobs/")[0].Name, files.BlobsDir)
		id, _, _, _ := files.ParseBlob(files.BlobsDir + shard)
		assess := func(lost bool) { fn.Must(s.Log.Do(ctx, state.Command{Assess: &state.Assess{ID: id, Lost: &lost}})) }
		assess(true)
		expectError(t, errorOf(s.Store.CompleteUpload(ctx, et.Bucket, "key", u.ID, numbers, nil, nil)), store.ErrUnavailable)
		s.ExpectObject(t, "key", nil)
		assess(false)
		fn.Must(s.Store.CompleteUpload(ctx, et.Bucket, "key", u.ID, numbers, nil, nil))
		s.ExpectObject(t, "key", oldData)
	})
}

func TestACompletionHasThePartsThatItVerified(t *testing.T) {
	play(t, defaults, func(t *testing.T, _ *et.Pool, a, b *et.Process) {
		u, numbers := upload(t, a, "key", oldData)
		var verified []int64
		overtake := func(_ store.Upload, parts []store.Part, _ *store.Attributes) error {
			verified = append(verified, parts[0].Size)
			if len(verified) == 1 {
				putPart(t, a, u, 1, newData)
			}
			return nil
		}
		o, err := b.Store.CompleteUpload(t.Context(), et.Bucket, "key", u.ID, numbers, nil, overtake)
		if err != nil || o.Size != int64(len(newData)) || verified[len(verified)-1] != o.Size {
			t.Fatalf("got %+v and error %v, after parts of %v bytes", o, err, verified)
		}
		a.ExpectObject(t, "key", newData)
	})
}

func TestAPartThatComesAfterItsUploadHasEndedChangesNothing(t *testing.T) {
	play(t, defaults, func(t *testing.T, _ *et.Pool, a, b *et.Process) {
		ctx := t.Context()
		u, numbers := upload(t, a, "key", oldData)
		overtake := func([]byte, *store.Attributes) error {
			return errorOf(a.Store.CompleteUpload(ctx, et.Bucket, "key", u.ID, numbers, nil, nil))
		}
		_, err := b.Store.PutPart(ctx, et.Bucket, "key", u.ID, 1, bytes.NewReader(newData), int64(len(newData)), store.PutOptions{Verify: overtake})
		expectError(t, err, store.ErrNoUpload)
		b.ExpectObject(t, "key", oldData)
	})
}

func TestAnIDSpellsNoUploadOfAnotherKey(t *testing.T) {
	play(t, defaults, func(t *testing.T, _ *et.Pool, s, _ *et.Process) {
		u, _ := upload(t, s, "a\x00b")
		for _, id := range []string{"b\x00" + u.ID, "\xffb\x00" + u.ID} {
			expectError(t, s.Store.AbortUpload(t.Context(), et.Bucket, "a", id), store.ErrNoUpload)
		}
	})
}
