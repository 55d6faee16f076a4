package catalogue

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/quorum"
)

// A Tree is the catalogue as one root has it. It can be read for the grace period after that is replaced.
type Tree struct {
	root
	// Stamp is the root's, and zero if the pool has never had one.
	format.Stamp
	// Unsettled: the root could not be brought to a write quorum.
	Unsettled bool

	c *Catalogue
	// These are from before the root was read.
	view       *quorum.View
	generation uint64
	read       quorum.Instant
}

func (t *Tree) Exists() bool { return t.Stamp != format.Stamp{} }

// InTime fails if records were read so long before the tree that an entry may have given way to a newer one since.
func (t *Tree) InTime(began quorum.Instant) error {
	if !t.Exists() {
		return nil
	}
	return t.c.rs.Pool.Outlived(began)
}

// Find returns a key's entry, or nil.
func (t *Tree) Find(ctx context.Context, k format.Key) (*Entry, error) {
	if e, err := t.Seek(ctx, k, nil); e == nil || e.Key == k {
		return e, err
	}
	return nil, nil
}

// Over returns the entry that hides a key's record, or nil.
func (t *Tree) Over(ctx context.Context, k format.Key, loose format.Head) (*Entry, error) {
	if loose.Version > t.Ceiling || len(k) > format.CutLength {
		return nil, nil
	}
	e, err := t.Find(ctx, k)
	if !e.Hides(loose) {
		return nil, err
	}
	return e, nil
}

// covering is the index of the ref that has a key, or the first one after it.
func covering(refs []ref, k format.Key) int {
	i, _ := slices.BinarySearchFunc(refs, k, func(r ref, k format.Key) int { return cmp.Compare(r.Last, k) })
	return i
}

// Seek returns the first entry from floor on, or nil. Entries are shared, and must not be changed.
// If next is set it says where the caller would seek after a key, or "", and those tables are fetched too.
func (t *Tree) Seek(ctx context.Context, floor format.Key, next func(format.Key) format.Key) (*Entry, error) {
	for refs := t.Refs; ; {
		if refs = refs[covering(refs, floor):]; len(refs) == 0 {
			return nil, nil
		}
		if next != nil && refs[0].Height == 0 && !t.c.tables.Contains(refs[0].ID) {
			t.fetchAhead(ctx, refs, next)
		}
		found, err := t.c.readTable(ctx, refs[0])
		if err != nil {
			return nil, err
		}
		i, _ := slices.BinarySearchFunc(found.Entries, floor, func(e Entry, k format.Key) int { return cmp.Compare(e.Key, k) })
		if refs = found.Refs; i < len(found.Entries) {
			return &found.Entries[i], nil
		}
	}
}

func (t *Tree) fetchAhead(ctx context.Context, refs []ref, next func(format.Key) format.Key) {
	wanted := []ref{refs[0]}
	for floor := next(refs[0].Last); floor != "" && len(wanted) < fn.AtOnce; floor = next(refs[0].Last) {
		if refs = refs[covering(refs, floor):]; len(refs) == 0 {
			break
		}
		wanted = append(wanted, refs[0])
	}
	// A failure shows when the table is needed.
	_ = fn.Each(ctx, wanted, func(ctx context.Context, r *ref) error { _, err := t.c.readTable(ctx, *r); return err })
}

// SameTables reports whether two trees differ in nothing but their stamps.
func (t *Tree) SameTables(other *Tree) bool {
	return slices.Equal(t.Refs, other.Refs) && slices.Equal(t.Claims, other.Claims)
}

// Walk visits every table. The calls do not overlap, and have no order.
func (t *Tree) Walk(ctx context.Context, visit func(table uint64, entries []Entry)) error {
	for _, cl := range t.Claims {
		visit(cl.Table.ID, nil)
	}
	var mu sync.Mutex
	var walk func(context.Context, []ref) error
	walk = func(ctx context.Context, refs []ref) error {
		return atLevel(ctx, refs, refs, func(ctx context.Context, r *ref) error {
			found, err := t.c.readTable(ctx, *r)
			if err != nil {
				return err
			}
			mu.Lock()
			visit(r.ID, found.Entries)
			mu.Unlock()
			return walk(ctx, found.Refs)
		})
	}
	return walk(ctx, t.Refs)
}

// atLevel works on a few items at a time if refs are to entries. Higher ones take turns, which bounds memory.
func atLevel[T any](ctx context.Context, refs []ref, items []T, do func(context.Context, *T) error) (err error) {
	if len(refs) > 0 && refs[0].Height == 0 {
		return fn.Each(ctx, items, do)
	}
	for i := 0; i < len(items) && err == nil; i++ {
		err = do(ctx, &items[i])
	}
	return err
}
