package collect

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// versions removes what buckets that keep versions have hidden, where they were asked to delete it.
type versions struct{ *run }

// sweep reports what it cannot remove, which is no failure of the run.
func (v versions) sweep(ctx context.Context) error {
	if err := v.refresh(ctx); err != nil {
		return err
	}
	var tasks fn.Tasks
	for _, m := range v.ownMembers() {
		tasks.Go(func() { v.sweepMember(ctx, m) })
	}
	return tasks.Wait(context.WithoutCancel(ctx))
}

func (v versions) sweepMember(ctx context.Context, m *members.Member) {
	// Only the answer to a DELETE is sure to show that a bucket keeps versions, so there is always one.
	_ = v.remove(ctx, m, []string{format.ProbesDir + format.Hex64(0)}) // the next run tries again
	kept := m.Bucket().Versions()
	if kept == nil {
		return
	}
	var retained format.Garbage
	var refusal error
	removed := func(version member.Version, err error) {
		if err == nil {
			v.count(func(report *Report) { report.CollectedVersions++ })
			return
		}
		name := strings.TrimPrefix(version.Name, m.Root())
		shards := int64(fn.Indicator(strings.HasPrefix(name, files.BlobsDir) || strings.HasPrefix(name, format.ShardsDir)))
		retained = retained.Add(format.Garbage{Records: 1 - shards, Shards: shards, Bytes: version.Size}, 1)
		refusal = err
	}
	removable := func(name string) bool {
		if err := v.requireFreshView(ctx); err != nil {
			refusal = err
			return false
		}
		if path, isData := strings.CutPrefix(name, m.Root()); isData {
			return v.isSpent(ctx, path) || v.isChore(path, name)
		}
		return files.IsOwn(v.Pool.Keyring.Pool, name)
	}
	for _, prefix := range []string{m.Root(), format.ControlDir, format.WrappedDir} {
		err := member.Sweep(ctx, kept, prefix, "", "", removable, removed)
		refusal = cmp.Or(err, refusal)
	}
	if refusal != nil {
		v.leave(retained, fmt.Sprintf("backend %s keeps deleted files as versions, which cannot be removed yet: %s", m.Backend, member.Words(refusal)))
	}
}

// isSpent is true of the entries, tables and blobs that no state can name again, so it holds however old the view grows.
// Any other may have been hidden by an expiry rule or a slip of the hand, and that version may be the last good one.
func (v versions) isSpent(ctx context.Context, path string) bool {
	if id, ok := files.ParseEntry(v.Pool.Keyring, path); ok {
		return id.Index <= v.view.Checkpoint.Through
	}
	if id, ok := files.ParseTable(path); ok {
		return id.Index() < v.upkeep.Floor && !namesTable(v.view.Checkpoint, id)
	}
	id, _, _, isBlob := files.ParseBlob(path)
	if imported, ok := strings.CutPrefix(path, format.ShardsDir); ok {
		id, isBlob = files.ImportedIDOf(imported), format.IsOurs(format.ShardsDir, imported) && !v.upkeep.OldRecords
	}
	if !isBlob {
		return false
	}
	row, err := v.view.Blob(ctx, id)
	if row == nil {
		return err == nil && id.Index() < v.upkeep.Floor
	}
	givenUp, _ := v.view.IsGivenUp(ctx, row) // false if it fails
	return givenUp
}

// choreDirs hold none of this format's bytes or rows.
var choreDirs = []string{format.ScrubsDir, format.SharesDir, format.JobsDir, format.PendingDir, format.RecordsDir}

func (v versions) isChore(path, name string) bool {
	// Until an import has been compared with them, the old format's records are data.
	if v.upkeep.OldRecords && strings.HasPrefix(path, format.RecordsDir) {
		return false
	}
	isStray := slices.ContainsFunc(strayKinds, func(kind strayKind) bool { return kind.includes(path) })
	return isStray || format.IsData(name) && slices.ContainsFunc(choreDirs, func(dir string) bool { return strings.HasPrefix(path, dir) })
}
