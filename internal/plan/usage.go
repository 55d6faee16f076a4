package plan

import (
	"math"
	"slices"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
)

const (
	// These two are assumed. They vary with the keys, the headers and the provider's XML.
	recordBytes, listedNameBytes = 200, 400
	// segmentBytes is the store's default. A larger object has several shards on each member.
	segmentBytes = 1 << 30
)

// Usage is what providers count for a piece of work.
type Usage struct {
	Puts    float64 `json:"puts"`
	Lists   float64 `json:"lists"`
	Gets    float64 `json:"gets"`
	Deletes float64 `json:"deletes"`
	// Traffic is the bytes that go between sites.
	Traffic float64 `json:"trafficBytes"`
}

func (u Usage) plus(times float64, v Usage) Usage {
	return Usage{u.Puts + times*v.Puts, u.Lists + times*v.Lists, u.Gets + times*v.Gets, u.Deletes + times*v.Deletes, u.Traffic + times*v.Traffic}
}

// A model has the bytes that a scheme stores, and the usage of each piece of work, done once.
type model struct {
	stored                                        float64
	write, read, collection, scrub, probe, repair Usage
	// A fold follows each write of a small object. Packs are rewritten so many times a month.
	fold, rewrite   Usage
	folds, rewrites float64
}

// A layout has the site of each position.
type layout []string

func (r *Report) layout() (sites layout) {
	if r.backends != nil {
		return r.backends
	}
	for i, group := range r.LocalGroups {
		sites = append(sites, slices.Repeat([]string{r.GroupLosses[i].Name}, len(group))...)
	}
	return sites
}

// away counts the positions that are not at the site.
func (l layout) away(site string, positions []int) float64 {
	return float64(len(fn.Filter(positions, func(p int) bool { return l[p] != site })))
}

// centre is the site that has the most of the positions.
func (l layout) centre(positions []int) string {
	return l[slices.MinFunc(positions, func(a, b int) int { return int(l.away(l[a], positions) - l.away(l[b], positions)) })]
}

func (l layout) sites() int { return len(slices.Compact(slices.Sorted(slices.Values(l)))) }

func pages(names float64) float64 { return max(1, math.Ceil(names/member.PageLimit)) }

// A holding is some keys of one kind, and what each takes on each member.
type holding struct{ count, record, shard, segments float64 }

func (h holding) files() float64   { return 1 + h.segments }
func (h holding) bytes() float64   { return h.record + h.shard }
func (h holding) sharded() float64 { return min(1, h.segments) }

// A protocol has the store's steps, as the gateway's site takes them; test/histories holds it to the store.
type protocol struct {
	*Report
	overhead float64
	l        layout
	home     string
	// remote members are at other sites, and so is the share remoteData of an object's plain bytes.
	n, remote, remoteData, readers, writers float64
}

func (p protocol) holding(count, size float64) holding {
	if size <= format.InlineLimit {
		return holding{count: count, record: recordBytes + size}
	}
	return holding{count, recordBytes, size * p.overhead / p.n, math.Ceil(size / segmentBytes)}
}

// write takes shards to need over a second, after which the other members are checked too.
func (p protocol) write(h holding) Usage {
	return Usage{Puts: 1 + p.n*h.files(), Lists: 3 * p.readers, Gets: h.sharded() * (p.n - p.readers), Deletes: 1, Traffic: p.remote * h.bytes()}
}

// readShards fetches the plain bytes.
func (p protocol) readShards(h holding) Usage {
	return Usage{Gets: float64(p.K) * h.segments, Traffic: p.remoteData * h.shard * p.n / p.overhead}
}

// survey is a collection's fresh look at one key.
func (p protocol) survey() Usage { return Usage{Lists: 4 * p.n} }

// walk lists every member from a site. listed is the pages of each.
func (p protocol) walk(from string, held []holding) (u Usage, listed float64) {
	var records, shards float64
	for _, h := range held {
		if records, shards = records+h.count, shards+h.count*h.segments; h.segments > 1 {
			u.Gets += h.count // only the record says which shards there are
		}
	}
	listed = pages(records) + pages(shards)
	// The first page of records and of shards is checked by a LIST, and the rest by a GET.
	u = u.plus(p.n, Usage{Lists: listed + 2, Gets: listed - 2})
	u.Traffic = p.l.away(from, slices.Concat(p.LocalGroups...)) * (records + shards) * listedNameBytes
	return u, listed
}

// coded models a code in which any len(set)−spare positions of one of the sets rebuild the others.
func (r *Report) coded(w Workload, overhead float64, sets [][]int, spare int) (m model) {
	l, all := r.layout(), slices.Concat(r.LocalGroups...)
	home, n := l.centre(all), float64(r.N)
	p := protocol{r, overhead, l, home, n, l.away(home, all), l.away(home, r.DataPositions) / float64(r.K), float64(r.ReadQuorum), float64(r.WriteQuorum)}
	objects := p.holding(w.Objects, w.meanSize())
	held := []holding{objects}
	if m.write = p.write(objects); w.packed() {
		held = p.pack(&m, w, objects)
	} else {
		m.stored = n * objects.bytes() * w.Objects * (1 + w.Writes*garbageMonths)
		// The nearest members list, and the next nearest give the record.
		m.read = p.readShards(objects).plus(1, Usage{
			Lists: 2 * p.readers, Gets: p.writers - p.readers, Traffic: max(0, p.writers-max(p.readers, n-p.remote)) * objects.record,
		})
		replaced := w.Objects * w.Writes / collectionsPerMonth
		m.collection = Usage{Deletes: replaced * n * objects.files()}.plus(min(replaced, w.Objects), p.survey())
	}

	walk, listed := p.walk(home, held)
	m.collection = m.collection.plus(1, walk)
	for _, group := range r.LocalGroups {
		site := l.centre(group)
		fromSite, _ := p.walk(site, held)
		m.scrub = m.scrub.plus(1, fromSite)
		for _, h := range held {
			m.scrub = m.scrub.plus(h.count, Usage{Gets: float64(len(group)) * h.files(), Traffic: l.away(site, group) * h.bytes()})
		}
	}
	// Each probe reads every member's mark, and every second one tries a file at each site.
	tried := float64(l.sites()) / 2
	m.probe = Usage{Puts: tried, Lists: tried, Gets: n, Deletes: tried}

	lost := slices.Index(l, home)
	set := sets[slices.IndexFunc(sets, func(set []int) bool { return slices.Contains(set, lost) })]
	reads, near := float64(len(set)-spare), float64(len(set)-1)-l.away(home, set)
	// One walk copies the records, and a second rebuilds the shards. Until it has its records, the member is checked before each page too.
	m.repair = Usage{Lists: listed}.plus(1+held[0].sharded(), walk)
	for _, h := range held {
		m.repair = m.repair.plus(h.count, Usage{Puts: h.files(), Gets: 1 + reads*h.segments, Traffic: max(0, reads-near) * h.shard})
	}
	return m
}

// copies is the least that three plain buckets could do: they need no quorum, record or collection.
func (r *Report) copies(w Workload) model {
	size, remote := w.meanSize(), float64(min(3, r.layout().sites())-1)
	listing := Usage{Lists: pages(w.Objects)}
	return model{
		stored: 3 * w.Stored,
		write:  Usage{Puts: 3, Traffic: remote * size},
		read:   Usage{Gets: 1},
		scrub:  Usage{Gets: 3 * w.Objects}.plus(3, listing),
		// To be compared with a member, it loses as many bytes as one holds.
		repair: Usage{}.plus(1/float64(r.K), Usage{Puts: w.Objects, Gets: w.Objects, Traffic: min(1, remote) * w.Stored}.plus(2, listing)),
	}
}
