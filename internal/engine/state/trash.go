package state

import (
	"context"
	"slices"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/rows"
	"github.com/lrcpool/lrcpool/internal/engine/table"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// Trash is files that no later state can name. They may be deleted a grace period after Time, when no
// reader can still be using them. Nothing else on a member that holds data is ever deleted.
type Trash struct {
	// Time and Stamp are its key.
	Time  int64  `cbor:"1,keyasint"`
	Stamp uint64 `cbor:"2,keyasint"`

	Blob   *BlobRef   `cbor:"3,keyasint,omitempty"`
	Tables []files.ID `cbor:"4,keyasint,omitempty"`
	// Entries stands for that entry and all that are below it.
	Entries *files.EntryID `cbor:"5,keyasint,omitempty"`
	// OldRecords stands for the records, markers and notes of the format that the pool was imported from.
	OldRecords bool `cbor:"6,keyasint,omitempty"`
	// CopyBytes is the size of the tables and entries.
	CopyBytes int64 `cbor:"7,keyasint,omitempty"`
	// Deleted: the blob's shards are gone, and its row waits for the floor to pass it.
	Deleted bool `cbor:"8,keyasint,omitempty"`
	// Cleared members have deleted it while others were away, and are not asked again.
	Cleared format.Positions `cbor:"9,keyasint,omitzero"`
	// Condemned: the blob can no longer be recalled.
	Condemned bool `cbor:"10,keyasint,omitempty"`
	// Successor is the Sequence of the version that has overwritten the blob's last holder, or of that holder if it was moved, or 0.
	Successor uint64 `cbor:"11,keyasint,omitempty"`
	// MovedTo is the blob's.
	MovedTo []files.ID `cbor:"20,keyasint,omitempty"`
}

func (t *Trash) row() string { return trashOf(t.Time) + ordered(t.Stamp) }

// Trash has the oldest first.
func (s State) Trash() *Cursor[Trash] { return scan[Trash](s.Rows, trashSpace, "", "") }

// TrashAfter has the rows that follow one, which may be of an earlier state.
func (s State) TrashAfter(t *Trash) *Cursor[Trash] {
	return scan[Trash](s.Rows, trashSpace, "", t.row()[len(trashSpace):]+"\x00")
}

func (tx *tx) trash(t Trash) (row string) {
	t.Time, t.Stamp = tx.now, tx.newStamp()
	tx.totals().countTrash(&t, +1)
	tx.put(t.row(), t)
	return t.row()
}

func trashOf(time int64) string { return trashSpace + ordered(uint64(max(0, time))) }

// TrashOf has the rows with a time.
func (s State) TrashOf(time int64) *Cursor[Trash] { return scan[Trash](s.Rows, trashOf(time), "", "") }

func (tx *tx) redateTrash(time int64) {
	each(tx, trashOf(time), func(_ string, t *Trash) {
		tx.delete(t.row())
		t.Time = tx.now
		tx.put(t.row(), t)
		if t.Blob != nil {
			b := readOrZero[Blob](tx, blobKey(t.Blob.ID))
			b.TrashRow = t.row()
			tx.put(blobKey(t.Blob.ID), b)
		}
	})
}

func (t *Totals) countTrash(trash *Trash, sign int64) {
	if trash.Blob != nil && !trash.Deleted {
		t.TrashedBytes += sign * trash.Blob.Size
		t.countCode(trash.Blob.Layout.Code, func(counts *CodeTotals) {
			counts.TrashedBytes += sign * trash.Blob.Size
			counts.Recallable += sign * int64(fn.Indicator(!trash.Condemned))
		})
	}
	t.TrashedCopyBytes += sign * trash.CopyBytes
}

// Purge forgets trash that has been deleted from every member.
type Purge struct {
	Time  int64  `cbor:"1,keyasint"`
	Stamp uint64 `cbor:"2,keyasint"`
	// Only, unless it is empty, has the members that have deleted it so far. The row then stays.
	Only format.Positions `cbor:"3,keyasint,omitzero"`
}

func (c *Purge) run(tx *tx) Refusal {
	t := read[Trash](tx, (&Trash{Time: c.Time, Stamp: c.Stamp}).row())
	if t == nil {
		return accepted
	}
	tx.condemn(t)
	if !c.Only.Empty() {
		t.Cleared = t.Cleared.Or(c.Only)
		tx.put(t.row(), t)
		return accepted
	}
	tx.totals().countTrash(t, -1)
	if t.Blob != nil && !tx.belowFloor(t.Blob.ID) {
		// Without its row, a late command could add the blob as a new one.
		t.Deleted = true
		tx.put(t.row(), t)
		return accepted
	}
	if t.Blob != nil {
		tx.delete(blobKey(t.Blob.ID))
	}
	tx.delete(t.row())
	return accepted
}

// Upkeep is what collections have agreed on.
type Upkeep struct {
	// No blob or table whose ID has an index below Floor can be newly named.
	Floor uint64 `cbor:"1,keyasint,omitempty"`
	// NextFloor is an entry's index, and NextFloorAt its time. It becomes the floor a grace period later.
	NextFloor   uint64 `cbor:"2,keyasint,omitempty"`
	NextFloorAt int64  `cbor:"3,keyasint,omitempty"`
	// All members were searched for orphans below Swept. SweptFromStart is when such a search last began at 0.
	Swept          uint64 `cbor:"4,keyasint,omitempty"`
	SweptFromStart int64  `cbor:"5,keyasint,omitempty"`
	// Halted, unless it is empty, says why nothing may be deleted.
	Halted string `cbor:"6,keyasint,omitempty"`
	// Files with an index below Forgiven may be from a past that was given up on purpose, and so prove no rollback.
	Forgiven uint64 `cbor:"7,keyasint,omitempty"`
	// The history has every change after the time HistoryFrom.
	HistoryFrom int64 `cbor:"8,keyasint,omitempty"`
	// OldRecords is set from an import until its records go to the trash. They may name any shard of the older format, so none is an orphan.
	OldRecords bool `cbor:"20,keyasint,omitempty"`
}

func (s State) Upkeep(ctx context.Context) (Upkeep, error) {
	return getOrZero[Upkeep](ctx, s.Rows, upkeepKey)
}

func (tx *tx) upkeep() *Upkeep { return readOrZero[Upkeep](tx, upkeepKey) }

func (tx *tx) belowFloor(id files.ID) bool { return id.Index() < tx.upkeep().Floor }

// predatesRestore is true of a file that may be in none of the backups, however many members took it.
func (tx *tx) predatesRestore(id files.ID) bool {
	restored := tx.before.Checkpoint.Restored
	if restored == (files.Ballot{}) {
		return false
	}
	ballot := tx.ballotAt(id.Index())
	return !id.SeenUnder(ballot) || ballot.Compare(restored) < 0
}

// RaiseFloor moves the floor up to an entry that is at least Grace milliseconds old. A wrong
// clock can only make slow writes fail, or keep orphans for longer.
type RaiseFloor struct {
	Grace int64 `cbor:"1,keyasint"`
}

func (c *RaiseFloor) run(tx *tx) Refusal {
	u := tx.upkeep()
	age := tx.now - u.NextFloorAt
	if age >= 0 && age < c.Grace {
		return accepted
	}
	// A negative age is from clocks that have come back, and starts the wait anew.
	if age >= c.Grace {
		u.Floor = max(u.Floor, u.NextFloor)
	}
	u.NextFloor, u.NextFloorAt = tx.at.Index, tx.now
	tx.put(upkeepKey, u)
	return accepted
}

// Discard trashes the orphans among some files that members hold: those below the floor that no row or checkpoint names.
type Discard struct {
	Blobs  []BlobRef  `cbor:"1,keyasint,omitempty"`
	Tables []files.ID `cbor:"2,keyasint,omitempty"`
	// With To above zero, all members have been searched from the index From up to it.
	From uint64 `cbor:"3,keyasint,omitempty"`
	To   uint64 `cbor:"4,keyasint,omitempty"`
	// OldRecords trashes those of the format that the pool was imported from.
	OldRecords bool `cbor:"5,keyasint,omitempty"`
}

func (c *Discard) run(tx *tx) Refusal {
	u := tx.upkeep()
	if u.Halted != "" {
		return Halted
	}
	for _, ref := range c.Blobs {
		if ref.Imported != "" && u.OldRecords {
			continue
		}
		if tx.belowFloor(ref.ID) && read[Blob](tx, blobKey(ref.ID)) == nil {
			// The row keeps the next search from trashing it again.
			tx.setBlob(nil, &Blob{BlobRef: ref, Created: tx.now, Trashed: true, TrashRow: tx.trash(Trash{Blob: &ref, Condemned: true})})
		}
	}
	named := tableIDs(tx.before.Checkpoint.Runs)
	orphans := slices.DeleteFunc(slices.Clone(c.Tables), func(id files.ID) bool { return !tx.belowFloor(id) || slices.Contains(named, id) })
	if len(orphans) > 0 || c.OldRecords {
		tx.trash(Trash{Tables: orphans, OldRecords: c.OldRecords})
	}
	if c.To > 0 && c.From <= u.Swept {
		u.Swept = min(c.To, u.Floor)
		if c.From == 0 {
			u.SweptFromStart = tx.now
		}
		tx.put(upkeepKey, u)
	}
	if c.OldRecords {
		// The searches so far have passed over the older format's shards.
		u.OldRecords, u.Swept = false, 0
		tx.put(upkeepKey, u)
	}
	return accepted
}

func tableIDs(runs []rows.Run) (ids []files.ID) {
	for _, info := range Tables(runs) {
		ids = append(ids, info.ID)
	}
	return ids
}

// Tables returns those of all the runs.
func Tables(runs []rows.Run) (all []table.Info) {
	for _, run := range runs {
		all = append(all, run.Tables...)
	}
	return all
}

// Halt stops all deleting until a Restore.
type Halt struct {
	Reason string `cbor:"1,keyasint"`
}

func (c *Halt) run(tx *tx) Refusal {
	u := tx.upkeep()
	u.Halted = c.Reason
	tx.put(upkeepKey, u)
	return accepted
}

// Restore is the deliberate step that accepts this log as the pool's past, whatever else the members have held.
type Restore struct {
	// Highest is the highest index in any file's name on the members.
	Highest uint64 `cbor:"1,keyasint,omitempty"`
}

func (c *Restore) run(tx *tx) Refusal {
	u := tx.upkeep()
	u.Halted, u.Swept = "", 0
	u.Forgiven = max(u.Forgiven, c.Highest+1, tx.at.Index)
	tx.put(upkeepKey, u)
	tx.changeCheckpoint().Restored = tx.at.Ballot
	// Commands on their way may expect stamps from the past that is given up, which must not come to stand for
	// other bytes. The round is at least the time in microseconds, and so above all of those.
	tx.totals().Stamp = max(tx.totals().Stamp, tx.at.Ballot.Round)
	return accepted
}
