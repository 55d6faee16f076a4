package store_test

import (
	"bytes"
	"crypto/md5"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/store"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

func putPart(t *testing.T, s *store.Store, upload store.Upload, number int, data []byte) {
	t.Helper()
	_, err := s.PutPart(t.Context(), st.Bucket, upload.Key, upload.ID, number, bytes.NewReader(data), int64(len(data)), store.PutOptions{})
	st.Must(t, errors.Join(err, s.Flush(t.Context())))
}

func TestAnyProcessContinuesAnUpload(t *testing.T) {
	p, s := threeSites(t)
	other, ctx := st.Open(t, p.Config, st.Options()), t.Context()
	upload, err := s.CreateUpload(ctx, st.Bucket, "key", store.Attributes{Metadata: map[string]string{"a": "b"}})
	st.Must(t, err)
	parts := map[int][]byte{1: st.Bytes(1, stripe+5), 2: {}, 256: {7}, 10_000: st.Bytes(2, 5000)}
	putPart(t, s, upload, 1, st.Bytes(9, 10))
	putPart(t, s, upload, 3, st.Bytes(9, 10))
	for number, data := range parts {
		putPart(t, other, upload, number, data)
	}
	listed, more, err := s.ListParts(ctx, st.Bucket, "key", upload.ID, 2, 2)
	if err != nil || !more || len(listed) != 2 || listed[0].Number != 3 || listed[1].Number != 256 || listed[1].Size != 1 {
		t.Fatalf("got parts %+v, more %v, error %v", listed, more, err)
	}
	var missing *store.MissingPartError
	if _, err = s.CompleteUpload(ctx, st.Bucket, "key", upload.ID, []int{1, 4}, nil, nil); !errors.As(err, &missing) || missing.Number != 4 {
		t.Fatalf("got %v, want part 4 missing", err)
	}

	numbers := []int{1, 2, 256, 10_000}
	var whole, sums []byte
	for _, number := range numbers {
		sum := md5.Sum(parts[number])
		whole, sums = append(whole, parts[number]...), append(sums, sum[:]...)
	}
	for _, through := range []*store.Store{s, other} {
		object, err := through.CompleteUpload(ctx, st.Bucket, "key", upload.ID, numbers, nil, nil)
		st.Must(t, err)
		if object.ETag != fmt.Sprintf("%x-4", md5.Sum(sums)) || len(object.Parts) != 4 || object.Metadata["a"] != "b" {
			t.Fatalf("the completed object is %+v", object)
		}
		expectRange(t, object, whole, stripe, 1000)
	}
	st.Expect(t, other, "key", whole)
	st.ExpectStates(t, s, nil)
	expectError(t, s.AbortUpload(ctx, st.Bucket, "key", upload.ID), store.ErrNoUpload)
	_, err = s.CompleteUpload(ctx, st.Bucket, "key", upload.ID, []int{1}, nil, nil)
	expectError(t, err, store.ErrNoUpload)
}

func TestCompletionNeedsItsPartsOnAWriteQuorum(t *testing.T) {
	p, s := threeSites(t)
	upload, err := s.CreateUpload(t.Context(), st.Bucket, "key", store.Attributes{})
	st.Must(t, err)
	data := st.Bytes(1, 50_000)
	p.StopSite("east")
	putPart(t, s, upload, 1, data)
	p.StartSite("east")
	s.Health(t.Context())
	p.Wipe(p.Member(0))
	_, err = s.CompleteUpload(t.Context(), st.Bucket, "key", upload.ID, []int{1}, nil, nil)
	expectError(t, err, store.ErrUnavailable)

	_, err = repair.Run(t.Context(), s, repair.Options{})
	st.Must(t, err)
	_, err = s.CompleteUpload(t.Context(), st.Bucket, "key", upload.ID, []int{1}, nil, nil)
	st.Must(t, err)
	st.ExpectStates(t, s, nil)
	st.Expect(t, s, "key", data)
}

func TestUploadsAreListedByKeyThenAge(t *testing.T) {
	_, s := threeSites(t)
	var want []string
	for _, key := range []string{"a", "a", "a", "a/1", "a/2", "b"} {
		upload, err := s.CreateUpload(t.Context(), st.Bucket, key, store.Attributes{})
		st.Must(t, err)
		want = append(want, key+" "+upload.ID)
	}
	st.Must(t, s.AbortUpload(t.Context(), st.Bucket, "a", want[1][2:]))
	for delimiter, want := range map[string][]string{
		"":  {want[0], want[2], want[3], want[4], want[5]},
		"/": {want[0], want[2], "a/", want[5]},
	} {
		var got []string
		options := store.UploadListOptions{ListOptions: store.ListOptions{Delimiter: delimiter, Limit: 1}}
		for more := true; more; {
			listing, err := s.ListUploads(t.Context(), st.Bucket, options)
			st.Must(t, err)
			for _, upload := range listing.Uploads {
				got = append(got, upload.Key+" "+upload.ID)
			}
			got = append(got, listing.Prefixes...)
			options.After, options.AfterID, more = listing.Next, listing.NextID, listing.Next != ""
		}
		if !slices.Equal(got, want) {
			t.Fatalf("with delimiter %q got %q, want %q", delimiter, got, want)
		}
	}
}
