package plan

import (
	"math"

	"github.com/lrcpool/lrcpool/internal/engine/state"
)

// These follow the engine and its collections.
const (
	blockBytes, packItems, fewestPacked = 4 << 10, 8192, 32
	// The gateway itself packs the objects that are in rows, once they have inlineBytes.
	inlineBytes = 1 << 20
	// PUTs that arrive together leave once they have sharedBytes.
	sharedBytes = 8 << 20
	// A pack is rewritten once deadShare of it is dead, or any of it has been for dueMonths.
	deadShare, dueMonths = 0.25, 22.0 / 30
	// Moving an object changes its row, and which blob it holds.
	rowsPerMove = 3
)

func (w Workload) packed() bool { return w.meanSize() <= state.MaxPacked && w.Objects >= fewestPacked }

// sharers is how many PUTs share an entry, and a pack unless they are in rows. Larger objects that share one
// are moved apart again when one of them is replaced, so they are not counted on to save anything.
func (w Workload) sharers() float64 {
	if !w.packed() {
		return 1
	}
	return max(1, min(w.PutsAtOnce, w.perPack(), math.Ceil(sharedBytes/w.meanSize())))
}

func (w Workload) perPack() float64 {
	return min(w.Objects, packItems, math.Ceil(float64(w.Blobs.WithDefaults().PackSize)/w.meanSize()))
}

// packs are more than the objects would fill, by what is dead in them on average.
func (w Workload) packs() holding {
	alive, folded := 1.0, 1.0
	if w.Writes > 0 {
		_, alive = w.packLife()
		folded = w.folded()
	}
	return holding{w.Objects * folded / alive / w.perPack(), w.perPack() * (w.meanSize() + labelBytes)}
}

// folded is the share of objects that get into a pack, at the first collection after a grace period, before they are replaced.
func (w Workload) folded() float64 {
	return math.Exp(-w.Writes*graceMonths) * survivors(w.Writes/collectionsPerMonth)
}

// survivors is the mean share of objects that are not replaced yet, over a time in which each is replaced so often.
func survivors(writes float64) float64 { return -math.Expm1(-writes) / writes }

// packLife is the mean of the months until a collection rewrites a pack, if writes fall on all objects alike, and of the share that is alive until then.
func (w Workload) packLife() (months, alive float64) {
	const interval = 1 / collectionsPerMonth
	count, collections, dead := w.perPack(), 1.0, 0.0
	for age := interval; age < dueMonths+interval; age += interval {
		// It outlasts a collection if nothing in it has been dead for too long, and not too much is. The dead share is about normal.
		mean := -math.Expm1(-w.Writes * min(age, dueMonths))
		spread := math.Sqrt(mean * (1 - mean) / count)
		margin := ((math.Ceil(deadShare*count)-0.5)/count - mean) / spread
		within := math.Erfc(-margin/math.Sqrt2) / 2
		times := 1.0
		if age >= dueMonths {
			// This stands for all later collections, at each of which the chance falls by one factor.
			times = math.Exp(-count*w.Writes*(age-dueMonths)) / -math.Expm1(-count*w.Writes*interval)
		}
		collections += times * within
		dead += times * (mean*within - spread*math.Exp(-margin*margin/2)/math.Sqrt(2*math.Pi))
	}
	return interval * collections, (1 - dead/collections) * survivors(w.Writes*interval)
}

// readPacked fetches the blocks that an object lies in. Each data member has one share of a pack.
func (s steps) readPacked() load {
	k := float64(s.K)
	share := s.packs().size / k
	each := Usage{Gets: min(1+(s.meanSize()-1)/share, k), Read: s.meanSize() - 1 + min(blockBytes, share)}
	return s.ask(s.DataPositions, each).times(1 / k)
}

// writePack writes a pack of so many objects, and commits so many rows.
func (s steps) writePack(objects, rows float64) load {
	return s.send(s.shardSize(objects*(s.meanSize()+labelBytes))).plus(1, s.commit(rows, rows*rowBytes))
}

func (s steps) move(objects float64) load {
	return s.writePack(objects, objects*rowsPerMove).plus(objects, s.lookUp())
}

// repack adds to a model the packs, and what follows from writing small objects.
func (s steps) repack(m *model) {
	const interval = 1 / collectionsPerMonth
	packs, perPack, job := s.packs(), s.perPack(), s.from(s.jobs)
	if s.Writes == 0 {
		m.stored = s.keep(s.all, stock{size: s.shardSize(packs.size), live: packs.count})
		return
	}
	life, _ := s.packLife()
	m.folds, m.rewrites = s.writes(), packs.count/life
	m.rewrite = job.readBlob(perPack*s.meanSize()).plus(math.Exp(-s.Writes*life), job.move(perPack))
	// What a collection has moved objects out of is deleted by the next.
	m.stored = s.keep(s.all, stock{size: s.shardSize(packs.size), monthly: m.rewrites, wait: life + interval})

	folded := s.folded()
	m.fold = job.move(perPack).times(folded / perPack)
	from := holding{1 / s.sharers(), s.sharers() * s.loose().size}
	if s.inline() {
		first := min(perPack, inlineBytes/s.meanSize())
		from = holding{1 / first, first * (s.meanSize() + labelBytes)}
		m.fold = m.fold.plus(from.count, s.move(first))
	}
	m.fold = m.fold.plus(folded*from.count, job.readBlob(from.size))
	m.fold = m.fold.plus(from.count, s.keep(s.all, stock{size: s.shardSize(from.size), monthly: 1, wait: garbageMonths + interval}))
}
