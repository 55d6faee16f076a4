package collect

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
)

const (
	// A search begins at 0 after fullSearchEvery, for the files that landed once another had passed their place.
	fullSearchEvery = 30 * day
	// maxOrphans bounds memory. The next run finds the rest.
	maxOrphans = 1 << 16
)

// orphans finds the files that failed writes have left, and sends them to the trash.
type orphans struct {
	*run
	// The search is for orphans from the index from, and below to.
	from, to uint64
	blobs    []state.BlobRef
	// tables may include some that are in the trash already. Each has what its copies take.
	tables  map[files.ID]format.Garbage
	garbage format.Garbage
	// revived is set if the older format's records are back, as on a member that was restored from a backup.
	revived bool
	// dissenters are the members that were not heard throughout as witnesses, or do not agree on the log.
	dissenters []*members.Member
	searched   *members.Set
}

func (o *orphans) raiseFloor(ctx context.Context) error {
	if !o.isFirst() || o.DryRun {
		return nil
	}
	_, err := o.submit(ctx, state.Command{RaiseFloor: &state.RaiseFloor{Grace: o.grace().Milliseconds()}})
	if err != nil {
		return err
	}
	return o.refresh(ctx)
}

// search lists what was written since the last one, for proof of a rollback as well. Every worker needs that.
func (o *orphans) search(ctx context.Context) error {
	o.from, o.to, o.searched = o.upkeep.Swept, o.upkeep.Floor, o.view.Set()
	o.tables = map[files.ID]format.Garbage{}
	fullSearchDue := o.isFirst() && o.age(o.upkeep.SweptFromStart).Abs() >= fullSearchEvery
	if fullSearchDue {
		o.from = 0
	}
	before := members.ByPosition(o.searched.Members, fn.Map(o.searched.Members, (*members.Member).Status))
	check := &rollbackCheck{run: o.run, lister: lister{heard: fn.Filter(o.searched.Members, (*members.Member).InService)}}
	if err := check.list(ctx, files.LogDir, "", check.checkEntries); err != nil {
		return err
	}
	judge := func(ctx context.Context, listed []file) error {
		known, err := check.checkFiles(ctx, listed)
		if err != nil {
			return err
		}
		return o.consider(ctx, known)
	}
	for _, dir := range []string{files.TablesDir, files.BlobsDir} {
		if err := check.list(ctx, dir, files.Before(dir, o.from), judge); err != nil {
			return err
		}
	}
	// Until an import has been compared with the old format's records, they may name any of its shards.
	if o.from == 0 && o.to > 0 && o.isFirst() && !o.upkeep.OldRecords {
		if err := check.list(ctx, format.ShardsDir, "", o.consider); err != nil {
			return err
		}
	}
	// At the first search, the import has only just sent them to the trash.
	if fullSearchDue && o.upkeep.SweptFromStart != 0 && !o.upkeep.OldRecords {
		if err := check.list(ctx, format.RecordsDir, "", o.noticeRecords); err != nil {
			return err
		}
	}
	after := o.Pool.Refresh(ctx, check.heard, members.Any(len(check.heard)), 0)
	o.dissenters = fn.Filter(o.searched.Members, func(m *members.Member) bool {
		at := slices.Index(check.heard, m)
		return at < 0 || !after[at].Continues(before[m.Position]) || !check.abreast.Without(check.ahead).Has(m.Position)
	})
	return o.refresh(ctx)
}

// consider keeps the files below the floor that the view does not name. No later one can.
func (o *orphans) consider(ctx context.Context, listed []file) error {
	for _, f := range listed {
		ref, ours := o.identify(f)
		if !ours || ref.ID.Index() >= o.to || !o.isFirst() {
			continue
		}
		if strings.HasPrefix(f.name, files.TablesDir) {
			if !namesTable(o.view.Checkpoint, ref.ID) && o.hasRoomFor(ref.ID) {
				o.tables[ref.ID] = format.Garbage{Records: int64(len(f.holders)), Bytes: f.bytes}
			}
			continue
		}
		row, err := o.view.Blob(ctx, ref.ID)
		if err != nil {
			return err
		}
		if row == nil && o.hasRoomFor(ref.ID) {
			o.blobs = append(o.blobs, ref)
			o.garbage = o.garbage.Add(format.Garbage{Shards: int64(len(f.holders)), Bytes: f.bytes}, 1)
		}
	}
	return nil
}

func (o *orphans) noticeRecords(_ context.Context, listed []file) error {
	isRecord := func(f file) bool {
		return format.IsOurs(format.RecordsDir, strings.TrimPrefix(f.name, format.RecordsDir))
	}
	o.revived = o.revived || slices.ContainsFunc(listed, isRecord)
	return nil
}

func (o *orphans) identify(f file) (_ state.BlobRef, ours bool) {
	imported, isImported := strings.CutPrefix(f.name, format.ShardsDir)
	if !isImported {
		return parseFile(f.name)
	}
	// Only its record knew its size, which nothing but the totals needs.
	size := max(1, f.bytes/int64(len(f.holders))*int64(o.searched.Descriptor.Code(0).Resolved.K))
	return state.BlobRef{ID: files.ImportedIDOf(imported), Size: size, Imported: imported}, format.IsOurs(format.ShardsDir, imported)
}

// hasRoomFor ends the search at the first orphan that it has no room for.
func (o *orphans) hasRoomFor(id files.ID) bool {
	if len(o.blobs)+len(o.tables) < maxOrphans {
		return true
	}
	o.to = id.Index()
	return false
}

func namesTable(c state.Checkpoint, id files.ID) bool {
	for _, info := range state.Tables(c.Runs) {
		if info.ID == id {
			return true
		}
	}
	return false
}

// spare passes over the tables that are in the trash already. They would cost an audit in every run.
func (o *orphans) spare(trashed []files.ID) {
	for _, id := range trashed {
		delete(o.tables, id)
	}
}

// found reports whether there is anything that may be discarded.
func (o *orphans) found() bool { return len(o.blobs)+len(o.tables) > 0 && len(o.dissenters) == 0 }

// discard needs every member, since one that is away may have the only trace of the commit that named a file.
func (o *orphans) discard(ctx context.Context) error {
	if !o.isFirst() {
		return nil
	}
	last := state.Discard{From: o.from, To: o.to, OldRecords: o.revived}
	for id, copies := range o.tables {
		last.Tables = append(last.Tables, id)
		o.garbage = o.garbage.Add(copies, 1)
	}
	slices.SortFunc(last.Tables, func(a, b files.ID) int { return slices.Compare(a[:], b[:]) })
	if len(o.dissenters) > 0 {
		if o.garbage != (format.Garbage{}) {
			o.leave(o.garbage, waitsFor(o.dissenters, "to agree with the others on the log"))
		}
		return nil
	}
	if err := o.checkImportedIDs(ctx); err != nil {
		return err
	}
	for some := range slices.Chunk(o.blobs, batchSize) {
		if done, err := o.send(ctx, state.Discard{Blobs: some}); !done {
			return err
		}
	}
	_, err := o.send(ctx, last)
	return err
}

// checkImportedIDs makes sure that an imported shard's row would have been found, had it one.
func (o *orphans) checkImportedIDs(ctx context.Context) error {
	if !slices.ContainsFunc(o.blobs, func(ref state.BlobRef) bool { return ref.Imported != "" }) {
		return nil
	}
	for row, err := range o.view.Blobs(files.ID{}).All(ctx) {
		if err != nil || row.ID.Index() > 0 {
			return err
		}
		if row.Imported != "" && row.ID != files.ImportedIDOf(row.Imported) {
			return fmt.Errorf("%w: the ID of %s does not follow from its name", state.ErrInconsistent, row.Path())
		}
	}
	return nil
}

func (o *orphans) send(ctx context.Context, discard state.Discard) (done bool, _ error) {
	if err := o.refresh(ctx); err != nil {
		return false, err
	}
	if !o.view.Voters.Same(members.Voters{o.searched}) {
		o.leave(o.garbage, "it waits for a change of members to end")
		return false, nil
	}
	results, err := o.submit(ctx, state.Command{Discard: &discard})
	if len(results) == 0 {
		return false, err
	}
	return results[0].Err() == nil, results[0].Err()
}
