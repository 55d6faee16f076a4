package controllers

import (
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// podTokenSeconds is long, so that pods ride out an outage of the API server.
const podTokenSeconds = 24 * 3600

// withIssuer must wrap every loading of a manifest in the operator. Without it,
// a probe would take its token from a file that the manifest names.
func (p *pass) withIssuer(config pool.Config, err error) (pool.Config, error) {
	for i := range config.Backends {
		if identity := &config.Backends[i].WebIdentity; *identity != (pool.WebIdentity{}) {
			identity.Issuer = namespaceIssuer{p.issuer, p.pool.Namespace}
		}
	}
	return config, err
}

func podSettingsOf(spec *v1alpha1.LRCPoolSpec) [6]*v1alpha1.PodSettings {
	return [...]*v1alpha1.PodSettings{&spec.Gateway.Pod, &spec.Encode.Pod, &spec.Repair.Pod, &spec.Scrub.Pod, &spec.Collect.Pod, &spec.Reshape.Pod}
}

// checkIdentities refuses the web identities of the spec that the pool cannot have.
func (p *pass) checkIdentities(config pool.Config) error {
	const one = "a pod has one account, so name the same everywhere"
	account := maintain.AccountOf(&config)
	for i, backend := range config.Backends {
		identity := backend.WebIdentity
		if identity == (pool.WebIdentity{}) {
			continue
		}
		if err := p.issuer.check(p.pool.Namespace, identity); err != nil {
			return fmt.Errorf("spec.backends[%d].webIdentity.%w", i, err)
		}
		if identity.ServiceAccount != account {
			return fmt.Errorf("spec.backends[%d].webIdentity.serviceAccountName: %q differs from another backend's %q; %s", i, identity.ServiceAccount, account, one)
		}
	}
	pods := podSettingsOf(&p.pool.Spec)
	for i, kind := range [...]string{"gateway", "encode", "repair", "scrub", "collect", "reshape"} {
		if name := pods[i].ServiceAccountName; account != "" && name != "" && name != account {
			return fmt.Errorf("spec.%s.pod.serviceAccountName: %q differs from the web identity's %q; %s", kind, name, account, one)
		}
	}
	return nil
}

// admitIdentities gives a spec to make pods from the web identities of the
// manifest that those pods will read, as far as they are still allowed.
func (p *pass) admitIdentities(spec *v1alpha1.LRCPoolSpec) {
	spec.Backends = slices.Clone(spec.Backends)
	for i := range spec.Backends {
		spec.Backends[i].WebIdentity = nil
	}
	account := maintain.AccountOf(p.accepted)
	if account == "" {
		return
	}
	for _, backend := range p.accepted.Backends {
		identity := backend.WebIdentity
		if identity.ServiceAccount != account || p.issuer.check(p.pool.Namespace, identity) != nil {
			continue
		}
		admitted := maintain.BackendOf(spec, backend.Name) // the spec may have dropped it
		admitted.Name, admitted.WebIdentity = backend.Name, &v1alpha1.WebIdentity{Audience: identity.Audience}
		spec.Backends = append(slices.DeleteFunc(spec.Backends, func(b v1alpha1.Backend) bool { return b.Name == backend.Name }), admitted)
		for _, pod := range podSettingsOf(spec) {
			pod.ServiceAccountName = account
		}
	}
}

// mountTokens has the kubelet keep a token for each admitted web identity, so
// that pods renew their keys with no operator and no access to the API.
func mountTokens(pod *corev1.PodSpec, backends []v1alpha1.Backend) {
	var tokens []corev1.VolumeProjection
	for _, backend := range backends {
		if identity := backend.WebIdentity; identity != nil {
			tokens = append(tokens, corev1.VolumeProjection{ServiceAccountToken: &corev1.ServiceAccountTokenProjection{
				Path: backend.Name, Audience: identity.Audience, ExpirationSeconds: new(int64(podTokenSeconds)),
			}})
		}
	}
	if tokens == nil {
		return
	}
	pod.Volumes = append(pod.Volumes, corev1.Volume{Name: "tokens", VolumeSource: corev1.VolumeSource{Projected: &corev1.ProjectedVolumeSource{Sources: tokens}}})
	container := &pod.Containers[0]
	container.VolumeMounts = append(container.VolumeMounts, corev1.VolumeMount{Name: "tokens", MountPath: manifest.TokenDirectory, ReadOnly: true})
}
