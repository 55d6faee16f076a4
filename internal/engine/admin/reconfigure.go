package admin

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// Reconfigure records what want and edit change: members, spares, endpoints, the grace period and, if the edit says so, the shape. It first finishes a change
// that was left half done. It makes no request when nothing differs and it knows of no such change, and refuses with
// ErrUnsafeEdit what would endanger data. New members have the log, and no shards until repair refills them.
func (a *Admin) Reconfigure(ctx context.Context, want pool.Config, edit Edit) (changed bool, _ error) {
	if err := checkFormat(want); err != nil {
		return false, err
	}
	err := untilUnchanged(ctx, func() (err error) {
		changed, err = a.reconfigure(ctx, want, edit)
		return err
	})
	if err == nil {
		a.manifest.Store(&want)
	}
	return changed, err
}

// untilUnchanged starts again when another process has changed what an attempt was made from.
func untilUnchanged(ctx context.Context, try func() error) error {
	for attempt := 0; ; attempt++ {
		err := try()
		if !errors.Is(err, state.Changed) {
			return err
		}
		if backOff(ctx, attempt) != nil {
			return fmt.Errorf("%w: the pool keeps changing meanwhile; try again", fault.ErrUnavailable)
		}
	}
}

func (a *Admin) reconfigure(ctx context.Context, want pool.Config, edit Edit) (bool, error) {
	known := a.Pool.Newest()
	next, err := edited(known, want, edit)
	if err != nil {
		return false, err
	}
	_, moved, _ := changes(known.Descriptor, next)
	c := &change{Admin: a, inForce: a.Log, want: want, edit: edit, moved: moved}
	// The clients are spared a new start when nothing differs, as at most of the operator's calls.
	if moved.Empty() && !reflect.DeepEqual(a.Pool.Backends(), want.Backends) {
		if err := a.SetBackends(want.Backends); err != nil {
			return false, err
		}
	}
	last := a.Log.Last()
	if isSame(known.Descriptor, next) && (last == nil || !isUnfinished(last)) {
		return false, nil
	}
	if moved.Empty() && !edit.AcceptLoss {
		return c.run(ctx, known.Descriptor)
	}
	// This process keeps to the endpoints in force until the others are.
	c.Admin, err = openTrial(a, want.Backends, next.Backends)
	if err != nil {
		return false, err
	}
	defer func() { _ = c.Close(ctx) }() // what it has not sent is left to repair
	changed, err := c.run(ctx, known.Descriptor)
	if changed && !c.believed.Empty() {
		leaveForwardingAddress(ctx, a.Engine, c.Log.Last(), known.At(c.believed))
	}
	if changed {
		err = errors.Join(err, a.SetBackends(want.Backends))
	}
	followTrial(a.Pool, c.Admin)
	return changed, err
}

func isSame(a, b *format.Descriptor) bool { return bytes.Equal(a.Encode(), b.Encode()) }

// successor gives a descriptor the next epoch. Rivals for that have other claims, so that no two share a name.
func successor(d *format.Descriptor) *format.Descriptor {
	next := d.Clone()
	next.Epoch, next.Claim = d.Epoch+1, format.Hex64(format.Random64())
	for i, m := range next.Members {
		if m.Since == 0 {
			next.Members[i].Since = next.Epoch
		}
	}
	return next
}

func isUp(m *members.Member) bool { return !m.Failing() }

// A change is one attempt at an edit. Its Admin reaches the members at the endpoints that the edit gives.
type change struct {
	*Admin
	// inForce reaches them at the endpoints that are recorded.
	inForce *log.Log
	want    pool.Config
	edit    Edit
	// moved are at other endpoints than in the descriptor that the caller knows.
	moved format.Positions

	found *examination
	// next is the edited descriptor, still with the old epoch.
	next *format.Descriptor
	// Members at a new endpoint are either believed, or distrusted and then treated like replaced ones.
	replaced, believed, distrusted format.Positions
	// added are the positions that a reshape takes into service.
	added format.Positions
}

func (c *change) leaving() format.Positions { return c.replaced.Or(c.distrusted) }

// run fails with state.Changed unless the descriptor that the caller knows is the one in force.
func (c *change) run(ctx context.Context, known *format.Descriptor) (changed bool, _ error) {
	c.found = examine(ctx, c.Engine)
	v := c.found.view
	if v == nil {
		// A wrong endpoint may be the cause, and waiting would not put that right.
		return false, cmp.Or(ctx.Err(), c.requireWorking(c.moved), c.found.err)
	}
	var stuck error
	if isUnfinished(v) || v.Descriptor().Mark() != known.Mark() {
		stuck = handover{c.Engine}.catchUp(ctx)
		if stuck == nil {
			return false, state.Changed
		}
		// A change whose new members have died can only be overruled.
		if !c.edit.AcceptLoss || c.hasQuorum() {
			return false, stuck
		}
	}
	var err error
	c.next, err = edited(v.Set(), c.want, c.edit)
	if err != nil || isSame(v.Descriptor(), c.next) {
		return false, cmp.Or(err, stuck)
	}
	set, command, err := c.checkEdit(ctx)
	if err != nil {
		return false, err
	}
	if err := c.voidOldMarks(ctx); err != nil {
		return false, err
	}
	if !c.leaving().Empty() && !c.hasQuorum() {
		err := c.overrule(ctx, set)
		return err == nil, err
	}
	return c.commit(ctx, set, command)
}

// hasQuorum reports whether enough of the present members can agree on the change.
func (c *change) hasQuorum() bool {
	witnesses := fn.Filter(c.found.voters.Members(), func(m *members.Member) bool {
		return c.found.reports[m].isWitness() && !c.distrusted.Has(m.Position)
	})
	return c.found.voters.Quorum().Met(witnesses)
}

func requireAll[T any](outcomes []members.Outcome[T]) error {
	if err := members.FirstFailure(outcomes); err != nil {
		return fmt.Errorf("%w: %w", fault.ErrUnavailable, err)
	}
	return nil
}

func (c *change) commit(ctx context.Context, set *members.Set, command *state.Reconfigure) (changed bool, _ error) {
	// The new members must be witnesses first, since they vote on the very entry that names them.
	joined := members.All(ctx, set.At(c.leaving().Or(c.added)), c.Join)
	if err := requireAll(joined); err != nil {
		// Join refuses them if a rival has taken their epoch.
		if v, _ := c.Log.Look(ctx); v != nil && v.Checkpoint.Epoch != command.Expect {
			return false, state.Changed
		}
		return false, err
	}
	command.Terms = map[int][]string{}
	for _, o := range joined {
		command.Terms[o.Member.Position] = o.Value.Terms
	}
	outcome, err := c.Log.Do(ctx, state.Command{Reconfigure: command})
	if err != nil {
		return false, err
	}
	return true, handover{c.Engine}.finish(ctx, outcome.View)
}

// overrule changes the members with no quorum. It needs a read quorum, which every quorum of the others will meet.
func (c *change) overrule(ctx context.Context, set *members.Set) error {
	present := fn.Filter(c.found.voters.Members(), func(m *members.Member) bool {
		return c.found.reports[m].takesEntries() && !c.distrusted.Has(m.Position)
	})
	if need := c.found.voters[0].ReadQuorum(); c.found.voters[0].Count(present) < need {
		return fault.ShortOf(ctx, c.found.voters[0].Count(present), need, errors.New("the others take no writes"))
	}
	r := &restoration{Engine: c.Engine, set: set, epoch: c.next.Epoch, among: slices.Concat(present, set.At(c.leaving()))}
	return r.overrule(ctx)
}
