package maintain

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/cli/progress"
	"github.com/lrcpool/lrcpool/internal/engine/notes"
	"github.com/lrcpool/lrcpool/internal/testkit/jobtest"
)

func announce(t *testing.T, p *jobtest.Pool, note notes.Job, decided time.Time, work func() WorkerReport) {
	a := Announcement{Pool: p.Start().Pool, Note: note, Decided: decided, Tracker: &progress.Tracker{}, Logger: slog.New(slog.DiscardHandler)}
	if err := a.Run(t.Context(), work); err != nil {
		t.Error(err)
	}
}

func TestOfSchedulersThatOrderAJobAtOnceOneGetsItDone(t *testing.T) {
	jobtest.Play(t, 0, func(t *testing.T, p *jobtest.Pool) {
		decided := time.Now()
		var runs atomic.Int64
		var all sync.WaitGroup
		for _, scheduler := range []string{"a", "b", "c", "operator"} {
			all.Go(func() {
				announce(t, p, notes.Job{Kind: "Scrub", Target: "east", Scheduler: scheduler}, decided, func() WorkerReport {
					// It outlasts a note that is not saved again.
					time.Sleep(10 * notes.JobBeat)
					if runs.Add(1) == 1 {
						return WorkerReport{Error: "the first fails"}
					}
					return WorkerReport{}
				})
			})
		}
		all.Wait()
		jobs, err := notes.ReadJobs(t.Context(), p.Start().Pool)
		must(t, err)
		if runs.Load() != 2 || len(jobs) != 1 || jobs[0].Succeeded.IsZero() {
			t.Errorf("%d runs left the notes %+v; want a failure, a success and its note", runs.Load(), jobs)
		}
	})
}

func TestWhichRunsMakeAJobNeedless(t *testing.T) {
	full := notes.Job{Kind: "Scrub", Target: "east", Scheduler: "a"}
	for name, test := range map[string]struct {
		earlier, own notes.Job
		runs         bool
	}{
		"a user's of all groups":   {notes.Job{Kind: "Scrub"}, full, false},
		"another group's":          {notes.Job{Kind: "Scrub", Target: "west"}, full, true},
		"a slice":                  {notes.Job{Kind: "Scrub", Slice: true}, full, true},
		"a fellow worker's":        {full, full, true},
		"none, if a user asks":     {full, notes.Job{Kind: "Scrub", Target: "east"}, true},
		"one that was killed":      {notes.Job{Kind: "Scrub", Running: true}, full, true},
		"a repair, for a catch-up": {notes.Job{Kind: "Repair"}, notes.Job{Kind: "CatchUp", Target: "east", Scheduler: "a"}, false},
		"a copy of another source": {notes.Job{Kind: "Encode", Sources: []string{"1"}}, notes.Job{Kind: "Encode", Sources: []string{"2"}, Scheduler: "a"}, true},
	} {
		t.Run(name, func(t *testing.T) {
			jobtest.Play(t, 0, func(t *testing.T, p *jobtest.Pool) {
				decided, ran := time.Now().Add(-time.Minute), false
				test.earlier.ID = "0123456789abcdef0123456789abcdef"
				must(t, test.earlier.Save(t.Context(), p.Start().Pool))
				announce(t, p, test.own, decided, func() WorkerReport {
					ran = true
					return WorkerReport{}
				})
				if ran != test.runs {
					t.Errorf("ran is %v", ran)
				}
			})
		})
	}
}
