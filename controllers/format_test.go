package controllers

import (
	"fmt"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
)

func TestAnUpgradeWaitsForTheFormerGatewayPods(t *testing.T) {
	f := newDirectFixture(t)
	formatIs := func(format int32) state {
		return func(s *v1alpha1.LRCPoolStatus) bool { return s.Format == format }
	}
	// With no kubelet, a pod on a node stays after it is deleted.
	former := &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Name: "former", Labels: labelsOf(f.draft, componentGateway)},
		Spec:       podSpec(f.draft, Image{Name: "former"}, "serve", nil, f.draft.Spec.Gateway.Placement),
	}
	former.Spec.NodeName = "node"
	must(t, f.Create(t.Context(), former))
	former.Status.Phase = corev1.PodRunning
	must(t, f.Status().Update(t.Context(), former))
	must(t, f.Delete(t.Context(), former))
	f.draft.Spec.Format = 1
	f.create()
	f.await(because(reasonServing), formatIs(1))

	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Format = 2 })
	checkContains(t, readyMessage(f.await(because(reasonGatewayUpdating), formatIs(1))), "spec.format")
	must(t, f.Delete(t.Context(), former, client.GracePeriodSeconds(0)))
	f.await(because(reasonServing), formatIs(2))
	if format := f.mounted().Format; format != 0 {
		t.Errorf("the pods' manifest has spec.format %d", format)
	}
	checkContains(t, fmt.Sprint(f.tryEdit(func(p *v1alpha1.LRCPool) { p.Spec.Format = 1 })), "spec.format", "no way back")
}
