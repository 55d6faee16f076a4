package log

import (
	"context"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/rows"
	"github.com/lrcpool/lrcpool/internal/engine/state"
)

// A draft is an entry that is being put together. Nobody sees what its commands did until it is committed.
type draft struct {
	log *Log
	// base is nil for a pool's first entry.
	base  *View
	entry entry
	// state is after the commands so far, and changes has just their rows.
	state   state.State
	changes rows.Snapshot
	bytes   int
	// dated is from before the entry got its time.
	dated members.Instant
}

// clockSpread is how far leaders' clocks may differ. A time that is further ahead is from clocks that have come back since.
const clockSpread = time.Minute

func (l *Log) newDraft(base *View, b files.Ballot) *draft {
	d := &draft{log: l, base: base, dated: l.pool.Instant(), entry: entry{Time: max(1, l.pool.Now().UnixMilli())}}
	if base != nil {
		d.state = base.State
		// The history is kept by time. If that went back with each slower clock, it would be out of order, and AsOf would miss changes.
		if last := base.head().Time; last-d.entry.Time <= clockSpread.Milliseconds() {
			d.entry.Time = max(d.entry.Time, last)
		}
	}
	d.entry.ID = files.EntryID{Ballot: b, Index: d.state.At.Index + 1}
	return d
}

// answer runs a request's commands, unless an earlier entry or this one has.
func (d *draft) answer(ctx context.Context, r request) (Outcome, error) {
	if r.After+1 < d.base.entries[0].ID.Index {
		return Outcome{}, errForgotten
	}
	for _, e := range d.base.after(r.After) {
		if outcome, found := e.receiptOf(r.ID); found {
			return outcome, nil
		}
	}
	if outcome, found := d.entry.receiptOf(r.ID); found {
		return outcome, nil
	}
	// A refusal needs its receipt too, or a copy of the request that comes late might be accepted.
	done := receipt{Request: r.ID}
	for _, c := range r.Commands {
		done.Results = append(done.Results, d.run(ctx, c))
	}
	d.entry.Receipts = append(d.entry.Receipts, done)
	return d.entry.outcome(done), nil
}

func (d *draft) run(ctx context.Context, c state.Command) state.Result {
	next, effect, err := state.Apply(ctx, d.state, d.entry.ID, d.entry.Time, c)
	if err != nil {
		d.log.pool.Options.Logger.Warn("a change is refused, since a table cannot be read", "error", err)
	}
	d.state = next
	d.changes = d.changes.With(effect.Rows)
	for _, r := range effect.Rows {
		d.bytes += r.Size()
	}
	if effect.Checkpoint != nil {
		d.entry.Checkpoint = effect.Checkpoint
	}
	return effect.Result
}

// runAll is for commands of which none may be refused.
func (d *draft) runAll(ctx context.Context, commands []state.Command) error {
	for _, c := range commands {
		if err := d.run(ctx, c).Err(); err != nil {
			return err
		}
	}
	return nil
}

// seal returns the view that the entry will give. The leader gets it as any follower does: from the rows.
func (d *draft) seal() (*View, error) {
	var parent *entry
	if d.base != nil {
		parent = d.base.head()
	}
	e := &d.entry
	e.Rows = d.changes.Recent()
	e.Through = d.state.Checkpoint.Through
	e.Lineage = lineageOf(parent, e.ID, e.Through)
	e.seal(d.log.pool.Keyring)
	return d.log.extend(d.base, new(*e))
}
