package histories_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// rejoin has members start a new term with their data, so that probes audit them.
func (c *cluster) rejoin(p process, positions ...int) {
	time.Sleep(time.Hour)
	for _, position := range positions {
		c.member(position).Remove("/control/")
	}
	_, err := repair.Run(c.t.Context(), p.Store, repair.Options{})
	st.Must(c.t, errors.Join(err, p.Flush(c.t.Context())))
}

func TestAWipeThatTakesTheMarksFirstIsNoticedWithoutAScrub(t *testing.T) {
	for _, area := range []string{"records", "shards"} {
		t.Run(area, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				st.Put(t, c.direct, "key", oldData)
				st.Put(t, c.direct, "read", oldData)
				c.rejoin(c.with(), six...)
				st.ExpectStates(t, c.with().Store, nil)
				for _, position := range six {
					c.member(position).Remove("/" + area + "/6f")
				}
				expect(t, c.with().Store, "read", oldData)
				if health := c.with().Health(t.Context()); health.Tolerance != 0 || health.Members[0].State == quorum.StateHealthy {
					t.Fatalf("the pool reports %+v", health)
				}
				if _, err := st.Read(t.Context(), c.with(c.pinned(six...)).Store, "key"); errors.Is(err, store.ErrNoKey) {
					t.Fatal("the wiped members are believed")
				}
				c.repair(repair.Options{})
				st.ExpectStates(t, c.direct, nil)
				c.expectCount(keyDir(area, "key"), 14)
			})
		})
	}
}

func TestAWipeIsNoticedOnAMemberWhoseClockIsBehind(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", oldData)
		time.Sleep(time.Hour)
		c.member(0).SetClock(-2 * time.Hour)
		c.member(0).Remove("/control/")
		c.repair(repair.Options{})
		c.member(0).Remove("/records/6f")
		if health := c.with().Health(t.Context()); health.Tolerance != 5 || health.Members[0].State == quorum.StateHealthy {
			t.Fatalf("the pool reports %+v", health)
		}
	})
}

func TestAWipeBeyondTheFirstPageIsNoticedByANewProcess(t *testing.T) {
	playOn(t, sixMembers, func(t *testing.T, c *cluster) {
		for i := range 1000 {
			st.Put(t, c.direct, fmt.Sprint("a", i), []byte("small"))
		}
		st.Put(t, c.direct, "key", oldData)
		time.Sleep(time.Hour)
		c.member(0).Remove("/control/")
		c.repair(repair.Options{})
		c.member(0).Remove(keyDir("records", "key"))
		c.member(0).Remove("/shards/")
		for range 10 {
			if time.Sleep(time.Hour); c.with().Health(t.Context()).Members[0].State != quorum.StateHealthy {
				return
			}
		}
		t.Fatal("a member without any shard is healthy")
	})
}

func TestAHalfCollectedRecordIsNotTakenForAWipe(t *testing.T) {
	for name, data := range map[string][]byte{"inline": []byte("small"), "coded": oldData} {
		t.Run(name, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				st.Put(t, c.direct, "key", data)
				c.rejoin(c.with(), six...)
				c.raceFold(pastGrace)
				_, _ = c.raceCollect(pastGrace, when(func(r faulty.Request) bool {
					return r.Op == faulty.Delete && strings.Contains(r.Name, "s/6f") && !c.among(r, six...)
				}, failure))
				if c.count(keyDir("records", "key"))+c.count(keyDir("shards", "key")) == 0 || len(c.files(six[0], "shards", "key")) > 0 {
					t.Fatal("the history needs a collection that has reached only the six")
				}
				c.expectNoWipe()
			})
		})
	}
}

func TestAFailedWriteThatARefillCouldNotSeeIsNotTakenForAWipe(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		holder := allBut(six...)[0]
		c.dieInCommit("key", []byte("small"), nil, []int{holder})
		for position := range 14 {
			c.member(position).Remove("/pending/")
		}
		c.rejoin(c.without(holder), six...)
		c.expectCount(keyDir("records", "key"), 1)
		c.expectNoWipe()
	})
}

func (c *cluster) expectNoWipe() {
	c.t.Helper()
	st.ExpectStates(c.t, c.with().Store, nil)
	c.expectCount("/control/joined.", 14)
}
