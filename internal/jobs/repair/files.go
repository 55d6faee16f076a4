package repair

import (
	"context"
	"errors"
	"fmt"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/notes"
)

// MendFiles gives its members the entries, tables, descriptor, ballast and notes that they lack,
// and finishes a change of members that is half done. One worker does that for all.
func (r *Repairer) MendFiles(ctx context.Context) error {
	if r.options.Worker != 0 {
		return nil
	}
	_, err := r.mendLogs(ctx, r.Members, r.admin.Log.Missing)
	err = errors.Join(err, r.admin.FinishChange(ctx))
	v, viewErr := r.View(ctx)
	if viewErr != nil {
		return errors.Join(err, viewErr)
	}
	p, all := r.admin.Pool, r.Set.At(r.Members)
	// Only a committed descriptor may be published.
	if r.uncommitted() == nil {
		err = errors.Join(err, r.admin.Publish(ctx, v, all))
	}
	// A member that is full stays without its ballast, and status says so.
	p.Roomy(ctx, all, members.Any(len(all)), r.admin.Blobs.Options.BallastSize)
	// A note that is not copied costs some time at most.
	if places, _ := notes.ReadPlaces(ctx, p, r.Set); len(places) > 0 {
		members.Tell(ctx, all, func(ctx context.Context, m *members.Member) error { return places.CopyTo(ctx, p, m) })
	}
	return err
}

// VerifyLogs reads some members' copies of the entries and tables, and replaces the bad ones. It returns the members for which that has failed.
func (r *Repairer) VerifyLogs(ctx context.Context, on format.Positions) (failed format.Positions, _ error) {
	return r.mendLogs(ctx, on, func(ctx context.Context, v *log.View, m *members.Member) (log.Gaps, error) {
		gaps, err := r.admin.Log.Verify(ctx, v, m)
		if err != nil {
			return gaps, err
		}
		// The descriptor is only counted here. MendFiles replaces it.
		_, err = members.GetDescriptor(ctx, m.Bucket(), r.admin.Pool.Keyring, v.Voters[0].Descriptor.Mark())
		if errors.Is(err, format.ErrDamaged) {
			r.noteDamage(m, "the descriptor", 1)
		}
		return gaps, nil
	})
}

type gapFinder func(context.Context, *log.View, *members.Member) (log.Gaps, error)

func (r *Repairer) mendLogs(ctx context.Context, on format.Positions, find gapFinder) (failed format.Positions, _ error) {
	failures := make([]error, format.MaxPositions)
	// Each holds a table in memory. A cancellation shows in the failures.
	_ = r.Do(ctx, func(start func(func())) error {
		for _, m := range r.Set.At(on) {
			start(func() {
				if err := r.mendLog(ctx, m, find); err != nil {
					failures[m.Position] = fmt.Errorf("the log's files on %s: %w", m, err)
				}
			})
		}
		return nil
	})
	return format.Where(failures, func(err error) bool { return err != nil }), errors.Join(failures...)
}

func (r *Repairer) mendLog(ctx context.Context, m *members.Member, find gapFinder) error {
	v, err := r.View(ctx)
	if err != nil {
		return err
	}
	var gaps log.Gaps
	err = members.Retrying(ctx, func() (err error) {
		gaps, err = find(ctx, v, m)
		return err
	})
	if err != nil {
		return err
	}
	if err := r.noteVerified(ctx, gaps.Verified); err != nil {
		return err
	}
	if gaps.Damaged > 0 {
		r.noteDamage(m, "the log", gaps.Damaged)
	}
	// The gaps widen the audit, so they are filled afterwards.
	if err := r.audit(ctx, v, m, gaps); err != nil || gaps.Count() == 0 {
		return err
	}
	written, err := r.admin.Log.Fill(ctx, v, m, gaps)
	r.Update(func(report *Report) { report.BytesWritten += written })
	return err
}
