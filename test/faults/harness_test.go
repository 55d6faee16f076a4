// Package faults_test proves the storage promises on real members that fail.
// docs/testing.md describes the method.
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
	"github.com/lrcpool/lrcpool/internal/locals3"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	"github.com/lrcpool/lrcpool/internal/testkit/gatewaytest"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

const (
	// These are the three-site pool's.
	block  = 64 << 10
	stripe = 7 * block

	// sharded is a size that does not fit in a record.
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
	direct *store.Store
}

func newCluster(t *testing.T, p *pooltest.Pool) *cluster {
	t.Helper()
	return &cluster{p, t, st.New(t, p, st.Options())}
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

// A process is a store with faults of its own.
type process struct {
	*store.Store
	*faulty.Injector
}

func (c *cluster) start(options store.Options) process {
	c.t.Helper()
	injector := new(faulty.Injector)
	options.Wrap = injector.Wrap
	return process{st.Open(c.t, c.Config, options), injector}
}

// without starts a process that cannot reach some positions.
func (c *cluster) without(positions ...int) process {
	c.t.Helper()
	p := c.start(st.Options())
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

func when(match func(faulty.Request) bool, fault faulty.Fault) faulty.Rule {
	return func(r faulty.Request) faulty.Fault {
		if match(r) {
			return fault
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

func put(ctx context.Context, s *store.Store, key string, data []byte) error {
	_, err := s.Put(ctx, st.Bucket, key, bytes.NewReader(data), int64(len(data)), store.PutOptions{})
	return err
}

var value, expect = st.Value, st.ExpectListed

func expectUnavailable(t *testing.T, err error) {
	t.Helper()
	if !errors.Is(err, store.ErrUnavailable) {
		t.Fatalf("got error %v, want %q", err, store.ErrUnavailable)
	}
}

func (c *cluster) repair(options repair.Options) {
	c.t.Helper()
	_, err := repair.Run(c.t.Context(), c.direct, options)
	st.Must(c.t, errors.Join(err, c.direct.Flush(c.t.Context())))
}

// scrubAfter scrubs as if the given time had passed.
func (c *cluster) scrubAfter(passed time.Duration) scrub.Report {
	c.t.Helper()
	s := st.Open(c.t, c.Config, st.Later(passed))
	report, err := scrub.Run(c.t.Context(), s, scrub.Options{})
	st.Must(c.t, errors.Join(err, s.Close(c.t.Context())))
	return report
}

// files returns the paths of a key's records, newest first, or of its shards.
func (c *cluster) files(position int, area, key string) []string {
	c.t.Helper()
	dir := ""
	for chunk := range slices.Chunk([]byte("o"+st.Bucket+"\x00"+key), 3) {
		dir += fmt.Sprintf("%x/", chunk)
	}
	if (len(st.Bucket)+2+len(key))%3 == 0 {
		dir += "0/"
	}
	paths, err := filepath.Glob(filepath.Join(c.dataDir(position), area, dir, "*"))
	st.Must(c.t, err)
	return paths
}

func (c *cluster) dataDir(position int) string {
	location := c.direct.Config().Slots()[position].Location
	return filepath.Join(c.Dir(location), fmt.Sprintf("lrcpool/pool-%s-%d", c.direct.ID(), position))
}

// expectComplete looks at the members' disks, and not at what the store says of them.
func (c *cluster) expectComplete(key string) {
	c.t.Helper()
	st.ExpectComplete(c.t, c.Config.Code.N, key, func(position int, area string) map[string]int64 {
		sizes := map[string]int64{}
		for _, path := range c.files(position, area, key) {
			if info, err := os.Stat(path); err == nil {
				sizes[info.Name()] = info.Size()
			}
		}
		return sizes
	})
}

// A front is a gateway with faults of its own, and a client that never retries.
type front struct {
	process
	client minio.Core
}

func (c *cluster) serve(options store.Options) front {
	c.t.Helper()
	injector := new(faulty.Injector)
	options.Wrap = injector.Wrap
	g := gatewaytest.Replica(c.t, c.Pool, gatewaytest.Options{Store: options})
	client := pooltest.Client(c.t, pool.Backend{Endpoint: g.URL, Keys: g.Access.Keys})
	return front{process{g.Store, injector}, minio.Core{Client: client}}
}

// spared is how many members a write can do without.
func (c *cluster) spared() int {
	code := c.direct.Code()
	return code.N() - max(code.N()-code.D()+2, code.D())
}
