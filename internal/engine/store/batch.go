package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/lrcpool/lrcpool/internal/engine/blobs"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// MaxPacked is the largest object that Hold takes.
const MaxPacked = 4 << 20

// A pack and its entry take about three requests to each member, and are worth those for fewestPacked objects.
const fewestPacked = 12

// A Deletion is one key of a batch.
type Deletion struct {
	// Without a VersionID, a bucket that has had versioning gets a delete marker.
	Name, VersionID string
	// If may be nil.
	If               Condition
	BypassGovernance bool
}

// Deleted is the outcome of a Deletion.
type Deleted struct {
	Err error
	// VersionID is that of the version which was removed, or of the delete marker which was added. It is empty in a bucket that never had versioning.
	VersionID string
	Marker    bool
}

// Delete removes an object, if there is one.
func (s *Store) Delete(ctx context.Context, bucket, name string) error {
	return s.DeleteIf(ctx, bucket, name, nil)
}

// DeleteIf is Delete under a condition, which may be nil.
func (s *Store) DeleteIf(ctx context.Context, bucket, name string, c Condition) error {
	outcomes, err := s.DeleteAll(ctx, bucket, []Deletion{{Name: name, If: c}})
	if err != nil {
		return err
	}
	return outcomes[0].Err
}

// DeleteAll removes objects in one commit, unless conditions have to be tested again. It returns each one's outcome.
func (s *Store) DeleteAll(ctx context.Context, bucket string, deletions []Deletion) ([]Deleted, error) {
	if err := checkBucket(bucket); err != nil {
		return nil, err
	}
	b, err := s.changeAll(ctx, bucket, len(deletions), func(ctx context.Context, v *log.View, i int) (state.Command, error) {
		k, err := versionKey(bucket, deletions[i].Name, deletions[i].VersionID)
		if err != nil {
			return state.Command{}, err
		}
		expect, err := deletions[i].If.expect(ctx, v, k)
		return state.Command{DeleteObject: &state.DeleteObject{Key: k, Expect: expect, BypassGovernance: deletions[i].BypassGovernance}}, err
	})
	if err != nil {
		return nil, err
	}
	deleted := make([]Deleted, len(deletions))
	for i, result := range b.results {
		deleted[i] = Deleted{Err: b.outcomes[i], VersionID: VersionID(result.Version), Marker: result.Marker}
	}
	return deleted, nil
}

// Held is a small object that has been read, and waits in memory for its pack.
type Held struct {
	small     blobs.Small
	condition Condition
	overrules uint64
}

// Hold is the start of Put for an object of up to MaxPacked bytes. It only reads the body.
func (s *Store) Hold(bucket, name string, body io.Reader, size int64, options PutOptions) (*Held, error) {
	k, err := keyOf(bucket, name)
	if err != nil {
		return nil, err
	}
	if size > MaxPacked {
		return nil, fmt.Errorf("%w: an object of %d bytes for a pack: use at most %d", ErrInvalid, size, MaxPacked)
	}
	in, err := newIntake(body, size, options)
	if err != nil {
		return nil, err
	}
	data, err := in.toMemory()
	if err != nil {
		return nil, err
	}
	row := &state.Object{Size: size, ETag: in.etag(), Origin: options.Origin, Preserved: options.Preserved, Attributes: in.attributes}
	return &Held{small: blobs.Small{Key: k, Object: row, Data: data}, condition: options.If, overrules: options.Overrules}, nil
}

// Fills reports whether so many objects, of so many bytes in all, are enough for a PutAll.
// A few large ones may have half as much again as a pack, so that they are enough to share its requests.
func (s *Store) Fills(objects int, bytes int64) bool {
	if objects < fewestPacked {
		bytes = bytes * 2 / 3
	}
	return s.blobs.Fills(objects, bytes)
}

// PutAll stores objects of one bucket in one pack, each on its condition. It returns each one's outcome.
func (s *Store) PutAll(ctx context.Context, bucket string, objects []*Held) (outcomes []error, err error) {
	v, err := s.log.Recent(ctx)
	if err != nil {
		return nil, err
	}
	packed := fn.Filter(objects, func(o *Held) bool { return len(o.small.Data) > 0 })
	extents := map[*Held]*state.Extent{}
	var pack []state.NewBlob
	if len(packed) > 0 {
		w, places, err := s.blobs.WritePack(ctx, v, fn.Map(packed, func(o *Held) blobs.Small { return o.small }))
		if err != nil {
			return nil, err
		}
		defer func() { w.End(slices.Contains(outcomes, nil)) }()
		pack = []state.NewBlob{w.NewBlob}
		for i, o := range packed {
			extents[o] = &places[i]
		}
	}
	b, err := s.changeAll(ctx, bucket, len(objects), func(ctx context.Context, v *log.View, i int) (_ state.Command, err error) {
		o := objects[i]
		put := &state.PutObject{Key: o.small.Key, Object: *o.small.Object, Overrules: o.overrules}
		if extents[o] != nil {
			put.Object.Extent, put.New = extents[o], pack
		}
		put.Expect, err = o.condition.expect(ctx, v, put.Key)
		return state.Command{PutObject: put}, err
	})
	if err != nil {
		return nil, err
	}
	return b.outcomes, nil
}

// A batch is change for many commands of one bucket.
type batch struct {
	build func(ctx context.Context, v *log.View, i int) (state.Command, error)
	// open has the indexes of those that have no outcome yet.
	open     []int
	commands []state.Command
	outcomes []error
	results  []state.Result
}

func (s *Store) changeAll(ctx context.Context, bucket string, count int, build func(context.Context, *log.View, int) (state.Command, error)) (*batch, error) {
	b := &batch{results: make([]state.Result, count), build: build, commands: make([]state.Command, count), outcomes: make([]error, count)}
	for i := range count {
		b.open = append(b.open, i)
	}
	v, err := s.admit(ctx, func(v *log.View) error {
		if _, err := requireBucket(ctx, v, bucket); err != nil {
			return err
		}
		return b.prepare(ctx, v)
	})
	if v == nil {
		return nil, err
	}
	if _, err := requireBucket(ctx, v, bucket); err != nil {
		return nil, err
	}
	for range maxRounds {
		b.open = fn.Filter(b.open, func(i int) bool { return b.outcomes[i] == nil })
		if len(b.open) == 0 {
			return b, nil
		}
		outcome, err := s.log.Submit(ctx, fn.Map(b.open, func(i int) state.Command { return signed(ctx, b.commands[i]) })...)
		if err != nil {
			return b.give(err), nil
		}
		for at, i := range b.open {
			b.results[i], b.outcomes[i] = outcome.Results[at], explain(outcome.Results[at].Err())
		}
		b.open = fn.Filter(b.open, func(i int) bool { return errors.Is(b.outcomes[i], state.Changed) })
		_ = b.prepare(ctx, outcome.View) // the failures are among the outcomes
	}
	b.open = fn.Filter(b.open, func(i int) bool { return b.outcomes[i] == nil })
	return b.give(ErrConflict), nil
}

// prepare makes the open commands. One that cannot be made gets its outcome, and the first such is returned.
func (b *batch) prepare(ctx context.Context, v *log.View) error {
	_ = fn.Each(ctx, b.open, func(ctx context.Context, i *int) error {
		b.commands[*i], b.outcomes[*i] = b.build(ctx, v, *i)
		return nil
	})
	for _, i := range b.open {
		if b.outcomes[i] != nil {
			return b.outcomes[i]
		}
	}
	return nil
}

// give ends the open commands with an outcome.
func (b *batch) give(outcome error) *batch {
	for _, i := range b.open {
		b.outcomes[i] = outcome
	}
	return b
}
