package store

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/lrcpool/lrcpool/internal/member"
)

// checkEdit refuses an edit that endangers data.
func (s *Store) checkEdit(ctx context.Context, old, next *descriptor, health Health) error {
	replaced, moved := old.changes(next)
	if replaced.or(moved).empty() {
		return nil
	}
	// Sound members are healthy or merely behind.
	var witnesses, healthy, sound positions
	for _, n := range s.view.Load().nodes {
		state := health.Members[n.Position].State
		if moved.has(n.Position) && !replaced.has(n.Position) &&
			(state == StateForeign || state == StateUnreachable || state == StateCredentialsRefused) {
			return fmt.Errorf("%w: at the new endpoint of backend %q, %s is %s (%s); correct the endpoint or its keys",
				ErrUnsafeEdit, n.Backend, n, state, health.Members[n.Position].Detail)
		}
		if state == StateHealthy {
			healthy.add(n.Position)
		}
		if state == StateHealthy || state == StateBehind {
			sound.add(n.Position)
		}
		if sound.has(n.Position) || state == StateRebuilding && n.known().witness {
			witnesses.add(n.Position)
		}
	}
	// A gap that has no names may be on any member, which matters once a sound one leaves.
	if !sound.and(replaced).empty() && health.hasUnknownGaps() {
		return fmt.Errorf("%w: it replaces a sound member, and it is not yet known which members lack the incomplete objects; "+
			"let repair finish first", ErrUnsafeEdit)
	}
	witnesses, healthy, sound = witnesses.without(replaced), healthy.without(replaced), sound.without(replaced)
	if witnesses.count() < s.readQuorum || !s.code.Recoverable(healthy.list()) && !s.decodableDespiteGaps(sound, health) {
		return fmt.Errorf("%w: it would leave %d healthy members of %d, too few to read every object; "+
			"bring lost members back or let repair finish, and change fewer at a time", ErrUnsafeEdit, healthy.count(), s.n)
	}
	for _, position := range replaced.list() {
		if err := s.checkVacant(ctx, next.Members[position]); err != nil {
			return err
		}
	}
	return s.distrustMoved(next, moved, sound, replaced)
}

// distrustMoved has members at a new endpoint refilled, since it may serve an old
// copy of their buckets. If the other members could never suffice for that, as
// in a pool on one backend, the endpoint has to be believed.
func (s *Store) distrustMoved(next *descriptor, moved, sound, replaced positions) error {
	suffice := func(set positions) bool { return set.count() >= s.readQuorum && s.code.Recoverable(set.list()) }
	switch {
	case moved.empty():
	case suffice(sound.without(moved)):
		for _, position := range moved.list() {
			next.Members[position].Since = 0
		}
	case suffice(s.view.Load().all().without(moved.or(replaced))):
		return fmt.Errorf("%w: the %d sound members on other backends are too few to check that the new endpoint is up to date; "+
			"bring the rest back first, or replace in the same edit those that are lost for good", ErrUnsafeEdit, sound.without(moved).count())
	}
	return nil
}

func (h Health) hasUnknownGaps() bool {
	return h.IncompleteAtLeast || slices.ContainsFunc(slices.Collect(maps.Values(h.gaps)), positions.empty)
}

// decodableDespiteGaps reports whether the staying members suffice for every
// object, although what they are behind on may be on those that are leaving.
// An object that is beyond repair already does not hold the others hostage.
func (s *Store) decodableDespiteGaps(staying positions, health Health) bool {
	if health.hasUnknownGaps() || !s.code.Recoverable(staying.list()) {
		return false
	}
	all := s.view.Load().all()
	for _, lacking := range health.gaps {
		if s.code.Recoverable(all.without(lacking).list()) && !s.code.Recoverable(staying.without(lacking).list()) {
			return false
		}
	}
	return true
}

func (s *Store) checkVacant(ctx context.Context, m recordedMember) error {
	c, err := listControl(ctx, s.connect(m.Location))
	if err != nil && !errors.Is(err, member.ErrNoBucket) {
		return fmt.Errorf("%w: %s cannot be used: %w", ErrUnsafeEdit, m.Location, err)
	}
	if reason := c.foreignness(s.id, m.Position); reason != "" {
		return fmt.Errorf("%w: %s cannot be used: %s; name an empty bucket or prefix", ErrUnsafeEdit, m.Location, reason)
	}
	return nil
}
