package membership

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/register"
)

// Reconfigure records on the members what want and edit change: members, spares,
// endpoints, the grace period and the format. It makes no request when nothing differs, and
// refuses with ErrUnsafeEdit what would leave too few members to read. New
// members are empty until repair refills them.
func (a *Admin) Reconfigure(ctx context.Context, want pool.Config, edit Edit) (changed bool, err error) {
	a.pool.Configure(func(config *pool.Config) { config.Backends = slices.Clone(want.Backends) })
	for attempt := 0; ; attempt++ {
		changed, err = a.reconfigure(ctx, want, edit)
		if !errors.Is(err, errContested) {
			break
		}
		if err = backOff(ctx, attempt); err != nil {
			break
		}
	}
	if err == nil {
		a.pool.Configure(func(config *pool.Config) { *config = want })
	}
	return changed, err
}

func (a *Admin) reconfigure(ctx context.Context, want pool.Config, edit Edit) (bool, error) {
	old := a.pool.View()
	next, err := edited(old.Descriptor, want, edit)
	if err != nil || bytes.Equal(next.Encode(), old.Encode()) {
		return false, err
	}
	if err := checkShape(next, a.pool.Code); err != nil {
		return false, err
	}
	// The trial is the pool as it is, reached as it will be.
	interim := *old.Descriptor
	interim.Backends = next.Backends
	registers, err := register.New(want, &interim, a.pool.Options)
	if err != nil {
		return false, err
	}
	registers.FoldedInto = a.registers.FoldedInto
	trial := NewAdmin(registers)
	defer func() { _ = trial.pool.Close(ctx) }()
	before := trial.pool.View()
	health := trial.Health(ctx)
	if v := trial.pool.View(); v != before {
		a.pool.Adopt(v.Descriptor)
		return false, errContested
	}
	if err := trial.checkEdit(ctx, old.Descriptor, next, health, edit.AcceptLoss); err != nil {
		return false, err
	}
	if err := trial.publish(ctx, before, next); err != nil {
		return false, err
	}
	// Processes that still use an old endpoint learn of the move there.
	if _, moved := changes(old.Descriptor, next); !moved.Empty() {
		_ = a.giveDescriptor(ctx, quorum.Among(old.Joined(), moved), next, 0)
	}
	a.pool.Adopt(next)
	return true, nil
}

// publish claims the next epoch on every member that answers, and if no rival
// shows, writes the descriptor. The epoch is above every claim ever left behind,
// so a descriptor that a dead process wrote to unreachable members loses to it.
func (a *Admin) publish(ctx context.Context, v *quorum.View, next *format.Descriptor) error {
	members, asked := v.Joined(), next.Format > v.Format
	next.Epoch, next.Claim = v.Epoch+1, format.Hex64(format.Random64())
	for _, t := range members {
		for _, left := range t.Status().Control.Claims {
			next.Epoch = max(next.Epoch, left.Epoch+1)
			// Members that are away may hold that upgrade, and an edit without it would undo it or fork.
			if left.Upgrades() && left.Epoch > v.Epoch {
				next.Format = max(next.Format, 2)
			}
		}
	}
	holders := a.pool.ReadQuorum
	if next.Format > v.Format {
		// Its claims stay until every later editor is sure to meet the descriptor.
		next.Claim, next.Upgraded, holders = next.Claim+format.UpgradeSuffix, a.pool.Now().Unix(), a.pool.WriteQuorum
	}
	for position, m := range next.Members {
		if m.Since == 0 {
			next.Members[position].Since = next.Epoch
		}
	}
	claimed := time.Now()
	err := a.claim(ctx, v, members, next)
	if err == nil && asked && next.Floor < next.Epoch {
		err = fmt.Errorf("%w: raising spec.format needs %d members in reach; try again when they are", quorum.ErrUnavailable, a.pool.WriteQuorum)
	}
	if err == nil && time.Since(claimed) > a.pool.Options.Lease/2 {
		err = fmt.Errorf("%w: the members took over %s to answer; try again", quorum.ErrUnavailable, a.pool.Options.Lease/2)
	}
	if err == nil {
		// If this fails the claims stay, to tell the next writer that the epoch is taken.
		if err := a.giveDescriptor(ctx, members, next, holders); err != nil {
			return err
		}
		// A claim that has run out may have been overruled.
		if time.Since(claimed) > a.pool.Options.Lease {
			return errContested
		}
	}
	_ = quorum.OnEach(context.WithoutCancel(ctx), a.pool, members, func(ctx context.Context, n *quorum.Member) error {
		return n.Bucket().Delete(ctx, claimOn(n, next).Name()) // one that is left expires
	})
	return err
}

func claimOn(n *quorum.Member, d *format.Descriptor) format.ClaimMark {
	return format.ClaimMark{Epoch: d.Epoch, ID: d.Claim, Position: n.Position}
}

func (a *Admin) claim(ctx context.Context, v *quorum.View, members []*quorum.Member, next *format.Descriptor) error {
	claimed := quorum.TellAll(ctx, a.pool, members, func(ctx context.Context, n *quorum.Member) error {
		return member.PutBytes(ctx, n.Bucket(), claimOn(n, next).Name(), nil)
	})
	seen := quorum.AskAll(ctx, a.pool, quorum.Succeeded(claimed), func(ctx context.Context, n *quorum.Member) (quorum.Status, error) {
		st := a.pool.Check(ctx, n)
		return st, st.Err
	})
	witnesses, agreed := 0, 0
	for _, answer := range seen {
		if answer.Err != nil || !answer.Value.Joined() {
			continue
		}
		if err := rivalry(answer.Value.Control, claimOn(answer.Member, next), a.pool.Options.Lease); err != nil {
			return err
		}
		for _, other := range answer.Value.Control.Claims {
			if other.ID != next.Claim && other.Epoch >= next.Epoch {
				return errContested
			}
		}
		witnesses, agreed = witnesses+fn.Indicator(answer.Value.Witness), agreed+fn.Indicator(answer.Value.Holds == v.Mark())
	}
	if a.pool.View() != v {
		return errContested
	}
	if witnesses < a.pool.ReadQuorum {
		return quorum.ShortOf(ctx, witnesses, a.pool.ReadQuorum, quorum.FirstFailure(claimed))
	}
	if agreed >= a.pool.WriteQuorum {
		next.Floor = next.Epoch
	}
	return nil
}

// giveDescriptor reaches members that are leaving too, so that they point to their successors.
func (a *Admin) giveDescriptor(ctx context.Context, members []*quorum.Member, d *format.Descriptor, need int) error {
	given := quorum.TellAll(ctx, a.pool, members, func(ctx context.Context, n *quorum.Member) error {
		return quorum.PutDescriptor(ctx, n.Bucket(), d)
	})
	if have := len(quorum.Succeeded(given)); have < need {
		return quorum.ShortOf(ctx, have, need, quorum.FirstFailure(given))
	}
	return nil
}
