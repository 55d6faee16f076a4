package controllers

import (
	"fmt"
	"reflect"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/manifest"
)

func (f *fixture) gateway() *appsv1.Deployment {
	f.t.Helper()
	var deployment appsv1.Deployment
	must(f.t, f.Get(f.t.Context(), client.ObjectKey{Name: gatewayName(f.draft)}, &deployment))
	return &deployment
}

func TestPodsGetOnlyWhatTheInstallerAllows(t *testing.T) {
	f := newDirectFixture(t)
	f.stopOperator()
	f.options.Allowed = manifest.PodPolicy{ServiceAccounts: []string{f.namespace + "/storage"}, PriorityClasses: []string{"system-cluster-critical"}, Metadata: []string{"*"}}
	f.options.SecretSelector = labels.SelectorFromSet(labels.Set{"usable": "true"})
	f.startOperator(patience)
	must(t, f.Create(t.Context(), &corev1.Secret{
		ObjectMeta: metav1.ObjectMeta{Name: "proxy"}, StringData: map[string]string{"HTTPS_PROXY": "http://user:password@127.0.0.1:1"},
	}))
	settings := v1alpha1.PodSettings{
		Labels: map[string]string{"team": "a"}, Annotations: map[string]string{"note": "b"},
		Env:               []v1alpha1.EnvVar{{Name: "HTTPS_PROXY", SecretRef: &v1alpha1.SecretRef{Name: "proxy"}}, {Name: "NO_PROXY", Value: "$(HTTPS_PROXY)"}},
		PriorityClassName: "system-cluster-critical", ServiceAccountName: "storage",
	}
	f.draft.Spec.Gateway.Pod, f.draft.Spec.Scrub.Pod = settings, settings
	f.create()
	checkContains(t, readyMessage(f.await(because(reasonSecretMissing))), `Secret "east"`, "usable=true")
	_, err := kubectl(nil, "label", "--namespace", f.namespace, "secrets", "--all", "usable=true")
	must(t, err)
	f.await(healthy)

	check := func(template corev1.PodTemplateSpec, account string) {
		t.Helper()
		pod, env := template.Spec, template.Spec.Containers[0].Env
		if template.Labels["team"] != "a" || template.Labels[v1alpha1.LabelPool] != "test" || template.Annotations["note"] != "b" ||
			pod.ServiceAccountName != account || *pod.AutomountServiceAccountToken || pod.PriorityClassName != settings.PriorityClassName ||
			len(env) != 2 || env[0].Value != "" || env[0].ValueFrom.SecretKeyRef.Key != "HTTPS_PROXY" || env[1].Value != "$$(HTTPS_PROXY)" {
			t.Errorf("the pod is %+v", template)
		}
	}
	check(f.gateway().Spec.Template, "storage")

	// A pool whose spec is at fault goes on making pods, which must not get what was refused.
	settings.ServiceAccountName = "admin"
	settings.Env = append(settings.Env, v1alpha1.EnvVar{Name: "GODEBUG", Value: "http2debug=2"})
	f.edit(func(p *v1alpha1.LRCPool) {
		p.Spec.Gateway.Pod, p.Spec.Scrub.Pod, p.Spec.Collect.Pod = settings, settings, settings
		p.Annotations = map[string]string{v1alpha1.AnnotationScrub: "now"}
	})
	p := f.await(because(reasonInvalidSpec), func(s *v1alpha1.LRCPoolStatus) bool {
		return maintain.FindTask(s, scrubOfEast) != nil && maintain.FindTask(s, collectOfPool) != nil
	})
	checkContains(t, readyMessage(p), `spec.gateway.pod.serviceAccountName: "admin"`, "--allow-service-account")
	check(f.gateway().Spec.Template, "")
	for _, id := range []maintain.TaskID{scrubOfEast, collectOfPool} {
		var job batchv1.Job
		must(t, f.Get(t.Context(), client.ObjectKey{Name: maintain.FindTask(&p.Status, id).Job}, &job))
		check(job.Spec.Template, "")
	}
}

func TestAnAutoscalerOwnsTheReplicas(t *testing.T) {
	f := newDirectFixture(t)
	f.draft.Spec.Gateway.Autoscaled = true
	f.create()
	ready := func(n int32) state {
		return func(s *v1alpha1.LRCPoolStatus) bool { return s.Gateway != nil && s.Gateway.ReadyReplicas == n }
	}
	f.await(ready(defaultReplicas))
	_, err := kubectl(nil, "scale", "--namespace", f.namespace, "deployment/test-gateway", "--replicas=5")
	must(t, err)
	f.await(ready(5))
	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Gateway.Placement.NodeSelector = map[string]string{"disk": "none"} })
	eventually(t, func() error {
		if spec := f.gateway().Spec; *spec.Replicas != 5 || spec.Template.Spec.NodeSelector == nil {
			return fmt.Errorf("after an edit the gateway is %+v", spec)
		}
		return nil
	})
	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Gateway.Autoscaled = false })
	f.await(ready(defaultReplicas))
}

func TestPodsSpreadAndTheSelectorStays(t *testing.T) {
	p, config := healthyPool(), threeSiteConfig()
	p.Spec.Gateway.Pod.Labels = map[string]string{"team": "a"}
	gateway := gatewaySpec(p, Image{}, &config)
	// A selector is immutable, so another would break every upgrade.
	if want := map[string]string{"lrcpool.io/pool": "test", "app.kubernetes.io/component": "gateway"}; !reflect.DeepEqual(gateway.Selector.MatchLabels, want) {
		t.Errorf("the selector is %v", gateway.Selector)
	}
	for _, pod := range []corev1.PodTemplateSpec{gateway.Template, jobSpec(p, Image{}, repairOfEast).Template} {
		zones, nodes := pod.Spec.TopologySpreadConstraints, pod.Spec.Affinity.PodAntiAffinity.PreferredDuringSchedulingIgnoredDuringExecution
		if len(zones) != 1 || zones[0].TopologyKey != corev1.LabelTopologyZone || zones[0].WhenUnsatisfiable != corev1.ScheduleAnyway ||
			!labels.SelectorFromSet(zones[0].LabelSelector.MatchLabels).Matches(labels.Set(pod.Labels)) ||
			nodes[0].PodAffinityTerm.TopologyKey != corev1.LabelHostname {
			t.Errorf("pods spread by %v and %v", zones, nodes)
		}
	}
}

func TestTheGatewaysMemoryFollowsMaxRequests(t *testing.T) {
	p, config := healthyPool(), threeSiteConfig()
	for _, test := range []struct {
		settings     v1alpha1.Gateway
		flag, memory string
	}{
		{v1alpha1.Gateway{MaxRequests: 512}, "--max-requests=512", "4Gi"},
		{v1alpha1.Gateway{MaxRequests: 512, Resources: &defaultResources}, "--max-requests=512", "1Gi"},
		{v1alpha1.Gateway{MaxRequests: 16}, "--max-requests=16", "1Gi"},
		{v1alpha1.Gateway{AccessLog: true}, "--access-log=-", "1Gi"},
		{v1alpha1.Gateway{}, "--drain-timeout=100s", "1Gi"},
	} {
		p.Spec.Gateway = test.settings
		container := gatewaySpec(p, Image{}, &config).Template.Spec.Containers[0]
		if memory := container.Resources.Limits.Memory().String(); container.Args[len(container.Args)-1] != test.flag || memory != test.memory {
			t.Errorf("%+v gives %q and %s", test.settings, container.Args, memory)
		}
	}
}
