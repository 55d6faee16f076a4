package state

import (
	"context"
	"maps"
	"slices"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
)

// Assess records what was found of a blob's shards, or done for them.
type Assess struct {
	ID files.ID `cbor:"1,keyasint"`
	// Good members have their shards, unless they have joined since the command's Basis.
	// Lacking ones have none, and Damaged ones may have a bad one.
	Good    format.Positions `cbor:"3,keyasint,omitzero"`
	Lacking format.Positions `cbor:"4,keyasint,omitzero"`
	Damaged format.Positions `cbor:"5,keyasint,omitzero"`
	// Lost, if set, says whether the blob cannot be decoded even with every member up.
	Lost *bool `cbor:"6,keyasint,omitempty"`
}

func (c *Assess) run(tx *tx) Refusal {
	old := read[Blob](tx, blobKey(c.ID))
	if tx.isGivenUp(old) {
		return Gone
	}
	good := c.Good.Without(tx.joinedAfter(tx.basis.Index))
	if old.Layout.IsTemporary() {
		good = good.And(old.Layout.Temporary)
	}
	b := *old
	b.Lacking = b.Lacking.Without(good).Or(c.Lacking)
	b.Damaged = b.Damaged.Without(good).Or(c.Damaged)
	if c.Lost != nil {
		b.Lost = *c.Lost
	}
	if b.Lacking != old.Lacking || b.Damaged != old.Damaged || b.Lost != old.Lost {
		tx.setBlob(old, &b)
	}
	return accepted
}

// Misses has, by position, the index of the last entry in which a blob came to need repair there.
type Misses map[int]uint64

func (s State) Misses(ctx context.Context) (Misses, error) {
	return getOrZero[Misses](ctx, s.Rows, missesKey)
}

// noteMisses also notes the members of a new temporary layout, in a row of the same kind. Such a blob can spare only one.
func (tx *tx) noteMisses(old, b *Blob) {
	missed, relied := b.Defective(), b.Layout.Temporary
	if old.inUse() {
		missed, relied = missed.Without(old.Defective()), format.Positions{}
	}
	if b.inUse() {
		tx.note(missesKey, missed)
		tx.note(reliancesKey, relied)
	}
}

func (tx *tx) note(key string, positions format.Positions) {
	if positions.Empty() {
		return
	}
	indexes := Misses{}
	maps.Copy(indexes, *readOrZero[Misses](tx, key))
	for _, position := range positions.List() {
		indexes[position] = tx.at.Index
	}
	tx.put(key, indexes)
}

func (tx *tx) notedSince(key string, positions []int, since files.EntryID) bool {
	indexes := *readOrZero[Misses](tx, key)
	return slices.ContainsFunc(positions, func(position int) bool { return indexes[position] > since.Index })
}

// keptUp reports whether the log has an entry, and some members have neither missed a blob nor rejoined since.
func (tx *tx) keptUp(positions format.Positions, since files.EntryID) bool {
	return tx.descendsFrom(since) && positions.And(tx.joinedAfter(since.Index)).Empty() && !tx.notedSince(missesKey, positions.List(), since)
}

// A Fill says how far a member's shards have been rebuilt since it last joined. The zero value
// is a member that has been there from the start, and whose term has not been recorded.
type Fill struct {
	// Joined is the index of the entry that recorded its Terms, which are the nonces of its join marks.
	Joined uint64   `cbor:"1,keyasint,omitempty"`
	Terms  []string `cbor:"2,keyasint,omitempty"`
	// While it is Refilling, Done has the spans of blobs that it has been given, by their IDs' Points in hex.
	Refilling bool          `cbor:"3,keyasint,omitempty"`
	Done      []format.Span `cbor:"4,keyasint,omitempty"`
	// Drained has the terms of its predecessor, if that was complete when it was replaced. While both keep
	// their terms, one of them has each shard. It is forgotten when the refill ends, or begins again.
	Drained []string `cbor:"5,keyasint,omitempty"`
	// Kept counts its latest predecessors, back to one that was drained, since the position was last
	// complete. They have shards that it lacks, even if it has been wiped or replaced itself.
	Kept int `cbor:"6,keyasint,omitempty"`
}

// Covers reports whether the fill is that of a member which shows these terms. If not, the member was wiped since.
func (f Fill) Covers(terms []string) bool {
	return slices.ContainsFunc(f.Terms, func(term string) bool { return slices.Contains(terms, term) })
}

// Drains is Covers for the member's predecessor.
func (f Fill) Drains(terms []string) bool { return Fill{Terms: f.Drained}.Covers(terms) }

// Fills are by position.
type Fills map[int]Fill

// Refilling returns the positions that are.
func (fills Fills) Refilling() (positions format.Positions) {
	for position, fill := range fills {
		if fill.Refilling {
			positions.Add(position)
		}
	}
	return positions
}

func (s State) Fills(ctx context.Context) (Fills, error) {
	return getOrZero[Fills](ctx, s.Rows, fillsKey)
}

// Rejoin records that a member has begun a term, and so may lack any shard. Its refill must
// walk a state that has this command: a blob that is added later says so in its own row.
type Rejoin struct {
	Position int      `cbor:"1,keyasint"`
	Terms    []string `cbor:"2,keyasint"`
	// Expect is the Joined of the fill that the sender saw, before it saw the terms.
	Expect uint64 `cbor:"3,keyasint,omitempty"`
	// Complete is for the members of a new pool, and those that an import has found complete.
	Complete bool `cbor:"4,keyasint,omitempty"`
	// Again is for a member that has kept its term, and has lost shards all the same.
	Again bool `cbor:"5,keyasint,omitempty"`
}

func (c *Rejoin) run(tx *tx) Refusal {
	old := tx.fills()[c.Position]
	if old.Covers(c.Terms) && !c.Again {
		return accepted
	}
	if old.Joined != c.Expect {
		return Changed
	}
	if c.Complete {
		tx.setFill(c.Position, Fill{Joined: old.Joined, Terms: c.Terms})
		return accepted
	}
	tx.setFill(c.Position, Fill{Joined: tx.at.Index, Terms: c.Terms, Refilling: true, Kept: old.Kept})
	// A member that was restored from a backup has files that were deleted long ago.
	upkeep := tx.upkeep()
	upkeep.Swept = 0
	tx.put(upkeepKey, upkeep)
	return accepted
}

// Refilled records that a member has its shard of every blob in a span, but for those whose rows say otherwise.
type Refilled struct {
	Position int `cbor:"1,keyasint"`
	// Joined is that of the fill in the state that was walked.
	Joined uint64      `cbor:"2,keyasint"`
	Span   format.Span `cbor:"3,keyasint"`
}

func (c *Refilled) run(tx *tx) Refusal {
	fill := tx.fills()[c.Position]
	if fill.Joined != c.Joined {
		return Changed
	}
	if !fill.Refilling || slices.Contains(fill.Done, c.Span) {
		return accepted
	}
	fill.Done = append(fill.Done, c.Span)
	if format.Cover(fill.Done) {
		fill = Fill{Joined: fill.Joined, Terms: fill.Terms}
	}
	tx.setFill(c.Position, fill)
	return accepted
}

func (tx *tx) fills() Fills { return *readOrZero[Fills](tx, fillsKey) }

func (tx *tx) setFill(position int, fill Fill) {
	fills := tx.fills()
	if fills == nil {
		fills = Fills{}
	}
	fills[position] = fill
	tx.put(fillsKey, fills)
}

func (tx *tx) joinedAfter(index uint64) (joined format.Positions) {
	for position, fill := range tx.fills() {
		if fill.Joined > index {
			joined.Add(position)
		}
	}
	return joined
}

// unfilled returns the positions that may lack a blob's shard although its row does not say so.
func (tx *tx) unfilled(id files.ID) (positions format.Positions) {
	for position, fill := range tx.fills() {
		if fill.Refilling && fill.Joined > id.Index() && len(fill.Drained) == 0 {
			positions.Add(position)
		}
	}
	return positions
}
