package state

import (
	"cmp"
	"context"
	"slices"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/rows"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// An Object is one version of a key.
type Object struct {
	// Stamp changes whenever anything does that a client can see.
	Stamp    uint64 `cbor:"1,keyasint,omitempty"`
	Size     int64  `cbor:"2,keyasint,omitempty"`
	ETag     string `cbor:"3,keyasint"`
	Modified int64  `cbor:"4,keyasint,omitempty"`
	// Origin fingerprints the source of a copy by the encoder.
	Origin     uint64            `cbor:"5,keyasint,omitempty"`
	Attributes format.Attributes `cbor:"6,keyasint,omitzero"`

	// The bytes are in just one of these, or in none if there are no bytes.
	Inline    []byte  `cbor:"7,keyasint,omitempty"`
	Extent    *Extent `cbor:"8,keyasint,omitempty"`
	Composite uint64  `cbor:"9,keyasint,omitempty"`

	// PartCount and UploadID are set if the object was uploaded in parts.
	PartCount int    `cbor:"10,keyasint,omitempty"`
	UploadID  string `cbor:"11,keyasint,omitempty"`

	// Sequence is its first stamp, and orders a key's versions. If it is Named, that is its ID too.
	Sequence uint64 `cbor:"12,keyasint,omitempty"`
	Named    bool   `cbor:"13,keyasint,omitempty"`
	// Marker is set for a delete marker. Superseded is when it ceased to be the latest, or 0.
	Marker     bool  `cbor:"14,keyasint,omitempty"`
	Superseded int64 `cbor:"15,keyasint,omitempty"`
	// If it has become the latest again, the versions that were between Eclipsed and Promoted have been removed.
	// It was the latest itself during the Returns, of which the oldest are forgotten.
	Eclipsed int64    `cbor:"16,keyasint,omitempty"`
	Promoted int64    `cbor:"17,keyasint,omitempty"`
	Returns  []Period `cbor:"18,keyasint,omitempty"`
	// Root is set for a copy or a restored object. It is the Sequence of the version that its bytes were written for.
	Root uint64 `cbor:"19,keyasint,omitempty"`

	Preserved Preserved `cbor:"20,keyasint,omitzero"`
}

// Source is the same for all versions that have their bytes from one write, wherever those have been moved.
func (o *Object) Source() uint64 { return cmp.Or(o.Root, o.Sequence) }

// StampOf returns the stamp of an object, or 0 for nil.
func StampOf(o *Object) uint64 {
	if o == nil {
		return 0
	}
	return o.Stamp
}

// Packed reports whether the object shares a blob that was made for several.
func (o *Object) Packed() bool { return o.Extent != nil && o.Extent.Blob.Kind == Pack }

// Objects has a bucket's objects with a prefix, from a name on.
func (s State) Objects(bucket, prefix, from string) *Cursor[Object] {
	return scan[Object](s.Rows, objectKey(bucket, ""), prefix, from)
}

// AllObjects has those of every bucket, from a key on. ParseKey reads the cursor's names.
func (s State) AllObjects(from Key) *Cursor[Object] {
	return scan[Object](s.Rows, objectSpace, "", from.At(0).row()[len(objectSpace):])
}

// ParseKey reads a name that AllObjects has given.
func ParseKey(name string) Key { return keyOfRow(objectSpace + name) }

// Within reports whether the key's row sorts from first to last, as between those of a table.
func (k Key) Within(first, last string) bool { return first <= k.row() && k.row() <= last }

// HasObjects reports whether some object's row could sort from first to last.
func HasObjects(first, last string) bool {
	return first < rows.Successor(objectSpace) && last > objectSpace
}

// PutObject gives a key a new version. A copy names the bytes of its original, which are then shared.
type PutObject struct {
	Key    Key    `cbor:"1,keyasint"`
	Object Object `cbor:"2,keyasint"`
	// Parts, if there are any, are made into the object's composite.
	Parts []Part `cbor:"3,keyasint,omitempty"`
	// New has the blobs that may have no row yet.
	New []NewBlob `cbor:"4,keyasint,omitempty"`
	// Expect, if set, is the stamp that the key must have, with 0 for none.
	Expect *uint64 `cbor:"5,keyasint,omitempty"`
	// From, if set, is the original of a copy. The object gets its bytes, wherever they are by now.
	From *Original `cbor:"6,keyasint,omitempty"`
	// Recall is for a restore. The object may name blobs that are in the trash, and replaces no null version.
	Recall bool `cbor:"7,keyasint,omitempty"`
	// Overrules is for an object with an Origin. If the key has a Dismissal, this must be that one's.
	Overrules uint64 `cbor:"10,keyasint,omitempty"`
	// AsOf is then a time at which the key still had the object.
	AsOf int64 `cbor:"8,keyasint,omitempty"`
}

// An Original is a key that must still have the stamp.
type Original struct {
	_     struct{} `cbor:",toarray"`
	Key   Key
	Stamp uint64
}

func (c *PutObject) run(tx *tx) Refusal {
	if refusal := cmp.Or(tx.expect(c.Key, c.Expect), tx.addBlobs(c.New)); refusal != accepted {
		return refusal
	}
	o, action, refusal := c.Object, Put, accepted
	switch {
	case c.From != nil:
		action, refusal = Copied, tx.share(&o, c.From)
	case c.Recall:
		action, refusal = Recalled, tx.recall(append(o.asParts(), c.Parts...))
		o.Root = o.Source()
		o.eclipse(Period{From: max(o.Modified, c.AsOf+1), Until: tx.now})
	case o.Origin != 0:
		refusal = tx.overrule(c.Key, c.Overrules)
	}
	tx.recalls = c.Recall
	if refusal != accepted {
		return refusal
	}
	if action != Put && o.Extent != nil {
		tx.rememberDead(o.Extent.Blob.ID)
	}
	// The bytes are held first, since the version that goes may share them.
	if len(c.Parts) == 0 {
		return cmp.Or(tx.holdBytes(&o), tx.add(c.Key, &o, action))
	}
	o.Composite = tx.newComposite(c.Key)
	for _, part := range c.Parts {
		if refusal := tx.addPart(o.Composite, part); refusal != accepted {
			return refusal
		}
	}
	tx.indexParts(o.Composite, c.Parts)
	return tx.add(c.Key, &o, action)
}

// Extents returns where the object's bytes are, given the parts of its composite if it has one.
func (o *Object) Extents(parts []Part) (extents []Extent) {
	for _, part := range append(o.asParts(), parts...) {
		extents = append(extents, part.Extents...)
	}
	return extents
}

// asParts has the extent of an object that has one.
func (o *Object) asParts() []Part {
	if o.Extent == nil {
		return nil
	}
	return []Part{{Extents: []Extent{*o.Extent}}}
}

// share gives a copy its original's bytes. One that nobody could read must not replace a good object.
func (tx *tx) share(o *Object, from *Original) Refusal {
	_, original := tx.locate(from.Key)
	if original == nil || original.Stamp != from.Stamp {
		return Changed
	}
	lost := slices.ContainsFunc(original.asParts(), tx.isLost)
	if original.Composite != 0 && tx.totals().Lost > 0 {
		each(tx, partsKey(original.Composite), func(_ string, part *Part) { lost = lost || tx.isLost(*part) })
	}
	if lost {
		return TooFewShards
	}
	o.Inline, o.Extent, o.Composite = original.Inline, original.Extent, original.Composite
	o.Root = original.Source()
	return accepted
}

// DeleteObject removes the version that its key names, if there is one. Without a Version, in a bucket that has had versioning, it adds a delete marker.
type DeleteObject struct {
	Key              Key     `cbor:"1,keyasint"`
	Expect           *uint64 `cbor:"2,keyasint,omitempty"`
	BypassGovernance bool    `cbor:"3,keyasint,omitempty"`
	// Configured, unless it is zero, must still be the bucket's.
	Configured uint64 `cbor:"4,keyasint,omitempty"`
	// Newer is how many noncurrent versions, delete markers aside, must be newer than this one.
	Newer int `cbor:"5,keyasint,omitempty"`
	// Latest requires that no other version has superseded this one.
	Latest bool `cbor:"6,keyasint,omitempty"`
	// Mirrors says that the source of a copy has deleted it, which leaves no Dismissal.
	Mirrors bool `cbor:"10,keyasint,omitempty"`
}

func (c *DeleteObject) run(tx *tx) Refusal {
	if refusal := tx.expect(c.Key, c.Expect); refusal != accepted {
		return refusal
	}
	bucket := tx.bucket(c.Key.Bucket)
	if c.Configured != 0 && c.Configured != bucket.Configured {
		return Changed
	}
	tx.mirrors = c.Mirrors
	if c.Key.Version == 0 && bucket.Versioning != "" {
		return tx.add(c.Key, &Object{Marker: true}, Hid)
	}
	_, o := tx.locate(c.Key)
	if o != nil && (c.Latest && o.Superseded != 0 || !tx.hasNewer(c.Key, o, c.Newer)) {
		return Changed
	}
	if refusal := tx.remove(c.Key, o, c.BypassGovernance); o == nil || refusal != accepted {
		return refusal
	}
	tx.dismiss(c.Key, o)
	if o.Superseded == 0 && bucket.Versioning != "" {
		tx.promote(c.Key)
	}
	tx.recordVersion(Deleted, c.Key, o)
	return accepted
}

// SetTags replaces a version's tags.
type SetTags struct {
	Key  Key               `cbor:"1,keyasint"`
	Tags map[string]string `cbor:"2,keyasint,omitempty"`
}

func (c *SetTags) run(tx *tx) Refusal {
	return tx.amend(c.Key, Tagged, func(o *Object) Refusal {
		o.Attributes.Tags = c.Tags
		return accepted
	})
}

// amend changes a version in its place.
func (tx *tx) amend(k Key, action Action, change func(*Object) Refusal) Refusal {
	place, o := tx.locate(k)
	if o == nil || o.Marker {
		return cmp.Or(tx.expect(k, nil), NoKey)
	}
	refusal := change(o)
	o.Stamp = tx.newStamp()
	tx.put(place.row(), o)
	tx.recordVersion(action, k, o)
	return refusal
}

// Move puts the bytes of small objects into a new pack. Clients see no change.
type Move struct {
	// Pack must be on all its members, or objects that nobody has written would survive fewer losses for having moved.
	Pack  NewBlob `cbor:"1,keyasint"`
	Items []Moved `cbor:"2,keyasint"`
}

// Moved says where in the pack an object's bytes are. It is passed over unless the object still has the stamp.
type Moved struct {
	_      struct{} `cbor:",toarray"`
	Key    Key
	Stamp  uint64
	Offset int64
}

func (c *Move) run(tx *tx) Refusal {
	pack := c.Pack
	pack.Need = pack.Members
	if refusal := tx.addBlobs([]NewBlob{pack}); refusal != accepted {
		return refusal
	}
	// Thousands of scattered keys, fetched one by one, would take longer than a sender waits. A failure shows again below.
	_ = fn.Each(tx.ctx, c.Items, func(ctx context.Context, item *Moved) error {
		_, err := tx.before.Object(ctx, item.Key)
		return err
	})
	moved := 0
	for _, item := range c.Items {
		_, old := tx.locate(item.Key)
		if old == nil || old.Stamp != item.Stamp || old.Composite != 0 {
			continue
		}
		if old.Extent != nil {
			tx.noteMove(old.Extent.Blob.ID, pack.ID)
		}
		if refusal := tx.moveBytes(item.Key, old, nil, &Extent{Blob: pack.BlobRef, Offset: item.Offset, Length: old.Size}); refusal != accepted {
			return refusal
		}
		moved++
	}
	if moved == 0 {
		return Changed
	}
	if moved < len(c.Items) {
		// Copies count twice among the live bytes, and could hide those of an object that was passed over.
		old := readOrZero[Blob](tx, blobKey(pack.ID))
		b := *old
		b.Released = tx.now
		tx.setBlob(old, &b)
	}
	return accepted
}

// moveBytes gives a version the same bytes in another place.
func (tx *tx) moveBytes(k Key, old *Object, inline []byte, extent *Extent) Refusal {
	o := *old
	o.Inline, o.Extent = inline, extent
	tx.successor = o.Sequence
	refusal := tx.holdBytes(&o)
	tx.releaseBytes(old)
	tx.setObject(k, old, &o)
	return refusal
}

// expect refuses unless the bucket exists and what the key names has the stamp, if one is given.
func (tx *tx) expect(k Key, stamp *uint64) Refusal {
	if tx.bucket(k.Bucket) == nil {
		return NoBucket
	}
	if stamp == nil {
		return accepted
	}
	if _, o := tx.locate(k); *stamp != StampOf(o) {
		return Changed
	}
	return accepted
}

func (tx *tx) holdBytes(o *Object) Refusal {
	switch {
	case o.Extent != nil:
		return tx.hold(*o.Extent)
	case o.Composite != 0:
		return tx.holdComposite(o.Composite)
	}
	return accepted
}

func (tx *tx) releaseBytes(o *Object) {
	switch {
	case o.Extent != nil:
		tx.release(*o.Extent)
	case o.Composite != 0:
		tx.releaseComposite(o.Composite)
	}
}

func (t *Totals) countObject(o *Object, sign int64) {
	if o == nil {
		return
	}
	t.count(o, sign)
	t.InlineBytes += sign * int64(len(o.Inline))
	if o.Packed() && o.Superseded == 0 {
		t.Packed += sign
	}
}
