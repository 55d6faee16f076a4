package controllers

import (
	"context"
	"fmt"
	"reflect"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
)

const (
	labelManagedBy   = "app.kubernetes.io/managed-by"
	labelName        = "app.kubernetes.io/name"
	componentGateway = "gateway"
	componentAccess  = "access"
	// annotationRevision is a digest of what an object was made from.
	annotationRevision = "lrcpool.io/revision"
)

func labelsOf(p *v1alpha1.LRCPool, component string) map[string]string {
	return map[string]string{
		labelName: "lrcpool", labelManagedBy: operatorName,
		v1alpha1.LabelPool: p.Name, v1alpha1.LabelComponent: component,
	}
}

func labelledFor(object client.Object, p *v1alpha1.LRCPool) bool {
	return object.GetLabels()[labelManagedBy] == operatorName && object.GetLabels()[v1alpha1.LabelPool] == p.Name
}

func (p *pass) childMeta(name, component string) metav1.ObjectMeta {
	return metav1.ObjectMeta{
		Namespace:       p.pool.Namespace,
		Name:            name,
		Labels:          labelsOf(p.pool, component),
		OwnerReferences: []metav1.OwnerReference{*metav1.NewControllerRef(p.pool, v1alpha1.GroupVersion.WithKind(v1alpha1.Kind))},
	}
}

func (p *pass) listChildren(ctx context.Context, from client.Reader, list client.ObjectList) error {
	return from.List(ctx, list, client.InNamespace(p.pool.Namespace),
		client.MatchingLabels{labelManagedBy: operatorName, v1alpha1.LabelPool: p.pool.Name})
}

// ensure creates an object, or updates it if amend changes it, and returns it.
// It takes over what an earlier pool of the same name left, and nothing else.
func ensure[T any, P interface {
	*T
	client.Object
}](ctx context.Context, p *pass, from client.Reader, want P, amend func(have P) (changed bool)) (P, error) {
	have, key := P(new(T)), client.ObjectKeyFromObject(want)
	name := reflect.TypeFor[T]().Name() + " " + key.Name
	err := from.Get(ctx, key, have)
	if apierrors.IsNotFound(err) {
		// The cache may lag, and it lacks objects without the operator's label.
		err = p.live.Get(ctx, key, have)
	}
	switch {
	case apierrors.IsNotFound(err):
		have, err = want, p.client.Create(ctx, want)
	case err != nil:
	case !labelledFor(have, p.pool) && !metav1.IsControlledBy(have, p.pool):
		return nil, fmt.Errorf("the %s exists and is not this pool's; remove it, or give the pool another name", name)
	case amend(have) || !labelledFor(have, p.pool) || !metav1.IsControlledBy(have, p.pool):
		have.SetOwnerReferences(want.GetOwnerReferences())
		have.SetLabels(labels.Merge(have.GetLabels(), want.GetLabels()))
		have.SetAnnotations(labels.Merge(have.GetAnnotations(), want.GetAnnotations()))
		err = p.client.Update(ctx, have)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return have, nil
}

// remove deletes an object and what it owns.
func (p *pass) remove(ctx context.Context, object client.Object) error {
	if object.GetDeletionTimestamp() != nil {
		return nil
	}
	return client.IgnoreNotFound(p.client.Delete(ctx, object,
		client.PropagationPolicy(metav1.DeletePropagationBackground), client.Preconditions{UID: new(object.GetUID())}))
}
