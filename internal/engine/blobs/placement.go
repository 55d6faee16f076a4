package blobs

import (
	"context"
	"errors"
	"slices"

	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// maxTemporary bounds the members of a temporary layout. A write needs them all, and the blob survives the loss of one.
const maxTemporary = 16

var errNoRoom = errors.New("the others are full, refuse writes or are out of service")

// A placement is where one blob goes: to some of a layout's members, of which so many must take it.
type placement struct {
	layout *members.Layout
	to     []*members.Member
	need   int
}

// RequireRoom fails unless enough members for an object of some size have room for more than the log needs to delete.
func (b *Blobs) RequireRoom(ctx context.Context, v *log.View, size int64) error {
	if size > format.InlineLimit {
		_, err := b.placeNew(ctx, v.Set())
		return err
	}
	_, err := b.takers(ctx, v.Set().Members, v.Set().Quorum())
	return err
}

// place is for bytes that the pool has already, and that go by its target layout or not at all.
func (b *Blobs) place(ctx context.Context, set *members.Set, need int) (placement, error) {
	to, err := b.takers(ctx, set.At(set.Target.Positions), need)
	return placement{set.Target, to, need}, err
}

// placeNew turns to a temporary layout while too few members are in reach for the target. It does not for
// members that are full: they would not come back, and every new object would stay with a single parity.
func (b *Blobs) placeNew(ctx context.Context, set *members.Set) (placement, error) {
	target := set.Target
	all := set.At(target.Positions)
	// Once the others are known to be away, the probes in the background find out when they are back.
	if !b.improvises.Load() || b.refused.Load() || !needsTemporary(target, all) {
		p, err := b.place(ctx, set, target.WriteQuorum())
		improvises := needsTemporary(target, all)
		b.improvises.Store(improvises)
		if !improvises {
			return p, err
		}
	}
	b.pool.Probe(all)
	least := target.TemporaryQuorum()
	to := b.pool.Roomy(ctx, inService(all), members.Any(least), b.Options.BallastSize)
	if len(to) < least {
		return placement{}, fault.ShortOf(ctx, len(to), least, errNoRoom)
	}
	to = members.Preferred(to)[:min(len(to), maxTemporary, len(all)-1)]
	layout, err := set.Layout(format.LayoutID{Code: target.ID.Code, Temporary: members.PositionsOf(to)})
	return placement{layout, to, len(to)}, err
}

func needsTemporary(target *members.Layout, all []*members.Member) bool {
	count := len(inService(all))
	return count < target.WriteQuorum() && count >= target.TemporaryQuorum()
}

func inService(among []*members.Member) []*members.Member {
	return fn.Filter(among, (*members.Member).InService)
}

// takers returns those of some members to write new data to, which are at least need.
func (b *Blobs) takers(ctx context.Context, among []*members.Member, need int) ([]*members.Member, error) {
	if b.refused.Load() || len(inService(among)) < need || slices.ContainsFunc(among, (*members.Member).Unheard) {
		// Members may be back or new, or may have given up their ballast for another process.
		checking, cancel := context.WithTimeout(ctx, b.pool.Patience())
		b.pool.Refresh(checking, among, members.Any(need), b.pool.HedgeDelay())
		cancel()
	}
	candidates := inService(among)
	if len(candidates) < need {
		candidates = among
	}
	roomy := b.pool.Roomy(ctx, candidates, members.Any(need), b.Options.BallastSize)
	if len(roomy) < need {
		return nil, fault.ShortOf(ctx, len(roomy), need, errNoRoom)
	}
	return roomy, nil
}

// RequireAll fails unless every member of the target layout takes new data.
func (b *Blobs) RequireAll(ctx context.Context) error {
	set := b.pool.Newest()
	b.pool.CheckAll(ctx, set.At(set.Target.Positions))
	if away := set.Target.Positions.Without(set.Where((*members.Member).InService)); !away.Empty() {
		return fault.ShortOf(ctx, set.Target.Code.N()-away.Count(), set.Target.Code.N(), errNoRoom)
	}
	_, err := b.place(ctx, set, set.Target.Code.N())
	return err
}
