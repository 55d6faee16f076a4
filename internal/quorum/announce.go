package quorum

import (
	"context"

	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
)

// keptMarks is how many earlier marks an announcement leaves, so that a listing
// which overlaps it still sees a change.
const keptMarks = 2

// Announce changes a mark on a write  Every operation lists the marks of a read
// quorum, so the next one of each process raises its Generation, which outdates its caches.
func (p *Pool) Announce(ctx context.Context) error {
	defer p.Generation.Add(1)
	mark := format.BucketsMark + format.NewID(p.Now())
	members := p.View().Joined()
	announced := Everyone(ctx, p, members, p.WriteQuorum, p.HedgeDelay(), func(ctx context.Context, n *Member) (struct{}, error) {
		earlier := n.Status().Control.Buckets
		if err := member.PutBytes(ctx, n.Bucket(), mark, nil); err != nil {
			return struct{}{}, err
		}
		for _, name := range earlier[:max(0, len(earlier)-keptMarks)] {
			if name != mark {
				_ = n.Bucket().Delete(ctx, name) // the next announcement tries again
			}
		}
		return struct{}{}, nil
	})
	if have := len(Succeeded(announced)); have < p.WriteQuorum {
		return ShortOf(ctx, have, p.WriteQuorum, FirstFailure(announced))
	}
	return nil
}
