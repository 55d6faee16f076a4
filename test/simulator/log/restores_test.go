//go:build simulator

package log_test

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/restore"
	"github.com/lrcpool/lrcpool/test/simulator/sim"
)

// A restoration is a restore of keys that has begun. If it fails, its commands may arrive at any later time.
type restoration struct {
	bucket, prefix string
	then           int64
	// end is the head when it had all its answers, if it has had them.
	end *entry
}

// couldMake is true of a deposed leader's entry even after the end: it may have held a forwarded command, and cannot commit it.
func (r restoration) couldMake(e *entry) bool {
	return r.end == nil || e.ID.Ballot.compare(r.end.ID.Ballot) < 0
}

// restoreSome goes back to just before a recent change, or to any time within two grace periods.
func (w *world) restoreSome(p *process, random *rand.Rand) error {
	time.Sleep(sim.Pick(random, 0, 2*clockSlack))
	// An entry that is still to come could be dated before any later time.
	latest := time.Now().Add(-clockSlack)
	bucket, then := sim.Pick(random, ownBuckets...), latest.Add(-sim.UpTo(random, 2*p.Config().Grace))
	w.Locked(func() {
		changes := slices.DeleteFunc(w.head.history(), func(c *change) bool { return c.Time > latest.UnixMilli() })
		if len(changes) > 0 && sim.Chance(random, 80) {
			c := sim.Pick(random, changes[max(0, len(changes)-10):]...)
			bucket, then = c.Bucket, time.UnixMilli(c.Time-1)
		}
	})
	if sim.Chance(random, 10) {
		return w.rehearseRestore(p, bucket, then)
	}
	return w.restore(p, bucket, sim.Pick(random, "", "", "a"), then)
}

// rehearseRestore begins no restoration, so the replay allows it no change.
func (w *world) rehearseRestore(p *process, bucket string, then time.Time) error {
	_, err := restore.Run(w.Ctx, p.Instance.(instance).Admin, restore.Options{Bucket: bucket, AsOf: then, DryRun: true})
	return err
}

// restore requires of one that succeeds that each key has had its object back. The replay judges what else it does.
func (w *world) restore(p *process, bucket, prefix string, then time.Time) error {
	r := &restoration{bucket: bucket, prefix: prefix, then: then.UnixMilli()}
	w.Lock()
	earliest := w.visible()
	w.restorations = append(w.restorations, r)
	w.Logf(theLog, "%s restores %+v, from %s ago", p.Name, r, time.Since(then))
	w.Unlock()
	report, err := restore.Run(w.Ctx, p.Instance.(instance).Admin, restore.Options{Bucket: bucket, Prefix: prefix, AsOf: then})
	w.Lock()
	defer w.Unlock()
	// One that has ended with all its answers makes no more changes.
	if !errors.Is(err, store.ErrUnavailable) && !p.Dead() {
		r.end = w.head
	}
	w.Logf(theLog, "%s reports %+v, %v", p.Name, report, err)
	if err != nil || p.Dead() {
		return err
	}
	w.Tally[restoreEnded]++
	for _, key := range ownKeys {
		old, existed := r.old(w.head, key)
		if !existed || report.FromVersions && !slices.ContainsFunc(w.head.model.versionsOf(bucket, key), old.is) {
			continue
		}
		hasIt := func(m model) bool {
			v, _ := m.find(&request{bucket: bucket, key: key})
			return v.etag == old.etag && (v.tag == old.tag || report.FromVersions)
		}
		if !slices.ContainsFunc(w.modelsSince(earliest), hasIt) {
			w.Violate(theLog, "%s succeeds, and has not given %s/%s back %v", p.Name, bucket, key, old)
		}
	}
	return nil
}

func (v version) is(other version) bool { return v.born == other.born }

// standsFor is also true of an object that a restore has brought back with its former date.
func (v version) standsFor(other version) bool {
	return v.is(other) || v.id == null && v.etag == other.etag && v.modified == other.modified
}

// past returns the model at the restoration's time, on the way to an entry.
func (r restoration) past(e *entry) model {
	for e.parent != nil && e.Time > r.then {
		e = e.parent
	}
	return e.model
}

func (r restoration) old(e *entry, key string) (_ version, existed bool) {
	v, refusal := r.past(e).find(&request{bucket: r.bucket, key: key})
	return v, refusal == "" && strings.HasPrefix(key, r.prefix)
}

// requestsFor returns those by which the restoration could have made a change, in an entry that is being replayed.
func (r restoration) requestsFor(e *entry, c *change) (requests []*request) {
	b := r.past(e)[r.bucket]
	old, existed := r.old(e, c.Key)
	put := func(v version, modified int64) {
		requests = append(requests, &request{verb: "put", bucket: r.bucket, key: c.Key, content: v.content, modified: modified, restores: true})
	}
	switch {
	case c.Bucket != r.bucket:
	case c.Action == "create-bucket" && b != nil:
		return []*request{{verb: "create", bucket: r.bucket, settings: b.settings}}
	case c.Action == "configure-bucket" && b != nil:
		return []*request{{verb: "rules", bucket: r.bucket, rules: b.rules}}
	case c.Action == "restore" && existed:
		// An object keeps its time unless it is a new version. Versioning may have begun since the restore looked.
		if r.bucket != lockedBucket {
			put(old, old.modified)
		}
		if r.bucket != plainBucket {
			put(old, 0)
			// Beyond the grace period, a version that was removed since has the tags of a later time.
			for later := e.parent; later != nil && later.Time > r.then; later = later.parent {
				for _, v := range later.model.versionsOf(r.bucket, c.Key) {
					if v.standsFor(old) && v.tag != old.tag {
						put(v, 0)
					}
				}
			}
		}
	case c.Action == "copy" && strings.HasPrefix(c.Key, r.prefix):
		// Beyond the grace period it has only the versions, with their present tags.
		for _, v := range e.model.versionsOf(r.bucket, c.Key) {
			if existed && v.standsFor(old) {
				put(v, 0)
			}
		}
	}
	return requests
}

// replayRestore cannot tell from the history which restoration a change is from. Where several could have made it, the rows decide.
func (w *world) replayRestore(e *entry, c *change) error {
	var possible []*request
	for _, r := range slices.Backward(w.restorations) {
		if r.couldMake(e) {
			possible = append(possible, r.requestsFor(e, c)...)
		}
	}
	if len(possible) == 0 {
		return errors.New("no restore was asked for a time at which there was such a thing")
	}
	w.Tally[restoredBy+c.Action]++
	return c.followOneOf(e, possible)
}

// replayTakingBack allows a key only the object that a restore has just replaced.
func (w *world) replayTakingBack(e *entry, c *change) error {
	key, all := &request{bucket: c.Bucket, key: c.Key}, e.history()
	current, _ := e.model.find(key)
	i := slices.IndexFunc(all, func(made *change) bool { return made.stamp == current.born && made.By.Name == "lrcpool restore" })
	if i < 1 {
		return errors.New("the key's object is from no restore")
	}
	replaced, refusal := all[i-1].model.find(key)
	if refusal != "" {
		return errors.New("the restore has replaced nothing")
	}
	return c.followOneOf(e, fn.Map([]int64{0, replaced.modified}, func(modified int64) *request {
		return &request{verb: "put", bucket: c.Bucket, key: c.Key, content: replaced.content, modified: modified, restores: true}
	}))
}

// followOneOf takes the request whose outcome is in the rows.
func (c *change) followOneOf(e *entry, possible []*request) error {
	stored := e.state.bucket(c.Bucket)
	isStored := func(r *request) bool {
		switch {
		case stored == nil:
			return false
		case r.verb == "create":
			return r.settings == stored.settings
		case r.verb == "rules":
			return r.rules == stored.rules
		}
		latest := stored.keys[c.Key]
		return len(latest) > 0 && latest[0].content == r.content && latest[0].modified == cmp.Or(r.modified, c.Time)
	}
	return c.follow(e.model, possible[max(0, slices.IndexFunc(possible, isStored))])
}
