package histories_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// These start the names of the registers through which conditional writes agree, and of objects' records.
const accepted, promised, objectRecords = "/records/61", "/records/76", "/records/6f"

var errUnmet = errors.New("the condition does not hold")

// sized expects an object of the size of data, or with nil none.
func sized(data []byte) store.Condition {
	return func(current *store.ObjectInfo) error {
		if (current == nil) != (data == nil) || current != nil && current.Size != int64(len(data)) {
			return errUnmet
		}
		return nil
	}
}

func swap(ctx context.Context, s *store.Store, key string, old, data []byte) error {
	_, err := s.Put(ctx, st.Bucket, key, bytes.NewReader(data), int64(len(data)), store.PutOptions{If: sized(old)})
	return err
}

// dieAccepted leaves a conditional write that was chosen, and is on no member.
func (c *cluster) dieAccepted(key string, old, data []byte) {
	c.t.Helper()
	p := c.with(named(faulty.Put, objectRecords, failure))
	expectError(c.t, swap(c.t.Context(), p.Store, key, old, data), store.ErrUnavailable)
	st.Must(c.t, p.Flush(c.t.Context()))
	p.kill()
}

func (p process) tryCollecting(t *testing.T) {
	_, _ = scrub.Collect(t.Context(), p.Store, scrub.Options{}) // some keys may meet a fault
	st.Must(t, p.Flush(t.Context()))
}

func TestAConditionalWriteCostsAtMostFourPlainOnes(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		p := c.far(200 * time.Millisecond)
		for _, data := range [][]byte{st.Bytes(1, 4096), oldData} {
			key := fmt.Sprint(len(data))
			plainTrips, plainRequests := p.measure(func(ctx context.Context) error { return put(ctx, p.Store, "plain", data) })
			for i, work := range []func(context.Context) error{
				func(ctx context.Context) error { return swap(ctx, p.Store, key, nil, data) },
				func(ctx context.Context) error { return swap(ctx, p.Store, key, data, data) },
				func(ctx context.Context) error { return p.DeleteIf(ctx, st.Bucket, key, sized(data)) },
				func(context.Context) error { return copyAsEncoder(t, p.Store, "copy of "+key, data) },
			} {
				trips, requests := p.measure(work)
				if t.Logf("%s bytes, write %d: %d round trips, %d requests", key, i, trips, requests); trips > 4*plainTrips || requests > 4*plainRequests {
					t.Errorf("a plain PUT takes only %d and %d", plainTrips, plainRequests)
				}
			}
		}
		c.expectCount("/pending/", 0)
	})
}

func TestAProposerThatLosesItsBallotLearnsItsOutcome(t *testing.T) {
	for name, test := range map[string]struct {
		heldAt     faulty.Op
		heldIn     string
		own, rival error
		want       []byte
	}{
		"a rival finishes its write": {faulty.List, promised, nil, errUnmet, newData},
		"a rival comes first":        {faulty.Put, accepted, errUnmet, nil, []byte("rival")},
	} {
		for _, old := range [][]byte{nil, oldData} {
			t.Run(fmt.Sprint(name, len(old)), func(t *testing.T) {
				play(t, func(t *testing.T, c *cluster) {
					if old != nil {
						st.Put(t, c.direct, "key", old)
					}
					gate := faulty.NewGate()
					p := c.with(named(test.heldAt, test.heldIn, faulty.Fault{Before: gate.Hold}))
					finish := heldAt(t, gate, func() error { return swap(t.Context(), p.Store, "key", old, newData) })
					expectError(t, swap(t.Context(), c.direct, "key", old, []byte("rival")), test.rival)
					st.Must(t, swap(t.Context(), c.direct, "key", test.want, []byte("the next")))
					expectError(t, finish(), test.own)
					expect(t, c.direct, "key", []byte("the next"))
				})
			})
		}
	}
}

func TestAnUnknownOutcomeIsNoFailedCondition(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		gate := faulty.NewGate()
		p := c.with(named(faulty.List, promised, faulty.Fault{Before: gate.Hold}))
		finish := heldAt(t, gate, func() error { return swap(t.Context(), p.Store, "key", nil, newData) })
		st.Put(t, c.direct, "key", oldData)
		st.Must(t, swap(t.Context(), c.direct, "key", oldData, []byte("rival")))
		expectError(t, finish(), store.ErrUnavailable)
		expect(t, c.direct, "key", []byte("rival"))
	})
}

func TestCreatorsAgreeWhileADeletionIsCollected(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.delete("key")
		deletion := c.files(0, "records", "key")
		c.scrubAfter(pastGrace)
		c.member(0).Write(deletion...)

		gate := faulty.NewGate()
		blind := c.with(c.failing(0), named(faulty.Put, objectRecords, faulty.Fault{Before: gate.Hold}))
		finish := heldAt(t, gate, func() error { return swap(t.Context(), blind.Store, "key", nil, newData) })
		expectError(t, swap(t.Context(), c.without(west...).Store, "key", nil, oldData), errUnmet)
		st.Must(t, finish())
		expect(t, c.with(c.pinned(six...)).Store, "key", newData)
	})
}

func TestAnOldFailedPutThatSurfacesDuringACreateComesAfterIt(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.delete("another")
		time.Sleep(time.Second)
		c.dieInCommit("key", oldData, nil, []int{0})
		time.Sleep(2 * pastGrace)
		c.with().tryCollecting(t) // the horizon passes the deletion, and stops beneath the failed write
		if len(c.files(0, "records", "another")) > 0 {
			t.Fatal("the deletion was not collected")
		}

		gate := faulty.NewGate()
		blind := c.with(c.failing(0), named(faulty.Put, objectRecords, faulty.Fault{Before: gate.Hold}))
		finish := heldAt(t, gate, func() error { return swap(t.Context(), blind.Store, "key", nil, newData) })
		expect(t, c.with(c.pinned(six...)).Store, "key", oldData)
		st.Must(t, finish())
		expect(t, c.direct, "key", oldData)
	})
}

func TestACollectionFinishesADeadProposersWriteAndLeavesNoBallots(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.dieAccepted("key", nil, newData)
		time.Sleep(pastGrace)
		c.with(named(faulty.Put, promised, failure)).tryCollecting(t)
		expect(t, c.direct, "key", nil)
		for range 3 {
			c.scrubAfter(pastGrace)
			expect(t, c.direct, "key", newData)
		}
		c.expectFiles(2, 1)
	})
}

func TestAProposalDoesNotOutliveItsKeysDeletion(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.dieAccepted("key", nil, []byte("dead"))
		c.delete("key")
		time.Sleep(pastGrace)
		c.with(named(faulty.Put, accepted, failure)).tryCollecting(t)
		st.Must(t, swap(t.Context(), c.direct, "key", nil, newData))
		expect(t, c.direct, "key", newData)
	})
}

func TestAProposalThatLostItsShardsIsNotFinished(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", []byte("old"))
		c.dieAccepted("key", []byte("old"), newData)
		for position := range 8 {
			c.member(position).Remove("/shards/")
		}
		expectError(t, swap(t.Context(), c.without(0, 1).Store, "key", []byte("old"), oldData), store.ErrUnavailable)
		st.Must(t, swap(t.Context(), c.direct, "key", []byte("old"), oldData))
		expect(t, c.direct, "key", oldData)
	})
}

func TestAProposalWhoseShardsHaveRottedIsNotFinished(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", []byte("old"))
		c.dieAccepted("key", []byte("old"), newData)
		time.Sleep(time.Hour)
		for position := range 8 {
			for _, f := range c.member(position).Files("/shards/") {
				f.Data = make([]byte, len(f.Data))
				c.member(position).Write(f)
			}
		}
		expectError(t, swap(t.Context(), c.without(0, 1).Store, "key", []byte("old"), oldData), store.ErrUnavailable)
		st.Must(t, swap(t.Context(), c.direct, "key", []byte("old"), oldData))
		expect(t, c.direct, "key", oldData)
	})
}

func TestACrashedConditionalWriteBlocksNobody(t *testing.T) {
	playOn(t, sixMembers, func(t *testing.T, c *cluster) {
		faulty.AtEveryRequest(t, func(crash *faulty.Crash) {
			key, p := fmt.Sprint("key-", crash.At), c.with()
			died := p.until(t, crash, func(ctx context.Context) error { return swap(ctx, p.Store, key, nil, newData) })
			switch err := swap(t.Context(), c.direct, key, nil, oldData); {
			case errors.Is(err, errUnmet):
				expect(t, c.direct, key, newData)
			case err != nil || died == nil:
				t.Fatalf("the first create gave %v, and the second %v", died, err)
			default:
				expect(t, c.direct, key, oldData)
			}
		})
	})
}
