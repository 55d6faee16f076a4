package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"sync/atomic"

	"github.com/lrcpool/lrcpool/internal/engine/blobs"
	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/shards"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/jobs/crew"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// Outcome is what Mend has found.
type Outcome struct {
	// Missed members did not give the shards that were to be verified.
	Missed format.Positions
	// Vanished members are complete, and lacked a shard that the log says they have.
	Vanished format.Positions
}

// Mend does a task, and sees to it that the blob's row will say what its members still lack. A failure goes into the report.
func (r *Repairer) Mend(ctx context.Context, task Task) Outcome {
	job := &blobRepair{Repairer: r, blob: task.Blob, segment: blobs.Segment(task.Blob.BlobRef), absent: task.absent, damaged: task.damaged}
	err := job.run(ctx, task.Verify)
	if ctx.Err() != nil {
		return Outcome{Missed: task.Verify}
	}
	if err != nil {
		r.Fail(job.name(ctx), err)
	}
	if job.gone {
		return Outcome{}
	}
	if job.recoded == 0 {
		job.recordFindings(ctx)
	}
	r.Update(func(report *Report) {
		for _, position := range job.written.List() {
			report.BytesWritten += job.layout.ShardSize(job.segment, position)
		}
		report.BytesWritten += job.recoded
		if err == nil && (!job.written.Empty() || job.recoded > 0) && !job.lost {
			report.Repaired++
			report.Total = max(report.Total, report.Repaired)
		}
	})
	return job.outcome
}

// A blobRepair is the work on one blob.
type blobRepair struct {
	*Repairer
	blob    *state.Blob
	segment shards.Segment
	layout  *shards.Layout
	// holders are the members of its layout.
	holders format.Positions
	// recoded is the size of the shards that have taken the place of a temporary layout's.
	recoded int64
	// The members that were seen to have good shards, to have none, and to have bad ones. Each is in one at most.
	good, absent, damaged format.Positions
	written               format.Positions
	lost                  bool
	// gone is set once the blob is known to be condemned. A trashed one that cannot be decoded is no loss, and no failure.
	gone, trashed bool
	// view is from after something was found amiss, if anything was.
	view    *log.View
	outcome Outcome
}

func (j *blobRepair) run(ctx context.Context, verify format.Positions) (err error) {
	j.lost, j.trashed = j.blob.Lost, j.blob.Trashed
	j.layout, err = j.admin.Blobs.Layout(j.Set, j.blob.BlobRef)
	if err != nil {
		j.outcome.Missed = verify
		return err
	}
	j.holders = j.Set.Holders(j.blob.Layout)
	unread := j.verify(ctx, verify.And(j.holders))
	if err := j.confirm(ctx); err != nil || j.gone {
		return err
	}
	err = j.rebuildAll(ctx)
	if err == nil && j.isToRecode() {
		err = j.recode(ctx)
	}
	if j.lost && !errors.Is(err, shards.ErrUndecodable) {
		err = errors.Join(err, j.lookForLost(ctx))
	}
	if errors.Is(err, shards.ErrUndecodable) {
		err = j.judgeLoss(ctx, err)
	}
	if j.trashed && errors.Is(err, shards.ErrUndecodable) {
		return unread
	}
	if j.lost && !j.gone && !j.trashed {
		j.Lose(j.name(ctx), j.names(ctx, math.MaxInt))
		return nil
	}
	return errors.Join(unread, err)
}

// isToRecode holds for a temporary layout once the target can be written. Of the runs for several groups, it holds for just one.
func (j *blobRepair) isToRecode() bool {
	inService, target := j.Set.Where((*members.Member).InService), j.Set.Target
	returned := j.blob.Lacking.Without(j.holders).And(inService).List()
	isOurs := len(returned) > 0 && j.Members.Has(returned[0])
	return j.blob.Layout.IsTemporary() && !j.lost && !j.trashed && isOurs && inService.And(target.Positions).Count() >= target.WriteQuorum()
}

func (j *blobRepair) recode(ctx context.Context) (err error) {
	j.recoded, err = j.admin.Blobs.Recode(ctx, j.blob, func(bytes int) error { return j.Throttle(ctx, bytes) })
	if errors.Is(err, state.Changed) {
		return nil
	}
	return err
}

// verify reads every block of some members' shards.
func (j *blobRepair) verify(ctx context.Context, on format.Positions) (unread error) {
	layout, segment := j.layout, j.segment
	verdicts := members.Tell(ctx, j.Set.At(on), func(ctx context.Context, m *members.Member) error {
		return layout.VerifyShard(ctx, m, m.Position, segment, func(bytes int) error { return j.noteVerified(ctx, int64(bytes)) })
	})
	for _, verdict := range verdicts {
		if !j.learn(verdict.Member.Position, verdict.Err) {
			j.outcome.Missed.Add(verdict.Member.Position)
			unread = fmt.Errorf("%s: %w", verdict.Member, verdict.Err)
		}
	}
	return unread
}

// learn takes the outcome of reading a shard, and reports whether that says anything.
func (j *blobRepair) learn(position int, err error) bool {
	switch {
	case err == nil:
		j.good.Add(position)
		return true
	case errors.Is(err, member.ErrNotFound):
		j.absent.Add(position)
	case fault.IsAnswer(err):
		j.damaged.Add(position)
	default:
		return false
	}
	j.good.Remove(position)
	return true
}

// confirm makes sure that shards which nobody knew to be bad are still needed, and then tells of them.
func (j *blobRepair) confirm(ctx context.Context) error {
	vanished := j.absent.And(j.complete).Without(j.blob.Defective())
	if vanished.Or(j.damaged).Empty() {
		return nil
	}
	current, err := j.lookAgain(ctx)
	if current == nil {
		return err
	}
	j.outcome.Vanished = vanished.Without(current.Defective())
	for _, position := range j.damaged.List() {
		j.strike(ctx, position)
	}
	return nil
}

func (j *blobRepair) strike(ctx context.Context, position int) {
	if counted, _ := j.struck.ContainsOrAdd(shardID{j.blob.ID, position}, true); !counted {
		j.noteDamage(j.Set.Member(position), j.name(ctx), 1)
	}
}

// lookAgain returns the blob's row as it is now, or nil if it is gone.
func (j *blobRepair) lookAgain(ctx context.Context) (*state.Blob, error) {
	v, err := j.committed(ctx)
	if err != nil {
		return nil, err
	}
	current, err := v.Blob(ctx, j.blob.ID)
	if err != nil {
		return nil, err
	}
	j.view = v
	j.gone, err = v.IsGivenUp(ctx, current)
	if j.gone || err != nil {
		return nil, err
	}
	j.trashed = current.Trashed
	return current, nil
}

// rebuildAll also rebuilds the shards that it finds bad on its way.
func (j *blobRepair) rebuildAll(ctx context.Context) (err error) {
	for tried := (format.Positions{}); ctx.Err() == nil; {
		wanted := j.absent.Or(j.damaged).And(j.Members).Without(tried)
		if wanted.Empty() {
			break
		}
		tried = tried.Or(wanted)
		err = errors.Join(err, j.rebuildByGroup(ctx, wanted))
	}
	return err
}

// rebuildByGroup rebuilds each group by itself if it can, so that a group which needs no help from outside gets none.
func (j *blobRepair) rebuildByGroup(ctx context.Context, wanted format.Positions) (err error) {
	var global format.Positions
	code := j.layout.Geometry().Code
	for _, positions := range code.Groups() {
		group := format.PositionsIn(positions)
		ofGroup := wanted.And(group)
		if ofGroup.Empty() {
			continue
		}
		_, localErr := code.Recovery(ofGroup.List(), j.sources().And(group).List())
		if localErr != nil || j.options.ForceGlobal {
			global = global.Or(ofGroup)
			continue
		}
		err = errors.Join(err, j.rebuild(ctx, ofGroup))
	}
	if !global.Empty() {
		err = errors.Join(err, j.rebuild(ctx, global))
	}
	return err
}

// sources are the members that are in service and not known to lack a good shard.
func (j *blobRepair) sources() format.Positions {
	inService := j.Set.Where((*members.Member).InService)
	return inService.Without(j.blob.Defective()).Without(j.absent).Without(j.damaged).Or(j.good)
}

func (j *blobRepair) rebuild(ctx context.Context, wanted format.Positions) error {
	groups := j.layout.Geometry().GroupsOf(wanted)
	var copied atomic.Bool
	from := shards.Rebuilding{
		Segment:   j.segment,
		InReach:   j.Set.Where(func(m *members.Member) bool { return m.Status().Foreign == "" }),
		Have:      j.sources(),
		Drained:   j.drainable().And(wanted),
		Replacing: !j.damaged.And(wanted).Empty(),
		OnFailure: func(f shards.Failure) { j.heed(ctx, f) },
		OnBlock: func(ctx context.Context, place shards.Place, position, bytes int) error {
			if wanted.Has(position) {
				copied.Store(true)
			}
			return j.CountRead(ctx, place.String(), groups.Has(position), bytes)
		},
	}
	// Members that another run is refilling may well lack the shard.
	from.Shunned = j.Set.All().Without(j.complete).Without(j.Members)
	if j.options.ForceGlobal {
		from.Shunned = groups.Without(wanted)
	}
	stored, _, err := j.layout.Rebuild(ctx, j.admin.Blobs.Members(j.Set), from, wanted)
	// A predecessor that has died would otherwise be waited for at every blob.
	for _, position := range from.Drained.List() {
		if !copied.Load() {
			j.admin.Pool.Check(ctx, j.Set.Predecessor(position))
		}
	}
	j.written, j.good = j.written.Or(stored), j.good.Or(stored)
	j.absent, j.damaged = j.absent.Without(stored), j.damaged.Without(stored)
	return err
}

// drainable are the positions whose predecessors are to be copied from.
func (j *blobRepair) drainable() format.Positions {
	return j.Set.Where(func(m *members.Member) bool {
		return j.drained.Has(m.Position) && j.Set.Predecessor(m.Position).InService()
	})
}

// heed learns from a shard that could not be decoded from.
func (j *blobRepair) heed(ctx context.Context, f shards.Failure) {
	isNews := j.complete.Or(j.Members).Without(j.absent).Without(j.damaged).Has(f.Position)
	if isNews && j.learn(f.Position, f.Err) && j.damaged.Has(f.Position) {
		j.strike(ctx, f.Position)
	}
}

// lookForLost decodes all of a blob that was lost. That its members' shards could be rebuilt proves nothing: a group can do that alone.
func (j *blobRepair) lookForLost(ctx context.Context) error {
	body, err := j.layout.OpenRange(ctx, j.admin.Blobs.Members(j.Set), shards.Range{Segments: []shards.Segment{j.segment}, Length: j.segment.Size})
	if err != nil {
		return err
	}
	defer func() { _ = body.Close() }() // it was only read
	const step = 256 << 10
	for left := j.segment.Size; left > 0; left -= step {
		read, err := io.CopyN(io.Discard, body, min(left, step))
		if err := cmp.Or(err, j.Throttle(ctx, int(read))); err != nil {
			return err
		}
	}
	j.lost = false
	return nil
}

// judgeLoss follows a failure to decode. It returns that, unless the blob is no longer needed.
func (j *blobRepair) judgeLoss(ctx context.Context, undecodable error) error {
	if current, err := j.lookAgain(ctx); current == nil {
		return err
	}
	if !j.lost {
		answers := func(s members.Status) bool { return s.Err == nil && s.Foreign == "" }
		j.lost = j.Set.All().And(j.holders).Without(j.check(ctx).Where(answers)).Empty()
	}
	return undecodable
}

// recordFindings has the row changed, unless it says all that is known.
func (j *blobRepair) recordFindings(ctx context.Context) {
	finding := state.Assess{
		ID: j.blob.ID, Good: j.good.And(j.blob.Defective()),
		Lacking: j.absent.Without(j.blob.Lacking), Damaged: j.damaged.Without(j.blob.Damaged),
	}
	if j.lost != j.blob.Lost {
		finding.Lost = &j.lost
	}
	if unfilled := finding.Lacking.Without(j.complete); !unfilled.Empty() && !j.lost {
		finding.Lacking = finding.Lacking.Without(j.unexcused(unfilled, j.drainable()))
	}
	if finding != (state.Assess{ID: j.blob.ID}) {
		j.record(ctx, finding)
	}
}

func (j *blobRepair) names(ctx context.Context, most int) []string {
	return crew.Holders(ctx, cmp.Or(j.view, j.admin.Log.Last()), j.blob, most)
}

// name is that of the blob's object. A pack or a piece says which blob it is, so that no two have one name.
func (j *blobRepair) name(ctx context.Context) string {
	name := j.names(ctx, 1)[0]
	if j.blob.Kind == state.Whole {
		return name
	}
	return fmt.Sprintf("%s (in %s)", name, j.blob.Path())
}
