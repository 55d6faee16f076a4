package page

import (
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/notes"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// facts are all that the page is made from.
type facts struct {
	config pool.Config
	code   *coder.Code
	health admin.Health
	probed time.Time
	// jobs run, and failed are the tasks whose last job failed.
	jobs     []notes.Job
	failed   []maintain.TaskID
	warnings int
	stalled  bool
	halted   bool
}

// admit is the only way from the pool to the page. Any failure, warning or member's detail may name an object, and the manifest has keys.
// So it copies single fields: numbers, states, and the names of the pool's parts. A field that is added elsewhere stays out until it is named here.
func admit(resource *v1alpha1.LRCPool, seen *maintain.Observation, config pool.Config, code *coder.Code, jobs []notes.Job) facts {
	health, status := seen.Health, &resource.Status
	f := facts{
		config: pool.Config{Name: resource.Name, Format: config.Format, Groups: config.Groups, Spares: config.Spares},
		code:   code,
		health: admin.Health{
			Readable: health.Readable, Writable: health.Writable, Tolerance: health.Tolerance, Incomplete: health.Incomplete, Lost: health.Lost,
			LastScrub: health.LastScrub, OldestVerification: health.OldestVerification,
			Usage: health.Usage, Buckets: health.Buckets, Reshape: health.Reshape, Former: health.Former,
		},
		probed:   seen.Started,
		warnings: len(status.Warnings),
		stalled:  meta.IsStatusConditionTrue(status.Conditions, v1alpha1.ConditionStalled),
		halted:   status.CollectionHalted != "",
	}
	for _, m := range health.Members {
		f.health.Members = append(f.health.Members, admin.MemberHealth{Position: m.Position, Slot: m.Slot, State: m.State, Leaving: m.Leaving})
	}
	for _, task := range status.Tasks {
		if task.State == v1alpha1.TaskFailed {
			f.failed = append(f.failed, maintain.IDOf(&task))
		}
	}
	targets := append(config.GroupNames(), fn.Map(config.Sources, func(source pool.Source) string { return source.Name })...)
	for _, job := range jobs {
		admitted := notes.Job{Kind: job.Kind, Started: job.Started, Done: job.Done, Total: job.Total, Bytes: job.Bytes}
		// A job notes its target as it was typed.
		if slices.Contains(targets, job.Target) {
			admitted.Target = job.Target
		}
		f.jobs = append(f.jobs, admitted)
	}
	return f
}
