package store

import (
	"context"
	"encoding/hex"
	"fmt"
	"io"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/register"
)

// Put stores a body of exactly size bytes, atomically. It does not touch body
// after it returns.
func (s *Store) Put(ctx context.Context, bucket, name string, body io.Reader, size int64, options PutOptions) (*Object, error) {
	if err := checkObject(bucket, name); err != nil {
		return nil, err
	}
	admit := func() error { return s.requireBucket(ctx, bucket) }
	if err := admit(); err != nil {
		return nil, err
	}
	r, err := s.put(ctx, intake{key: format.ObjectKey(bucket, name), body: body, size: size, PutOptions: options}, admit)
	if err != nil {
		return nil, err
	}
	return s.published(ctx, bucket, r)
}

// published ends the write of an object.
func (s *Store) published(ctx context.Context, bucket string, r *format.Record) (*Object, error) {
	if err := s.KeepBucket(ctx, bucket); err != nil {
		return nil, err
	}
	return s.object(r), nil
}

// Delete removes an object. It records the deletion even if the key seems absent,
// which hides most earlier writes that failed. One that it did not see and that
// has a higher version may still take effect later, as any failed write may.
func (s *Store) Delete(ctx context.Context, bucket, name string) error {
	if err := checkObject(bucket, name); err != nil {
		return err
	}
	if err := s.requireBucket(ctx, bucket); err != nil {
		return err
	}
	if _, err := s.Registers.Set(ctx, format.KindDeleted, format.RecordBody{Key: format.ObjectKey(bucket, name)}); err != nil {
		return err
	}
	return s.requireBucket(ctx, bucket)
}

// Deleter returns a function that deletes one of the named objects, and may be called
// concurrently. Unlike Delete it writes nothing for a key whose deletion has settled.
func (s *Store) Deleter(ctx context.Context, bucket string, names []string) (func(ctx context.Context, name string) error, error) {
	if err := s.requireBucket(ctx, bucket); err != nil {
		return nil, err
	}
	keys := fn.Map(names, func(name string) format.Key { return format.ObjectKey(bucket, name) })
	began := s.pool.Instant()
	batch, err := s.Registers.NewBatch(ctx, format.ObjectKey(bucket, ""), keys)
	return func(ctx context.Context, name string) error {
		if err := checkObject(bucket, name); err != nil {
			return err
		}
		k := format.ObjectKey(bucket, name)
		// What is left of a collected deletion may be older than a packed object.
		final := func(deletion format.Head) bool {
			current, err := s.Catalogue.Current(ctx, k.Dir(), deletion, began)
			return err == nil && !current.Live()
		}
		if err := batch.Delete(ctx, k, final); err != nil {
			return err
		}
		return s.requireBucket(ctx, bucket)
	}, err
}

// An intake is one body on its way into the pool.
type intake struct {
	key  format.Key
	body io.Reader
	size int64
	PutOptions
	// home and uploadID are set for a part.
	home     format.Key
	uploadID string
}

// put stores the body's shards and then commits its record. admit runs before
// the commit, when the members have just been checked.
func (s *Store) put(ctx context.Context, in intake, admit func() error) (*format.Record, error) {
	if in.size < 0 || in.size > format.MaxObjectSize {
		return nil, fmt.Errorf("%w: a size of %d bytes: use 0 to %d", ErrInvalid, in.size, int64(format.MaxObjectSize))
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	checked, err := s.checkEarly(ctx, in.key, in.If)
	if err != nil {
		return nil, err
	}
	w, err := s.Registers.BeginWrite(ctx)
	if err != nil {
		return nil, err
	}
	defer w.Release()
	var previous *register.Lookup
	if in.If == nil && in.Replaces == nil {
		previous = s.Registers.LookUp(ctx, in.key.Dir()) // while the shards upload
	}

	writer := format.Random64()
	k, body := s.layOut(in, writer)
	digest, err := w.TakeIn(ctx, in.body, in.size, &body)
	if err != nil {
		return nil, err
	}
	if in.Verify != nil {
		if err := in.Verify(digest, &body.Attributes); err != nil {
			return nil, err
		}
	}
	h, condition := format.Head{Stamp: format.Stamp{Writer: writer}, Kind: k}, s.condition(in.PutOptions)
	switch {
	case condition != nil:
		err = checked()
	case in.Replaces != nil:
		h, err = s.stampYielding(ctx, w, in, writer, k)
	default:
		h, err = w.StampAfter(ctx, previous, writer, k)
	}
	if err != nil {
		return nil, err
	}
	if err := admit(); err != nil {
		return nil, err
	}
	if in.uploadID != "" {
		body.Attributes = format.Attributes{Checksum: body.Attributes.Checksum}
	}
	h.Size, h.ETag, h.Origin = in.size, hex.EncodeToString(digest), in.Origin
	if condition != nil {
		return s.Proposer.Commit(ctx, w, h, body, condition.on(in.key))
	}
	return w.Commit(ctx, h, body)
}

// stampYielding shows the caller the object that is there now.
func (s *Store) stampYielding(ctx context.Context, w *register.Write, in intake, writer uint64, k format.Kind) (format.Head, error) {
	looked := s.pool.Instant()
	current, err := s.Registers.Newest(ctx, in.key.Dir())
	if err == nil && current.Live() {
		_, name := in.key.Object()
		err = in.Replaces(objectInfo(current, name))
	}
	return w.StampNextTo(current, looked, writer, k), err
}

// layOut decides where the bytes go. Segments are whole stripes, but for the last.
func (s *Store) layOut(in intake, writer uint64) (format.Kind, format.RecordBody) {
	body := format.RecordBody{Key: in.key, Home: in.home, Attributes: in.Attributes.Clone()}
	most := max(1, s.pool.Options.SegmentSize/s.Registers.Shards.StripeSize()) * s.Registers.Shards.StripeSize()
	family := format.Hex64(writer)
	switch {
	case in.uploadID != "":
		family = in.uploadID + "." + family
	case in.size <= format.InlineLimit:
		body.Inline = make([]byte, in.size)
		return format.KindInline, body
	case in.size <= most:
		body.Segments = []format.Segment{{ID: family, Size: in.size}}
		return format.KindSingle, body
	}
	for offset := int64(0); offset < in.size; offset += most {
		id := fmt.Sprintf("%s.%x", family, len(body.Segments))
		body.Segments = append(body.Segments, format.Segment{ID: id, Size: min(most, in.size-offset)})
	}
	return format.KindMulti, body
}
