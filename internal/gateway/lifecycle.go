package gateway

import (
	"fmt"
	"net/http"
	"net/url"

	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/s3/lifecycle"
)

// transitionSizeHeader means nothing where there are no transitions. S3's clients send it, and expect it back.
const transitionSizeHeader = "X-Amz-Transition-Default-Minimum-Object-Size"

func (r *request) getLifecycle() error {
	r.setHeader(transitionSizeHeader, "all_storage_classes_128K")
	return getDocument(state.Lifecycle, notFound("NoSuchLifecycleConfiguration", "The lifecycle configuration does not exist"))(r)
}

func (r *request) putLifecycle() error {
	rules, err := lifecycle.Parse(r.document())
	if err != nil {
		return err
	}
	return r.setDocument(state.Lifecycle, string(rules.XML()), http.StatusOK)
}

// A configuration names a bucket's settings between two changes.
type configuration struct {
	bucket     string
	configured uint64
}

// rulesOf returns none if they cannot be read, for the reason that bucketOf gives.
func (r *request) rulesOf(bucket store.BucketInfo) lifecycle.Rules {
	key := configuration{bucket.Name, bucket.Configured}
	rules, known := r.server.lifecycles.Get(key)
	if known || bucket.Name == "" {
		return rules
	}
	document, err := bucket.Document(r.Context(), state.Lifecycle)
	if document != "" {
		rules, err = lifecycle.Parse([]byte(document))
	}
	if err == nil {
		r.server.lifecycles.Add(key, rules)
	}
	return rules
}

// describeExpiry is, as in S3, only for the current version.
func (r *request) describeExpiry(object *store.Object, bucket store.BucketInfo) {
	date, rule := r.rulesOf(bucket).Expiry(object.Key, object.Size, object.Tags, object.Modified)
	if rule != "" && !object.Noncurrent {
		r.setHeader("X-Amz-Expiration", fmt.Sprintf(`expiry-date="%s", rule-id="%s"`, date.UTC().Format(http.TimeFormat), url.PathEscape(rule)))
	}
}
