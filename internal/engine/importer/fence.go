package importer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

const (
	// oldLease is how often the older releases look at every member, and how long their claims hold.
	oldLease = 30 * time.Second
	// dateSlack allows for a Date header that has whole seconds.
	dateSlack = 2 * time.Second
)

var (
	errSuperseded = fmt.Errorf("%w: the pool's descriptor has changed meanwhile, or has forked", fault.ErrUnavailable)
	errContested  = fmt.Errorf("%w: another process is changing the pool's descriptor; try again", fault.ErrUnavailable)
)

// A fence stops the processes of the older formats. They take a member with a descriptor of format 3 for lost, and
// acknowledge a write only after they have checked members that hold it. So once a write quorum has had such a
// descriptor for their lease, every write that will ever be acknowledged is on the members.
type fence struct {
	pool *members.Pool
	// set has the latest descriptor that is known, which is the fence once it is Importing.
	set *members.Set
}

func (f *fence) need() members.Need { return members.Any(f.set.Target.WriteQuorum()) }

// holders are the members that listed the descriptor when they were last checked.
func (f *fence) holders() []*members.Member {
	return fn.Filter(f.set.Members, func(m *members.Member) bool {
		return m.Status().Joined() && slices.Contains(m.Status().Control.Epochs, f.set.Descriptor.Mark())
	})
}

// stands reports whether the old processes have been stopped already.
func (f *fence) stands() bool { return f.set.Descriptor.Importing && f.need().Met(f.holders()) }

// raise returns the members under the fence, once nothing more can be acknowledged.
func (f *fence) raise(ctx context.Context) (*members.Set, error) {
	for began := time.Now(); !f.set.Descriptor.Importing; {
		err := f.edit(ctx)
		// The claim of a process that has died holds for a lease.
		if errors.Is(err, errContested) && time.Since(began) < 3*oldLease {
			err = fn.Sleep(ctx, time.Duration(format.Random64()%uint64(oldLease/10)))
		}
		if err != nil {
			return nil, err
		}
	}
	inReach, err := f.check(ctx)
	if err != nil {
		return nil, err
	}
	// Writing it again would make it seem younger.
	f.give(ctx, f.set.Descriptor, fn.Filter(inReach, func(m *members.Member) bool { return !slices.Contains(f.holders(), m) }))
	if _, err := f.check(ctx); err != nil {
		return nil, err
	}
	return f.set, f.awaitLease(ctx)
}

func (f *fence) awaitLease(ctx context.Context) error {
	holders := f.holders()
	if !f.need().Met(holders) {
		return members.Short(ctx, f.need(), holders, errors.New("the others have not taken the new descriptor"))
	}
	ages := fn.Map(holders, func(m *members.Member) time.Duration {
		c := m.Status().Control
		return max(0, c.Date.Sub(c.Written[f.set.Descriptor.Mark().Name()])-dateSlack)
	})
	slices.Sort(ages)
	return fn.Sleep(ctx, oldLease-ages[len(ages)-f.set.Target.WriteQuorum()])
}

// check returns the members in service. It fails with errSuperseded if one has a descriptor that is no ancestor of the set's.
func (f *fence) check(ctx context.Context) ([]*members.Member, error) {
	checked := members.Everyone(ctx, f.set.Members, f.need(), f.pool.Patience(), func(ctx context.Context, m *members.Member) (members.Status, error) {
		status := f.pool.Check(ctx, m)
		if !status.Joined() {
			return status, status.Refusal()
		}
		return status, nil
	})
	own := f.set.Descriptor
	for _, o := range checked {
		for _, mark := range o.Value.Control.Epochs {
			if mark.Pool != own.Pool || mark.Epoch < own.Epoch || mark == own.Mark() {
				continue
			}
			other, err := members.GetDescriptor(ctx, o.Member.Bucket(), f.pool.Keyring, mark)
			if errors.Is(err, format.ErrDamaged) || err == nil && own.Supersedes(other) {
				continue
			}
			return nil, errSuperseded
		}
	}
	return members.Succeeded(checked), members.Require(ctx, f.need(), checked)
}

// edit writes the fence under a claim, as the older releases write any descriptor, so that it undoes no edit of theirs.
func (f *fence) edit(ctx context.Context) error {
	inReach, err := f.check(ctx)
	if err != nil {
		return err
	}
	next, claimed := f.successor(inReach), time.Now()
	claimOn := func(m *members.Member) string {
		return format.ClaimMark{Epoch: next.Epoch, ID: next.Claim, Position: m.Position}.Name()
	}
	members.Tell(ctx, inReach, func(ctx context.Context, m *members.Member) error {
		return member.PutBytes(ctx, m.Bucket(), claimOn(m), nil)
	})
	err = f.requireClaim(ctx, next, claimOn)
	if err == nil && time.Since(claimed) > oldLease/2 {
		err = errContested
	}
	if err == nil {
		// If this fails the claims stay, to tell the next editor that the epoch is taken.
		if err := members.Require(ctx, f.need(), f.give(ctx, next, inReach)); err != nil {
			return err
		}
		f.set, err = f.pool.Set(next)
	}
	// One that is left expires.
	members.Tell(ctx, inReach, func(ctx context.Context, m *members.Member) error { return m.Bucket().Delete(ctx, claimOn(m)) })
	return err
}

// successor has an epoch above every claim that was left behind, since a member that is away may hold its descriptor.
func (f *fence) successor(inReach []*members.Member) *format.Descriptor {
	next := *f.set.Descriptor
	for _, m := range inReach {
		c := m.Status().Control
		next.Epoch = max(next.Epoch, c.Newest(next.Pool).Epoch)
		for _, left := range c.Claims {
			next.Epoch = max(next.Epoch, left.Epoch)
		}
	}
	next.Epoch++
	next.Format, next.Importing, next.Floor, next.Claim = format.Log, true, next.Epoch, format.Hex64(format.Random64())
	return &next
}

// requireClaim fails unless a write quorum shows the claim, and no member a rival. Ages are by each member's own clock.
func (f *fence) requireClaim(ctx context.Context, next *format.Descriptor, claimOn func(*members.Member) string) error {
	inReach, err := f.check(ctx)
	if err != nil {
		return err
	}
	var agreed []*members.Member
	for _, m := range inReach {
		c := m.Status().Control
		written, has := c.Written[claimOn(m)]
		if !has {
			continue
		}
		isRival := func(other format.ClaimMark) bool {
			return other.ID != next.Claim && (other.Epoch >= next.Epoch || written.Sub(other.Written) <= oldLease)
		}
		if slices.ContainsFunc(c.Claims, isRival) {
			return errContested
		}
		agreed = append(agreed, m)
	}
	if !f.need().Met(agreed) {
		return members.Short(ctx, f.need(), agreed, errors.New("the others refuse writes"))
	}
	return nil
}

func (f *fence) give(ctx context.Context, d *format.Descriptor, to []*members.Member) []members.Outcome[struct{}] {
	return members.Tell(ctx, to, func(ctx context.Context, m *members.Member) error {
		return member.PutBytes(ctx, m.Bucket(), d.Mark().Name(), d.Encode())
	})
}
