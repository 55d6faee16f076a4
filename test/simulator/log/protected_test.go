//go:build simulator

package log_test

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/test/simulator/sim"
)

// This file has what clients do in the driver's own buckets.

// The first never has versioning, the second has it on and off, and the third has locks from the start.
const plainBucket, versionedBucket, lockedBucket = sim.OwnPrefix + "plain", sim.OwnPrefix + "versioned", sim.OwnPrefix + "locked"

var (
	ownBuckets = []string{plainBucket, versionedBucket, lockedBucket}
	ownKeys    = []string{"a", "ab", "dir/c"}
	ownVerbs   = slices.Concat(
		slices.Repeat([]string{"put", "put", "put", "put", "delete", "delete", "delete"}, 2),
		slices.Repeat([]string{"get", "copy", "list", "retain", "version"}, 2),
		[]string{"get", "tag", "hold", "default", "quota", "rules", "rules", "create", "drop"},
	)
)

// Operate aims at versions that exist, mostly. It may follow a listing's pages, or empty a bucket before it deletes it.
func (w *world) Operate(p *process, random *rand.Rand) error {
	var m model
	w.Locked(func() { m = w.head.model })
	r := m.someRequest(random)
	switch r.verb {
	case "put":
		r.abandoned = sim.Chance(random, 35)
		_, err := w.send(p, r, someParts(random)...)
		return err
	case "list":
		return w.listPages(p, r)
	case "drop":
		return w.raze(p, r.bucket, m)
	}
	_, err := w.send(p, r)
	return err
}

func (m model) someRequest(random *rand.Rand) request {
	verb, bucket := sim.Pick(random, ownVerbs...), sim.Pick(random, ownBuckets...)
	if (verb == "retain" || verb == "hold") && sim.Chance(random, 90) || verb == "delete" && sim.Chance(random, 25) {
		bucket = lockedBucket
	}
	r := m.someVersion(random, bucket)
	r.verb, r.tag, r.bypass = verb, sim.Pick(random, "kept", "brief"), sim.Chance(random, 40)
	if m[r.bucket] == nil && sim.Chance(random, 50) {
		r.verb = "create"
	}
	// The other two buckets stay without versions, and without locks.
	if r.bucket == plainBucket && r.verb == "version" || r.bucket == versionedBucket && r.verb == "default" {
		r.verb = "get"
	}
	mode := sim.Pick(random, governance, compliance)
	until := time.Now().Add(sim.Pick(random, time.Minute, time.Hour, sim.Day, 6*sim.Day))
	someLock := lock{sim.Pick(random, retention{}, retention{mode, until.UnixMilli()}, retention{mode, until.UnixMilli()}), sim.Chance(random, 25)}
	switch r.verb {
	case "put", "copy":
		r.id, r.from = "", new(m.someVersion(random, sim.Pick(random, ownBuckets...)))
		r.onlyAdds, r.bypass = sim.Chance(random, 20), false
		if r.bucket == lockedBucket && sim.Chance(random, 60) || sim.Chance(random, 3) {
			r.lock = someLock
		}
	case "delete":
		r.onlyAdds = sim.Chance(random, 20)
	case "retain", "hold":
		r.lock = someLock
	case "create":
		r = creation(r.bucket)
	case "list":
		r.page = page{prefix: sim.Pick(random, "", "", "a", "dir/"), delimiter: sim.Pick(random, "", "/"), limit: 1 + random.IntN(6)}
	case "version", "default", "quota", "rules":
		r = request{verb: r.verb, bucket: r.bucket, rules: someRules(random)}
		r.Versioning = sim.Pick(random, enabled, enabled, suspended)
		r.Default = sim.Pick(random, defaultRetention{}, defaultRetention{mode, 1})
		r.Quota = quota{sim.Pick[int64](random, 0, 0, 2, 8), sim.Pick[int64](random, 0, 0, 9000)}
	}
	return r
}

func creation(bucket string) request {
	r := request{verb: "create", bucket: bucket}
	if bucket == lockedBucket {
		r.settings = settings{Versioning: enabled, Locking: true}
	}
	return r
}

func (m model) someVersion(random *rand.Rand, bucket string) request {
	r := request{bucket: bucket, key: sim.Pick(random, ownKeys...), id: sim.Pick(random, "", "", "", null)}
	if versions := m.versionsOf(bucket, r.key); len(versions) > 0 && sim.Chance(random, 60) {
		r.id = sim.Pick(random, versions...).id
	}
	return r
}

// someParts ride in a row, or need shards, or make an upload.
func someParts(random *rand.Rand) (parts [][]byte) {
	for range sim.Pick(random, 1, 1, 1, 1, 2) {
		parts = append(parts, sim.RandomBytes(random, 8+random.IntN(50)+sim.Pick(random, 0, 4100)))
	}
	return parts
}

func (w *world) listPages(p *process, r request) error {
	for r.next = new(page); ; r.page = *r.next {
		answer, err := w.send(p, r)
		if !strings.HasSuffix(answer, "more: true") {
			return err
		}
	}
}

// eachVersion returns a request for each of a bucket's.
func (m model) eachVersion(verb, bucket string) (requests []request) {
	for _, key := range ownKeys {
		for _, v := range m.versionsOf(bucket, key) {
			requests = append(requests, request{verb: verb, bucket: bucket, key: key, id: v.id, bypass: true})
		}
	}
	return requests
}

func (m model) versionsOf(bucket, key string) []version {
	if m[bucket] == nil {
		return nil
	}
	return m[bucket].keys[key]
}

// raze does what someone would who had stolen a key.
func (w *world) raze(p *process, bucket string, m model) error {
	for _, r := range append(m.eachVersion("delete", bucket), request{verb: "drop", bucket: bucket}) {
		if _, err := w.send(p, r); err != nil {
			return err
		}
	}
	return nil
}

// readOwnBuckets needs a pool that is calm. It reads every version, and the history.
func (w *world) readOwnBuckets() {
	err := w.Unhampered("reader", func(p *process) error {
		for _, bucket := range ownBuckets {
			for _, r := range w.head.model.eachVersion("get", bucket) {
				if _, err := w.send(p, r); err != nil {
					return err
				}
			}
		}
		return w.readHistory(p)
	})
	if err != nil {
		w.Locked(func() { w.Violate(theLog, "with no faults the driver's buckets cannot be read: %v", err) })
	}
}

// readHistory requires the log's changes in the log's order, but for the oldest, which it may have forgotten.
func (w *world) readHistory(p *process) error {
	v, err := p.Instance.(instance).Log.Committed(w.Ctx)
	if err != nil {
		return err
	}
	var got []uint64
	for c, err := range v.History(0).All(w.Ctx) {
		if err != nil {
			return err
		}
		if isOwn(c.Bucket) {
			got = append(got, c.Entry)
		}
	}
	w.Lock()
	defer w.Unlock()
	all := w.head.history()
	forgotten := max(0, len(all)-len(got))
	want := fn.Map(all[forgotten:], func(c *change) uint64 { return c.Entry })
	if !slices.Equal(got, want) || forgotten > 0 && time.Since(time.UnixMilli(all[forgotten-1].Time)) < historyKept-clockSlack {
		w.Violate(theLog, "the history has changes of the entries %v, and the log's last of %d are %v", got, len(all), want)
	}
	return nil
}

const (
	changeForgotten = "the history forgot a change"
	versionExpired  = "a rule expired a version"
	uploadExpired   = "a rule expired an upload"
	restoreEnded    = "a restore of keys succeeded"
	restoredBy      = "a restore of keys made a change: "
	answered        = "a request was answered: "
)

func versionEvents() []string {
	events := []string{changeForgotten, versionExpired, restoreEnded, restoredBy + "restore", restoredBy + "copy", restoredBy + "create-bucket"}
	for _, refusal := range refusals {
		events = append(events, answered+refusal)
	}
	for verb := range actions {
		events = append(events, answered+verb)
	}
	return events
}

// tallyAnswer counts refusals by their kind, and changes by their verb. It needs the lock.
func (w *world) tallyAnswer(r *request, answer string) {
	if strings.HasPrefix(answer, changes) {
		w.Tally[answered+r.verb]++
	} else if slices.Contains(slices.Collect(maps.Values(refusals)), answer) {
		w.Tally[answered+answer]++
	}
}
