package stored

import (
	"errors"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

func TestFormat2PoolsAreReadRepairedAndCollected(t *testing.T) {
	for name, encryption := range encryptions {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			path := filepath.Join(testdata, "format-2-"+name+".tar.gz")
			if *add {
				p := pooltest.New(t, code2)
				p.Config.Format, p.Config.Encryption = 2, encryption
				fill2(t, p)
				save(t, p, path)
			}
			p := pooltest.Direct(t, code2)
			config := restore(t, p, path, encryption)
			s := st.Open(t, config, st.Options())
			health := st.ExpectStates(t, s, nil)
			listed := expectContents2(t, s)
			expectPacks(t, s, listed)

			// The first positions hold the data, so reads must decode.
			before := map[pool.Location]map[string]string{}
			for _, m := range health.Members[:s.Code().D()-1] {
				before[m.Location] = shards(t, p, m.Location)
				p.RemoveBucket(m.Location)
			}
			s = st.Open(t, config, st.Options())
			expectContents2(t, s)
			runRepair(t, s)
			st.ExpectStates(t, s, nil)
			for location, stored := range before {
				if rebuilt := shards(t, p, location); !maps.Equal(stored, rebuilt) {
					t.Errorf("the %d shards rebuilt on %s are not the %d that it had", len(rebuilt), location, len(stored))
				}
			}

			// These drop the outranked entries, rewrite both packs, and remove the former ones.
			var rewritten, collected int64
			for round := range 3 {
				s = st.Open(t, config, st.Later(time.Duration(365+2*round)*24*time.Hour))
				report := runScrub(t, s)
				st.Must(t, s.Flush(t.Context()))
				rewritten, collected = rewritten+report.RewrittenPacks, collected+report.CollectedShards
				if !slices.EqualFunc(expectContents2(t, s), listed, func(a, b store.ObjectInfo) bool { return a.Modified.Equal(b.Modified) && a.Origin == b.Origin }) {
					t.Error("a collection changed an object's time or origin")
				}
			}
			if rewritten < 2 || collected == 0 {
				t.Errorf("a year on, %d packs were rewritten and %d shards collected", rewritten, collected)
			}
			expectConditionsToHold(t, s)
		})
	}
}

// expectPacks shows that an archive has what it is there for.
func expectPacks(t *testing.T, s *store.Store, listed []store.ObjectInfo) {
	t.Helper()
	for _, o := range listed {
		if want := loose[o.Key] == nil && o.Key != "folded/retagged"; o.Packed != want {
			t.Errorf("%s is packed: %t, want %t", o.Key, o.Packed, want)
		}
	}
	tree, err := s.Catalogue.Read(t.Context())
	st.Must(t, err)
	if len(tree.Refs) == 0 || tree.Refs[0].Height == 0 {
		t.Errorf("the catalogue has no table above its tables: %+v", tree.Refs)
	}
}

func expectConditionsToHold(t *testing.T, s *store.Store) {
	t.Helper()
	put := func(key string, condition store.Condition) error {
		_, err := s.Put(t.Context(), st.Bucket, key, strings.NewReader("new"), 3, store.PutOptions{If: condition})
		return err
	}
	for key, holds := range map[string]store.Condition{"created": has(loose["created"]), "folded/coded": has(folded["folded/coded"]), "folded/deleted": absent} {
		st.Must(t, put(key, holds))
		if err := put(key, holds); !errors.Is(err, errUnmet) {
			t.Errorf("a second write of %s on the same condition gave %v", key, err)
		}
		st.Expect(t, s, key, []byte("new"))
	}
}
