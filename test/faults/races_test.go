package faults_test

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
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

// These are histories that break a plain quorum register, each played step by step.

var oldData, newData = st.Bytes(1, sharded), st.Bytes(2, sharded+1)

// first applies the first of the rules that has a fault for a request.
func first(rules ...faulty.Rule) faulty.Rule {
	return func(r faulty.Request) faulty.Fault {
		for _, rule := range rules {
			if fault := rule(r); fault.Before != nil || fault.After != nil {
				return fault
			}
		}
		return faulty.Fault{}
	}
}

// on is a fault for one operation in one area, on some members.
func (c *cluster) on(op faulty.Op, area string, positions []int, fault faulty.Fault) faulty.Rule {
	return when(func(r faulty.Request) bool { return r.Is(op, area) && c.among(r, positions...) }, fault)
}

func allBut(positions ...int) []int {
	return slices.DeleteFunc(sequence(0, 14), func(position int) bool { return slices.Contains(positions, position) })
}

// stallable options have a clock that jumps when the process is told that it slept.
func stallable() (options store.Options, slept func(time.Duration)) {
	var ahead atomic.Int64
	options = st.Options()
	options.Now = func() time.Time { return time.Now().Add(time.Duration(ahead.Load())) }
	return options, func(duration time.Duration) { ahead.Add(int64(duration)) }
}

func (c *cluster) delete(key string) {
	c.t.Helper()
	st.Must(c.t, errors.Join(c.direct.Delete(c.t.Context(), st.Bucket, key), c.direct.Flush(c.t.Context())))
}

func (c *cluster) expectNoFiles(area, key string) {
	c.t.Helper()
	for position := range c.Config.Code.N {
		if files := c.files(position, area, key); len(files) > 0 {
			c.t.Fatalf("member %d has %q", position, files)
		}
	}
}

func TestAPutIsNotHiddenByAHalfCollectedDeletion(t *testing.T) {
	c := threeSites(t)
	st.Put(t, c.direct, "key", oldData)
	c.delete("key")
	six := sequence(0, 6)
	scrubber := c.start(skewed(pastGrace))
	scrubber.Set(when(func(r faulty.Request) bool {
		return r.Is(faulty.Delete, "records") && strings.Contains(r.Name, ".d.") && !c.among(r, six...)
	}, faulty.Fault{Before: faulty.Fail}))
	_, _ = scrub.Run(t.Context(), scrubber.Store, scrub.Options{}) // fails halfway
	if holders := c.holders("records", "key", c.files(13, "records", "key")[0]); !slices.Equal(holders, allBut(six...)) {
		t.Fatalf("the deletion is left on %v", holders)
	}

	// The writer's clock is an hour behind the scrubber's, and it asks only those six.
	writer := c.start(skewed(pastGrace - time.Hour))
	writer.Set(c.on(faulty.List, "records", allBut(six...), faulty.Fault{Before: faulty.Fail}))
	st.Put(t, writer.Store, "key", newData)
	expect(t, c.without(north...).Store, "key", newData)
}

func TestADeletionFromAFastClockIsKeptUntilItsTime(t *testing.T) {
	c := threeSites(t)
	st.Must(t, c.start(skewed(2*pastGrace)).Delete(t.Context(), st.Bucket, "key"))
	c.repair(repair.Options{})
	if report := c.scrubAfter(pastGrace); report.CollectedRecords != 0 {
		t.Fatalf("scrub reports %+v", report)
	}
	st.Put(t, c.direct, "key", newData)
	expect(t, c.direct, "key", newData)
}

func TestAStalledRepairRestoresNoCollectedRecord(t *testing.T) {
	c := threeSites(t)
	st.Put(t, c.without(north...).Store, "key", oldData[:10])
	options, slept := stallable()
	repairer, gate := c.start(options), faulty.NewGate()
	repairer.Set(c.on(faulty.Get, "records", allBut(), faulty.Fault{After: gate.Hold}))
	repaired := inBackground(func() error {
		_, err := repair.Run(t.Context(), repairer.Store, repair.Options{PendingOnly: true})
		return err
	})
	await(t, "repair to fetch the record", func() bool { return gate.Arrived() > 0 })

	c.delete("key")
	c.scrubAfter(pastGrace)
	c.expectNoFiles("records", "key")
	slept(pastGrace)
	gate.Open()
	if repaired() == nil {
		t.Error("the stalled repair reports success")
	}
	c.expectNoFiles("records", "key")
	expect(t, c.direct, "key", nil)
}

func TestAStalledReaderWritesNoCollectedRecordBack(t *testing.T) {
	c := threeSites(t)
	c.dieInCommit("key", oldData[:10], nil, north)
	options, slept := stallable()
	reader, gate := c.start(options), faulty.NewGate()
	reader.Set(first(c.failing(west...), c.on(faulty.Get, "records", north, faulty.Fault{After: gate.Hold})))
	read := inBackground(func() error {
		_, err := reader.Get(t.Context(), st.Bucket, "key")
		return err
	})
	await(t, "the reader to fetch the record", func() bool { return gate.Arrived() > 0 })

	c.delete("key")
	c.scrubAfter(pastGrace)
	slept(pastGrace)
	gate.Open()
	if err := read(); !errors.Is(err, store.ErrNoKey) {
		t.Errorf("the stalled read gave error %v", err)
	}
	st.Must(t, reader.Flush(t.Context()))
	c.expectNoFiles("records", "key")
}

func TestAStalledPutCommitsNoCollectedShards(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct{ grace, stall time.Duration }{
		"past the grace period":          {pool.DefaultGrace, pastGrace},
		"past one that is set meanwhile": {time.Minute, 10 * time.Minute},
	} {
		t.Run(name, func(t *testing.T) {
			c := threeSites(t)
			st.Put(t, c.direct, "key", oldData)
			options, slept := stallable()
			writer, gate := c.start(options), faulty.NewGate()
			writer.Set(c.on(faulty.Put, "shards", allBut(), faulty.Fault{After: gate.Hold}))
			written := inBackground(func() error { return put(t.Context(), writer.Store, "key", newData) })
			await(t, "the shards", func() bool { return gate.Arrived() == 14 })
			// Let the write's first look at the members end, so that it brings no news.
			await(t, "the write to rest", func() bool { return writer.InFlight() == 14 })
			config := c.Config
			config.Grace = test.grace
			_, err := c.direct.Reconfigure(t.Context(), config, store.Edit{})
			st.Must(t, err)
			if report := c.scrubAfter(test.stall); report.CollectedShards != 14 {
				t.Fatalf("scrub reports %+v", report)
			}
			slept(test.stall)
			gate.Open()
			expectUnavailable(t, written())
			expect(t, c.direct, "key", oldData)
		})
	}
}

func TestAWriteDoesNotCountAMemberThatLostIt(t *testing.T) {
	t.Parallel()
	wipe := func(c *cluster) { c.Wipe(c.Member(5)) }
	replace := func(c *cluster) {
		spare := pool.Location{Backend: "east", Bucket: "east-spare"}
		_, err := c.direct.Reconfigure(c.t.Context(), c.Config, store.Edit{Replace: map[int]pool.Location{5: spare}})
		st.Must(c.t, err)
	}
	for name, test := range map[string]struct {
		lose func(*cluster)
		data []byte
		// A record can be sent again, but a shard cannot.
		resent bool
	}{
		"wiped":                {wipe, newData, false},
		"wiped, with no shard": {wipe, newData[:10], true},
		"replaced":             {replace, newData[:10], false},
	} {
		t.Run(name, func(t *testing.T) {
			c := threeSites(t)
			st.Put(t, c.direct, "key", oldData)
			// The record lands on member 5, waits for eight more, and never reaches the other five.
			writer, landed, gate := c.start(st.Options()), faulty.NewGate(), faulty.NewGate()
			landed.Open()
			writer.Set(first(
				c.failing(sequence(0, 5)...),
				c.on(faulty.Put, "records", []int{5}, faulty.Fault{After: landed.Hold}),
				c.on(faulty.Put, "records", sequence(6, 14), faulty.Fault{Before: gate.Hold}),
			))
			written := inBackground(func() error { return put(t.Context(), writer.Store, "key", test.data) })
			await(t, "the record", func() bool { return landed.Arrived() == 1 && gate.Arrived() == 8 })
			test.lose(c)
			c.repair(repair.Options{})
			if records := c.files(5, "records", "key"); len(records) != 1 {
				t.Fatalf("the refilled member has %q, want only the old record", records)
			}
			if gate.Open(); !test.resent {
				expectUnavailable(t, written())
				return
			}
			st.Must(t, written())
			st.Expect(t, c.without(sequence(6, 14)...).Store, "key", test.data)
		})
	}
}

func TestASlowWriteNoticesThatAMemberBeyondItsQuorumLostItsShard(t *testing.T) {
	t.Parallel()
	for name, lastCheck := range map[string]faulty.Fault{"it says so": {}, "it cannot be asked": {Before: faulty.Fail}} {
		t.Run(name, func(t *testing.T) {
			c := threeSites(t)
			writer, quorum, last := c.start(st.Options()), faulty.NewGate(), faulty.NewGate()
			writer.Set(first(
				c.on(faulty.Put, "records", []int{5}, faulty.Fault{Before: last.Hold}),
				c.on(faulty.Put, "records", allBut(5), faulty.Fault{Before: quorum.Hold}),
			))
			written := inBackground(func() error { return put(t.Context(), writer.Store, "key", newData) })
			await(t, "the shards", func() bool { return last.Arrived() == 1 && quorum.Arrived() == 13 })
			writer.Set(c.on(faulty.List, "control", []int{5}, lastCheck))
			c.Wipe(c.Member(5))
			c.repair(repair.Options{})
			quorum.Open()
			st.Must(t, written())
			last.Open()
			st.Must(t, writer.Flush(t.Context()))
			c.repair(repair.Options{PendingOnly: true})
			c.expectComplete("key")
		})
	}
}

func TestWipedMembersAreRefilledAndNeverInitialised(t *testing.T) {
	c := threeSites(t)
	st.Put(t, c.direct, "key", oldData)
	wiped := map[int]store.State{}
	for _, position := range sequence(3, 9) {
		c.Wipe(c.Member(position))
		wiped[position] = store.StateWiped
	}
	options := st.Options()
	options.Initialise = true
	later := c.start(options)
	if later.ID() != c.direct.ID() {
		t.Fatal("eight descriptors and six empty buckets gave a new pool")
	}
	st.ExpectStates(t, later.Store, wiped)
	expect(t, later.Store, "key", oldData)
	c.repair(repair.Options{})
	st.ExpectStates(t, later.Store, nil)
	c.expectComplete("key")
}

func TestTwoInitialisersThatBothSawEmptyBucketsMakeOnePool(t *testing.T) {
	t.Parallel()
	p, gate, injector, options := pooltest.ThreeSite(t), faulty.NewGate(), new(faulty.Injector), st.Options()
	injector.Set(when(func(r faulty.Request) bool { return r.Is(faulty.Put, "control") }, faulty.Fault{Before: gate.Hold}))
	options.Initialise, options.Wrap = true, injector.Wrap
	var stores [2]*store.Store
	var opened [2]func() error
	for i := range stores {
		opened[i] = inBackground(func() (err error) {
			stores[i], err = store.Open(t.Context(), p.Config, options)
			return err
		})
	}
	await(t, "both to claim every member", func() bool { return gate.Arrived() >= 2*14 })
	gate.Open()
	st.Must(t, errors.Join(opened[0](), opened[1]()))
	if stores[0].ID() != stores[1].ID() {
		t.Error("there are two pools")
	}
	for _, s := range stores {
		st.ExpectStates(t, s, nil)
		st.Must(t, s.Close(t.Context()))
	}
}

// dieInCommit leaves a write's shards on all members but those that are down,
// and its record on those that it reached.
func (c *cluster) dieInCommit(key string, data []byte, down, reached []int) {
	c.t.Helper()
	writer, landed, never := c.start(st.Options()), faulty.NewGate(), faulty.NewGate()
	writer.Set(first(
		c.failing(down...),
		c.on(faulty.Put, "records", reached, faulty.Fault{After: landed.Hold}),
		c.on(faulty.Put, "records", allBut(), faulty.Fault{Before: never.Hold}),
	))
	written := inBackground(func() error { return put(c.t.Context(), writer.Store, key, data) })
	await(c.t, "the record", func() bool { return landed.Arrived() == len(reached) && never.Arrived() == 14-len(down)-len(reached) })
	writer.kill(c.t)
	if written() == nil {
		c.t.Fatal("a write to too few members was acknowledged")
	}
}

func TestAnUndecodableVersionIsNotSpreadAndItsPredecessorIsKept(t *testing.T) {
	c := threeSites(t)
	st.Put(t, c.direct, "key", oldData)
	oldRecord, oldShard := c.files(0, "records", "key")[0], c.files(0, "shards", "key")[0]
	reached := sequence(5, 9)
	c.dieInCommit("key", newData, north, reached)
	failed := c.files(5, "records", "key")[0]
	for _, position := range west {
		c.Wipe(c.Member(position))
	}
	// With the lost site it would have had a quorum, so it may have been acknowledged.
	_, err := st.Read(t.Context(), c.direct, "key")
	expectUnavailable(t, errors.Join(err, c.direct.Flush(t.Context())))
	if holders := c.holders("records", "key", failed); !slices.Equal(holders, reached) {
		t.Fatalf("the undecodable version was written back to %v", holders)
	}
	if _, err := repair.Run(t.Context(), c.direct, repair.Options{}); err == nil {
		t.Fatal("repair does not report the lost version")
	}
	_, _ = scrub.Run(t.Context(), c.start(skewed(pastGrace)).Store, scrub.Options{}) // reports it too
	for _, position := range sequence(0, 9) {
		if !slices.Contains(c.holders("records", "key", oldRecord), position) || !slices.Contains(c.holders("shards", "key", oldShard), position) {
			t.Fatalf("member %d has lost the predecessor", position)
		}
	}
	st.Put(t, c.direct, "key", newData)
	expect(t, c.direct, "key", newData)
}

func TestAVersionThatWasSurelyNotAcknowledgedGivesWayToItsPredecessor(t *testing.T) {
	c := threeSites(t)
	st.Put(t, c.direct, "key", oldData)
	c.dieInCommit("key", newData, north, []int{4, 5})
	for _, position := range west {
		c.Wipe(c.Member(position))
	}
	expect(t, c.direct, "key", oldData)
	c.repair(repair.Options{})
	expect(t, c.without(north...).Store, "key", oldData)
	c.scrubAfter(pastGrace)
	c.expectComplete("key")
	expect(t, c.direct, "key", oldData)
}

// With one site away, a version may be undecodable and yet have been
// acknowledged. Showing it would promise what the next read cannot keep.
func TestAVersionThatCannotBeSettledIsNotShown(t *testing.T) {
	c := threeSites(t)
	st.Put(t, c.direct, "key", oldData)
	c.dieInCommit("key", newData, west, north)
	_, err := c.without(east...).Get(t.Context(), st.Bucket, "key")
	expectUnavailable(t, err)
	expect(t, c.without(north...).Store, "key", oldData)
}

func TestShardsOfTwoAttemptsAreNotMixed(t *testing.T) {
	c := threeSites(t)
	upload, err := c.direct.CreateUpload(t.Context(), st.Bucket, "key", store.Attributes{})
	st.Must(t, err)
	attempt := func(p process, data []byte) error {
		_, err := p.PutPart(t.Context(), st.Bucket, "key", upload.ID, 1, bytes.NewReader(data), int64(len(data)), store.PutOptions{})
		return errors.Join(err, p.Flush(t.Context()))
	}
	// The first attempt's shards land on two sites after the retry is complete.
	abandoned, late := c.start(st.Options()), make(chan func() error, 14)
	abandoned.Set(c.on(faulty.Put, "shards", allBut(north...), faulty.Fault{Late: func(apply func() error) { late <- apply }}))
	expectUnavailable(t, attempt(abandoned, st.Bytes(3, len(newData))))
	st.Must(t, attempt(c.start(st.Options()), newData))
	_, err = c.direct.CompleteUpload(t.Context(), st.Bucket, "key", upload.ID, []int{1}, nil)
	st.Must(t, err)
	for len(late) > 0 {
		st.Must(t, (<-late)())
	}
	expect(t, c.without(north...).Store, "key", newData)
	c.scrubAfter(pastGrace)
	expect(t, c.without(east...).Store, "key", newData)
}
