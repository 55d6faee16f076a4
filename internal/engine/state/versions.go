package state

import (
	"cmp"
	"context"
	"encoding/binary"
	"iter"
	"math"
	"slices"
	"strings"

	"github.com/lrcpool/lrcpool/internal/fn"
)

// A key's latest version has a row that the key alone names: among the objects, or if it is a delete marker among the markers.
// So a read, a write and a listing cost the same however many versions there are. The others are in a third space, newest first.

// A Key names an object, or with a Version one of its versions.
type Key struct {
	_            struct{} `cbor:",toarray"`
	Bucket, Name string
	// Version is a version's ID or its Sequence.
	Version uint64
}

const (
	// NullVersion is the ID of the one version of a key that was written while versioning was not enabled.
	NullVersion = math.MaxUint64
	// latestMarker stands for the Version in the place of a delete marker that is the latest.
	latestMarker = math.MaxUint64 - 1
)

func (k Key) String() string { return k.Bucket + "/" + k.Name }

// At returns the key with another Version.
func (k Key) At(version uint64) Key {
	k.Version = version
	return k
}

// row is for a place, as locate returns it.
func (k Key) row() string {
	switch k.Version {
	case 0:
		return objectKey(k.Bucket, k.Name)
	case latestMarker:
		return markerSpace + k.Bucket + "\x00" + k.Name
	}
	return k.olderRows() + ordered(^k.Version)
}

func (k Key) olderRows() string {
	return olderSpace + k.Bucket + "\x00" + escapeZeros(k.Name) + "\x00\x00"
}

// nullRow has the Sequence of the null version while that is not the latest.
func (k Key) nullRow() string { return nullSpace + k.Bucket + "\x00" + k.Name }

func keyOfRow(row string) Key {
	bucket, name, _ := strings.Cut(row[1:], "\x00")
	if !strings.HasPrefix(row, olderSpace) {
		return Key{Bucket: bucket, Name: name}
	}
	end := len(name) - 2 - 8
	return Key{Bucket: bucket, Name: strings.ReplaceAll(name[:end], "\x00\xff", "\x00"), Version: ^binary.BigEndian.Uint64([]byte(name[end+2:]))}
}

// ID is the one by which clients know the version.
func (o *Object) ID() uint64 {
	if o.Named {
		return o.Sequence
	}
	return NullVersion
}

// Object returns a key's current object, or the version that it names, which may be a delete marker.
func (s State) Object(ctx context.Context, k Key) (o *Object, _ error) {
	tx := &tx{ctx: ctx, before: s}
	err := attempt(func() { _, o = tx.locate(k) })
	return o, err
}

// LatestMarker returns nil unless a key's latest version is a delete marker.
func (s State) LatestMarker(ctx context.Context, k Key) (*Object, error) {
	return get[Object](ctx, s.Rows, k.At(latestMarker).row())
}

// locate returns what a key names, or nil, and the place where that is.
func (tx *tx) locate(k Key) (place Key, _ *Object) {
	if k.Version == 0 {
		return k, read[Object](tx, k.row())
	}
	place, latest := tx.latest(k)
	if latest == nil || latest.ID() == k.Version || latest.Sequence == k.Version {
		return place, latest
	}
	if k.Version == NullVersion {
		k.Version = cmp.Or(*readOrZero[uint64](tx, k.nullRow()), NullVersion)
	}
	return k, read[Object](tx, k.row())
}

func (tx *tx) latest(k Key) (place Key, _ *Object) {
	if o := read[Object](tx, k.At(0).row()); o != nil {
		return k.At(0), o
	}
	return k.At(latestMarker), read[Object](tx, k.At(latestMarker).row())
}

// placeOf returns where a version of a key belongs.
func placeOf(k Key, o *Object) Key {
	switch {
	case o.Superseded != 0:
		return k.At(o.Sequence)
	case o.Marker:
		return k.At(latestMarker)
	}
	return k.At(0)
}

// add makes o, whose bytes are held already, a key's latest version.
func (tx *tx) add(k Key, o *Object, action Action) Refusal {
	bucket := tx.bucket(k.Bucket)
	versioning := bucket.Versioning
	if tx.recalls && versioning == Suspended {
		versioning = Enabled
	}
	if tx.recalls {
		// A restored copy counts as a client's object, or its source's next run would undo the restore.
		o.Origin = 0
	}
	if o.Origin == 0 {
		tx.dismiss(k, read[Object](tx, k.row()))
	}
	o.Stamp = tx.newStamp()
	o.Sequence, o.Named = o.Stamp, versioning == Enabled
	tx.successor = o.Sequence
	o.Superseded = 0
	// An object that is restored with its former date has its former past too.
	if !tx.recalls || o.Modified == 0 {
		o.Eclipsed, o.Promoted, o.Returns = 0, 0, nil
	}
	o.Modified = cmp.Or(o.Modified, tx.now)
	if refusal := cmp.Or(tx.lockNew(bucket, o), tx.makeWay(k, versioning)); refusal != accepted {
		return refusal
	}
	tx.setObject(k, nil, o)
	tx.recordVersion(action, k, o)
	return tx.requireRoom(k.Bucket)
}

// makeWay leaves a key with no latest version, and unless versioning is enabled with no null version.
func (tx *tx) makeWay(k Key, versioning Versioning) Refusal {
	if versioning == "" {
		return tx.remove(k, read[Object](tx, k.row()), false)
	}
	if versioning == Suspended {
		_, null := tx.locate(k.At(NullVersion))
		if refusal := tx.remove(k, null, false); refusal != accepted {
			return refusal
		}
	}
	if _, latest := tx.latest(k); latest != nil {
		older := *latest
		older.Superseded = tx.now
		tx.setObject(k, latest, &older)
	}
	return accepted
}

// remove is the one place that destroys a version, which may be nil.
func (tx *tx) remove(k Key, o *Object, bypassGovernance bool) Refusal {
	switch {
	case o == nil:
		return accepted
	case tx.by.OnlyAdds:
		return WouldDestroy
	case o.Attributes.Lock.Hold || tx.retains(o.Attributes.Lock.Retention, bypassGovernance):
		return Locked
	}
	tx.releaseBytes(o)
	tx.setObject(k, o, nil)
	return accepted
}

func (tx *tx) hasNewer(k Key, than *Object, count int) bool {
	if count == 0 {
		return true
	}
	for o, err := range scan[Object](tx.before.Rows, k.olderRows(), "", "").All(tx.ctx) {
		require(err)
		if o.Sequence <= than.Sequence {
			break
		}
		count -= fn.Indicator(!o.Marker)
		if count == 0 {
			return true
		}
	}
	return false
}

// promote follows the removal of a key's latest version.
func (tx *tx) promote(k Key) {
	_, older, err := scan[Object](tx.before.Rows, k.olderRows(), "", "").Next(tx.ctx)
	require(err)
	if older == nil {
		return
	}
	// A command that judged it as a noncurrent version must be refused now.
	latest := *older
	latest.Superseded, latest.Stamp = 0, tx.newStamp()
	latest.eclipse(Period{From: older.Superseded, Until: tx.now})
	tx.setObject(k, older, &latest)
}

// A Period does not include the time Until.
type Period struct {
	_           struct{} `cbor:",toarray"`
	From, Until int64
}

func (p Period) has(time int64) bool { return p.From <= time && time < p.Until }

// maxReturns bounds a row's size.
const maxReturns = 16

// eclipse records a period, after all earlier ones, in which the version may not have been the latest.
func (o *Object) eclipse(p Period) {
	if o.Eclipsed != 0 {
		kept := o.Returns[max(0, len(o.Returns)+1-maxReturns):]
		o.Returns = append(slices.Clip(kept), Period{From: o.Promoted, Until: p.From})
	}
	o.Eclipsed, o.Promoted = cmp.Or(o.Eclipsed, p.From), p.Until
}

// WasEclipsed reports whether the key may have had a version at a time that was newer than this one, and has been removed.
func (o *Object) WasEclipsed(time int64) bool {
	return Period{From: o.Eclipsed, Until: o.Promoted}.has(time) && !slices.ContainsFunc(o.Returns, func(p Period) bool { return p.has(time) })
}

// setObject is the one place that changes a version's row, and keeps the counts and indexes in step. Either may be nil.
func (tx *tx) setObject(k Key, old, o *Object) {
	bucket := tx.bucket(k.Bucket)
	bucket.count(old, -1)
	bucket.count(o, +1)
	tx.totals().countObject(old, -1)
	tx.totals().countObject(o, +1)
	if old != nil {
		for row := range rowsOf(k, old) {
			tx.delete(row)
		}
	}
	if o != nil {
		for row, value := range rowsOf(k, o) {
			tx.put(row, value)
		}
	}
}

// rowsOf returns a version's own row and those that point to it.
func rowsOf(k Key, o *Object) map[string]any {
	own := placeOf(k, o).row()
	all := map[string]any{own: o}
	if o.Extent != nil {
		all[holdersKey(o.Extent.Blob.ID)+own] = mark{}
	} else if o.Composite != 0 {
		all[sharersKey(o.Composite)+own] = mark{}
	} else if len(o.Inline) > 0 {
		all[holdersKey(InRows)+own] = mark{}
	}
	if o.Superseded != 0 && !o.Named {
		all[k.nullRow()] = o.Sequence
	}
	return all
}

// Versions goes through a bucket's versions by name, and each key's from the newest. It is not safe for concurrent use.
type Versions struct {
	spaces []*versionSpace
	after  Key
}

// A versionSpace is a cursor and its next row, if that has been read.
type versionSpace struct {
	*Cursor[Object]
	name string
	next *Object
}

// Versions has those with a prefix that follow a key's version, given by its Sequence, or with none all of that key's.
func (s State) Versions(prefix string, after Key) *Versions {
	from := after.Name
	base := func(space string) string { return space + after.Bucket + "\x00" }
	older := scan[Object](s.Rows, base(olderSpace), escapeZeros(prefix), after.olderRows()[len(base(olderSpace)):]+ordered(^after.Version))
	older.escaped = true
	return &Versions{after: after, spaces: []*versionSpace{
		{Cursor: scan[Object](s.Rows, base(objectSpace), prefix, from)},
		{Cursor: scan[Object](s.Rows, base(markerSpace), prefix, from)},
		{Cursor: older},
	}}
}

// Next returns the next version and its key's name, or nil at the end.
func (v *Versions) Next(ctx context.Context) (name string, _ *Object, _ error) {
	var first *versionSpace
	for _, space := range v.spaces {
		if err := v.fill(ctx, space); err != nil {
			return "", nil, err
		}
		if space.next != nil && (first == nil || space.name < first.name) {
			first = space
		}
	}
	if first == nil {
		return "", nil, nil
	}
	o := first.next
	first.next = nil
	return first.name, o, nil
}

func (v *Versions) fill(ctx context.Context, space *versionSpace) error {
	for space.next == nil {
		name, o, err := space.Next(ctx)
		if o == nil {
			return err
		}
		space.name = keyOfRow(space.base + name).Name
		if space.name != v.after.Name || o.Sequence < v.after.Version {
			space.next = o
		}
	}
	return nil
}

// SkipPrefix passes over the names that start with prefix.
func (v *Versions) SkipPrefix(prefix string) {
	for _, space := range v.spaces {
		space.SkipPrefix(prefix)
		if strings.HasPrefix(space.name, prefix) {
			space.next = nil
		}
	}
}

// KeyVersions are one key's. Older yields the noncurrent ones from the newest, and is good only until the next key is asked for.
type KeyVersions struct {
	Name   string
	Latest *Object
	Older  iter.Seq2[*Object, error]
}

// ByKey yields the remaining keys, and must not start among one's versions. A failure is the last thing that it yields.
func (v *Versions) ByKey(ctx context.Context) iter.Seq2[KeyVersions, error] {
	return func(yield func(KeyVersions, error) bool) {
		name, o, err := v.Next(ctx)
		for o != nil {
			key := KeyVersions{Name: name, Latest: o}
			name, o, err = v.Next(ctx)
			key.Older = func(yield func(*Object, error) bool) {
				for o != nil && name == key.Name {
					older := o
					name, o, err = v.Next(ctx)
					if !yield(older, nil) {
						return
					}
				}
				if err != nil {
					yield(nil, err)
				}
			}
			if !yield(key, nil) {
				return
			}
			for o != nil && name == key.Name {
				name, o, err = v.Next(ctx)
			}
		}
		if err != nil {
			yield(KeyVersions{}, err)
		}
	}
}
