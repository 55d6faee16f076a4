package controllers

import (
	"cmp"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/maintain"
)

// facts are what one pass has learnt, beyond what is in the status.
type facts struct {
	// specErr is what is wrong with the spec or its Secrets.
	specErr error
	// seen is nil when the members were not probed.
	seen *maintain.Observation
	// rival is another LRCPool that manages the same members.
	rival string
	// former is the pool that an LRCPool with no identity yet must find, if any.
	former *formerPool
	// adoptionErr says why the pool that the members hold is not taken over.
	adoptionErr error
	// held are the backends whose new keys or CA the pods have not been given.
	held       []string
	gateway    gatewayState
	gatewayErr error
	jobsErr    error
	// deletion is what the pool's deletion waits for.
	deletion *verdict
}

// conclude derives the status from the facts.
func (p *pass) conclude(known facts) {
	status := &p.pool.Status
	if known.seen != nil {
		maintain.RecordMembers(status, known.seen, p.now)
	} else {
		maintain.RecordMembers(status, &maintain.Observation{}, p.now)
	}
	if status.KeyRotation = ""; known.seen != nil {
		status.KeyRotation = known.seen.KeyRotation()
	}
	maintain.ExplainReshape(p.pool)
	status.Warnings = maintain.Warnings(p.pool, known.seen, known.held, known.failures()...)
	p.setVerdict(judge(status, known))
	degraded := maintain.Degradation(status)
	p.setCondition(v1alpha1.ConditionDegraded, degraded.Status, degraded.Reason, degraded.Message)
}

func (p *pass) setVerdict(v verdict) {
	// A backend's errors hold ports and request ids, which differ each time.
	// Keeping the first wording keeps the pool from writing at every probe.
	if old := meta.FindStatusCondition(p.pool.Status.Conditions, v1alpha1.ConditionReady); v.quotesBackend && old != nil &&
		old.Reason == v.reason && old.ObservedGeneration == p.pool.Generation && sameStates(p.before.Members, p.pool.Status.Members) {
		v.message = old.Message
	}
	abnormal := func(kind string, holds bool) {
		if holds {
			p.setCondition(kind, metav1.ConditionTrue, v.reason, v.message)
		} else {
			p.setCondition(kind, metav1.ConditionFalse, v.reason, "")
		}
	}
	ready := metav1.ConditionFalse
	if v.ready {
		ready = metav1.ConditionTrue
	}
	p.setCondition(v1alpha1.ConditionReady, ready, v.reason, v.message)
	abnormal(v1alpha1.ConditionReconciling, v.reconciling)
	abnormal(v1alpha1.ConditionStalled, v.stalled)
	p.pool.Status.ObservedGeneration = p.pool.Generation
}

func (p *pass) setCondition(kind string, status metav1.ConditionStatus, reason, message string) {
	meta.SetStatusCondition(&p.pool.Status.Conditions, metav1.Condition{
		Type: kind, Status: status, Reason: reason, Message: maintain.Shorten(message),
		ObservedGeneration: p.pool.Generation, LastTransitionTime: p.now,
	})
}

func sameStates(a, b []v1alpha1.MemberStatus) bool {
	return maintain.DescribeMembers(a, false) == maintain.DescribeMembers(b, false)
}

// failures are those that the conditions do not tell.
func (known facts) failures() []error {
	if known.deletion == nil {
		return []error{known.jobsErr}
	}
	return []error{known.jobsErr, cmp.Or(known.specErr, known.gatewayErr)}
}
