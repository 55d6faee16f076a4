package plan

import (
	"math"

	"github.com/lrcpool/lrcpool/internal/catalogue"
	"github.com/lrcpool/lrcpool/internal/scrub"
)

const (
	// These two are assumed: what an object takes in a table and in its pack's record, deflated.
	entryBytes, packedKeyBytes = 50, 10

	// These follow the store.
	blockBytes, packItems, cachedTables = 64 << 10, 8192, 128
	// A pack is rewritten once deadShare of it is dead, or any of it at an age of dueMonths.
	deadShare, dueMonths = 0.25, float64(scrub.DefaultPurgeWithin/2) / float64(month)
)

func (w Workload) packed() bool {
	return w.meanSize() <= catalogue.MaxSize && w.Objects >= float64(w.Options.WithDefaults().PackRun)
}

// packLife is the mean of the months until a pack is rewritten, if writes fall on all objects alike.
func packLife(objects, writes float64) float64 {
	deaths := objects * writes
	return max(1/collectionsPerMonth, min(dueMonths+math.Exp(-deaths*dueMonths)/deaths, -math.Log(1-deadShare)/writes))
}

// pack fills in what packs change of a model, and returns what the members hold.
func (p protocol) pack(m *model, w Workload, loose holding) []holding {
	options, size := w.Options.WithDefaults(), w.meanSize()
	perPack, perTable := min(w.Objects, packItems, math.Ceil(float64(options.PackSize)/size)), float64(options.TableSize)
	packs := p.holding(w.Objects/perPack, perPack*size)
	packs.record += perPack * packedKeyBytes
	// Tables that name other tables add one in perTable.
	tables := holding{count: max(1, w.Objects/(perTable-1)), record: recordBytes + min(w.Objects, perTable)*entryBytes}
	// A write stays loose until the collection after the one that folds it.
	m.folds = w.Objects * w.Writes
	loose.count = min(w.Objects, m.folds*(garbageMonths+1/collectionsPerMonth))

	// A key has no record, so its table is fetched, and the blocks of the pack that it lies in.
	block := min(blockBytes, perPack*size/float64(p.K))
	blocks := 1 + (size-1)/block
	m.read = Usage{Lists: 2 * p.readers, Gets: 1 + min(blocks, float64(p.K)), Traffic: p.remoteData * blocks * block}

	// A collection reads every table, and again after folding and after rewriting.
	if m.collection.Gets = tables.count; tables.count > cachedTables {
		m.collection.Gets *= 1 + 2*min(1, m.folds)
	}
	m.stored = p.n * (packs.count*packs.bytes() + tables.count*tables.bytes() + loose.count*loose.bytes())
	if m.folds > 0 {
		// A collection folds each key once, and rewrites a table once for all of its keys.
		writes := m.folds / collectionsPerMonth
		folded, touched := min(1, w.Objects/writes), -tables.count*math.Expm1(-writes/tables.count)
		m.fold = Usage{Deletes: p.n * loose.files()}.plus(folded, p.readShards(loose).plus(1, Usage{Gets: 1})).
			plus(1-folded, p.survey()).plus(folded/perPack, p.create(packs).plus(1, p.survey())).plus(touched/writes, p.replace(tables))

		// A pack is taken to hold neighbouring keys, but for those folded in the last dueMonths, which lie in many tables.
		life := packLife(perPack, w.Writes)
		m.rewrites = packs.count / life
		itsTables := min(tables.count, 1+perPack/perTable) + touched*collectionsPerMonth*dueMonths/max(life, dueMonths)/m.rewrites
		m.rewrite = Usage{Gets: 1}.plus(1, p.readShards(packs)).plus(1, p.replace(packs)).plus(1, p.survey()).plus(itsTables, p.replace(tables))

		// Dead bytes wait for the rewrite, and what has been replaced for the next collection.
		m.stored += p.n * packs.bytes() * (packs.count*w.Writes*min(life, dueMonths)/2 + m.rewrites/collectionsPerMonth)
		m.stored += p.n * tables.bytes() * (touched + itsTables*m.rewrites/collectionsPerMonth)
	}
	return []holding{packs, tables, loose}
}

// create writes a pack or a table, whose key has no earlier version to look for.
func (p protocol) create(h holding) Usage { return p.write(h).plus(-2, Usage{Lists: p.readers}) }

// replace writes a pack or a table. The old one is given a deletion, and both its records are collected.
func (p protocol) replace(h holding) Usage {
	return p.create(h).plus(1, p.write(holding{record: recordBytes})).plus(1, p.survey()).plus(p.n, Usage{Deletes: 1 + h.files()})
}
