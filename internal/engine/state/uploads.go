package state

import (
	"cmp"
	"context"
	"slices"

	"github.com/lrcpool/lrcpool/internal/engine/format"
)

// An Upload is a multipart upload in progress.
type Upload struct {
	Key Key    `cbor:"1,keyasint"`
	ID  string `cbor:"2,keyasint"`
	// Stamp changes with every part, and Touched is when it last did.
	Stamp      uint64            `cbor:"3,keyasint,omitempty"`
	Started    int64             `cbor:"4,keyasint,omitempty"`
	Touched    int64             `cbor:"5,keyasint,omitempty"`
	Attributes format.Attributes `cbor:"6,keyasint,omitzero"`
	Composite  uint64            `cbor:"7,keyasint,omitempty"`
	// Bytes adds up its parts.
	Bytes int64 `cbor:"8,keyasint,omitempty"`
	// By is the name of the actor that started it.
	By string `cbor:"9,keyasint,omitempty"`
}

func (u *Upload) row() string { return uploadKey(u.Key.Bucket, u.Key.Name, u.ID) }

func (s State) Upload(ctx context.Context, k Key, id string) (*Upload, error) {
	return get[Upload](ctx, s.Rows, uploadKey(k.Bucket, k.Name, id))
}

// Uploads has a bucket's uploads whose keys have a prefix, from an UploadName on.
func (s State) Uploads(bucket, prefix, from string) *Cursor[Upload] {
	cursor := scan[Upload](s.Rows, uploadsKey(bucket), escapeZeros(prefix), from)
	cursor.escaped = true
	return cursor
}

// AllUploads has those of every bucket.
func (s State) AllUploads() *Cursor[Upload] { return scan[Upload](s.Rows, uploadSpace, "", "") }

// CreateUpload starts an upload under an ID that its sender has drawn.
type CreateUpload struct {
	Key        Key               `cbor:"1,keyasint"`
	ID         string            `cbor:"2,keyasint"`
	Attributes format.Attributes `cbor:"3,keyasint,omitzero"`
	Started    int64             `cbor:"4,keyasint,omitempty"`
}

func (c *CreateUpload) run(tx *tx) Refusal {
	switch _, refusal := tx.upload(c.Key, c.ID); refusal {
	case accepted, WouldDestroy:
		return Changed
	case NoBucket:
		return refusal
	}
	if c.Attributes.Lock != (format.Lock{}) && !tx.bucket(c.Key.Bucket).Locking {
		return NoLocking
	}
	u := &Upload{Key: c.Key, ID: c.ID, Started: cmp.Or(c.Started, tx.now), Attributes: c.Attributes, Composite: tx.newComposite(c.Key), By: tx.by.Name}
	tx.touch(u)
	return accepted
}

// PutPart adds a part to an upload, in place of any with its number.
type PutPart struct {
	Key  Key       `cbor:"1,keyasint"`
	ID   string    `cbor:"2,keyasint"`
	Part Part      `cbor:"3,keyasint"`
	New  []NewBlob `cbor:"4,keyasint,omitempty"`
}

func (c *PutPart) run(tx *tx) Refusal {
	u, refusal := tx.upload(c.Key, c.ID)
	if refusal != accepted {
		return refusal
	}
	bytes := u.Bytes + c.Part.Size
	if old := read[Part](tx, partKey(u.Composite, c.Part.Number)); old != nil {
		tx.removePart(u.Composite, old)
		bytes -= old.Size
	}
	tx.resize(u, bytes)
	tx.touch(u)
	return cmp.Or(tx.addBlobs(c.New), tx.addPart(u.Composite, c.Part), tx.requireRoom(c.Key.Bucket))
}

// CompleteUpload makes an object of some of an upload's parts, and ends the upload.
type CompleteUpload struct {
	Key Key    `cbor:"1,keyasint"`
	ID  string `cbor:"2,keyasint"`
	// Stamp is the upload's, from when Object was worked out from the parts with the ascending Numbers.
	Stamp   uint64  `cbor:"3,keyasint"`
	Numbers []int   `cbor:"4,keyasint"`
	Object  Object  `cbor:"5,keyasint"`
	Expect  *uint64 `cbor:"6,keyasint,omitempty"`
	// Spare is how many of its shards a part may lack, by its code's ID. Empty members were seen to hold nothing.
	Spare map[int]int      `cbor:"7,keyasint,omitempty"`
	Empty format.Positions `cbor:"8,keyasint,omitzero"`
}

func (c *CompleteUpload) run(tx *tx) Refusal {
	u, refusal := tx.upload(c.Key, c.ID)
	if refusal != accepted {
		return refusal
	}
	if u.Stamp != c.Stamp || tx.expect(c.Key, c.Expect) != accepted {
		return Changed
	}
	var used []Part
	each(tx, partsKey(u.Composite), func(_ string, part *Part) {
		if _, named := slices.BinarySearch(c.Numbers, part.Number); named {
			used = append(used, *part)
		} else {
			tx.removePart(u.Composite, part)
		}
	})
	if len(used) != len(c.Numbers) {
		return Malformed
	}
	if c.lacksShards(tx, used) {
		return TooFewShards
	}
	tx.indexParts(u.Composite, used)
	tx.endUpload(u)
	o := c.Object
	o.Composite, o.PartCount, o.UploadID = u.Composite, len(used), u.ID
	return tx.add(c.Key, &o, Put)
}

// lacksShards keeps an object that is on fewer members than any write from replacing a good one.
func (c *CompleteUpload) lacksShards(tx *tx, parts []Part) bool {
	refilling := tx.fills().Refilling()
	if tx.totals().Lost+tx.totals().Incomplete == 0 && c.Empty.Or(refilling).Empty() {
		return false
	}
	isShort := func(e Extent) bool {
		b := readOrZero[Blob](tx, blobKey(e.Blob.ID))
		without := b.Defective().Or(c.Empty).Or(tx.unfilled(b.ID))
		if b.Layout.IsTemporary() {
			return b.Lost || !without.And(b.Layout.Temporary).Empty()
		}
		if codes := tx.before.Checkpoint.Codes; codes != nil {
			without = without.And(codes[b.Layout.Code])
		}
		return b.Lost || without.Count() > c.Spare[b.Layout.Code]
	}
	return slices.ContainsFunc(parts, func(p Part) bool { return slices.ContainsFunc(p.Extents, isShort) })
}

func (tx *tx) isLost(part Part) bool {
	return tx.totals().Lost > 0 && slices.ContainsFunc(part.Extents, func(e Extent) bool { return readOrZero[Blob](tx, blobKey(e.Blob.ID)).Lost })
}

// AbortUpload ends an upload, and gives up its parts.
type AbortUpload struct {
	Key Key    `cbor:"1,keyasint"`
	ID  string `cbor:"2,keyasint"`
	// Stamp, unless it is zero, must still be the upload's, and Configured the bucket's.
	Stamp      uint64 `cbor:"3,keyasint,omitempty"`
	Configured uint64 `cbor:"4,keyasint,omitempty"`
}

func (c *AbortUpload) run(tx *tx) Refusal {
	u, refusal := tx.upload(c.Key, c.ID)
	if refusal != accepted {
		return refusal
	}
	if c.Stamp != 0 && c.Stamp != u.Stamp || c.Configured != 0 && c.Configured != tx.bucket(c.Key.Bucket).Configured {
		return Changed
	}
	tx.endUpload(u)
	tx.releaseComposite(u.Composite)
	return accepted
}

func (tx *tx) upload(k Key, id string) (*Upload, Refusal) {
	u := read[Upload](tx, uploadKey(k.Bucket, k.Name, id))
	if u == nil {
		return nil, cmp.Or(tx.expect(k, nil), NoUpload)
	}
	// An abort, a part in place of another and a completion with too few can each destroy what was uploaded.
	if tx.by.OnlyAdds && u.By != tx.by.Name {
		return nil, WouldDestroy
	}
	return u, accepted
}

// resize keeps the bucket's count in step. Neither goes below zero for parts that an earlier release did not count.
func (tx *tx) resize(u *Upload, bytes int64) {
	bucket, bytes := tx.bucket(u.Key.Bucket), max(0, bytes)
	bucket.Uploading = max(0, bucket.Uploading+bytes-u.Bytes)
	u.Bytes = bytes
}

func (tx *tx) endUpload(u *Upload) {
	tx.resize(u, 0)
	tx.delete(u.row())
}

func (tx *tx) touch(u *Upload) {
	u.Stamp = tx.newStamp()
	u.Touched = tx.now
	tx.put(u.row(), u)
}
