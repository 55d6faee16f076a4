package manifest

import (
	"errors"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// StatedAccess returns the keys, grants and public prefixes that a spec clearly states, whatever
// is wrong with the rest of it. A faulty grant is left out, and a faulty Secret
// gives keys that match none. The result is fit only to take access away.
func StatedAccess(whole v1alpha1.LRCPoolSpec, get SecretGetter) pool.Gateway {
	spec := whole.Gateway
	spec.TLSSecretRef, spec.Access = nil, slices.Clone(spec.Access)
	for i, entry := range spec.Access {
		spec.Access[i].Grants = slices.DeleteFunc(slices.Clone(entry.Grants), func(grant v1alpha1.Grant) bool {
			var found problems
			found.checkGrant("", grant)
			return len(found) > 0 || specOfGrant(grantOf(grant)) != grant // its permission is unknown
		})
	}
	var stated pool.Gateway
	for _, bucket := range whole.Buckets {
		stated.Buckets = append(stated.Buckets, pool.Bucket{Name: bucket.Name, PublicPrefixes: publicPrefixes(bucket.PublicRead)})
	}
	secrets := secretReader{get: get}
	secrets.gateway(spec, &stated)
	return stated
}

// ParseStatedAccess is StatedAccess for a file. It fails unless the file is
// well-formed YAML with one pool, as any line of another might take a key away.
func ParseStatedAccess(data []byte) (pool.Gateway, error) {
	f, err := decodeInto(file{onlyAccess: true}, data)
	if err != nil {
		return pool.Gateway{}, err
	}
	return StatedAccess(f.pool.Spec, f.secret), nil
}

// addAccessOf keeps of a pool each key and grant that decodes by itself. One with
// a misspelt or blank prefix is left out, since it would cover the whole bucket.
func (f *file) addAccessOf(object map[string]any) error {
	if f.pool != nil {
		return errors.New("there are two pools")
	}
	f.pool = &v1alpha1.LRCPool{ObjectMeta: identityOf(object)}
	gateway, spec := fieldOf(object["spec"], "gateway"), &f.pool.Spec.Gateway
	if refs := soundItems[v1alpha1.SecretRef]([]any{fieldOf(gateway, "secretRef")}); len(refs) > 0 {
		spec.SecretRef = &refs[0]
	}
	spec.ReadOnlySecretRefs = soundItems[v1alpha1.SecretRef](fieldOf(gateway, "readOnlySecretRefs"))
	entries, _ := fieldOf(gateway, "access").([]any)
	for _, entry := range entries {
		if fields, ok := entry.(map[string]any); ok {
			grants, _ := fields["grants"].([]any)
			fields["grants"] = soundItems[v1alpha1.Grant](slices.DeleteFunc(grants, hasBlankPrefix))
		}
	}
	spec.Access = soundItems[v1alpha1.Access](entries)
	buckets, _ := fieldOf(object["spec"], "buckets").([]any)
	for i, bucket := range buckets {
		buckets[i] = map[string]any{"name": fieldOf(bucket, "name"), "publicRead": fieldOf(bucket, "publicRead")}
	}
	f.pool.Spec.Buckets = soundItems[v1alpha1.Bucket](buckets)
	return nil
}

func hasBlankPrefix(grant any) bool {
	fields, _ := grant.(map[string]any)
	prefix, given := fields["prefix"]
	return given && (prefix == nil || prefix == "")
}

// addSecretOrBlank lets a faulty Secret hide an earlier one of its name, as a sound one would.
func (f *file) addSecretOrBlank(object map[string]any) {
	if f.addSecret(object) != nil {
		f.secrets = append(f.secrets, corev1.Secret{ObjectMeta: identityOf(object)})
	}
}

func identityOf(object map[string]any) metav1.ObjectMeta {
	name, _ := fieldOf(object["metadata"], "name").(string)
	namespace, _ := fieldOf(object["metadata"], "namespace").(string)
	return metav1.ObjectMeta{Name: name, Namespace: namespace}
}

// fieldOf is nil unless value is an object that has the field.
func fieldOf(value any, name string) any {
	object, _ := value.(map[string]any)
	return object[name]
}

// soundItems decodes the objects of a list, and passes over whatever else it has.
func soundItems[T any](list any) (sound []T) {
	items, _ := list.([]any)
	for _, item := range items {
		var decoded T
		if object, ok := item.(map[string]any); ok && decodeStrictly(object, &decoded) == nil {
			sound = append(sound, decoded)
		}
	}
	return sound
}
