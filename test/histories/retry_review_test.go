package histories_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// missMember leaves a pass that has read every copy but one member's.
func (c *cluster) missMember(position int) {
	c.t.Helper()
	_, err := scrub.Run(c.t.Context(), c.with(c.unlisted(position)).Store, scrub.Options{})
	expectError(c.t, err, store.ErrUnavailable)
}

// lastReads has the time at which each shard was last asked for.
type lastReads struct{ byName sync.Map }

func (l *lastReads) rule(r faulty.Request) faulty.Fault {
	if r.Is(faulty.Get, "shards") {
		l.byName.Store(r.Name, time.Now())
	}
	return faulty.Fault{}
}

// oldest is zero if some shard was never read.
func (l *lastReads) oldest(c *cluster) time.Time {
	var times []time.Time
	for position := range c.Config.Code.N {
		for _, f := range c.member(position).Files("/shards/") {
			stored, _ := l.byName.Load(f.Name)
			read, _ := stored.(time.Time)
			times = append(times, read)
		}
	}
	return slices.MinFunc(times, time.Time.Compare)
}

func TestNoMixOfScrubsOverstatesTheOldestVerification(t *testing.T) {
	t.Parallel()
	for seed := range uint64(15) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			playOn(t, sixMembers, func(t *testing.T, c *cluster) {
				c.fill(12)
				_, err := scrub.Collect(t.Context(), c.direct, scrub.Options{})
				st.Must(t, err)
				var reads lastReads
				random := rand.New(rand.NewPCG(seed, 0))
				groups := append([]string{"", ""}, c.direct.Registers.Pool.View().Groups...)
				for run := range 40 {
					options := scrub.Options{Group: groups[random.IntN(4)], Cycle: time.Duration(random.IntN(2)) * 3 * day, Workers: 1 + random.IntN(2), Concurrency: 2}
					options.Worker = random.IntN(options.Workers)
					position := random.IntN(6)
					fault := []faulty.Rule{
						first(), c.unlisted(position), c.failing(position), c.on(faulty.Get, "shards", []int{position}, failure),
						named(faulty.Get, keyDir("shards", fmt.Sprintf("key-%03d", random.IntN(12))), failure),
					}[random.IntN(5)]
					p := c.with(fault, reads.rule, named(faulty.Get, "/shards/", faulty.Fault{Before: pause(time.Second)}))
					ended := inBackground(func() error {
						_, err := scrub.Run(t.Context(), p.Store, options)
						return err
					})
					time.Sleep(time.Duration(1+random.IntN(20)) * time.Second)
					p.kill()
					_ = ended()
					// The pool's time is by the members' clocks, which have whole seconds.
					if claimed, read := c.direct.Health(t.Context()).OldestVerification, reads.oldest(c); claimed.After(read.Add(time.Second)) {
						t.Fatalf("after run %d status claims %s, and a shard was last read at %s", run, claimed, read)
					}
					time.Sleep(time.Duration(1+random.IntN(12)) * time.Hour)
				}
			})
		})
	}
}

func TestARetryReadsTheMemberThatWasSkippedAndTheOneThatWasMissed(t *testing.T) {
	playOn(t, sixMembers, func(t *testing.T, c *cluster) {
		const objects = 5
		c.fill(objects)
		var reads shardReads
		_, err := scrub.Run(t.Context(), c.with(c.failing(5), c.unlisted(0), reads.rule).Store, scrub.Options{})
		expectError(t, err, store.ErrUnavailable)
		if report := c.with(reads.rule).scrub(t); !report.Resumed || reads.count("", 1) != 6*objects || reads.count("", 2) > 0 {
			t.Fatalf("%d shards were read, %d of them twice; it reports %+v", reads.count("", 1), reads.count("", 2), report)
		}
	})
}

func TestARetryRefillsAMemberThatWasWipedMeanwhile(t *testing.T) {
	playOn(t, sixMembers, func(t *testing.T, c *cluster) {
		c.fill(5)
		c.missMember(0)
		c.wipe(4)
		c.with().scrub(t)
		st.ExpectStates(t, c.with().Store, nil)
		c.expectCount("/shards/", 6*5)
	})
}

func TestARetryKeepsThePredecessorOfAVersionThatRottedMeanwhile(t *testing.T) {
	playOn(t, sixMembers, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", oldData)
		old := c.files(0, "shards", "key")[0].Name
		st.Put(t, c.direct, "key", newData)
		time.Sleep(pastGrace - 2*time.Hour)
		c.missMember(0)
		for _, position := range sequence(1, 6) {
			for _, f := range c.files(position, "shards", "key") {
				if f.Data = make([]byte, len(f.Data)); f.Name[len(f.Name)-16:] != old[len(old)-16:] {
					c.member(position).Write(f)
				}
			}
		}
		if report := c.scrubAfter(2 * time.Hour); !report.Resumed {
			t.Fatalf("the history needs a retry: %+v", report)
		}
		c.expectCount("/shards/", 2*6)
	})
}

func TestARetryTakesNoUnreadableCopiesForALoss(t *testing.T) {
	playOn(t, sixMembers, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", oldData)
		c.missMember(0)
		damaged := c.files(0, "shards", "key")[0]
		damaged.Data = make([]byte, len(damaged.Data))
		c.member(0).Write(damaged)
		report, _ := scrub.Run(t.Context(), c.with(c.on(faulty.Get, "shards", sequence(1, 6), failure)).Store, scrub.Options{})
		if health := c.with().Health(t.Context()); report.Lost+int64(health.Lost) > 0 || health.Incomplete != 1 {
			t.Fatalf("it reports %+v, and status has %d lost and %d incomplete objects", report, health.Lost, health.Incomplete)
		}
	})
}

func TestAMemberThatLosesPartOfAPackedPoolIsNoticed(t *testing.T) {
	t.Parallel()
	for _, part := range []string{racePackShards, "/records/6b", raceTables, raceRoot, "/records/"} {
		t.Run(part, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				st.Put(t, c.direct, "key", oldData)
				c.rejoin(c.with(), north...)
				c.rejoin(c.with(), east[0])
				c.halfCollect("records", north...)
				c.rejoin(c.with(), east[0])
				c.member(east[0]).Remove(part)
				for _, m := range c.with().Health(t.Context()).Members {
					if (m.State == quorum.StateHealthy) == (m.Position == east[0]) {
						t.Errorf("member %d is %s: %s", m.Position, m.State, m.Detail)
					}
				}
			})
		})
	}
}

func TestAHalfCollectedRecordIsNoWipeWhateverFollows(t *testing.T) {
	t.Parallel()
	for name, next := range map[string]func(*cluster){
		"a deletion":        func(c *cluster) { c.delete("key") },
		"an overwrite":      func(c *cluster) { st.Put(c.t, c.direct, "key", newData) },
		"an edit":           func(c *cluster) { c.setGrace(c.direct, time.Hour) },
		"unreadable tables": func(c *cluster) { c.expectNoBlame(c.with(named(faulty.Get, raceTables, failure))) },
		"a reader's report": func(c *cluster) {
			d, rs := format.ObjectKey(st.Bucket, "key").Dir(), c.direct.Registers
			h, err := rs.SurveyKey(c.t.Context(), rs.Pool.View(), d)
			st.Must(c.t, err)
			_, err = rs.PutMarker(c.t.Context(), rs.Pool.View(), format.DamageMarker(d, h.Versions[0].Stamp, 0))
			st.Must(c.t, err)
		},
	} {
		for _, size := range []int{0, sharded} {
			t.Run(fmt.Sprint(name, " of ", size), func(t *testing.T) {
				play(t, func(t *testing.T, c *cluster) {
					st.Put(t, c.direct, "key", oldData[:size])
					c.rejoin(c.with(), north...)
					// It remembers the catalogue from before the folding.
					prober := c.with()
					expect(t, prober.Store, "key", oldData[:size])
					c.halfCollect("records", north...)
					next(c)
					for range 4 {
						c.expectNoBlame(prober)
						_, _ = c.raceCollect(pastGrace, c.on(faulty.Delete, "records", allBut(north...), failure))
					}
					c.repair(repair.Options{})
				})
			})
		}
	}
}
