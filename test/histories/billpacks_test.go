package histories_test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/catalogue"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/plan"
	"github.com/lrcpool/lrcpool/internal/store"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

const (
	billedPack, billedTable = 64, 16
	// packTolerance is wider, since the bill has means for how objects fall into blocks, tables and packs.
	packTolerance = 0.15
)

var smallPacks = store.Options{PackSize: billedPack * sharded, PackRun: 1, TableSize: billedTable}

func onPackedPools(t *testing.T, history func(t *testing.T, c billedPool)) {
	t.Parallel()
	for name, code := range billedCodes {
		t.Run(name, func(t *testing.T) {
			playOn(t, code, func(t *testing.T, c *cluster) { history(t, billedPool{c, smallPacks}) })
		})
	}
}

// pack stores objects as the encoder does.
func (c billedPool) pack(keys []string) {
	p, ctx := c.start(c.options), c.t.Context()
	defer p.kill()
	began, options := p.Registers.Pool.Instant(), store.PutOptions{Verify: func([]byte, *store.Attributes) error { return nil }}
	copies := fn.Map(keys, func(key string) *catalogue.Copy {
		return fn.Must(p.Hold(st.Bucket, key, bytes.NewReader(oldData), sharded, options))
	})
	for some := range slices.Chunk(copies, billedPack) {
		st.Must(c.t, p.Catalogue.WritePack(ctx, fn.Map(some, func(c *catalogue.Copy) *catalogue.Item { return &c.Item })))
	}
	st.Must(c.t, errors.Join(p.PutPacked(ctx, st.Bucket, began, copies), p.Flush(ctx)))
}

func TestTheBillCountsAPackedGet(t *testing.T) {
	onPackedPools(t, func(t *testing.T, c billedPool) {
		keys, mean := numbered("key-%04d", 2*billedTable), requestCounts{}
		c.pack(keys)
		for _, key := range keys {
			mean = mean.plus(1/float64(len(keys)), c.requestsOf(func(s *store.Store) error { return getAhead(t.Context(), s, key, oldData) }))
		}
		c.expectBilled("a GET", mean, countsOf(c.billed(len(keys), sharded, 0).Reads.Each), billTolerance)
	})
}

func TestTheBillCountsTheUpkeepOfPacks(t *testing.T) {
	onPackedPools(t, func(t *testing.T, c billedPool) {
		c.expectUpkeep(billedPack, 9*billedPack, sharded, packTolerance, func(keys []string) {
			c.pack(keys)
			for range 4 { // the tables and ballots that publishing has left
				time.Sleep(pastGrace)
				c.collection()
			}
		})
	})
}

// month counts and bills the collections of a pool in which clients replace two objects of each pack
// between them. Packs are rewritten every five collections, so five of them are a fair sample.
func (c billedPool) month(packs int) (counted, billed requestCounts) {
	const before, sampled = 5, 5
	keys, random := numbered("key-%04d", packs*billedPack), rand.New(rand.NewPCG(1, 1))
	counted, billed = requestCounts{}, requestCounts{}
	c.pack(keys)
	for round := range before + sampled {
		for range 2 * packs {
			st.Put(c.t, c.direct, keys[random.IntN(len(keys))], oldData)
		}
		time.Sleep(30 * 24 * time.Hour / collectionsPerMonth)
		if requests := c.collection(); round >= before {
			counted = counted.plus(collectionsPerMonth/sampled, requests)
		}
	}
	bill := c.billed(len(keys), sharded, 2*packs)
	for _, item := range []plan.Item{bill.Collections, bill.Folds, bill.Rewrites} {
		billed = billed.plus(item.Times, countsOf(item.Each))
	}
	return counted, billed
}

// The bill leaves out the few changes of the catalogue's root, so this compares what a larger pool adds.
func TestTheBillCountsFoldingAndRewriting(t *testing.T) {
	onPackedPools(t, func(t *testing.T, c billedPool) {
		counted0, billed0 := billedPool{blank(t, c.Config.Code).initialised(), c.options}.month(4)
		counted, billed := c.month(16)
		c.expectBilled("a month's collections", counted.minus(counted0), billed.minus(billed0), packTolerance)
	})
}
