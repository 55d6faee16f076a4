package histories_test

import (
	"context"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/locals3"
	"github.com/lrcpool/lrcpool/internal/register"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// passedOver leaves eight members of the three-site pool, which can decode and are no write quorum.
var passedOver = []int{0, 1, 5, 6, 10, 11}

func (c *cluster) refillEach(positions ...int) {
	for _, position := range positions {
		c.wipe(position)
		c.rejoin(c.with())
	}
}

// rotShards changes a byte of each shard on some members, and not its size.
func (c *cluster) rotShards(positions ...int) {
	for _, position := range positions {
		for _, f := range c.member(position).Files("/shards/") {
			f.Data = slices.Clone(f.Data)
			f.Data[0]++
			c.member(position).Write(f)
		}
	}
}

// shardBytes is all that each member holds in shards.
func (c *cluster) shardBytes() []map[string]string {
	return fn.Map(allBut(), func(position int) map[string]string { return c.contentsOf(position, "shards") })
}

func (c *cluster) goodShards(want []map[string]string) []int {
	return fn.Filter(allBut(), func(position int) bool { return maps.Equal(c.contentsOf(position, "shards"), want[position]) })
}

// finishProposal has a create find the dead writer's proposal for "key".
func (c *cluster) finishProposal(s *store.Store) {
	c.t.Helper()
	expectError(c.t, swap(c.t.Context(), s, "key", nil, []byte("late")), errUnmet)
	st.Must(c.t, s.Flush(c.t.Context()))
}

func (c *cluster) dieCompleting(data []byte) (id string) {
	id = upload(c.t, c.direct, "key", data)
	st.Must(c.t, c.direct.Flush(c.t.Context()))
	p := c.with(named(faulty.Put, objectRecords, failure))
	_, err := p.CompleteUpload(c.t.Context(), st.Bucket, "key", id, []int{1}, sized(nil), nil)
	expectError(c.t, err, store.ErrUnavailable)
	st.Must(c.t, p.Flush(c.t.Context()))
	p.kill()
	return id
}

func TestAProposalGetsBackTheShardsThatRefillsPassedOver(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.dieAccepted("key", nil, newData)
		c.refillEach(passedOver...)
		c.expectCount("/shards/", 14-len(passedOver))

		// It is not committed with fewer shards than any other write.
		full := c.with(c.on(faulty.Put, "shards", passedOver, failure))
		expectError(t, swap(t.Context(), full.Store, "key", nil, []byte("late")), store.ErrUnavailable)
		c.expectCount(objectRecords, 0)

		expectError(t, swap(t.Context(), c.direct, "key", nil, []byte("late")), errUnmet)
		st.Must(t, c.direct.Flush(t.Context()))
		c.expectComplete("key")
		expect(t, c.without(2, 3, 4, 7, 8).Store, "key", newData)
	})
}

func TestAYoungProposalGetsBackItsShardsToo(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.dieAccepted("key", nil, newData)
		died := time.Now()
		c.wipe(passedOver...)
		c.repair(repair.Options{})
		c.finishProposal(c.direct)
		if took := time.Since(died); took >= register.CommitTimeout {
			t.Fatalf("the proposal was not young: %v", took)
		}
		c.expectComplete("key")
	})
}

func TestRebuiltProposalIsReadOnceByACollection(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.dieAccepted("key", nil, newData)
		time.Sleep(2 * pastGrace)
		var reads atomic.Int64
		c.with(c.on(faulty.Get, "shards", allBut(), faulty.Fault{Before: func(context.Context) error {
			reads.Add(1)
			return nil
		}})).tryCollecting(t)
		c.expectComplete("key")
		if want := int64(7 + 14); reads.Load() > want {
			t.Errorf("%d shards were read, want at most %d: the data once, and each member's own", reads.Load(), want)
		}
	})
}

func TestRebuiltProposalCountsNoRottenShards(t *testing.T) {
	for name, test := range map[string]struct{ refilled, rotten []int }{
		"rot":             {nil, passedOver},
		"rot and refills": {passedOver[:3], passedOver[3:]},
	} {
		t.Run(name, func(t *testing.T) {
			playEncrypted(t, locals3.ThreeSite(), func(t *testing.T, c *cluster) {
				c.dieAccepted("key", nil, newData)
				want := c.shardBytes()
				c.refillEach(test.refilled...)
				c.rotShards(test.rotten...)
				time.Sleep(time.Hour)
				c.with().scrub(t)
				c.finishProposal(c.direct)
				if good := c.goodShards(want); len(good) != 14 {
					t.Errorf("committed with good shards only on %v", good)
				}
			})
		})
	}
}

func TestRebuiltProposalWaitsForNoMemberBeyondAQuorum(t *testing.T) {
	for _, at := range []string{"before", "midway"} {
		t.Run(at, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				c.dieAccepted("key", nil, newData)
				c.refillEach(13)
				gate := faulty.NewGate()
				defer gate.Open()
				fault := faulty.Fault{Before: gate.Hold}
				if at == "midway" {
					fault = faulty.Fault{Midway: gate.Hold}
				}
				p := c.with(c.on(faulty.Put, "shards", []int{13}, fault))
				for range 2 {
					began := time.Now()
					ctx, cancel := context.WithTimeout(t.Context(), 3*time.Hour)
					err := swap(ctx, p.Store, "key", nil, []byte("late"))
					cancel()
					if took := time.Since(began); took > 10*time.Second {
						t.Errorf("with 13 shards in place the create took %v and gave %v", took, err)
					}
				}
			})
		})
	}
}

func TestRebuiltProposalOfAnUpload(t *testing.T) {
	for _, aborted := range []bool{false, true} {
		t.Run(fmt.Sprint("aborted=", aborted), func(t *testing.T) {
			playEncrypted(t, locals3.ThreeSite(), func(t *testing.T, c *cluster) {
				data := st.Bytes(3, stripe+sharded)
				id := c.dieCompleting(data)
				want := c.shardBytes()
				if aborted {
					st.Must(t, c.direct.AbortUpload(t.Context(), st.Bucket, "key", id))
				}
				time.Sleep(time.Hour)
				for _, position := range passedOver {
					c.member(position).Remove("/shards/")
				}
				c.finishProposal(c.direct)
				if good := c.goodShards(want); len(good) != 14 {
					t.Errorf("good shards only on %v", good)
				}
				for range 3 {
					c.scrubAfter(pastGrace)
				}
				expect(t, c.without(2, 3, 4, 7, 8).Store, "key", data)
				c.delete("key")
				for range 6 {
					c.scrubAfter(pastGrace)
				}
				c.expectCount("/shards/", 0)
			})
		})
	}
}

func TestRebuiltProposalIsNotWrittenByADryRun(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.dieAccepted("key", nil, newData)
		c.refillEach(passedOver...)
		time.Sleep(2 * pastGrace)
		p := c.with()
		before := c.everything()
		_, err := scrub.Collect(t.Context(), p.Store, scrub.Options{DryRun: true})
		st.Must(t, err)
		st.Must(t, p.Flush(t.Context()))
		if !reflect.DeepEqual(before, c.everything()) {
			t.Error("the dry run changed a member")
		}
		for range 3 {
			c.scrubAfter(pastGrace)
		}
		c.expectComplete("key")
		c.expectFiles(2, 1)
	})
}

func TestRebuiltProposalOnMembersThatHaveNotRejoined(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.dieAccepted("key", nil, newData)
		c.refillEach(0, 1, 5)
		c.wipe(6, 10, 11)
		time.Sleep(time.Hour)
		c.finishProposal(c.with().Store)
		c.rejoin(c.with())
		c.expectComplete("key")
		expect(t, c.without(2, 3, 4, 7, 8).Store, "key", newData)
	})
}

func TestRebuiltProposalAfterARotation(t *testing.T) {
	playEncrypted(t, locals3.ThreeSite(), func(t *testing.T, c *cluster) {
		c.dieAccepted("key", nil, newData)
		c.refillEach(passedOver...)
		c.beginRotation()
		c.rotate()
		c.finishProposal(c.with().Store)
		expect(t, c.without(2, 3, 4, 7, 8).Store, "key", newData)
	})
}

func TestRebuiltProposalThatLandsAfterItsKeyIsCollected(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.dieAccepted("key", nil, newData)
		c.refillEach(passedOver...)
		gate := faulty.NewGate()
		p := c.with(c.on(faulty.Put, "shards", passedOver, faulty.Fault{Before: gate.Hold}))
		finish := heldAt(t, gate, func() error { return swap(t.Context(), p.Store, "key", nil, []byte("late")) })
		c.delete("key")
		for range 4 {
			c.jump(pastGrace)
			c.with().tryCollecting(t)
		}
		err := finish()
		st.Must(t, p.Flush(t.Context()))
		if err != nil {
			expect(t, c.direct, "key", nil)
		}
		for range 4 {
			c.scrubAfter(pastGrace)
		}
		c.expectCount("/shards/", 0)
	})
}
