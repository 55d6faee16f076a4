// Package histories_test plays, step by step and in virtual time, histories that
// break a simpler design. docs/testing.md describes the method.
package histories_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/locals3"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/membership"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

const (
	// sharded is a size that does not fit in a record.
	sharded = 5000
	// These are the three-site pool's. A sealed block has its checksum.
	stripe, sealedBlock = 7 * 64 << 10, 64<<10 + 8

	pastGrace = pool.DefaultGrace + time.Hour
	year      = 365 * 24 * time.Hour
)

var (
	// The positions of the three-site pool.
	north, east, west = sequence(0, 4), sequence(4, 9), sequence(9, 14)
	// six make a read quorum.
	six = sequence(0, 6)
	// sixMembers is a [6, 3, 3] code in two groups, for tests that repeat much.
	sixMembers = coder.Params{R: 2, Delta: 2, K: 3, N: 6}

	oldData, newData = st.Bytes(1, sharded), st.Bytes(2, sharded+1)
	failure          = faulty.Fault{Before: faulty.Fail}
)

// A cluster is a pool in memory, and a process that meets no faults.
type cluster struct {
	memory.Cloud
	t      *testing.T
	Config pool.Config
	direct *store.Store
	// stopped has the locations that no process can reach.
	stopped sync.Map
	// jumped is how far every wall clock is ahead of the timers, in nanoseconds.
	jumped atomic.Int64
}

// play runs a history on the three-site pool, which has the bucket st.Bucket.
func play(t *testing.T, history func(*testing.T, *cluster)) {
	t.Helper()
	playOn(t, locals3.ThreeSite(), history)
}

func playOn(t *testing.T, code coder.Params, history func(*testing.T, *cluster)) {
	t.Helper()
	virtually(t, func(t *testing.T) { history(t, blank(t, code).initialised()) })
}

// virtually runs a test in virtual time, beside the others.
func virtually(t *testing.T, test func(*testing.T)) {
	t.Helper()
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		// Time stops when this function and its cleanups have ended, so the last one lets timers run out.
		t.Cleanup(func() { time.Sleep(time.Hour) })
		test(t)
	})
}

// blank is a cluster whose buckets do not exist yet.
func blank(t *testing.T, code coder.Params) *cluster {
	return &cluster{t: t, Config: memory.Addressed(locals3.Layout("test", code))}
}

func (c *cluster) initialised() *cluster {
	c.t.Helper()
	c.direct = c.start(store.Options{Initialise: true}).Store
	st.Must(c.t, errors.Join(c.direct.CreateBucket(c.t.Context(), st.Bucket), c.direct.Flush(c.t.Context())))
	return c
}

// A process is a store with faults of its own.
type process struct {
	*store.Store
	*faulty.Injector
}

func (c *cluster) start(options store.Options, rules ...faulty.Rule) process {
	c.t.Helper()
	injector := new(faulty.Injector)
	injector.Set(first(rules...))
	return process{st.Open(c.t, c.Config, c.connected(options, injector)), injector}
}

// connected options reach the cluster's members through an injector.
func (c *cluster) connected(options store.Options, injector *faulty.Injector) store.Options {
	network := new(faulty.Injector)
	network.Set(when(func(r faulty.Request) bool {
		_, stopped := c.stopped.Load(r.Member)
		return stopped
	}, failure))
	options.Wrap = func(location pool.Location, _ member.Bucket) member.Bucket {
		return injector.Wrap(location, network.Wrap(location, c.At(location)))
	}
	if options.Now == nil {
		options.Now = func() time.Time { return time.Now().Add(time.Duration(c.jumped.Load())) }
	}
	return options
}

// with starts a process, and then gives it faults.
func (c *cluster) with(rules ...faulty.Rule) process {
	c.t.Helper()
	p := c.start(store.Options{})
	p.Set(first(rules...))
	return p
}

// without starts a process that cannot reach some positions.
func (c *cluster) without(positions ...int) process { return c.with(c.failing(positions...)) }

// kill ends a process without letting it finish anything.
func (p process) kill() {
	p.Set(func(faulty.Request) faulty.Fault { return failure })
	ended, cancel := context.WithCancel(context.Background())
	cancel()
	_ = p.Close(ended) // cut short on purpose
	synctest.Wait()
}

// skewed options have a clock that is ahead.
func skewed(ahead time.Duration) store.Options {
	return store.Options{Now: func() time.Time { return time.Now().Add(ahead) }}
}

// jump passes time as a suspended machine sees it: the wall clocks move on, and its timers do not.
func (c *cluster) jump(passed time.Duration) {
	ahead := time.Duration(c.jumped.Add(int64(passed)))
	for position := range c.Config.Code.N {
		c.member(position).SetClock(ahead)
	}
}

// stop puts the manifest's members at some positions out of everyone's reach, until resume.
func (c *cluster) stop(positions ...int) {
	for _, position := range positions {
		c.stopped.Store(c.location(position), true)
	}
}

func (c *cluster) resume(positions ...int) {
	for _, position := range positions {
		c.stopped.Delete(c.location(position))
	}
}

func (c *cluster) wipe(positions ...int) {
	for _, position := range positions {
		c.member(position).Remove("")
	}
}

// hide makes a member's bucket vanish, and returns a function that brings it back as it was.
func (c *cluster) hide(position int) (reveal func()) {
	bucket := c.member(position)
	files := bucket.Files("")
	bucket.Vanish()
	return func() { bucket.Write(files...) }
}

// location is where the manifest puts a position, and member is where it is now.
func (c *cluster) location(position int) pool.Location { return c.Config.Slots()[position].Location }

func (c *cluster) member(position int) *memory.Bucket {
	return c.At(c.direct.Config().Slots()[position].Location)
}

func (c *cluster) among(r faulty.Request, positions ...int) bool {
	return slices.ContainsFunc(positions, func(position int) bool { return c.location(position) == r.Member })
}

func (c *cluster) failing(positions ...int) faulty.Rule {
	return when(func(r faulty.Request) bool { return c.among(r, positions...) }, failure)
}

// on is a fault for one operation in one area, on some members.
func (c *cluster) on(op faulty.Op, area string, positions []int, fault faulty.Fault) faulty.Rule {
	return when(func(r faulty.Request) bool { return r.Is(op, area) && c.among(r, positions...) }, fault)
}

// pinned makes the given positions the only read quorum.
func (c *cluster) pinned(positions ...int) faulty.Rule {
	return c.on(faulty.List, "records", allBut(positions...), failure)
}

func when(match func(faulty.Request) bool, fault faulty.Fault) faulty.Rule {
	return func(r faulty.Request) faulty.Fault {
		if match(r) {
			return fault
		}
		return faulty.Fault{}
	}
}

// named is a fault for an operation on names that contain part.
func named(op faulty.Op, part string, fault faulty.Fault) faulty.Rule {
	return when(func(r faulty.Request) bool { return r.Op == op && strings.Contains(r.Name, part) }, fault)
}

// first applies the first of the rules that has a fault for a request.
func first(rules ...faulty.Rule) faulty.Rule {
	return func(r faulty.Request) faulty.Fault {
		for _, rule := range rules {
			if fault := rule(r); fault.Before != nil || fault.After != nil || fault.Midway != nil || fault.Late != nil {
				return fault
			}
		}
		return faulty.Fault{}
	}
}

func sequence(from, to int) (numbers []int) {
	for ; from < to; from++ {
		numbers = append(numbers, from)
	}
	return numbers
}

func allBut(positions ...int) []int {
	return slices.DeleteFunc(sequence(0, 14), func(position int) bool { return slices.Contains(positions, position) })
}

func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for started := time.Now(); ; time.Sleep(time.Millisecond) {
		if synctest.Wait(); done() {
			return
		}
		if time.Since(started) > time.Minute {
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

// heldAt starts work and waits until it has come to the gate. finish opens the
// gate and returns the result.
func heldAt(t *testing.T, gate *faulty.Gate, work func() error) (finish func() error) {
	t.Helper()
	result := inBackground(work)
	await(t, "a request at the gate", func() bool { return gate.Arrived() > 0 })
	return func() error {
		gate.Open()
		return result()
	}
}

func put(ctx context.Context, s *store.Store, key string, data []byte) error {
	_, err := s.Put(ctx, st.Bucket, key, bytes.NewReader(data), int64(len(data)), store.PutOptions{})
	return err
}

func (c *cluster) delete(key string) {
	c.t.Helper()
	st.Must(c.t, errors.Join(c.direct.Delete(c.t.Context(), st.Bucket, key), c.direct.Flush(c.t.Context())))
}

// dieInCommit leaves a write's shards on all members but those that are down,
// and its record on those that it reached.
func (c *cluster) dieInCommit(key string, data []byte, down, reached []int) {
	c.t.Helper()
	writer, landed, never := c.with(), faulty.NewGate(), faulty.NewGate()
	writer.Set(first(
		c.failing(down...),
		c.on(faulty.Put, "records", reached, faulty.Fault{After: landed.Hold}),
		c.on(faulty.Put, "records", allBut(), faulty.Fault{Before: never.Hold}),
	))
	written := inBackground(func() error { return put(c.t.Context(), writer.Store, key, data) })
	await(c.t, "the record", func() bool { return landed.Arrived() == len(reached) && never.Arrived() == 14-len(down)-len(reached) })
	writer.kill()
	if written() == nil {
		c.t.Fatal("a write to too few members was acknowledged")
	}
}

var upload, value, expect = st.Upload, st.Value, st.ExpectListed

func complete(t *testing.T, s *store.Store, key, id string) error {
	_, err := s.CompleteUpload(t.Context(), st.Bucket, key, id, []int{1}, nil, nil)
	return errors.Join(err, s.Flush(t.Context()))
}

func expectError(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %q", err, want)
	}
}

func (c *cluster) repair(options repair.Options) repair.Report {
	c.t.Helper()
	report, err := repair.Run(c.t.Context(), c.direct, options)
	st.Must(c.t, errors.Join(err, c.direct.Flush(c.t.Context())))
	return report
}

func (p process) scrub(t *testing.T) scrub.Report {
	t.Helper()
	report, err := scrub.Run(t.Context(), p.Store, scrub.Options{})
	st.Must(t, errors.Join(err, p.Flush(t.Context())))
	return report
}

// scrubAfter lets time pass, and scrubs.
func (c *cluster) scrubAfter(passed time.Duration) scrub.Report {
	c.t.Helper()
	time.Sleep(passed)
	var observed atomic.Int64
	report := c.start(store.Options{Observer: quorum.Observer{Damage: func(int) { observed.Add(1) }}}).scrub(c.t)
	if observed.Load() < report.Damaged {
		c.t.Errorf("scrub found %d damaged copies, and the metrics heard of %d", report.Damaged, observed.Load())
	}
	return report
}

// keyDir is the directory of an object's records or shards, from the area on.
func keyDir(area, key string) string {
	return "/" + area + "/" + registerDir("o"+st.Bucket+"\x00"+key)
}

func registerDir(key string) (dir string) {
	for chunk := range slices.Chunk([]byte(key), 3) {
		dir += fmt.Sprintf("%x/", chunk)
	}
	if len(key)%3 == 0 {
		dir += "0/"
	}
	return dir
}

// files returns a member's records of a key, newest first, or its shards.
func (c *cluster) files(position int, area, key string) []memory.File {
	return c.member(position).Files(keyDir(area, key))
}

// count is the number of files on all members whose names contain part.
func (c *cluster) count(part string) (files int) {
	for position := range c.Config.Code.N {
		files += len(c.member(position).Files(part))
	}
	return files
}

func (c *cluster) expectCount(part string, want int) {
	c.t.Helper()
	if got := c.count(part); got != want {
		c.t.Fatalf("the members hold %d files with %q in their names, want %d", got, part, want)
	}
}

// expectFiles checks how many records and shards each member holds, and that none has a marker.
func (c *cluster) expectFiles(records, shards int) {
	c.t.Helper()
	for position := range c.Config.Code.N {
		for area, want := range map[string]int{"/records/": records, "/shards/": shards, "/pending/": 0} {
			if got := withoutHorizon(names(c.member(position).Files(area))); len(got) != want {
				c.t.Fatalf("member %d holds %d files in %s, want %d: %q", position, len(got), area, want, got)
			}
		}
	}
}

// horizon starts the names of the one register that a collection adds.
const horizon = "/records/68/"

func withoutHorizon(names []string) []string {
	return slices.DeleteFunc(names, func(name string) bool { return strings.Contains(name, horizon) })
}

func names(files []memory.File) (names []string) {
	for _, f := range files {
		names = append(names, f.Name)
	}
	return names
}

// holders returns the positions that have their copy of a key's record or shard.
func (c *cluster) holders(area, key string, file memory.File) (positions []int) {
	for position := range c.Config.Code.N {
		if len(c.member(position).Files(keyDir(area, key)+path.Base(file.Name))) > 0 {
			positions = append(positions, position)
		}
	}
	return positions
}

// expectComplete looks at the members' files, and not at what the store says of them.
func (c *cluster) expectComplete(key string) {
	c.t.Helper()
	st.ExpectComplete(c.t, c.Config.Code.N, key, func(position int, area string) map[string]int64 {
		sizes := map[string]int64{}
		for _, f := range c.files(position, area, key) {
			sizes[path.Base(f.Name)] = int64(len(f.Data))
		}
		return sizes
	})
}

// spares names a new bucket for each position.
func (c *cluster) spares(positions ...int) membership.Edit {
	edit := membership.Edit{Replace: map[int]pool.Location{}}
	for _, position := range positions {
		edit.Replace[position] = pool.Location{Backend: "west", Bucket: c.location(position).Bucket + "-spare"}
	}
	return edit
}

func (c *cluster) setGrace(s *store.Store, grace time.Duration) {
	c.t.Helper()
	config := c.Config
	config.Grace = grace
	_, err := s.Reconfigure(c.t.Context(), config, membership.Edit{})
	st.Must(c.t, err)
}

// backUp returns a function that restores a member as the runbook says, without its marks.
func (c *cluster) backUp(position int) (restore func()) {
	files := c.member(position).Files("")
	return func() {
		c.member(position).Remove("")
		c.member(position).Write(files...)
		c.member(position).Remove("/control/")
	}
}
