package store

import (
	"context"
	"errors"

	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/state"
)

// CopyOptions go with a copy.
type CopyOptions struct {
	// FromVersion is empty for the current one.
	FromBucket, FromName, FromVersion string
	// Attributes is shown the original, perhaps several times, and returns the copy's. Its error abandons the copy.
	Attributes func(original *Object) (Attributes, error)
	// If, if set, is a condition on the object that the copy replaces.
	If Condition
}

// Copy gives a key the bytes of another, or its own with new attributes. It moves none of them, so
// the ETag, the checksum and the parts are the original's.
func (s *Store) Copy(ctx context.Context, bucket, name string, options CopyOptions) (*Object, error) {
	to, err := keyOf(bucket, name)
	from, fromErr := versionKey(options.FromBucket, options.FromName, options.FromVersion)
	if err := errors.Join(err, fromErr); err != nil {
		return nil, err
	}
	if err := s.requireRoom(ctx); err != nil {
		return nil, err
	}
	var put *state.PutObject
	outcome, err := s.change(ctx, func(v *log.View) (_ state.Command, err error) {
		put, err = s.copyOf(ctx, v, from, to, options)
		return state.Command{PutObject: put}, err
	})
	if err != nil {
		return nil, err
	}
	return s.written(ctx, outcome, to, put.Object), nil
}

func (s *Store) copyOf(ctx context.Context, v *log.View, from, to state.Key, options CopyOptions) (*state.PutObject, error) {
	original, err := s.objectIn(ctx, v, from)
	if err != nil {
		return nil, err
	}
	// A copy is locked only if its own request or bucket says so.
	original.Lock = Lock{}
	row := *original.row
	row.Modified, row.Preserved.Modified, row.Origin, row.UploadID = 0, 0, 0, ""
	row.Attributes, err = options.Attributes(original)
	if err != nil {
		return nil, err
	}
	row.Attributes.Checksum = original.Checksum
	expect, err := options.If.expect(ctx, v, to)
	return &state.PutObject{Key: to, Object: row, Expect: expect, From: &state.Original{Key: from, Stamp: original.row.Stamp}}, err
}
