package controllers

import (
	"fmt"
	"net/url"
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// whyNeeded says which other LRCPool still counts on a pool's data, if one does.
func whyNeeded(p *v1alpha1.LRCPool, others []v1alpha1.LRCPool) string {
	for i := range others {
		switch other := &others[i]; {
		case other.Status.PoolID == p.Status.PoolID:
			return fmt.Sprintf("the LRCPool %s uses the same data", nameOf(other))
		case !other.DeletionTimestamp.IsZero():
		case mayAdopt(other, p):
			return fmt.Sprintf("the LRCPool %s names the same buckets; if it is not to have their data, delete it first", nameOf(other))
		case copiesFrom(other, p):
			return fmt.Sprintf("the LRCPool %s has not finished copying from this one; wait, or remove that source", nameOf(other))
		}
	}
	return ""
}

// mayAdopt reports whether an LRCPool with no identity yet may be waiting for a
// pool's members, as after a rename. Endpoints have too many spellings to compare.
func mayAdopt(heir, p *v1alpha1.LRCPool) bool {
	stalled := conditionOf(&heir.Status, v1alpha1.ConditionStalled)
	if heir.Status.PoolID != "" ||
		stalled.Status == metav1.ConditionTrue && stalled.ObservedGeneration == heir.Generation && stalled.Reason != reasonAlreadyManaged {
		return false
	}
	own := bucketsOf(p)
	return slices.ContainsFunc(bucketsOf(heir), func(bucket pool.Location) bool { return slices.Contains(own, bucket) })
}

func bucketsOf(p *v1alpha1.LRCPool) (buckets []pool.Location) {
	for _, group := range p.Spec.Groups {
		for _, member := range group.Members {
			member.Backend = ""
			buckets = append(buckets, manifest.LocationOf(member))
		}
	}
	return buckets
}

// copiesFrom reports whether an LRCPool has a copy from a pool's gateway to finish.
func copiesFrom(copier, p *v1alpha1.LRCPool) bool {
	return slices.ContainsFunc(copier.Spec.Sources, func(source v1alpha1.Source) bool {
		endpoint, err := url.Parse(backendOf(&copier.Spec, source.Backend).Endpoint)
		if err != nil {
			return false
		}
		host := append(strings.Split(strings.ToLower(endpoint.Hostname()), "."), copier.Namespace)
		task := findTask(&copier.Status, taskID{v1alpha1.TaskEncode, source.Name})
		copied := task != nil && task.State == v1alpha1.TaskSucceeded && !isRequested(copier, task)
		return host[0] == gatewayName(p) && host[1] == p.Namespace && !copied
	})
}
