package store

import (
	"context"
	"crypto/md5"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// MissingPartError is a part that a completion names and the upload lacks.
type MissingPartError struct{ Number int }

func (e *MissingPartError) Error() string { return fmt.Sprintf("part %d was not uploaded", e.Number) }

// A Verifier sees the parts that a completion names, perhaps several times, and may set the object's checksum.
type Verifier func(upload Upload, parts []Part, attributes *Attributes) error

// A completion is one call of CompleteUpload.
type completion struct {
	key       state.Key
	id        string
	numbers   []int
	condition Condition
	verify    Verifier
}

// CompleteUpload makes an object of the numbered parts, which must ascend. Repeating a completion succeeds
// for as long as its object is current. If the condition fails, the upload stays open. It and verify may be nil.
func (s *Store) CompleteUpload(ctx context.Context, bucket, name, id string, numbers []int, condition Condition, verify Verifier) (*Object, error) {
	k, err := keyOf(bucket, name)
	if err != nil {
		return nil, err
	}
	if len(numbers) == 0 || !slices.IsSorted(numbers) || len(slices.Compact(slices.Clone(numbers))) != len(numbers) {
		return nil, fmt.Errorf("%w: name at least one part, each once, in ascending order", ErrInvalid)
	}
	if verify == nil {
		verify = func(Upload, []Part, *Attributes) error { return nil }
	}
	c := completion{k, id, numbers, condition, verify}
	var command *state.CompleteUpload
	outcome, err := s.change(ctx, func(v *log.View) (_ state.Command, err error) {
		command, err = c.command(ctx, v)
		return state.Command{CompleteUpload: command}, err
	})
	if errors.Is(err, ErrNoUpload) {
		return c.repeat(ctx, s)
	}
	if err != nil {
		return nil, err
	}
	o := s.written(ctx, outcome, k, command.Object)
	o.PartCount = len(numbers)
	return o, nil
}

func (c completion) command(ctx context.Context, v *log.View) (*state.CompleteUpload, error) {
	u, err := requireUpload(ctx, v, c.key, c.id)
	if err != nil {
		return nil, err
	}
	parts, err := c.parts(ctx, v, u.Composite)
	if err != nil {
		return nil, err
	}
	row := state.Object{Attributes: u.Attributes.Clone(), Composite: u.Composite}
	if err := c.verify(uploadOf(u), parts, &row.Attributes); err != nil {
		return nil, err
	}
	row.Size, row.ETag = combine(parts)
	if row.Size > format.MaxObjectSize {
		return nil, fmt.Errorf("%w: the parts make %d bytes: an object has at most %d", ErrInvalid, row.Size, int64(format.MaxObjectSize))
	}
	expect, err := c.condition.expect(ctx, v, c.key)
	set, spare := v.Set(), map[int]int{}
	for _, code := range set.Descriptor.Codes {
		layout := fn.Must(set.Layout(format.LayoutID{Code: code.ID})) // the set has them all
		spare[code.ID] = layout.Code.N() - layout.WriteQuorum()
	}
	return &state.CompleteUpload{
		Key: c.key, ID: c.id, Stamp: u.Stamp, Numbers: c.numbers, Object: row, Expect: expect,
		Spare: spare,
		Empty: set.Where(func(m *members.Member) bool { return m.Status().Empty() && !m.Failing() }),
	}, err
}

// parts returns those that the completion names.
func (c completion) parts(ctx context.Context, v *log.View, composite uint64) (parts []Part, _ error) {
	for part, err := range v.Parts(composite, 0).All(ctx) {
		if err != nil {
			return nil, err
		}
		if len(parts) < len(c.numbers) && part.Number == c.numbers[len(parts)] {
			parts = append(parts, partOf(part))
		}
	}
	if len(parts) < len(c.numbers) {
		return nil, &MissingPartError{Number: c.numbers[len(parts)]}
	}
	return parts, nil
}

// combine returns the size and the ETag that S3 gives an object made of parts.
func combine(parts []Part) (size int64, etag string) {
	digest := md5.New()
	for _, part := range parts {
		raw, _ := hex.DecodeString(part.ETag) // written by PutPart
		digest.Write(raw)
		size += part.Size
	}
	return size, fmt.Sprintf("%x-%d", digest.Sum(nil), len(parts))
}

// repeat answers a completion whose upload has ended, if it ended in the current object.
func (c completion) repeat(ctx context.Context, s *Store) (*Object, error) {
	v, err := s.log.Committed(ctx)
	if err != nil {
		return nil, err
	}
	o, err := s.objectIn(ctx, v, c.key)
	if err != nil && !errors.Is(err, ErrNoKey) {
		return nil, err
	}
	if err != nil || o.row.UploadID != c.id || o.PartCount != len(c.numbers) {
		return nil, ErrNoUpload
	}
	parts, err := c.parts(ctx, v, o.row.Composite)
	if _, other := errors.AsType[*MissingPartError](err); other {
		return nil, ErrNoUpload
	} else if err != nil {
		return nil, err
	}
	if err := c.verify(Upload{Key: o.Key, ID: c.id, Started: o.Modified, Attributes: o.Clone()}, parts, new(o.Clone())); err != nil {
		return nil, err
	}
	return o, nil
}
