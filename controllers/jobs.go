package controllers

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// syncJobs brings status.tasks up to date, starts the Jobs that are due, and
// deletes those that are superseded.
func (p *pass) syncJobs(ctx context.Context, config *pool.Config, known *facts) error {
	status := &p.pool.Status
	jobs, err := p.followJobs(ctx)
	if err != nil {
		return err
	}

	admitted := p.admitted()
	s := maintain.Situation{
		Pool: p.pool, Probed: known.seen.Started, Others: known.seen.Others,
		Readable: known.seen.Health.Readable, Writable: known.seen.Health.Writable, SpecValid: known.specErr == nil,
		Revision: func(id maintain.TaskID) string { return jobRevision(admitted, p.image, config, id) },
	}
	s.EndBackOffs()
	var failures []error
	for _, due := range maintain.DecideJobs(s) {
		failures = append(failures, p.startJob(ctx, config, due))
	}

	s.PruneTasks(config)
	for name, job := range jobs {
		latest := slices.ContainsFunc(status.Tasks, func(task v1alpha1.TaskStatus) bool { return task.Job == name })
		// Until the API server has a task's end, only the Job can tell it.
		if !latest || outlastsTask(job, p.before.Tasks, p.now.Time) {
			failures = append(failures, p.remove(ctx, job))
		}
	}
	return errors.Join(failures...)
}

// followJobs brings status.tasks up to date with the pool's Jobs, and returns them by name.
func (p *pass) followJobs(ctx context.Context) (map[string]*batchv1.Job, error) {
	jobs, err := p.ownJobs(ctx)
	if err != nil {
		return nil, err
	}
	for _, job := range jobs {
		noteJob(&p.pool.Status, job)
	}
	return jobs, p.observeTasks(ctx, jobs)
}

// ownJobs returns the pool's Jobs by name.
func (p *pass) ownJobs(ctx context.Context) (map[string]*batchv1.Job, error) {
	var list batchv1.JobList
	if err := p.listChildren(ctx, p.client, &list); err != nil {
		return nil, err
	}
	jobs := map[string]*batchv1.Job{}
	for i := range list.Items {
		if job := &list.Items[i]; metav1.IsControlledBy(job, p.pool) {
			jobs[job.Name] = job
		}
	}
	return jobs, nil
}

// noteJob makes a Job its task's latest, unless the status has a later one.
func noteJob(status *v1alpha1.LRCPoolStatus, job *batchv1.Job) {
	run, err := strconv.ParseInt(job.Annotations[annotationRun], 10, 64)
	if err != nil {
		return
	}
	fresh := v1alpha1.TaskStatus{
		Kind: v1alpha1.TaskKind(job.Annotations[annotationKind]), Target: job.Labels[v1alpha1.LabelTarget],
		Run: run, Job: job.Name, State: v1alpha1.TaskRunning, StartTime: job.CreationTimestamp,
		Request: job.Annotations[annotationRequest], Revision: job.Annotations[annotationRevision],
		Slice: job.Annotations[annotationSlice] != "",
	}
	maintain.BeginTask(status, fresh)
}

func (p *pass) startJob(ctx context.Context, config *pool.Config, due maintain.Order) error {
	job := p.newJob(config, due, maintain.NextRun(&p.pool.Status, due.TaskID))
	if err := p.client.Create(ctx, job); apierrors.IsAlreadyExists(err) {
		return errStale
	} else if err != nil {
		return fmt.Errorf("the Job for %s cannot be created: %w", due.TaskID, err)
	}
	// The start is compared with members' times, which are by the operator's clock.
	job.CreationTimestamp = p.now
	noteJob(&p.pool.Status, job)
	return nil
}

// observeTasks updates each running task from its Job and pods.
func (p *pass) observeTasks(ctx context.Context, jobs map[string]*batchv1.Job) error {
	var pods corev1.PodList
	if err := p.listChildren(ctx, p.client, &pods); err != nil {
		return err
	}
	var workers []worker
	for i := range p.pool.Status.Tasks {
		task := &p.pool.Status.Tasks[i]
		if !maintain.IsRunning(task) {
			continue
		}
		job, own := jobs[task.Job], podsOf(pods.Items, task.Job)
		if job == nil || endOf(job) != nil || onlySidecarsRun(own, p.now.Time) {
			if err := p.finishTask(ctx, task, job); err != nil {
				return err
			}
			continue
		}
		if i := slices.IndexFunc(own, func(pod corev1.Pod) bool { return isStranded(&pod, p.now.Time) }); i >= 0 {
			p.endTask(task, fmt.Sprintf("pod %s does not stop, so node %s may be down", own[i].Name, own[i].Spec.NodeName))
			continue
		}
		task.Waiting = whyWaiting(own)
		if len(own) == 0 && job.Status.Failed == 0 && p.now.Sub(task.StartTime.Time) > podPatience {
			task.Waiting = fmt.Sprintf("no pod was created; kubectl describe job %s says why", job.Name)
		}
		if progress, ok := p.progress.of(task.Job); ok {
			task.Progress = &progress
		}
		for j := range own {
			workers = append(workers, workerOf(&own[j]))
		}
	}
	p.progress.follow(workers)
	return nil
}

// finishTask records the end of a Job whose workers have stopped, or that is not in the cache.
// It reads past the cache, which may not have the Job or its pods' reports yet.
func (p *pass) finishTask(ctx context.Context, task *v1alpha1.TaskStatus, job *batchv1.Job) error {
	if job == nil {
		err := p.live.Get(ctx, client.ObjectKey{Namespace: p.pool.Namespace, Name: task.Job}, &batchv1.Job{})
		if !apierrors.IsNotFound(err) {
			return err
		}
		p.endTask(task, "the Job was deleted before its end was seen")
		return nil
	}
	var pods corev1.PodList
	if err := p.listChildren(ctx, p.live, &pods); err != nil {
		return err
	}
	own := podsOf(pods.Items, job.Name)
	result, failure := outcomeOf(workersEndOf(job, own), own)
	task.Result = result
	p.endTask(task, failure)
	return nil
}

func (p *pass) endTask(task *v1alpha1.TaskStatus, failure string) {
	maintain.EndTask(&p.pool.Status, task, failure, p.now)
	p.prober.Poke()
}

func podsOf(pods []corev1.Pod, job string) []corev1.Pod {
	return slices.DeleteFunc(slices.Clone(pods), func(pod corev1.Pod) bool { return pod.Labels[batchv1.JobNameLabel] != job })
}

func workerOf(pod *corev1.Pod) worker {
	w := worker{workerID: workerID{pod.Labels[batchv1.JobNameLabel], pod.Annotations[batchv1.JobCompletionIndexAnnotation]}}
	for _, container := range pod.Spec.Containers {
		for _, port := range container.Ports {
			if port.Name == metricsPortName && pod.Status.Phase == corev1.PodRunning && pod.Status.PodIP != "" {
				w.address = net.JoinHostPort(pod.Status.PodIP, strconv.Itoa(int(port.ContainerPort)))
			}
		}
	}
	return w
}
