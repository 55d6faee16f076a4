package histories_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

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

func TestSlicesDoNotKeepAnUnfinishedPassAlive(t *testing.T) {
	playOn(t, sixMembers, func(t *testing.T, c *cluster) {
		const objects = 20
		c.fill(objects)
		c.missMember(0)
		for range 60 {
			time.Sleep(12 * time.Hour)
			_, err := scrub.Run(t.Context(), c.direct, scrub.Options{Cycle: 90 * day})
			st.Must(t, err)
		}
		var reads shardReads
		if report := c.with(reads.rule).scrub(t); reads.count("", 1) != 6*objects {
			t.Fatalf("a month later a whole scrub reads %d of %d shards; resumed: %t", reads.count("", 1), 6*objects, report.Resumed)
		}
	})
}

func TestAGroupsScrubsDoNotKeepThePoolsSlicesFromOtherGroups(t *testing.T) {
	playOn(t, sixMembers, func(t *testing.T, c *cluster) {
		const objects, cycle = 40, 10 * day
		c.fill(objects)
		_, err := scrub.Collect(t.Context(), c.direct, scrub.Options{})
		st.Must(t, err)
		var reads shardReads
		for today := range 30 {
			if today%3 == 0 {
				_, err := scrub.Run(t.Context(), c.with(reads.rule).Store, scrub.Options{Group: c.direct.Registers.Pool.View().Groups[0]})
				st.Must(t, err)
			}
			time.Sleep(day)
			_, err := scrub.Run(t.Context(), c.with(reads.rule).Store, scrub.Options{Cycle: cycle})
			st.Must(t, err)
		}
		if read := reads.count("", 1); read != 6*objects {
			t.Fatalf("three cycles have read %d of %d shards", read, 6*objects)
		}
	})
}

func TestAnUnreadableCopyDoesNotKeepSlicesFromMakingUpOthers(t *testing.T) {
	playOn(t, sixMembers, func(t *testing.T, c *cluster) {
		const cycle = 22 * day
		c.fill(18)
		_, err := scrub.Collect(t.Context(), c.direct, scrub.Options{})
		st.Must(t, err)
		var reads lastReads
		unreadable := named(faulty.Get, c.files(5, "shards", "key-000")[0].Name, failure)
		for today := range 60 {
			p := c.with(reads.rule, unreadable)
			if today == 23 {
				p = c.with(reads.rule, unreadable, c.unlisted(0))
			}
			_, _ = scrub.Run(t.Context(), p.Store, scrub.Options{Cycle: cycle})
			if age := time.Since(reads.oldest(c)); today > 23 && age > cycle+day {
				t.Fatalf("on day %d a copy that was out of reach on day 23 alone has waited %s", today, age)
			}
			time.Sleep(day)
		}
	})
}

func TestSlicesCatchUpWithAMemberThatWasAway(t *testing.T) {
	playOn(t, sixMembers, func(t *testing.T, c *cluster) {
		const cycle = 20 * day
		c.fill(90)
		_, err := scrub.Collect(t.Context(), c.direct, scrub.Options{})
		st.Must(t, err)
		var reads lastReads
		for today := range 40 {
			p, away := c.with(reads.rule), today >= 20 && today < 28
			if away {
				p = c.with(c.failing(0), reads.rule)
			}
			_, err = scrub.Run(t.Context(), p.Store, scrub.Options{Cycle: cycle})
			st.Must(t, err)
			if age := time.Since(reads.oldest(c)); today >= 28 && age > cycle {
				t.Fatalf("after the slice of day %d a copy has waited %s", today, age)
			}
			time.Sleep(day)
		}
	})
}
