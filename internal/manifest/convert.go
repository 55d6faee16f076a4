package manifest

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	corev1 "k8s.io/api/core/v1"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// The keys of a pool's Secrets.
const (
	AccessKeyID     = "AWS_ACCESS_KEY_ID"
	SecretAccessKey = "AWS_SECRET_ACCESS_KEY"
	sessionToken    = "AWS_SESSION_TOKEN"
	caBundle        = "ca.crt"
)

// ErrNoSecret is what a SecretGetter wraps when there is no such Secret.
var ErrNoSecret = errors.New("not found")

// SecretGetter returns the data of a Secret in the pool's namespace.
type SecretGetter func(name string) (map[string][]byte, error)

// FromPool validates an LRCPool that has passed the CRD's schema, and resolves
// its Secrets. With a nil getter the result has no keys or certificates.
func FromPool(p *v1alpha1.LRCPool, get SecretGetter) (pool.Config, error) {
	if err := validate(p); err != nil {
		return pool.Config{}, err
	}
	config := configOf(p)
	if get == nil {
		return config, nil
	}
	secrets := secretReader{get: get}
	for i, backend := range p.Spec.Backends {
		path := fmt.Sprintf("spec.backends[%d]", i)
		if backend.WebIdentity == nil {
			config.Backends[i].Keys = secrets.keys(path+".secretRef", backend.SecretRef, backend.SecretKeys)
		}
		if backend.CASecretRef != nil {
			config.Backends[i].CABundle = secrets.caBundle(path+".caSecretRef", *backend.CASecretRef, cmp.Or(backend.SecretKeys.CA, caBundle))
		}
	}
	if p.Spec.Encryption != nil {
		secrets.encryption(p.Spec.Encryption.SecretRef, config.Encryption)
	}
	secrets.gateway(p.Spec.Gateway, &config.Gateway)
	if err := secrets.err(); err != nil {
		return pool.Config{}, err
	}
	return config, nil
}

func configOf(p *v1alpha1.LRCPool) pool.Config {
	code := p.Spec.Code
	config := pool.Config{
		Name:   p.Name,
		ID:     p.Status.PoolID,
		Format: int(p.Spec.Format),
		Code: coder.Params{
			Q: cmp.Or(int(code.Q), coder.DefaultQ), R: int(code.R), Delta: int(code.Delta), K: int(code.K),
			Family:       cmp.Or(coder.Family(code.Polynomial.Family), coder.FamilyAuto),
			Coefficients: fn.Map(code.Polynomial.Coefficients, func(c int32) int { return int(c) }),
			Construction: cmp.Or(coder.Construction(code.Construction), coder.ConstructionAuto),
		},
		Backends: fn.Map(p.Spec.Backends, func(b v1alpha1.Backend) pool.Backend {
			return pool.Backend{
				Name: b.Name, Endpoint: strings.TrimSuffix(b.Endpoint, "/"), Region: b.Region, VirtualHost: b.VirtualHost,
				WebIdentity: webIdentityOf(b), MaxRequests: int(b.MaxRequests),
			}
		}),
		AcceptTolerance: int(p.Spec.Reshape.AcceptTolerance),
		Spares:          fn.Map(p.Spec.Spares, LocationOf),
		Sources:         fn.Map(p.Spec.Sources, sourceOf),
		Gateway: pool.Gateway{
			Domains: slices.Concat(p.Spec.Gateway.Domains), // nil if empty, as it reads back
			Buckets: fn.Map(p.Spec.Buckets, bucketOf),
		},
	}
	for _, group := range p.Spec.Groups {
		config.Code.N += len(group.Members)
		config.Groups = append(config.Groups, pool.Group{Name: group.Name, Members: fn.Map(group.Members, LocationOf)})
	}
	if p.Spec.Encryption != nil {
		config.Encryption = new(pool.Encryption)
	}
	if grace := p.Spec.Scrub.GracePeriod; grace != nil {
		config.Grace = grace.Duration
	}
	if within := p.Spec.Collect.PurgeWithin; within != nil {
		config.PurgeWithin = within.Duration
	}
	if history := p.Spec.Collect.History; history != nil {
		config.History = history.Duration
	}
	return config
}

// LocationOf converts a member or a spare, ending its prefix with a slash.
func LocationOf(location v1alpha1.Location) pool.Location {
	if location.Prefix != "" && !strings.HasSuffix(location.Prefix, "/") {
		location.Prefix += "/"
	}
	return pool.Location(location)
}

func sourceOf(s v1alpha1.Source) pool.Source {
	return pool.Source{
		Name:           s.Name,
		Location:       pool.Location{Backend: s.Backend, Bucket: s.Bucket, Prefix: s.Prefix},
		TargetBucket:   cmp.Or(s.TargetBucket, s.Bucket),
		TargetPrefix:   s.TargetPrefix,
		SkipArchived:   s.SkipArchived,
		SkipForbidden:  s.SkipForbidden,
		OpaqueETags:    s.OpaqueETags,
		Preserve:       s.Preserve,
		Mirror:         s.Mirror,
		AllowDeletions: s.AllowDeletions,
	}
}

// secretReader checks what it reads. Its problems never quote a Secret's data.
type secretReader struct {
	problems

	get SecretGetter
}

// values returns the Secret's data, or nil unless it has all the keys.
func (s *secretReader) values(path string, ref v1alpha1.SecretRef, keys ...string) map[string][]byte {
	data, err := s.get(ref.Name)
	if err != nil {
		s.addf(path, "Secret %q: %w", ref.Name, err)
		return nil
	}
	for _, key := range keys {
		if strings.TrimSpace(string(data[key])) == "" {
			s.addf(path, "Secret %q has no value for %s; %s", ref.Name, key, describeKeys(path, data))
			return nil
		}
	}
	return data
}

func (s *secretReader) keys(path string, ref v1alpha1.SecretRef, names v1alpha1.SecretKeys) pool.Keys {
	id, secret := cmp.Or(names.AccessKeyID, AccessKeyID), cmp.Or(names.SecretAccessKey, SecretAccessKey)
	required := []string{id, secret}
	if names.SessionToken != "" {
		required = append(required, names.SessionToken)
	}
	values := s.values(path, ref, required...)
	if values == nil {
		return pool.Keys{}
	}
	// "echo key | base64" leaves a newline that no server expects.
	line := func(key string) string { return strings.TrimSpace(string(values[key])) }
	keys := pool.Keys{AccessKeyID: line(id), SecretAccessKey: line(secret), SessionToken: line(cmp.Or(names.SessionToken, sessionToken))}
	unprintable := func(r rune) bool { return r == unicode.ReplacementChar || !unicode.IsPrint(r) }
	if strings.ContainsFunc(keys.AccessKeyID+keys.SecretAccessKey+keys.SessionToken, unprintable) {
		s.addf(path, "the keys in Secret %q are not one line of text; plain text belongs under stringData, and base64 under data", ref.Name)
	}
	return keys
}

func (s *secretReader) caBundle(path string, ref v1alpha1.SecretRef, key string) []byte {
	values := s.values(path, ref, key)
	if values == nil {
		return nil
	}
	if !x509.NewCertPool().AppendCertsFromPEM(values[key]) {
		s.addf(path, "%s in Secret %q holds no PEM certificate", key, ref.Name)
	}
	return values[key]
}

func (s *secretReader) gateway(spec v1alpha1.Gateway, gateway *pool.Gateway) {
	if spec.SecretRef != nil {
		gateway.Keys = s.keys("spec.gateway.secretRef", *spec.SecretRef, v1alpha1.SecretKeys{})
	}
	used := map[string]bool{gateway.Keys.AccessKeyID: true}
	distinctKeys := func(path string, ref v1alpha1.SecretRef) pool.Keys {
		keys := s.keys(path, ref, v1alpha1.SecretKeys{})
		if keys.AccessKeyID != "" && used[keys.AccessKeyID] {
			s.addf(path, "Secret %q repeats the %s of another of the gateway's Secrets", ref.Name, AccessKeyID)
		}
		used[keys.AccessKeyID] = true
		return keys
	}
	for i, ref := range spec.ReadOnlySecretRefs {
		gateway.ReadOnlyKeys = append(gateway.ReadOnlyKeys, distinctKeys(fmt.Sprintf("spec.gateway.readOnlySecretRefs[%d]", i), ref))
	}
	for i, entry := range spec.Access {
		access := pool.Access{Grants: fn.Map(entry.Grants, grantOf)}
		if _, err := s.get(entry.SecretRef.Name); entry.Generate && errors.Is(err, ErrNoSecret) {
			access.Generate = entry.SecretRef.Name
		} else {
			access.Keys = distinctKeys(fmt.Sprintf("spec.gateway.access[%d].secretRef", i), entry.SecretRef)
		}
		gateway.Access = append(gateway.Access, access)
	}
	if ref := spec.TLSSecretRef; ref != nil {
		const path = "spec.gateway.tlsSecretRef"
		if values := s.values(path, *ref, corev1.TLSCertKey, corev1.TLSPrivateKeyKey); values != nil {
			gateway.TLSCert, gateway.TLSKey = values[corev1.TLSCertKey], values[corev1.TLSPrivateKeyKey]
			if _, err := tls.X509KeyPair(gateway.TLSCert, gateway.TLSKey); err != nil {
				s.addf(path, "Secret %q: %w", ref.Name, err)
			}
		}
	}
}
