package manifest

import (
	"encoding/json"
	"fmt"
	"net"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/util/validation"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// checkAccess checks the pool's own buckets, their addresses and who may use them.
func (p *problems) checkAccess(spec *v1alpha1.LRCPoolSpec) {
	for i, bucket := range spec.Buckets {
		p.checkDeclared(fmt.Sprintf("spec.buckets[%d]", i), bucket)
	}
	for i, domain := range spec.Gateway.Domains {
		if len(validation.IsDNS1123Subdomain(domain)) > 0 || net.ParseIP(domain) != nil {
			p.addf(fmt.Sprintf("spec.gateway.domains[%d]", i),
				"%q is not a domain; write one such as s3.example.com, in lower case and with no scheme, port or wildcard", withoutKeys(domain))
		}
	}
	named := map[string]bool{}
	for i, entry := range spec.Gateway.Access {
		path := fmt.Sprintf("spec.gateway.access[%d]", i)
		if named[entry.SecretRef.Name] {
			p.addf(path+".secretRef", "%q is used twice; put all of its grants in one entry", entry.SecretRef.Name)
		}
		named[entry.SecretRef.Name] = true
		for j, grant := range entry.Grants {
			p.checkGrant(fmt.Sprintf("%s.grants[%d]", path, j), grant)
		}
	}
}

// checkAppliedGrants finds a blank prefix that kubectl apply dropped before the API server could refuse it.
func (p *problems) checkAppliedGrants(live *v1alpha1.LRCPool) {
	var applied struct {
		Spec struct {
			Gateway struct {
				Access []struct{ Grants []any }
			}
		}
	}
	_ = json.Unmarshal([]byte(live.Annotations[corev1.LastAppliedConfigAnnotation]), &applied) // there may be none
	entries := live.Spec.Gateway.Access
	for i, entry := range applied.Spec.Gateway.Access {
		for j, grant := range entry.Grants {
			if hasBlankPrefix(grant) && i < len(entries) && j < len(entries[i].Grants) && entries[i].Grants[j].Prefix == "" {
				p.addf(fmt.Sprintf("spec.gateway.access[%d].grants[%d]", i, j), "prefix is blank; apply it again with one, or without the field for the whole bucket")
			}
		}
	}
}

func (p *problems) checkGrant(path string, grant v1alpha1.Grant) {
	p.checkBucket(path+".bucket", grant.Bucket)
	p.checkKeyPrefix(path+".prefix", grant.Prefix)
}

func (p *problems) checkKeyPrefix(path, prefix string) {
	if strings.HasSuffix(prefix, "*") {
		p.addf(path, "%q is not a pattern, and covers every key that starts with it; remove the *", prefix)
	}
}

func grantOf(g v1alpha1.Grant) pool.Grant {
	return pool.Grant{Bucket: g.Bucket, Prefix: g.Prefix, Write: g.Permission == v1alpha1.PermissionReadWrite, Append: g.Permission == v1alpha1.PermissionAppend}
}

func specOfGrant(g pool.Grant) v1alpha1.Grant {
	spec := v1alpha1.Grant{Bucket: g.Bucket, Prefix: g.Prefix, Permission: v1alpha1.PermissionRead}
	if g.Append {
		spec.Permission = v1alpha1.PermissionAppend
	}
	if g.Write {
		spec.Permission = v1alpha1.PermissionReadWrite
	}
	return spec
}
