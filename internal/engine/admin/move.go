package admin

import (
	"context"
	"fmt"
	"slices"

	"github.com/lrcpool/lrcpool/internal/engine"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// openTrial opens the pool a second time, with nothing remembered of its log, and as if these endpoints were recorded.
func openTrial(a *Admin, backends []pool.Backend, recorded []format.Backend) (*Admin, error) {
	interim := *a.Pool.Newest().Descriptor
	// With its own claim it does not pass for the descriptor that the log has.
	interim.Backends, interim.Claim = recorded, format.Hex64(format.Random64())
	p, err := members.New(backends, &interim, a.Pool.Options)
	if err != nil {
		return nil, err
	}
	return New(p, a.Config(), Options{Options: engine.Options{Blobs: a.Blobs.Options}}), nil
}

// followTrial takes up the members and endpoints that a trial has seen committed.
func followTrial(p *members.Pool, trial *Admin) {
	v := trial.Log.Last()
	if v == nil || v.Checkpoint.Former != nil {
		return
	}
	if set, err := p.Set(v.Descriptor()); err == nil {
		p.Follow(set)
	}
}

// leaveForwardingAddress is for processes that reach a whole quorum at an old endpoint, and so would never see the log
// go on at the new one. The ballot has them look for a leader, and they then find the descriptor. The endpoint may be gone.
func leaveForwardingAddress(ctx context.Context, e *engine.Engine, v *log.View, old []*members.Member) {
	ctx, cancel := context.WithTimeout(ctx, 2*e.Pool.Options.Timeout)
	defer cancel()
	_ = publish(ctx, v, old)
	_, _ = e.Log.Fence(ctx, fn.Filter(old, isUp))
}

// checkMoved has members at a new endpoint refilled, since it may serve an old copy of their buckets. If
// the other members could never suffice for that, as in a pool on one backend, the endpoint has to be believed.
func (c *change) checkMoved(moved format.Positions) error {
	if err := c.requireWorking(moved); err != nil {
		return err
	}
	set := c.found.set()
	others := set.All().Without(moved)
	if others.Count() < set.Quorum() || !c.found.decodes(others.Without(c.replaced)) {
		c.believed = moved
		return nil
	}
	c.distrusted = moved
	for _, position := range moved.List() {
		c.next.Member(position).Since = 0
	}
	return nil
}

func (c *change) requireWorking(moved format.Positions) error {
	for _, m := range c.found.set().At(moved) {
		h := c.found.describe(m)
		if h.State.Impaired() || slices.Contains([]State{StateForeign, StateUnreachable, StateCredentialsRefused}, h.State) {
			return fmt.Errorf("%w: at the new endpoint of backend %q, %s is %s (%s); correct the endpoint or its keys",
				ErrUnsafeEdit, m.Backend, m.Location, h.State, h.Detail)
		}
	}
	return nil
}

// voidOldMarks ends the terms that a new endpoint shows. If it serves an old copy, they
// would make up a quorum of the former members that has not heard of later entries.
func (c *change) voidOldMarks(ctx context.Context) error {
	return requireAll(members.Tell(ctx, c.found.set().At(c.distrusted), func(ctx context.Context, m *members.Member) error {
		err := deleteAll(ctx, m.Bucket(), fn.Map(c.found.reports[m].status.Terms, func(term string) string { return joinMark(c.Pool, m, term) }))
		check(ctx, c.Pool, m)
		return err
	}))
}
