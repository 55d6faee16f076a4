package stored

import (
	"bytes"
	"context"
	"crypto/md5"
	"errors"
	"fmt"
	"maps"
	"net"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/membership"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// The archives of format 1 hold what this file describes, so nothing in it may change.

var codes = map[string]coder.Params{
	"gf256": {Q: 256, R: 4, Delta: 2, K: 7, N: 14, Family: coder.FamilyMultiplicative, Construction: coder.ConstructionAuto},
	"gf17":  {Q: 17, R: 2, Delta: 3, K: 7, N: 19, Family: coder.FamilyAuto, Construction: coder.ConstructionAuto},
	"gf27":  {Q: 27, R: 5, Delta: 2, K: 7, N: 11, Family: coder.FamilySextic, Construction: coder.ConstructionAuto},
	"gf64":  {Q: 64, R: 2, Delta: 2, K: 3, N: 6, Family: coder.FamilyAuto, Construction: coder.ConstructionAuto},
}

// pattern is mostly zeros, to keep the archives small. Its period is prime, so no two blocks are alike.
func pattern(seed, size int) []byte {
	data := make([]byte, size)
	for i := range data {
		if i%16_381 < 257 || i >= size-100 {
			data[i] = byte(seed + 167*i)
		}
	}
	return data
}

var (
	attributes = store.Attributes{
		Headers:  map[string]string{"Content-Type": "text/plain; charset=utf-8"},
		Metadata: map[string]string{"colour": "grün"},
		Tags:     map[string]string{"tier": "cold"},
		Checksum: store.Checksum{Algorithm: "CRC32", Type: "FULL_OBJECT", Value: "AAAAAA=="},
	}
	newTags = map[string]string{"tier": "hot"}
	parts   = [][]byte{pattern(1, 9_000), pattern(2, 1)}

	objects = map[string][]byte{
		"empty":                   {},
		"inline":                  pattern(3, 4096),
		"two stripes":             pattern(4, 470_001),
		"segments":                pattern(5, 470_002),
		"ones":                    bytes.Repeat([]byte{0xff}, 5_000),
		"overwritten":             pattern(6, 5_000),
		"retagged":                pattern(7, 5_000),
		"incomplete":              pattern(8, 5_000),
		"multipart":               slices.Concat(parts...),
		"../ü +&<//":              pattern(9, 10),
		strings.Repeat("k", 1024): pattern(10, 5_000),
	}
)

const (
	origin = 0x0123456789abcdef
	// garbageSegments are those of the overwritten and the deleted object.
	garbageSegments = 2
)

// spare has replaced the member at position 0.
var spare = pool.Location{Backend: "east", Bucket: "spare", Prefix: "under/here/"}

// portable gives a new pool's descriptor endpoints that mean the same on every machine.
func portable(p *pooltest.Pool) (pool.Config, store.Options) {
	config, options := p.Config, st.Options()
	config.Backends = slices.Clone(config.Backends)
	for i, backend := range config.Backends {
		config.Backends[i].Endpoint = "http://" + backend.Name + ":7070"
	}
	options.Initialise, options.Locate = true, func(_ context.Context, address string) string {
		name, _, _ := net.SplitHostPort(address)
		backend, _ := p.Config.Backend(name)
		return strings.TrimPrefix(backend.Endpoint, "http://")
	}
	return config, options
}

// fill stores one of everything that format 1 can hold.
func fill(t *testing.T, p *pooltest.Pool) {
	ctx := t.Context()
	config, options := portable(p)
	config.Spares = []pool.Location{spare}
	s := st.Open(t, config, options)
	options.SegmentSize = 1
	splitter := st.Open(t, config, options)
	put := func(s *store.Store, key string, data []byte) {
		_, err := s.Put(ctx, st.Bucket, key, bytes.NewReader(data), int64(len(data)), store.PutOptions{Attributes: attributes, Origin: origin})
		st.Must(t, errors.Join(err, s.Flush(ctx)))
	}
	upload := func(key string) string {
		upload, err := s.CreateUpload(ctx, st.Bucket, key, attributes)
		st.Must(t, err)
		for i, part := range parts {
			_, err := s.PutPart(ctx, st.Bucket, key, upload.ID, i+1, bytes.NewReader(part), int64(len(part)), store.PutOptions{})
			st.Must(t, errors.Join(err, s.Flush(ctx)))
		}
		return upload.ID
	}

	st.Must(t, errors.Join(s.CreateBucket(ctx, st.Bucket), s.CreateBucket(ctx, "deleted"), s.DeleteBucket(ctx, "deleted")))
	put(s, "overwritten", pattern(0, 6_000))
	put(s, "deleted", pattern(0, 6_000))
	st.Must(t, s.Delete(ctx, st.Bucket, "deleted"))
	for key, data := range objects {
		switch key {
		case "incomplete":
		case "segments":
			put(splitter, key, data)
		case "multipart":
			_, err := s.CompleteUpload(ctx, st.Bucket, key, upload(key), []int{1, 2}, nil, nil)
			st.Must(t, err)
		default:
			put(s, key, data)
		}
	}
	st.Must(t, s.SetTags(ctx, st.Bucket, "retagged", newTags))
	upload("unfinished")
	_, err := s.Reconfigure(ctx, config, membership.Edit{Replace: map[int]pool.Location{0: spare}})
	st.Must(t, errors.Join(err, s.Flush(ctx)))
	runRepair(t, s)
	runScrub(t, s)

	options.Wrap = without(p.Member(1))
	put(st.Open(t, config, options), "incomplete", objects["incomplete"])
}

func expectContents(t *testing.T, s *store.Store) {
	t.Helper()
	ctx := t.Context()
	buckets, err := s.ListBuckets(ctx)
	if err != nil || len(buckets) != 1 || buckets[0].Name != st.Bucket {
		t.Fatalf("got buckets %v and error %v", buckets, err)
	}
	listing, err := s.List(ctx, st.Bucket, store.ListOptions{Limit: 1000})
	st.Must(t, err)
	if !slices.EqualFunc(listing.Objects, slices.Sorted(maps.Keys(objects)), func(o store.ObjectInfo, key string) bool { return o.Key == key }) {
		t.Fatalf("the listing has %v", listing.Objects)
	}
	for _, listed := range listing.Objects {
		data := objects[listed.Key]
		st.Expect(t, s, listed.Key, data)
		want := store.Object{Attributes: attributes, ObjectInfo: store.ObjectInfo{
			Key: listed.Key, Size: int64(len(data)), ETag: fmt.Sprintf("%x", md5.Sum(data)), Modified: listed.Modified, Origin: origin,
		}}
		switch listed.Key {
		case "retagged":
			want.Tags = newTags
		case "multipart":
			first, second := md5.Sum(parts[0]), md5.Sum(parts[1])
			want.ETag, want.Origin = fmt.Sprintf("%x-2", md5.Sum(append(first[:], second[:]...))), 0
		}
		got, err := s.Get(ctx, st.Bucket, listed.Key)
		st.Must(t, err)
		if listed != want.ObjectInfo || got.ObjectInfo != want.ObjectInfo || !reflect.DeepEqual(got.Attributes, want.Attributes) {
			t.Errorf("listed %+v and read %+v, want %+v", listed, got, want)
		}
	}
	if _, err := s.Get(ctx, st.Bucket, "deleted"); !errors.Is(err, store.ErrNoKey) {
		t.Errorf("the deleted object gives %v", err)
	}
}

// finishUpload completes the upload that fill left open, and deletes its object.
func finishUpload(t *testing.T, s *store.Store) {
	t.Helper()
	open, err := s.ListUploads(t.Context(), st.Bucket, store.UploadListOptions{ListOptions: store.ListOptions{Limit: 10}})
	if err != nil || len(open.Uploads) != 1 {
		t.Fatalf("got uploads %v and error %v", open.Uploads, err)
	}
	_, err = s.CompleteUpload(t.Context(), st.Bucket, "unfinished", open.Uploads[0].ID, []int{1, 2}, nil, nil)
	st.Must(t, err)
	st.Expect(t, s, "unfinished", slices.Concat(parts...))
	st.Must(t, errors.Join(s.Delete(t.Context(), st.Bucket, "unfinished"), s.Flush(t.Context())))
}
