package maintain

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/robfig/cron/v3"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
)

const (
	defaultCycle = 90 * 24 * time.Hour
	// These bound the Jobs in a row for copies that cannot be read, which may stay so. Only
	// the second Job of a full scrub keeps to the missed copies; a third would read everything.
	missedSliceAttempts, missedFullAttempts = 5, 2
)

var (
	collectOfPool = TaskID{Kind: v1alpha1.TaskCollect}
	// scrubOfPool is the first release's one scrub, which also collected. It is never
	// started, and stands for the last scrub of each group that has had none of its own.
	scrubOfPool = TaskID{Kind: v1alpha1.TaskScrub}
)

func scrubCycle(spec *v1alpha1.LRCPoolSpec) time.Duration {
	if spec.Scrub.Cycle == nil {
		return defaultCycle
	}
	return spec.Scrub.Cycle.Duration
}

func gracePeriod(spec *v1alpha1.LRCPoolSpec) time.Duration {
	if spec.Scrub.GracePeriod == nil {
		return pool.DefaultGrace
	}
	return spec.Scrub.GracePeriod.Duration
}

func (s Situation) scrubsDue(repairs []Order) (start []Order) {
	repairing := len(repairs) > 0 || slices.ContainsFunc(s.Pool.Status.Tasks, func(t v1alpha1.TaskStatus) bool {
		return t.Kind == v1alpha1.TaskRepair && IsRunning(&t)
	})
	for _, group := range s.groups() {
		scrub, due := s.scrubDue(group, repairing)
		if due && homeOf(s.Pool.Status.Members, group) != "" {
			start = append(start, scrub)
		}
	}
	return start
}

func (s Situation) collectionsDue([]Order) []Order {
	if !s.collectDue() {
		return nil
	}
	return []Order{{TaskID: collectOfPool}}
}

func (s Situation) scrubDue(group string, repairing bool) (Order, bool) {
	spec, status := &s.Pool.Spec.Scrub, &s.Pool.Status
	full := Order{TaskID: TaskID{v1alpha1.TaskScrub, group}}
	scheduled := Order{TaskID: full.TaskID, Slice: strings.TrimSpace(spec.Schedule) == ""}
	// A Job that replaces or retries another goes on with the same work.
	again, task := scheduled, FindTask(status, full.TaskID)
	if task != nil {
		again.Slice = task.Slice
	} else {
		task = FindTask(status, scrubOfPool)
	}

	switch {
	case IsRequested(s.Pool, v1alpha1.TaskScrub, task):
		return full, !s.isBusy(task) || s.hasOldSettings(task)
	case s.isBusy(task):
		return again, s.hasOldSettings(task)
	case spec.Suspend || repairing:
		return Order{}, false
	case needsRetry(task):
		return again, s.mayRetry(task)
	}
	schedule, err := manifest.ScrubSchedule(spec.Schedule)
	return scheduled, err == nil && !s.Probed.Before(schedule.Next(s.lastRun(task, status.LastScrubTime)))
}

// collectDue does not wait for repairs: a member may be too full to be repaired.
func (s Situation) collectDue() bool {
	spec := &s.Pool.Spec
	task := FindTask(&s.Pool.Status, collectOfPool)
	switch suspend := spec.Collect.Suspend; {
	case s.isBusy(task):
		return s.hasOldSettings(task)
	case IsRequested(s.Pool, v1alpha1.TaskCollect, task):
		return true
	case suspend != nil && *suspend:
		return false
	case s.fullScrubSince(task):
		return true
	case isCollectionSuspended(spec):
		return false
	case needsRetry(task):
		return s.mayRetry(task)
	}
	schedule, err := collectSchedule(s.Pool)
	return err == nil && !s.Probed.Before(schedule.Next(s.lastRun(task, s.Pool.Status.LastCollectionTime)))
}

func isCollectionSuspended(spec *v1alpha1.LRCPoolSpec) bool {
	return *cmp.Or(spec.Collect.Suspend, &spec.Scrub.Suspend)
}

// collectSchedule follows lifecycle rules by default. What they expire is due at midnight, which the members' clocks must have passed too.
func collectSchedule(p *v1alpha1.LRCPool) (cron.Schedule, error) {
	if p.Spec.Collect.Schedule == "" && p.Status.HasLifecycleRules {
		return manifest.CollectSchedule("10 0 * * *")
	}
	return manifest.CollectSchedule(p.Spec.Collect.Schedule)
}

// fullScrubSince reports whether a scrub of everything began after a collection did.
// Retries do not count, or a group that keeps failing would have the pool listed every hour.
func (s Situation) fullScrubSince(collection *v1alpha1.TaskStatus) bool {
	return slices.ContainsFunc(s.Pool.Status.Tasks, func(t v1alpha1.TaskStatus) bool {
		return t.Kind == v1alpha1.TaskScrub && t.Target != "" && !t.Slice && t.Attempts == 0 &&
			(collection == nil || t.StartTime.After(collection.StartTime.Time))
	})
}

// isBusy reports whether a task's Job runs, or has ended since the probe.
func (s Situation) isBusy(task *v1alpha1.TaskStatus) bool {
	return task != nil && (IsRunning(task) || !s.probedSince(task))
}

// hasOldSettings leaves out the keys, which a running Job reads from its manifest.
func (s Situation) hasOldSettings(task *v1alpha1.TaskStatus) bool {
	return IsRunning(task) && s.SpecValid && s.differs(task, revisionHow)
}

// needsRetry is false for a Job that got through and failed on some objects:
// another would only find the same.
func needsRetry(task *v1alpha1.TaskStatus) bool {
	switch {
	case task == nil || task.State != v1alpha1.TaskFailed:
		return false
	case task.Result != nil && task.Result.Missed > 0:
		return task.Attempts < missedFullAttempts || task.Slice && task.Attempts < missedSliceAttempts
	}
	return task.Result == nil || task.Result.Failed == 0 || task.Result.Halted != ""
}

// lastRun is when a schedule counts from. The members also record scrubs that were not the operator's.
func (s Situation) lastRun(task *v1alpha1.TaskStatus, recorded *metav1.Time) time.Time {
	last := s.Pool.CreationTimestamp.Time
	if recorded != nil {
		last = recorded.Time
	}
	if task != nil && task.FinishTime.After(last) {
		last = task.FinishTime.Time
	}
	return last
}

// everyGroupScrubs reports whether no group still looks to scrubOfPool.
func (s Situation) everyGroupScrubs() bool {
	return !slices.ContainsFunc(s.groups(), func(group string) bool {
		return FindTask(&s.Pool.Status, TaskID{v1alpha1.TaskScrub, group}) == nil
	})
}
