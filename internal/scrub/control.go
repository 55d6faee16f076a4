package scrub

import (
	"cmp"
	"context"
	"slices"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/register"
	"github.com/lrcpool/lrcpool/internal/repair"
)

// repairControl checks each member's copy of the descriptor and repairs it, and
// removes the descriptors, wrapped keys and marks of earlier epochs.
func (m *scrubber) repairControl(ctx context.Context) error {
	v := m.View
	return quorum.OnEach(ctx, m.Pool, v.At(m.Members), func(ctx context.Context, n *quorum.Member) error {
		copies, err := quorum.ListWrapped(ctx, n.Bucket(), v.Pool)
		if err != nil {
			return err
		}
		st := m.Pool.Check(ctx, n)
		if !st.Joined() {
			return st.Refusal()
		}
		if m.Pool.View() != v {
			return register.ErrEpochChanged
		}
		if _, err := quorum.GetDescriptor(ctx, n.Bucket(), v.Keyring(), v.Mark()); !quorum.IsAnswer(err) {
			return err
		} else if err != nil {
			// A rotation may have removed it just now.
			if st := m.Pool.Check(ctx, n); st.Err != nil || m.Pool.View() != v {
				return cmp.Or(st.Err, register.ErrEpochChanged)
			}
			m.Pool.Options.Observer.Damage(n.Position)
			m.Update(func(*repair.Report) { m.report.addDamage(1, n) })
			if err := quorum.PutDescriptor(ctx, n.Bucket(), v.Descriptor); err != nil {
				return err
			}
		}
		if err := quorum.KeepWrapped(ctx, n.Bucket(), v.Descriptor, copies); err != nil {
			return err
		}
		return quorum.DeleteAll(ctx, n.Bucket(), outdated(st.Control, v.Descriptor, n.Member))
	})
}

// outdated names what belongs to epochs or terms that are over.
func outdated(c format.Control, d *format.Descriptor, m format.Member) []string {
	over := func(join format.JoinMark) bool { return join.Pool == d.Pool && join.Since < m.Since }
	return slices.Concat(
		fn.Filter(c.Lags, func(string) bool { return !c.LaggedWithin(format.LagLife) }),
		format.Names(c.Epochs, func(mark format.EpochMark) bool { return mark.Pool == d.Pool && mark.Epoch < d.Epoch }),
		format.Names(c.Claims, func(claim format.ClaimMark) bool { return claim.Epoch <= d.Epoch }),
		format.Names(c.Joins, over),
		format.Names(c.Fills, func(fill format.FillMark) bool {
			return !slices.ContainsFunc(c.Joins, func(join format.JoinMark) bool { return join.Nonce == fill.Nonce && !over(join) })
		}))
}
