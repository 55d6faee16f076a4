package log

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/paxos"
	"github.com/lrcpool/lrcpool/internal/engine/state"
)

// An entry that a failed append has left behind may be committed days later, by a later leader. Until then readers go by the state before it,
// or by a rival entry that is higher. If its trash kept the entry's time, that could be deleted under them at once.

// errLate makes a leader take over from itself, which dates the trash again. Its requests are then answered from their receipts.
var errLate = fmt.Errorf("%w: the process was suspended during an append", paxos.ErrOutbid)

// slackOf is how much of its grace period trash may lose to a late commit.
func slackOf(v *View) time.Duration { return v.Descriptor().Grace() / 8 }

// isLate follows the entry's commit. The minute keeps a short grace period and slow members from ending every turn.
func (d *draft) isLate() bool {
	return d.base != nil && d.log.pool.Since(d.dated) >= max(slackOf(d.base), time.Minute)
}

// lead returns the first command of the ballot b, which continues base. That is nil for an empty log.
func (l *Log) lead(ctx context.Context, c paxos.Council, b files.Ballot, base *View) *state.Lead {
	if base == nil {
		return &state.Lead{}
	}
	slack := slackOf(base)
	var late []int64
	for _, e := range slices.Backward(base.entries) {
		if l.pool.Now().Sub(time.UnixMilli(e.Time)) >= slack {
			_, trash, err := base.TrashOf(e.Time).Next(ctx)
			if err != nil || trash != nil {
				late = append(late, e.Time)
			}
		}
		// A leader goes on only from an entry of its own that is committed.
		if !e.opensBallot() {
			break
		}
	}
	// Workers that start together are rivals too, but their ballots find what a quorum has had for long.
	mayBeHidden := c.HadBallotBetween(base.At.Ballot, b, l.pool.Now().Add(-slack))
	if len(late) == 0 || !mayBeHidden && l.wasOnQuorum(ctx, c, base, base.Time().Add(slack)) {
		return &state.Lead{}
	}
	return &state.Lead{Redate: late}
}

// wasOnQuorum reports whether a quorum shows that it has had a view's last entry since a time.
func (l *Log) wasOnQuorum(ctx context.Context, c paxos.Council, v *View, since time.Time) bool {
	name := v.At.Name(l.pool.Keyring)
	hadIt := func(ctx context.Context, m *members.Member) (struct{}, error) {
		page, err := m.Bucket().List(ctx, m.Root()+name, "", 1)
		if err == nil && (len(page.Entries) == 0 || page.Entries[0].Modified.After(since)) {
			err = fault.ErrNotCounted
		}
		return struct{}{}, err
	}
	_, err := members.Gather(ctx, members.Preferred(c.Voters.Members()), c.Voters.Quorum(), l.pool.HedgeDelay(), hadIt)
	return err == nil
}
