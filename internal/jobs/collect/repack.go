package collect

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"iter"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/blobs"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
)

const (
	// A pack is rewritten once one part in deadShare is dead. It is small if smallShare like it would not fill one.
	deadShare, smallShare = 4, 8
	// A new pack is worth its requests for minMerged small ones, or for minFolded objects.
	minMerged, minFolded = 4, 32
	// A pack of large objects that is rewritten becomes at least splitInto.
	splitInto = 4
	// maxChosen bounds the memory of each list of blobs. The next run takes the rest.
	maxChosen = 1 << 18
)

// repack chooses the small objects and the packs to move into new packs.
type repack struct {
	*run
	// due blobs are rewritten in any case. loose ones have one small object, and small ones are packs.
	due, loose []files.ID
	small      []smallPack
	// dead is what the due packs have of garbage, before coding.
	dead int64
}

type smallPack struct {
	id   files.ID
	size int64
}

// isSettled spares what is young. Much of that is deleted or overwritten soon, and would have been moved in vain.
func (r *repack) isSettled(since int64) bool { return r.age(since).Abs() >= max(r.grace(), time.Hour) }

func (r *repack) rewrite(ctx context.Context) error {
	if err := r.refresh(ctx); err != nil {
		return err
	}
	for blob, err := range r.view.Repackable(ctx) {
		if err != nil {
			return err
		}
		r.classify(blob)
	}
	inline, err := r.countInline(ctx)
	if err != nil {
		return err
	}
	chosen := slices.Concat(r.due, r.toMerge())
	folds := len(r.loose)+inline >= minFolded
	if len(chosen) == 0 && !folds {
		return nil
	}
	// Objects that nobody has written must not survive fewer losses for having moved.
	all := r.view.Set().At(r.view.Set().Target.Positions)
	roomy := r.Pool.Roomy(ctx, fn.Filter(all, (*members.Member).InService), members.Any(len(all)), r.Blobs.Options.BallastSize)
	if len(roomy) < len(all) {
		r.wait(waitsFor(fn.Filter(all, func(m *members.Member) bool { return !slices.Contains(roomy, m) }), "to have room for a pack"))
		return nil
	}
	err = r.move(ctx, chosen, folds)
	if mayPass(err) {
		r.wait("it waits for every member to take a pack: " + err.Error())
		return nil
	}
	return err
}

func (r *repack) wait(reason string) {
	code := r.view.Set().Target.Code
	r.leave(format.Garbage{Bytes: r.dead * int64(code.N()) / int64(code.K())}, reason)
}

func (r *repack) classify(b *state.Blob) {
	owned := r.owns(binary.BigEndian.Uint64(b.ID[len(b.ID)-8:]))
	switch {
	case b.Kind == state.Whole && b.Lost:
	case r.isDue(b):
		if owned && len(r.due) < maxChosen {
			r.due = append(r.due, b.ID)
			r.dead += b.Dead()
		}
	case !r.isSettled(b.Created):
	case b.Kind == state.Whole:
		if owned && len(r.loose) < maxChosen {
			r.loose = append(r.loose, b.ID)
		}
	case b.Live > b.Holders*state.MaxPacked:
		// Its objects are large, and merging would undo what dividing them has gained.
	case !r.Blobs.Fills(int(b.Holders)*smallShare, b.Size*smallShare):
		if r.isFirst() && len(r.small) < maxChosen {
			r.small = append(r.small, smallPack{b.ID, b.Size})
		}
	}
}

// isDue leaves of the time for purging the grace period, and the collections on either side of it, at the longest intervals that Options allows.
func (r *repack) isDue(b *state.Blob) bool {
	// A blob that only a copy holds still has the original's name in its label.
	since := cmp.Or(b.DeadSince(), b.Released)
	if b.Lost || since == 0 {
		return b.Lost
	}
	// An import does not learn when bytes died, so their time may be up already.
	if b.Imported != "" && b.Kind == state.Pack {
		return true
	}
	longestInterval := max(0, r.PurgeWithin-2*r.grace()) / 8
	return r.age(since).Abs() >= r.PurgeWithin-r.grace()-2*longestInterval || b.Dead()*deadShare >= b.Payload && r.isSettled(since)
}

// toMerge leaves out a pack that is larger than all smaller ones together. So each merge
// at least doubles what a byte is packed with, and a daily trickle does not move the same bytes daily.
func (r *repack) toMerge() []files.ID {
	slices.SortFunc(r.small, func(a, b smallPack) int { return cmp.Compare(a.size, b.size) })
	var smaller int64
	count := 0
	for i, pack := range r.small {
		if i+1 >= minMerged && pack.size <= smaller {
			count = i + 1
		}
		smaller += pack.size
	}
	return fn.Map(r.small[:count], func(pack smallPack) files.ID { return pack.id })
}

// inline yields the settled objects whose bytes are in their rows.
func (r *repack) inline(ctx context.Context) iter.Seq2[blobs.Small, error] {
	return func(yield func(blobs.Small, error) bool) {
		if !r.isFirst() {
			return
		}
		for o, err := range holdersOf(ctx, r.view, state.InRows) {
			if err != nil {
				yield(o, err)
				return
			}
			o.Data = o.Object.Inline
			if r.isSettled(o.Object.Modified) && !yield(o, nil) {
				return
			}
		}
	}
}

// countInline stops at as many as are worth a pack.
func (r *repack) countInline(ctx context.Context) (count int, _ error) {
	for _, err := range r.inline(ctx) {
		if err != nil || count == minFolded {
			return count, err
		}
		count++
	}
	return count, nil
}

func (r *repack) move(ctx context.Context, chosen []files.ID, folds bool) error {
	p := &packer{run: r.run}
	if folds {
		for o, err := range r.inline(ctx) {
			if err != nil {
				return err
			}
			if err := p.add(ctx, o); err != nil {
				return err
			}
		}
		if err := p.drain(ctx, r.loose, r.crew.Concurrency); err != nil {
			return err
		}
	}
	// Packs are read one at a time, since each is held in memory.
	err := p.drain(ctx, chosen, 1)
	if err == nil {
		err = p.flush(ctx)
	}
	return errors.Join(err, r.countRewritten(ctx, chosen))
}

// countRewritten leaves out the packs that still have a holder: one that cannot be read, or a copy that was made meanwhile.
func (r *repack) countRewritten(ctx context.Context, chosen []files.ID) error {
	v := cmp.Or(r.Log.Last(), r.view)
	for _, id := range chosen {
		blob, err := v.Blob(ctx, id)
		if err != nil {
			return err
		}
		if blob != nil && blob.Trashed && blob.Kind == state.Pack {
			r.count(func(report *Report) { report.RewrittenPacks++ })
		}
	}
	return nil
}
