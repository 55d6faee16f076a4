package controllers

import (
	"context"
	"fmt"
	"strings"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/gateway"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// endpointKey is the variable from which AWS's clients take an endpoint.
const endpointKey = "AWS_ENDPOINT_URL"

// revoke takes from the pods' manifest the access that the spec and its Secrets no
// longer give. It needs neither a valid spec nor a probe. Gateways follow the
// mounted Secret, so it takes effect even if they cannot be rolled.
func (p *pass) revoke(ctx context.Context) error {
	if err := p.readSecrets(ctx); err != nil {
		return err
	}
	if p.accepted == nil || p.secrets[manifestName(p.pool)] == nil && !p.pool.DeletionTimestamp.IsZero() {
		return nil // no pod has a manifest, or it is being deleted with them
	}
	spec := p.pool.Spec
	spec.Gateway.SecretRef = &v1alpha1.SecretRef{Name: gatewayKeysName(p.pool)}
	left, narrowed := gateway.Narrow(p.accepted.Gateway, manifest.StatedAccess(spec, p.secretData))
	if !narrowed {
		return nil
	}
	config := *p.accepted
	config.Gateway = left
	return p.publish(ctx, config)
}

// ensureAccessKeys generates the applications' Secrets that are missing. Like
// the gateway's own they have no owner, and outlive a retained pool.
func (p *pass) ensureAccessKeys(ctx context.Context, entries []v1alpha1.Access) error {
	for i, entry := range entries {
		if !entry.Generate {
			continue
		}
		name := entry.SecretRef.Name
		err := p.mayGenerate(name)
		if err == nil && p.secrets[name] == nil {
			err = p.generateKeys(ctx, name, componentAccess, map[string][]byte{
				endpointKey:          []byte(gatewayEndpoint(p.pool, p.pool.Spec.Gateway.TLSSecretRef != nil)),
				"AWS_REGION":         []byte(gateway.Region),
				"AWS_DEFAULT_REGION": []byte(gateway.Region),
			})
		}
		if err != nil {
			return fmt.Errorf("spec.gateway.access[%d].secretRef: %w", i, err)
		}
	}
	return nil
}

func (p *pass) mayGenerate(name string) error {
	uses := fn.Filter(secretNames(p.pool), func(other string) bool { return other == name })
	switch own, secret := p.pool.Name+"-access-", p.secrets[name]; {
	case len(uses) > 1 || name == gatewayName(p.pool):
		// The application would come to hold the gateway's keys, or a backend's.
		return fmt.Errorf("the pool has another use for the Secret %q; give the generated one a name of its own", name)
	case p.restrictsSecrets() && !strings.HasPrefix(name, own):
		// Otherwise a pool's author could take any name, and learn which are taken.
		return fmt.Errorf("%q is not allowed, since the installer limits the Secrets that pools may name; start the name with %q", name, own)
	case secret != nil && !generatedFor(secret, p.pool):
		return fmt.Errorf("the Secret %q was not generated for this pool; remove generate to use its keys, or choose another name", name)
	}
	return nil
}

// syncEndpoints keeps the generated Secrets at the gateway, whose scheme changes with its certificate.
func (p *pass) syncEndpoints(ctx context.Context, config *pool.Config) error {
	endpoint := gatewayEndpoint(p.pool, len(config.Gateway.TLSCert) > 0)
	for _, entry := range p.pool.Spec.Gateway.Access {
		name := entry.SecretRef.Name
		secret := p.secrets[name]
		if !entry.Generate || secret == nil || p.mayGenerate(name) != nil || secret.Data == nil || string(secret.Data[endpointKey]) == endpoint {
			continue
		}
		secret = secret.DeepCopy()
		secret.Data[endpointKey] = []byte(endpoint)
		if err := p.client.Update(ctx, secret); err != nil {
			return fmt.Errorf("updating the endpoint in the Secret %s: %w", name, err)
		}
		p.secrets[name] = secret
	}
	return nil
}
