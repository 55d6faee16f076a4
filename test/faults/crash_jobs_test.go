package faults_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/faulty"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/pooltest"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/store"
	st "github.com/lrcpool/lrcpool/internal/storetest"
)

// unfenced options suit a pool in which nothing runs beside a refill.
func unfenced() store.Options {
	options := st.Options()
	options.Fence = time.Nanosecond
	return options
}

// contentsOf maps the paths of a member's records or shards to their bytes.
func (c *cluster) contentsOf(position int, area string) map[string]string {
	c.t.Helper()
	files := map[string]string{}
	for _, path := range st.Files(c.t, c.Pool, c.Member(position), area) {
		data, err := os.ReadFile(path)
		st.Must(c.t, err)
		files[path] = string(data)
	}
	return files
}

func TestACrashedRepairIsNeverTakenForAFinishedOne(t *testing.T) {
	c := sixMemberCluster(t)
	c.direct = c.start(unfenced()).Store
	objects := map[string][]byte{"sharded": st.Bytes(1, sharded), "inline": st.Bytes(2, 10), "deleted": nil}
	for key, data := range objects {
		if data == nil {
			st.Must(t, errors.Join(c.direct.Delete(t.Context(), st.Bucket, key), c.direct.Flush(t.Context())))
		} else {
			st.Put(t, c.direct, key, data)
		}
	}
	const lost = 0
	records, shards := c.contentsOf(lost, "records"), c.contentsOf(lost, "shards")
	whole := func() bool {
		return maps.Equal(c.contentsOf(lost, "records"), records) && maps.Equal(c.contentsOf(lost, "shards"), shards)
	}
	// If this reader gets an answer, the refilled member is one of its witnesses.
	cornered := c.without(1, 2, 3, 4)
	atEveryRequest(t, func(crash *crash) {
		c.RemoveBucket(c.Member(lost))
		repairer := c.start(unfenced())
		_ = crash.during(t, repairer, func(ctx context.Context) error {
			_, err := repair.Run(ctx, repairer.Store, repair.Options{})
			return err
		})
		state := c.direct.Health(t.Context()).Members[lost].State
		if state == store.StateHealthy && !whole() || state != store.StateHealthy && !crash.happened() {
			t.Fatalf("the member is %s", state)
		}
		if _, err := cornered.HeadBucket(t.Context(), st.Bucket); err == nil && !maps.Equal(c.contentsOf(lost, "records"), records) {
			t.Fatal("the member is a witness, and lacks records")
		}
		st.Expect(t, c.direct, "sharded", objects["sharded"])
		c.repair(repair.Options{})
		if st.ExpectStates(t, c.direct, nil); !whole() {
			t.Fatal("the next repair did not restore every byte")
		}
	})
	for key, data := range objects {
		expect(t, c.direct, key, data)
	}
}

func TestACrashedCatchUpForgetsNothing(t *testing.T) {
	c := sixMemberCluster(t)
	writer, data := c.without(0), st.Bytes(1, sharded)
	atEveryRequest(t, func(crash *crash) {
		key := fmt.Sprint(crash.at)
		st.Put(t, writer.Store, key, data)
		repairer := c.start(st.Options())
		_ = crash.during(t, repairer, func(ctx context.Context) error {
			_, err := repair.Run(ctx, repairer.Store, repair.Options{PendingOnly: true})
			return err
		})
		c.repair(repair.Options{PendingOnly: true})
		c.expectComplete(key)
		st.Expect(t, c.direct, key, data)
	})
	st.ExpectStates(t, c.direct, nil)
}

func TestACrashedCollectionUncoversNothing(t *testing.T) {
	c := sixMemberCluster(t)
	old, data := st.Bytes(1, sharded), st.Bytes(2, sharded)
	readers := []process{c.without(0), c.without(1)}
	atEveryRequest(t, func(crash *crash) {
		st.Put(t, c.direct, "deleted", old)
		st.Must(t, c.direct.Delete(t.Context(), st.Bucket, "deleted"))
		st.Put(t, c.direct, "overwritten", data)
		scrubber := c.start(skewed(pastGrace))
		_ = crash.during(t, scrubber, func(ctx context.Context) error {
			_, err := scrub.Run(ctx, scrubber.Store, scrub.Options{})
			return err
		})
		for position := range c.Config.Code.N {
			if records := c.files(position, "records", "deleted"); len(records) > 0 && !strings.Contains(records[0], ".d.") {
				t.Fatalf("member %d has the deleted object and not its deletion", position)
			}
		}
		reader := readers[crash.at%2]
		expect(t, reader.Store, "deleted", nil)
		st.Expect(t, reader.Store, "overwritten", data)
		st.Must(t, reader.Flush(t.Context()))
		c.scrubAfter(pastGrace)
		c.expectComplete("overwritten")
		if crash.at%8 == 0 {
			c.scrubAfter(pastGrace) // for a deletion that a reader wrote back
			if records, shards := len(c.contentsOf(0, "records")), len(c.contentsOf(0, "shards")); records != 2 || shards != 1 {
				t.Fatalf("%d records and %d shards are left of a bucket and an object", records, shards)
			}
		}
	})
}

// elsewhere is the same servers with buckets that nothing has used.
func elsewhere(p *pooltest.Pool, suffix any) *pooltest.Pool {
	moved := *p
	moved.Config.Groups = slices.Clone(p.Config.Groups)
	for i, group := range moved.Config.Groups {
		moved.Config.Groups[i].Members = slices.Clone(group.Members)
		for j := range group.Members {
			moved.Config.Groups[i].Members[j].Bucket += fmt.Sprint("-", suffix)
		}
	}
	return &moved
}

// age makes what a dead process left on the members an hour old.
func age(t *testing.T, p *pooltest.Pool, pattern string) {
	t.Helper()
	for _, slot := range p.Config.Slots() {
		paths, err := filepath.Glob(filepath.Join(p.Dir(slot.Location), "lrcpool", pattern))
		st.Must(t, err)
		for _, path := range paths {
			st.Must(t, os.Chtimes(path, time.Time{}, time.Now().Add(-time.Hour)))
		}
	}
}

func TestACrashedInitialisationIsFinishedOrStartedAnew(t *testing.T) {
	t.Parallel()
	servers, data := pooltest.New(t, sixMembers), st.Bytes(1, sharded)
	atEveryRequest(t, func(crash *crash) {
		p, injector, options := elsewhere(servers, crash.at), new(faulty.Injector), st.Options()
		options.Initialise, options.Wrap = true, injector.Wrap
		injector.Set(crash.rule)
		first, err := store.Open(crash.ctx, p.Config, options)
		if err == nil {
			process{first, injector}.kill(t)
		} else if !crash.happened() {
			t.Fatal(err)
		}
		await(t, "the last requests", func() bool { return injector.InFlight() == 0 })
		age(t, p, "control/claim.*")

		c := newCluster(t, p)
		if err == nil && c.direct.ID() != first.ID() {
			t.Fatal("a pool that was opened has been initialised again")
		}
		st.Put(t, c.direct, "key", data)
		st.ExpectStates(t, c.direct, nil)
		c.expectComplete("key")
		st.Must(t, c.direct.Close(t.Context()))
	})
}

func TestACrashedReplacementLeavesOneSetOfMembers(t *testing.T) {
	t.Parallel()
	servers, old, data := pooltest.New(t, sixMembers), st.Bytes(1, 10), st.Bytes(2, sharded)
	atEveryRequest(t, func(crash *crash) {
		c := newCluster(t, elsewhere(servers, crash.at))
		st.Put(t, c.direct, "key", old)
		replace := func(ctx context.Context, s *store.Store, position int) error {
			spare := pool.Location{Backend: c.Member(position).Backend, Bucket: c.Member(position).Bucket + "-spare"}
			_, err := s.Reconfigure(ctx, c.Config, store.Edit{Replace: map[int]pool.Location{position: spare}})
			return err
		}
		editor := c.start(st.Options())
		err := crash.during(t, editor, func(ctx context.Context) error { return replace(ctx, editor.Store, 0) })

		// The first process has not heard of the edit, and the second has if any member knows.
		st.Put(t, c.direct, "key", data)
		later := c.start(unfenced())
		if replaced := later.Config().Slots()[0].Location != c.Member(0); err == nil && !replaced {
			t.Fatal("a replacement was acknowledged and is forgotten")
		}
		age(t, c.Pool, "control/claim.*")
		st.Must(t, replace(t.Context(), later.Store, 0))
		_, err = repair.Run(t.Context(), later.Store, repair.Options{})
		st.Must(t, err)
		st.ExpectStates(t, c.direct, nil)
		c.expectComplete("key")
		st.Expect(t, c.direct, "key", data)
		st.Must(t, errors.Join(c.direct.Close(t.Context()), later.Close(t.Context())))
	})
}
