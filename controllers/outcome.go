package controllers

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/maintain"
)

// endOf returns the condition that ended a Job, or nil while it runs.
func endOf(job *batchv1.Job) *batchv1.JobCondition {
	for i, condition := range job.Status.Conditions {
		if (condition.Type == batchv1.JobComplete || condition.Type == batchv1.JobFailed) && condition.Status == corev1.ConditionTrue {
			return &job.Status.Conditions[i]
		}
	}
	return nil
}

// outcomeOf sums the reports of a finished Job's pods. If the Job failed, the
// cause is that of the last pod to fail.
func outcomeOf(end *batchv1.JobCondition, pods []corev1.Pod) (result *v1alpha1.TaskResult, failure string) {
	var exits []*corev1.ContainerStateTerminated
	for i := range pods {
		if exit := workerExit(&pods[i]); exit != nil {
			exits = append(exits, exit)
		}
	}
	slices.SortStableFunc(exits, func(a, b *corev1.ContainerStateTerminated) int { return a.FinishedAt.Compare(b.FinishedAt.Time) })

	for _, exit := range exits {
		var message maintain.WorkerReport
		if json.Unmarshal([]byte(exit.Message), &message) == nil {
			result = message.AddTo(result)
		} else {
			// With no report, the message is the end of the log.
			log := strings.TrimSpace(exit.Message)
			message.Error = strings.TrimSuffix(fmt.Sprintf("%s, exit code %d: %s", exit.Reason, exit.ExitCode, log[strings.LastIndex(log, "\n")+1:]), ": ")
		}
		if exit.ExitCode != 0 {
			failure = message.Error
		}
	}
	if end.Type == batchv1.JobComplete {
		return result, ""
	}
	return result, maintain.Shorten(cmp.Or(failure, end.Message, "the Job failed"))
}
