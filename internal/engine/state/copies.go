package state

import (
	"cmp"

	"github.com/cespare/xxhash/v2"
)

// The encoder copies whatever a source has and the pool lacks, which is also true of a copy that a
// client has deleted. So a key remembers its last copy once that is gone, in a Dismissal.

// VersionBits are those of an origin that stand for the version of the source's object. The 16 above them are
// the source's mark. A client's write has the origin 0. Origins are stored, so a change here makes every pool copy its sources again.
const VersionBits = 1<<48 - 1

// MarkOf returns the mark of the source with a name. It is never zero.
func MarkOf(source string) uint64 { return (xxhash.Sum64String(source)%0xffff + 1) << 48 }

// IsFrom reports whether an origin has a source's mark.
func IsFrom(origin uint64, source string) bool { return origin&^VersionBits == MarkOf(source) }

// Preserved is what a copy keeps of its original. It is for clients and lifecycle rules alone: the
// object's own ETag still vouches for its bytes, and its own Modified still says when the key got it.
type Preserved struct {
	ETag     string `cbor:"1,keyasint,omitempty"`
	Modified int64  `cbor:"2,keyasint,omitempty"`
}

// ShownETag is the one that clients see.
func (o *Object) ShownETag() string { return cmp.Or(o.Preserved.ETag, o.ETag) }

// ShownModified is the time that clients see, and from which the object's age counts.
func (o *Object) ShownModified() int64 { return cmp.Or(o.Preserved.Modified, o.Modified) }

// IsUntouchedCopy reports whether a source wrote the object, and nobody has tagged it, locked it or brought it back since.
func (o *Object) IsUntouchedCopy(source string) bool {
	return IsFrom(o.Origin, source) && o.Stamp == o.Sequence
}

// A Dismissal is the version of a source's object that is not to be copied to a key again. It outlasts the key's bucket.
type Dismissal struct {
	Origin uint64 `cbor:"1,keyasint"`
	Time   int64  `cbor:"2,keyasint"`
}

func (k Key) dismissalRow() string { return dismissalSpace + k.Bucket + "\x00" + k.Name }

// Dismissals has a bucket's with a prefix, from a name on.
func (s State) Dismissals(bucket, prefix, from string) *Cursor[Dismissal] {
	return scan[Dismissal](s.Rows, Key{Bucket: bucket}.dismissalRow(), prefix, from)
}

// AllDismissals has those of every bucket. ParseKey reads the cursor's names.
func (s State) AllDismissals() *Cursor[Dismissal] {
	return scan[Dismissal](s.Rows, dismissalSpace, "", "")
}

// dismiss is told of a version, or nil, that anything but a new copy removes or supersedes.
func (tx *tx) dismiss(k Key, o *Object) {
	if o == nil || o.Origin == 0 || o.Superseded != 0 || tx.mirrors || tx.importing() {
		return
	}
	// As a key's versions are removed its older copies become current in turn, and the source has the newest.
	if read[Dismissal](tx, k.dismissalRow()) == nil {
		tx.put(k.dismissalRow(), Dismissal{Origin: o.Origin, Time: tx.now})
	}
}

// overrule lets a new copy in, unless the key has a dismissal that its sender has not seen.
func (tx *tx) overrule(k Key, seen uint64) Refusal {
	d := read[Dismissal](tx, k.dismissalRow())
	if d == nil {
		return accepted
	}
	if d.Origin != seen {
		return Dismissed
	}
	tx.delete(k.dismissalRow())
	return accepted
}

// SetDismissal changes the origin of a key's dismissal from Old to New, where 0 stands for none.
type SetDismissal struct {
	Key Key    `cbor:"1,keyasint"`
	Old uint64 `cbor:"2,keyasint,omitempty"`
	New uint64 `cbor:"3,keyasint,omitempty"`
	// Expect goes with New. It is the stamp that the key must have, with 0 for none.
	Expect uint64 `cbor:"4,keyasint,omitempty"`
}

func (c *SetDismissal) run(tx *tx) Refusal {
	row := c.Key.dismissalRow()
	switch {
	case readOrZero[Dismissal](tx, row).Origin != c.Old:
		return Changed
	case c.New == 0:
		tx.delete(row)
	case StampOf(read[Object](tx, c.Key.row())) != c.Expect:
		return Changed
	default:
		tx.put(row, Dismissal{Origin: c.New, Time: tx.now})
	}
	return accepted
}
