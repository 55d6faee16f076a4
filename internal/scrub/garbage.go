package scrub

import (
	"cmp"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/catalogue"
	"github.com/lrcpool/lrcpool/internal/consensus"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/register"
)

// evidence is what is known of one key. All ages are by the members' own clocks.
type evidence struct {
	everyone    format.Positions
	writeQuorum int
	grace       time.Duration
	now         time.Time
	// trusted are the witnesses that answered with a sound clock. veterans have
	// served for the grace period, so no running operation saw their former files.
	trusted, veterans format.Positions
	// hopeful evidence estimates what waits. It takes the assumed members to agree with the others.
	hopeful bool
	assumed format.Positions

	// versions are examined, and newest first. current is the key's value, or nil.
	versions []*register.Version
	current  *register.Version
	shards   []register.File
	// ends has the uploads of the key's shards, and partOf that of a key which is a part.
	ends   map[string]uploadEnd
	partOf uploadEnd
	// pinned: the records are needed for another key's sake.
	pinned bool
	// proposed is what conditional writes may yet commit. A deletion above horizon would outrank their records.
	proposed consensus.Proposed
	horizon  uint64
	packing
}

// An uploadEnd says whether an upload has been over for the grace period.
type uploadEnd struct {
	proved, likely bool
	// at is when its end settled, or zero if that has been collected too.
	at time.Time
}

func (e evidence) over(end uploadEnd) bool { return end.proved || e.hopeful && end.likely }

// hoping returns the evidence as if every member had been heard and believed.
func (e evidence) hoping(answered format.Positions) evidence {
	if e.pinned = e.pinned && e.unanimous(); e.proposed.Unknown {
		e.proposed = consensus.Proposed{}
	}
	e.hopeful, e.trusted, e.veterans, e.assumed, e.horizon = true, answered, answered, e.everyone.Without(answered), math.MaxUint64
	return e
}

// garbage is what to delete, in this order. Shards go before the records that
// prove them useless, and records from the oldest on, so that dying midway
// uncovers nothing.
type garbage struct {
	shards  []register.File
	records []*register.Version
}

func (g garbage) empty() bool { return len(g.shards) == 0 && len(g.records) == 0 }

func (g garbage) tally() (sum format.Garbage) {
	add := func(count *int64, copies []register.FileCopy) {
		for _, held := range copies {
			*count, sum.Bytes = *count+1, sum.Bytes+held.Size
		}
	}
	for _, f := range g.shards {
		add(&sum.Shards, f.Copies)
	}
	for _, v := range g.records {
		add(&sum.Records, v.Copies)
	}
	return sum
}

// usage is the key's, once collected has gone.
func (e evidence) usage(isObject bool, collected garbage) (u format.Usage) {
	var inUse garbage
	var segments map[string]bool
	hidden := e.current != nil && e.entry.Hides(e.current.Head)
	if e.current != nil && e.current.Live() && !e.partOf.likely && !hidden {
		inUse.records = []*register.Version{e.current}
		if segments, _ = segmentsOf(inUse.records); isObject {
			u.Objects, u.Bytes = 1, e.current.Size
		}
	}
	// All entries were counted beforehand.
	if e.current != nil && e.entry != nil && !hidden {
		u = u.Plus(format.Usage{Objects: -1, Bytes: -e.entry.Size, Packed: -1})
	}
	named, _ := segmentsOf(e.versions)
	inUse.shards = fn.Filter(e.shards, func(f register.File) bool {
		id, isPart := format.SegmentUpload(f.Name)
		return segments[f.Name] || isPart && !named[f.Name] && !e.ends[id].likely
	})
	u.StoredBytes = garbage{e.shards, e.versions}.tally().Bytes - collected.tally().Bytes
	u.GarbageBytes = max(0, u.StoredBytes-inUse.tally().Bytes)
	return u
}

// garbage returns what the evidence proves to be useless. Each rule needs
// something that was seen; that a member did not show a file proves nothing,
// unless all members are there to say so.
func (e evidence) garbage() (g garbage) {
	if e.trusted.Or(e.assumed).Count() < e.writeQuorum || e.pinned {
		return g
	}
	keeper := e.keeper()
	var kept []*register.Version
	for _, v := range slices.Backward(e.versions) {
		if e.over(e.partOf) || e.superseded(v, keeper) || e.covered(v) || e.stillborn(v) {
			g.records = append(g.records, v)
		} else {
			kept = append(kept, v)
		}
	}

	needed, known := segmentsOf(kept)
	for _, seg := range e.proposed.Segments {
		needed[seg.ID] = true
	}
	named, _ := segmentsOf(g.records)
	waiting := map[string]bool{}
	for _, f := range e.shards {
		switch {
		case needed[f.Name]:
		case known && e.uselessShard(f, named[f.Name], keeper):
			g.shards = append(g.shards, f)
		default:
			waiting[f.Name] = true
		}
	}
	// A record stays for as long as it is the proof against a shard.
	doomed := len(g.records)
	g.records = slices.DeleteFunc(g.records, func(v *register.Version) bool {
		return slices.ContainsFunc(v.Segments, func(seg format.Segment) bool { return waiting[seg.ID] })
	})
	if len(g.records) == doomed && len(kept) == 1 && kept[0] == keeper && e.uselessDeletion(keeper) {
		g.records = append(g.records, keeper)
	}
	return g
}

// settled reports whether a write quorum has held a record for the grace period.
// Every operation that began before that is over, and all later ones see it or a newer one.
func (e evidence) settled(v *register.Version) bool {
	aged := 0
	for _, held := range v.Copies {
		aged += fn.Indicator(e.trusted.Has(held.Position) && held.Age >= e.grace)
	}
	return aged > 0 && aged+e.assumed.Count() >= e.writeQuorum
}

// keeper is the newest version that can be decoded and has long been settled, or nil.
func (e evidence) keeper() *register.Version {
	if i := slices.IndexFunc(e.versions, func(v *register.Version) bool { return v.Decodable && e.settled(v) }); i >= 0 {
		return e.versions[i]
	}
	return nil
}

func (e evidence) superseded(v, keeper *register.Version) bool {
	return keeper != nil && v.Name() > keeper.Name()
}

// covered is a record that its key's entry stands for. A member that was not heard might have a revision, which needs its shards.
func (e evidence) covered(v *register.Version) bool { return e.folded.Hides(v.Head) && e.unanimous() }

// onlyFolded reports whether all garbage is covered records and their shards. Every write that
// could build on those had ended before the walk began, so its survey is proof enough.
func (e evidence) onlyFolded() bool {
	g := e.garbage()
	named, _ := segmentsOf(g.records)
	return !slices.ContainsFunc(g.records, func(v *register.Version) bool { return !e.covered(v) }) &&
		!slices.ContainsFunc(g.shards, func(f register.File) bool { _, isPart := format.SegmentUpload(f.Name); return isPart || !named[f.Name] })
}

// foldable reports whether a key's keeper may become an entry. A later write must outrank that by the clock alone.
func (e evidence) foldable(keeper *register.Version) bool {
	return keeper == e.versions[0] && keeper.Live() && keeper.Size <= catalogue.MaxSize && !strings.Contains(keeper.ETag, "-") &&
		e.unanimous() && keeper.Stamped().Before(e.outdated())
}

// unanimous reports whether no record can be hidden on a member that was not heard.
func (e evidence) unanimous() bool { return e.trusted.And(e.veterans).Or(e.assumed) == e.everyone }

func (e evidence) aged(copies []register.FileCopy) bool {
	return !slices.ContainsFunc(copies, func(held register.FileCopy) bool { return held.Age < e.grace })
}

// stillborn is a write that died undecodable, and was surely never acknowledged.
func (e evidence) stillborn(v *register.Version) bool {
	above := e.current == nil || v.Name() < e.current.Name()
	return above && !v.Decodable && (!v.Obscure || v.Garbled) && e.unanimous() && e.aged(v.Copies)
}

// uselessShard judges a shard that no remaining record names. named says that a useless one does.
func (e evidence) uselessShard(f register.File, named bool, keeper *register.Version) bool {
	id, isPart := format.SegmentUpload(f.Name)
	if !isPart {
		return named || e.unanimous() && e.aged(f.Copies) && !e.proposed.Unknown
	}
	// A second completion may name a part too, from a member that is away. It
	// does no harm if the keeper is newer than any completion can be.
	end := e.ends[id]
	return e.over(end) && !e.proposed.Unknown && (e.unanimous() && e.aged(f.Copies) || named && keeper != nil && e.stampedAfter(keeper, end.at))
}

// stampedAfter reports whether a version is from after a time, and not merely above one that a fast clock wrote.
func (e evidence) stampedAfter(v *register.Version, then time.Time) bool {
	written := e.now.Add(-slices.MaxFunc(v.Copies, byAge).Age)
	return v.Stamped().After(then.Add(quorum.MaxSkew)) && v.Stamped().Before(written.Add(quorum.MaxSkew))
}

func byAge(a, b register.FileCopy) int { return cmp.Compare(a.Age, b.Age) }

// uselessDeletion judges a deletion that is the key's last record. An older one
// on an absent member or in a pack would come back to life, and a later write must outrank
// what is left of it by the clock alone.
func (e evidence) uselessDeletion(v *register.Version) bool {
	return !v.Live() && e.unanimous() && v.Stamped().Before(e.outdated()) && v.Version <= e.horizon && !e.proposed.Any && e.entry == nil && !e.unknown
}

// losesDeletion reports whether the garbage has a deletion that nothing takes the place of.
func (e evidence) losesDeletion() bool {
	return len(e.versions) > 0 && e.entry == nil && !e.versions[0].Live() && slices.Contains(e.garbage().records, e.versions[0])
}

// outdated is a time below which no running write is stamped.
func (e evidence) outdated() time.Time { return e.now.Add(-max(e.grace, register.MinDeletionAge)) }

// segmentsOf returns the segments that the versions name. known is false if some version may name others.
func segmentsOf(versions []*register.Version) (ids map[string]bool, known bool) {
	ids, known = map[string]bool{}, true
	for _, v := range versions {
		if v.Kind == format.KindSingle {
			ids[v.OnlySegment().ID] = true
		}
		for _, seg := range v.Segments {
			ids[seg.ID] = true
		}
		known = known && (v.Kind != format.KindMulti || !v.Obscure)
	}
	return ids, known
}
