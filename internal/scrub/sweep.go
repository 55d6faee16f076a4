package scrub

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/repair"
)

// probeLife is far more than a probe takes.
const probeLife = time.Hour

// sweep removes what no walk shows: the probes of processes that died, and hidden
// versions. It follows a walk of this worker's keys, which has found the shaky ones.
func (m *scrubber) sweep(ctx context.Context) error {
	return quorum.OnEach(ctx, m.Pool, m.View.At(m.Members), func(ctx context.Context, n *quorum.Member) error {
		// Reading the descriptor shows no versions if it is older than they are. A Delete does, so there is always one.
		names := []string{n.Root + format.ProbesDir + format.Hex64(uint64(m.Share.Worker))}
		page, err := n.Bucket().List(ctx, n.Root+format.ProbesDir, "", member.PageLimit)
		if err != nil {
			return err
		}
		for _, entry := range page.Entries {
			if format.IsData(entry.Name) && page.Date.Sub(entry.Modified) > probeLife {
				names = append(names, entry.Name)
			}
		}
		if err := quorum.DeleteAll(ctx, n.Bucket(), names); err != nil {
			return err
		}
		if versions := n.Bucket().Versions(); versions != nil {
			m.sweepVersions(ctx, n, versions)
		}
		return nil
	})
}

// sweepVersions reports what it cannot remove, which is no failure of the run.
func (m *scrubber) sweepVersions(ctx context.Context, n *quorum.Member, versions member.Versions) {
	var retained format.Garbage
	var refusal error
	sweep := func(prefix string, span format.Span) {
		if span.Last != "" {
			span.Last = prefix + span.Last
		}
		// An expiry rule or a slip of the hand may have hidden the very files that a key lacks.
		removable := func(name string) bool {
			d, _ := format.SplitPath(name[len(prefix):])
			return format.IsOwn(m.Pool.ID, name) && !m.shaky[d.Hash()]
		}
		err := member.Sweep(ctx, versions, prefix, prefix+span.After, span.Last, removable, func(v member.Version, err error) {
			if err == nil {
				m.Update(func(*repair.Report) { m.report.CollectedVersions++ })
				return
			}
			isShard := int64(fn.Indicator(prefix == n.Root+format.ShardsDir))
			retained, refusal = retained.Add(format.Garbage{Records: 1 - isShard, Shards: isShard, Bytes: v.Size}, 1), err
		})
		refusal = cmp.Or(err, refusal)
	}
	sweep(n.Root+format.RecordsDir, m.part.Span)
	sweep(n.Root+format.ShardsDir, m.part.Span)
	if m.Share.Worker == 0 {
		for _, prefix := range []string{format.ControlDir, n.Root + format.PendingDir, n.Root + format.ProbesDir, n.Root + format.ScrubsDir, n.Root + format.SharesDir} {
			sweep(prefix, format.Span{})
		}
		if m.Pool.Keyring.Encrypted() {
			sweep(format.WrappedDir, format.Span{})
		}
	}
	if refusal != nil {
		m.leave(format.Waiting{Garbage: retained, Reason: fmt.Sprintf("backend %s keeps deleted files as versions, which cannot be removed yet: %s", n.Backend, member.Words(refusal))})
	}
}
