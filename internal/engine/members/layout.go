package members

import (
	"fmt"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// A Layout is a code and the members that hold its shards. It never changes.
type Layout struct {
	ID format.LayoutID
	// Code goes by the members' positions, which are Positions.
	Code      *coder.Code
	Positions format.Positions
	BlockSize int
}

func newLayout(id format.LayoutID, code *coder.Code, positions []int, blockSize int) (*Layout, error) {
	code, err := code.Renumbered(positions)
	if err != nil {
		return nil, err
	}
	return &Layout{ID: id, Code: code, Positions: format.PositionsIn(positions), BlockSize: blockSize}, nil
}

// StoredLayout is that of one of a descriptor's codes.
func StoredLayout(stored format.Code) (*Layout, error) {
	code, err := coder.New(stored.Resolved)
	if err != nil {
		return nil, fmt.Errorf("the stored code: %w", err)
	}
	return newLayout(format.LayoutID{Code: stored.ID}, code, stored.Members(), stored.BlockSize)
}

// Layout returns the one that a blob was written by.
func (s *Set) Layout(id format.LayoutID) (*Layout, error) {
	stored := s.layouts[id.Code]
	if stored == nil {
		return nil, fmt.Errorf("%w: a blob has the code %x, which the pool's descriptor lacks", format.ErrDamaged, id.Code)
	}
	if !id.IsTemporary() {
		return stored, nil
	}
	if known, ok := s.temporary.Get(id); ok {
		return known, nil
	}
	code, err := coder.Parity(id.Temporary.Count())
	if err != nil {
		return nil, fmt.Errorf("%w: a blob's temporary layout: %w", format.ErrDamaged, err)
	}
	layout, err := newLayout(id, code, id.Temporary.List(), stored.BlockSize)
	if err == nil {
		s.temporary.Add(id, layout)
	}
	return layout, err
}

// Holders returns the positions that have a shard of a complete blob. For a layout that is not known it is all of them.
func (s *Set) Holders(id format.LayoutID) format.Positions {
	layout, err := s.Layout(id)
	if err != nil {
		return s.All()
	}
	return layout.Positions
}

// Decodes reports whether some members' shards give a blob of that layout.
func (s *Set) Decodes(id format.LayoutID, among format.Positions) bool {
	layout, err := s.Layout(id)
	return err == nil && layout.Decodes(among)
}

// Decodes reports whether some members' shards give a blob.
func (l *Layout) Decodes(among format.Positions) bool { return l.Code.Recoverable(among.List()) }

// WriteQuorum is how many members must have their shards of a new blob.
func (l *Layout) WriteQuorum() int { return pool.WriteQuorum(l.Code.N(), l.Code.D()) }

// TemporaryQuorum is how many of its members must be in reach for a temporary layout.
func (l *Layout) TemporaryQuorum() int { return pool.TemporaryQuorum(l.Code.N(), l.Code.D()) }

// Tolerance is how many more losses a blob is sure to survive, if some members have their shards. It may be negative.
func (l *Layout) Tolerance(among format.Positions) int {
	return l.Code.D() - 1 - l.Positions.Without(among).Count()
}
