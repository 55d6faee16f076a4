package histories_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/catalogue"
	"github.com/lrcpool/lrcpool/internal/format"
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

func TestAHalfCollectedRecordIsNoWipe(t *testing.T) {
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
				c.expectNoBlame(c.with())
			})
		})
	}
}

func TestAFailedWriteThatARefillCouldNotSeeIsNoWipe(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		holder := allBut(six...)[0]
		c.dieInCommit("key", []byte("small"), nil, []int{holder})
		for position := range 14 {
			c.member(position).Remove("/pending/")
		}
		c.rejoin(c.without(holder), six...)
		c.expectCount(keyDir("records", "key"), 1)
		c.expectNoBlame(c.with())
	})
}

// expectNoBlame has a process probe, and fails if it says that a member has lost files.
func (c *cluster) expectNoBlame(p process) {
	c.t.Helper()
	var blamed []int
	for _, m := range p.Health(c.t.Context()).Members {
		if strings.Contains(m.Detail, "has lost files") {
			blamed = append(blamed, m.Position)
		}
	}
	if joined := c.count("/control/joined."); len(blamed) > 0 || joined != 14 {
		c.t.Fatalf("members %v are said to have lost files, and %d of 14 are still joined", blamed, joined)
	}
}

// dieProposing leaves a proposal on one member. Ballots have no markers.
func (c *cluster) dieProposing(holder int) {
	c.t.Helper()
	st.Put(c.t, c.direct, "key", oldData)
	p := c.with(when(func(r faulty.Request) bool {
		return r.Op == faulty.Put && strings.Contains(r.Name, accepted) && !c.among(r, holder)
	}, failure))
	expectError(c.t, swap(c.t.Context(), p.Store, "key", oldData, newData), store.ErrUnavailable)
	st.Must(c.t, p.Flush(c.t.Context()))
	p.kill()
	c.expectCount(accepted, 1)
}

func TestAFailedProposalIsNoWipe(t *testing.T) {
	const holder = 13
	t.Run("all in reach", func(t *testing.T) {
		play(t, func(t *testing.T, c *cluster) {
			c.dieProposing(holder)
			c.rejoin(c.without(holder), six...)
			c.expectNoBlame(c.with())
		})
	})
	t.Run("the others are away", func(t *testing.T) {
		play(t, func(t *testing.T, c *cluster) {
			c.dieProposing(holder)
			c.rejoin(c.without(holder), six...)
			c.rejoin(c.without(holder), 6, 7, 8)
			c.expectNoBlame(c.without(9, 10, 11, 12))
		})
	})
	t.Run("all have inherited", func(t *testing.T) {
		play(t, func(t *testing.T, c *cluster) {
			for _, site := range [][]int{north, east, west} {
				c.rejoin(c.with(), site...)
			}
			c.dieProposing(holder)
			c.rejoin(c.without(holder), north...)
			c.expectNoBlame(c.with())
		})
	})
}

func TestAWriteAfterTheRefillIsNoWipe(t *testing.T) {
	for _, behind := range []time.Duration{0, 2 * time.Minute} {
		t.Run(fmt.Sprint("a conditional write, with a clock behind by ", behind), func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				c.member(13).SetClock(-behind)
				st.Put(t, c.direct, "key", oldData)
				c.rejoin(c.with(), north...)
				time.Sleep(time.Minute)
				writer := c.without(north...)
				st.Must(t, errors.Join(swap(t.Context(), writer.Store, "key", oldData, newData), writer.Flush(t.Context())))
				c.repair(repair.Options{PendingOnly: true})
				c.expectNoBlame(c.with())
			})
		})
		t.Run(fmt.Sprint("a write during the probe, with a clock behind by ", behind), func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				c.member(13).SetClock(-behind)
				c.rejoin(c.with(), north...)
				time.Sleep(time.Minute)
				gate, writer := faulty.NewGate(), c.without(north...)
				prober := c.with(named(faulty.Get, "scrubs/audit", faulty.Fault{Before: gate.Hold}))
				written := inBackground(func() error {
					defer gate.Open()
					for gate.Arrived() == 0 {
						time.Sleep(time.Millisecond)
					}
					return errors.Join(put(t.Context(), writer.Store, "key", oldData), writer.Flush(t.Context()))
				})
				defer func() { st.Must(t, written()) }()
				c.expectNoBlame(prober)
			})
		})
	}
}

func (c *cluster) expectNoFalse404(key string) {
	c.t.Helper()
	if _, err := st.Read(c.t.Context(), c.with(c.pinned(six...)).Store, key); errors.Is(err, store.ErrNoKey) {
		c.t.Fatalf("after the probes %d members are joined, and %q is answered with: %v", c.count("/control/joined."), key, err)
	}
}

func TestAWipeIsNoticedThoughOneWitnessMissedTheWrite(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		// The key is one whose markers lie on the six, where the wipe takes them just before the records.
		var key string
		for i := 0; key == ""; i++ {
			writer := c.without(13)
			st.Put(t, writer.Store, fmt.Sprint("key", i), oldData)
			st.Must(t, writer.Flush(t.Context()))
			if key = fmt.Sprint("key", i); slices.ContainsFunc(allBut(six...), func(p int) bool { return len(c.member(p).Files("/pending/")) > 0 }) {
				c.delete(key)
				c.repair(repair.Options{PendingOnly: true})
				key = ""
			}
		}
		c.rejoin(c.without(13), six...)
		for _, position := range six {
			c.member(position).Remove("/pending/")
			c.member(position).Remove("/records/6f")
		}
		c.expectCount("/pending/", 0)
		for range 5 {
			time.Sleep(time.Hour)
			c.with().Health(t.Context())
		}
		c.expectNoFalse404(key)
	})
}

func TestFoldedKeysDoNotHideAWipe(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		for i := range 100 {
			st.Put(t, c.direct, fmt.Sprint("a", i), []byte("small"))
		}
		st.Put(t, c.direct, "key", st.Bytes(3, catalogue.MaxSize+1))
		c.raceMustCollect(pastGrace)
		c.rejoin(c.with(), six...)
		for _, position := range six {
			c.member(position).Remove("/records/6f")
		}
		for range 5 {
			time.Sleep(time.Hour)
			c.with().Health(t.Context())
		}
		c.expectNoFalse404("key")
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

func TestAMemberThatRefusesWritesDoesNotHoldUpTheAuditOfOthers(t *testing.T) {
	playOn(t, sixMembers, func(t *testing.T, c *cluster) {
		c.seed(format.KindInline, numbered("a%d", 1000))
		st.Put(t, c.direct, "key", oldData)
		c.rejoin(c.with(), 0, 3)
		c.member(3).Remove("/shards/")
		prober := c.with(when(func(r faulty.Request) bool { return r.Op == faulty.Put && c.among(r, 0) }, failure))
		for range 10 {
			if time.Sleep(time.Hour); prober.Health(t.Context()).Members[3].State != quorum.StateHealthy {
				return
			}
		}
		t.Fatal("a member without any shard is healthy")
	})
}
