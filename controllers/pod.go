package controllers

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/maintain"
)

const (
	// defaultImage serves an operator that runs outside a pod.
	defaultImage      = "lrcpool:dev"
	operatorContainer = "operator"
	manifestDirectory = "/etc/lrcpool"
	metricsPortName   = "metrics"
	metricsPort       = 9090
	// podPatience is how long the cluster may take to make a pod or to clear one away.
	podPatience = time.Minute
)

var defaultResources = v1alpha1.Resources{
	Requests: v1alpha1.ResourceAmounts{CPU: "50m", Memory: "128Mi"},
	Limits:   v1alpha1.ResourceAmounts{Memory: "1Gi"},
}

// packingResources are for the Jobs that hold packs and their tables, of about 120 MB.
var packingResources = v1alpha1.Resources{
	Requests: v1alpha1.ResourceAmounts{CPU: defaultResources.Requests.CPU, Memory: "256Mi"},
	Limits:   defaultResources.Limits,
}

// Image is a container image, and how to pull it.
type Image struct {
	Name       string
	PullPolicy corev1.PullPolicy
	// PullSecrets are Secrets in each pool's namespace.
	PullSecrets []string
}

// completedFrom fills in the image from the operator's own pod, so that however
// the operator was installed or upgraded, its pods run the same release.
func (i Image) completedFrom(ctx context.Context, reader client.Reader, key client.ObjectKey) (Image, error) {
	if key.Name != "" {
		var pod corev1.Pod
		if err := reader.Get(ctx, key, &pod); err != nil {
			return Image{}, fmt.Errorf("reading the operator's own pod for its image: %w", err)
		}
		own := slices.IndexFunc(pod.Spec.Containers, func(c corev1.Container) bool { return c.Name == operatorContainer })
		container := pod.Spec.Containers[max(own, 0)]
		i.Name, i.PullPolicy = cmp.Or(i.Name, container.Image), cmp.Or(i.PullPolicy, container.ImagePullPolicy)
		if len(i.PullSecrets) == 0 {
			for _, secret := range pod.Spec.ImagePullSecrets {
				i.PullSecrets = append(i.PullSecrets, secret.Name)
			}
		}
	}
	i.Name, i.PullPolicy = cmp.Or(i.Name, defaultImage), cmp.Or(i.PullPolicy, corev1.PullIfNotPresent)
	return i, nil
}

// podSpec runs one lrcpool command on the pool's manifest, at the restricted
// Pod Security level and with no API token.
func podSpec(p *v1alpha1.LRCPool, image Image, command string, resources *v1alpha1.Resources, placement v1alpha1.Placement) corev1.PodSpec {
	resources = cmp.Or(resources, &defaultResources)
	spec := corev1.PodSpec{
		AutomountServiceAccountToken: new(false),
		EnableServiceLinks:           new(false),
		NodeSelector:                 placement.NodeSelector,
		Tolerations:                  placement.Tolerations,
		SecurityContext: &corev1.PodSecurityContext{
			RunAsNonRoot:   new(true),
			SeccompProfile: &corev1.SeccompProfile{Type: corev1.SeccompProfileTypeRuntimeDefault},
		},
		Volumes: []corev1.Volume{{
			Name:         "manifest",
			VolumeSource: corev1.VolumeSource{Secret: &corev1.SecretVolumeSource{SecretName: manifestName(p)}},
		}},
		Containers: []corev1.Container{{
			Name:            command,
			Image:           image.Name,
			ImagePullPolicy: image.PullPolicy,
			Args:            []string{command, "-f", manifestDirectory + "/" + manifestKey, fmt.Sprintf("--metrics-listen=:%d", metricsPort)},
			Ports:           []corev1.ContainerPort{{Name: metricsPortName, ContainerPort: metricsPort}},
			Resources:       corev1.ResourceRequirements{Requests: resourceList(resources.Requests), Limits: resourceList(resources.Limits)},
			VolumeMounts:    []corev1.VolumeMount{{Name: "manifest", MountPath: manifestDirectory, ReadOnly: true}},
			SecurityContext: &corev1.SecurityContext{
				AllowPrivilegeEscalation: new(false),
				ReadOnlyRootFilesystem:   new(true),
				Capabilities:             &corev1.Capabilities{Drop: []corev1.Capability{"ALL"}},
			},
			TerminationMessagePolicy: corev1.TerminationMessageFallbackToLogsOnError,
		}},
	}
	for _, name := range image.PullSecrets {
		spec.ImagePullSecrets = append(spec.ImagePullSecrets, corev1.LocalObjectReference{Name: name})
	}
	mountTokens(&spec, p.Spec.Backends)
	return *spec.DeepCopy()
}

// podTemplate adds a pool's admitted settings to a pod, and spreads the pods
// that have the same labels of the operator's.
func podTemplate(own metav1.ObjectMeta, pod corev1.PodSpec, settings v1alpha1.PodSettings) corev1.PodTemplateSpec {
	pod.ServiceAccountName, pod.PriorityClassName = settings.ServiceAccountName, settings.PriorityClassName
	for _, variable := range settings.Env {
		// Unescaped, $(HTTPS_PROXY) would copy a password into a variable that gets logged.
		env := corev1.EnvVar{Name: variable.Name, Value: strings.ReplaceAll(variable.Value, "$", "$$")}
		if ref := variable.SecretRef; ref != nil {
			env.ValueFrom = &corev1.EnvVarSource{SecretKeyRef: &corev1.SecretKeySelector{
				LocalObjectReference: corev1.LocalObjectReference{Name: ref.Name}, Key: variable.Name,
			}}
		}
		pod.Containers[0].Env = append(pod.Containers[0].Env, env)
	}

	// The scheduler ignores every constraint on a node that lacks the label of one.
	// So nodes are a matter of affinity, which still holds in a cluster with no zones.
	peers := &metav1.LabelSelector{MatchLabels: own.Labels}
	pod.TopologySpreadConstraints = []corev1.TopologySpreadConstraint{{
		MaxSkew: 1, TopologyKey: corev1.LabelTopologyZone, WhenUnsatisfiable: corev1.ScheduleAnyway, LabelSelector: peers,
	}}
	pod.Affinity = &corev1.Affinity{PodAntiAffinity: &corev1.PodAntiAffinity{
		PreferredDuringSchedulingIgnoredDuringExecution: []corev1.WeightedPodAffinityTerm{{
			Weight: 100, PodAffinityTerm: corev1.PodAffinityTerm{TopologyKey: corev1.LabelHostname, LabelSelector: peers},
		}},
	}}
	return corev1.PodTemplateSpec{
		ObjectMeta: metav1.ObjectMeta{Labels: labels.Merge(settings.Labels, own.Labels), Annotations: labels.Merge(settings.Annotations, own.Annotations)},
		Spec:       pod,
	}
}

func resourceList(amounts v1alpha1.ResourceAmounts) corev1.ResourceList {
	list := corev1.ResourceList{}
	for name, amount := range map[corev1.ResourceName]v1alpha1.Quantity{
		corev1.ResourceCPU: amounts.CPU, corev1.ResourceMemory: amounts.Memory, corev1.ResourceEphemeralStorage: amounts.EphemeralStorage,
	} {
		if amount != "" {
			list[name] = *amount.Amount()
		}
	}
	return list
}

// whyWaiting tells why one of the pods cannot start, if any cannot.
func whyWaiting(pods []corev1.Pod) string {
	var reasons []string
	for i := range pods {
		if pods[i].DeletionTimestamp != nil {
			continue
		}
		for _, condition := range pods[i].Status.Conditions {
			if condition.Type == corev1.PodScheduled && condition.Reason == corev1.PodReasonUnschedulable {
				reasons = append(reasons, "a pod cannot be scheduled: "+condition.Message)
			}
		}
		for _, container := range pods[i].Status.ContainerStatuses {
			waiting := container.State.Waiting
			switch {
			case waiting == nil || waiting.Reason == "ContainerCreating":
			case waiting.Reason == "ErrImagePull" || waiting.Reason == "ImagePullBackOff":
				// These alternate, and would rewrite the status each time.
				reasons = append(reasons, "the image "+container.Image+" cannot be pulled")
			default:
				reasons = append(reasons, fmt.Sprintf("pod %s is in %s", pods[i].Name, waiting.Reason))
			}
		}
	}
	if len(reasons) == 0 {
		return ""
	}
	return maintain.Shorten(slices.Min(reasons))
}

func hasEnded(pod *corev1.Pod) bool {
	return pod.Status.Phase == corev1.PodSucceeded || pod.Status.Phase == corev1.PodFailed
}

// isStranded reports whether a pod should be gone and is not. That lasts for as
// long as its node is down, and its Job waits for it.
func isStranded(pod *corev1.Pod, now time.Time) bool {
	return !hasEnded(pod) && pod.DeletionTimestamp != nil && now.Sub(pod.DeletionTimestamp.Time) > podPatience
}
