package state

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// CodeTotals count the blobs of one code, with those whose temporary layouts stand in for it.
type CodeTotals struct {
	// Blobs are in use, and have Bytes before coding. Of them, Temporary have such a layout.
	Blobs     int64 `cbor:"1,keyasint,omitempty"`
	Bytes     int64 `cbor:"2,keyasint,omitempty"`
	Temporary int64 `cbor:"3,keyasint,omitempty"`
	// The trash has TrashedBytes of others, and a restore of keys could bring back the Recallable among those.
	TrashedBytes int64 `cbor:"4,keyasint,omitempty"`
	Recallable   int64 `cbor:"5,keyasint,omitempty"`
}

// Needed reports whether some blob has the code that is or could be an object's.
func (t CodeTotals) Needed() bool { return t.Blobs+t.Recallable > 0 }

func (t *Totals) countCode(id int, change func(*CodeTotals)) {
	counts := t.ByCode[id]
	change(&counts)
	if counts == (CodeTotals{}) {
		delete(t.ByCode, id)
		return
	}
	if t.ByCode == nil {
		t.ByCode = map[int]CodeTotals{}
	}
	t.ByCode[id] = counts
}

// membersOf returns those that should have a new blob's shards. There are none if its code is closed, or is later than this state.
func (tx *tx) membersOf(b NewBlob) format.Positions {
	if tx.before.Checkpoint.Codes == nil && b.Layout.Code == 0 {
		return format.FirstPositions(b.Members)
	}
	return tx.before.Checkpoint.Codes[b.Layout.Code]
}

// closesNeeded reports whether blobs need a code that is open, and is not among those that are to stay so.
func (tx *tx) closesNeeded(staying map[int]format.Positions) bool {
	for id, counts := range tx.totals().ByCode {
		_, isOpen := tx.before.Checkpoint.Codes[id]
		if _, stays := staying[id]; isOpen && !stays && counts.Needed() {
			return true
		}
	}
	return false
}

// MaxRecoded bounds the holders that one command moves, and so the rows of its entry.
const MaxRecoded = 8192

// Recode gives the holders of a blob another that has the same bytes at the same offsets. Clients see no
// change. If the blob has very many holders some stay, and the command is to be sent again.
type Recode struct {
	From files.ID `cbor:"1,keyasint"`
	To   NewBlob  `cbor:"2,keyasint"`
}

func (c *Recode) run(tx *tx) Refusal {
	from := read[Blob](tx, blobKey(c.From))
	if !from.inUse() {
		return Changed
	}
	if from.Payload != c.To.Payload || from.Kind != c.To.Kind {
		return Malformed
	}
	if refusal := cmp.Or(tx.addBlobs([]NewBlob{c.To}), c.inherit(tx, from)); refusal != accepted {
		return refusal
	}
	tx.noteMove(c.From, c.To.ID)
	for _, h := range tx.firstHolders(c.From) {
		if refusal := c.move(tx, h); refusal != accepted {
			return refusal
		}
	}
	return accepted
}

// inherit keeps a recode from putting off the purge of dead bytes, which it has copied too.
func (c *Recode) inherit(tx *tx, from *Blob) Refusal {
	old := read[Blob](tx, blobKey(c.To.ID))
	if !old.inUse() {
		return Gone
	}
	to := *old
	to.RecodedFrom = &from.BlobRef
	to.Created, to.Released = from.Created, cmp.Or(to.Released, from.Released)
	if from.Imported != "" && from.DeadSince() != 0 {
		// An import does not learn when bytes died.
		to.Released = 1
	}
	tx.setBlob(old, &to)
	return accepted
}

// A holding is the value of a row that says who holds a blob.
type holding struct {
	// Part is the number of the one that has it, if the holder is a composite.
	Part int `cbor:"1,keyasint,omitempty"`
}

type holder struct {
	row string
	holding
}

// firstHolders also fetches their rows. One by one, thousands of scattered keys would take longer than a sender waits.
func (tx *tx) firstHolders(id files.ID) (holders []holder) {
	cursor := scan[holding](tx.before.Rows, holdersKey(id), "", "")
	for len(holders) < MaxRecoded {
		row, value, err := cursor.Next(tx.ctx)
		require(err)
		if value == nil {
			break
		}
		holders = append(holders, holder{row, *value})
	}
	_ = fn.Each(tx.ctx, holders, func(ctx context.Context, h *holder) error { // a failure shows again in its turn
		_, _, err := tx.before.Rows.Get(ctx, h.row)
		return err
	})
	return holders
}

func (c *Recode) move(tx *tx, h holder) Refusal {
	if composite, ok := strings.CutPrefix(h.row, compositeSpace); ok {
		return c.movePart(tx, h, partSpace+composite+ordered(uint64(h.Part)))
	}
	k := keyOfRow(h.row)
	_, o := tx.locate(k)
	if o == nil || o.Extent == nil || o.Extent.Blob.ID != c.From {
		return Malformed
	}
	return tx.moveBytes(k, o, nil, &Extent{Blob: c.To.BlobRef, Offset: o.Extent.Offset, Length: o.Extent.Length})
}

func (c *Recode) movePart(tx *tx, h holder, row string) Refusal {
	part := readOrZero[Part](tx, row)
	i := slices.IndexFunc(part.Extents, func(e Extent) bool { return e.Blob.ID == c.From })
	if i < 0 {
		return Malformed
	}
	tx.release(part.Extents[i])
	tx.delete(holdersKey(c.From) + h.row)
	part.Extents[i].Blob = c.To.BlobRef
	tx.put(holdersKey(c.To.ID)+h.row, h.holding)
	tx.put(row, part)
	return tx.hold(part.Extents[i])
}
