package stored

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"testing"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/jobs/reshape"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

func TestFormat3PoolsOpenAndFinishTheirReshape(t *testing.T) {
	for name, encryption := range encryptions {
		archive{name: "format-3-" + name, code: code3, encryption: encryption, expect: expectVersions}.play(t, func(t *testing.T, c *copied) {
			a := c.open(t)
			expectVersions(t, a)
			if health := a.Health(t.Context()); health.Reshape == nil || health.Reshape.Blobs == 0 || health.Incomplete != 1 {
				t.Fatalf("want blobs of the first code, and a temporary layout; got %+v", health)
			}
			runRepair(t, a)
			c.Member(0).Vanish()
			c.Member(3).Vanish()
			a = c.open(t)
			expectVersions(t, a)
			runRepair(t, a)
			_, err := reshape.Run(t.Context(), a, reshape.Options{})
			st.Must(t, err)
			c.maintain(t)
			a = c.open(t)
			if finished, err := a.FinishReshape(t.Context()); !finished {
				t.Fatalf("the reshape has not ended: %v", err)
			}
			c.loseAndRebuild(t, a)
		})
	}
}

// expectVersions also tries to remove those that are locked.
func expectVersions(t *testing.T, a *admin.Admin) {
	t.Helper()
	ctx := t.Context()
	listing, err := a.Store.ListVersions(ctx, st.Bucket, store.UploadListOptions{ListOptions: store.ListOptions{Limit: 1000}})
	st.Must(t, err)
	if !slices.EqualFunc(listing.Objects, versions3, func(o store.ObjectInfo, v version) bool { return o.Key == v.key && o.Marker == (v.data == nil) }) {
		t.Fatalf("the listing has %v", listing.Objects)
	}
	for i, want := range versions3 {
		id := listing.Objects[i].VersionID
		if want.data == nil {
			continue
		}
		o, err := a.Store.GetVersion(ctx, st.Bucket, want.key, id, nil)
		st.Must(t, err)
		body, err := o.Open(ctx, 0, o.Size)
		st.Must(t, err)
		data, err := io.ReadAll(body)
		st.Must(t, errors.Join(err, body.Close()))
		if !bytes.Equal(data, want.data) || o.ETag != etagOf(want.key, data) || o.Lock != want.lock {
			t.Errorf("version %s of %q has %d other bytes, the ETag %s or the lock %+v", id, want.key, len(data), o.ETag, o.Lock)
		}
		if want.lock == (format.Lock{}) {
			continue
		}
		removed, err := a.Store.DeleteAll(ctx, st.Bucket, []store.Deletion{{Name: want.key, VersionID: id, BypassGovernance: true}})
		if err != nil || !errors.Is(removed[0].Err, admin.ErrLocked) {
			t.Errorf("removing version %s of %q gives %+v and error %v", id, want.key, removed, err)
		}
	}
}
