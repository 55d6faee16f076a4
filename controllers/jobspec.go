package controllers

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// A Job's annotations say which task it is, so that a status that was never
// written can be rebuilt from it.
const (
	annotationKind    = "lrcpool.io/task"
	annotationRun     = "lrcpool.io/run"
	annotationRequest = "lrcpool.io/request"
	annotationSlice   = "lrcpool.io/slice"
)

const (
	// finishedJobSeconds is how long a finished Job's logs stay.
	finishedJobSeconds = 3600
	// workerRestarts is how often a worker that was killed starts again.
	workerRestarts = 3
	// exitTerminated is the exit code of a worker that got SIGTERM.
	exitTerminated = 143
	// maxJobStem leaves room in a pod's host name for a digest, run and index.
	maxJobStem = 40
)

// jobName is the same for the same run, so that a stale cache cannot start it
// twice. The digest tells apart cut names, and earlier pools of this name.
func jobName(p *v1alpha1.LRCPool, id maintain.TaskID, run int64) string {
	stem := strings.ToLower(p.Name[:min(len(p.Name), maxJobStem/2)] + "-" + string(id.Kind) + "-" + id.Target)
	stem = strings.TrimRight(stem[:min(len(stem), maxJobStem)], "-")
	return fmt.Sprintf("%s-%s-%d", stem, maintain.Digest(p.UID, id.Kind, id.Target)[:6], run)
}

func (p *pass) newJob(config *pool.Config, due maintain.Order, run int64) *batchv1.Job {
	admitted, id := p.admitted(), due.TaskID
	spec := jobSpec(admitted, p.image, id)
	job := &batchv1.Job{ObjectMeta: p.childMeta(jobName(p.pool, id, run), ""), Spec: spec}
	job.Labels = spec.Template.Labels
	job.Annotations = map[string]string{
		annotationKind:     string(id.Kind),
		annotationRun:      strconv.FormatInt(run, 10),
		annotationRequest:  maintain.RequestOf(p.pool, id.Kind),
		annotationRevision: jobRevision(admitted, p.image, config, id),
	}
	// This is no part of the revision, or a requested scrub would be replaced by a slice.
	container := &job.Spec.Template.Spec.Containers[0]
	container.Args = append(container.Args, due.Args(&p.pool.Spec, operatorName)...)
	if due.Slice {
		job.Annotations[annotationSlice] = "true"
	}
	return job
}

// jobRevision is situation.revision.
func jobRevision(p *v1alpha1.LRCPool, image Image, config *pool.Config, id maintain.TaskID) string {
	return maintain.Revision(p, config, id, jobSpec(p, image, id))
}

// inheritFromScrub keeps a pool whose scrubs need a proxy or certain nodes collecting and reshaping after an upgrade.
func inheritFromScrub(spec *v1alpha1.LRCPoolSpec) {
	collect, scrub := &spec.Collect, &spec.Scrub
	collect.Pod, collect.Placement = maintain.OrElse(collect.Pod, scrub.Pod), maintain.OrElse(collect.Placement, scrub.Placement)
	collect.Resources = cmp.Or(collect.Resources, scrub.Resources)
	reshape := &spec.Reshape
	reshape.Pod, reshape.Placement = maintain.OrElse(reshape.Pod, collect.Pod), maintain.OrElse(reshape.Placement, collect.Placement)
	reshape.Resources = cmp.Or(reshape.Resources, collect.Resources)
}

func jobSpec(p *v1alpha1.LRCPool, image Image, id maintain.TaskID) batchv1.JobSpec {
	recipe := maintain.RecipeOf(p, id)
	workers := max(recipe.Workers, 1)
	args := slices.Concat(recipe.Args, []string{
		"--worker=$(JOB_COMPLETION_INDEX)", fmt.Sprintf("--workers=%d", workers), "--report-file=" + corev1.TerminationMessagePathDefault,
	})
	args = append(args, recipe.Limits(workers)...)
	if recipe.Packs {
		recipe.Resources = cmp.Or(recipe.Resources, &packingResources)
	}
	pod := podSpec(p, image, recipe.Command, recipe.Resources, recipe.Placement)
	pod.RestartPolicy = corev1.RestartPolicyNever
	pod.Containers[0].Args = append(pod.Containers[0].Args, args...)

	labels := labelsOf(p, strings.ToLower(string(id.Kind)))
	labels[v1alpha1.LabelTarget] = id.Target
	return batchv1.JobSpec{
		CompletionMode:          new(batchv1.IndexedCompletion),
		Completions:             new(workers),
		Parallelism:             new(workers),
		BackoffLimitPerIndex:    new(int32(workerRestarts)),
		TTLSecondsAfterFinished: new(int32(finishedJobSeconds)),
		// An eviction costs nothing. A worker that reports a failure is not
		// restarted, the others finish, and the operator retries with back-off.
		// Nor is one whose pod is deleted: if that is because its namespace is, the
		// Job would hold up the deletion while it waited to make another.
		PodFailurePolicy: &batchv1.PodFailurePolicy{Rules: []batchv1.PodFailurePolicyRule{{
			Action:          batchv1.PodFailurePolicyActionIgnore,
			OnPodConditions: []batchv1.PodFailurePolicyOnPodConditionsPattern{{Type: corev1.DisruptionTarget, Status: corev1.ConditionTrue}},
		}, {
			Action:      batchv1.PodFailurePolicyActionFailIndex,
			OnExitCodes: &batchv1.PodFailurePolicyOnExitCodesRequirement{Operator: batchv1.PodFailurePolicyOnExitCodesOpIn, Values: []int32{1, 2, exitTerminated}},
		}}},
		Template: podTemplate(metav1.ObjectMeta{Labels: labels}, pod, recipe.Pod),
	}
}
