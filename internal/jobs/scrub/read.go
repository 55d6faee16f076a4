package scrub

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/notes"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/repair"
)

const (
	// The place is saved after a sixteenth of the time that the run has read for, within these bounds.
	leastSaving, mostSaving = time.Second, 2 * time.Minute
	// absence is for how long a member that has failed a check is not asked, since each request may take a timeout.
	absence = time.Minute
)

// logFiles stands for the entries and tables. It has the zero ID, so it comes first and is the first worker's.
var logFiles = &state.Blob{}

// readAll saves the place while it reads, and when it has ended.
func (s *scrubber) readAll(ctx context.Context) error {
	saving, stop := context.WithCancel(ctx)
	var saver sync.WaitGroup
	saver.Go(func() {
		for began := time.Now(); fn.Sleep(saving, min(max(time.Since(began)/16, leastSaving), mostSaving)) == nil; {
			_ = s.save(ctx) // the next one may do better
		}
	})
	err := s.pass(ctx)
	if err == nil && s.report.Resumed && s.options.Cycle > 0 && s.missedOn.Empty() {
		// That was an earlier slice, and more has fallen due since.
		err = s.pass(ctx)
	}
	stop()
	saver.Wait()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.pool.Options.Timeout)
	defer cancel()
	return errors.Join(err, s.save(ctx))
}

func (s *scrubber) save(ctx context.Context) error {
	note := s.place.snapshot()
	// Otherwise a kill could leave the place beyond damage that is neither repaired nor in its row.
	s.Commit(ctx)
	_, err := notes.Put(ctx, s.pool, s.place.name, note)
	return err
}

func (s *scrubber) pass(ctx context.Context) error {
	v, err := s.View(ctx)
	if err != nil {
		return err
	}
	totals, err := v.Totals(ctx)
	if err != nil {
		return err
	}
	from, resumed := s.place.begin()
	s.Update(func(*repair.Report) {
		s.report.Expected += s.place.expected(totals.Blobs)
		s.report.Resumed = s.report.Resumed || resumed
	})
	err = s.Do(ctx, func(start func(func())) error {
		visit := func(blob *state.Blob) error {
			if on := s.place.take(blob.ID); !on.Empty() {
				start(func() { s.read(ctx, repair.Task{Blob: blob, Verify: on}) })
			}
			return nil
		}
		if logFiles.ID.In(s.Share) {
			_ = visit(logFiles) // it never fails
		}
		return s.EachBlob(ctx, from, visit)
	})
	if err == nil {
		s.place.end()
	}
	return err
}

func (s *scrubber) read(ctx context.Context, task repair.Task) {
	away := s.away().And(task.Verify)
	task.Verify = task.Verify.Without(away)
	outcome := s.verify(ctx, task)
	if ctx.Err() != nil {
		return
	}
	s.checkOn(ctx, outcome.Missed)
	missed := outcome.Missed.Or(away)
	s.place.done(task.Blob.ID, missed)
	s.Update(func(report *repair.Report) {
		report.Scanned += int64(fn.Indicator(task.Blob != logFiles))
		s.report.Missed += int64(fn.Indicator(!missed.Empty()))
		s.missedOn, s.losers = s.missedOn.Or(missed), s.losers.Or(outcome.Vanished)
	})
}

func (s *scrubber) verify(ctx context.Context, task repair.Task) repair.Outcome {
	if task.Blob != logFiles {
		return s.Mend(ctx, task)
	}
	failed, err := s.VerifyLogs(ctx, task.Verify)
	if err != nil && ctx.Err() == nil {
		s.Logger.Error("the log's files could not be verified", "error", err)
	}
	return repair.Outcome{Missed: failed}
}

// checkOn finds out whether members that have not given a shard are away.
func (s *scrubber) checkOn(ctx context.Context, suspects format.Positions) {
	members.Tell(ctx, s.Set.At(suspects), func(ctx context.Context, m *members.Member) error {
		err := s.pool.Check(ctx, m).Err
		if err != nil {
			s.Update(func(*repair.Report) { s.awayUntil[m.Position] = time.Now().Add(absence) })
		}
		return err
	})
}

func (s *scrubber) away() (away format.Positions) {
	s.Update(func(*repair.Report) {
		away = s.Set.Where(func(m *members.Member) bool { return time.Now().Before(s.awayUntil[m.Position]) })
	})
	return away
}
