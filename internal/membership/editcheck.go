package membership

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/register"
)

// checkEdit refuses an edit that endangers data.
func (a *Admin) checkEdit(ctx context.Context, old, next *format.Descriptor, health Health, acceptLoss bool) error {
	replaced, moved := changes(old, next)
	if replaced.Or(moved).Empty() {
		return nil
	}
	for _, m := range health.Members {
		if moved.Without(replaced).Has(m.Position) && (m.State == quorum.StateForeign || m.State == quorum.StateUnreachable || m.State == quorum.StateCredentialsRefused || m.State.Impaired()) {
			return fmt.Errorf("%w: at the new endpoint of backend %q, %s is %s (%s); correct the endpoint or its keys",
				ErrUnsafeEdit, m.Backend, m.Location, m.State, m.Detail)
		}
	}
	in := func(state quorum.State) format.Positions {
		return format.Where(health.Members, func(m MemberHealth) bool { return m.holding == state })
	}
	// Sound members are healthy or merely behind.
	healthy, sound := in(quorum.StateHealthy), in(quorum.StateHealthy).Or(in(quorum.StateBehind))
	witnesses := sound.Or(in(quorum.StateRebuilding)).And(format.Where(a.pool.View().Members, func(n *quorum.Member) bool { return n.Status().Witness }))
	planned := !replaced.And(sound).Empty()
	witnesses, healthy, sound = witnesses.Without(replaced), healthy.Without(replaced), sound.Without(replaced)
	if witnesses.Count() < a.pool.ReadQuorum || !a.pool.Code.Recoverable(sound.List()) {
		return fmt.Errorf("%w: it would leave %d healthy members of %d, too few to read every object; "+
			"bring lost members back or let repair finish, and change fewer at a time", ErrUnsafeEdit, healthy.Count(), a.pool.N)
	}
	for _, position := range replaced.List() {
		if err := a.checkVacant(ctx, next.Members[position]); err != nil {
			return err
		}
	}
	// An acknowledged object is on a write quorum, and so can do without this many, unless a refill had to
	// leave it out and its member is behind. Beyond that the markers are not trusted to show every gap.
	spare := a.pool.WriteQuorum - (a.pool.N - a.pool.Code.D() + 1)
	// Nor need a sound member leave in a hurry while any key is in doubt.
	inDoubt := planned && (health.Incomplete+health.Lost > 0 || health.IncompleteAtLeast)
	if !acceptLoss && !replaced.Empty() && (a.pool.N-healthy.Count() > spare || inDoubt) {
		unreadable := format.Where(health.Members, func(m MemberHealth) bool { return m.State == quorum.StateUnreadable })
		if err := a.requireDecodable(ctx, replaced.Or(unreadable)); err != nil {
			return err
		}
	}
	return a.distrustMoved(next, moved, sound, replaced)
}

// requireDecodable walks the pool, and refuses if an object may need the leaving members.
func (a *Admin) requireDecodable(ctx context.Context, leaving format.Positions) error {
	v, damaged := a.pool.View(), map[uint64]format.Positions{}
	err := a.registers.WalkMarkers(ctx, v, format.Span{}, format.Positions{}, func(markers []register.PlacedMarker) error {
		for _, m := range markers {
			if m.Cause == format.CauseDamage {
				damaged[m.Hash] = damaged[m.Hash].Or(m.Lacking)
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	return a.registers.SurveyAll(ctx, v, format.Span{}, format.Positions{}, func(h *register.Survey) (err error) {
		// An object that is beyond repair already does not hold the others hostage. Markers
		// of damage cannot show that, as each may be about one block, or another version.
		endangered := func(present format.Positions) bool {
			staying := present.Without(leaving).Without(damaged[h.Dir.Hash()])
			return staying.Count() <= a.pool.N-a.pool.Code.D() && !a.pool.Code.Recoverable(staying.List()) &&
				a.pool.Code.Recoverable(present.Or(v.All().Without(h.Answered)).List())
		}
		if !h.Dir.InSpace(format.PartSpace) && !slices.ContainsFunc(h.Shards, func(f register.File) bool { return endangered(f.Holders) }) {
			return nil
		}
		if h, err = a.registers.SurveyKey(ctx, v, h.Dir); err != nil {
			return err
		}
		current, err := a.registers.Choose(ctx, h)
		if current == nil {
			return err
		}
		for _, version := range h.Versions[slices.Index(h.Versions, current):] {
			if version != current {
				if err := a.registers.Examine(ctx, h, version); err != nil {
					return err
				}
			}
			if !version.Garbled && (version.Obscure || slices.ContainsFunc(version.Present, endangered)) && !a.dispensable(ctx, h, version, leaving) {
				return fmt.Errorf("%w: %q is incomplete, and may need the members that would leave; bring them back and let repair finish, "+
					"delete it, or give up such objects with \"lrcpool repair --accept-loss\"", ErrUnsafeEdit, h)
			}
			// A write that failed, or whose record would leave, does not stand in for its predecessor.
			if !a.registers.Denied(h, version) && !version.Holders.Without(leaving).Empty() {
				break
			}
		}
		return nil
	})
}

// dispensable reports whether nobody needs a version's own shards any more.
func (a *Admin) dispensable(ctx context.Context, h *register.Survey, v *register.Version, leaving format.Positions) bool {
	if h.Dir.InSpace(format.PartSpace) && !v.Obscure {
		// An upload whose end cannot be read may be open.
		if closed, _ := a.registers.UploadClosed(ctx, h.View, v.Record.ParentUpload()); closed {
			return true
		}
	}
	return a.survivesInPack(ctx, h, v, h.View.All().Without(leaving))
}

// survivesInPack reports whether a version has been folded into a pack that some members can decode.
func (a *Admin) survivesInPack(ctx context.Context, h *register.Survey, v *register.Version, staying format.Positions) bool {
	d, err := a.registers.FoldedInto(ctx, h.Dir, v.Head, h.Started)
	if d == "" || err != nil {
		return false
	}
	if h, err = a.registers.SurveyKey(ctx, h.View, d); err != nil {
		return false
	}
	pack, err := a.registers.Choose(ctx, h)
	return err == nil && pack != nil && pack.Live() && pack.Decodable && a.registers.Decodable(pack.Present, staying)
}

// distrustMoved has members at a new endpoint refilled, since it may serve an old
// copy of their buckets. If the other members could never suffice for that, as
// in a pool on one backend, the endpoint has to be believed.
func (a *Admin) distrustMoved(next *format.Descriptor, moved, sound, replaced format.Positions) error {
	switch {
	case moved.Empty():
	case a.suffice(sound.Without(moved)):
		for _, position := range moved.List() {
			next.Members[position].Since = 0
		}
	case a.suffice(a.pool.View().All().Without(moved.Or(replaced))):
		return fmt.Errorf("%w: the %d sound members on other backends are too few to check that the new endpoint is up to date; "+
			"bring the rest back first, or replace in the same edit those that are lost for good", ErrUnsafeEdit, sound.Without(moved).Count())
	}
	return nil
}

func (a *Admin) checkVacant(ctx context.Context, m format.Member) error {
	n := a.pool.Candidate(m)
	c, err := quorum.ListControl(ctx, n.Bucket())
	if err != nil && !errors.Is(err, member.ErrNoBucket) {
		return fmt.Errorf("%w: %s cannot be used: %w", ErrUnsafeEdit, m.Location, err)
	}
	if reason := c.Foreignness(a.pool.ID, m.Position); reason != "" {
		return fmt.Errorf("%w: %s cannot be used: %s; name an empty bucket or prefix", ErrUnsafeEdit, m.Location, reason)
	}
	if err != nil {
		return nil // repair makes the bucket
	}
	// A spare behind the same quota would be no better than the member.
	if probe := a.pool.Probe(ctx, n, "", 1); probe.WriteErr != nil {
		return fmt.Errorf("%w: %s cannot be used: it refuses writes: %s", ErrUnsafeEdit, m.Location, member.Words(probe.WriteErr))
	} else if probe.Lagging {
		return fmt.Errorf("%w: %s cannot be used: %w", ErrUnsafeEdit, m.Location, quorum.ErrLagging)
	}
	return nil
}
