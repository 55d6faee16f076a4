package histories_test

import (
	"bytes"
	"errors"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/locals3"
	"github.com/lrcpool/lrcpool/internal/membership"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// playInFormat1 is play on a pool of format 1, with a manifest that names no format.
func playInFormat1(t *testing.T, history func(*testing.T, *cluster)) {
	virtually(t, func(t *testing.T) {
		c := blank(t, locals3.ThreeSite())
		c.Config.Format = 1
		c.initialised().Config.Format = 0
		history(t, c)
	})
}

func (c *cluster) raiseFormat(s *store.Store) error {
	config := c.Config
	config.Format = 2
	_, err := s.Reconfigure(c.t.Context(), config, membership.Edit{})
	return err
}

func (c *cluster) descriptorsTo(positions []int, fault faulty.Fault) faulty.Rule {
	inner := named(faulty.Put, "/epoch.", fault)
	return func(r faulty.Request) faulty.Fault {
		if !c.among(r, positions...) {
			return faulty.Fault{}
		}
		return inner(r)
	}
}

// copyAsEncoder writes as the encoder does: unless a client wrote the object.
func copyAsEncoder(t *testing.T, s *store.Store, key string, data []byte) error {
	_, err := s.Put(t.Context(), st.Bucket, key, bytes.NewReader(data), int64(len(data)), store.PutOptions{
		Origin: 1 << 48,
		Replaces: func(current store.ObjectInfo) error {
			if current.Origin == 0 {
				return errUnmet
			}
			return nil
		},
	})
	return err
}

func TestACopyThatSpansTheUpgradeYieldsToAConditionalWrite(t *testing.T) {
	playInFormat1(t, func(t *testing.T, c *cluster) {
		st.Must(t, copyAsEncoder(t, c.direct, "key", oldData))
		gate := faulty.NewGate()
		encoder := c.with(named(faulty.Put, "/pending/", faulty.Fault{Before: gate.Hold}))
		finish := heldAt(t, gate, func() error { return copyAsEncoder(t, encoder.Store, "key", newData) })
		st.Must(t, c.raiseFormat(c.direct))
		st.Must(t, swap(t.Context(), c.direct, "key", oldData, []byte("the client's")))
		t.Log("the copy gave", finish())
		expect(t, c.direct, "key", []byte("the client's"))
	})
}

func TestAPausedEditDoesNotUndoAnUpgradeInUse(t *testing.T) {
	playInFormat1(t, func(t *testing.T, c *cluster) {
		gate := faulty.NewGate()
		editor := c.with(c.failing(0), c.descriptorsTo(allBut(), faulty.Fault{Before: gate.Hold}))
		upgrader := c.with(c.descriptorsTo(allBut(0), failure))
		expectError(t, c.raiseFormat(upgrader.Store), store.ErrUnavailable)
		upgrader.kill()
		time.Sleep(time.Minute)

		finish := heldAt(t, gate, func() error {
			config := c.Config
			config.Grace = 48 * time.Hour
			_, err := editor.Reconfigure(t.Context(), config, membership.Edit{})
			return err
		})
		// This finds the upgrade on member 0, passes it on and waits for a lease.
		st.Must(t, swap(t.Context(), c.with().Store, "key", nil, oldData))
		t.Log("the edit gave", finish())
		if got := c.with().Config().Format; got != 2 {
			t.Fatalf("the pool has format %d after a conditional write", got)
		}
	})
}

func TestAnUpgradeAndOneReplacementDoNotFork(t *testing.T) {
	playInFormat1(t, func(t *testing.T, c *cluster) {
		reached := []int{0, 1, 4, 5, 9, 10}
		editor := c.without(reached...)
		upgrader := c.with(c.descriptorsTo(allBut(reached...), failure))
		t.Log("the upgrade gave", c.raiseFormat(upgrader.Store))
		upgrader.kill()
		time.Sleep(time.Minute)
		_, err := editor.Reconfigure(t.Context(), c.Config, c.spares(0))
		t.Log("the replacement gave", err)
		editor.kill()

		time.Sleep(time.Minute)
		healed := c.with()
		if err := put(t.Context(), healed.Store, "key", oldData); err != nil {
			t.Fatalf("with every member in reach: %v; forks: %q", err, healed.Registers.Pool.Forks())
		}
	})
}

func TestRepairKeepsTheHorizonBeneathAHiddenWrite(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.delete("another")
		time.Sleep(time.Second)
		c.dieInCommit("key", oldData, nil, []int{0})
		if len(c.member(0).Files("/pending/")) > 0 {
			t.Fatal("the marker is on the member that will be away")
		}
		time.Sleep(time.Hour)
		away := c.without(0)
		_, _ = repair.Run(t.Context(), away.Store, repair.Options{}) // it may report the member
		st.Must(t, away.Flush(t.Context()))
		time.Sleep(2 * pastGrace)
		c.with().tryCollecting(t)

		gate := faulty.NewGate()
		blind := c.with(c.failing(0), named(faulty.Put, objectRecords, faulty.Fault{Before: gate.Hold}))
		finish := heldAt(t, gate, func() error { return swap(t.Context(), blind.Store, "key", nil, newData) })
		expect(t, c.with(c.pinned(six...)).Store, "key", oldData)
		st.Must(t, finish())
		expect(t, c.direct, "key", oldData) // or else the create replaced an object that had been read
	})
}

func TestARepeatedConditionalCompletionSucceeds(t *testing.T) {
	for name, diesAt := range map[string]string{"chosen": objectRecords, "committed": "/records/75"} {
		t.Run(name, func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				id := upload(t, c.direct, "key", newData)
				create := func(s *store.Store) error {
					_, err := s.CompleteUpload(t.Context(), st.Bucket, "key", id, []int{1}, sized(nil), nil)
					return err
				}
				expectError(t, create(c.with(named(faulty.Put, diesAt, failure)).Store), store.ErrUnavailable)
				err := create(c.direct)
				expect(t, c.direct, "key", newData)
				st.Must(t, err)
			})
		})
	}
}

func TestAProposalOnFewMembersIsCollected(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		refuse := named(faulty.Put, accepted, failure)
		p := c.with(func(r faulty.Request) faulty.Fault {
			if c.among(r, 13) {
				return faulty.Fault{}
			}
			return refuse(r)
		})
		expectError(t, swap(t.Context(), p.Store, "key", nil, newData), store.ErrUnavailable)
		st.Must(t, p.Flush(t.Context()))
		c.expectCount(accepted, 1)
		c.delete("key")
		for range 5 {
			time.Sleep(pastGrace)
			c.repair(repair.Options{PendingOnly: true})
			c.with().tryCollecting(t)
		}
		if left := [3]int{c.count(accepted), c.count(objectRecords), c.count("/shards/")}; left != [3]int{} {
			t.Fatalf("proposals, deletions and shards left: %v", left)
		}
	})
}

func TestAGarbledProposalIsGivenUp(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Must(t, errors.Join(swap(t.Context(), c.direct, "key", nil, oldData), c.direct.Flush(t.Context())))
		for position := range 14 {
			for _, f := range c.member(position).Files(accepted) {
				f.Data = []byte("garbled")
				c.member(position).Write(f)
			}
		}
		st.Put(t, c.direct, "key", newData)
		for range 3 {
			time.Sleep(pastGrace)
			c.with().tryCollecting(t)
			_, _ = scrub.Run(t.Context(), c.with().Store, scrub.Options{}) // it may report the loss
		}
		st.Must(t, swap(t.Context(), c.with().Store, "key", newData, oldData))
	})
}

func TestADeadEncodersProposalYieldsToACopyInPlace(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		st.Must(t, copyAsEncoder(t, c.direct, "key", oldData))
		encoder := c.with(named(faulty.Put, objectRecords, failure))
		expectError(t, copyAsEncoder(t, encoder.Store, "key", newData), store.ErrUnavailable)
		encoder.kill()
		time.Sleep(time.Hour)
		_, err := c.direct.SetAttributes(t.Context(), st.Bucket, "key", func(*store.Object) (store.Attributes, error) {
			return store.Attributes{Metadata: map[string]string{"by": "a client"}}, nil
		})
		st.Must(t, err)
		c.scrubAfter(pastGrace)
		if o, err := c.direct.Get(t.Context(), st.Bucket, "key"); err != nil || o.Metadata["by"] != "a client" {
			t.Fatalf("got %+v and error %v", o, err)
		}
	})
}
