package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/register"
	"github.com/lrcpool/lrcpool/internal/scan"
)

// CreateUpload starts a multipart upload, which any process may continue.
func (s *Store) CreateUpload(ctx context.Context, bucket, name string, attributes Attributes) (Upload, error) {
	if err := checkObject(bucket, name); err != nil {
		return Upload{}, err
	}
	if _, err := s.HeadBucket(ctx, bucket); err != nil {
		return Upload{}, err
	}
	r, err := s.Registers.Set(ctx, format.KindInline, format.RecordBody{Key: format.UploadKey(format.ObjectKey(bucket, name), format.NewID(s.pool.Now())), Attributes: attributes})
	if err != nil {
		return Upload{}, err
	}
	// A deletion of the bucket either has seen this upload, or shows now.
	if err = s.requireBucket(ctx, bucket); errors.Is(err, ErrNoBucket) {
		_ = s.EndUpload(ctx, r.Key) // nobody knows its id, and a collection aborts it otherwise
	}
	return uploadOf(r), err
}

func uploadOf(r *format.Record) Upload {
	object, id, _ := r.Key.Upload()
	_, name := object.Object()
	return Upload{Key: name, ID: id, Started: r.Time(), Attributes: r.Attributes.Clone()}
}

// GetUpload returns an upload in progress, or ErrNoUpload.
func (s *Store) GetUpload(ctx context.Context, bucket, name, id string) (Upload, error) {
	if err := checkObject(bucket, name); err != nil {
		return Upload{}, err
	}
	if len(id) != format.UploadIDLength || !format.IsHex(id) {
		return Upload{}, s.blameBucket(ctx, bucket, ErrNoUpload)
	}
	k := format.UploadKey(format.ObjectKey(bucket, name), id)
	r, err := s.Registers.Read(ctx, k.Dir())
	if err = cmp.Or(err, r.Require(k, ErrNoUpload)); err != nil {
		return Upload{}, s.blameBucket(ctx, bucket, err)
	}
	return uploadOf(r.Record), nil
}

// PutPart stores or replaces one part, as Put does an object.
func (s *Store) PutPart(ctx context.Context, bucket, name, id string, number int, body io.Reader, size int64, options PutOptions) (Part, error) {
	if number < 1 || number > format.MaxPartNumber {
		return Part{}, fmt.Errorf("%w: part number %d: use 1 to %d", ErrInvalid, number, format.MaxPartNumber)
	}
	if _, err := s.GetUpload(ctx, bucket, name, id); err != nil {
		return Part{}, err
	}
	in := intake{key: format.PartKey(id, number), body: body, size: size, PutOptions: options, home: format.ObjectKey(bucket, name), uploadID: id}
	r, err := s.put(ctx, in, func() error { return nil })
	if err != nil {
		return Part{}, err
	}
	return partOf(r), nil
}

func partOf(r *format.Record) Part {
	return Part{format.PartNumber(r.Key), r.Size, r.ETag, r.Time(), r.Attributes.Checksum}
}

// ListParts returns up to limit parts with numbers above after.
func (s *Store) ListParts(ctx context.Context, bucket, name, id string, after, limit int) (parts []Part, more bool, err error) {
	if _, err := s.GetUpload(ctx, bucket, name, id); err != nil {
		return nil, false, err
	}
	entries, err := s.scanParts(ctx, id, min(max(0, after), format.MaxPartNumber)+1, max(0, limit)+1)
	if err != nil {
		return nil, false, err
	}
	if more = len(entries) > limit; more {
		entries = entries[:len(entries)-1]
	}
	if err := fn.Each(ctx, entries, s.Registers.FetchBody); err != nil {
		return nil, false, err
	}
	return fn.Map(entries, func(entry register.Entry) Part { return partOf(entry.Record) }), more, nil
}

func (s *Store) scanParts(ctx context.Context, id string, first, limit int) (entries []register.Entry, err error) {
	err = scan.New(s.Registers, format.PartsKey(id), format.PartKey(id, first), limit).Each(ctx, func(entry register.Entry) (bool, error) {
		entries = append(entries, entry)
		return len(entries) < limit, nil
	})
	return entries, err
}

// ListUploads returns one page of a bucket's uploads in progress.
func (s *Store) ListUploads(ctx context.Context, bucket string, options UploadListOptions) (UploadListing, error) {
	if err := options.check(bucket); err != nil {
		return UploadListing{}, err
	}
	base := format.UploadsKey(bucket, "")
	floor := base
	if options.After != "" && options.AfterID != "" {
		floor += format.Key(options.After + "\x00" + options.AfterID + "\x00")
	} else if options.After != "" {
		floor += format.Key(options.After + "\x01")
	}
	scanner := scan.New(s.Registers, format.UploadsKey(bucket, options.Prefix), floor, options.Limit)
	page, err := takePage(ctx, scanner, base, options.ListOptions, func(k format.Key) string {
		return string(k[len(base):max(len(base), len(k)-format.UploadIDLength-1)])
	})
	if err != nil {
		return UploadListing{}, err
	}
	if err := fn.Each(ctx, page.entries, s.Registers.FetchBody); err != nil {
		return UploadListing{}, err
	}
	listing := UploadListing{Prefixes: page.prefixes, Next: page.next}
	listing.Uploads = fn.Map(page.entries, func(entry register.Entry) Upload { return uploadOf(entry.Record) })
	if page.next != "" && page.endsInKey {
		listing.NextID = listing.Uploads[len(listing.Uploads)-1].ID
	}
	return listing, s.requireBucket(ctx, bucket)
}

// AbortUpload ends an upload. A collection removes its parts.
func (s *Store) AbortUpload(ctx context.Context, bucket, name, id string) error {
	// One whose record cannot be read must be able to end too.
	if _, err := s.GetUpload(ctx, bucket, name, id); err != nil && !errors.Is(err, register.ErrUnreadable) {
		return err
	}
	return s.EndUpload(ctx, format.UploadKey(format.ObjectKey(bucket, name), id))
}

func (s *Store) EndUpload(ctx context.Context, upload format.Key) error {
	_, err := s.Registers.Set(ctx, format.KindDeleted, format.RecordBody{Key: upload})
	return err
}

// abortUploads ends the uploads of a bucket whose deletion is unfinished. No successor
// is created before that changes, so an upload that was seen until then is not the successor's.
func (s *Store) abortUploads(ctx context.Context, bucket string, deletion format.Head) error {
	return scan.New(s.Registers, format.UploadsKey(bucket, ""), "", member.PageLimit).Each(ctx, func(entry register.Entry) (bool, error) {
		if top, err := s.Registers.Newest(ctx, format.BucketKey(bucket).Dir()); err != nil || top != deletion {
			return false, err
		}
		return true, s.EndUpload(ctx, entry.Key)
	})
}
