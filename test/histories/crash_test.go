package histories_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// until runs work and what it leaves to the background, until that is done or
// the process crashes. It returns work's error.
func (p process) until(t *testing.T, crash *faulty.Crash, work func(context.Context) error) error {
	t.Helper()
	p.Set(crash.Rule)
	err := work(crash.Context)
	_ = p.Flush(crash.Context) // fails at the crash
	p.kill()
	if err != nil && !crash.Happened() {
		t.Fatalf("it failed with no crash: %v", err)
	}
	return err
}

// A change takes one key from old to new. Nil is no object.
type change struct {
	old, new []byte
	// prepare returns the operation that is to crash.
	prepare func(c *cluster, key string, data []byte) func(context.Context, *store.Store) error
}

func putting(_ *cluster, key string, data []byte) func(context.Context, *store.Store) error {
	return func(ctx context.Context, s *store.Store) error { return put(ctx, s, key, data) }
}

func deleting(_ *cluster, key string, _ []byte) func(context.Context, *store.Store) error {
	return func(ctx context.Context, s *store.Store) error { return s.Delete(ctx, st.Bucket, key) }
}

func completing(c *cluster, key string, data []byte) func(context.Context, *store.Store) error {
	upload, err := c.direct.CreateUpload(c.t.Context(), st.Bucket, key, store.Attributes{})
	st.Must(c.t, err)
	for i, part := range [][]byte{data[:len(data)/2], data[len(data)/2:]} {
		_, err := c.direct.PutPart(c.t.Context(), st.Bucket, key, upload.ID, i+1, bytes.NewReader(part), int64(len(part)), store.PutOptions{})
		st.Must(c.t, err)
	}
	return func(ctx context.Context, s *store.Store) error {
		_, err := s.CompleteUpload(ctx, st.Bucket, key, upload.ID, []int{1, 2}, nil, nil)
		return err
	}
}

func TestACrashedWriteLeavesTheOldObjectOrTheNew(t *testing.T) {
	t.Parallel()
	old, data := st.Bytes(1, sharded), st.Bytes(2, sharded+1)
	for name, test := range map[string]change{
		"put":              {nil, data, putting},
		"inline overwrite": {old, data[:10], putting},
		"delete":           {old, nil, deleting},
		"completion":       {old, data, completing},
	} {
		t.Run(name, func(t *testing.T) { playOn(t, sixMembers, test.crashEverywhere) })
	}
	t.Run("overwrite", func(t *testing.T) { play(t, change{old, data, putting}.crashEverywhere) })
}

// crashEverywhere crashes twice at each request, since a read completes what it
// finds: repair must manage both with and without one before it.
func (test change) crashEverywhere(t *testing.T, c *cluster) {
	n := c.Config.Code.N
	// The readers have as few members in common as they can.
	spared := n - pool.WriteQuorum(n, c.direct.Code().D())
	readers := []process{c.without(sequence(0, spared)...), c.without(sequence(n-spared, n)...)}
	for _, readFirst := range []bool{false, true} {
		faulty.AtEveryRequest(t, func(crash *faulty.Crash) {
			key := fmt.Sprintf("%t/%d", readFirst, crash.At)
			operation := test.prepare(c, key, test.new)
			if test.old != nil {
				st.Put(t, c.direct, key, test.old)
			}
			// One member takes its shard and never stores it, which the writer
			// does not learn until it has its quorum.
			returned := faulty.NewGate()
			crash.Otherwise = when(func(r faulty.Request) bool { return r.Is(faulty.Put, "shards") && c.among(r, 2) },
				faulty.Fault{Late: func(func() error) { _ = returned.Hold(crash.Context) }})
			writer := c.with()
			acknowledged := writer.until(t, crash, func(ctx context.Context) error {
				defer returned.Open()
				return operation(ctx, writer.Store)
			}) == nil

			isNew := acknowledged
			read := func(s *store.Store) {
				got := value(t, s, key)
				if isNew = isNew || bytes.Equal(got, test.new); !isNew && !bytes.Equal(got, test.old) || isNew && !bytes.Equal(got, test.new) {
					t.Fatalf("%q has %d bytes; the new version was acknowledged or read: %t", key, len(got), isNew)
				}
				st.Must(t, s.Flush(t.Context()))
			}
			if readFirst {
				read(c.direct)
				read(readers[crash.At%2].Store)
			}
			// The writer has been dead for long enough that its marker may be cleared.
			time.Sleep(time.Hour)
			c.repair(repair.Options{PendingOnly: true})
			c.expectComplete(key)
			read(readers[1-crash.At%2].Store)
			if !acknowledged && crash.At%8 == 0 {
				st.Must(t, errors.Join(operation(t.Context(), c.direct), c.direct.Flush(t.Context())))
				expect(t, c.direct, key, test.new)
			}
		})
	}
	c.repair(repair.Options{PendingOnly: true})
	if health := st.ExpectStates(t, c.direct, nil); health.Incomplete > 0 {
		t.Fatalf("%d objects still count as incomplete", health.Incomplete)
	}
}
