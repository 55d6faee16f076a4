package state

import (
	"context"
	"slices"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/rows"
)

// A Checkpoint is what a process must know before it can read a row: which tables have them, and which members have those.
type Checkpoint struct {
	// Runs, newest first, have the rows of all entries up to the index Through.
	Through uint64     `cbor:"1,keyasint,omitempty"`
	Runs    []rows.Run `cbor:"2,keyasint,omitempty"`
	// Descriptor is the one in force, as stored, and has the Epoch.
	Descriptor []byte `cbor:"3,keyasint"`
	Epoch      uint64 `cbor:"4,keyasint"`
	// Former is the descriptor before, for as long as the log needs a quorum of its members too.
	Former []byte `cbor:"5,keyasint,omitempty"`
	// Restored is the ballot of the last Restore.
	Restored files.Ballot `cbor:"6,keyasint,omitzero"`
	// Codes are the descriptor's open ones, with their members. Until an edit sets them there is only the first.
	Codes map[int]format.Positions `cbor:"7,keyasint,omitempty"`
	// VotersSince is the index of the last entry that changed the members or their quorum.
	VotersSince uint64 `cbor:"8,keyasint,omitempty"`
}

// changeCheckpoint returns a copy to change. Its slices are shared.
func (tx *tx) changeCheckpoint() *Checkpoint {
	if tx.checkpoint == nil {
		tx.checkpoint = new(tx.before.Checkpoint)
	}
	return tx.checkpoint
}

// Lead is the first command of each ballot. Its row says from which index on the log has that ballot's entries.
type Lead struct {
	// Redate has the times of trash whose grace period starts again.
	Redate []int64 `cbor:"1,keyasint,omitempty"`
}

// lineageKey is inverted, so that a scan from an index starts with the ballot that was leading then.
func lineageKey(index uint64) string { return ordered(^index) }

func (c *Lead) run(tx *tx) Refusal {
	if tx.at.Index == 1 && tx.upkeep().OldRecords {
		upkeep := tx.upkeep()
		upkeep.HistoryFrom = tx.now
		tx.put(upkeepKey, upkeep)
	}
	for _, time := range c.Redate {
		tx.redateTrash(time)
	}
	tx.put(lineageSpace+lineageKey(tx.at.Index), tx.at.Ballot)
	return accepted
}

// BallotAt returns the ballot of the log's entry with an index. It is zero if the log has no such entry.
func (s State) BallotAt(ctx context.Context, index uint64) (files.Ballot, error) {
	if index > s.At.Index {
		return files.Ballot{}, nil
	}
	_, ballot, err := scan[files.Ballot](s.Rows, lineageSpace, "", lineageKey(index)).Next(ctx)
	if ballot == nil {
		return files.Ballot{}, err
	}
	return *ballot, nil
}

func (tx *tx) ballotAt(index uint64) files.Ballot {
	ballot, err := tx.before.BallotAt(tx.ctx, index)
	require(err)
	return ballot
}

// continues reports whether the log has an entry, and no restore since.
func (tx *tx) continues(entry files.EntryID) bool {
	return tx.descendsFrom(entry) && entry.Ballot.Compare(tx.before.Checkpoint.Restored) >= 0
}

func (tx *tx) descendsFrom(entry files.EntryID) bool {
	return entry == tx.before.ancestor || tx.ballotAt(entry.Index) == entry.Ballot
}

// admit refuses new runs of which some table may be gone from the members. No refill copies one that no checkpoint names.
func (tx *tx) admit(runs []rows.Run) Refusal {
	for _, id := range tableIDs(runs) {
		if tx.belowFloor(id) || tx.predatesRestore(id) {
			return Gone
		}
		// A quorum of earlier voters may be just those that have left.
		if id.Index() < tx.before.Checkpoint.VotersSince || !tx.joinedAfter(id.Index()).Empty() {
			return Changed
		}
	}
	return accepted
}

// Flush adds a run that has the rows of the entries after the index From, up to Through. Those entries go to the trash.
type Flush struct {
	From    uint64        `cbor:"1,keyasint"`
	Through files.EntryID `cbor:"2,keyasint"`
	// Runs has the run, or nothing if those entries left no row.
	Runs       []rows.Run `cbor:"3,keyasint,omitempty"`
	EntryBytes int64      `cbor:"4,keyasint,omitempty"`
}

func (c *Flush) run(tx *tx) Refusal {
	next := tx.changeCheckpoint()
	if c.From != next.Through || c.Through.Index <= c.From {
		return Changed
	}
	// The sender's entry may have been discarded, or lost in a restore.
	if !tx.descendsFrom(c.Through) {
		return Changed
	}
	if refusal := tx.admit(c.Runs); refusal != accepted {
		return refusal
	}
	next.Through = c.Through.Index
	next.Runs = slices.Concat(c.Runs, next.Runs)
	tx.trash(Trash{Entries: &c.Through, CopyBytes: c.EntryBytes})
	return accepted
}

// Merge puts a run, or nothing, in the place of neighbouring ones, which go to the trash.
type Merge struct {
	Inputs []files.ID `cbor:"1,keyasint"`
	Runs   []rows.Run `cbor:"2,keyasint,omitempty"`
}

func (c *Merge) run(tx *tx) Refusal {
	if len(c.Inputs) == 0 {
		return Malformed
	}
	next := tx.changeCheckpoint()
	first := slices.IndexFunc(next.Runs, func(r rows.Run) bool { return r.ID() == c.Inputs[0] })
	end := first + len(c.Inputs)
	if first < 0 || end > len(next.Runs) {
		return Changed
	}
	inputs := next.Runs[first:end]
	if !slices.EqualFunc(inputs, c.Inputs, func(r rows.Run, id files.ID) bool { return r.ID() == id }) {
		return Changed
	}
	if refusal := tx.admit(c.Runs); refusal != accepted {
		return refusal
	}
	tx.trash(Trash{Tables: tableIDs(inputs), CopyBytes: rows.Totals(inputs...).Size})
	next.Runs = slices.Concat(next.Runs[:first], c.Runs, next.Runs[end:])
	return accepted
}

// Reconfigure puts a descriptor in force. If that has other members, the log needs a quorum of both the former and
// the new ones from this entry on, until a Reconfigure with no descriptor ends that.
type Reconfigure struct {
	// Expect is the epoch that must be in force. A new descriptor has the next.
	Expect     uint64 `cbor:"1,keyasint"`
	Descriptor []byte `cbor:"2,keyasint,omitempty"`
	// Replaced has the positions that get another member, or a first one in a code that has blobs already. They are to be refilled.
	Replaced []int `cbor:"3,keyasint,omitempty"`
	// Checked, unless it is zero, is a state none of whose blobs needs the members that leave. Relied are members
	// that can decode a later blob by themselves, so the command is refused if one of them has missed any.
	Checked files.EntryID    `cbor:"4,keyasint,omitzero"`
	Relied  format.Positions `cbor:"5,keyasint,omitzero"`
	// Terms are those of the new members, by position. The predecessors of the Drained were complete in the checked state.
	Terms   map[int][]string `cbor:"6,keyasint,omitempty"`
	Drained format.Positions `cbor:"7,keyasint,omitzero"`
	// Codes, if set, are the descriptor's open ones. If it Reshapes, its quorum may differ, and it must close no code that a blob needs.
	Codes    map[int]format.Positions `cbor:"8,keyasint,omitempty"`
	Reshapes bool                     `cbor:"9,keyasint,omitempty"`
}

func (c *Reconfigure) run(tx *tx) Refusal {
	next := tx.changeCheckpoint()
	if c.Expect != next.Epoch {
		return Changed
	}
	if c.Descriptor == nil {
		next.Former = nil
		return accepted
	}
	if next.Former != nil {
		return Changed
	}
	if c.Checked.Index > 0 && (!tx.keptUp(c.Relied, c.Checked) || !c.Relied.Empty() && tx.notedSince(reliancesKey, c.Replaced, c.Checked)) {
		return Changed
	}
	if c.Reshapes && tx.closesNeeded(c.Codes) {
		return Changed
	}
	if len(c.Replaced) > 0 || c.Reshapes {
		next.Former, next.VotersSince = next.Descriptor, tx.at.Index
	}
	next.Descriptor = c.Descriptor
	next.Epoch++
	if c.Codes != nil {
		next.Codes = c.Codes
	}
	c.setFills(tx)
	return accepted
}

func (c *Reconfigure) setFills(tx *tx) {
	before := tx.fills()
	for position, terms := range c.Terms {
		tx.setFill(position, Fill{Joined: tx.at.Index, Terms: terms})
	}
	for _, position := range c.Replaced {
		fill := Fill{Joined: tx.at.Index, Terms: c.Terms[position], Refilling: true}
		old := before[position]
		if c.Drained.Has(position) && old.Joined <= c.Checked.Index {
			fill.Drained = old.Terms
		}
		if len(fill.Drained) > 0 || old.Kept > 0 {
			fill.Kept = old.Kept + 1
		}
		tx.setFill(position, fill)
	}
}
