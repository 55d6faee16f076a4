package admin

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// Edit is what Reconfigure does besides following the manifest's members.
type Edit struct {
	// MoveBackends records the manifest's endpoints as the backends' new ones.
	// Without it they are only this process's way of reaching them.
	MoveBackends bool
	// Replace puts spares in the place of members, by position.
	Replace map[int]pool.Location
	// AcceptLoss replaces members even if an incomplete object may need them, or too few are left to agree on that.
	AcceptLoss bool
	// Reshape follows a manifest that has another shape than the pool. Without
	// Reverse it is refused if the pool has had that shape before, since the manifest may be outdated.
	Reshape, Reverse bool
}

// edited returns the descriptor that a manifest and an edit ask for, still with
// the old epoch. Members that are new in it have Since zero.
func edited(set *members.Set, want pool.Config, edit Edit) (*format.Descriptor, error) {
	grace, err := graceSeconds(want.Grace)
	if err != nil {
		return nil, err
	}
	next, differs := set.Descriptor.Clone(), OtherShape(set.Descriptor, want)
	next.GraceSeconds, next.Groups = grace, want.GroupNames()
	switch {
	case edit.Reshape && (differs != "" || replacesTooMany(set, want)):
		err = reshape(set, next, want, edit)
	case differs != "":
		err = fmt.Errorf("%w: %s; change it back, or run \"lrcpool reshape\"", ErrReshape, differs)
	default:
		err = replace(next, want)
	}
	if err != nil {
		return nil, err
	}
	for _, position := range slices.Sorted(maps.Keys(edit.Replace)) {
		if next.Member(position) == nil {
			return nil, fmt.Errorf("%w: position %d: use one of %v", format.ErrInvalid, position, set.All().List())
		}
		if err := place(next, position, edit.Replace[position]); err != nil {
			return nil, err
		}
	}
	next.Spares = next.Unused(want.Spares)
	for _, backend := range want.Backends {
		recordBackend(next, backend, edit.MoveBackends)
	}
	return next, cmp.Or(checkShape(next), requireLeavingBackends(next, want))
}

// replace gives the target the members of a manifest that has its shape.
func replace(d *format.Descriptor, want pool.Config) error {
	positions := d.TargetCode().Members()
	for i, slot := range slotsOf(d, positions, want) {
		d.Member(positions[i]).Group = slot.Group
		// A manifest that names a former member is outdated, not a wish to go back.
		if held, ok := positionOf(d, slot.Location); ok && held == positions[i] {
			continue
		}
		if err := place(d, positions[i], slot.Location); err != nil {
			return err
		}
	}
	return nil
}

func place(d *format.Descriptor, position int, location pool.Location) error {
	m := d.Member(position)
	if m.Location == location {
		return nil
	}
	if other, ok := format.FindLocation(d.Members, location); ok {
		return fmt.Errorf("%w: %s holds position %d and cannot take position %d; list each group's members in their first order",
			ErrUnsafeEdit, location, other.Position, position)
	}
	if err := requireUnused(d, location); err != nil {
		return err
	}
	if m.Since != 0 {
		d.Retired = append(d.Retired, *m)
	}
	m.Location, m.Since = location, 0
	return nil
}

func requireUnused(d *format.Descriptor, location pool.Location) error {
	if _, ok := format.FindLocation(d.Retired, location); ok {
		return fmt.Errorf("%w: %s was replaced and cannot serve again; give it a new prefix", ErrUnsafeEdit, location)
	}
	return nil
}

// requireLeavingBackends keeps the members in reach that only a reshape's earlier layouts have.
func requireLeavingBackends(d *format.Descriptor, want pool.Config) error {
	target := d.TargetCode().Members()
	for _, m := range d.Members {
		if _, listed := want.Backend(m.Backend); !listed && !slices.Contains(target, m.Position) {
			return fmt.Errorf("%w: spec.backends lacks %q, and %s holds data until the reshape ends; keep the backend until status says that the member can go",
				ErrUnsafeEdit, m.Backend, m.Location)
		}
	}
	return nil
}

func recordBackend(d *format.Descriptor, backend pool.Backend, move bool) {
	recorded := d.Backend(backend.Name)
	if recorded == nil {
		d.Backends = append(d.Backends, format.Backend{Name: backend.Name, Endpoint: backend.Endpoint, Region: backend.Region, VirtualHost: backend.VirtualHost})
		return
	}
	if !move {
		return
	}
	if recorded.Endpoint != backend.Endpoint {
		former := slices.DeleteFunc(slices.Clone(recorded.Former), func(endpoint string) bool { return endpoint == backend.Endpoint })
		recorded.Former = append(former, recorded.Endpoint)
	}
	recorded.Endpoint, recorded.Region, recorded.VirtualHost = backend.Endpoint, backend.Region, backend.VirtualHost
}

// changes returns the positions that next gives to another bucket, those
// whose bucket it reaches at another endpoint, and those that it adds.
func changes(d *format.Descriptor, next *format.Descriptor) (replaced, moved, added format.Positions) {
	for _, m := range next.Members {
		switch old := d.Member(m.Position); {
		case old == nil:
			added.Add(m.Position)
		case m.Location != old.Location:
			replaced.Add(m.Position)
		case next.Backend(m.Backend).Endpoint != d.Backend(m.Backend).Endpoint:
			moved.Add(m.Position)
		}
	}
	return replaced, moved, added
}

// slotsOf puts a manifest's members in the order of a code's. Groups are matched by their members
// or their names if they can be, so that reordering them in the manifest changes nothing.
func slotsOf(d *format.Descriptor, positions []int, config pool.Config) []pool.Slot {
	slots := config.Slots()
	first := map[string]int{}
	for i, position := range slices.Backward(positions) {
		if m := d.Member(position); m != nil {
			first[m.Group] = i
		}
	}
	for _, group := range config.Groups {
		_, known := first[group.Name]
		if position, ok := positionOf(d, group.Members[0]); ok && !known && slices.Contains(positions, position) {
			first[group.Name], known = slices.Index(positions, position), true
		}
		if !known {
			return slots
		}
	}
	slices.SortStableFunc(slots, func(a, b pool.Slot) int { return first[a.Group] - first[b.Group] })
	return slots
}
