package plan

import (
	"math"
	"slices"
	"sort"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/blobs"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// The operator's default schedules.
const (
	day          = 24 * time.Hour
	month        = 30 * day
	collectEvery = 3 * day
	scrubCycle   = 90 * day
	probeEvery   = 30 * time.Second

	collectionsPerMonth = float64(month) / float64(collectEvery)
	// Daily slices are sized to end a tenth of the cycle early.
	slicesPerScrub = 0.9 * float64(scrubCycle/day)
	scrubsPerMonth = float64(month/day) / slicesPerScrub
	graceMonths    = float64(pool.DefaultGrace) / float64(month)
	// garbageMonths is how long a replaced version stays, on average.
	garbageMonths = graceMonths + 0.5/collectionsPerMonth
)

// Workload is what a pool holds and does.
type Workload struct {
	Stored  float64 `json:"storedBytes"`
	Objects float64 `json:"objects"`
	// Writes and Reads are a month's, for each object. A write replaces an object.
	Writes float64 `json:"monthlyWriteShare"`
	Reads  float64 `json:"monthlyReadShare"`
	// PutsAtOnce is how many writes reach a gateway together. Zero means one.
	PutsAtOnce float64 `json:"putsAtOnce,omitempty"`
	// Blobs has the sizes of blobs and packs, if they are not the engine's defaults.
	Blobs blobs.Options `json:"-"`
}

func (w Workload) meanSize() float64 { return w.Stored / w.Objects }

func (w Workload) writes() float64 { return w.Objects * w.Writes }

// Bill is the cost of filling a pool, of a month of 30 days, and of losses.
type Bill struct {
	Workload Workload `json:"workload"`
	// Prices are those of a site that has none of its own.
	Prices Prices `json:"prices"`
	// Pool says which pool is meant.
	Pool string `json:"pool"`
	// Sites are the report's, with prices. The gateway is at one of them, and so are the Jobs unless they are at Each.
	Sites       []Site `json:"sites"`
	GatewaySite string `json:"gatewaySite"`
	JobsSite    string `json:"jobsSite"`
	// Costs follows the report's Comparison.
	Costs []Cost `json:"costs"`
	// CopiesCheaper is "always", "never", or "below" a mean size of BreakEven bytes.
	CopiesCheaper string  `json:"copiesCheaper"`
	BreakEven     float64 `json:"breakEvenBytes,omitempty"`
	// Except has the least and the greatest of each range of sizes in which the pool is cheaper all the same.
	Except [][2]float64 `json:"exceptBytes,omitempty"`
}

// Cost is one scheme's part of a bill. Total is the month's, which has the fields above it.
type Cost struct {
	Name        string  `json:"name"`
	StoredBytes float64 `json:"storedBytes"`
	// Storage is for more than StoredBytes where there are minimum sizes or durations.
	Storage float64 `json:"storageDollars"`
	Writes  Item    `json:"writes"`
	// Folds move the small objects that were written into packs. Rewrites rid packs of the replaced ones.
	Folds       Item `json:"folds,omitzero"`
	Rewrites    Item `json:"rewrites,omitzero"`
	Reads       Item `json:"reads"`
	Collections Item `json:"collections"`
	Scrubs      Item `json:"scrubs"`
	Probes      Item `json:"probes"`
	// Accounts is the fees, less what is free.
	Accounts float64 `json:"accountDollars"`
	Total    float64 `json:"totalDollars"`
	// MillionWrites is what so many add to the bills, until the last of what they left has been deleted.
	MillionWrites float64 `json:"millionWritesDollars,omitempty"`
	// These are what each would add to a month. SiteLosses is by the name of each site whose loss the pool survives.
	Upload     Item            `json:"upload"`
	Repair     Item            `json:"repair"`
	SiteLosses map[string]Item `json:"siteLosses"`
}

// Item is a piece of work that is done some number of times, and the cost of them all.
type Item struct {
	Times   float64 `json:"times"`
	Each    Usage   `json:"each"`
	Dollars float64 `json:"dollars"`
}

const always, never, below = "always", "never", "below"

// These are indexes into a report's Comparison.
const thisCode, reedSolomon, threeCopies = 0, 1, 2

// AddBill completes a bill that has the fields above Costs, and makes it the report's. It needs at least
// one object, a byte for each, and machines at the sites that it names for the gateway and the Jobs.
func (r *Report) AddBill(b *Bill) {
	r.Bill = b
	l := r.place()
	b.Costs = fn.Map([]int{thisCode, reedSolomon, threeCopies}, l.cost)
	w := b.Workload
	copiesWin := func(size float64) bool {
		w.Objects = w.Stored / size
		return l.total(threeCopies, w) < l.total(thisCode, w)
	}
	// The pool pays more for each object, so the same bytes in larger objects favour it. But so may those that are packed.
	largest := min(w.Stored, format.MaxObjectSize)
	edges := flips(largest, copiesWin)
	if !copiesWin(1) {
		edges = slices.Insert(edges, 0, 1)
	}
	// Now the pool is cheaper from the first edge to the second, from the third to the fourth, and so on.
	switch last := len(edges) - 1; {
	case copiesWin(largest):
		b.CopiesCheaper = always
	case last == 0 && edges[0] == 1:
		b.CopiesCheaper = never
	default:
		b.CopiesCheaper, b.BreakEven = below, edges[last]
	}
	for ; len(edges) > 1; edges = edges[2:] {
		b.Except = append(b.Except, [2]float64{edges[0], edges[1]})
	}
}

// flips returns the sizes from 1 to largest at which holds changes. It may miss two that are within 3%.
func flips(largest float64, holds func(size float64) bool) (sizes []float64) {
	const steps = 1 << 10
	size := func(step, fine int) float64 { return math.Pow(largest, float64(step*steps+fine)/(steps*steps)) }
	for step, now := 0, holds(1); step < steps; step++ {
		if holds(size(step+1, 0)) != now {
			now = !now
			sizes = append(sizes, math.Round(size(step, sort.Search(steps, func(fine int) bool { return holds(size(step, fine)) == now }))))
		}
	}
	return sizes
}

func (l *layout) model(scheme int, w Workload) model {
	if scheme == threeCopies {
		return l.copies(w)
	}
	return l.coded(w, l.Comparison[scheme].Overhead, scheme != reedSolomon)
}

func (l *layout) cost(scheme int) Cost {
	w := l.Bill.Workload
	m := l.model(scheme, w)
	c, month := l.monthly(m, w)
	once := func(work load) Item {
		each, _ := l.sum(work, Prices.work)
		_, together := l.sum(month.plus(1, work), Prices.month)
		return Item{1, each, together - c.Total}
	}
	c.Name, c.Upload, c.SiteLosses = l.Comparison[scheme].Name, once(m.upload), map[string]Item{}
	c.Repair = once(m.rebuild(l.within(l.centre(l.all, 0), l.all)[:1]))
	for site, loss := range l.losses(l.code, l.siteNames) {
		if loss.Readable {
			c.SiteLosses[loss.Name] = once(m.rebuild(l.within(site, l.all)))
		}
	}
	if w.Writes > 0 {
		atRest := w
		atRest.Writes = 0
		c.MillionWrites = (c.Total - l.total(scheme, atRest)) / w.writes() * million
	}
	return c
}

func (l *layout) total(scheme int, w Workload) float64 {
	c, _ := l.monthly(l.model(scheme, w), w)
	return c.Total
}

func (l *layout) monthly(m model, w Workload) (c Cost, all load) {
	all = m.stored
	add := func(times float64, work load) Item {
		all = all.plus(times, work)
		each, dollars := l.sum(work, Prices.work)
		return Item{times, each, times * dollars}
	}
	c.Writes, c.Reads = add(w.writes(), m.write), add(w.Objects*w.Reads, m.read)
	c.Folds, c.Rewrites = add(m.folds, m.fold), add(m.rewrites, m.rewrite)
	c.Collections, c.Scrubs = add(collectionsPerMonth, m.collection), add(scrubsPerMonth, m.scrub)
	c.Probes = add(float64(month/probeEvery), m.probe)
	used, total := l.sum(all, Prices.month)
	c.StoredBytes, c.Total = used.held, total
	_, c.Storage = l.sum(all, Prices.storage)
	_, c.Accounts = l.sum(all, Prices.account)
	return c, all
}

// sum adds up a load, and its dollars at each site's own prices.
func (l *layout) sum(work load, price func(Prices, Usage) float64) (all Usage, dollars float64) {
	for site, u := range work {
		all = all.plus(1, u)
		dollars += price(l.Bill.Sites[site].Prices, u)
	}
	return all, dollars
}
