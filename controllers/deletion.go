package controllers

import (
	"cmp"
	"context"
	"errors"
	"slices"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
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
			unfinished.message = shortenTo(unfinished.message, maxMessage-len(wayOut)-len(". ")) + ". " + wayOut
			p.setVerdict(*unfinished)
			return nil
		}
		if keys := p.secrets[gatewayName(p.pool)]; keys != nil && labelledFor(keys, p.pool) {
			if err := p.remove(ctx, keys); err != nil {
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
	rival, err := p.rival(ctx, p.pool.Status.PoolID)
	if err != nil {
		return nil, err
	}
	want, specErr, err := p.wanted(ctx)
	switch {
	case err != nil:
		return nil, err
	case rival != "":
		p.prober.pursue(nil)
		return new(stalledf(reasonDeletionBlocked, "the LRCPool %s uses the same data", rival)), nil
	case want == nil:
		return new(stalledf(reasonDeletionBlocked, "the members cannot be reached: %v", specErr)), nil
	}

	writer, err := p.stopWriters(ctx)
	if err != nil {
		return nil, err
	}
	if writer != "" {
		p.prober.pursue(nil)
		return new(waitingf(reasonDeleting, "waiting for pod %s to stop", writer)), nil
	}
	seen := p.prober.pursue(&goal{want: *want, accepted: p.accepted, interval: probeInterval(&p.pool.Spec), destroy: true})
	switch {
	case seen == nil:
		return new(waitingf(reasonDeleting, "removing the pool's objects from its members")), nil
	case seen.err != nil:
		return new(stalledf(reasonDeletionBlocked, "every member must answer for the pool's objects to be removed: %v", seen.err).quoting()), nil
	}
	return nil, nil
}

// stopWriters deletes the gateway and the Jobs, which could write behind the
// deletion, and names a pod that still runs.
func (p *pass) stopWriters(ctx context.Context) (string, error) {
	var deployments appsv1.DeploymentList
	var pods corev1.PodList
	jobs, err := p.ownJobs(ctx)
	err = cmp.Or(err, p.listChildren(ctx, p.client, &deployments), p.listChildren(ctx, p.client, &pods))
	for i := range deployments.Items {
		err = errors.Join(err, p.remove(ctx, &deployments.Items[i]))
	}
	for _, job := range jobs {
		err = errors.Join(err, p.remove(ctx, job))
	}
	var running []string
	for i := range pods.Items {
		if !hasEnded(&pods.Items[i]) {
			running = append(running, pods.Items[i].Name)
		}
	}
	if len(running) == 0 {
		return "", err
	}
	return slices.Min(running), err
}
