package maintain

import (
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
)

const maxBackOff = time.Hour

const defaultProbeInterval = 30 * time.Second

func ProbeInterval(spec *v1alpha1.LRCPoolSpec) time.Duration {
	if spec.ProbeInterval == nil {
		return defaultProbeInterval
	}
	return spec.ProbeInterval.Duration
}

// Situation is all that decides which Jobs to start.
type Situation struct {
	// Pool has the members and tasks as just observed in its status.
	Pool *v1alpha1.LRCPool
	// Probed is when that probe began, and is the present for every decision.
	Probed             time.Time
	Readable, Writable bool
	// SpecValid is false while the pool runs on an earlier manifest.
	SpecValid bool
	// Revision gives "what-how-keys" for a Job made now: digests of the source
	// that it copies, of its settings, and of its keys.
	Revision func(TaskID) string
	Others   Others
}

// An Order is a Job to start, which replaces its task's running one.
type Order struct {
	TaskID

	// Slice has a scrub read only its share of the cycle.
	Slice bool
	// Decided is the time up to which the jobs of others have been taken into account.
	Decided time.Time
}

func (s Situation) repairsDue([]Order) (start []Order) {
	for _, group := range s.groups() {
		if id, due := s.repairDue(group); due {
			start = append(start, Order{TaskID: id})
		}
	}
	return start
}

func (s Situation) encodesDue([]Order) (start []Order) {
	for _, source := range s.Pool.Spec.Sources {
		if s.Writable && s.SpecValid && s.Pool.DeletionTimestamp.IsZero() && s.encodeDue(source) {
			start = append(start, Order{TaskID: TaskID{v1alpha1.TaskEncode, source.Name}})
		}
	}
	return start
}

// need is the kind of Job that a group needs, and when its newest loss began.
// A member that is out of reach needs nothing until it returns or is replaced.
func (s Situation) need(group string) (kind v1alpha1.TaskKind, newestLoss time.Time) {
	for _, member := range s.Pool.Status.Members {
		state := admin.State(member.State)
		switch {
		case member.Group != group:
		case state.Empty():
			kind = v1alpha1.TaskRepair
			if member.Since.After(newestLoss) {
				newestLoss = member.Since.Time
			}
		case state == admin.StateRebuilding:
			kind = v1alpha1.TaskRepair
		case state == admin.StateBehind && kind == "" && s.Probed.Sub(member.Since.Time) >= ProbeInterval(&s.Pool.Spec):
			// Not at once: a write in flight makes a member look behind.
			kind = v1alpha1.TaskCatchUp
		}
	}
	return kind, newestLoss
}

func (s Situation) repairDue(group string) (TaskID, bool) {
	kind, newestLoss := s.need(group)
	repair, catchUp := TaskID{v1alpha1.TaskRepair, group}, TaskID{v1alpha1.TaskCatchUp, group}
	if task := FindTask(&s.Pool.Status, repair); IsRunning(task) {
		// A Job refills only the members that it found empty when it began. A new
		// one keeps its work, and begins with the objects that lack the most.
		missed := newestLoss.After(task.StartTime.Time) && s.Probed.Sub(newestLoss) >= ProbeInterval(&s.Pool.Spec)
		return repair, missed || s.outdated(task)
	} else if task != nil && !s.probedSince(task) {
		return repair, false
	}
	// A refill protects every object, so it does not wait for a catch-up.
	if task := FindTask(&s.Pool.Status, catchUp); task != nil && kind != v1alpha1.TaskRepair && !s.probedSince(task) {
		return catchUp, IsRunning(task) && s.outdated(task)
	}
	id := TaskID{kind, group}
	task := FindTask(&s.Pool.Status, id)
	return id, kind != "" && (task == nil || newestLoss.After(task.FinishTime.Time) || IsRequested(s.Pool, kind, task) || s.mayRetry(task))
}

// groups names the groups, those that have lost the most members first: under a
// quota, or with few nodes, the Jobs made first are those that run.
func (s Situation) groups() []string {
	var names []string
	lost := map[string]int{}
	for _, member := range s.Pool.Status.Members {
		if !slices.Contains(names, member.Group) {
			names = append(names, member.Group)
		}
		if state := admin.State(member.State); state != admin.StateHealthy && state != admin.StateBehind {
			lost[member.Group]++
		}
	}
	slices.SortStableFunc(names, func(a, b string) int { return lost[b] - lost[a] })
	return names
}

func (s Situation) encodeDue(source v1alpha1.Source) bool {
	task := FindTask(&s.Pool.Status, TaskID{v1alpha1.TaskEncode, source.Name})
	switch {
	case task == nil:
		return true
	case IsRunning(task):
		return s.outdated(task)
	case !s.probedSince(task):
		return false
	case IsRequested(s.Pool, v1alpha1.TaskEncode, task), source.Interval != nil && s.Probed.Sub(task.FinishTime.Time) >= source.Interval.Duration:
		return true
	case task.State == v1alpha1.TaskFailed:
		return s.mayRetry(task)
	}
	// New keys or a new image must not copy again what users have since deleted.
	return s.differs(task, revisionWhat)
}

// The parts of a revision.
const (
	revisionWhat = iota
	revisionHow
)

// differs reports whether a Job made now would differ in one part of its revision.
func (s Situation) differs(task *v1alpha1.TaskStatus, part int) bool {
	then := strings.Split(task.Revision, "-")
	return part >= len(then) || then[part] != strings.Split(s.Revision(IDOf(task)), "-")[part]
}

// probedSince reports whether the probe saw the members as the Job left them.
// Times in a status are cut to the second.
func (s Situation) probedSince(task *v1alpha1.TaskStatus) bool {
	return task.FinishTime != nil && s.Probed.Sub(task.FinishTime.Time) >= time.Second
}

func (s Situation) outdated(task *v1alpha1.TaskStatus) bool {
	return s.SpecValid && task.Revision != s.Revision(IDOf(task))
}

// IsRequested reports whether a request is unanswered. The task is nil before its first Job.
func IsRequested(p *v1alpha1.LRCPool, kind v1alpha1.TaskKind, task *v1alpha1.TaskStatus) bool {
	request := RequestOf(p, kind)
	return request != "" && (task == nil || request != task.Request)
}

// mayRetry reports whether the back-off is over. New settings or keys end it.
func (s Situation) mayRetry(task *v1alpha1.TaskStatus) bool {
	return s.outdated(task) || s.Probed.Sub(task.FinishTime.Time) >= backOff(ProbeInterval(&s.Pool.Spec), task.Attempts)
}

// reachedGoal reports whether a task's back-off starts afresh. For repairs only a
// probe can tell: a Job may succeed and leave a member as it was.
func (s Situation) reachedGoal(task *v1alpha1.TaskStatus) bool {
	if task.Kind == v1alpha1.TaskRepair || task.Kind == v1alpha1.TaskCatchUp {
		kind, _ := s.need(task.Target)
		return s.probedSince(task) && kind != task.Kind
	}
	if task.Kind == v1alpha1.TaskReshape {
		return hasMoved(task) || s.Pool.Status.Reshape == nil
	}
	return task.State == v1alpha1.TaskSucceeded
}

func backOff(first time.Duration, attempts int32) time.Duration {
	if attempts <= 0 {
		return 0
	}
	return min(first<<min(attempts-1, 12), maxBackOff)
}

// IsOutOfReach reports whether a member's backend gives no useful answer.
func IsOutOfReach(state admin.State) bool {
	return state == admin.StateUnreachable || state == admin.StateCredentialsRefused
}
