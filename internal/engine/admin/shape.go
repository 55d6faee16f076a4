package admin

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// ErrReshape is a manifest with another shape than the pool's, given to something that does not reshape. It is an ErrMismatch.
var ErrReshape = fmt.Errorf("%w: it asks for another shape", ErrMismatch)

// OtherShape says why a manifest cannot be reached by replacing some of the target's members, or returns "".
func OtherShape(d *format.Descriptor, want pool.Config) string {
	if differs := codeDifference(d.TargetCode(), want.Code); differs != "" {
		return differs
	}
	positions := d.TargetCode().Members()
	slots := slotsOf(d, positions, want)
	if len(slots) != len(positions) {
		return fmt.Sprintf("spec.groups has %d members, and the pool has %d", len(slots), len(positions))
	}
	for i, slot := range slots {
		// Another order within a group is refused later. It gains nothing, and would have every blob recoded.
		held, ok := format.FindLocation(d.Members, slot.Location)
		if ok && (!slices.Contains(positions, held.Position) || held.Group != d.Member(positions[i]).Group) {
			return fmt.Sprintf("%s is to move to group %q", slot.Location, slot.Group)
		}
	}
	return ""
}

// codeDifference names the first field in which a manifest differs from a stored code, or returns "".
func codeDifference(code *format.Code, want coder.Params) string {
	have := code.Resolved
	differs := func(field string, wanted, stored any) string {
		return fmt.Sprintf("%s is %v, and the pool has %v", field, wanted, stored)
	}
	switch {
	case cmp.Or(want.Q, coder.DefaultQ) != have.Q:
		return differs("spec.code.q", want.Q, have.Q)
	case want.R != have.R:
		return differs("spec.code.r", want.R, have.R)
	case want.Delta != have.Delta:
		return differs("spec.code.delta", want.Delta, have.Delta)
	case want.K != have.K:
		return differs("spec.code.k", want.K, have.K)
	case want.N != have.N:
		return differs("the number of members", want.N, have.N)
	case want.Family != "" && want.Family != coder.FamilyAuto && want.Family != have.Family:
		return differs("spec.code.polynomial.family", want.Family, have.Family)
	case want.Construction != "" && want.Construction != coder.ConstructionAuto && want.Construction != have.Construction:
		return differs("spec.code.construction", want.Construction, have.Construction)
	case len(want.Coefficients) > 0 && !slices.Equal(want.Coefficients, code.Requested.Coefficients):
		return differs("spec.code.polynomial.coefficients", want.Coefficients, code.Requested.Coefficients)
	}
	return ""
}

// replacesTooMany reports whether the target's members that a manifest keeps could not decode.
func replacesTooMany(set *members.Set, want pool.Config) bool {
	var kept format.Positions
	for _, slot := range want.Slots() {
		if position, ok := positionOf(set.Descriptor, slot.Location); ok {
			kept.Add(position)
		}
	}
	return !set.Target.Decodes(kept)
}

// positionOf takes a member that was replaced for its successor: a manifest that names one is outdated.
func positionOf(d *format.Descriptor, location pool.Location) (int, bool) {
	m, ok := format.FindLocation(slices.Concat(d.Members, d.Retired), location)
	return m.Position, ok && m.Vacated == 0
}

// reshape gives d the manifest's shape as its target.
func reshape(set *members.Set, d *format.Descriptor, want pool.Config, edit Edit) error {
	if extended, err := extend(set, d, want); extended || err != nil {
		return err
	}
	for _, stored := range d.Codes {
		earlier := beforeExtension(stored, want.Code.N)
		slots := slotsOf(d, earlier.Members(), want)
		if codeDifference(&earlier, want.Code) != "" || !sitAt(d, slots, earlier.Members()) {
			continue
		}
		if !edit.Reverse {
			return fmt.Errorf("%w: it is one that the pool had before; if the manifest is not outdated, run \"lrcpool reshape\" with it", ErrReshape)
		}
		if !earlier.Closed {
			d.Target = earlier.ID
			_, err := seat(d, slots)
			return err
		}
	}
	code, err := newCode(want.Code)
	if err != nil {
		return err
	}
	code.Positions, err = seat(d, want.Slots())
	d.AddCode(code)
	return err
}

// beforeExtension returns a code as it was with n members, if groups may have been added to it since: those hold no plain bytes.
// The result is only for comparing, and is closed since no blob can be given it.
func beforeExtension(code format.Code, n int) format.Code {
	if n < code.Resolved.N && n > slices.Max(code.Resolved.DataPositions) {
		code.Positions, code.Resolved.N, code.Closed = code.Members()[:n], n, true
	}
	return code
}

func sitAt(d *format.Descriptor, slots []pool.Slot, positions []int) bool {
	return slices.EqualFunc(slots, positions, func(slot pool.Slot, position int) bool {
		held, ok := positionOf(d, slot.Location)
		return ok && held == position
	})
}

// extend lengthens the target, if the manifest only adds groups of new members and the polynomial has fibres for them.
func extend(set *members.Set, d *format.Descriptor, want pool.Config) (extended bool, _ error) {
	target, kept, added := d.TargetCode(), want, pool.Config{}
	kept.Groups, kept.Code.N = nil, target.Resolved.N
	for _, group := range want.Groups {
		isNew := len(d.Unused(group.Members)) == len(group.Members) && !slices.Contains(set.Descriptor.Groups, group.Name)
		if isNew {
			added.Groups = append(added.Groups, group)
		} else {
			kept.Groups = append(kept.Groups, group)
		}
	}
	longer, err := target.Resolved.Extended(len(added.Groups))
	if len(added.Groups) == 0 || err != nil || longer.N != want.Code.N || OtherShape(set.Descriptor, kept) != "" || replacesTooMany(set, kept) {
		return false, nil
	}
	if err := replace(d, kept); err != nil {
		return false, err
	}
	positions, err := seat(d, added.Slots())
	target.Positions = slices.Concat(target.Members(), positions)
	target.Requested, target.Resolved = want.Code, longer
	return true, err
}

// seat returns the slots' positions. Members keep theirs, and new ones take the lowest that are vacant.
func seat(d *format.Descriptor, slots []pool.Slot) (positions []int, _ error) {
	for _, slot := range slots {
		position, known := positionOf(d, slot.Location)
		if !known {
			if err := requireUnused(d, slot.Location); err != nil {
				return nil, err
			}
			position = 0
			for d.Member(position) != nil {
				position++
			}
			// The positions below it are all taken, so it is the index too.
			d.Members = slices.Insert(d.Members, position, format.Member{Position: position, Slot: slot})
		}
		if position >= format.MaxPositions {
			return nil, fmt.Errorf("%w: the old and the new shape have over %d members together; keep more of the present ones", ErrUnsafeEdit, format.MaxPositions)
		}
		if slices.Contains(positions, position) {
			return nil, fmt.Errorf("%w: spec.groups names both %s and the member that it has replaced; remove that one", ErrUnsafeEdit, d.Member(position).Location)
		}
		d.Member(position).Group = slot.Group
		positions = append(positions, position)
	}
	return positions, nil
}

// isReshaped reports whether two descriptors differ in their targets.
func isReshaped(d, next *format.Descriptor) bool {
	return d.Target != next.Target || d.TargetCode().Resolved.N != next.TargetCode().Resolved.N
}
