package maintain

import (
	"context"
	"encoding/json"
	"log/slog"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/util/wait"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/cli/progress"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/notes"
	"github.com/lrcpool/lrcpool/internal/fn"
)

const (
	firstPause = 250 * time.Millisecond
	// lastWordTimeout bounds the saving of a job's end, which a signal does not cut short.
	lastWordTimeout = 10 * time.Second
)

// An Announcement shows a job on the members while it runs. That only saves work: jobs
// are safe beside each other, so one whose note cannot be read or written runs all the same.
type Announcement struct {
	Pool *members.Pool
	// Note says what the job is. Run fills in the rest.
	Note notes.Job
	// Decided is that of the Order, if Note has a Scheduler.
	Decided time.Time
	Tracker *progress.Tracker
	Logger  *slog.Logger
}

// Run calls work. A scheduler's job first waits for anyone else who is at
// its task, and does not call work if they have done it since it was decided on.
func (a *Announcement) Run(ctx context.Context, work func() WorkerReport) error {
	for pause := firstPause; ; pause = min(2*pause, notes.JobBeat) {
		jobs := a.read(ctx)
		if slices.ContainsFunc(jobs, a.isDoneBy) {
			a.Logger.Info("another process has done this job")
			return nil
		}
		if !slices.ContainsFunc(jobs, a.waitsFor) && a.claim(ctx, jobs) {
			break
		}
		if pause == firstPause {
			a.Logger.Info("waiting for another process that is at this job")
		}
		// Two that claim at once may both give way, and must not meet again.
		if err := fn.Sleep(ctx, wait.Jitter(pause, 1)); err != nil {
			return err
		}
	}
	stopBeating := progress.Every(notes.JobBeat, func() { a.save(ctx) })
	report := work()
	stopBeating()

	a.Note.Running, a.Note.Failure = false, Shorten(report.Error)
	a.Note.Result = fn.Must(json.Marshal(report.AddTo(nil))) // plain data
	if report.Error == "" {
		a.Note.Succeeded = a.Pool.Now()
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), lastWordTimeout)
	defer cancel()
	a.save(ctx)
	return nil
}

// claim reports whether the job may begin. Its note then takes the place of those of its task's earlier runs.
func (a *Announcement) claim(ctx context.Context, jobs []notes.Job) bool {
	note := &a.Note
	earlier := fn.Filter(jobs, func(job notes.Job) bool { return !job.Running && job.Kind == note.Kind && job.Target == note.Target })
	for _, job := range slices.Backward(earlier) {
		if note.Request == "" {
			note.Request = job.Request
		}
		note.Succeeded = later(note.Succeeded, job.Succeeded)
	}
	note.Started, note.Running = a.Pool.Now(), true
	note.ID = format.NewID(note.Started)
	a.save(ctx)
	if note.Scheduler != "" && slices.ContainsFunc(a.read(ctx), func(job notes.Job) bool { return a.waitsFor(job) || a.isDoneBy(job) }) {
		note.Remove(ctx, a.Pool)
		return false
	}
	for _, job := range earlier {
		job.Remove(ctx, a.Pool)
	}
	return true
}

// isRival is never true for a user's job, nor of the jobs of the same scheduler, which are its other workers or are being replaced.
func (a *Announcement) isRival(job notes.Job) bool {
	own := TaskID{v1alpha1.TaskKind(a.Note.Kind), a.Note.Target}
	refills := own.Kind == v1alpha1.TaskCatchUp && isOf(job, TaskID{v1alpha1.TaskRepair, own.Target})
	return a.Note.Scheduler != "" && job.Scheduler != a.Note.Scheduler && (isOf(job, own) || refills)
}

func (a *Announcement) waitsFor(job notes.Job) bool { return a.isRival(job) && job.Running }

func (a *Announcement) isDoneBy(job notes.Job) bool {
	asMuch := (a.Note.Slice || !job.Slice) && slices.Equal(job.Sources, a.Note.Sources)
	return a.isRival(job) && asMuch && !job.Running && job.Failure == "" && job.Saved.After(a.Decided)
}

func (a *Announcement) read(ctx context.Context) []notes.Job {
	jobs, err := notes.ReadJobs(ctx, a.Pool)
	if err != nil {
		a.Logger.Debug("the notes of other jobs cannot be read", "error", err)
	}
	return jobs
}

func (a *Announcement) save(ctx context.Context) {
	state := a.Tracker.State()
	a.Note.Done, a.Note.Total, a.Note.Bytes = state.Done, state.Total, state.Bytes
	if err := a.Note.Save(ctx, a.Pool); err != nil {
		a.Logger.Debug("the job's note cannot be written", "error", err)
	}
}
