package consensus

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/register"
)

// A key that shows no record may yet have two kinds on a few members: what is left of a
// deletion that was collected, and a write that failed. A conditional write must outrank
// the first, or it would vanish. It must not outrank the second, which a reader may be
// returning at this moment. The horizon is a version that lies between them for every key.

// headroom is left between the horizon and a failed write, for a create and for the encoder's packed copies, each one version higher.
const headroom = 1 << 24

// readBase returns the key's record, and if it has none, the horizon at the time of that read.
func (c *contest) readBase(ctx context.Context) (current format.Head, horizon uint64, err error) {
	for horizon = max(c.horizon.Load(), c.firstHorizon()); ; {
		if current, err = c.readSettled(ctx, c.dir); err != nil || current.Kind != 0 {
			return current, 0, err
		}
		raised, err := c.Horizon(ctx)
		if err != nil || raised <= horizon {
			return current, horizon, err
		}
		horizon = raised
		c.horizon.Store(horizon)
	}
}

// Horizon is above every deletion that was collected before the call.
func (p *Proposer) Horizon(ctx context.Context) (uint64, error) {
	raised, err := p.rs.Newest(ctx, format.HorizonKey.Dir())
	return max(raised.Version, p.firstHorizon()), err
}

// firstHorizon is above the deletions that were collected while the pool had format 1.
func (p *Proposer) firstHorizon() uint64 {
	return uint64(max(0, time.Unix(p.rs.Pool.View().Upgraded, 0).Add(-register.MinDeletionAge/2).UnixNano()))
}

// RaiseHorizon raises the horizon towards a time that no running write is stamped below,
// and returns it. Deletions up to that version may be collected. It needs every member.
func (p *Proposer) RaiseHorizon(ctx context.Context, v *quorum.View, towards time.Time) (uint64, error) {
	if err := p.rs.Pool.RequireFormat2(ctx); err != nil {
		return 0, err
	}
	w, err := p.rs.BeginWrite(ctx)
	if err != nil {
		return 0, err
	}
	defer w.Release()
	former, err := p.readSettled(ctx, format.HorizonKey.Dir())
	if err != nil {
		return 0, err
	}
	from := max(former.Version, p.firstHorizon())
	limits := quorum.AskAll(ctx, p.rs.Pool, v.Members, func(ctx context.Context, n *quorum.Member) (uint64, error) {
		return p.belowFailedWrites(ctx, v, n, from, uint64(max(0, towards.UnixNano())))
	})
	to := slices.MinFunc(limits, func(a, b quorum.Outcome[uint64]) int { return cmp.Compare(a.Value, b.Value) }).Value
	if quorum.FirstFailure(limits) != nil || to <= from {
		return from, ctx.Err()
	}
	if _, err := w.Commit(ctx, p.stamped(format.Stamp{Version: to}, format.KindInline), format.RecordBody{Key: format.HorizonKey}); err != nil {
		return 0, err
	}
	return to, nil
}

// belowFailedWrites lowers a horizon beneath the writes, above from, that a member's markers show may be hidden.
func (p *Proposer) belowFailedWrites(ctx context.Context, v *quorum.View, n *quorum.Member, from, to uint64) (uint64, error) {
	prefix := n.Root + format.PendingDir
	err := member.EachPage(ctx, n.Bucket(), prefix, func(page member.Page) (bool, error) {
		for _, entry := range page.Entries {
			// A create has the version after the horizon, and its rivals find it as a proposal.
			m, ok := format.ParseMarker(strings.TrimPrefix(entry.Name, prefix))
			if version := m.Stamp.Version; ok && m.Cause == format.CauseWrite && version > from+1 && version-min(version, headroom) < to &&
				p.mayHide(ctx, v, register.PlacedMarker{Marker: m, Holders: []*quorum.Member{n}}) {
				to = version - min(version, headroom)
			}
		}
		return to > from, nil
	})
	return to, err
}

// mayHide is false if a marker's key has no record at all, or one that every read sees.
func (p *Proposer) mayHide(ctx context.Context, v *quorum.View, m register.PlacedMarker) bool {
	d, err := p.rs.MarkerDir(ctx, m)
	if err != nil {
		return true
	}
	h, err := p.rs.SurveyKey(ctx, v, d)
	return err != nil || h.Answered != v.All() || len(h.Versions) > 0 &&
		!slices.ContainsFunc(h.Versions, func(v *register.Version) bool { return v.Holders.Count() >= p.rs.Pool.WriteQuorum })
}
