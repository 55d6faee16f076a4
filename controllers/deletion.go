package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/maintain"
)

// finalizer is only on pools whose data is to be deleted. Deleting any other
// pool needs no operator, and so cannot get stuck.
const finalizer = "lrcpool.io/delete-data"

const wayOut = "To finish and leave what the members still hold, set spec.deletionPolicy to Retain."

func (p *pass) syncFinalizer(ctx context.Context) error {
	return p.setFinalizer(ctx, p.pool.Spec.DeletionPolicy == v1alpha1.DeletionPolicyDelete)
}

// setFinalizer patches, as an update would respell the user's durations.
func (p *pass) setFinalizer(ctx context.Context, present bool) error {
	if controllerutil.ContainsFinalizer(p.pool, finalizer) == present {
		return nil
	}
	patch := client.MergeFromWithOptions(p.pool.DeepCopy(), client.MergeFromWithOptimisticLock{})
	if present {
		controllerutil.AddFinalizer(p.pool, finalizer)
	} else {
		controllerutil.RemoveFinalizer(p.pool, finalizer)
	}
	return client.IgnoreNotFound(p.client.Patch(ctx, p.pool, patch))
}

func (p *pass) finalize(ctx context.Context) error {
	deleting := controllerutil.ContainsFinalizer(p.pool, finalizer) &&
		p.pool.Spec.DeletionPolicy == v1alpha1.DeletionPolicyDelete && p.pool.Status.PoolID != ""
	if deleting {
		unfinished, err := p.deleteData(ctx)
		if err != nil {
			return err
		}
		if unfinished != nil {
			unfinished.message = maintain.ShortenTo(unfinished.message, maintain.MaxMessage-len(wayOut)-len(". ")) + ". " + wayOut
			p.setVerdict(*unfinished)
			return nil
		}
		for _, secret := range p.secrets {
			if err := p.removeGeneratedKeys(ctx, secret); err != nil {
				return err
			}
		}
	}
	p.sessions.end(client.ObjectKeyFromObject(p.pool))
	return p.setFinalizer(ctx, false)
}

// deleteData returns nil once the members hold nothing of the pool, and until
// then what it waits for.
func (p *pass) deleteData(ctx context.Context) (*verdict, error) {
	others, err := p.otherPools(ctx)
	if err != nil {
		return nil, err
	}
	want, specErr, err := p.wanted(ctx)
	if err != nil {
		return nil, err
	}
	obstacle := whyNeeded(p.pool, others)
	if obstacle == "" && want == nil {
		obstacle = fmt.Sprintf("the members cannot be reached: %v", specErr)
	}
	if obstacle != "" {
		p.prober.Pursue(nil)
		return new(stalledf(reasonDeletionBlocked, "%s", obstacle)), nil
	}

	// The gateway stays while anything is locked, since only through it can that be read, or a hold lifted.
	var gateways appsv1.DeploymentList
	if err := p.listChildren(ctx, p.client, &gateways); err != nil {
		return nil, err
	}
	destruction := maintain.Goal{Want: *want, Accepted: p.accepted, Interval: maintain.ProbeInterval(&p.pool.Spec), Destroy: true, Scheduler: operatorName}
	if p.lock != nil || slices.ContainsFunc(gateways.Items, func(d appsv1.Deployment) bool { return d.DeletionTimestamp.IsZero() }) {
		look := destruction
		look.Serving, look.LastJobEnd = true, maintain.LastJobEnd(&p.pool.Status)
		if unfinished, err := p.awaitLocks(ctx, facts{specErr: specErr, seen: p.prober.Pursue(&look)}); unfinished != nil || err != nil {
			return unfinished, err
		}
	}
	writer, err := p.stopWriters(ctx)
	if err != nil {
		return nil, err
	}
	if writer != "" {
		p.prober.Pursue(nil)
		return new(waitingf(reasonDeleting, "waiting for pod %s to stop", writer)), nil
	}
	return p.followDestruction(p.prober.Pursue(&destruction)), nil
}

// awaitLocks returns nil once the destruction can begin. Locks can last for
// years, so until they end it looks after the pool as usual.
func (p *pass) awaitLocks(ctx context.Context, known facts) (*verdict, error) {
	// The probe that first finds a lock was made for a manifest without the gateway's keys.
	wholeManifest := p.lock != nil
	known.deletion = p.followDestruction(known.seen)
	if known.deletion == nil || known.seen == nil || !wholeManifest {
		return known.deletion, nil
	}
	known.jobsErr = p.sweepJobs(ctx)
	// Until a deletion in the foreground has removed the pool's objects, Kubernetes would remove new ones too.
	if known.seen.Lock != nil && !controllerutil.ContainsFinalizer(p.pool, metav1.FinalizerDeleteDependents) {
		if err := p.operate(ctx, &known); err != nil {
			return nil, err
		}
	}
	p.conclude(known)
	return known.deletion, nil
}

// followDestruction keeps p.lock up to date, and returns nil once the prober has met its goal.
func (p *pass) followDestruction(seen *maintain.Observation) *verdict {
	if seen != nil && seen.Err == nil {
		p.lock = seen.Lock
	}
	switch {
	case seen != nil && seen.Err != nil:
		return p.explainFailedDestruction(seen)
	case p.lock != nil:
		return new(stalledf(reasonDeletionBlocked, "the pool is served and repaired, and nothing is removed, while any object is locked, such as %v", p.lock))
	case seen == nil:
		return new(waitingf(reasonDeleting, "removing the pool's objects from its members"))
	}
	return nil
}

func (p *pass) explainFailedDestruction(seen *maintain.Observation) *verdict {
	maintain.RecordMembers(&p.pool.Status, seen, p.now)
	silent := slices.DeleteFunc(slices.Clone(p.pool.Status.Members), func(m v1alpha1.MemberStatus) bool { return !maintain.IsOutOfReach(admin.State(m.State)) })
	if len(silent) > 0 {
		return new(stalledf(reasonDeletionBlocked, "every member must answer for the pool's objects to be removed. %s", maintain.DescribeMembers(silent, true)))
	}
	return new(stalledf(reasonDeletionFailed, "the pool's objects could not be removed: %v", seen.Err).quoting())
}

// removeGeneratedKeys spares keys that another pool has taken over for its clients.
func (p *pass) removeGeneratedKeys(ctx context.Context, keys *corev1.Secret) error {
	if !generatedFor(keys, p.pool) {
		return nil
	}
	users, err := p.otherPools(ctx, client.InNamespace(keys.Namespace), client.MatchingFields{secretIndex: keys.Name})
	if err != nil || len(users) > 0 {
		return err
	}
	return p.remove(ctx, keys)
}

// stopWriters deletes the gateway and the Jobs, which could write behind the
// deletion, and names a pod that still runs.
func (p *pass) stopWriters(ctx context.Context) (string, error) {
	var deployments appsv1.DeploymentList
	var pods corev1.PodList
	jobs, err := p.ownJobs(ctx)
	err = cmp.Or(err, p.sweepJobs(ctx), p.listChildren(ctx, p.client, &deployments), p.listChildren(ctx, p.client, &pods))
	for i := range deployments.Items {
		err = errors.Join(err, p.remove(ctx, &deployments.Items[i]))
	}
	for _, job := range jobs {
		err = errors.Join(err, p.remove(ctx, job))
	}
	var running []string
	for i := range pods.Items {
		if pod := &pods.Items[i]; !hasEnded(pod) && !isStranded(pod, p.now.Time) {
			running = append(running, pod.Name)
		}
	}
	if len(running) == 0 {
		return "", err
	}
	return slices.Min(running), err
}
