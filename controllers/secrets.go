package controllers

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// manifestKey is the one file in the Secret that a pool's pods mount.
const manifestKey = "pool.yaml"

func manifestName(p *v1alpha1.LRCPool) string { return p.Name + "-manifest" }

// gatewayKeysName is the Secret with the gateway's read-write keys.
func gatewayKeysName(p *v1alpha1.LRCPool) string {
	if ref := p.Spec.Gateway.SecretRef; ref != nil {
		return ref.Name
	}
	return gatewayName(p)
}

// secretNames lists every Secret whose change concerns the pool.
func secretNames(p *v1alpha1.LRCPool) []string {
	names := []string{manifestName(p), gatewayKeysName(p)}
	for _, backend := range p.Spec.Backends {
		if backend.WebIdentity == nil {
			names = append(names, backend.SecretRef.Name)
		}
		if backend.CASecretRef != nil {
			names = append(names, backend.CASecretRef.Name)
		}
	}
	if p.Spec.Encryption != nil {
		names = append(names, p.Spec.Encryption.SecretRef.Name)
	}
	for _, ref := range p.Spec.Gateway.ReadOnlySecretRefs {
		names = append(names, ref.Name)
	}
	for _, entry := range p.Spec.Gateway.Access {
		names = append(names, entry.SecretRef.Name)
	}
	if ref := p.Spec.Gateway.TLSSecretRef; ref != nil {
		names = append(names, ref.Name)
	}
	for _, pod := range podSettingsOf(&p.Spec) {
		for _, variable := range pod.Env {
			if variable.SecretRef != nil {
				names = append(names, variable.SecretRef.Name)
			}
		}
	}
	return names
}

// readSecrets brings the session's Secrets up to date. The cache has only
// their versions.
func (p *pass) readSecrets(ctx context.Context) error {
	current := map[string]*corev1.Secret{}
	for _, name := range secretNames(p.pool) {
		if current[name] != nil {
			continue
		}
		key := client.ObjectKey{Namespace: p.pool.Namespace, Name: name}
		version := metav1.PartialObjectMetadata{TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "Secret"}}
		err := p.client.Get(ctx, key, &version)
		secret := p.secrets[name]
		if secret != nil && secret.ResourceVersion != version.ResourceVersion || secret == nil && err == nil {
			secret = &corev1.Secret{}
			err = p.live.Get(ctx, key, secret)
		}
		if err == nil {
			current[name] = secret
		} else if !apierrors.IsNotFound(err) {
			return fmt.Errorf("reading Secret %s: %w", name, err)
		}
	}
	p.secrets = current

	if secret := current[manifestName(p.pool)]; secret != nil && secret.ResourceVersion != p.acceptedVersion {
		p.acceptedVersion = secret.ResourceVersion
		// A Secret that does not parse was edited by hand, and publish restores it.
		if config, err := p.withIssuer(manifest.Parse(secret.Data[manifestKey])); err == nil && config.ID != "" && config.ID == p.pool.Status.PoolID {
			p.accepted = &config
		}
	}
	return nil
}

// secretData takes a Secret that the pool may not name as missing, so that a
// pool's author does not learn which exist.
func (p *pass) secretData(name string) (map[string][]byte, error) {
	secret, restricted := p.secrets[name], p.restrictsSecrets()
	if secret != nil && (!restricted || p.usable.Matches(labels.Set(secret.Labels)) || generatedFor(secret, p.pool)) {
		return secret.Data, nil
	}
	if restricted {
		return nil, fmt.Errorf("%w among the Secrets that pools may name; create it with labels that match %q", manifest.ErrNoSecret, p.usable)
	}
	return nil, manifest.ErrNoSecret
}

func (p *pass) restrictsSecrets() bool { return p.usable != nil && !p.usable.Empty() }

// generatedFor reports whether a Secret holds keys that the operator made for a pool.
func generatedFor(secret *corev1.Secret, p *v1alpha1.LRCPool) bool {
	return labelledFor(secret, p) && (secret.Name == gatewayName(p) || secret.Labels[v1alpha1.LabelComponent] == componentAccess)
}

// admitted is the pool to make pods from. Pods are made while the spec is at
// fault too, so they must never be made from p.pool.
func (p *pass) admitted() *v1alpha1.LRCPool {
	admitted, _ := p.allowed.Admit(p.pool, p.secretData) // wanted reports the error
	inheritFromScrub(&admitted.Spec)
	p.admitIdentities(&admitted.Spec)
	return admitted
}

// wanted returns the pool to run. If the spec or its Secrets are at fault, as
// specErr tells, that is the manifest last accepted, or nil: a slip in an edit
// stops neither the gateway nor repair. It lacks what revoke has taken away.
func (p *pass) wanted(ctx context.Context) (want *pool.Config, specErr, err error) {
	if err := p.readSecrets(ctx); err != nil {
		return nil, nil, err
	}
	object := *p.pool
	serves := object.DeletionTimestamp.IsZero() || p.lock != nil
	if object.Spec.Gateway.SecretRef == nil && object.Status.PoolID != "" && serves {
		if err := p.ensureGatewayKeys(ctx); isStale(err) {
			return nil, nil, err
		} else if err != nil {
			return p.accepted, err, nil
		}
		object.Spec.Gateway.SecretRef = &v1alpha1.SecretRef{Name: gatewayName(p.pool)}
	}
	if !serves {
		object.Spec.Gateway.Access = nil // no gateway is left, and a deletion must not wait for these Secrets
		object.Spec.Format = 0           // a pool of any format can be deleted
	}
	if err := p.ensureAccessKeys(ctx, object.Spec.Gateway.Access); isStale(err) {
		return nil, nil, err
	} else if err != nil {
		return p.accepted, err, nil
	}
	config, specErr := p.withIssuer(manifest.FromPool(&object, p.secretData))
	_, refused := p.allowed.Admit(p.pool, p.secretData)
	if specErr = cmp.Or(checkPin(&object.Spec), specErr, refused, p.checkIdentities(config)); specErr != nil {
		return p.accepted, specErr, nil
	}
	maintain.KeepBackends(&config, p.pool, p.accepted)
	return &config, nil, nil
}

// ensureGatewayKeys generates the gateway's keys. The Secret has no owner, so
// that clients' keys still work when a deleted pool is applied again.
func (p *pass) ensureGatewayKeys(ctx context.Context) error {
	name := gatewayName(p.pool)
	if secret := p.secrets[name]; secret != nil {
		if !labelledFor(secret, p.pool) {
			return fmt.Errorf("the Secret %s was not made by the operator; name it in spec.gateway.secretRef to use it, or remove it", name)
		}
		return nil
	}
	return p.generateKeys(ctx, name, componentGateway, nil)
}

// generateKeys creates a Secret with new keys and more entries. It never replaces one.
func (p *pass) generateKeys(ctx context.Context, name, component string, more map[string][]byte) error {
	secret := &corev1.Secret{
		ObjectMeta: metav1.ObjectMeta{Namespace: p.pool.Namespace, Name: name, Labels: labelsOf(p.pool, component)},
		Data: map[string][]byte{
			manifest.AccessKeyID:     []byte(rand.Text()[:20]),
			manifest.SecretAccessKey: []byte((rand.Text() + rand.Text())[:40]),
		},
	}
	maps.Copy(secret.Data, more)
	if err := p.client.Create(ctx, secret); apierrors.IsAlreadyExists(err) {
		return errStale
	} else if err != nil {
		return fmt.Errorf("generating keys in the Secret %s: %w", name, err)
	}
	p.secrets[name] = secret
	return nil
}

// publish puts the manifest in force into the Secret that the pool's pods
// mount, which is why they need no access to the API.
func (p *pass) publish(ctx context.Context, config pool.Config) error {
	text, err := manifest.RenderWithSecrets(config)
	if err != nil {
		return err
	}
	name := manifestName(p.pool)
	data := map[string][]byte{manifestKey: text}
	if old := p.secrets[name]; old != nil && p.accepted != nil && metav1.IsControlledBy(old, p.pool) && maps.EqualFunc(old.Data, data, slices.Equal) {
		return nil
	}
	readBack, err := p.withIssuer(manifest.Parse(text))
	if err != nil {
		return errors.Join(errors.New("the members in force and the spec do not make a valid manifest"), err)
	}
	secret := &corev1.Secret{ObjectMeta: p.childMeta(name, "manifest"), Data: data}
	secret, err = ensure(ctx, p, p.live, secret, func(have *corev1.Secret) bool {
		have.Data = data
		return true
	})
	if err != nil {
		return err
	}
	p.secrets[name], p.accepted, p.acceptedVersion = secret, &readBack, secret.ResourceVersion
	return nil
}

var errPinned = errors.New("this release writes only format 3")

// checkPin refuses a spec that asks to keep an older format.
func checkPin(spec *v1alpha1.LRCPoolSpec) error {
	if spec.Format == 0 || spec.Format >= format.Log {
		return nil
	}
	return fmt.Errorf("spec.format is %d, and %w; remove spec.format, after which no earlier release can open the pool", spec.Format, errPinned)
}
