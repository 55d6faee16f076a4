package manifest

import (
	"fmt"
	"maps"
	"net"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/util/validation"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// An access key's ID and a session token reach the endpoint as they are. If any key of a
// Secret could be named for them, whoever writes a pool could have passwords sent to a server of theirs.
var (
	nameOfID     = regexp.MustCompile(`(?i)access|id|user`)
	nameOfSecret = regexp.MustCompile(`(?i)secret|pass|token`)
)

func (p *problems) checkBackends(spec *v1alpha1.LRCPoolSpec) {
	for i, backend := range spec.Backends {
		path := fmt.Sprintf("spec.backends[%d]", i)
		p.checkSecretKeys(path+".secretKeys", backend)
		if backend.VirtualHost {
			p.checkVirtualHost(path+".virtualHost", backend, spec.Sources)
		}
	}
}

func (p *problems) checkSecretKeys(path string, backend v1alpha1.Backend) {
	names := backend.SecretKeys
	if id := names.AccessKeyID; id != "" && (!nameOfID.MatchString(id) || nameOfSecret.MatchString(id)) {
		p.addf(path+".accessKeyID", `%q is not taken for an ID, which is sent to the endpoint; name a key with "access", "id" or "user" in it, and none of "secret", "pass" and "token"`, id)
	}
	if token := names.SessionToken; token != "" && !strings.Contains(strings.ToLower(token), "session") {
		p.addf(path+".sessionToken", `%q is not taken for a session token, which is sent to the endpoint; name a key with "session" in it`, token)
	}
	if names.CA != "" && backend.CASecretRef == nil {
		p.addf(path+".ca", "%q needs a caSecretRef; add that, or remove this", names.CA)
	}
	if names != (v1alpha1.SecretKeys{CA: names.CA}) && backend.WebIdentity != nil {
		p.addf(path, "only ca can go with webIdentity; remove the other names")
	}
}

func (p *problems) checkVirtualHost(path string, backend v1alpha1.Backend, sources []v1alpha1.Source) {
	endpoint, err := url.Parse(backend.Endpoint)
	if err == nil && net.ParseIP(endpoint.Hostname()) != nil {
		p.addf(path, "no bucket's name can go before the IP address %s; give the endpoint a DNS name, or remove this", endpoint.Hostname())
	}
	for _, source := range sources {
		// A host's name has no case, so another bucket would answer.
		if source.Backend == backend.Name && source.Bucket != strings.ToLower(source.Bucket) {
			p.addf(path, "the bucket %q of source %q has capitals, which a host's name loses; give it a backend without this", source.Bucket, source.Name)
		}
	}
}

// describeKeys says which of a Secret's keys have values. In a file, a slip such as a
// missing space makes a value part of a name, so only what Kubernetes takes for a name is shown.
func describeKeys(path string, data map[string][]byte) string {
	const shown = 20
	names := fn.Filter(slices.Sorted(maps.Keys(data)), func(name string) bool {
		return strings.TrimSpace(string(data[name])) != "" && len(validation.IsConfigMapKey(name)) == 0
	})
	if len(names) == 0 {
		return "it has no key with a value"
	}
	if len(names) > shown {
		names = append(names[:shown], fmt.Sprintf("and %d more", len(names)-shown))
	}
	text := "it has " + strings.Join(names, ", ")
	if strings.HasPrefix(path, "spec.backends") {
		text += "; the backend's secretKeys can name others"
	}
	return text
}
