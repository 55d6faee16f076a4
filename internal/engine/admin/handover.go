package admin

import (
	"context"
	"errors"

	"github.com/lrcpool/lrcpool/internal/engine"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// FinishChange completes a change of members that an editor has left half done, or has not published. If there is
// none it only looks. New members that were wiped meanwhile may have to be joined before it can succeed.
func (a *Admin) FinishChange(ctx context.Context) error {
	v, err := a.Log.Look(ctx)
	if err != nil || !isUnfinished(v) {
		return err
	}
	return handover{a.Engine}.catchUp(ctx)
}

// isUnfinished judges by what the members showed when they were last checked.
func isUnfinished(v *log.View) bool {
	witnesses := fn.Filter(v.Set().Members, func(m *members.Member) bool { return m.Status().Witness && isUp(m) })
	unaware := fn.Filter(witnesses, func(m *members.Member) bool {
		return m.Status().Control.Newest(v.Descriptor().Pool).Epoch < v.Checkpoint.Epoch
	})
	return v.Checkpoint.Former != nil || 2*len(unaware) > len(witnesses)
}

// A handover is the second half of an edit: from the entry that names the new members until they decide alone, and that is published.
type handover struct{ *engine.Engine }

// catchUp settles whether the last entry is committed, and finishes the change that the log then has.
func (h handover) catchUp(ctx context.Context) error {
	v, err := h.Log.Committed(ctx)
	if err != nil {
		return err
	}
	return h.finish(ctx, v)
}

// finish is given a committed view. Several processes may run it at once.
func (h handover) finish(ctx context.Context, v *log.View) error {
	if v.Checkpoint.Former != nil {
		if err := h.copyLog(ctx, v); err != nil {
			return err
		}
		outcome, err := h.Log.Do(ctx, state.Command{Reconfigure: &state.Reconfigure{Expect: v.Checkpoint.Epoch}})
		if errors.Is(err, state.Changed) {
			return nil // another process has finished it, and has begun the next
		}
		if err != nil {
			return err
		}
		v = outcome.View
	}
	h.announce(ctx, v)
	return nil
}

// copyLog puts the log on a quorum of the new members. What was committed before the change may be mostly on those that leave.
func (h handover) copyLog(ctx context.Context, v *log.View) error {
	need := members.Voters{v.Set()}.Quorum()
	mended := members.Everyone(ctx, v.Set().Members, need, h.Pool.Options.Timeout, func(ctx context.Context, m *members.Member) (written int64, _ error) {
		if _, err := h.Pool.RequireWitness(ctx, m); err != nil {
			return 0, err
		}
		return h.Log.Mend(ctx, v, m)
	})
	return members.Require(ctx, need, mended)
}

// announce publishes the descriptor. It only tells a process where to start, and the log leads on from an earlier
// one, so members that miss it are left to repair. Those that have just left come first, since nobody returns to them.
func (h handover) announce(ctx context.Context, v *log.View) {
	_ = publish(ctx, v, fn.Filter(justLeft(v), isUp))
	inService := fn.Filter(v.Set().Members, isUp)
	_ = publish(ctx, v, inService)
	// Otherwise the change would still seem unfinished to this process.
	h.Pool.CheckAll(ctx, inService)
}

// justLeft returns the members that the last edit has retired.
func justLeft(v *log.View) (left []*members.Member) {
	set := v.Set()
	for i, record := range set.Descriptor.Retired {
		if record.Vacated == v.Checkpoint.Epoch || record.Vacated == 0 && set.Member(record.Position).Since == v.Checkpoint.Epoch {
			left = append(left, set.Retired[i])
		}
	}
	return left
}
