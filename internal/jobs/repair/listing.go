package repair

import (
	"context"
	"iter"
	"math"
	"slices"
	"strings"

	"github.com/lrcpool/lrcpool/internal/engine/blobs"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/crew"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// An inventory compares some members' listings with the blobs' rows. It is not safe for concurrent use.
type inventory struct {
	*Repairer
	// listed are the members. One whose listing fails leaves them, and failures says why.
	listed   format.Positions
	failures map[int]error
}

// tasks is a survey that has one for each blob, whether it needs work or not.
func (inv *inventory) tasks(ctx context.Context, visit func(Task) error) error {
	listings := map[int]*listing{}
	rows := func(ctx context.Context, v *log.View, from files.ID) iter.Seq2[*state.Blob, error] {
		// A window from before the view may lack its newest blobs.
		for _, m := range inv.Set.Members {
			listings[m.Position] = &listing{member: m, share: inv.Share}
		}
		return crew.AllBlobs(ctx, v, from)
	}
	return inv.walk(ctx, files.ID{}, rows, func(blob *state.Blob) error {
		task, err := inv.compare(ctx, listings, blob)
		if err != nil {
			return err
		}
		return visit(task)
	})
}

func (inv *inventory) compare(ctx context.Context, listings map[int]*listing, blob *state.Blob) (Task, error) {
	layout, err := inv.admin.Blobs.Layout(inv.Set, blob.BlobRef)
	if err != nil {
		return Task{}, err
	}
	holders := inv.Set.Holders(blob.Layout)
	behind := fn.Filter(inv.Set.At(inv.listed.And(holders)), func(m *members.Member) bool { return !listings[m.Position].reaches(blob.ID) })
	fetched := members.Tell(ctx, behind, func(ctx context.Context, m *members.Member) error { return listings[m.Position].fetch(ctx, blob) })
	if ctx.Err() != nil {
		return Task{}, ctx.Err()
	}
	for _, outcome := range fetched {
		if outcome.Err != nil {
			inv.listed.Remove(outcome.Member.Position)
			inv.failures[outcome.Member.Position] = outcome.Err
		}
	}
	// Those that a temporary layout has left out wait for a recode.
	task := Task{Blob: blob, Verify: blob.Defective().And(inv.listed).Without(holders)}
	for _, position := range inv.listed.And(holders).List() {
		switch size, found := listings[position].sizeOf(blob.ID); {
		case !found:
			task.absent.Add(position)
		case size != layout.ShardSize(blobs.Segment(blob.BlobRef), position):
			task.damaged.Add(position)
		case blob.Defective().Has(position):
			task.Verify.Add(position)
		}
	}
	return task, nil
}

// maxImported bounds the memory of one listing. A member with more shards of older formats is listed again for each so many.
const maxImported = 1 << 19

// A listing is a window on one member's shards, which moves on in the order of the blobs' IDs.
type listing struct {
	member *members.Member
	share  format.Share
	// The window has, in order, those from where it was fetched until before end.
	window []shard
	end    files.ID
}

type shard struct {
	id   files.ID
	size int64
}

func (l *listing) sort() {
	slices.SortFunc(l.window, func(a, b shard) int { return a.id.Compare(b.id) })
}

func (l *listing) reaches(id files.ID) bool { return id.Compare(l.end) < 0 }

// sizeOf is for a blob that the window reaches.
func (l *listing) sizeOf(id files.ID) (size int64, found bool) {
	i, found := slices.BinarySearchFunc(l.window, id, func(s shard, id files.ID) int { return s.id.Compare(id) })
	if !found {
		return 0, false
	}
	return l.window[i].size, true
}

// fetch moves the window to a blob.
func (l *listing) fetch(ctx context.Context, blob *state.Blob) error {
	l.window = l.window[:0]
	if blob.Imported != "" {
		return l.fetchImported(ctx, blob.ID, maxImported)
	}
	root := l.member.Root()
	for after := root + files.BlobsDir + blob.ID.String(); !l.reaches(blob.ID); {
		page, err := l.member.Bucket().List(ctx, root+files.BlobsDir, after, member.PageLimit)
		if err != nil {
			return err
		}
		for _, listed := range page.Entries {
			after = listed.Name
			if id, _, _, ours := files.ParseBlob(strings.TrimPrefix(listed.Name, root)); ours {
				l.window, l.end = append(l.window, shard{id, listed.Size}), id
			}
		}
		if !page.More || len(page.Entries) == 0 {
			l.end = files.FirstID(math.MaxUint64)
		}
	}
	return nil
}

// fetchImported lists all the shards of older formats, since their names are in another order than their IDs, and keeps the lowest.
func (l *listing) fetchImported(ctx context.Context, from files.ID, most int) error {
	dir := l.member.Root() + format.ShardsDir
	l.end = files.FirstID(1)
	defer l.sort()
	return member.EachPage(ctx, l.member.Bucket(), dir, func(page member.Page) (bool, error) {
		for _, listed := range page.Entries {
			id := files.ImportedIDOf(strings.TrimPrefix(listed.Name, dir))
			if id.In(l.share) && id.Compare(from) >= 0 && l.reaches(id) {
				l.window = append(l.window, shard{id, listed.Size})
			}
		}
		if len(l.window) > most {
			l.sort()
			kept := most * 3 / 4
			l.window, l.end = l.window[:kept], l.window[kept].id
		}
		return true, nil
	})
}
