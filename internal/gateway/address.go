package gateway

import (
	"net/url"
	"slices"
	"strings"
)

// locate finds the bucket and key that a request addresses. The path is never
// cleaned: "a//b", "." and "../x" are keys like any other.
func (r *request) locate() {
	path := strings.TrimPrefix(r.URL.Path, "/")
	if r.bucket, r.virtual = bucketOfHost(r.Host, r.access.domains); r.virtual {
		r.key = path
	} else {
		r.bucket, r.key, _ = strings.Cut(path, "/")
	}
	switch {
	case r.key != "":
		r.on = onObject
	case r.virtual || r.URL.Path != "/":
		r.on = onBucket
	default:
		r.on = onService
	}
}

// bucketOfHost reads a virtual-host address. Of nested domains the longest
// counts, and a domain itself is a path-style address.
func bucketOfHost(host string, domains []string) (bucket string, found bool) {
	host, _, _ = strings.Cut(host, ":")
	host = strings.TrimSuffix(strings.ToLower(host), ".")
	if slices.Contains(domains, host) {
		return "", false
	}
	for _, domain := range domains {
		if name, ok := strings.CutSuffix(host, "."+domain); ok && (!found || len(name) < len(bucket)) {
			bucket, found = name, true
		}
	}
	return bucket, found
}

// objectURL is the object's address, in the style of the request.
func (r *request) objectURL() string {
	base := r.origin()
	if !r.virtual {
		base += "/" + r.bucket
	}
	return base + "/" + url.PathEscape(r.key)
}
