package histories_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// A farProcess has its members a round trip away, give or take 2%.
type farProcess struct {
	process
	t               *testing.T
	trip            time.Duration
	requests, lists atomic.Int64
}

func (c *cluster) far(trip time.Duration) *farProcess {
	p := &farProcess{t: c.t, trip: trip}
	travel := func(ctx context.Context) error { return fn.Sleep(ctx, trip/2-rand.N(trip/50)) }
	p.process = c.start(store.Options{}, func(r faulty.Request) faulty.Fault {
		p.requests.Add(1)
		p.lists.Add(int64(fn.Indicator(r.Op == faulty.List)))
		return faulty.Fault{Before: travel, After: travel}
	})
	_, err := p.HeadBucket(c.t.Context(), st.Bucket)
	st.Must(c.t, err)
	return p
}

// measure returns the round trips of work, and its requests with those that follow in the background.
func (p *farProcess) measure(work func(context.Context) error) (trips, requests int) {
	p.t.Helper()
	// The lease is renewed every ten seconds, whatever is going on.
	p.Registers.Pool.Refresh(p.t.Context(), time.Minute)
	p.requests.Store(0)
	p.lists.Store(0)
	started := time.Now()
	st.Must(p.t, work(p.t.Context()))
	trips = int((time.Since(started) + p.trip - 1) / p.trip)
	st.Must(p.t, p.Flush(p.t.Context()))
	return trips, int(p.requests.Load())
}

// getAhead reads as the gateway does.
func getAhead(ctx context.Context, s *store.Store, key string, want []byte) error {
	o, err := s.GetAhead(ctx, st.Bucket, key, func(likely store.ObjectInfo) (int64, int64) { return 0, likely.Size })
	if want == nil && errors.Is(err, store.ErrNoKey) {
		return nil
	} else if err != nil {
		return err
	}
	body, err := o.Open(ctx, 0, o.Size)
	if err != nil {
		return err
	}
	got, err := io.ReadAll(body)
	if err == nil && !slices.Equal(got, want) {
		err = fmt.Errorf("%q has other bytes", key)
	}
	return errors.Join(err, body.Close())
}

func TestRoundTripsAndRequests(t *testing.T) {
	t.Parallel()
	for _, trip := range []time.Duration{50 * time.Millisecond, 200 * time.Millisecond} {
		t.Run(trip.String(), func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				small, parts := st.Bytes(1, 4096), slices.Repeat([][]byte{oldData}, 20)
				st.Put(t, c.direct, "small", small)
				st.Put(t, c.direct, "sharded", oldData)
				st.Put(t, c.direct, "deleted", small)
				c.delete("deleted")
				st.Must(t, complete(t, c.direct, "multipart", upload(t, c.direct, "multipart", oldData)))
				_, err := c.direct.CompleteUpload(t.Context(), st.Bucket, "parts", upload(t, c.direct, "parts", parts...), sequence(1, 21), nil, nil)
				st.Must(t, err)
				p := c.far(trip)
				get := func(key string, want []byte) func(context.Context) error {
					return func(ctx context.Context) error { return getAhead(ctx, p.Store, key, want) }
				}
				for _, test := range []struct {
					name            string
					work            func(context.Context) error
					trips, requests int
				}{
					{"GET of 4 KiB", get("small", small), 2, 15},
					{"GET of shards", get("sharded", oldData), 2, 22},
					{"GET of a part", get("multipart", oldData), 3, 22},
					{"GET of 20 parts", get("parts", slices.Concat(parts...)), 7, 155},
					{"GET of a deleted key", get("deleted", nil), 2, 15},
					{"GET of no key", get("absent", nil), 2, 12},
					{"PUT of 4 KiB", func(ctx context.Context) error { return put(ctx, p.Store, "small", small) }, 4, 34},
					{"PUT of shards", func(ctx context.Context) error { return put(ctx, p.Store, "sharded", newData) }, 4, 56},
					{"DELETE", func(ctx context.Context) error { return p.Delete(ctx, st.Bucket, "multipart") }, 4, 34},
				} {
					if trips, requests := p.measure(test.work); trips > test.trips || requests > test.requests || p.lists.Load() > 18 {
						t.Errorf("%s takes %d round trips and %d requests, %d of them listings; want %d and %d", test.name, trips, requests, p.lists.Load(), test.trips, test.requests)
					}
				}
				if trips, _ := p.measure(func(ctx context.Context) error {
					time.Sleep(1000 * trip)
					return get("absent", nil)(ctx)
				}); trips > 1002 {
					t.Errorf("after a pause a GET takes %d round trips", trips-1000)
				}
				c.expectCount("/pending/", 0)
			})
		})
	}
}

func TestClientsShareChecks(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		const clients, each = 32, 10
		small := st.Bytes(1, 4096)
		together := func(do func(ctx context.Context, s *store.Store, key string) error) float64 {
			p := c.far(200 * time.Millisecond)
			_, requests := p.measure(func(ctx context.Context) error {
				var group sync.WaitGroup
				for client := range clients {
					group.Go(func() {
						for i := range each {
							time.Sleep(rand.N(p.trip / 2))
							if err := do(ctx, p.Store, fmt.Sprint(client, "/", i)); err != nil {
								t.Error(err)
							}
						}
					})
				}
				group.Wait()
				return nil
			})
			return float64(requests) / (clients * each)
		}
		puts := together(func(ctx context.Context, s *store.Store, key string) error { return put(ctx, s, key, small) })
		gets := together(func(ctx context.Context, s *store.Store, key string) error { return getAhead(ctx, s, key, small) })
		if t.Logf("a PUT takes %.1f requests and a GET %.1f", puts, gets); puts > 24 || gets > 10 {
			t.Fail()
		}
	})
}

// seed gives every member an empty record of each key, as if it had been written an hour ago.
func (c *cluster) seed(kind format.Kind, keys []string) {
	c.t.Helper()
	var records []memory.File
	for _, key := range slices.Sorted(slices.Values(keys)) {
		k := format.ObjectKey(st.Bucket, key)
		r, err := format.NewRecord(format.Keyring{Pool: c.direct.ID()}, format.Head{Stamp: format.Stamp{Version: uint64(time.Now().Add(-time.Hour).UnixNano())}, Kind: kind}, format.RecordBody{Key: k})
		st.Must(c.t, err)
		records = append(records, memory.File{Name: format.RecordsDir + string(k.Dir()) + r.Name(), Data: r.Raw})
	}
	for position := range c.Config.Code.N {
		root := format.DataDir(c.direct.ID(), position)
		c.member(position).Write(fn.Map(records, func(f memory.File) memory.File { return memory.File{Name: root + f.Name, Data: f.Data} })...)
	}
}

func inFolders(folders []string, each int) (keys []string) {
	for _, folder := range folders {
		for i := range each {
			keys = append(keys, fmt.Sprintf("%s%d", folder, i))
		}
	}
	return keys
}

func numbered(format string, count int) []string {
	return fn.Map(sequence(0, count), func(i int) string { return fmt.Sprintf(format, i) })
}

// listing returns the work of listing page after page, which must give the wanted names.
func listing(s *store.Store, options store.ListOptions, want []string) func(context.Context) error {
	return func(ctx context.Context) error {
		var got []string
		for options.Limit = 1000; ; {
			page, err := s.List(ctx, st.Bucket, options)
			if err != nil {
				return err
			}
			got = slices.Concat(got, page.Prefixes, fn.Map(page.Objects, func(o store.ObjectInfo) string { return o.Key }))
			if options.After = page.Next; page.Next == "" {
				break
			}
		}
		if !slices.Equal(got, slices.Sorted(slices.Values(want))) {
			return fmt.Errorf("the listing has %d names, want other ones, %d of them", len(got), len(want))
		}
		return nil
	}
}

func TestListingSmallFoldersCostsNoMoreThanTheirKeys(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		folders := numbered("folder-%04d/", 1000)
		c.seed(format.KindInline, inFolders(folders, 10))
		p := c.far(50 * time.Millisecond)
		flatTrips, flatRequests := p.measure(listing(p.Store, store.ListOptions{}, inFolders(folders, 10)))
		if trips, requests := p.measure(listing(p.Store, store.ListOptions{Delimiter: "/"}, folders)); trips > flatTrips || requests > flatRequests {
			t.Errorf("the folders take %d round trips and %d requests, and their keys %d and %d", trips, requests, flatTrips, flatRequests)
		}
	})
}

func TestListingLargeFoldersTakesARoundTripForEveryFour(t *testing.T) {
	t.Parallel()
	const count = 100
	random := rand.New(rand.NewPCG(1, 2))
	for name, folder := range map[string]func(int) string{
		"numbers":  func(i int) string { return fmt.Sprintf("folder-%04d/", i) },
		"unpadded": func(i int) string { return fmt.Sprintf("%d-logs/", i) },
		"dates":    func(i int) string { return time.Date(2026, 1, i+1, 0, 0, 0, 0, time.UTC).Format("day=2006-01-02/") },
		"hashes":   func(int) string { return fmt.Sprintf("%016x/", random.Uint64()) },
		"words": func(int) string {
			return string(fn.Map(sequence(0, 8), func(int) byte { return "aaabcdeeefghiiklmnoooprrsssttuw"[random.IntN(31)] })) + "/"
		},
	} {
		folders := fn.Map(sequence(0, count), folder)
		t.Run(name, func(t *testing.T) {
			playOn(t, sixMembers, func(t *testing.T, c *cluster) {
				// Any size beyond a listing's first page takes the same way as a million would.
				c.seed(format.KindInline, inFolders(folders, 130))
				p := c.far(50 * time.Millisecond)
				trips, _ := p.measure(listing(p.Store, store.ListOptions{Delimiter: "/"}, folders))
				pages := int(p.lists.Load()) / p.Registers.Pool.ReadQuorum
				if t.Logf("%s: %d round trips and %d pages", name, trips, pages); trips > count/4 || pages > 3*count {
					t.Fail()
				}
			})
		})
	}
}

func TestDeletedKeysArePassedAFullPageEachRoundTrip(t *testing.T) {
	playOn(t, sixMembers, func(t *testing.T, c *cluster) {
		c.seed(format.KindDeleted, numbered("deleted-%05d", 10_000))
		st.Put(t, c.direct, "live", nil)
		p := c.far(50 * time.Millisecond)
		for _, limit := range []int{1, 1000} {
			// Ten pages, a short first one, the one with the key, and the last check.
			if trips, _ := p.measure(func(ctx context.Context) error {
				page, err := p.List(ctx, st.Bucket, store.ListOptions{Limit: limit})
				if err == nil && len(page.Objects) != 1 {
					err = fmt.Errorf("the listing is %+v", page)
				}
				return err
			}); trips > 12 {
				t.Errorf("the first key takes %d round trips", trips)
			}
		}
	})
}

func TestARetriedBatchOfDeletesGoesOn(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		keys := numbered("key-%03d", 200)
		c.seed(format.KindInline, keys)
		deleteAll := func(p *farProcess, count int) (requests int) {
			_, requests = p.measure(func(ctx context.Context) error {
				remove, err := p.Deleter(ctx, st.Bucket, keys)
				if err != nil {
					return err
				}
				return fn.Each(ctx, keys[:count], func(ctx context.Context, key *string) error { return remove(ctx, *key) })
			})
			return requests
		}
		first, retry := deleteAll(c.far(50*time.Millisecond), 150), deleteAll(c.far(50*time.Millisecond), 200)
		if first > 150*19 || retry > 50*20 {
			t.Errorf("150 keys take %d requests, and the retry with 50 more takes %d", first, retry)
		}
		st.Must(t, listing(c.direct, store.ListOptions{}, nil)(t.Context()))

		// A deletion that failed is not taken for one that has settled.
		st.Put(t, c.direct, keys[0], oldData)
		failing := c.with(c.on(faulty.Put, "records", allBut(sequence(0, 8)...), failure))
		expectError(t, failing.Delete(t.Context(), st.Bucket, keys[0]), store.ErrUnavailable)
		deleteAll(c.far(50*time.Millisecond), 1)
		if newest := c.files(13, "records", keys[0])[0].Name; !strings.Contains(newest, ".d.") {
			t.Errorf("the last member has %s", newest)
		}
	})
}

func TestBytesThatWereFetchedAheadAreNotReleasedForAnotherVersion(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", oldData)
		reader := c.with()
		stale := sequence(0, 5)
		st.Put(t, c.without(stale...).Store, "key", newData)
		// The one witness that has the new version is being wiped from the top.
		c.member(5).Remove("/control/")
		c.member(5).Remove(c.files(5, "records", "key")[0].Name)
		st.Must(t, getAhead(t.Context(), reader.Store, "key", newData))
	})
}
