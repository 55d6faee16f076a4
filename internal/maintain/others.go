package maintain

import (
	"context"
	"encoding/json"
	"slices"
	"strings"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/notes"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// othersLife is how long the notes of a quiet pool go unread, since listings are dear.
// A job that is ordered on old notes finds that out for itself.
const othersLife = time.Hour

// Others are the jobs of users and of other schedulers, as the members showed them at the time Read.
type Others struct {
	Jobs []notes.Job
	Read time.Time
}

// refresh reads the notes if there may be news. It keeps the former ones if it cannot.
func (o *Others) refresh(ctx context.Context, p *members.Pool, scheduler string, health admin.Health, news bool) {
	unwell := slices.ContainsFunc(health.Members, func(m admin.MemberHealth) bool { return m.State != admin.StateHealthy })
	running := slices.ContainsFunc(o.Jobs, func(job notes.Job) bool { return job.Running })
	due := news || unwell || running || time.Since(o.Read) > othersLife
	if !due || !health.Readable {
		return
	}
	began := time.Now()
	if jobs, err := notes.ReadJobs(ctx, p); err == nil {
		o.Jobs, o.Read = fn.Filter(jobs, func(job notes.Job) bool { return job.Scheduler != scheduler }), began
	}
}

// latest prefers a job that runs.
func (o Others) latest(id TaskID) (latest notes.Job, found bool) {
	for _, job := range o.Jobs {
		if isOf(job, id) && (job.Running || !latest.Running && job.Saved.After(latest.Saved)) {
			latest, found = job, true
		}
	}
	return latest, found
}

// isOf reports whether a job does all of a task.
func isOf(job notes.Job, id TaskID) bool {
	return job.Kind == string(id.Kind) && (job.Target == "" || job.Target == id.Target)
}

// withOthers returns a copy in which each task has its latest job, whoever ran that.
func (s Situation) withOthers() Situation {
	s.Pool = s.Pool.DeepCopy()
	for _, k := range kinds() {
		for _, target := range k.targets(s.Pool) {
			id := TaskID{k.name, target}
			job, found := s.Others.latest(id)
			own := FindTask(&s.Pool.Status, id)
			if found && (own == nil || !IsRunning(own) && (job.Running || job.Saved.After(own.FinishTime.Time))) {
				s.adopt(id, job)
			}
		}
	}
	return s
}

// adopt makes another's job its task's latest. Its settings and keys are not ours to judge, but it must have copied the same source.
func (s Situation) adopt(id TaskID, job notes.Job) {
	status := &s.Pool.Status
	fresh := v1alpha1.TaskStatus{
		Kind: id.Kind, Target: id.Target, Slice: job.Slice, Run: NextRun(status, id), State: v1alpha1.TaskRunning,
		StartTime: metav1.NewTime(job.Started), Request: job.Request, Revision: s.Revision(id),
		Progress: &v1alpha1.TaskProgress{Done: job.Done, Total: job.Total, Bytes: job.Bytes},
	}
	what, rest, _ := strings.Cut(fresh.Revision, "-")
	if id.Kind == v1alpha1.TaskEncode && !slices.Contains(job.Sources, what) {
		fresh.Revision = "other-" + rest
	}
	if !IsRequested(s.Pool, id.Kind, FindTask(status, id)) {
		fresh.Request = RequestOf(s.Pool, id.Kind)
	}
	BeginTask(status, fresh)
	if task := FindTask(status, id); !job.Running {
		_ = json.Unmarshal(job.Result, &task.Result) // a job that was killed has none
		EndTask(status, task, job.Failure, metav1.NewTime(job.Saved))
	}
}

// recordCollections keeps a pool that others collect from looking neglected.
func (o Others) recordCollections(status *v1alpha1.LRCPoolStatus) {
	for _, job := range o.Jobs {
		at := job.Succeeded.Truncate(time.Second)
		if isOf(job, collectOfPool) && !at.IsZero() && (status.LastCollectionTime == nil || at.After(status.LastCollectionTime.Time)) {
			status.CollectionHalted, status.LastCollectionTime = "", &metav1.Time{Time: at}
		}
	}
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
