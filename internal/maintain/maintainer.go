package maintain

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/cli/progress"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// Work is a job to run in this process.
type Work struct {
	TaskID
	// Args are a command line, without the program and the manifest.
	Args    []string
	Config  pool.Config
	Request string
	Tracker *progress.Tracker
}

// A Runner does a job, and stops soon after ctx ends.
type Runner func(ctx context.Context, work Work) WorkerReport

// A maintainer is to a gateway what a reconcile is to the operator. Only the goroutine of Maintain uses it.
type maintainer struct {
	*Monitor
	prober *Prober
	run    Runner
	// accepted is the manifest in force, which jobs are given.
	accepted *pool.Config
	// news is when a job last ended or the manifest changed. Another process may have answered the same edit.
	news time.Time
	// agreed are the backends as the manifest last had them while their endpoints were the recorded ones.
	agreed []pool.Backend

	running  sync.WaitGroup
	jobs     map[TaskID]*localJob
	ended    chan *localJob
	finished []v1alpha1.TaskStatus
}

type localJob struct {
	TaskID
	tracker progress.Tracker
	cancel  context.CancelFunc
	// done is closed once report is set.
	done   chan struct{}
	report WorkerReport
}

// Maintain does what the operator does until ctx ends, and returns once its jobs have stopped. options are those of its probes.
func (m *Monitor) Maintain(ctx context.Context, options admin.Options, run Runner) {
	k := &maintainer{Monitor: m, prober: NewProber(options), run: run, jobs: map[TaskID]*localJob{}, ended: make(chan *localJob)}
	defer k.running.Wait()
	probed := make(chan struct{}, 1)
	k.running.Go(func() { k.prober.Run(ctx, func() { signal(probed) }) })
	k.pass(ctx, true)
	for {
		known := k.news
		select {
		case <-ctx.Done():
			return
		case <-probed:
		case <-m.edited:
			k.news = time.Now()
		case job := <-k.ended:
			k.end(job)
		}
		k.pass(ctx, k.news.After(known))
	}
}

func (k *maintainer) pass(ctx context.Context, probeNow bool) {
	want, valid := k.load()
	var shapeHeld error
	if kept := KeepBackends(&want, &k.pool, k.accepted); len(kept) > 0 {
		// Only this process has those keys now, and only until it ends.
		shapeHeld = fmt.Errorf("%w: spec.backends lacks %q, which holds members; keep it until status says that they can go", admin.ErrUnsafeEdit, kept[0])
	}
	seen := k.prober.Pursue(&Goal{
		Want: want, ShapeHeld: shapeHeld, Accepted: k.accepted, OwnEndpoints: !k.hasMoved(want),
		Interval: ProbeInterval(&k.pool.Spec), LastJobEnd: k.news, Scheduler: k.scheduler,
	})
	if probeNow {
		k.prober.Poke()
	}
	// A probe from before an edit would have another's answer to it done again, and one that was cancelled says nothing.
	if seen == nil || seen.Goal.LastJobEnd.Before(k.news) || ctx.Err() != nil {
		return
	}
	status := &k.pool.Status
	RecordMembers(status, seen, now())
	s := k.situation(seen, &want, valid)
	var held []string
	if seen.Err == nil && !seen.Older {
		if seen.EditErr == nil && len(seen.unrecorded) == 0 {
			k.agreed = want.Backends
		}
		var config pool.Config
		config, held = InForce(status, seen, k.accepted)
		k.accepted = &config
		s = k.situation(seen, k.accepted, valid)
		k.syncJobs(ctx, s)
		if swap, due := DecideReplacement(&k.pool.Spec, status, seen); due {
			k.prober.Replace(swap)
		}
	}
	k.show(s, seen, held, k.finished)
	k.finished = nil
}

// hasMoved is true only of an edit that this process has seen. Schedulers may reach a backend in
// different ways, and if each recorded its own, the backend's members would be refilled without end.
func (k *maintainer) hasMoved(want pool.Config) bool {
	return slices.ContainsFunc(k.agreed, func(former pool.Backend) bool {
		backend, listed := want.Backend(former.Name)
		return listed && backend.Endpoint != former.Endpoint
	})
}

func (k *maintainer) syncJobs(ctx context.Context, s Situation) {
	s.EndBackOffs()
	for _, due := range DecideJobs(s) {
		k.start(ctx, due, s.Revision(due.TaskID))
	}
	s.PruneTasks(k.accepted)
	for id, job := range k.jobs {
		if task := FindTask(&k.pool.Status, id); task != nil {
			task.Progress = new(v1alpha1.TaskProgress(job.tracker.State()))
		} else {
			job.cancel()
			delete(k.jobs, id)
		}
	}
}

// start replaces the task's running job, if it has one.
func (k *maintainer) start(ctx context.Context, due Order, revision string) {
	status, recipe := &k.pool.Status, RecipeOf(&k.pool, due.TaskID)
	jobCtx, cancel := context.WithCancel(ctx)
	former, job := k.jobs[due.TaskID], &localJob{TaskID: due.TaskID, cancel: cancel, done: make(chan struct{})}
	work := Work{
		TaskID: due.TaskID, Config: *k.accepted, Request: RequestOf(&k.pool, due.Kind), Tracker: &job.tracker,
		Args: slices.Concat([]string{recipe.Command}, recipe.Args, recipe.Limits(1), due.Args(&k.pool.Spec, k.scheduler)),
	}
	k.jobs[due.TaskID] = job
	BeginTask(status, v1alpha1.TaskStatus{
		Kind: due.Kind, Target: due.Target, Slice: due.Slice, Run: NextRun(status, due.TaskID), State: v1alpha1.TaskRunning,
		StartTime: now(), Request: work.Request, Revision: revision,
	})
	k.running.Go(func() {
		defer cancel()
		if former != nil {
			former.cancel()
			<-former.done
		}
		job.report = k.run(jobCtx, work)
		close(job.done)
		select {
		case k.ended <- job:
		case <-ctx.Done():
		}
	})
}

// end passes over a job that was replaced, or whose task is gone.
func (k *maintainer) end(job *localJob) {
	if k.jobs[job.TaskID] != job {
		return
	}
	delete(k.jobs, job.TaskID)
	task := FindTask(&k.pool.Status, job.TaskID)
	task.Result = job.report.AddTo(nil)
	EndTask(&k.pool.Status, task, Shorten(job.report.Error), now())
	k.finished, k.news = append(k.finished, *task), time.Now()
}

// now is cut to the second, as the decisions expect of the times in a status.
func now() metav1.Time { return metav1.Now().Rfc3339Copy() }
