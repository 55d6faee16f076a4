package maintain

import (
	"cmp"
	"slices"
	"strings"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// TaskID names a series of Jobs, of which one runs at a time.
type TaskID struct {
	Kind   v1alpha1.TaskKind
	Target string
}

func IDOf(task *v1alpha1.TaskStatus) TaskID { return TaskID{task.Kind, task.Target} }

func (id TaskID) String() string { return strings.TrimSpace(string(id.Kind) + " " + id.Target) }

func FindTask(status *v1alpha1.LRCPoolStatus, id TaskID) *v1alpha1.TaskStatus {
	for i := range status.Tasks {
		if IDOf(&status.Tasks[i]) == id {
			return &status.Tasks[i]
		}
	}
	return nil
}

func IsRunning(task *v1alpha1.TaskStatus) bool {
	return task != nil && task.State == v1alpha1.TaskRunning
}

// NextRun numbers a task's next job.
func NextRun(status *v1alpha1.LRCPoolStatus, id TaskID) int64 {
	if task := FindTask(status, id); task != nil {
		return task.Run + 1
	}
	return 1
}

// BeginTask makes a job its task's latest, unless the status has a later one.
func BeginTask(status *v1alpha1.LRCPoolStatus, fresh v1alpha1.TaskStatus) {
	task := FindTask(status, IDOf(&fresh))
	if task == nil {
		status.Tasks = append(status.Tasks, fresh)
	} else if task.Run < fresh.Run {
		// The cause of a failure stays in view while the retry runs. A requested
		// scrub is no retry: it gets its own attempts, and a collection.
		if requested := task.Kind == v1alpha1.TaskScrub && fresh.Request != task.Request; task.Attempts > 0 && !requested {
			fresh.Attempts, fresh.LastFailure = task.Attempts, task.LastFailure
		}
		*task = fresh
	}
}

// EndTask records the end of a job whose Result is set, if it has one. failure is empty for a success.
func EndTask(status *v1alpha1.LRCPoolStatus, task *v1alpha1.TaskStatus, failure string, now metav1.Time) {
	task.LastFailure = failure
	task.State, task.FinishTime, task.Progress, task.Waiting = v1alpha1.TaskSucceeded, &now, nil, ""
	task.Attempts++
	if failure != "" {
		task.State = v1alpha1.TaskFailed
	}
	if task.Kind == v1alpha1.TaskCollect {
		recordCollection(status, task)
	}
}

// recordCollection keeps what the next Job would take out of the task's status.
func recordCollection(status *v1alpha1.LRCPoolStatus, task *v1alpha1.TaskStatus) {
	switch {
	case task.Result != nil && task.Result.Halted != "":
		status.CollectionHalted = task.Result.Halted
	case !needsRetry(task):
		status.CollectionHalted, status.LastCollectionTime = "", task.FinishTime.DeepCopy()
	}
}

// EndBackOffs forgets the attempts of the tasks that have reached their goals.
func (s Situation) EndBackOffs() {
	status := &s.Pool.Status
	for i := range status.Tasks {
		if s.reachedGoal(&status.Tasks[i]) {
			status.Tasks[i].Attempts = 0
		}
	}
}

// PruneTasks drops the tasks that will not run again, and sorts the rest.
func (s Situation) PruneTasks(config *pool.Config) {
	status := &s.Pool.Status
	byGroup, groups := s.everyGroupScrubs(), s.groups()
	status.Tasks = slices.DeleteFunc(status.Tasks, func(task v1alpha1.TaskStatus) bool {
		if IDOf(&task) == scrubOfPool {
			return byGroup
		}
		if slices.Contains([]v1alpha1.TaskKind{v1alpha1.TaskRepair, v1alpha1.TaskCatchUp, v1alpha1.TaskScrub}, task.Kind) {
			return !slices.Contains(groups, task.Target)
		}
		copied := s.Pool.DeletionTimestamp.IsZero() && slices.ContainsFunc(config.Sources, func(s pool.Source) bool { return s.Name == task.Target })
		return task.Kind == v1alpha1.TaskEncode && !copied
	})
	slices.SortFunc(status.Tasks, func(a, b v1alpha1.TaskStatus) int {
		return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Target, b.Target))
	})
}

func LastJobEnd(status *v1alpha1.LRCPoolStatus) (last time.Time) {
	for _, task := range status.Tasks {
		if task.FinishTime != nil && task.FinishTime.After(last) {
			last = task.FinishTime.Time
		}
	}
	return last
}

// FinishedTasks returns the tasks whose Jobs ended between two statuses.
func FinishedTasks(before, after *v1alpha1.LRCPoolStatus) []v1alpha1.TaskStatus {
	return slices.DeleteFunc(slices.Clone(after.Tasks), func(task v1alpha1.TaskStatus) bool {
		old := FindTask(before, IDOf(&task))
		return IsRunning(&task) || old != nil && old.Run == task.Run && !IsRunning(old)
	})
}

// WorkerReport is what a worker reports when it ends.
type WorkerReport struct {
	Error  string `json:"error"`
	Report struct {
		Repaired              int64 `json:"repaired"`
		Copied                int64 `json:"copied"`
		Failed                int64 `json:"failed"`
		Skipped               int64 `json:"skipped"`
		Missed                int64 `json:"missed"`
		CollectedBytes        int64 `json:"collectedBytes"`
		BytesWritten          int64 `json:"bytesWritten"`
		BytesCopied           int64 `json:"bytesCopied"`
		BytesReadInGroup      int64 `json:"bytesReadInGroup"`
		BytesReadOutsideGroup int64 `json:"bytesReadOutsideGroup"`

		Warnings []string `json:"warnings"`
		Halted   string   `json:"halted"`
	} `json:"report"`
}

// AddTo adds the report to those of a job's other workers, which may be nil.
func (r WorkerReport) AddTo(result *v1alpha1.TaskResult) *v1alpha1.TaskResult {
	result = cmp.Or(result, &v1alpha1.TaskResult{})
	report := r.Report
	result.Objects += report.Repaired + report.Copied
	result.Failed += report.Failed
	result.Skipped += report.Skipped
	result.Missed += report.Missed
	result.Halted = cmp.Or(result.Halted, Shorten(report.Halted))
	result.BytesCollected += report.CollectedBytes
	result.BytesWritten += report.BytesWritten + report.BytesCopied
	result.BytesReadInGroup += report.BytesReadInGroup
	result.BytesReadOutsideGroup += report.BytesReadOutsideGroup
	for _, warning := range fn.Map(report.Warnings, Shorten) {
		if !slices.Contains(result.Warnings, warning) {
			result.Warnings = append(result.Warnings, warning)
		}
	}
	return result
}
