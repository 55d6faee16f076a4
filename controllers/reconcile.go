package controllers

import (
	"context"
	"errors"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/client-go/tools/events"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// errStale means that the cache is behind the API server. The pass is dropped
// and tried again.
var errStale = errors.New("the cache is stale")

type reconciler struct {
	client client.Client
	// live reads from the API server rather than the cache.
	live     client.Reader
	recorder events.EventRecorder
	image    Image
	allowed  manifest.PodPolicy
	// usable selects the Secrets that pools may name. Nil means all.
	usable   labels.Selector
	issuer   *issuer
	metrics  *maintain.Metrics
	sessions *sessions
}

// pass is one reconcile of one pool. Its steps change pool.Status in memory.
type pass struct {
	*reconciler
	*session

	pool *v1alpha1.LRCPool
	// before is the status as the API server has it.
	before *v1alpha1.LRCPoolStatus
	now    metav1.Time
}

func (r *reconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	var object v1alpha1.LRCPool
	err := r.client.Get(ctx, request.NamespacedName, &object)
	if apierrors.IsNotFound(err) {
		r.sessions.end(request.NamespacedName)
		r.metrics.Forget(request.NamespacedName)
		return reconcile.Result{}, nil
	}
	if err != nil {
		return reconcile.Result{}, err
	}

	p := &pass{reconciler: r, session: r.sessions.of(&object), pool: &object, before: object.Status.DeepCopy(), now: metav1.Now().Rfc3339Copy()}
	revokeErr := p.revoke(ctx) // first, so that nothing else can hold it up
	if object.DeletionTimestamp.IsZero() {
		err = p.maintain(ctx)
	} else {
		err = p.finalize(ctx)
	}
	if err == nil {
		err = errors.Join(p.writeStatus(ctx), revokeErr)
	}
	if isStale(err) {
		return reconcile.Result{RequeueAfter: time.Second}, nil
	}
	if err == nil && p.prober.Idle() {
		// No probe will call back, and what the pool waits for may be another pool.
		return reconcile.Result{RequeueAfter: maintain.ProbeInterval(&object.Spec)}, nil
	}
	return reconcile.Result{}, err
}

func isStale(err error) bool { return errors.Is(err, errStale) || apierrors.IsConflict(err) }

func (p *pass) maintain(ctx context.Context) error {
	if err := p.syncFinalizer(ctx); err != nil {
		return err
	}
	known := facts{jobsErr: p.sweepJobs(ctx)}
	var want *pool.Config
	var err error
	if known.rival, err = p.elder(ctx); err == nil && known.rival == "" {
		want, known.specErr, err = p.wanted(ctx)
	}
	if err != nil {
		return err
	}
	if want == nil {
		p.prober.Pursue(nil)
		p.conclude(known)
		return nil
	}

	known.former, err = p.formerPool(ctx)
	if err != nil {
		return err
	}
	known.seen = p.prober.Pursue(&maintain.Goal{
		Want: *want, Accepted: p.accepted, Existing: known.former != nil, MayImport: known.specErr == nil,
		ShapeHeld: p.requireKeysOnGateways(ctx, want), NeverOutdated: known.specErr == nil,
		Interval: maintain.ProbeInterval(&p.pool.Spec), LastJobEnd: maintain.LastJobEnd(&p.pool.Status), Scheduler: operatorName,
	})
	if known.seen == nil {
		// The prober will call back. A restart of the operator changes no status.
		if len(p.pool.Status.Conditions) == 0 {
			p.conclude(known)
		}
		return nil
	}
	switch {
	case known.seen.Err != nil:
	case p.pool.Status.PoolID == "":
		err = p.claim(ctx, &known)
	case known.seen.Older:
		err = p.awaitImport(ctx, &known)
	default:
		err = p.operate(ctx, &known)
	}
	if err == nil {
		p.conclude(known)
	}
	return err
}

// awaitImport leaves the former release's pods as they are. A new one would
// import the pool itself, and they might not be able to read a new manifest.
func (p *pass) awaitImport(ctx context.Context, known *facts) error {
	_, jobsErr := p.followJobs(ctx)
	gateway, err := p.observeGateway(ctx)
	known.gateway = gateway
	return errors.Join(jobsErr, err)
}

// operate runs an initialised pool. What the API server refuses goes into the
// facts, for the status to tell, and is tried again after the next probe.
func (p *pass) operate(ctx context.Context, known *facts) error {
	maintain.RecordMembers(&p.pool.Status, known.seen, p.now)
	config, held := maintain.InForce(&p.pool.Status, known.seen, p.accepted)
	known.held, known.gatewayErr = held, p.publish(ctx, config)
	if p.accepted != nil && !isStale(known.gatewayErr) {
		// Repairs go on whatever is wrong with the gateway.
		var err error
		known.gateway, err = p.syncGateway(ctx, p.accepted)
		known.gatewayErr = errors.Join(known.gatewayErr, err, p.syncEndpoints(ctx, p.accepted))
		known.jobsErr = errors.Join(known.jobsErr, p.syncJobs(ctx, p.accepted, known))
	}
	if err := errors.Join(known.gatewayErr, known.jobsErr); isStale(err) {
		return err
	}
	if swap, due := maintain.DecideReplacement(&p.pool.Spec, &p.pool.Status, known.seen); due {
		p.prober.Replace(swap)
	}
	return nil
}

// writeStatus writes only a status that has changed. Events and metrics follow
// it, so that a pass that loses a race reports nothing.
func (p *pass) writeStatus(ctx context.Context) error {
	if !equality.Semantic.DeepEqual(p.before, &p.pool.Status) {
		if err := p.client.Status().Update(ctx, p.pool); err != nil {
			return client.IgnoreNotFound(err)
		}
		for _, e := range transitions(p.before, &p.pool.Status) {
			p.recorder.Eventf(p.pool, nil, e.kind, e.reason, e.action, "%s", maintain.Shorten(e.note))
		}
	}
	p.metrics.Record(p.pool, maintain.FinishedTasks(p.before, &p.pool.Status))
	return nil
}
