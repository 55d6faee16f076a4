package collect

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/blobs"
	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// viewLife is for how long a view is reason enough to delete a blob or a table. A process
// that was suspended for longer may have missed a halt or a longer grace period.
const viewLife = 15 * time.Minute

// requireFreshView comes before each delete.
func (r *run) requireFreshView(ctx context.Context) error {
	if err := r.stopped.Load(); err != nil {
		return *err
	}
	if r.Pool.Since(r.refreshed) > viewLife {
		return fmt.Errorf("%w: one batch of deletes has taken over %s; try again", fault.ErrUnavailable, viewLife)
	}
	if r.Pool.Since(*r.looked.Load()) < log.UnfencedFor {
		return nil
	}
	if err := r.Log.RequireUnfenced(ctx, r.first); err != nil {
		r.stopped.Store(&err)
		return err
	}
	// From the answer on, or slow members would be asked before every delete.
	r.looked.Store(new(r.Pool.Instant()))
	return nil
}

// An eraser deletes one batch of the trash from one member.
type eraser struct {
	*trash
	member *members.Member

	mu   sync.Mutex
	done map[*state.Trash]bool
}

// holds reports whether the member has yet to be seen to delete a row's files.
func (e *eraser) holds(row *state.Trash) bool {
	isHolder := row.Blob == nil || e.view.Set().Holders(row.Blob.Layout).Has(e.member.Position)
	return isHolder && !row.Deleted && !row.Cleared.Has(e.member.Position)
}

// weigh is what the member has of a row, as far as the row tells.
func (e *eraser) weigh(row *state.Trash) format.Garbage {
	if row.Blob == nil {
		return format.Garbage{Records: int64(len(row.Tables)), Bytes: row.CopyBytes}
	}
	shard := format.Garbage{Shards: 1}
	if layout, err := e.Blobs.Layout(e.view.Set(), *row.Blob); err == nil {
		shard.Bytes = layout.ShardSize(blobs.Segment(*row.Blob), e.member.Position)
	}
	return shard
}

// erase goes on past a file that the member refuses to delete, but not past many: it would wait for each in vain.
func (e *eraser) erase(ctx context.Context, batch []*state.Trash) {
	var entriesErr error
	if highest := highestEntry(batch); highest.Index > 0 {
		entriesErr = e.eraseEntries(ctx, highest)
	}
	failures := 0
	_ = fn.Each(ctx, batch, func(ctx context.Context, next **state.Trash) error { // done has the outcomes
		row := *next
		err := e.eraseFiles(ctx, row)
		if err == nil && row.Entries != nil {
			err = entriesErr
		}
		e.mu.Lock()
		defer e.mu.Unlock()
		if err == nil {
			e.done[row] = true
			e.freed(e.weigh(row))
			return nil
		}
		failures++
		if failures == 1 {
			e.crew.Logger.Warn("a member has failed to delete garbage", "member", e.member.String(), "error", err)
		}
		if failures < fn.AtOnce {
			return nil
		}
		return err
	})
}

func (e *eraser) eraseFiles(ctx context.Context, row *state.Trash) error {
	names := fn.Map(row.Tables, files.ID.TableName)
	if row.Blob != nil {
		names = append(names, row.Blob.Path())
	}
	if err := e.remove(ctx, e.member, names); err != nil || !row.OldRecords {
		return err
	}
	return oldRecords{e.run}.remove(ctx, e.member)
}

func highestEntry(batch []*state.Trash) (highest files.EntryID) {
	for _, row := range batch {
		if row.Entries != nil && row.Entries.Compare(highest) > 0 {
			highest = *row.Entries
		}
	}
	return highest
}

// eraseEntries removes an entry and all below it, whether the log had them or discarded them.
func (e *eraser) eraseEntries(ctx context.Context, highest files.EntryID) error {
	below := files.EntryID{Ballot: highest.Ballot, Index: highest.Index + 1}
	for {
		var ids []files.EntryID
		err := members.Retrying(ctx, func() (err error) {
			ids, err = e.Log.Council(e.view).ListEntries(ctx, e.member, below, member.PageLimit)
			return err
		})
		if err != nil {
			return err
		}
		ids = fn.Filter(ids, func(id files.EntryID) bool { return id.Compare(e.counted) > 0 })
		names := fn.Map(ids, func(id files.EntryID) string { return id.Name(e.Pool.Keyring) })
		if err := e.remove(ctx, e.member, names); err != nil {
			return err
		}
		e.freed(format.Garbage{Records: int64(len(ids))})
		if len(ids) < member.PageLimit {
			return nil
		}
		below = ids[len(ids)-1]
	}
}

// remove is the one place that deletes files. The names are beneath the member's data directory.
func (r *run) remove(ctx context.Context, m *members.Member, names []string) error {
	if r.DryRun {
		return nil
	}
	return fn.Each(ctx, names, func(ctx context.Context, name *string) error {
		if err := r.requireFreshView(ctx); err != nil {
			return err
		}
		return members.Retrying(ctx, func() error { return m.Bucket().Delete(ctx, m.Root()+*name) })
	})
}

func (r *run) freed(garbage format.Garbage) {
	r.count(func(report *Report) {
		report.CollectedRecords += garbage.Records
		report.CollectedShards += garbage.Shards
		report.CollectedBytes += garbage.Bytes
	})
}
