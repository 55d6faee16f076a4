package histories_test

import (
	"errors"
	"maps"
	"math"
	"sync"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/locals3"
	"github.com/lrcpool/lrcpool/internal/plan"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// billTolerance is how far the bill may be from the count of each kind of request, as a share.
const billTolerance = 0.02

const collectionsPerMonth = 10

var billedCodes = map[string]coder.Params{"three sites": locals3.ThreeSite(), "six members": sixMembers}

type requestCounts map[faulty.Op]float64

func countsOf(u plan.Usage) requestCounts {
	return requestCounts{faulty.Put: u.Puts, faulty.List: u.Lists, faulty.Get: u.Gets, faulty.Delete: u.Deletes}
}

func (r requestCounts) minus(other requestCounts) requestCounts {
	return r.plus(-1, other)
}

func (r requestCounts) plus(times float64, other requestCounts) requestCounts {
	sum := maps.Clone(r)
	for op, count := range other {
		sum[op] += times * count
	}
	return sum
}

// A billedPool is a cluster whose processes and bill have the same options.
type billedPool struct {
	*cluster
	options store.Options
}

// requestsOf counts what work asks of the members, in a process that has seen no key.
func (c billedPool) requestsOf(work func(*store.Store) error, rules ...faulty.Rule) requestCounts {
	c.t.Helper()
	var mu sync.Mutex
	counts, p := requestCounts{}, c.start(c.options)
	_, err := p.HeadBucket(c.t.Context(), st.Bucket)
	_, rootErr := p.Catalogue.Read(c.t.Context())
	st.Must(c.t, errors.Join(err, rootErr, p.Flush(c.t.Context())))
	p.Set(func(r faulty.Request) faulty.Fault {
		mu.Lock()
		defer mu.Unlock()
		counts[r.Op]++
		return first(rules...)(r)
	})
	st.Must(c.t, errors.Join(work(p.Store), p.Flush(c.t.Context())))
	p.kill()
	return counts
}

// billed is the pool's cost when some of its objects are replaced between two collections.
func (c billedPool) billed(objects, size, replaced int) plan.Cost {
	report, err := plan.Explain(c.Config.Code, c.Config.Slots(), false)
	st.Must(c.t, err)
	w := plan.Workload{Stored: float64(objects * size), Objects: float64(objects), Options: c.options}
	w.Writes = float64(replaced) / w.Objects * collectionsPerMonth
	report.AddBill("", w, plan.Prices{})
	return report.Bill.Costs[0]
}

func (c *cluster) expectBilled(work string, counted, billed requestCounts, tolerance float64) {
	c.t.Helper()
	c.t.Logf("%s: counted %v, billed %v", work, counted, billed)
	for op, want := range billed {
		if math.Abs(counted[op]-want) > tolerance*want {
			c.t.Errorf("%s makes %v %s requests, and the bill has %v", work, counted[op], op, want)
		}
	}
}

// onBilledPools plays a history on two codes, with objects in their records and in shards. None is packed.
func onBilledPools(t *testing.T, history func(t *testing.T, c billedPool, data []byte)) {
	t.Parallel()
	for name, code := range billedCodes {
		for kind, size := range map[string]int{"inline": format.InlineLimit, "coded": sharded} {
			t.Run(name+"/"+kind, func(t *testing.T) {
				playOn(t, code, func(t *testing.T, c *cluster) {
					history(t, billedPool{c, store.Options{PackRun: math.MaxInt}}, st.Bytes(1, size))
				})
			})
		}
	}
}

// collection handles one key at a time. Keys that are worked on together share checks, by luck, and the bill counts on none.
func (c billedPool) collection() requestCounts {
	return c.requestsOf(func(s *store.Store) error {
		_, err := scrub.Collect(c.t.Context(), s, scrub.Options{Concurrency: 1})
		return err
	})
}

func (c billedPool) upkeep() (collection, scrubs, repairs requestCounts) {
	collection = c.collection()
	scrubs = c.requestsOf(func(s *store.Store) (failure error) {
		for _, group := range c.Config.Groups {
			_, err := scrub.Run(c.t.Context(), s, scrub.Options{Group: group.Name, Concurrency: 1})
			failure = errors.Join(failure, err)
		}
		return failure
	})
	c.wipe(c.Config.Code.N - 1)
	return collection, scrubs, c.requestsOf(func(s *store.Store) error {
		_, err := repair.Run(c.t.Context(), s, repair.Options{Concurrency: 1})
		return err
	})
}

// expectUpkeep grows the pool from few objects to many, and compares what that adds. A
// run also makes some requests whatever the pool holds, which the bill leaves out.
func (c billedPool) expectUpkeep(few, many, size int, tolerance float64, write func(keys []string)) (collection requestCounts) {
	keys := numbered("key-%04d", many)
	write(keys[:few])
	time.Sleep(pastGrace)
	c.upkeep() // the first runs find no notes to read
	time.Sleep(pastGrace)
	collection0, scrubs0, repair0 := c.upkeep()
	write(keys[few:])
	time.Sleep(pastGrace)
	collection, scrubs, repairs := c.upkeep()
	small, large := c.billed(few, size, 0), c.billed(many, size, 0)
	c.expectBilled("a collection", collection.minus(collection0), added(large.Collections, small.Collections), tolerance)
	c.expectBilled("each group's scrub", scrubs.minus(scrubs0), added(large.Scrubs, small.Scrubs), tolerance)
	c.expectBilled("a repair", repairs.minus(repair0), added(large.Repair, small.Repair), tolerance)
	return collection
}

func added(to, from plan.Item) requestCounts { return countsOf(to.Each).minus(countsOf(from.Each)) }

func TestTheBillCountsAPutAndAGet(t *testing.T) {
	onBilledPools(t, func(t *testing.T, c billedPool, data []byte) {
		bill := c.billed(1, len(data), 0)
		slowShards := named(faulty.Put, "/shards/", faulty.Fault{Before: pause(1100 * time.Millisecond)})
		written := c.requestsOf(func(s *store.Store) error { return put(t.Context(), s, "key", data) }, slowShards)
		c.expectBilled("a PUT", written, countsOf(bill.Writes.Each), 0)
		read := c.requestsOf(func(s *store.Store) error { return getAhead(t.Context(), s, "key", data) })
		c.expectBilled("a GET", read, countsOf(bill.Reads.Each), 0)
	})
}

func TestTheBillCountsUpkeep(t *testing.T) {
	onBilledPools(t, func(t *testing.T, c billedPool, data []byte) {
		const few, replaced = 2, 20
		many := 40
		// Another page of each listing takes long to fill, so only the smallest pool has one.
		if c.Config.Code.N == sixMembers.N && len(data) == sharded {
			many = 1010
		}
		write := func(keys []string) {
			for _, key := range keys {
				st.Put(t, c.direct, key, data)
			}
		}
		clean := c.expectUpkeep(few, many, len(data), billTolerance, write)
		write(numbered("key-%04d", replaced))
		time.Sleep(pastGrace)
		billed := added(c.billed(many, len(data), replaced).Collections, c.billed(many, len(data), 0).Collections)
		c.expectBilled("garbage", c.collection().minus(clean), billed, billTolerance)
	})
}

func TestTheBillCountsProbes(t *testing.T) {
	play(t, func(t *testing.T, members *cluster) {
		c := billedPool{cluster: members}
		probing := func(probes int) requestCounts {
			return c.requestsOf(func(s *store.Store) (err error) {
				for watch := s.NewWatch(); probes > 0 && err == nil; probes-- {
					watch.Health(t.Context(), false)
					err = fn.Sleep(t.Context(), probeInterval)
				}
				return err
			})
		}
		// The bill leaves out the thorough look that starts a watch, and recurs every two hours.
		const probes = 100
		billed := countsOf(c.billed(1, sharded, 0).Probes.Each)
		for op := range billed {
			billed[op] *= probes
		}
		c.expectBilled("probing", probing(1+probes).minus(probing(1)), billed, billTolerance)
	})
}
