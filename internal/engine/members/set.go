package members

import (
	"slices"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// A Set is the members of one descriptor. It never changes.
type Set struct {
	Descriptor *format.Descriptor
	// Target is the layout of new blobs. During a reshape the set also has members that only earlier layouts need.
	Target *Layout
	// Members are in the order of their positions. Retired ones held a position before, and are in the order in which they left.
	Members, Retired []*Member

	byPosition map[int]*Member
	layouts    map[int]*Layout
	temporary  *lru.Cache[format.LayoutID, *Layout]
}

func newSet(d *format.Descriptor, member func(format.Member) *Member) (*Set, error) {
	s := &Set{
		Descriptor: d, Members: fn.Map(d.Members, member), Retired: fn.Map(d.Retired, member),
		byPosition: map[int]*Member{}, layouts: map[int]*Layout{}, temporary: fn.NewCache[format.LayoutID, *Layout](64),
	}
	for _, m := range s.Members {
		s.byPosition[m.Position] = m
	}
	for _, stored := range d.Codes {
		layout, err := StoredLayout(stored)
		if err != nil {
			return nil, err
		}
		s.layouts[stored.ID] = layout
	}
	s.Target = s.layouts[d.Target]
	return s, nil
}

// Quorum is how many members must hold an entry of the log: a majority, and enough that d−1 losses leave one.
func (s *Set) Quorum() int { return pool.LogQuorum(len(s.Members), s.Target.Code.D()) }

// ReadQuorum members include one of every quorum.
func (s *Set) ReadQuorum() int { return pool.ReadQuorum(len(s.Members), s.Target.Code.D()) }

// All returns every position.
func (s *Set) All() format.Positions { return PositionsOf(s.Members) }

// Member returns the one at a position, or nil.
func (s *Set) Member(position int) *Member { return s.byPosition[position] }

// Predecessor returns the member that the one at a position has replaced, or nil.
func (s *Set) Predecessor(position int) *Member {
	for i, record := range slices.Backward(s.Descriptor.Retired) {
		if record.Position == position && record.Vacated == 0 {
			return s.Retired[i]
		}
	}
	return nil
}

// At returns the members at some positions. It passes over those that are vacant.
func (s *Set) At(positions format.Positions) []*Member {
	return fn.Filter(s.Members, func(m *Member) bool { return positions.Has(m.Position) })
}

// Where returns the positions of the members that match.
func (s *Set) Where(match func(*Member) bool) format.Positions {
	return PositionsOf(fn.Filter(s.Members, match))
}

// Count is how many of some members, none of which is given twice, are in the set.
func (s *Set) Count(among []*Member) (count int) {
	for _, m := range among {
		if s.byPosition[m.Position] == m {
			count++
		}
	}
	return count
}

// Statuses are by position.
type Statuses map[int]Status

// ByPosition is given the statuses of some members of one set, in the same order.
func ByPosition(members []*Member, statuses []Status) Statuses {
	all := Statuses{}
	for i, m := range members {
		all[m.Position] = statuses[i]
	}
	return all
}

// Where returns the positions whose statuses match.
func (statuses Statuses) Where(match func(Status) bool) (set format.Positions) {
	for position, status := range statuses {
		if match(status) {
			set.Add(position)
		}
	}
	return set
}

func PositionsOf(members []*Member) format.Positions {
	return format.SetOf(members, func(m *Member) int { return m.Position })
}

// Voters are the sets that must each agree to an entry. There are several while members are being changed. The last is the newest.
type Voters []*Set

// Newest is the set that blobs are written to.
func (v Voters) Newest() *Set { return v[len(v)-1] }

// Members returns those of all the sets, each once.
func (v Voters) Members() (all []*Member) {
	for _, set := range v {
		for _, m := range set.Members {
			if !slices.Contains(all, m) {
				all = append(all, m)
			}
		}
	}
	return all
}

// Quorum is a quorum of each set.
func (v Voters) Quorum() Need { return v.need((*Set).Quorum) }

// ReadQuorum is a read quorum of each set.
func (v Voters) ReadQuorum() Need { return v.need((*Set).ReadQuorum) }

func (v Voters) need(size func(*Set) int) Need {
	return func(among []*Member) (have, need int) {
		for i, set := range v {
			if i == 0 || set.Count(among)-size(set) < have-need {
				have, need = set.Count(among), size(set)
			}
		}
		return have, need
	}
}

// Same reports whether both have the same quorums.
func (v Voters) Same(other Voters) bool {
	return slices.EqualFunc(v, other, func(a, b *Set) bool { return slices.Equal(a.Members, b.Members) && a.Quorum() == b.Quorum() })
}

// A Need says how many of some members count, and how many must.
type Need func(among []*Member) (have, need int)

// Any needs so many members, whichever they are.
func Any(count int) Need { return func(among []*Member) (int, int) { return len(among), count } }

// Met reports whether the members are enough.
func (n Need) Met(among []*Member) bool {
	have, need := n(among)
	return have >= need
}
