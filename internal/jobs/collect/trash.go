package collect

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/rows"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/crew"
)

const (
	// batchSize rows share a view and an entry.
	batchSize = 1000
	// An audit reads all tables. It is worth that once the trash has a quarter as many bytes of them, less cheapAudit.
	auditShare, cheapAudit = 4, 32 << 20
)

// trash deletes what committed commands gave up a grace period ago.
type trash struct {
	*run
	// tables are all that were in the trash when the run began.
	tables     []files.ID
	wantsAudit bool
	// losses has the Sequences of the versions that are lost, and lostBlobs has their blobs.
	losses    map[uint64]bool
	lostBlobs map[files.ID]bool
	// counted is the highest entry of the batches so far. A dry run would meet those below it again.
	counted files.EntryID
}

// replacedByCheckpoint is true of entries and tables that have the rows from before a flush or a merge. If that had a
// fault they are the only record of what it dropped, so they go only in a run whose audit has passed.
func replacedByCheckpoint(row *state.Trash) bool { return row.Entries != nil || row.CopyBytes > 0 }

// survey decides whether to audit. In a large pool a few such rows wait, for up to a quarter of the time for purging.
func (t *trash) survey(ctx context.Context) error {
	if !t.isFirst() {
		return nil
	}
	due, longest := int64(0), time.Duration(-1)
	for row, err := range t.view.Trash().All(ctx) {
		if err != nil {
			return err
		}
		t.tables = append(t.tables, row.Tables...)
		if overdue := t.age(row.Time) - t.grace(); overdue >= 0 && replacedByCheckpoint(row) {
			due += row.CopyBytes
			longest = max(longest, overdue)
		}
	}
	isWorthwhile := auditShare*due+cheapAudit >= rows.Totals(t.view.Checkpoint.Runs...).Size
	t.wantsAudit = longest >= 0 && (isWorthwhile || longest >= t.PurgeWithin/4)
	return nil
}

func (t *trash) empty(ctx context.Context) error {
	if err := t.findLosses(ctx); err != nil {
		return err
	}
	after := new(state.Trash)
	for after != nil {
		if err := t.refresh(ctx); err != nil {
			return err
		}
		batch, next, err := t.nextBatch(ctx, after)
		if err != nil {
			return err
		}
		batch, err = t.condemn(ctx, batch)
		if err != nil {
			return err
		}
		if err := t.purge(ctx, batch); err != nil {
			return err
		}
		after = next
	}
	return nil
}

// findLosses lets the blobs stay that lost objects have overwritten or were moved from. They are all that salvage can give for those keys.
func (t *trash) findLosses(ctx context.Context) error {
	t.losses, t.lostBlobs = map[uint64]bool{}, map[files.ID]bool{}
	totals, err := t.view.Totals(ctx)
	if totals.Lost == 0 {
		return err
	}
	for blob, err := range t.view.Defective(ctx) {
		if err != nil {
			return err
		}
		if !blob.Lost {
			continue
		}
		t.lostBlobs[blob.ID] = true
		for k, err := range t.view.Holders(ctx, blob.ID) {
			o, readErr := t.view.Object(ctx, k)
			if err := errors.Join(err, readErr); err != nil {
				return err
			}
			if o != nil {
				t.losses[o.Sequence] = true
			}
		}
	}
	return nil
}

// nextBatch returns this worker's next rows that are due, and the row to go on after, or nil.
func (t *trash) nextBatch(ctx context.Context, after *state.Trash) (batch []*state.Trash, next *state.Trash, _ error) {
	for row, err := range t.view.TrashAfter(after).All(ctx) {
		if err != nil || t.age(row.Time) < t.grace() {
			return batch, nil, err
		}
		if t.takes(row) {
			batch = append(batch, row)
		}
		if len(batch) == batchSize {
			return batch, row, nil
		}
	}
	return batch, nil, nil
}

func (t *trash) takes(row *state.Trash) bool {
	if row.Blob == nil {
		return t.isFirst() && (t.audited || !replacedByCheckpoint(row))
	}
	precedesLoss := t.losses[row.Successor] || slices.ContainsFunc(row.MovedTo, func(pack files.ID) bool { return t.lostBlobs[pack] })
	if precedesLoss && !row.Condemned {
		t.leave(format.Garbage{}, "it is a lost object's earlier version, and waits for that object to be overwritten or deleted")
		return false
	}
	waitsForFloor := row.Deleted && row.Blob.ID.Index() >= t.upkeep.Floor
	return t.owns(row.Stamp) && !waitsForFloor
}

// condemn returns the rows of a batch that no restore of keys can recall any more. No other blob is ever deleted.
func (t *trash) condemn(ctx context.Context, batch []*state.Trash) ([]*state.Trash, error) {
	recallable := fn.Filter(batch, func(row *state.Trash) bool { return row.Blob != nil && !row.Condemned && !t.DryRun })
	commands := fn.Map(recallable, func(row *state.Trash) state.Command {
		return state.Command{Condemn: &state.Condemn{Time: row.Time, Stamp: row.Stamp}}
	})
	results, err := t.submit(ctx, commands...)
	full := fn.Filter(t.view.Set().Members, func(m *members.Member) bool { return m.InService() && !m.Status().Ballast })
	if err == nil && len(results) < len(commands) && len(full) > 0 {
		t.Pool.DropBallast(ctx, full, files.LastBallast)
		results, err = t.submit(ctx, commands...)
	}
	spared := map[*state.Trash]bool{}
	for i, row := range recallable {
		spared[row] = results == nil || results[i].Err() != nil
	}
	return fn.Filter(batch, func(row *state.Trash) bool { return !spared[row] }), err
}

// purge deletes a batch from the members in reach.
func (t *trash) purge(ctx context.Context, batch []*state.Trash) error {
	erasers := fn.Map(t.view.Set().Members, func(m *members.Member) *eraser { return &eraser{trash: t, member: m, done: map[*state.Trash]bool{}} })
	var tasks fn.Tasks
	for _, e := range erasers {
		if e.member.InService() {
			tasks.Go(func() { e.erase(ctx, fn.Filter(batch, e.holds)) })
		}
	}
	_ = tasks.Wait(context.WithoutCancel(ctx)) // they end with ctx, and must not outlive the run
	if err := cmp.Or(ctx.Err(), t.requireFreshView(ctx)); err != nil {
		return err
	}
	if highest := highestEntry(batch); t.DryRun && highest.Compare(t.counted) > 0 {
		t.counted = highest
	}
	return t.record(ctx, batch, erasers)
}

// record has the log forget a row only once all members have deleted it, or for a blob all that are to stay.
func (t *trash) record(ctx context.Context, batch []*state.Trash, erasers []*eraser) error {
	set := t.view.Set()
	var commands []state.Command
	var left format.Garbage
	var laggards format.Positions
	for _, row := range batch {
		var holders format.Positions
		for _, e := range erasers {
			// A lost member that is leaving would keep the old copies counted, and so stop the reshape. If it stays after all, its shards are orphans.
			awaited := row.Blob == nil || set.Target.Positions.Has(e.member.Position)
			if awaited && e.holds(row) && !e.done[row] {
				holders.Add(e.member.Position)
				left = left.Add(e.weigh(row), 1)
			}
		}
		cleared := set.All().Without(holders)
		if holders.Empty() {
			commands = append(commands, state.Command{Purge: &state.Purge{Time: row.Time, Stamp: row.Stamp}})
		} else if cleared != row.Cleared {
			commands = append(commands, state.Command{Purge: &state.Purge{Time: row.Time, Stamp: row.Stamp, Only: cleared}})
		}
		laggards = laggards.Or(holders)
	}
	if !laggards.Empty() {
		t.leave(left, waitsFor(set.At(laggards), "to take deletes"))
	}
	t.crew.Update(func(report *crew.Report) { report.Scanned += int64(len(batch)) })
	// A row whose command is refused stays, and is deleted again.
	_, err := t.submit(ctx, commands...)
	return err
}
