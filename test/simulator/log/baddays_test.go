//go:build simulator

package log_test

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
	"github.com/lrcpool/lrcpool/test/simulator/sim"
)

// These histories are about what must stay although it is deleted, and what must go.
const (
	locksAttacked   = "a leader whose clock is a year ahead is asked to destroy locked versions"
	clocksDiffer    = "leaders whose clocks differ take turns at deleting"
	graceEnds       = "a restore races a collection as the grace period ends"
	restoreOutlasts = "a bucket is restored after a repack and a new member, is killed half way, and is undone"
	purgeIsDue      = "a deleted object leaves a quiet pool in time"
	rulesApply      = "a rule meets versions and uploads on both sides of its limits"
	wipedInRestore  = "a member is wiped between a restore's listing and its commit"
)

// ask requires an answer. The model judges it.
func (s scene) ask(p *process, r request, parts ...[]byte) {
	_, err := s.send(p, r, parts...)
	s.must(r.verb, err)
	s.require(!s.Failed(), "")
}

func (s scene) model() (m model) {
	s.Locked(func() { m = s.head.model })
	return m
}

// fill gives each of a bucket's keys a new version with shards, and lifts its quota and its rule. It returns a time just after.
func (s scene) fill(p *process, bucket string, locks ...lock) time.Time {
	for _, r := range []request{creation(bucket), {verb: "quota", bucket: bucket}, {verb: "rules", bucket: bucket}} {
		s.ask(p, r)
	}
	var puts []<-chan struct{}
	for i, key := range ownKeys {
		r := request{verb: "put", bucket: bucket, key: key}
		if locks != nil {
			r.lock = locks[i]
		}
		// Those that come together share a pack.
		puts = append(puts, s.Spawn(func(random *rand.Rand) { _, _ = s.send(p, r, sim.RandomBytes(random, 5000)) })) // judged
	}
	sim.Await(puts...)
	time.Sleep(2 * clockSlack)
	defer time.Sleep(2 * clockSlack)
	return time.Now()
}

// startAhead is start for a process with a wrong clock.
func (s scene) startAhead(role string, ahead time.Duration) *process {
	p := s.NewProcess(role)
	s.Locked(func() { p.Ahead = ahead })
	s.require(p.Open(), "%s cannot open the pool", p.Name)
	return p
}

func (s scene) attackLocks() {
	until := time.Now().Add(20 * sim.Day).UnixMilli()
	s.fill(s.start("gateway"), lockedBucket, lock{Retention: retention{compliance, until}}, lock{Retention: retention{governance, until}}, lock{Hold: true})
	thief := s.startAhead("thief", 365*sim.Day)
	for _, r := range s.model().eachVersion("retain", lockedBucket) {
		r.bypass = false
		s.ask(thief, r)
		r.verb = "delete"
		s.ask(thief, r)
	}
	s.ask(thief, request{verb: "version", bucket: lockedBucket, settings: settings{Versioning: suspended}})
	s.ask(thief, request{verb: "rules", bucket: lockedBucket, rules: expireOlder})
	for _, key := range ownKeys {
		s.ask(thief, request{verb: "delete", bucket: lockedBucket, key: key})
	}
	time.Sleep(3 * sim.Day)
	s.must("a collection", s.Collect(thief, sim.JobOptions{}))
	s.collectOver(2)
	s.readOwnBuckets()
}

func (s scene) applyRules() {
	gateway, bucket := s.start("gateway"), sim.Pick(s.Random, ownBuckets...)
	for _, rules := range []string{expireOn(2), expireBySize, expireSurplus, expireUploads} {
		s.applyRule(gateway, bucket, rules)
	}
	// The quota has room for the first part, and not for the second.
	var room int64
	s.Locked(func() { room = s.head.model[bucket].used().Bytes + s.head.uploading(bucket) + 30 })
	s.ask(gateway, request{verb: "quota", bucket: bucket, settings: settings{Quota: quota{Bytes: room}}})
	s.ask(gateway, request{verb: "put", bucket: bucket, key: ownKeys[0]}, sim.RandomBytes(s.Random, 30), sim.RandomBytes(s.Random, 10))
	s.ask(gateway, request{verb: "put", bucket: bucket, key: ownKeys[0]}, sim.RandomBytes(s.Random, 10))
}

// applyRule has the replay judge what goes, and requires each day that nothing stays which is due.
func (s scene) applyRule(gateway *process, bucket, rules string) {
	s.fill(gateway, bucket)
	if bucket == versionedBucket {
		s.ask(gateway, request{verb: "version", bucket: bucket, settings: settings{Versioning: enabled}})
	}
	for _, size := range []int{4129, 4130, 31, 30} {
		s.ask(gateway, request{verb: "put", bucket: bucket, key: ownKeys[0]}, sim.RandomBytes(s.Random, size))
		s.ask(gateway, request{verb: sim.Pick(s.Random, "get", "get", "delete"), bucket: bucket, key: ownKeys[0]})
	}
	for _, key := range ownKeys[1:] {
		s.ask(gateway, request{verb: "put", bucket: bucket, key: key, abandoned: true}, sim.RandomBytes(s.Random, 20), sim.RandomBytes(s.Random, 20))
	}
	s.ask(gateway, request{verb: "rules", bucket: bucket, rules: rules})
	for range 3 {
		time.Sleep(sim.Day)
		s.run("collector", s.Collect)
		// One expiry may make another due.
		s.run("collector", s.Collect)
		var overdue string
		s.Locked(func() { overdue = s.head.overdue() })
		s.require(overdue == "", "%s", overdue)
	}
}

func (s scene) changeUnderTwoClocks() {
	fast, slow := s.startAhead("fast", 5*time.Second), s.startAhead("slow", -5*time.Second)
	then := s.fill(fast, plainBucket)
	for i, p := range []*process{fast, slow, slow} {
		s.ask(p, request{verb: "delete", bucket: plainBucket, key: ownKeys[i]})
	}
	s.readOwnBuckets()
	s.must("a dry run", s.rehearseRestore(slow, plainBucket, then))
	s.must("a restore", s.restore(slow, plainBucket, "", then))
}

// restoreAsGraceEnds gives the restore the slowest clock that the members allow, and the collection the right one.
func (s scene) restoreAsGraceEnds() {
	gateway, restorer, collector := s.start("gateway"), s.startAhead("restorer", -5*time.Second), s.start("collector")
	s.fill(gateway, plainBucket)
	then := time.Now()
	time.Sleep(time.Second)
	s.must("deleting", s.raze(gateway, plainBucket, s.model()))
	time.Sleep(time.Until(then.Add(collector.Config().Grace - 2*time.Second)))
	sim.Await(
		s.Spawn(func(random *rand.Rand) {
			time.Sleep(sim.UpTo(random, 3*time.Second))
			_ = s.restore(restorer, plainBucket, "", then) // it may be too late
		}),
		s.Spawn(func(random *rand.Rand) {
			time.Sleep(2*time.Second + sim.UpTo(random, 6*time.Second))
			_ = s.Collect(collector, sim.JobOptions{}) // the oracle judges what it does
		}),
	)
	s.collectOver(1)
	s.readOwnBuckets()
}

func (s scene) restoreAfterUpheaval() {
	gateway, bucket := s.start("gateway"), sim.Pick(s.Random, plainBucket, plainBucket, versionedBucket)
	s.fill(gateway, bucket)
	s.ask(gateway, request{verb: "delete", bucket: bucket, key: ownKeys[0]})
	time.Sleep(gateway.Config().Grace + time.Hour)
	then := time.Now()
	s.run("collector", s.Collect)
	s.must("deleting", s.raze(gateway, bucket, s.model()))
	if sim.Chance(s.Random, 50) {
		s.must("the replacement", s.Replace(s.start("editor"), s.order[:1]))
	} else {
		s.Wipe(s.order[:1])
	}
	s.run("fixer", s.Repair)

	doomed := s.start("restorer")
	s.Locked(func() { doomed.Doom = 1 + s.Random.IntN(5*s.N) })
	_ = s.restore(doomed, bucket, "", then) // it may die
	s.Locked(doomed.Kill)
	s.must("a restore", s.restore(s.start("restorer"), bucket, "", then))
	beforeMistake := s.fill(gateway, bucket)
	for _, to := range []time.Time{then, beforeMistake} {
		s.must("a restore", s.restore(s.start("restorer"), bucket, "", to))
	}
	s.requireWhole()
	s.collectOver(2)
	s.readOwnBuckets()
}

// wipeInRestore hides the old objects' shards on the other members too, until the restore has ended.
func (s scene) wipeInRestore() {
	gateway, bucket := s.start("gateway"), sim.Pick(s.Random, ownBuckets...)
	then := s.fill(gateway, bucket)
	var old []string
	s.Locked(func() {
		for _, key := range ownKeys {
			for _, e := range s.head.state.extentsOf(s.head.state.objects[bucket+"\x00"+key]) {
				old = append(old, e.Blob.name())
			}
		}
	})
	s.fill(gateway, bucket)
	before, restorer, hidden := s.model(), s.start("restorer"), map[int][]memory.File{}
	hasChanges := func(_ pool.Location, name string) bool {
		return s.IsCommit(name) && len(s.file(dataName(name)).entry.changes) > 0
	}
	s.on(restorer, hasChanges, func() {
		s.Wound(s.order[:1])
		s.Member(s.order[0]).Remove("")
		for _, position := range s.order[1:] {
			for _, name := range old {
				hidden[position] = append(hidden[position], s.Member(position).Files(name)...)
				s.Member(position).Remove(name)
			}
		}
	})
	_ = s.restore(restorer, bucket, "", then) // its keys fail
	s.Locked(func() {
		for position, files := range hidden {
			s.Member(position).Write(files...)
		}
	})
	for _, key := range ownKeys {
		got, want := s.model().versionsOf(bucket, key)[0], before.versionsOf(bucket, key)[0]
		s.require(got.content == want.content, "%s has %v, which could not be decoded, in place of %v", key, got, want)
	}
}

// awaitPurge has a tail so long that no leader writes or merges tables by itself.
func (s scene) awaitPurge() {
	defer func(entries int) { s.sizes.Log.TailEntries = entries }(s.sizes.Log.TailEntries)
	s.sizes.Log.TailEntries = 10_000
	writer := s.start("writer")
	// This is the longest that collect.Options.PurgeWithin allows.
	interval := (purgeWithin/2 - writer.Config().Grace) / 4
	if interval < sim.Day {
		return
	}
	s.Require(writer, s.key, "put shards")
	var secret *objectRow
	s.Locked(func() { secret = s.head.state.objects[sim.Bucket+"\x00"+s.key] })
	s.Require(writer, s.key, "delete")
	deleted := time.Now()
	requireGone := func(within time.Duration, text string) {
		for time.Since(deleted)+interval < within {
			time.Sleep(interval)
			s.run("collector", s.Collect)
		}
		var holder string
		s.Locked(func() { holder = s.fileWith(text) })
		s.require(holder == "", "%q outlasts %s in %s", text, within, holder)
	}
	requireGone(purgeWithin, secret.Extent.Blob.name())
	requireGone(purgeWithin, secret.ETag)
	requireGone(historyKept+purgeWithin, s.key)
}

// fileWith returns a file on some member that has a text in its name or in its rows, or "". It needs the lock.
func (w *world) fileWith(text string) string {
	has := func(r row) bool { return strings.Contains(r.Key, text) || bytes.Contains(r.Value, []byte(text)) }
	for position := range w.N {
		for _, stored := range w.Member(position).Beneath(w.root(position)) {
			name := dataName(stored.Name)
			if !w.IsForeign(stored.Name) && (name == text || slices.ContainsFunc(w.rowsIn(name), has)) {
				return stored.Name
			}
		}
	}
	return ""
}
