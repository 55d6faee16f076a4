package controllers

import (
	"fmt"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// transition is an event to record. The recorder folds a pass's events of one
// reason and action into one, so the action names the member or Job.
type transition struct{ kind, reason, action, note string }

// transitions returns the events between two statuses.
func transitions(before, after *v1alpha1.LRCPoolStatus) []transition {
	events := slices.Concat(conditionTransitions(before, after), importTransitions(before, after))
	if lost := maintain.LostObjects(after); lost > maintain.LostObjects(before) {
		events = append(events, transition{corev1.EventTypeWarning, maintain.ReasonObjectsLost, "Probe",
			maintain.Shorten(fmt.Sprintf("%d objects cannot be decoded, such as %s", lost, strings.Join(after.LostObjectNames, ", ")))})
	}
	// The members of a pool that cannot be opened are only those that its spec names.
	open := before.Tolerance != nil && after.Tolerance != nil
	for _, member := range after.Members {
		if old, known := maintain.MemberAt(before.Members, member.Position); open && known && old.Location != member.Location {
			events = append(events, transition{corev1.EventTypeNormal, "MemberReplaced", fmt.Sprintf("Replace %d", member.Position),
				fmt.Sprintf("%s takes the place of %s in group %s", pool.Location(member.Location), pool.Location(old.Location), member.Group)})
		}
	}
	for _, news := range maintain.ShapeNews(before, after) {
		events = append(events, transition{corev1.EventTypeNormal, news.Reason, news.Subject, news.Text})
	}
	for i := range after.Tasks {
		task := &after.Tasks[i]
		if old := maintain.FindTask(before, maintain.IDOf(task)); old == nil || old.Run != task.Run {
			events = append(events, transition{corev1.EventTypeNormal, string(task.Kind) + "Started", task.Job, "started Job " + task.Job})
		}
	}
	for _, task := range maintain.FinishedTasks(before, after) {
		event := transition{corev1.EventTypeNormal, string(task.Kind) + string(task.State), task.Job, "Job " + task.Job + " finished"}
		counts := describeResult(&task)
		if task.State == v1alpha1.TaskFailed {
			if counts != "" {
				counts = " (" + counts + ")"
			}
			event.kind, event.note = corev1.EventTypeWarning, fmt.Sprintf("Job %s failed%s: %s", task.Job, counts, task.LastFailure)
		} else if counts != "" {
			event.note += ": " + counts
		}
		events = append(events, event)
	}
	return events
}

func importTransitions(before, after *v1alpha1.LRCPoolStatus) []transition {
	switch old, now := before.Import, after.Import; {
	case now != nil && (old == nil || old.Stage != now.Stage):
		return []transition{{corev1.EventTypeNormal, "Import" + string(now.Stage), "Import", "the import into format 3 is at the stage " + string(now.Stage)}}
	case now == nil && after.Format == format.Log && (old != nil || before.Format > 0 && before.Format < format.Log):
		return []transition{{corev1.EventTypeNormal, "Imported", "Import", "the pool has format 3, and its gateway pods and Jobs are being replaced"}}
	}
	return nil
}

// describeResult gives the counts that tell something of a finished Job.
func describeResult(task *v1alpha1.TaskStatus) string {
	result := task.Result
	if result == nil {
		return ""
	}
	var counts []string
	succeeded, collects := task.State == v1alpha1.TaskSucceeded, task.Kind == v1alpha1.TaskCollect
	if succeeded && !collects {
		counts = append(counts, fmt.Sprintf("%d objects, %d bytes written", result.Objects, result.BytesWritten))
	}
	if succeeded && collects || result.BytesCollected > 0 {
		counts = append(counts, fmt.Sprintf("%d bytes collected", result.BytesCollected))
	}
	if result.Skipped > 0 {
		counts = append(counts, fmt.Sprintf("%d objects skipped", result.Skipped))
	}
	if result.Missed > 0 {
		counts = append(counts, fmt.Sprintf("%d keys missed", result.Missed))
	}
	return strings.Join(counts, ", ")
}

func conditionTransitions(before, after *v1alpha1.LRCPoolStatus) []transition {
	var events []transition
	old, now := conditionOf(before, v1alpha1.ConditionReady), conditionOf(after, v1alpha1.ConditionReady)
	if now.Reason != old.Reason && now.Reason != reasonProbing {
		kind := corev1.EventTypeWarning
		routine := []string{reasonInitialised, reasonAdopted, reasonImporting, reasonGatewayStarting, reasonDeleting}
		if now.Status == metav1.ConditionTrue && now.Reason != reasonImportFailed || slices.Contains(routine, now.Reason) {
			kind = corev1.EventTypeNormal
		}
		events = append(events, transition{kind, now.Reason, "Reconcile", now.Message})
	}
	old, now = conditionOf(before, v1alpha1.ConditionDegraded), conditionOf(after, v1alpha1.ConditionDegraded)
	if now.Status == metav1.ConditionTrue && (old.Status != now.Status || old.Message != now.Message) {
		events = append(events, transition{corev1.EventTypeWarning, v1alpha1.ConditionDegraded, "Probe", now.Message})
	}
	if now.Status == metav1.ConditionFalse && old.Status == metav1.ConditionTrue {
		events = append(events, transition{corev1.EventTypeNormal, maintain.ReasonHealthy, "Probe", now.Message})
	}
	return events
}

func conditionOf(status *v1alpha1.LRCPoolStatus, kind string) metav1.Condition {
	if condition := meta.FindStatusCondition(status.Conditions, kind); condition != nil {
		return *condition
	}
	return metav1.Condition{}
}
