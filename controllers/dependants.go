package controllers

import (
	"fmt"
	"net/url"
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/maintain"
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
// pool's members, as after a rename.
func mayAdopt(heir, p *v1alpha1.LRCPool) bool {
	ready := conditionOf(&heir.Status, v1alpha1.ConditionReady)
	stalled := conditionOf(&heir.Status, v1alpha1.ConditionStalled)
	if heir.Status.PoolID != "" ||
		stalled.Status == metav1.ConditionTrue && stalled.ObservedGeneration == heir.Generation && stalled.Reason != reasonAlreadyManaged {
		return false
	}
	// Two endpoints may be one server. The heir's first probe shows whether they are.
	unprobed := ready.Reason == "" || ready.Reason == reasonProbing || ready.ObservedGeneration != heir.Generation
	anyServer := unprobed || ready.Message == alreadyManaged(nameOf(p)).message
	own := bucketsOf(p, anyServer)
	return slices.ContainsFunc(bucketsOf(heir, anyServer), func(bucket pool.Location) bool { return slices.Contains(own, bucket) })
}

// bucketsOf lists a pool's members with their server, or nothing, as the backend.
func bucketsOf(p *v1alpha1.LRCPool, anyServer bool) (buckets []pool.Location) {
	for _, group := range p.Spec.Groups {
		for _, member := range group.Members {
			endpoint := maintain.BackendOf(&p.Spec, member.Backend).Endpoint
			if member.Backend = ""; !anyServer {
				member.Backend = serverIn(p.Namespace, endpoint)
			}
			buckets = append(buckets, manifest.LocationOf(member))
		}
	}
	return buckets
}

// serverIn also gives one text for the names that a Service has in a namespace.
func serverIn(namespace, endpoint string) string {
	server, _ := manifest.ServerOf(endpoint) // an invalid endpoint is no pool's server
	host, port, _ := strings.Cut(server, ":")
	if !strings.Contains(host, ".") && host != "localhost" {
		host += "." + namespace
	}
	host, _, _ = strings.Cut(host+".", ".svc.")
	return strings.TrimSuffix(host, ".") + ":" + port
}

// copiesFrom reports whether an LRCPool has a copy from a pool's gateway to finish.
func copiesFrom(copier, p *v1alpha1.LRCPool) bool {
	return slices.ContainsFunc(copier.Spec.Sources, func(source v1alpha1.Source) bool {
		endpoint, err := url.Parse(maintain.BackendOf(&copier.Spec, source.Backend).Endpoint)
		if err != nil {
			return false
		}
		host := append(strings.Split(strings.ToLower(endpoint.Hostname()), "."), copier.Namespace)
		task := maintain.FindTask(&copier.Status, maintain.TaskID{Kind: v1alpha1.TaskEncode, Target: source.Name})
		copied := task != nil && task.State == v1alpha1.TaskSucceeded && !maintain.IsRequested(copier, v1alpha1.TaskEncode, task)
		return host[0] == gatewayName(p) && host[1] == p.Namespace && !copied
	})
}
