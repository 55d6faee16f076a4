// Package faults_test proves the storage promises on real members that fail.
// docs/internals/testing.md describes the method.
package faults_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/open"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/jobs/collect"
	"github.com/lrcpool/lrcpool/internal/jobs/repair"
	"github.com/lrcpool/lrcpool/internal/jobs/scrub"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
	"github.com/lrcpool/lrcpool/internal/s3/member"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	"github.com/lrcpool/lrcpool/internal/testkit/gatewaytest"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

const (
	// These are the three-site pool's.
	block  = 64 << 10
	stripe = 7 * block

	// sharded is a size that does not fit in an entry.
	sharded   = 5000
	pastGrace = pool.DefaultGrace + time.Hour
	// forEver ends a test that is stuck. Nothing that passes comes near it.
	forEver = 3 * time.Minute
)

// The positions of the three-site pool.
var (
	north = []int{0, 1, 2, 3}
	east  = []int{4, 5, 6, 7, 8}
	west  = []int{9, 10, 11, 12, 13}
)

var oldData, newData = st.Bytes(1, sharded), st.Bytes(2, sharded+1)

func allBut(positions ...int) []int {
	return slices.DeleteFunc(slices.Concat(north, east, west), func(position int) bool { return slices.Contains(positions, position) })
}

// sixMembers is a [6, 3, 3] code in two groups, for tests that repeat much.
var sixMembers = coder.Params{R: 2, Delta: 2, K: 3, N: 6}

// A cluster is a pool on real servers, and a process that meets no faults.
type cluster struct {
	*pooltest.Pool
	t      *testing.T
	direct *admin.Admin
}

func newCluster(t *testing.T, p *pooltest.Pool) *cluster {
	t.Helper()
	options := st.Options()
	options.Blobs.BallastSize = 1
	return &cluster{p, t, st.New(t, p, options)}
}

func threeSites(t *testing.T) *cluster {
	t.Helper()
	t.Parallel()
	return newCluster(t, pooltest.ThreeSite(t))
}

// threeDirectSites is for tests that ask nothing of the servers but to keep files.
func threeDirectSites(t *testing.T) *cluster {
	t.Helper()
	t.Parallel()
	return newCluster(t, pooltest.Direct(t, locals3.ThreeSite()))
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

// A process has faults of its own.
type process struct {
	*admin.Admin
	*faulty.Injector
}

// start begins a process that reaches no other, and so takes the lead when it needs the log.
func (c *cluster) start(options admin.Options) process {
	c.t.Helper()
	injector := new(faulty.Injector)
	options.Members.Wrap = injector.Wrap
	return process{st.Open(c.t, c.Config, options), injector}
}

// follower starts a job that sends its commands to the leading gateway.
func (c *cluster) follower(options admin.Options) process {
	c.t.Helper()
	injector := new(faulty.Injector)
	options.Members.Wrap = pooltest.Wrap(c.Config, injector.Wrap)
	p, err := open.Pool(c.t.Context(), c.Config, options, nil)
	st.Must(c.t, err)
	c.t.Cleanup(func() { st.Must(c.t, p.Close(context.Background())) })
	return process{p.Admin, injector}
}

// without starts a process that cannot reach some positions.
func (c *cluster) without(positions ...int) process {
	c.t.Helper()
	options := st.Options()
	// Health and edits wait this long for an entry that a member lacks.
	options.Members.Patience = 2 * time.Second
	p := c.start(options)
	p.Set(c.failing(positions...))
	return p
}

// kill ends a process without letting it finish anything.
func (p process) kill(t *testing.T) {
	t.Helper()
	p.Set(func(faulty.Request) faulty.Fault { return faulty.Fault{Before: faulty.Fail} })
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	_ = p.Close(ended) // cut short on purpose
	await(t, "the last requests of a dead process", func() bool { return p.InFlight() == 0 })
}

func (c *cluster) among(r faulty.Request, positions ...int) bool {
	return slices.ContainsFunc(positions, func(position int) bool { return c.Member(position) == r.Member })
}

func (c *cluster) failing(positions ...int) faulty.Rule {
	return when(func(r faulty.Request) bool { return c.among(r, positions...) }, faulty.Fault{Before: faulty.Fail})
}

func when(match func(faulty.Request) bool, then faulty.Fault) faulty.Rule {
	return func(r faulty.Request) faulty.Fault {
		if match(r) {
			return then
		}
		return faulty.Fault{}
	}
}

func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for started := time.Now(); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Since(started) > forEver {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// inBackground starts work, and returns a function that waits for its result.
func inBackground(work func() error) func() error {
	result := make(chan error, 1)
	go func() { result <- work() }()
	return func() error { return <-result }
}

func put(ctx context.Context, s *admin.Admin, key string, data []byte) error {
	_, err := s.Store.Put(ctx, st.Bucket, key, bytes.NewReader(data), int64(len(data)), store.PutOptions{})
	return err
}

var value, expect = st.Value, st.ExpectListed

func expectUnavailable(t *testing.T, err error) {
	t.Helper()
	if !errors.Is(err, fault.ErrUnavailable) {
		t.Fatalf("got error %v, want %q", err, fault.ErrUnavailable)
	}
}

func (c *cluster) repair(options repair.Options) {
	c.t.Helper()
	_, err := repair.Run(c.t.Context(), c.direct, options)
	st.Must(c.t, errors.Join(err, c.direct.Flush(c.t.Context())))
}

func (c *cluster) scrub() {
	c.t.Helper()
	_, err := scrub.Run(c.t.Context(), c.direct, scrub.Options{})
	st.Must(c.t, errors.Join(err, c.direct.Flush(c.t.Context())))
}

// scrubAndCollect collects as if the grace period had passed.
func (c *cluster) scrubAndCollect() {
	c.t.Helper()
	c.scrub()
	later := st.Open(c.t, c.Config, st.Later(pastGrace))
	_, err := collect.Run(c.t.Context(), later, collect.Options{})
	st.Must(c.t, errors.Join(err, later.Close(c.t.Context())))
}

func (c *cluster) view() *log.View {
	c.t.Helper()
	v, err := c.direct.Log.Look(c.t.Context())
	st.Must(c.t, err)
	return v
}

// paths returns a file's, by position.
func (c *cluster) paths(name string) (paths []string) {
	for position := range c.Config.Code.N {
		paths = append(paths, filepath.Join(c.dataDir(position), name))
	}
	return paths
}

// shards returns the paths of an object's, by position.
func (c *cluster) shards(key string) []string {
	c.t.Helper()
	object, err := c.view().Object(c.t.Context(), state.Key{Bucket: st.Bucket, Name: key})
	st.Must(c.t, err)
	return c.paths(object.Extent.Blob.Path())
}

// entries returns the paths of an entry's copies, by position.
func (c *cluster) entries(id files.EntryID) []string { return c.paths(id.Name(c.direct.Pool.Keyring)) }

func (c *cluster) dataDir(position int) string {
	location := c.direct.Config().Slots()[position].Location
	return filepath.Join(c.Dir(location), fmt.Sprintf("lrcpool/pool-%s-%d", c.direct.ID(), position))
}

// expectComplete wants the whole log and a shard of each live blob on every member, whatever the rows say of them.
func (c *cluster) expectComplete() {
	c.t.Helper()
	v := c.view()
	for _, m := range v.Set().Members {
		gaps, err := c.direct.Log.Missing(c.t.Context(), v, m)
		if err != nil || gaps.Count() > 0 {
			c.t.Fatalf("%s lacks %d files of the log, with error %v", m, gaps.Count(), err)
		}
	}
	for blob, err := range v.Blobs(state.InRows).All(c.t.Context()) {
		st.Must(c.t, err)
		if !blob.Trashed {
			c.expectSameSize(c.paths(blob.Path()))
		}
	}
}

func (c *cluster) expectSameSize(paths []string) {
	c.t.Helper()
	sizes := map[int64]string{}
	for _, path := range paths {
		info, err := os.Stat(path)
		st.Must(c.t, err)
		sizes[info.Size()] = path
	}
	if len(sizes) != 1 {
		c.t.Fatalf("the sizes differ: %v", sizes)
	}
}

// A front is a gateway with faults of its own, and a client that never retries.
type front struct {
	process
	client minio.Core
}

func (c *cluster) serve(options admin.Options) front {
	c.t.Helper()
	injector, inner := new(faulty.Injector), options.Members.WithDefaults().Wrap
	options.Members.Wrap = func(location pool.Location, bucket member.Bucket) member.Bucket {
		return injector.Wrap(location, inner(location, bucket))
	}
	g := gatewaytest.Replica(c.t, c.Pool, gatewaytest.Options{Store: options})
	client := pooltest.Client(c.t, pool.Backend{Endpoint: g.URL, Keys: g.Access.Keys})
	return front{process{g.Store, injector}, minio.Core{Client: client}}
}

// spared is how many members a write can do without.
func (c *cluster) spared() int {
	code := c.direct.Code()
	return code.N() - max(code.N()-code.D()+2, code.D())
}
