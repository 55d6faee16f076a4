package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/pool"
)

const (
	gatewayPort     = 7070
	gatewayPortName = "s3"
	// peerPort is where gateways, Jobs and the operator send their commands to the leading gateway.
	peerPort        = 7071
	peerPortName    = "peer"
	defaultReplicas = 2
	// endpointDelaySeconds keeps a pod serving until Services stop sending to it.
	endpointDelaySeconds = 5
	drainSeconds         = 100
	// requestMemory is what a large transfer holds in a gateway.
	requestMemory = 8 << 20
)

// gatewayState is how far the gateway's Deployment has come.
type gatewayState struct {
	available bool
	// current is whether every pod has the present settings and keys.
	current bool
	// obstacle says what keeps pods from starting, if that is known.
	obstacle string
}

// gatewayName names the Deployment, Service, disruption budget and generated keys.
func gatewayName(p *v1alpha1.LRCPool) string { return p.Name + "-gateway" }

func gatewayEndpoint(p *v1alpha1.LRCPool, tls bool) string {
	scheme := "http"
	if tls {
		scheme = "https"
	}
	return fmt.Sprintf("%s://%s.%s.svc:%d", scheme, gatewayName(p), p.Namespace, gatewayPort)
}

func gatewaySelector(p *v1alpha1.LRCPool) *metav1.LabelSelector {
	return &metav1.LabelSelector{MatchLabels: map[string]string{v1alpha1.LabelPool: p.Name, v1alpha1.LabelComponent: componentGateway}}
}

func (p *pass) syncGateway(ctx context.Context, config *pool.Config) (gatewayState, error) {
	if err := errors.Join(p.ensureService(ctx), p.ensureBudget(ctx)); err != nil {
		return gatewayState{}, err
	}
	want := &appsv1.Deployment{ObjectMeta: p.childMeta(gatewayName(p.pool), componentGateway), Spec: gatewaySpec(p.admitted(), p.image, config)}
	want.Annotations = map[string]string{annotationRevision: maintain.Digest(want.Spec)}
	have, err := ensure(ctx, p, p.client, want, func(have *appsv1.Deployment) bool {
		if p.pool.Spec.Gateway.Autoscaled {
			want.Spec.Replicas = have.Spec.Replicas
		}
		// The digest shows what was removed from the spec, the comparison what others changed.
		if have.Annotations[annotationRevision] == want.Annotations[annotationRevision] && equality.Semantic.DeepDerivative(want.Spec, have.Spec) {
			return false
		}
		have.Spec = want.Spec
		return true
	})
	if err != nil {
		return gatewayState{}, err
	}
	var pods corev1.PodList
	if err := p.listChildren(ctx, p.client, &pods); err != nil {
		return gatewayState{}, err
	}

	p.pool.Status.Gateway = &v1alpha1.GatewayStatus{
		Endpoint:      gatewayEndpoint(p.pool, len(config.Gateway.TLSCert) > 0),
		SecretName:    gatewayKeysName(p.pool),
		ReadyReplicas: have.Status.ReadyReplicas,
	}
	return gatewayStateOf(have, slices.DeleteFunc(pods.Items, func(pod corev1.Pod) bool {
		return pod.Labels[v1alpha1.LabelComponent] != componentGateway
	})), nil
}

// observeGateway changes nothing, and says only whether a pod is available.
func (p *pass) observeGateway(ctx context.Context) (gatewayState, error) {
	var have appsv1.Deployment
	err := p.client.Get(ctx, client.ObjectKey{Namespace: p.pool.Namespace, Name: gatewayName(p.pool)}, &have)
	if gateway := p.pool.Status.Gateway; gateway != nil {
		gateway.ReadyReplicas = have.Status.ReadyReplicas
	}
	return gatewayState{available: have.Status.AvailableReplicas > 0}, client.IgnoreNotFound(err)
}

func gatewayStateOf(deployment *appsv1.Deployment, pods []corev1.Pod) gatewayState {
	status := deployment.Status
	state := gatewayState{
		available: status.AvailableReplicas > 0,
		current:   status.ObservedGeneration >= deployment.Generation && status.UpdatedReplicas == status.Replicas,
		obstacle:  whyWaiting(pods),
	}
	for _, condition := range status.Conditions {
		if condition.Type == appsv1.DeploymentReplicaFailure && condition.Status == corev1.ConditionTrue {
			state.obstacle = condition.Message
		}
	}
	if *deployment.Spec.Replicas == 0 {
		state.obstacle = "spec.gateway.replicas is 0, or an autoscaler has left no pod"
	}
	return state
}

// ExecInGateway returns kubectl's arguments for running a command on a pool, in one of its gateway pods.
func ExecInGateway(name, command string) []string {
	deployment := gatewayName(&v1alpha1.LRCPool{ObjectMeta: metav1.ObjectMeta{Name: name}})
	return []string{"exec", "deployment/" + deployment, "--container=serve", "--", "/lrcpool", command, "-f", manifestDirectory + "/" + manifestKey}
}

func gatewaySpec(p *v1alpha1.LRCPool, image Image, config *pool.Config) appsv1.DeploymentSpec {
	settings := p.Spec.Gateway
	pod := podSpec(p, image, "serve", settings.Resources, settings.Placement)
	pod.TerminationGracePeriodSeconds = new(int64(drainSeconds + 4*endpointDelaySeconds))
	container := &pod.Containers[0]
	container.Args = append(container.Args,
		fmt.Sprintf("--listen=:%d", gatewayPort), fmt.Sprintf("--peer-listen=:%d", peerPort), fmt.Sprintf("--drain-timeout=%ds", drainSeconds))
	if settings.AccessLog {
		container.Args = append(container.Args, "--access-log=-")
	}
	if requests := int64(settings.MaxRequests); requests > 0 {
		container.Args = append(container.Args, fmt.Sprintf("--max-requests=%d", requests))
		if limits := container.Resources.Limits; settings.Resources == nil && requests*requestMemory > limits.Memory().Value() {
			limits[corev1.ResourceMemory] = *resource.NewQuantity(requests*requestMemory, resource.BinarySI)
		}
	}
	container.Ports = append(container.Ports,
		corev1.ContainerPort{Name: gatewayPortName, ContainerPort: gatewayPort}, corev1.ContainerPort{Name: peerPortName, ContainerPort: peerPort})
	container.StartupProbe = httpProbe("/healthz", 1, 120)
	container.LivenessProbe = httpProbe("/healthz", 10, 6)
	container.ReadinessProbe = httpProbe("/readyz", 3, 5)
	container.Lifecycle = &corev1.Lifecycle{PreStop: &corev1.LifecycleHandler{Sleep: &corev1.SleepAction{Seconds: endpointDelaySeconds}}}

	return appsv1.DeploymentSpec{
		Replicas:             new(*cmp.Or(settings.Replicas, new(int32(defaultReplicas)))),
		Selector:             gatewaySelector(p),
		RevisionHistoryLimit: new(int32(2)),
		Strategy: appsv1.DeploymentStrategy{
			Type:          appsv1.RollingUpdateDeploymentStrategyType,
			RollingUpdate: &appsv1.RollingUpdateDeployment{MaxUnavailable: new(intstr.FromInt32(0)), MaxSurge: new(intstr.FromString("25%"))},
		},
		Template: podTemplate(metav1.ObjectMeta{
			Labels: labelsOf(p, componentGateway), Annotations: map[string]string{annotationRevision: accessRevision(p, config)},
		}, pod, settings.Pod),
	}
}

// accessRevision rolls the pods for new keys, which also shows when those are in force.
// A mounted Secret can take minutes to change, and old keys may already be revoked.
func accessRevision(p *v1alpha1.LRCPool, config *pool.Config) string {
	access := []any{config.ID, maintain.AccessDigest(maintain.NeededBackends(p, config)), config.Gateway, config.Gateway.Keys.SecretAccessKey}
	for _, keys := range config.Gateway.ReadOnlyKeys {
		access = append(access, keys.SecretAccessKey)
	}
	for _, entry := range config.Gateway.Access {
		access = append(access, entry.Keys.SecretAccessKey)
	}
	return maintain.Digest(access...)
}

// requireKeysOnGateways holds a reshape until every pod can reach its new backends. One that could not might lose its quorum.
func (p *pass) requireKeysOnGateways(ctx context.Context, want *pool.Config) error {
	if p.accepted == nil {
		return errors.New("the gateway has yet to get its manifest")
	}
	for _, backend := range maintain.MemberBackends(want) {
		isIt := func(m v1alpha1.MemberStatus) bool { return m.Backend == backend.Name }
		if slices.ContainsFunc(p.pool.Status.Members, isIt) {
			continue
		}
		if given, _ := p.accepted.Backend(backend.Name); !reflect.DeepEqual(given, backend) || !p.gatewayHasRolled(ctx) {
			return fmt.Errorf("the gateway's pods are being replaced by ones with the keys of backend %s", backend.Name)
		}
	}
	return nil
}

// gatewayHasRolled reports whether only pods with the accepted keys are left. It is false if the cache cannot tell.
func (p *pass) gatewayHasRolled(ctx context.Context) bool {
	var have appsv1.Deployment
	var pods corev1.PodList
	if p.client.Get(ctx, client.ObjectKey{Namespace: p.pool.Namespace, Name: gatewayName(p.pool)}, &have) != nil || p.listChildren(ctx, p.client, &pods) != nil {
		return false
	}
	// A pod serves until its deletion time, and the Deployment no longer counts it.
	draining := slices.ContainsFunc(pods.Items, func(pod corev1.Pod) bool {
		return pod.Labels[v1alpha1.LabelComponent] == componentGateway && p.now.Before(pod.DeletionTimestamp)
	})
	return !draining && gatewayStateOf(&have, nil).current && have.Spec.Template.Annotations[annotationRevision] == accessRevision(p.pool, p.accepted)
}

// httpProbe sets every number, as a default would look like someone's change.
func httpProbe(path string, periodSeconds, failures int32) *corev1.Probe {
	return &corev1.Probe{
		ProbeHandler:  corev1.ProbeHandler{HTTPGet: &corev1.HTTPGetAction{Path: path, Port: intstr.FromString(metricsPortName)}},
		PeriodSeconds: periodSeconds, TimeoutSeconds: 5, SuccessThreshold: 1, FailureThreshold: failures,
	}
}

// ensureService leaves the Service's type and annotations to the user.
func (p *pass) ensureService(ctx context.Context) error {
	port := corev1.ServicePort{Name: gatewayPortName, Port: gatewayPort, TargetPort: intstr.FromString(gatewayPortName)}
	want := &corev1.Service{
		ObjectMeta: p.childMeta(gatewayName(p.pool), componentGateway),
		Spec:       corev1.ServiceSpec{Selector: gatewaySelector(p.pool).MatchLabels, Ports: []corev1.ServicePort{port}},
	}
	_, err := ensure(ctx, p, p.client, want, func(have *corev1.Service) bool {
		served := slices.ContainsFunc(have.Spec.Ports, func(other corev1.ServicePort) bool {
			return other.Port == port.Port && other.TargetPort == port.TargetPort
		})
		if served && equality.Semantic.DeepEqual(have.Spec.Selector, want.Spec.Selector) {
			return false
		}
		have.Spec.Selector, have.Spec.Ports = want.Spec.Selector, want.Spec.Ports
		return true
	})
	return err
}

func (p *pass) ensureBudget(ctx context.Context) error {
	want := &policyv1.PodDisruptionBudget{
		ObjectMeta: p.childMeta(gatewayName(p.pool), componentGateway),
		Spec: policyv1.PodDisruptionBudgetSpec{
			Selector:                   gatewaySelector(p.pool),
			MaxUnavailable:             new(intstr.FromInt32(1)),
			UnhealthyPodEvictionPolicy: new(policyv1.AlwaysAllow),
		},
	}
	_, err := ensure(ctx, p, p.client, want, func(have *policyv1.PodDisruptionBudget) bool {
		changed := !equality.Semantic.DeepEqual(want.Spec, have.Spec)
		have.Spec = want.Spec
		return changed
	})
	return err
}
