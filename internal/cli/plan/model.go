package plan

import (
	"cmp"
	"math"
	"slices"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

const (
	// An object has its own row, and one that says which blob it holds.
	rowsPerObject = 2
	// Each write also leaves a row of history for so long.
	historyMonths = 3
	// A collection empties the trash in batches.
	trashBatch = 1000
	// Every third collection merges all tables, for the sake of purging, and one a month lists all blobs.
	mergesPerMonth, searchesPerMonth = collectionsPerMonth / 3, 1
	// So many probes have a thorough look among them, which lists each member so often.
	probesPerLook, lookListings = 480, 6
)

// A model has what a scheme stores in a month, and the load of each piece of work, done once.
type model struct {
	stored, upload, write, read, collection, scrub, probe load
	// A fold follows each write of a small object. Packs are rewritten so many times a month.
	fold, rewrite   load
	folds, rewrites float64
	// rebuild gives some members their data again, which the others must determine.
	rebuild func(lost []int) load
}

// coded models the pool's code, or with local unset a code that rebuilds from any k members.
func (l *layout) coded(w Workload, overhead float64, local bool) model {
	s := steps{layout: l, Workload: w, at: l.gateway, overhead: overhead}
	atRest := w.loose()
	if w.packed() {
		atRest = w.packs()
	}
	s.rows = (w.Objects*rowsPerObject + atRest.count + w.writes()*historyMonths) * rowBytes
	if !w.packed() && w.inline() {
		s.rows += w.Stored
	}
	m := model{upload: s.upload(), write: s.write(true), read: s.read(), scrub: s.scrub(atRest), probe: s.probe()}
	m.rebuild = func(lost []int) load { return s.rebuild(atRest, lost, local) }
	if w.packed() {
		s.repack(&m)
	} else {
		m.stored = s.keep(s.all, stock{s.shardSize(atRest.size), atRest.count, atRest.count * w.Writes, garbageMonths})
	}
	m.collection = s.from(l.jobs).collection(atRest, m.rewrites)
	return m
}

func (w Workload) inline() bool { return w.meanSize() <= format.InlineLimit }

func (w Workload) blobsPerObject() float64 {
	if w.inline() {
		return 0
	}
	return math.Ceil(w.meanSize() / float64(w.Blobs.WithDefaults().BlobSize))
}

// loose is the objects' blobs, as clients write them.
func (w Workload) loose() holding {
	return holding{w.Objects * w.blobsPerObject(), w.meanSize()/max(1, w.blobsPerObject()) + labelBytes}
}

// upload is the encoder's, which runs beside the gateway.
func (s steps) upload() load {
	// It makes as many checkpoints as a month with so many commits.
	if s.meanSize() <= store.MaxPacked {
		s.Writes = 1 / s.perPack()
		return s.writePack(s.perPack(), s.perPack()*rowsPerObject).times(s.writes())
	}
	s.Writes = 1
	return s.write(false).times(s.Objects)
}

// write stores an object. One that it replaces has as many rows to change, and that and its blob are looked up.
func (s steps) write(replaces bool) load {
	blobs, replaced := s.blobsPerObject(), float64(fn.Indicator(replaces))
	rows := 1 + (1+replaced)*(rowsPerObject+blobs)
	bytes := rows * rowBytes
	if s.inline() {
		bytes += s.meanSize()
	}
	sharers := s.sharers()
	l := s.commit(sharers*rows, sharers*bytes)
	// In a quiet pool a collection moves the tail into a table before it is full.
	if s.writes()/sharers < mergesPerMonth*tailEntries {
		l = s.entry(sharers*bytes).plus(1, s.ask(s.all, Usage{Written: sharers * bytes}))
	}
	return l.plus(blobs, s.send(s.shardSize(sharers*s.loose().size))).times(1/sharers).plus(2*replaced, s.lookUp())
}

// read takes reads to come at random times. The more there are, the more of them share a lease.
func (s steps) read() load {
	sharers := 1 + s.Objects*s.Reads*float64(leaseRenewal)/float64(month)
	l := s.lookUp().plus(1/sharers, s.check(s.ReadQuorum))
	if s.packed() {
		return l.plus(1, s.readPacked())
	}
	return l.plus(s.blobsPerObject(), s.readBlob(s.loose().size))
}

// collection is the mean of one. What it deletes is counted where that is written.
func (s steps) collection(atRest holding, monthlyPacks float64) load {
	entries := (s.writes() + monthlyPacks) / collectionsPerMonth
	blobs := (s.writes()*s.blobsPerObject() + monthlyPacks) / collectionsPerMonth
	// It raises the floor, and records how far it has searched.
	l := s.job().plus(2, s.entry(0))
	// An entry is listed while it waits and again to be deleted, and a new blob by the next two collections.
	l = l.plus(1, s.list(entries*(1+graceMonths*collectionsPerMonth))).plus(1, s.list(entries)).plus(1, s.list(2*blobs))
	// The trash has the blobs, and rows for the checkpoints. A batch with one of those lists its entries.
	checkpoints := entries/tailEntries*tablesPerCheckpoint + mergesPerMonth/collectionsPerMonth
	batches := max(math.Ceil(math.Floor(blobs+checkpoints)/trashBatch), mergesPerMonth/collectionsPerMonth)
	purged := 1 + 2*blobs/batches
	l = l.plus(batches, s.commit(purged, purged*rowBytes/2)).plus(min(batches, checkpoints), s.check(s.N))
	// A batch's blobs are first condemned, in an entry of their own.
	l = l.plus(math.Ceil(math.Floor(blobs)/trashBatch), s.commit(purged/2, purged*rowBytes/2))
	// The row of each listed blob is fetched with its block, and so are the trash's shorter rows.
	searches := searchesPerMonth / collectionsPerMonth
	l = l.plus(searches, s.list(atRest.count).plus(1, s.check(s.N)))
	l = l.plus((searches*atRest.count+1.5*blobs)*rowBytes/tableBlockBytes, s.fetch(tableBlockBytes))
	return l.plus(mergesPerMonth/collectionsPerMonth, s.merge())
}

// merge rewrites all tables, which last until the collection after the next merge. Even those of a pool at rest
// are merged, since each collection changes some rows. They are read to merge them, and again to audit them.
func (s steps) merge() load {
	l := s.scan(2*s.rows).plus(s.tables(), s.sendFor(1/mergesPerMonth+1/collectionsPerMonth, s.rows/s.tables())).plus(1, s.entry(0))
	// A tail that is old goes into a table before the merge, and the rest of it after. If there were writes, the leader merges those.
	return l.plus(2+min(1, s.writes()), s.entry(0).plus(1, s.sendFor(garbageMonths, 0)))
}

// scrub reads everything in daily slices, a Job for each group. Each goes through all blobs' rows.
func (s steps) scrub(atRest holding) (l load) {
	for _, group := range s.LocalGroups {
		job := s.jobFor(group)
		slice := job.job().plus(1, job.send(0)).plus(1, job.scan(atRest.count*rowBytes))
		files := Usage{Gets: atRest.count + s.tables(), Read: atRest.count*s.shardSize(atRest.size) + s.rows}
		l = l.plus(slicesPerScrub, slice).plus(1, job.ask(group, files))
	}
	return l
}

// probe reads every member's mark. Then it tries an empty file at each site, or asks one member for two names, in turn.
func (s steps) probe() load {
	tried := s.ask(s.oneAtEach(), Usage{Puts: 1, Lists: 1, Deletes: 1}).plus(1, s.keep(s.oneAtEach(), stock{monthly: 1}))
	look := s.send(0).plus(lookListings, s.check(s.N))
	return s.ask(s.all, Usage{Gets: 1}).plus(0.5, tried.plus(2, s.fetch(0))).plus(1.0/probesPerLook, look)
}

func (l *layout) oneAtEach() []int {
	return fn.Filter(l.all, func(position int) bool { return slices.Index(l.siteOf, l.siteOf[position]) == position })
}

// rebuild has a Job for each group that has lost members. A code that is not local reads any k, in one Job.
func (s steps) rebuild(atRest holding, lost []int, local bool) load {
	left := fn.Filter(s.all, func(position int) bool { return !slices.Contains(lost, position) })
	if !local {
		job := s.jobFor(lost)
		return job.refill(atRest, lost, job.nearest(s.K, left))
	}
	var l load
	for _, group := range s.LocalGroups {
		wanted := fn.Filter(group, func(position int) bool { return slices.Contains(lost, position) })
		if len(wanted) > 0 {
			job := s.jobFor(group)
			l = l.plus(1, job.refill(atRest, wanted, fn.Must(s.code.Recovery(wanted, job.nearest(len(left), left))).Inputs()))
		}
	}
	return l
}

func (s steps) refill(atRest holding, empty, sources []int) load {
	shards := atRest.count * s.shardSize(atRest.size)
	l := s.job().plus(1, s.ask(sources, Usage{Gets: atRest.count, Read: shards}))
	l = l.plus(float64(len(empty))*s.tables(), s.fetch(s.rows/s.tables()))
	l = l.plus(1, s.ask(empty, Usage{Puts: atRest.count + s.tables(), Written: shards + s.rows}))
	// One pass over the listings and the rows counts the work, and a second does it.
	return l.plus(2, s.list(atRest.count).plus(1, s.scan(atRest.count*rowBytes)))
}

// copies is the least that three plain buckets could do: they need no quorum, log or collection.
// One is at the gateway's site, and the others where storage is cheapest. A member stands for each.
func (l *layout) copies(w Workload) model {
	s := steps{layout: l, at: l.gateway}
	homes := slices.Repeat(s.cheapestFirst(l.oneAtEach(), Usage{padded: 1}), 3)[:3]
	put, get := Usage{Puts: 1, Written: w.meanSize()}, Usage{Gets: 1, Read: w.meanSize()}
	read := func(by steps, from []int) load { return by.ask(by.cheapestFirst(from, Usage{Traffic: 1})[:1], get) }
	m := model{write: s.ask(homes, put), read: read(s, homes), stored: s.keep(homes, stock{size: w.meanSize(), live: w.Objects, monthly: w.writes()})}
	m.upload = m.write.times(w.Objects)
	listing := Usage{Lists: math.Ceil(w.Objects / member.PageLimit), Traffic: w.Objects * listedNameBytes}
	for i := range homes {
		m.scrub = m.scrub.plus(1, s.jobFor(homes[i:i+1]).ask(homes[i:i+1], listing.plus(w.Objects, get)))
	}
	m.rebuild = func(lost []int) load {
		job, site := s.jobFor(lost), l.siteOf[lost[0]]
		share, others := float64(len(l.within(site, homes))), homes
		if share < 3 {
			others = fn.Filter(homes, func(home int) bool { return l.siteOf[home] != site })
		}
		// To be compared with one member, they lose as many bytes as it holds.
		if len(lost) < len(l.within(site, l.all)) {
			share = 1 / float64(l.K)
		}
		one := read(job, others).plus(1, job.ask(lost[:1], put))
		return one.times(w.Objects).plus(1, job.ask([]int{lost[0], others[0]}, listing)).times(share)
	}
	return m
}

// cheapestFirst orders positions by what some usage costs there, but puts the process's own site first.
func (s steps) cheapestFirst(positions []int, u Usage) []int {
	price := func(position int) float64 { return s.pricesAt(position).storage(u) + s.pricesAt(position).work(u) }
	sorted := slices.SortedStableFunc(slices.Values(positions), func(a, b int) int { return cmp.Compare(price(a), price(b)) })
	return s.nearest(len(sorted), sorted)
}
