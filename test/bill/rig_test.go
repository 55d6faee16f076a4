// Package bill_test holds the bill of "lrcpool plan" to the requests that the engine makes, in virtual time.
package bill_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"sync"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/cli/plan"
	"github.com/lrcpool/lrcpool/internal/engine"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/blobs"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/collect"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
	et "github.com/lrcpool/lrcpool/internal/testkit/enginetest"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
)

const (
	month               = 30 * 24 * time.Hour
	collectionsPerMonth = 10
	// An object of the size small has a blob until it is packed, and one of the size large for good.
	small, large = 5000, state.MaxPacked + 1
)

// These are how far the bill may be from each count, as a share.
const exactly, closely = 1e-9, 0.02

// fewRows is how many reads of rows a collection may make beside. They vary with how the rows lie in runs and blocks.
const fewRows = 10

var codes = map[string]coder.Params{"three sites": locals3.ThreeSite(), "six members": {R: 2, Delta: 2, K: 3, N: 6}}

// counts has the requests of each kind, and the bytes of files.
type counts map[faulty.Op]float64

const written, read, stored, entriesRead faulty.Op = "written bytes", "read bytes", "stored bytes", "entries read"

// countsOf leaves out DELETEs, which are free.
func countsOf(u plan.Usage) counts {
	return counts{faulty.Put: u.Puts, faulty.List: u.Lists, faulty.Get: u.Gets, written: u.Written, read: u.Read}
}

// inAMonth adds up some items.
func inAMonth(items ...plan.Item) counts {
	sum := counts{}
	for _, item := range items {
		sum = sum.plus(item.Times, countsOf(item.Each))
	}
	return sum
}

func (c counts) only(kinds ...faulty.Op) counts {
	some := counts{}
	for _, kind := range kinds {
		some[kind] = c[kind]
	}
	return some
}

func (c counts) requests() counts { return c.only(faulty.Put, faulty.List, faulty.Get) }

func (c counts) plus(times float64, other counts) counts {
	sum := maps.Clone(c)
	for op, count := range other {
		sum[op] += times * count
	}
	return sum
}

func (c counts) minus(other counts) counts { return c.plus(-1, other) }

func (c counts) times(factor float64) counts { return counts{}.plus(factor, c) }

func added(to, from plan.Item) counts { return countsOf(to.Each).minus(countsOf(from.Each)) }

// A rig is a pool whose processes and bill have the same options.
type rig struct {
	*et.Pool
	t     *testing.T
	blobs blobs.Options
}

func onEachCode(t *testing.T, options blobs.Options, test func(*testing.T, rig)) {
	t.Parallel()
	for name := range codes {
		t.Run(name, func(t *testing.T) { onCode(t, name, options, test) })
	}
}

func onCode(t *testing.T, name string, options blobs.Options, test func(*testing.T, rig)) {
	t.Parallel()
	et.Play(t, codes[name], false, func(t *testing.T, p *et.Pool) { test(t, rig{p, t, options}) })
}

// another is an empty pool of the same kind.
func (r rig) another() rig { return rig{et.New(r.t, r.Config.Code, false), r.t, r.blobs} }

func (r rig) start() *et.Process { return r.Start(engine.Options{Blobs: r.blobs}) }

// gateway starts one that leads.
func (r rig) gateway() *et.Process {
	g := r.StartGateway(engine.Options{Blobs: r.blobs})
	_, err := g.Store.HeadBucket(r.t.Context(), et.Bucket)
	et.Must(r.t, errors.Join(err, g.Flush(r.t.Context())))
	return g
}

// count returns what some work asks of the members.
func (r rig) count(p *et.Process, work func()) counts {
	var mu sync.Mutex
	counted := counts{}
	p.Set(func(request faulty.Request) faulty.Fault {
		mu.Lock()
		defer mu.Unlock()
		counted[request.Op]++
		if request.Op == faulty.Put {
			counted[written] += float64(request.Length)
		} else {
			// Only marks and entries are read whole.
			counted[read] += float64(max(0, request.Length))
		}
		if request.Is(faulty.Get, "log") {
			counted[entriesRead]++
		}
		// A collection's deleters share their looks at the log. If those took no time, the scheduler would decide how many they make.
		return faulty.Fault{Before: func(ctx context.Context) error { return fn.Sleep(ctx, time.Microsecond) }}
	})
	work()
	et.Must(r.t, p.Flush(r.t.Context()))
	p.Set(nil)
	mu.Lock()
	defer mu.Unlock()
	return maps.Clone(counted)
}

// job counts the requests of some work in a process of its own.
func (r rig) job(work func(*admin.Admin) error) counts {
	r.t.Helper()
	p := r.start()
	a := admin.New(p.Pool, r.Config, admin.Options{Options: engine.Options{Blobs: p.Blobs.Options}})
	return r.count(p, func() { et.Must(r.t, errors.Join(work(a), a.Flush(r.t.Context()), a.Log.Close(r.t.Context()))) })
}

func (r rig) collection() counts {
	return r.job(func(a *admin.Admin) error {
		_, err := collect.Run(r.t.Context(), a, collect.Options{})
		return err
	})
}

// billed takes the numbers of writes and reads in a month.
func (r rig) billed(objects, size, writes, reads int) plan.Cost {
	count := float64(objects)
	return r.bill(plan.Workload{Stored: count * float64(size), Objects: count, Writes: float64(writes) / count, Reads: float64(reads) / count})
}

func (r rig) bill(w plan.Workload) plan.Cost {
	report := fn.Must(plan.Explain(r.Config.Code, r.Config.Slots(), false))
	w.Blobs = r.blobs
	report.AddBill(&plan.Bill{Sites: report.Sites(), Workload: w})
	return report.Bill.Costs[0]
}

// expect allows a share of each kind, and so many requests beside.
func (r rig) expect(work string, counted, billed counts, share, beside float64) {
	r.t.Helper()
	for op, want := range billed {
		r.t.Logf("%s, %s: counted %.6g, billed %.6g (%+.1f%%)", work, op, counted[op], want, 100*(counted[op]/want-1))
		if math.Abs(counted[op]-want) > share*want+beside {
			r.t.Errorf("%s counts %v for %s, and the bill has %v", work, counted[op], op, want)
		}
	}
}

func key(number int) string { return fmt.Sprintf("photos/2027/%07d.jpg", number) }
