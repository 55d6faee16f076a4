package store

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/lrcpool/lrcpool/internal/catalogue"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
)

// Object is one version of an object. It stays readable for the pool's grace
// period after it is overwritten or deleted.
type Object struct {
	ObjectInfo
	Attributes
	// Parts is nil unless the object came from a multipart upload.
	Parts []Part

	store  *Store
	record *format.Record
	// The bytes are those of holder from offset on. That is the record, or a pack's.
	holder *format.Record
	offset int64
	ahead  *readAhead
	// twin is the record that was folded into the pack, if it is still there.
	twin *format.Record
	// unsettled: a later read may find an older version.
	unsettled bool
}

func (s *Store) object(r *format.Record) *Object {
	_, name := r.Key.Object()
	o := &Object{ObjectInfo: objectInfo(r.Head, name), Attributes: r.Attributes.Clone(), store: s, record: r, holder: r}
	o.Parts = fn.Map(r.Parts, func(p format.StoredPart) Part { return Part{p.Number, p.Size, p.ETag, o.Modified, p.Checksum} })
	return o
}

func (s *Store) packedObject(e *catalogue.Entry) (*Object, error) {
	attributes, err := e.Attributes()
	if err != nil {
		return nil, err
	}
	o := s.object(&format.Record{Head: e.Head(), RecordBody: format.RecordBody{Key: e.Key, Attributes: attributes}})
	o.holder, o.offset = s.Catalogue.PackOf(e), e.Offset
	return o, nil
}

// Get returns the current version of an object. It reads no shard.
func (s *Store) Get(ctx context.Context, bucket, name string) (*Object, error) {
	return s.GetAhead(ctx, bucket, name, func(ObjectInfo) (int64, int64) { return 0, 0 })
}

// GetAhead is Get for a caller who will Open the object under the same ctx. span is shown the
// probable version, and the bytes that it names are fetched meanwhile, which saves a round trip.
func (s *Store) GetAhead(ctx context.Context, bucket, name string, span func(ObjectInfo) (offset, length int64)) (*Object, error) {
	if err := checkObject(bucket, name); err != nil {
		return nil, err
	}
	// This only fills the cache. Whether the bucket exists is asked again after the read.
	bucketSeen := s.warmBucket(ctx, bucket)
	o, err := s.readObject(ctx, format.ObjectKey(bucket, name), func(h format.Head) (int64, int64) { return span(objectInfo(h, name)) })
	if bucketSeen(); err != nil {
		return nil, s.blameBucket(ctx, bucket, err)
	}
	if err := s.KeepBucket(ctx, bucket); err != nil {
		return nil, err
	}
	return o, nil
}

// readObject reads the key's record and then its entry. While the witnesses are checked it
// fetches the table and the bytes that it will probably need.
func (s *Store) readObject(ctx context.Context, k format.Key, span func(format.Head) (offset, length int64)) (*Object, error) {
	began, warmed, ahead := s.pool.Instant(), s.Catalogue.Warm(ctx), s.newReadAhead(ctx, span)
	var guessed func() (*readAhead, error)
	loose, err := s.Registers.ReadAhead(ctx, k.Dir(), func(likely format.Head) {
		if ahead.start(k.Dir(), likely); guessed == nil {
			guessed = fn.Meanwhile(func() (*readAhead, error) { return s.openPackAhead(ctx, warmed(), k, likely, span) })
		}
	})
	var packAhead *readAhead
	if guessed != nil {
		packAhead, _ = guessed() // it is only a guess
	}
	if err != nil {
		return nil, err
	}
	e, unsettled, err := s.Catalogue.Over(ctx, k, loose.Head, began)
	var o *Object
	if e != nil {
		if o, err = s.packedObject(e); err == nil && loose.Stamp == e.Stamp && loose.ETag == e.ETag {
			o.twin = loose.Record
		}
		ahead = packAhead
	} else if err == nil {
		if err = loose.Require(k, ErrNoKey); err == nil {
			o, unsettled = s.object(loose.Record), unsettled || loose.Unsettled
		}
	}
	if err != nil {
		return nil, err
	}
	o.ahead, o.unsettled = ahead, unsettled
	return o, nil
}

func (s *Store) openPackAhead(ctx context.Context, t *catalogue.Tree, k format.Key, loose format.Head, span func(format.Head) (int64, int64)) (*readAhead, error) {
	e, err := t.Over(ctx, k, loose)
	if e == nil {
		return nil, err
	}
	pack := s.Catalogue.PackOf(e)
	ahead := s.newReadAhead(ctx, func(format.Head) (int64, int64) {
		offset, length := span(e.Head())
		return e.Offset + offset, min(length, e.Size-offset)
	})
	ahead.start(pack.ShardDir(), pack.Head)
	return ahead, nil
}

// blameBucket turns "no such key" or "no such upload" into "no such bucket" where that is the cause.
func (s *Store) blameBucket(ctx context.Context, bucket string, err error) error {
	if errors.Is(err, ErrNoKey) || errors.Is(err, ErrNoUpload) {
		if bucketErr := s.requireBucket(ctx, bucket); bucketErr != nil {
			return bucketErr
		}
	}
	return err
}

// Open reads length bytes from offset of this version of the object. It fetches
// the first stripe before it returns. A later failure is an error from Read;
// no byte is delivered before it is verified.
func (o *Object) Open(ctx context.Context, offset, length int64) (io.ReadCloser, error) {
	if offset < 0 || length < 0 || length > o.Size-offset {
		return nil, fmt.Errorf("%w: %d bytes from offset %d of an object of %d", ErrInvalid, length, offset, o.Size)
	}
	if body := o.ahead.take(o.holder, o.offset+offset, length); body != nil {
		return body, nil
	}
	body, err := o.store.Registers.OpenBytes(ctx, o.holder, o.offset+offset, length)
	if errors.Is(err, ErrUnavailable) && o.twin != nil {
		return o.store.Registers.OpenBytes(ctx, o.twin, offset, length)
	}
	return body, err
}
