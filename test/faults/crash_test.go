package faults_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/lrcpool/lrcpool/internal/faulty"
	"github.com/lrcpool/lrcpool/internal/pooltest"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/store"
	st "github.com/lrcpool/lrcpool/internal/storetest"
)

// A crash ends a process at one of its member requests. Those before it reach
// their members, and no later one does.
type crash struct {
	at       int64
	requests atomic.Int64
	// otherwise is the fault of the requests before the crash.
	otherwise faulty.Rule
	// ctx ends at the crash.
	ctx context.Context
	die context.CancelFunc
}

func (c *crash) rule(r faulty.Request) (fault faulty.Fault) {
	if c.requests.Add(1) >= c.at {
		c.die()
		return faulty.Fault{Before: faulty.Fail}
	}
	if c.otherwise != nil {
		fault = c.otherwise(r)
	}
	fault.Unstoppable = true
	return fault
}

func (c *crash) happened() bool { return c.requests.Load() >= c.at }

// during runs work and what it leaves to the background in a process, until
// that is done or the process dies. It returns work's error.
func (c *crash) during(t *testing.T, p process, work func(context.Context) error) error {
	t.Helper()
	p.Set(c.rule)
	err := work(c.ctx)
	_ = p.Flush(c.ctx) // fails at the crash
	p.kill(t)
	if err != nil && !c.happened() {
		t.Fatalf("it failed with no crash: %v", err)
	}
	return err
}

// atEveryRequest crashes at the first request, then at the second, and so on
// until a run gets through.
func atEveryRequest(t *testing.T, run func(*crash)) {
	t.Helper()
	c := new(crash)
	defer func() { t.Logf("the last crash was set for request %d", c.at) }()
	for at := int64(1); at == 1 || c.happened(); at++ {
		c = &crash{at: at}
		c.ctx, c.die = context.WithCancel(t.Context())
		run(c)
		c.die()
	}
	if c.at < 10 {
		t.Fatal("hardly any request was counted")
	}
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
		_, err := s.CompleteUpload(ctx, st.Bucket, key, upload.ID, []int{1, 2}, nil)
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
		t.Run(name, func(t *testing.T) { sixMemberCluster(t).crashEverywhere(test) })
	}
	t.Run("overwrite", func(t *testing.T) { threeSites(t).crashEverywhere(change{old, data, putting}) })
}

func sixMemberCluster(t *testing.T) *cluster {
	t.Helper()
	t.Parallel()
	return newCluster(t, pooltest.New(t, sixMembers))
}

// crashEverywhere crashes twice at each request, since a read completes what it
// finds: repair must manage both with and without one before it.
func (c *cluster) crashEverywhere(test change) {
	t, n := c.t, c.Config.Code.N
	// The readers have as few members in common as they can.
	spared := c.spared()
	readers := []process{c.without(sequence(0, spared)...), c.without(sequence(n-spared, n)...)}
	for _, readFirst := range []bool{false, true} {
		atEveryRequest(t, func(crash *crash) {
			key := fmt.Sprintf("%t/%d", readFirst, crash.at)
			operation := test.prepare(c, key, test.new)
			if test.old != nil {
				st.Put(t, c.direct, key, test.old)
			}
			// One member takes its shard and never stores it, which the writer
			// does not learn until it has its quorum.
			returned := faulty.NewGate()
			crash.otherwise = when(func(r faulty.Request) bool { return r.Is(faulty.Put, "shards") && c.among(r, 2) },
				faulty.Fault{Late: func(func() error) { _ = returned.Hold(crash.ctx) }})
			writer := c.start(st.Options())
			acknowledged := crash.during(t, writer, func(ctx context.Context) error {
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
				read(readers[crash.at%2].Store)
			}
			// The writer has been dead for long enough that its marker may be cleared.
			age(t, c.Pool, "pool-*/pending/*/*")
			c.repair(repair.Options{PendingOnly: true})
			c.expectComplete(key)
			read(readers[1-crash.at%2].Store)
			if !acknowledged && crash.at%8 == 0 {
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

func sequence(from, to int) (numbers []int) {
	for ; from < to; from++ {
		numbers = append(numbers, from)
	}
	return numbers
}
