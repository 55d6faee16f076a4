package state

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"strings"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// A Kind says what a blob was written for.
type Kind int

const (
	// A Whole blob has one object.
	Whole Kind = iota
	// A Pack has several small ones.
	Pack
	// A Piece belongs to a composite, and is never moved into a pack.
	Piece
)

const (
	// MaxPacked is the largest object that is moved into a pack. Above it, moving the bytes costs more than it saves.
	MaxPacked = 256 << 10
	// SmallPack is the size below which packs are merged.
	SmallPack = 4 << 20
)

// InRows stands for a blob when listing the objects whose bytes are in their own rows.
var InRows files.ID

// A BlobRef is all that it takes to read a blob, so that a read needs no row but the object's.
type BlobRef struct {
	ID files.ID `cbor:"1,keyasint"`
	// Size includes the label that follows the objects' bytes.
	Size   int64           `cbor:"2,keyasint"`
	Kind   Kind            `cbor:"3,keyasint,omitempty"`
	Layout format.LayoutID `cbor:"4,keyasint,omitzero"`
	// Imported is set for a blob of an older format, which has no label. It is DIR/SEGMENT beneath shards/.
	Imported string `cbor:"5,keyasint,omitempty"`
}

// Path is the name of its shards beneath each member's data directory.
func (b BlobRef) Path() string {
	if b.Imported != "" {
		return format.ShardsDir + b.Imported
	}
	return b.ID.BlobName(b.Size, b.Layout)
}

// ParseBlob accepts the Path of a blob that was not imported. That does not tell its Kind.
func ParseBlob(path string) (BlobRef, bool) {
	id, size, layout, ok := files.ParseBlob(path)
	return BlobRef{ID: id, Size: size, Layout: layout}, ok
}

// An Extent is a run of a blob's bytes.
type Extent struct {
	_              struct{} `cbor:",toarray"`
	Blob           BlobRef
	Offset, Length int64
}

// A NewBlob is one whose shards have just been written.
type NewBlob struct {
	BlobRef `cbor:"1,keyasint"`
	// Payload is the size without the label.
	Payload int64 `cbor:"2,keyasint"`
	// Of its code's Members, those in Lacking were not seen to store their shards. At least Need must have them.
	Members int              `cbor:"3,keyasint"`
	Need    int              `cbor:"4,keyasint"`
	Lacking format.Positions `cbor:"5,keyasint,omitzero"`
}

// A Blob is the row that keeps a blob from being an orphan.
type Blob struct {
	BlobRef `cbor:"1,keyasint"`
	Payload int64 `cbor:"2,keyasint"`
	Created int64 `cbor:"3,keyasint"`
	// Holders counts the extents that name it, and Live adds up their lengths, so a copy counts twice.
	Holders int64 `cbor:"4,keyasint,omitempty"`
	Live    int64 `cbor:"5,keyasint,omitempty"`
	// Released is when it first lost a holder.
	Released int64 `cbor:"6,keyasint,omitempty"`
	// Lacking members have no shard, and Damaged ones may have a bad one. A member that is being refilled may lack it too.
	// Those of its code that a temporary layout has left out are Lacking for as long as the blob lasts.
	Lacking format.Positions `cbor:"7,keyasint,omitzero"`
	Damaged format.Positions `cbor:"8,keyasint,omitzero"`
	// Lost: it could not be decoded although every member answered.
	Lost bool `cbor:"9,keyasint,omitempty"`
	// Trashed: it has lost its last holder, and only a Recall can give it another. TrashRow is the key of its row there.
	Trashed  bool   `cbor:"10,keyasint,omitempty"`
	TrashRow string `cbor:"11,keyasint,omitempty"`
	// MovedTo has the blobs that objects were moved into from it.
	MovedTo []files.ID `cbor:"20,keyasint,omitempty"`
	// RecodedFrom is the blob that it is a copy of. Members that are restored from backups may have only that.
	RecodedFrom *BlobRef `cbor:"12,keyasint,omitempty"`
}

// Defective returns the positions that need repair.
func (b *Blob) Defective() format.Positions { return b.Lacking.Or(b.Damaged) }

// Dead is about how many of its bytes no object needs.
func (b *Blob) Dead() int64 { return max(0, b.Payload-b.Live) }

// DeadSince is since when a pack may have had bytes that no object needs, or 0.
func (b *Blob) DeadSince() int64 {
	switch {
	case b.Kind != Pack:
		return 0
	case b.Released == 0 && b.Dead() > 0:
		return b.Created
	}
	return b.Released
}

func (b *Blob) inUse() bool { return b != nil && !b.Trashed }

func (b *Blob) needsRepair() bool { return b.inUse() && (b.Lost || !b.Defective().Empty()) }

func (b *Blob) repackable() bool {
	if !b.inUse() || b.Kind == Piece {
		return false
	}
	if b.Kind == Whole {
		return b.Payload <= MaxPacked
	}
	return b.Size < SmallPack || b.DeadSince() != 0 || b.Lost
}

func (s State) Blob(ctx context.Context, id files.ID) (*Blob, error) {
	return get[Blob](ctx, s.Rows, blobKey(id))
}

// Blobs has all blobs from an ID on, those in the trash too.
func (s State) Blobs(from files.ID) *Cursor[Blob] {
	return scan[Blob](s.Rows, blobSpace, "", string(from[:]))
}

// Defective yields the blobs that are lost, or that some member is known to need.
func (s State) Defective(ctx context.Context) iter.Seq2[*Blob, error] {
	return s.DefectiveFrom(ctx, files.ID{})
}

// DefectiveFrom is Defective from an ID on.
func (s State) DefectiveFrom(ctx context.Context, from files.ID) iter.Seq2[*Blob, error] {
	return s.indexed(ctx, defectSpace, from)
}

// Repackable yields the blobs that are small, and the packs that have dead bytes or are lost.
func (s State) Repackable(ctx context.Context) iter.Seq2[*Blob, error] {
	return s.indexed(ctx, repackSpace, files.ID{})
}

func (s State) indexed(ctx context.Context, space string, from files.ID) iter.Seq2[*Blob, error] {
	return follow(ctx, scan[mark](s.Rows, space, "", string(from[:])), func(id string) (*Blob, error) {
		blob, err := getOrZero[Blob](ctx, s.Rows, blobSpace+id)
		return &blob, err
	})
}

// Holders yields the keys, with a Version unless it is the current one, whose bytes are in a blob. For a piece of an upload in progress it yields the upload's key.
func (s State) Holders(ctx context.Context, id files.ID) iter.Seq2[Key, error] {
	return func(yield func(Key, error) bool) {
		for keys, err := range follow(ctx, scan[mark](s.Rows, holdersKey(id), "", ""), func(row string) ([]Key, error) { return s.keysOf(ctx, row) }) {
			if err != nil {
				yield(Key{}, err)
				return
			}
			for _, k := range keys {
				if !yield(k, nil) {
					return
				}
			}
		}
	}
}

// keysOf returns the key of a version's row, or those of all the versions that have a composite.
func (s State) keysOf(ctx context.Context, row string) (keys []Key, _ error) {
	composite, isComposite := strings.CutPrefix(row, compositeSpace)
	if !isComposite {
		return []Key{keyOfRow(row)}, nil
	}
	sharers := scan[mark](s.Rows, sharerSpace+composite, "", "")
	for k, err := range follow(ctx, sharers, func(row string) (Key, error) { return keyOfRow(row), nil }) {
		if err != nil {
			return nil, err
		}
		keys = append(keys, k)
	}
	if len(keys) > 0 {
		return keys, nil
	}
	c, err := getOrZero[Composite](ctx, s.Rows, row)
	return []Key{c.Key}, err
}

// follow yields what the names of an index stand for. A failure is the last thing that it yields.
func follow[T any](ctx context.Context, index *Cursor[mark], resolve func(name string) (T, error)) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for {
			name, found, err := index.Next(ctx)
			if found == nil && err == nil {
				return
			}
			var value T
			if err == nil {
				value, err = resolve(name)
			}
			if !yield(value, err) || err != nil {
				return
			}
		}
	}
}

// addBlobs gives rows to those that have none. The command must then hold each.
func (tx *tx) addBlobs(blobs []NewBlob) Refusal {
	for _, b := range blobs {
		if read[Blob](tx, blobKey(b.ID)) != nil {
			continue
		}
		if tx.belowFloor(b.ID) || tx.predatesRestore(b.ID) {
			return Gone
		}
		// A member that has joined since the writer looked may have lost the shard, and its refill may have passed this ID.
		all := tx.membersOf(b)
		lacking := b.Lacking.Or(tx.joinedAfter(b.ID.Index())).And(all)
		if all.Without(lacking).Count() < b.Need {
			return TooFewShards
		}
		tx.setBlob(nil, &Blob{BlobRef: b.BlobRef, Payload: b.Payload, Created: tx.now, Lacking: lacking})
	}
	return accepted
}

func (tx *tx) hold(e Extent) Refusal {
	old := read[Blob](tx, blobKey(e.Blob.ID))
	if !old.inUse() {
		return Gone
	}
	b := *old
	b.Holders++
	b.Live += e.Length
	tx.setBlob(old, &b)
	return accepted
}

// rememberDead comes before bytes of a pack get a second holder. They then count twice, and could hide those that no object ever named.
func (tx *tx) rememberDead(id files.ID) {
	old := read[Blob](tx, blobKey(id))
	if old.inUse() && old.Released < old.DeadSince() {
		b := *old
		b.Released = old.DeadSince()
		tx.setBlob(old, &b)
	}
}

// noteMove comes before the object is released, so that the trash learns of it.
func (tx *tx) noteMove(from, to files.ID) {
	old := read[Blob](tx, blobKey(from))
	if old.inUse() && !slices.Contains(old.MovedTo, to) {
		b := *old
		b.MovedTo = append(slices.Clip(b.MovedTo), to)
		tx.setBlob(old, &b)
	}
}

func (tx *tx) release(e Extent) {
	old := read[Blob](tx, blobKey(e.Blob.ID))
	if !old.inUse() {
		return
	}
	b := *old
	b.Holders--
	b.Live -= e.Length
	b.Released = cmp.Or(b.Released, tx.now)
	if b.Holders == 0 && tx.importing() {
		tx.forgetBlob(old)
		return
	}
	if b.Holders == 0 {
		b.Trashed, b.TrashRow = true, tx.trash(Trash{Blob: &b.BlobRef, Successor: tx.successor, MovedTo: b.MovedTo})
	}
	tx.setBlob(old, &b)
}

// setBlob is the one place that changes a blob's row, and keeps the totals and indexes in step. old may be nil.
func (tx *tx) setBlob(old, b *Blob) {
	tx.totals().countBlob(old, -1)
	tx.totals().countBlob(b, +1)
	tx.index(defectSpace+string(b.ID[:]), old.needsRepair(), b.needsRepair())
	tx.index(repackSpace+string(b.ID[:]), old.repackable(), b.repackable())
	tx.noteMisses(old, b)
	tx.put(blobKey(b.ID), b)
}

func (t *Totals) countBlob(b *Blob, sign int64) {
	if !b.inUse() {
		return
	}
	t.Blobs += sign
	t.BlobBytes += sign * b.Size
	t.DeadBytes += sign * b.Dead()
	t.countCode(b.Layout.Code, func(counts *CodeTotals) {
		counts.Blobs += sign
		counts.Bytes += sign * b.Size
		counts.Temporary += sign * int64(fn.Indicator(b.Layout.IsTemporary()))
	})
	if b.Lost {
		t.Lost += sign
		return
	}
	if b.needsRepair() {
		t.Incomplete += sign
	}
	for _, position := range b.Defective().List() {
		if t.Behind == nil {
			t.Behind = map[int]int64{}
		}
		t.Behind[position] += sign
		if t.Behind[position] == 0 {
			delete(t.Behind, position)
		}
	}
}
