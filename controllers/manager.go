// Package controllers is the operator. A reconcile observes, decides and acts,
// and talks only to the API server: each pool's prober talks to its members,
// and gateways and Jobs move the bytes.
package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	appsv1 "k8s.io/api/apps/v1"
	authenticationv1 "k8s.io/api/authentication/v1"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/healthz"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	crmetrics "sigs.k8s.io/controller-runtime/pkg/metrics"
	metricsserver "sigs.k8s.io/controller-runtime/pkg/metrics/server"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
	"sigs.k8s.io/controller-runtime/pkg/source"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// Where the API server guards owner references, taking over what an earlier pool
// left needs the right to delete it.
//
// +kubebuilder:rbac:groups=lrcpool.io,resources=lrcpools,verbs=list;watch;patch
// +kubebuilder:rbac:groups=lrcpool.io,resources=lrcpools/status;lrcpools/finalizers,verbs=update
// +kubebuilder:rbac:groups="",resources=secrets,verbs=get;list;watch;create;update;delete
// +kubebuilder:rbac:groups="",resources=services,verbs=get;list;watch;create;update;delete
// +kubebuilder:rbac:groups="",resources=pods,verbs=list;watch;delete
// +kubebuilder:rbac:groups="",resources=namespaces,verbs=get
// +kubebuilder:rbac:groups=apps,resources=deployments,verbs=get;list;watch;create;update;delete
// +kubebuilder:rbac:groups=batch,resources=jobs,verbs=get;list;watch;create;delete
// +kubebuilder:rbac:groups=policy,resources=poddisruptionbudgets,verbs=get;list;watch;create;update;delete
// +kubebuilder:rbac:groups=events.k8s.io,resources=events,verbs=create;patch

const (
	operatorName = "lrcpool-operator"
	secretIndex  = "secrets"
	poolIDIndex  = "poolID"
	// concurrentReconciles can be small, as a reconcile never waits for a member.
	concurrentReconciles = 8
)

// Options configure the operator.
type Options struct {
	// Image is the image of gateways and Jobs. Its empty fields are taken from
	// the operator's own Pod.
	Image Image
	// Pod is the operator's own pod, if it runs in one.
	Pod client.ObjectKey
	// Namespace, if set, is the only one whose pools are managed.
	Namespace string
	// LeaderElection keeps all replicas but one waiting, on a Lease in the
	// Pod's namespace.
	LeaderElection bool
	// Lease names that Lease. The default is lrcpool-operator.
	Lease string
	// Allowed is what pools may ask for their pods.
	Allowed manifest.PodPolicy
	// SecretSelector, if set, selects the only Secrets that pools may name.
	SecretSelector labels.Selector
	// MetricsAddress and HealthAddress are addresses to listen on, or empty.
	MetricsAddress, HealthAddress string
	// MemberTimeout is how long a probe waits for a silent member. Zero means
	// the store's default.
	MemberTimeout time.Duration

	// wrap is the probers' admin.Options.Wrap, for tests.
	wrap func(pool.Location, member.Bucket) member.Bucket
}

// Run runs the operator until the context ends.
func Run(ctx context.Context, config *rest.Config, options Options) error {
	return run(ctx, config, options, crmetrics.Registry)
}

func run(ctx context.Context, config *rest.Config, options Options, registry prometheus.Registerer) error {
	mgr, err := newManager(config, options)
	if err != nil {
		return fmt.Errorf("connecting to the cluster: %w", err)
	}
	image, err := options.Image.completedFrom(ctx, mgr.GetAPIReader(), options.Pod)
	if err != nil {
		return err
	}
	issuer, err := newIssuer(mgr.GetClient(), config, options.Allowed)
	if err != nil {
		return err
	}
	r := &reconciler{
		client:   mgr.GetClient(),
		live:     mgr.GetAPIReader(),
		recorder: mgr.GetEventRecorder(operatorName),
		image:    image,
		allowed:  options.Allowed,
		usable:   options.SecretSelector,
		issuer:   issuer,
		metrics:  maintain.NewMetrics(),
		sessions: newSessions(ctx, options),
	}
	defer r.sessions.close()
	if err := registry.Register(r.metrics); err != nil {
		return err
	}
	defer registry.Unregister(r.metrics)
	if err := r.watch(ctx, mgr); err != nil {
		return fmt.Errorf("watching LRCPools (is the CRD installed?): %w", err)
	}
	return mgr.Start(ctx)
}

func newManager(config *rest.Config, options Options) (manager.Manager, error) {
	scheme := runtime.NewScheme()
	adders := runtime.NewSchemeBuilder(v1alpha1.AddToScheme, corev1.AddToScheme, appsv1.AddToScheme, batchv1.AddToScheme, policyv1.AddToScheme,
		authenticationv1.AddToScheme)
	if err := adders.AddToScheme(scheme); err != nil {
		return nil, err
	}
	ours := cache.ByObject{Label: labels.SelectorFromSet(labels.Set{labelManagedBy: operatorName})}
	caching := cache.Options{
		DefaultTransform: cache.TransformStripManagedFields(),
		ByObject: map[client.Object]cache.ByObject{
			&appsv1.Deployment{}: ours, &corev1.Service{}: ours, &policyv1.PodDisruptionBudget{}: ours,
			&batchv1.Job{}: ours, &corev1.Pod{}: ours,
			&corev1.Secret{}: {Transform: keepOnlyVersion},
		},
	}
	if options.Namespace != "" {
		caching.DefaultNamespaces = map[string]cache.Config{options.Namespace: {}}
	}
	mgr, err := manager.New(config, manager.Options{
		Scheme:                        scheme,
		Cache:                         caching,
		Metrics:                       metricsserver.Options{BindAddress: cmp.Or(options.MetricsAddress, "0")},
		HealthProbeBindAddress:        options.HealthAddress,
		LeaderElection:                options.LeaderElection,
		LeaderElectionID:              cmp.Or(options.Lease, operatorName),
		LeaderElectionNamespace:       options.Pod.Namespace,
		LeaderElectionReleaseOnCancel: true,
	})
	if err != nil {
		return nil, err
	}
	return mgr, errors.Join(mgr.AddHealthzCheck("ping", healthz.Ping), mgr.AddReadyzCheck("ping", healthz.Ping))
}

// keepOnlyVersion keeps other people's Secrets out of the operator's memory:
// even their metadata can hold their data, in kubectl's annotation.
func keepOnlyVersion(object any) (any, error) {
	if secret, ok := object.(*metav1.PartialObjectMetadata); ok {
		secret.Annotations, secret.Labels, secret.ManagedFields = nil, nil, nil
	}
	return object, nil
}

func (r *reconciler) watch(ctx context.Context, mgr manager.Manager) error {
	index := func(name string, values func(*v1alpha1.LRCPool) []string) error {
		return mgr.GetFieldIndexer().IndexField(ctx, &v1alpha1.LRCPool{}, name, func(object client.Object) []string {
			if p, ok := object.(*v1alpha1.LRCPool); ok {
				return values(p)
			}
			return nil
		})
	}
	if err := index(secretIndex, secretNames); err != nil {
		return err
	}
	if err := index(poolIDIndex, func(p *v1alpha1.LRCPool) []string { return []string{p.Status.PoolID} }); err != nil {
		return err
	}
	return builder.ControllerManagedBy(mgr).
		For(&v1alpha1.LRCPool{}).
		Owns(&appsv1.Deployment{}).
		Owns(&corev1.Service{}).
		Owns(&policyv1.PodDisruptionBudget{}).
		Owns(&batchv1.Job{}).
		Watches(&corev1.Pod{}, handler.EnqueueRequestsFromMapFunc(poolOfPod)).
		WatchesMetadata(&corev1.Secret{}, handler.EnqueueRequestsFromMapFunc(r.poolsOfSecret)).
		WatchesRawSource(source.Channel(r.sessions.probed, &handler.EnqueueRequestForObject{})).
		WithOptions(controller.Options{MaxConcurrentReconciles: concurrentReconciles, SkipNameValidation: new(true)}).
		Complete(r)
}

func poolOfPod(_ context.Context, pod client.Object) []reconcile.Request {
	return []reconcile.Request{{NamespacedName: client.ObjectKey{Namespace: pod.GetNamespace(), Name: pod.GetLabels()[v1alpha1.LabelPool]}}}
}

func (r *reconciler) poolsOfSecret(ctx context.Context, secret client.Object) []reconcile.Request {
	var pools v1alpha1.LRCPoolList
	if err := r.client.List(ctx, &pools, client.InNamespace(secret.GetNamespace()), client.MatchingFields{secretIndex: secret.GetName()}); err != nil {
		log.FromContext(ctx).Error(err, "finding the pools that use a Secret")
	}
	requests := make([]reconcile.Request, len(pools.Items))
	for i := range pools.Items {
		requests[i].NamespacedName = client.ObjectKeyFromObject(&pools.Items[i])
	}
	return requests
}
