package stored

import (
	"crypto/md5"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// expectContents checks all that a client can learn of the pool, and returns its listing.
func (c *copied) expectContents(t *testing.T, a *admin.Admin) []store.ObjectInfo {
	t.Helper()
	if c.expect != nil {
		c.expect(t, a)
		return nil
	}
	ctx := t.Context()
	buckets, err := a.Store.ListBuckets(ctx)
	if err != nil || len(buckets) != 1 || buckets[0].Name != st.Bucket || !buckets[0].Created.Equal(c.served.Created) {
		t.Fatalf("got buckets %v and error %v", buckets, err)
	}
	listing, err := a.Store.List(ctx, st.Bucket, store.ListOptions{Limit: 1000})
	st.Must(t, err)
	if !slices.EqualFunc(listing.Objects, slices.Sorted(maps.Keys(c.objects)), func(o store.ObjectInfo, key string) bool { return o.Key == key }) {
		t.Fatalf("the listing has %v", listing.Objects)
	}
	for _, listed := range listing.Objects {
		st.Expect(t, a, listed.Key, c.objects[listed.Key])
		got, err := a.Store.Get(ctx, st.Bucket, listed.Key)
		st.Must(t, err)
		if got.ObjectInfo != listed {
			t.Errorf("listed %+v and read %+v", listed, got.ObjectInfo)
		}
		var parts []store.Part
		for part, err := range got.Parts(ctx) {
			st.Must(t, err)
			parts = append(parts, part)
		}
		c.expectDescribed(t, listed, got.Attributes, parts)
	}
	for _, key := range []string{"deleted", "encoded/deleted", "folded/deleted"} {
		if _, err := a.Store.Get(ctx, st.Bucket, key); !errors.Is(err, store.ErrNoKey) {
			t.Errorf("%s gives %v", key, err)
		}
	}
	return listing.Objects
}

// expectDescribed checks all of an object but its bytes.
func (c *copied) expectDescribed(t *testing.T, got store.ObjectInfo, attributes store.Attributes, parts []store.Part) {
	t.Helper()
	data, was := c.objects[got.Key], c.served.Objects[got.Key]
	if got.Size != int64(len(data)) || got.ETag != etagOf(got.Key, data) || !got.Modified.Equal(was.Modified) || got.Origin != was.Origin {
		t.Errorf("got %+v, want %d bytes, the ETag %s and %+v", got, len(data), etagOf(got.Key, data), was)
	}
	want := attributesOf(got.Key)
	if fromSource(got.Key) {
		want = store.Attributes{Headers: was.Headers}
	}
	if !reflect.DeepEqual(attributes, want) {
		t.Errorf("%q has %+v, want %+v", got.Key, attributes, want)
	}
	sameButForTime := func(a, b store.Part) bool {
		a.Modified = time.Time{}
		return a == b
	}
	if !slices.EqualFunc(parts, was.Parts, sameButForTime) {
		t.Errorf("%q has the parts %v, want %v", got.Key, parts, was.Parts)
	}
}

func etagOf(key string, data []byte) string {
	if key != "multipart" && key != "across" {
		return fmt.Sprintf("%x", md5.Sum(data))
	}
	first, second := md5.Sum(parts[0]), md5.Sum(parts[1])
	return fmt.Sprintf("%x-2", md5.Sum(append(first[:], second[:]...)))
}
