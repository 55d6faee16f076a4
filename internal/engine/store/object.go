package store

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"iter"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// ObjectInfo is what a listing knows of an object.
type ObjectInfo struct {
	Key  string
	Size int64
	// ETag has no quotes: an MD5 in hex, with "-N" for N parts, unless it is a preserved one.
	ETag     string
	Modified time.Time
	// These are those of its Checksum, if it has one.
	ChecksumAlgorithm, ChecksumType string
	// Origin is PutOptions.Origin.
	Origin uint64
	// Packed is set if its bytes share a blob with other objects'.
	Packed bool
	// VersionID is NullVersion unless it was written while versioning was enabled.
	VersionID string
	// Marker is set for a delete marker, and Noncurrent for any version but the latest.
	Marker, Noncurrent bool
}

func infoOf(name string, o *state.Object) ObjectInfo {
	return ObjectInfo{
		Key: name, Size: o.Size, ETag: o.ShownETag(), Modified: time.UnixMilli(o.ShownModified()), Origin: o.Origin, Packed: o.Packed(),
		ChecksumAlgorithm: o.Attributes.Checksum.Algorithm, ChecksumType: o.Attributes.Checksum.Type,
		VersionID: VersionID(o.ID()), Marker: o.Marker, Noncurrent: o.Superseded != 0,
	}
}

// Part is one part of a multipart upload, or of the object made from it.
type Part struct {
	Number   int
	Size     int64
	ETag     string
	Modified time.Time
	Checksum Checksum
}

func partOf(p *state.Part) Part {
	return Part{Number: p.Number, Size: p.Size, ETag: p.ETag, Modified: time.UnixMilli(p.Modified), Checksum: p.Checksum}
}

// Object is one version of an object. It stays readable for the pool's grace period after it is overwritten or deleted.
type Object struct {
	ObjectInfo
	Attributes
	// PartCount is zero unless the object came from a multipart upload.
	PartCount int

	bucket string
	store  *Store
	view   *log.View
	row    *state.Object
	ahead  *readAhead
}

// ObjectOf is a row of any view, current or not.
func (s *Store) ObjectOf(v *log.View, k state.Key, row *state.Object) *Object {
	return &Object{ObjectInfo: infoOf(k.Name, row), Attributes: row.Attributes, PartCount: row.PartCount, bucket: k.Bucket, store: s, view: v, row: row}
}

// Bucket is the object's, as it was when that was read or written.
func (o *Object) Bucket(ctx context.Context) (BucketInfo, error) {
	return bucketIn(ctx, o.view, o.bucket)
}

func (s *Store) objectIn(ctx context.Context, v *log.View, k state.Key) (*Object, error) {
	row, err := v.Object(ctx, k)
	if err != nil {
		return nil, err
	}
	if row == nil || row.Marker {
		return nil, whyAbsent(ctx, v, k, row)
	}
	return s.ObjectOf(v, k, row), nil
}

// Get returns the current version of an object. It reads no shard.
func (s *Store) Get(ctx context.Context, bucket, name string) (*Object, error) {
	return s.GetVersion(ctx, bucket, name, "", nil)
}

// GetVersion is Get for a version, or with "" the current one. A caller who will Open it under the same ctx can give a span. That
// is shown the probable version, and the bytes that it names are fetched while the view is confirmed, which saves a round trip.
func (s *Store) GetVersion(ctx context.Context, bucket, name, versionID string, span func(ObjectInfo) (offset, length int64)) (*Object, error) {
	k, err := versionKey(bucket, name, versionID)
	if err != nil {
		return nil, err
	}
	last := s.log.Last()
	current := fn.Meanwhile(func() (*log.View, error) { return s.log.Current(ctx) })
	var likely *Object
	if last != nil {
		// It is only a guess.
		likely, _ = s.objectIn(ctx, last, k)
	}
	if likely != nil && span != nil {
		likely.startAhead(ctx, span)
	}
	v, err := current()
	if err != nil {
		return nil, err
	}
	if likely != nil && v == last {
		return likely, nil
	}
	o, err := s.objectIn(ctx, v, k)
	if err == nil && likely != nil {
		o.ahead = likely.ahead
	}
	return o, err
}

// A readAhead is an extent that is being opened. If it is not taken it ends with its context.
type readAhead struct {
	extent state.Extent
	body   func() (io.ReadCloser, error)
}

func (o *Object) startAhead(ctx context.Context, span func(ObjectInfo) (offset, length int64)) {
	offset, length := span(o.ObjectInfo)
	if o.row.Extent == nil || length <= 0 || !o.has(offset, length) {
		return
	}
	extent := cut(*o.row.Extent, offset, length)
	o.ahead = &readAhead{extent, fn.Meanwhile(func() (io.ReadCloser, error) { return o.store.blobs.OpenCached(ctx, o.view.Set(), extent) })}
}

func (o *Object) has(offset, length int64) bool {
	return offset >= 0 && length >= 0 && length <= o.Size-offset
}

// cut returns the part of an extent that starts at offset in it, and has at most length bytes.
func cut(e state.Extent, offset, length int64) state.Extent {
	return state.Extent{Blob: e.Blob, Offset: e.Offset + offset, Length: min(length, e.Length-offset)}
}

// Open reads length bytes from offset of this version of the object. It fetches the first stripe
// before it returns. A later failure is an error from Read; no byte is delivered before it is verified.
func (o *Object) Open(ctx context.Context, offset, length int64) (io.ReadCloser, error) {
	if !o.has(offset, length) {
		return nil, fmt.Errorf("%w: %d bytes from offset %d of an object of %d", ErrInvalid, length, offset, o.Size)
	}
	switch {
	case length == 0:
		return io.NopCloser(bytes.NewReader(nil)), nil
	case o.row.Extent != nil:
		return o.openExtent(ctx, cut(*o.row.Extent, offset, length))
	case o.row.Composite != 0:
		extents, err := o.extents(ctx, offset, length)
		if err != nil {
			return nil, err
		}
		return o.store.blobs.Open(ctx, o.view.Set(), extents...)
	case int64(len(o.row.Inline)) != o.Size:
		return nil, fmt.Errorf("%w: this only describes %q; get it to read it", ErrInvalid, o.Key)
	}
	return io.NopCloser(bytes.NewReader(o.row.Inline[offset : offset+length])), nil
}

func (o *Object) openExtent(ctx context.Context, extent state.Extent) (io.ReadCloser, error) {
	if ahead := o.ahead; ahead != nil && ahead.extent == extent {
		o.ahead = nil
		// The guess may have gone by members that have left since.
		if body, err := ahead.body(); err == nil {
			return body, nil
		}
	}
	return o.store.blobs.OpenCached(ctx, o.view.Set(), extent)
}

// extents returns those of a composite's that make up a range.
func (o *Object) extents(ctx context.Context, offset, length int64) (found []state.Extent, _ error) {
	start, err := o.view.PartBefore(ctx, o.row.Composite, offset)
	if err != nil {
		return nil, err
	}
	skip := offset - start.Offset
	for part, err := range o.view.Parts(o.row.Composite, start.Number).All(ctx) {
		if err != nil {
			return nil, err
		}
		for _, e := range part.Extents {
			if skip >= e.Length {
				skip -= e.Length
				continue
			}
			e = cut(e, skip, length)
			found = append(found, e)
			skip, length = 0, length-e.Length
			if length == 0 {
				return found, nil
			}
		}
	}
	return nil, fmt.Errorf("%w: the parts of %q end before it does", state.ErrInconsistent, o.Key)
}

// Part returns one of the object's parts, and where it starts. It counts them from 1, whatever numbers they were uploaded under.
func (o *Object) Part(ctx context.Context, ordinal int) (_ Part, offset int64, _ error) {
	if ordinal < 1 || ordinal > o.PartCount {
		return Part{}, 0, fmt.Errorf("%w: part %d of an object that has %d", ErrInvalid, ordinal, o.PartCount)
	}
	start, between, err := o.view.PartNear(ctx, o.row.Composite, ordinal-1)
	if err != nil {
		return Part{}, 0, err
	}
	offset = start.Offset
	for part, err := range o.view.Parts(o.row.Composite, start.Number).All(ctx) {
		if err != nil {
			return Part{}, 0, err
		}
		if between == 0 {
			return partOf(part), offset, nil
		}
		offset += part.Size
		between--
	}
	return Part{}, 0, fmt.Errorf("%w: %q has fewer parts than its row says", state.ErrInconsistent, o.Key)
}

// Parts yields, in order, those that the object was uploaded in. A failure is the last thing that it yields.
func (o *Object) Parts(ctx context.Context) iter.Seq2[Part, error] {
	return func(yield func(Part, error) bool) {
		if o.PartCount == 0 {
			return
		}
		for part, err := range o.view.Parts(o.row.Composite, 0).All(ctx) {
			if err != nil {
				yield(Part{}, err)
			} else if !yield(partOf(part), nil) {
				return
			}
		}
	}
}
