package state

import (
	"context"
	"errors"
	"fmt"
	"reflect"
)

// ErrInconsistent is rows that contradict each other, which only a fault of the program can cause.
var ErrInconsistent = errors.New("the pool's rows do not add up")

// Audit reads every row of objects, parts, blobs and the trash, and counts the totals again. Rows that
// had gone missing would make the files that they name look like orphans.
func (s State) Audit(ctx context.Context) error {
	want, err := s.Totals(ctx)
	if err != nil {
		return err
	}
	got := Totals{Stamp: want.Stamp}
	// Each extent is counted once where it is named, and taken off where its blob counts it.
	var unheld int64
	countVersion := func(o *Object) {
		got.countObject(o, +1)
		unheld += int64(len(o.asParts()))
	}
	err = errors.Join(
		s.EachVersion(ctx, countVersion),
		visitAll(ctx, s, partSpace, func(p *Part) { unheld += int64(len(p.Extents)) }),
		visitAll(ctx, s, blobSpace, func(b *Blob) {
			got.countBlob(b, +1)
			unheld -= b.Holders
		}),
		visitAll(ctx, s, trashSpace, func(t *Trash) { got.countTrash(t, +1) }),
	)
	switch {
	case err != nil:
		return err
	case !reflect.DeepEqual(got, want):
		return fmt.Errorf("%w: they make %+v, and the totals are %+v", ErrInconsistent, got, want)
	case unheld != 0:
		return fmt.Errorf("%w: blobs' counts of holders are off by %d", ErrInconsistent, -unheld)
	}
	return nil
}

// EachVersion visits those of every bucket, current or not, and the delete markers.
func (s State) EachVersion(ctx context.Context, visit func(*Object)) error {
	return errors.Join(visitAll(ctx, s, objectSpace, visit), visitAll(ctx, s, markerSpace, visit), visitAll(ctx, s, olderSpace, visit))
}

func visitAll[T any](ctx context.Context, s State, space string, visit func(*T)) error {
	for value, err := range scan[T](s.Rows, space, "", "").All(ctx) {
		if err != nil {
			return err
		}
		visit(value)
	}
	return nil
}
