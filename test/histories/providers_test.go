package histories_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

func slowDown(retryAfter time.Duration) faulty.Step {
	return func(context.Context) error {
		return member.ThrottledError{Err: errors.New("SlowDown"), RetryAfter: retryAfter}
	}
}

// throttling refuses one request in ten: before it, or after some or all of a PUT's body.
func throttling(retryAfter time.Duration) faulty.Rule {
	var mu sync.Mutex
	random := rand.New(rand.NewPCG(1, 2))
	// An object whose streams are cut on d members cannot be decoded, and rightly fails.
	cuts := map[string]int{}
	return func(r faulty.Request) faulty.Fault {
		mu.Lock()
		defer mu.Unlock()
		draw := random.IntN(30)
		if _, shard, _ := strings.Cut(r.Name, "/shards/"); draw < 2 && r.Is(faulty.Put, "shards") {
			if cuts[path.Dir(shard)]++; cuts[path.Dir(shard)] > 5 {
				draw = 2
			}
		}
		switch {
		case draw > 2:
			return faulty.Fault{}
		case draw == 0 && r.Op == faulty.Put:
			return faulty.Fault{After: slowDown(retryAfter)}
		case draw == 1 && r.Is(faulty.Put, "shards"):
			return faulty.Fault{Midway: slowDown(retryAfter), Offset: 100}
		}
		return faulty.Fault{Before: slowDown(retryAfter)}
	}
}

func TestThrottlingLeavesNothingIncomplete(t *testing.T) {
	t.Parallel()
	for _, retryAfter := range []time.Duration{0, time.Second, 3 * time.Second} {
		t.Run(fmt.Sprint("Retry-After ", retryAfter), func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				const objects = 64
				// Each segment but the last of an object is streamed.
				p := c.start(store.Options{SegmentSize: 2 * stripe, BufferedSize: stripe})
				p.Set(throttling(retryAfter))
				data := st.Bytes(1, 4*stripe+1)
				size := func(i int) int { return []int{10, sharded, sharded, 2 * stripe, 10, sharded, 10, len(data)}[i%8] }
				var clients sync.WaitGroup
				for i := range objects {
					clients.Go(func() {
						if err := put(t.Context(), p.Store, fmt.Sprint(i), data[:size(i)]); err != nil {
							t.Error(err)
						}
					})
				}
				clients.Wait()
				st.Must(t, p.Flush(t.Context()))
				c.expectCount("/pending/", 0)

				c.wipe(5)
				_, err := repair.Run(t.Context(), p.Store, repair.Options{})
				st.Must(t, err)
				if report := p.scrub(t); report.Repaired > 0 || st.ExpectStates(t, c.direct, nil).LastScrub.IsZero() {
					t.Fatalf("the scrub reports %+v", report)
				}
				for i := range objects {
					expect(t, c.direct, fmt.Sprint(i), data[:size(i)])
				}
			})
		})
	}
}

func TestAWriteSurvivesTheThrottlingOfMoreStreamsThanItCanSpare(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		var refused sync.Map
		p := c.with(when(func(r faulty.Request) bool {
			if !r.Is(faulty.Put, "shards") || !c.among(r, 0, 1, 4, 5, 9, 10) {
				return false
			}
			_, again := refused.LoadOrStore(r.Member, true)
			return !again
		}, faulty.Fault{Midway: slowDown(0), Offset: sealedBlock}))
		data := st.Bytes(1, 6*stripe)
		st.Put(t, p.Store, "key", data)
		c.expectComplete("key")
		c.expectCount("/pending/", 0)
		expect(t, c.direct, "key", data)
	})
}

func TestAScrubThatMissedKeysIsNotFinished(t *testing.T) {
	t.Parallel()
	for name, rule := range map[string]func(*cluster) faulty.Rule{
		"a shard": func(c *cluster) faulty.Rule {
			return c.on(faulty.Get, "shards", []int{3}, faulty.Fault{Before: slowDown(0)})
		},
		"a listing": func(c *cluster) faulty.Rule {
			return c.on(faulty.List, "shards", []int{3}, faulty.Fault{Before: slowDown(0)})
		},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				st.Put(t, c.direct, "key", oldData)
				p := c.with(rule(c))
				report, err := scrub.Run(t.Context(), p.Store, scrub.Options{})
				if expectError(t, err, store.ErrUnavailable); report.Missed == 0 || !c.direct.Health(t.Context()).LastScrub.IsZero() {
					t.Fatalf("it counts as finished: %+v", report)
				}

				// A short spell is waited out.
				until := time.Now().Add(3 * time.Second)
				p.Set(when(func(faulty.Request) bool { return time.Now().Before(until) }, faulty.Fault{Before: slowDown(0)}))
				if p.scrub(t); c.direct.Health(t.Context()).LastScrub.IsZero() {
					t.Fatal("the scrub was not recorded")
				}
			})
		})
	}
}

// impatient drops an upload that is idle for 20 seconds.
type impatient struct{ member.Bucket }

func (b impatient) Put(ctx context.Context, name string, body io.Reader, size int64) error {
	data := make([]byte, size)
	for filled := 0; filled < len(data); {
		asked := time.Now()
		n, err := body.Read(data[filled:])
		if filled += n; time.Since(asked) >= 20*time.Second {
			return errors.New("RequestTimeout")
		} else if err != nil && filled < len(data) {
			return err
		}
	}
	return b.Bucket.Put(ctx, name, bytes.NewReader(data), size)
}

func TestAnUploadThatPausesArrives(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		options := store.Options{SegmentSize: 4 * stripe, Wrap: func(location pool.Location, _ member.Bucket) member.Bucket { return impatient{c.At(location)} }}
		s, data := st.Open(t, c.Config, options), st.Bytes(1, 9*stripe)
		body, client := io.Pipe()
		go func() {
			for piece := range slices.Chunk(data, stripe/2) {
				time.Sleep(5 * time.Minute)
				_, _ = client.Write(piece)
			}
			time.Sleep(5 * time.Minute)
			_ = client.Close()
		}()
		_, err := s.Put(t.Context(), st.Bucket, "key", body, int64(len(data)), store.PutOptions{})
		st.Must(t, errors.Join(err, body.Close(), s.Flush(t.Context())))
		c.expectCount("/pending/", 0)
		expect(t, c.direct, "key", data)
	})
}

func TestOneWriteASecondToANameLeaksNoMarker(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		var last sync.Map
		var refusals atomic.Int64
		p := c.with(when(func(r faulty.Request) bool {
			if r.Op != faulty.Put && r.Op != faulty.Delete {
				return false
			}
			name := r.Member.Bucket + r.Name
			if at, written := last.Load(name); written && time.Since(at.(time.Time)) < time.Second {
				refusals.Add(1)
				return true
			}
			last.Store(name, time.Now())
			return false
		}, faulty.Fault{Before: slowDown(0)}))
		for i := range 50 {
			st.Must(t, put(t.Context(), p.Store, fmt.Sprint(i%5), oldData))
		}
		st.ExpectStates(t, p.Store, nil)
		c.expectCount("/pending/", 0)
		c.expectCount("/probes/", 0)
		if refusals.Load() == 0 {
			t.Fatal("nothing was refused")
		}
	})
}

func (c *cluster) hidden() (names []string) {
	for position := range c.Config.Code.N {
		names = append(names, c.member(position).Hidden()...)
	}
	return names
}

func TestDeletingRemovesVersions(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		for _, position := range allBut() {
			c.member(position).KeepVersions(0)
		}
		st.Put(t, c.direct, "kept", oldData)
		st.Put(t, c.direct, "kept", newData)
		st.Put(t, c.direct, "deleted", oldData)
		c.delete("deleted")
		st.ExpectStates(t, c.direct, nil)
		if hidden := c.hidden(); len(hidden) > 0 {
			t.Fatalf("markers and probes have left %q", hidden)
		}
		// These were hidden by a release that knew nothing of versions, and by someone else.
		leftover := c.files(0, "shards", "deleted")[0].Name
		for _, name := range []string{leftover, "lrcpool/notes.txt"} {
			st.Must(t, errors.Join(member.PutBytes(t.Context(), c.member(0), name, nil), c.member(0).Delete(t.Context(), name)))
		}
		c.scrubAfter(pastGrace)
		c.expectFiles(2, 1)
		if hidden := c.hidden(); !slices.Equal(hidden, []string{"lrcpool/notes.txt"}) {
			t.Fatalf("the members still keep versions of %q", hidden)
		}
		expect(t, c.direct, "kept", newData)
		st.Must(t, c.direct.Destroy(t.Context()))
		if c.expectCount("", 0); len(c.hidden()) != 1 {
			t.Fatalf("after its destruction the pool has left %q", c.hidden())
		}
	})
}

func TestSpaceIsFreedOnceRetentionEnds(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		const retention = 30 * 24 * time.Hour
		for _, position := range east {
			c.member(position).KeepVersions(retention)
		}
		st.Put(t, c.direct, "key", oldData)
		c.delete("key")
		report := c.scrubAfter(pastGrace)
		c.expectFiles(1, 0)
		if len(report.Waiting) != 1 || report.Waiting[0].Shards != int64(len(east)) || !strings.Contains(report.Waiting[0].Reason, "Object Lock") {
			t.Fatalf("scrub does not say what it had to leave: %+v", report)
		}
		if warnings := c.direct.Health(t.Context()).Warnings; len(warnings) != 1 || !strings.Contains(warnings[0], "backend east keeps deleted files") {
			t.Fatalf("status warns of %q", warnings)
		}
		if report := c.scrubAfter(retention + time.Hour); report.CollectedVersions == 0 || slices.ContainsFunc(c.hidden(), func(name string) bool { return !strings.Contains(name, "/scrubs/") }) {
			t.Fatalf("scrub reports %+v, and leaves %q", report, c.hidden())
		}
		expect(t, c.direct, "key", nil)
	})
}

func TestLaggingListingsAreDetectedAndRefused(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		const lag = 5 * time.Second
		st.Put(t, c.direct, "key", oldData)
		writer, other := c.with(), c.with()
		time.Sleep(lag)
		for _, position := range allBut() {
			c.member(position).SetLag(lag)
		}
		st.Put(t, writer.Store, "key", newData)
		_, err := st.Read(t.Context(), writer.Store, "key")
		expectError(t, err, quorum.ErrLagging)

		health := writer.Health(t.Context())
		if m := health.Members[0]; m.State != quorum.StateLagging || !strings.Contains(m.Detail, "lagging listings") || health.Readable || health.Tolerance > 0 {
			t.Fatalf("status is %+v", health)
		}
		// The marks tell every process.
		time.Sleep(lag)
		if _, err := st.Read(t.Context(), other.Store, "absent"); !errors.Is(err, store.ErrUnavailable) || !errors.Is(err, store.ErrLagging) {
			t.Fatalf("another process's read gave %v", err)
		}

		for _, position := range allBut(north...) {
			c.member(position).SetLag(0)
		}
		time.Sleep(time.Hour)
		if health := st.ExpectStates(t, other.Store, statesOf(quorum.StateLagging, north...)); !health.Writable || health.Tolerance != 2 {
			t.Fatalf("status is %+v", health)
		}
		expect(t, other.Store, "key", newData)
	})
}
