package stored

import (
	"bytes"
	"context"
	"crypto/md5"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/encode"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// The archives of format 2 hold what this file describes, so nothing in it may change.

var (
	code2 = coder.Params{Q: 256, R: 2, Delta: 2, K: 3, N: 6, Family: coder.FamilyAuto, Construction: coder.ConstructionAuto}

	encryptions = map[string]*pool.Encryption{
		"plain":     nil,
		"encrypted": {Key: pool.KeyOf([pool.KeySize]byte([]byte("the test key of the stored pools")))},
	}

	// encoded went from a source into a pack of two stripes.
	encoded = map[string][]byte{
		"encoded/empty": {}, "encoded/byte": pattern(11, 1), "encoded/large": pattern(12, 195_000), "encoded/ü +": pattern(13, 5_000),
		"encoded/overwritten": pattern(14, 100), "encoded/deleted": pattern(15, 100), "encoded/swapped": pattern(16, 100),
	}
	// folded were written by a client, and packed by a collection.
	folded = map[string][]byte{
		"folded/empty": {}, "folded/inline": pattern(17, 100), "folded/coded": pattern(18, 5_000),
		"folded/retagged": pattern(20, 5_000), "folded/deleted": pattern(21, 100),
	}
	// loose were written last, two of them over packed objects.
	loose = map[string][]byte{
		"encoded/overwritten": pattern(22, 5_000), "encoded/swapped": pattern(23, 10),
		"created": pattern(24, 5_000), "multipart": slices.Concat(parts...), strings.Repeat("k", 1024): pattern(25, 10),
	}
)

// fill2 stores what format 2 adds, over four days that end now. The pool's servers must run, for the source.
func fill2(t *testing.T, p *pooltest.Pool) {
	ctx := t.Context()
	config, options := portable(p)
	// A source is reached at its endpoint as it stands.
	config.Backends = append(config.Backends, p.Sites["east"].Backend("source"))
	daysAgo := func(days int) *store.Store {
		then := earlier(p, time.Duration(days)*25*time.Hour)
		// So few entries to a table need a table above the tables.
		then.Initialise, then.Locate, then.PackRun, then.TableSize = true, options.Locate, 1, 4
		return st.Open(t, config, then)
	}
	s := daysAgo(4)
	put := func(key string, data []byte, condition store.Condition) {
		_, err := s.Put(ctx, st.Bucket, key, bytes.NewReader(data), int64(len(data)), store.PutOptions{Attributes: attributes, If: condition})
		st.Must(t, errors.Join(err, s.Flush(ctx)))
	}

	inbox := p.Sites["east"].BucketDir("inbox")
	st.Must(t, os.MkdirAll(filepath.Join(inbox, "encoded"), 0o755))
	for key, data := range encoded {
		st.Must(t, os.WriteFile(filepath.Join(inbox, key), data, 0o644))
	}
	_, err := encode.Run(ctx, s, []pool.Source{{Name: "inbox", Location: pool.Location{Backend: "source", Bucket: "inbox"}, TargetBucket: st.Bucket}}, encode.Options{})
	st.Must(t, err)
	for key, data := range folded {
		put(key, data, nil)
	}
	// The first folds, and the others remove the loose copies and the former tables.
	for _, days := range []int{3, 2, 1} {
		s = daysAgo(days)
		runScrub(t, s)
		st.Must(t, s.Flush(ctx))
	}

	s = daysAgo(0)
	for key, data := range loose {
		switch key {
		case "created":
			put(key, data, absent)
		case "encoded/swapped":
			put(key, data, has(encoded[key]))
		case "multipart":
			upload, err := s.CreateUpload(ctx, st.Bucket, key, attributes)
			st.Must(t, err)
			for i, part := range parts {
				_, err := s.PutPart(ctx, st.Bucket, key, upload.ID, i+1, bytes.NewReader(part), int64(len(part)), store.PutOptions{})
				st.Must(t, err)
			}
			_, err = s.CompleteUpload(ctx, st.Bucket, key, upload.ID, []int{1, 2}, nil, nil)
			st.Must(t, err)
		default:
			put(key, data, nil)
		}
	}
	st.Must(t, errors.Join(s.SetTags(ctx, st.Bucket, "folded/retagged", newTags), s.Delete(ctx, st.Bucket, "encoded/deleted"),
		s.DeleteIf(ctx, st.Bucket, "folded/deleted", has(folded["folded/deleted"])), s.Flush(ctx)))
}

var errUnmet = errors.New("the condition does not hold")

func absent(current *store.ObjectInfo) error {
	if current != nil {
		return errUnmet
	}
	return nil
}

func has(data []byte) store.Condition {
	return func(current *store.ObjectInfo) error {
		if current == nil || current.ETag != fmt.Sprintf("%x", md5.Sum(data)) {
			return errUnmet
		}
		return nil
	}
}

// earlier is storetest.Later for the past. Its files are dated then, so that they age.
func earlier(p *pooltest.Pool, ago time.Duration) store.Options {
	options := st.Later(-ago)
	wrap := options.Wrap
	options.Wrap = func(location pool.Location, bucket member.Bucket) member.Bucket {
		return backdated{wrap(location, bucket), p.Dir(location), options.Now}
	}
	return options
}

type backdated struct {
	member.Bucket
	dir string
	now func() time.Time
}

func (b backdated) Put(ctx context.Context, name string, body io.Reader, size int64) error {
	if err := b.Bucket.Put(ctx, name, body, size); err != nil {
		return err
	}
	return os.Chtimes(filepath.Join(b.dir, name), b.now(), b.now())
}

// expectContents2 returns what it listed.
func expectContents2(t *testing.T, s *store.Store) []store.ObjectInfo {
	t.Helper()
	objects := maps.Clone(encoded)
	maps.Copy(objects, folded)
	maps.Copy(objects, loose)
	for _, key := range []string{"encoded/deleted", "folded/deleted"} {
		delete(objects, key)
		if _, err := s.Get(t.Context(), st.Bucket, key); !errors.Is(err, store.ErrNoKey) {
			t.Errorf("%s gives %v", key, err)
		}
	}
	listing, err := s.List(t.Context(), st.Bucket, store.ListOptions{Limit: 1000})
	st.Must(t, err)
	if !slices.EqualFunc(listing.Objects, slices.Sorted(maps.Keys(objects)), func(o store.ObjectInfo, key string) bool { return o.Key == key }) {
		t.Fatalf("the listing has %v", listing.Objects)
	}
	for _, listed := range listing.Objects {
		data := objects[listed.Key]
		st.Expect(t, s, listed.Key, data)
		got, err := s.Get(t.Context(), st.Bucket, listed.Key)
		st.Must(t, err)
		etag, want, copied := fmt.Sprintf("%x", md5.Sum(data)), attributes, encoded[listed.Key] != nil && loose[listed.Key] == nil
		switch {
		case copied:
			want = store.Attributes{Headers: got.Headers} // the source's server chose them
		case listed.Key == "folded/retagged":
			want.Tags = newTags
		case listed.Key == "multipart":
			first, second := md5.Sum(parts[0]), md5.Sum(parts[1])
			etag = fmt.Sprintf("%x-2", md5.Sum(append(first[:], second[:]...)))
		}
		if got.ObjectInfo != listed || listed.Size != int64(len(data)) || listed.ETag != etag || (listed.Origin != 0) != copied || !reflect.DeepEqual(got.Attributes, want) {
			t.Errorf("listed %+v and read %+v with %+v, want the ETag %s and %+v", listed, got.ObjectInfo, got.Attributes, etag, want)
		}
	}
	return listing.Objects
}
