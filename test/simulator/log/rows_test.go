//go:build simulator

package log_test

import (
	"encoding/binary"
	"fmt"
	"maps"
	"math/bits"
	"strings"

	"github.com/fxamacker/cbor/v2"
)

// This file has the oracle's own reading of the rows. It leaves out the fields and the indexes that it does not judge.

var decoding, _ = cbor.DecOptions{ByteStringToString: cbor.ByteStringToStringAllowed}.DecMode()

type row struct {
	_       struct{} `cbor:",toarray"`
	Key     string
	Value   []byte
	Deleted bool
}

const packKind = 1

type blobRef struct {
	ID       fileID   `cbor:"1,keyasint"`
	Size     int64    `cbor:"2,keyasint"`
	Kind     int      `cbor:"3,keyasint"`
	Layout   layoutID `cbor:"4,keyasint"`
	Imported string   `cbor:"5,keyasint"`
}

func (b blobRef) name() string {
	if b.Imported != "" {
		return shardsDir + b.Imported
	}
	return fmt.Sprintf("%s%s.%x%s", blobsDir, b.ID, b.Size, b.Layout.suffix())
}

type extent struct {
	_              struct{} `cbor:",toarray"`
	Blob           blobRef
	Offset, Length int64
}

type positions [4]uint64

func (p positions) has(position int) bool { return p[position/64]>>(position%64)&1 == 1 }

func (p positions) list() (all []int) {
	for word, set := range p {
		for ; set != 0; set &= set - 1 {
			all = append(all, word*64+bits.TrailingZeros64(set))
		}
	}
	return all
}

type blobRow struct {
	Ref     blobRef   `cbor:"1,keyasint"`
	Payload int64     `cbor:"2,keyasint"`
	Holders int64     `cbor:"4,keyasint"`
	Live    int64     `cbor:"5,keyasint"`
	Lacking positions `cbor:"7,keyasint"`
	Damaged positions `cbor:"8,keyasint"`
	Lost    bool      `cbor:"9,keyasint"`
	Trashed bool      `cbor:"10,keyasint"`

	RecodedFrom *blobRef `cbor:"12,keyasint"`

	name string
}

func (b *blobRow) complete() bool { return b.Lacking == positions{} && b.Damaged == positions{} }

type objectRow struct {
	Stamp     uint64  `cbor:"1,keyasint"`
	Origin    uint64  `cbor:"5,keyasint"`
	Size      int64   `cbor:"2,keyasint"`
	ETag      string  `cbor:"3,keyasint"`
	Inline    []byte  `cbor:"7,keyasint"`
	Extent    *extent `cbor:"8,keyasint"`
	Composite uint64  `cbor:"9,keyasint"`

	Modified   int64 `cbor:"4,keyasint"`
	Attributes struct {
		Tags map[string]string `cbor:"3,keyasint"`
		Lock lock              `cbor:"5,keyasint"`
	} `cbor:"6,keyasint"`
	Sequence   uint64 `cbor:"12,keyasint"`
	Named      bool   `cbor:"13,keyasint"`
	Marker     bool   `cbor:"14,keyasint"`
	Superseded int64  `cbor:"15,keyasint"`
}

type lock struct {
	Retention retention `cbor:"1,keyasint"`
	Hold      bool      `cbor:"2,keyasint"`
}

type retention struct {
	Mode  string `cbor:"1,keyasint"`
	Until int64  `cbor:"2,keyasint"`
}

type partRow struct {
	Size    int64    `cbor:"2,keyasint"`
	Extents []extent `cbor:"6,keyasint"`
}

type uploadRow struct {
	Key struct {
		_            struct{} `cbor:",toarray"`
		Bucket, Name string
		Version      uint64
	} `cbor:"1,keyasint"`
	ID        string `cbor:"2,keyasint"`
	Started   int64  `cbor:"4,keyasint"`
	Touched   int64  `cbor:"5,keyasint"`
	Composite uint64 `cbor:"7,keyasint"`
}

type compositeRow struct {
	Holders int64 `cbor:"2,keyasint"`
}

type bucketRow struct {
	Contents  contents `cbor:"3,keyasint"`
	Settings  settings `cbor:"4,keyasint"`
	Uploading int64    `cbor:"5,keyasint"`
}

type contents struct {
	Objects         int64 `cbor:"1,keyasint"`
	Bytes           int64 `cbor:"2,keyasint"`
	Noncurrent      int64 `cbor:"3,keyasint"`
	NoncurrentBytes int64 `cbor:"4,keyasint"`
	Markers         int64 `cbor:"5,keyasint"`
}

func (c contents) with(o *objectRow) contents {
	switch {
	case o.Marker:
		c.Markers++
	case o.Superseded != 0:
		c.Noncurrent++
		c.NoncurrentBytes += o.Size
	default:
		c.Objects++
		c.Bytes += o.Size
	}
	return c
}

type settings struct {
	Versioning string           `cbor:"1,keyasint"`
	Locking    bool             `cbor:"2,keyasint"`
	Default    defaultRetention `cbor:"3,keyasint"`
	Quota      quota            `cbor:"4,keyasint"`
}

type defaultRetention struct {
	Mode string `cbor:"1,keyasint"`
	Days int    `cbor:"2,keyasint"`
}

type quota struct {
	Objects int64 `cbor:"1,keyasint"`
	Bytes   int64 `cbor:"2,keyasint"`
}

type totalsRow struct {
	Contents    contents `cbor:"2,keyasint"`
	InlineBytes int64    `cbor:"4,keyasint"`
	Packed      int64    `cbor:"5,keyasint"`
	Blobs       int64    `cbor:"6,keyasint"`
	BlobBytes   int64    `cbor:"7,keyasint"`
	DeadBytes   int64    `cbor:"8,keyasint"`
	Incomplete  int64    `cbor:"11,keyasint"`
	Lost        int64    `cbor:"12,keyasint"`
}

type trashRow struct {
	Blob   *blobRef `cbor:"3,keyasint"`
	Tables []fileID `cbor:"4,keyasint"`
	// Entries stands for all below it too.
	Entries   *entryID `cbor:"5,keyasint"`
	Condemned bool     `cbor:"10,keyasint"`
}

type upkeepRow struct {
	OldRecords bool `cbor:"20,keyasint"`
}

type fillsRow map[int]fillRow

type fillRow struct {
	Refilling bool     `cbor:"3,keyasint"`
	Drained   []string `cbor:"5,keyasint"`
}

// A state has the rows of each kind by the rest of their keys. Its maps are shared, and never changed.
type state struct {
	buckets    map[string]*bucketRow
	objects    map[string]*objectRow
	noncurrent map[string]*objectRow
	markers    map[string]*objectRow
	documents  map[string]*string
	uploads    map[string]*uploadRow
	composites map[string]*compositeRow
	parts      map[string]*partRow
	blobs      map[string]*blobRow
	totals     map[string]*totalsRow
	fills      map[string]*fillsRow
	trash      map[string]*trashRow
	upkeep     map[string]*upkeepRow
	dismissals map[string]*dismissalRow
}

// with returns the state after an entry's rows.
func (s state) with(rows []row) (state, error) {
	var failure error
	s.buckets = changed(s.buckets, 'b', rows, &failure)
	s.objects = changed(s.objects, 'o', rows, &failure)
	s.noncurrent = changed(s.noncurrent, 'v', rows, &failure)
	s.markers = changed(s.markers, 'y', rows, &failure)
	s.documents = changed(s.documents, 'f', rows, &failure)
	s.uploads = changed(s.uploads, 'u', rows, &failure)
	s.composites = changed(s.composites, 'c', rows, &failure)
	s.parts = changed(s.parts, 'p', rows, &failure)
	s.blobs = changed(s.blobs, 'x', rows, &failure)
	s.totals = changed(s.totals, 's', rows, &failure)
	s.fills = changed(s.fills, 'm', rows, &failure)
	s.trash = changed(s.trash, 't', rows, &failure)
	s.upkeep = changed(s.upkeep, 'k', rows, &failure)
	s.dismissals = changed(s.dismissals, 'j', rows, &failure)
	for _, b := range s.blobs {
		if b.name == "" {
			b.name = b.Ref.name()
		}
	}
	return s, failure
}

func changed[T any](before map[string]*T, kind byte, rows []row, failure *error) map[string]*T {
	after, shared := before, true
	for _, r := range rows {
		if r.Key[0] != kind {
			continue
		}
		if shared {
			after, shared = maps.Clone(before), false
		}
		if r.Deleted {
			delete(after, r.Key[1:])
			continue
		}
		value := new(T)
		if err := decoding.Unmarshal(r.Value, value); err != nil {
			*failure = fmt.Errorf("the row %q: %w", r.Key, err)
		}
		insert(&after, r.Key[1:], value)
	}
	return after
}

// versions yields every object and delete marker, current or not, under its bucket, a zero byte and its key.
func (s state) versions(yield func(string, *objectRow) bool) {
	for _, space := range []map[string]*objectRow{s.objects, s.markers, s.noncurrent} {
		for row, o := range space {
			key, _, _ := strings.Cut(row, "\x00\x00")
			if !yield(key, o) {
				return
			}
		}
	}
}

// extents returns those that versions and parts name, by blob.
func (s state) extents() map[fileID][]extent {
	all := map[fileID][]extent{}
	for _, o := range s.versions {
		if o.Extent != nil {
			all[o.Extent.Blob.ID] = append(all[o.Extent.Blob.ID], *o.Extent)
		}
	}
	for _, p := range s.parts {
		for _, e := range p.Extents {
			all[e.Blob.ID] = append(all[e.Blob.ID], e)
		}
	}
	return all
}

// extentsOf returns an object's, in no order.
func (s state) extentsOf(o *objectRow) (extents []extent) {
	if o.Extent != nil {
		return []extent{*o.Extent}
	}
	for key, p := range s.parts {
		if binary.BigEndian.Uint64([]byte(key)) == o.Composite {
			extents = append(extents, p.Extents...)
		}
	}
	return extents
}

// bytesOf adds up an upload's parts.
func (s state) bytesOf(u *uploadRow) (bytes int64) {
	for key, p := range s.parts {
		if binary.BigEndian.Uint64([]byte(key)) == u.Composite {
			bytes += p.Size
		}
	}
	return bytes
}

func (s state) fill(number int) fillRow { return (*s.fills[""])[number] }

func (s state) keepsOldRecords() bool { return s.upkeep[""] != nil && s.upkeep[""].OldRecords }

// live returns the blobs that some object or part names, if the state passes its audit.
func (s state) live() (live []*blobRow) {
	for _, b := range s.blobs {
		if !b.Trashed {
			live = append(live, b)
		}
	}
	return live
}

// audit counts everything again from the objects, the uploads and the parts.
func (s state) audit() error {
	var counted totalsRow
	for _, check := range []func(*totalsRow) error{s.auditObjects, s.auditBlobs} {
		if err := check(&counted); err != nil {
			return err
		}
	}
	if stored := s.totals[""]; stored != nil && *stored != counted {
		return fmt.Errorf("the totals are %+v, and the rows make %+v", *stored, counted)
	}
	return s.auditComposites()
}

func (s state) auditObjects(totals *totalsRow) error {
	buckets := map[string]contents{}
	for key, o := range s.versions {
		name, _, _ := strings.Cut(key, "\x00")
		if s.buckets[name] == nil {
			return fmt.Errorf("%q has no bucket", key)
		}
		buckets[name] = buckets[name].with(o)
		totals.Contents = totals.Contents.with(o)
		totals.InlineBytes += int64(len(o.Inline))
		if o.Extent != nil && o.Extent.Blob.Kind == packKind && o.Superseded == 0 {
			totals.Packed++
		}
	}
	uploading := map[string]int64{}
	for _, u := range s.uploads {
		uploading[u.Key.Bucket] += s.bytesOf(u)
	}
	for name, stored := range s.buckets {
		if stored.Uploading != uploading[name] {
			return fmt.Errorf("the bucket %s counts %d bytes of open uploads, and has %d", name, stored.Uploading, uploading[name])
		}
		if stored.Contents != buckets[name] {
			return fmt.Errorf("the bucket %s counts %+v, and has %+v", name, stored.Contents, buckets[name])
		}
	}
	return nil
}

func (s state) auditBlobs(totals *totalsRow) error {
	named := s.extents()
	for _, b := range s.live() {
		holders := named[b.Ref.ID]
		delete(named, b.Ref.ID)
		var live int64
		for _, e := range holders {
			live += e.Length
		}
		if len(holders) == 0 || b.Holders != int64(len(holders)) || b.Live != live {
			return fmt.Errorf("%s counts %d holders of %d bytes, and has %d of %d", b.name, b.Holders, b.Live, len(holders), live)
		}
		totals.Blobs++
		totals.BlobBytes += b.Ref.Size
		totals.DeadBytes += max(0, b.Payload-live)
		if b.Lost {
			totals.Lost++
		} else if !b.complete() {
			totals.Incomplete++
		}
	}
	for id := range named {
		return fmt.Errorf("the blob %s is named, but has no row or is in the trash", id)
	}
	return nil
}

func (s state) auditComposites() error {
	holders := map[string]int64{}
	hold := func(id uint64) { holders[string(binary.BigEndian.AppendUint64(nil, id))]++ }
	for _, o := range s.versions {
		if o.Composite != 0 {
			hold(o.Composite)
		}
	}
	for _, u := range s.uploads {
		hold(u.Composite)
	}
	if !maps.EqualFunc(s.composites, holders, func(c *compositeRow, count int64) bool { return c.Holders == count }) {
		return fmt.Errorf("the rows of %d composites do not count the holders %x", len(s.composites), holders)
	}
	for key := range s.parts {
		if s.composites[key[:8]] == nil {
			return fmt.Errorf("the part %x has no composite", key)
		}
	}
	return nil
}

func insert[K comparable, V any](m *map[K]V, key K, value V) {
	if *m == nil {
		*m = map[K]V{}
	}
	(*m)[key] = value
}
