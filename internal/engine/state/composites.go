package state

import (
	"cmp"
	"context"
	"slices"

	"github.com/lrcpool/lrcpool/internal/engine/format"
)

// indexStep is how many parts a read may have to go through to find its first.
const indexStep = 64

// A Composite is bytes in several blobs: an upload's parts, or a very large object. Each part has a
// row of its own, so that an object's row stays small. Objects and their copies share it.
type Composite struct {
	// Key is what it was written for.
	Key Key `cbor:"1,keyasint"`
	// Holders counts the objects that have it, or the upload.
	Holders int64 `cbor:"2,keyasint"`
	// Index says where some parts start, once the parts are final.
	Index []PartStart `cbor:"3,keyasint,omitempty"`
}

// A PartStart is a part's number, and the offset of its first byte in the object.
type PartStart struct {
	_      struct{} `cbor:",toarray"`
	Number int
	Offset int64
}

// A Part is one run of a composite's bytes.
type Part struct {
	Number   int             `cbor:"1,keyasint"`
	Size     int64           `cbor:"2,keyasint,omitempty"`
	ETag     string          `cbor:"3,keyasint,omitempty"`
	Modified int64           `cbor:"4,keyasint,omitempty"`
	Checksum format.Checksum `cbor:"5,keyasint,omitzero"`
	// Extents are in order. No blob is in two parts of a composite.
	Extents []Extent `cbor:"6,keyasint,omitempty"`
}

// Parts has a composite's parts from a number on.
func (s State) Parts(composite uint64, from int) *Cursor[Part] {
	return scan[Part](s.Rows, partsKey(composite), "", ordered(uint64(from)))
}

// PartBefore returns a part of an object's composite that starts at an offset, or not long before.
func (s State) PartBefore(ctx context.Context, composite uint64, offset int64) (PartStart, error) {
	if offset == 0 {
		// Most reads are of whole objects, and need not wait for the row.
		return PartStart{}, nil
	}
	c, err := getOrZero[Composite](ctx, s.Rows, compositeKey(composite))
	after, _ := slices.BinarySearchFunc(c.Index, offset+1, func(p PartStart, offset int64) int { return cmp.Compare(p.Offset, offset) })
	if after == 0 {
		return PartStart{}, err
	}
	return c.Index[after-1], nil
}

// PartNear returns the part of an object's composite that has so many before it, or one not long before, with how many are between.
func (s State) PartNear(ctx context.Context, composite uint64, before int) (_ PartStart, between int, _ error) {
	if before < indexStep {
		return PartStart{}, before, nil
	}
	c, err := getOrZero[Composite](ctx, s.Rows, compositeKey(composite))
	steps := min(before/indexStep, len(c.Index))
	if steps == 0 {
		return PartStart{}, before, err
	}
	return c.Index[steps-1], before - steps*indexStep, nil
}

// newComposite makes one with no parts, which the caller holds.
func (tx *tx) newComposite(k Key) uint64 {
	id := tx.newStamp()
	tx.put(compositeKey(id), Composite{Key: k, Holders: 1})
	return id
}

func (tx *tx) holdComposite(id uint64) Refusal {
	c := read[Composite](tx, compositeKey(id))
	if c == nil {
		return Gone
	}
	c.Holders++
	tx.put(compositeKey(id), c)
	return accepted
}

func (tx *tx) releaseComposite(id uint64) {
	c := readOrZero[Composite](tx, compositeKey(id))
	c.Holders--
	if c.Holders > 0 {
		tx.put(compositeKey(id), c)
		return
	}
	each(tx, partsKey(id), func(_ string, part *Part) { tx.removePart(id, part) })
	tx.delete(compositeKey(id))
}

func (tx *tx) addPart(composite uint64, part Part) Refusal {
	for _, extent := range part.Extents {
		if read[mark](tx, holdersKey(extent.Blob.ID)+compositeKey(composite)) != nil {
			return Malformed
		}
		if refusal := tx.hold(extent); refusal != accepted {
			return refusal
		}
		tx.put(holdersKey(extent.Blob.ID)+compositeKey(composite), holding{part.Number})
	}
	part.Modified = cmp.Or(part.Modified, tx.now)
	tx.put(partKey(composite, part.Number), part)
	return accepted
}

func (tx *tx) removePart(composite uint64, part *Part) {
	for _, extent := range part.Extents {
		tx.release(extent)
		tx.delete(holdersKey(extent.Blob.ID) + compositeKey(composite))
	}
	tx.delete(partKey(composite, part.Number))
}

// indexParts is given all parts of a composite, in order.
func (tx *tx) indexParts(composite uint64, parts []Part) {
	c := readOrZero[Composite](tx, compositeKey(composite))
	var offset int64
	for i, part := range parts {
		if i > 0 && i%indexStep == 0 {
			c.Index = append(c.Index, PartStart{Number: part.Number, Offset: offset})
		}
		offset += part.Size
	}
	tx.put(compositeKey(composite), c)
}
