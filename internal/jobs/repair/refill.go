package repair

import (
	"context"
	"errors"
	"fmt"

	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
)

var errUnfinished = fmt.Errorf("%w: it could not be refilled; run repair again", fault.ErrUnavailable)

// Refill gives those of its members that are not complete their shards of this worker's blobs.
func (r *Repairer) Refill(ctx context.Context) error {
	return r.refill(ctx, r.Members.Without(r.complete), false)
}

// refill rebuilds every shard that some members do not list, and ends the refills of those that are not complete.
func (r *Repairer) refill(ctx context.Context, of format.Positions, counted bool) error {
	if of.Empty() {
		return nil
	}
	inv := &inventory{Repairer: r, listed: of, failures: map[int]error{}}
	if err := r.neediestFirst(ctx, inv.tasks, counted); err != nil {
		return err
	}
	var failures []error
	var commands []state.Command
	for _, m := range r.Set.At(of) {
		fill, unlisted := r.Fills[m.Position], inv.failures[m.Position]
		switch {
		case r.complete.Has(m.Position) && unlisted != nil:
			r.skip(m, members.Status{Err: unlisted})
		case r.complete.Has(m.Position):
		case unlisted != nil:
			failures = append(failures, fmt.Errorf("%s: %w (%s)", m, errUnfinished, unlisted.Error()))
		case r.unfinished.Has(m.Position) || !fill.Covers(m.Status().Terms):
			failures = append(failures, fmt.Errorf("%s: %w", m, errUnfinished))
		default:
			commands = append(commands, state.Command{Refilled: &state.Refilled{Position: m.Position, Joined: fill.Joined, Span: files.SpanOf(r.Share)}})
		}
	}
	// Unless every view was committed and every finding recorded, a shard may be missing that no row accounts for.
	if len(commands) == 0 || r.uncommitted() != nil {
		return errors.Join(failures...)
	}
	for i, result := range r.submit(ctx, commands) {
		if result.Err() != nil {
			failures = append(failures, fmt.Errorf("%s: %w", r.Set.Member(commands[i].Refilled.Position), errUnfinished))
		}
	}
	return errors.Join(failures...)
}
