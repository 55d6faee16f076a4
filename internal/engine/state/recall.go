package state

import (
	"context"
)

// A blob can come back out of the trash until a collection has condemned it. That is how a key gets back
// the bytes that it had. So repairs and scrubs look after it until then, though no total counts it.

func (tx *tx) recall(parts []Part) Refusal {
	for _, part := range parts {
		for _, e := range part.Extents {
			b := read[Blob](tx, blobKey(e.Blob.ID))
			switch {
			case tx.isGivenUp(b):
				return Gone
			case b.Lost:
				return TooFewShards
			case b.Trashed:
				tx.untrash(*b)
			}
		}
	}
	return accepted
}

// IsGivenUp reports whether no later state can name a blob, whose row may be nil.
func (s State) IsGivenUp(ctx context.Context, b *Blob) (givenUp bool, _ error) {
	tx := &tx{ctx: ctx, before: s}
	err := attempt(func() { givenUp = tx.isGivenUp(b) })
	return givenUp, err
}

func (tx *tx) isGivenUp(b *Blob) bool {
	return b == nil || b.Trashed && readOrZero[Trash](tx, b.TrashRow).Condemned
}

// untrash gives a blob, which is not in use, a row. The command must then hold it.
func (tx *tx) untrash(b Blob) {
	if t := read[Trash](tx, readOrZero[Blob](tx, blobKey(b.ID)).TrashRow); t != nil {
		tx.totals().countTrash(t, -1)
		tx.delete(t.row())
	}
	b.Trashed, b.TrashRow = false, ""
	tx.setBlob(nil, &b)
}

// Condemn comes before a blob in the trash is deleted. It is refused if the blob has been recalled.
type Condemn struct {
	Time  int64  `cbor:"1,keyasint"`
	Stamp uint64 `cbor:"2,keyasint"`
}

func (c *Condemn) run(tx *tx) Refusal {
	t := read[Trash](tx, (&Trash{Time: c.Time, Stamp: c.Stamp}).row())
	if t == nil {
		return Changed
	}
	tx.condemn(t)
	return accepted
}

func (tx *tx) condemn(t *Trash) {
	tx.totals().countTrash(t, -1)
	t.Condemned = true
	tx.totals().countTrash(t, +1)
	tx.put(t.row(), t)
}
