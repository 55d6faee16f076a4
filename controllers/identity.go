package controllers

import (
	"cmp"
	"context"
	"fmt"
	"reflect"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/manifest"
)

// formerPool is what a manifest Secret tells of a pool whose LRCPool has lost its
// status, as one does that a backup tool restores.
type formerPool struct {
	secret string
	// id is empty if the manifest cannot be read.
	id string
}

// formerPool returns nil if the LRCPool has an identity, or there is no such Secret.
func (p *pass) formerPool(ctx context.Context) (*formerPool, error) {
	if p.pool.Status.PoolID != "" {
		return nil, nil
	}
	// The cache may not yet have a Secret that was restored just before the pool.
	var secret corev1.Secret
	err := p.live.Get(ctx, client.ObjectKey{Namespace: p.pool.Namespace, Name: manifestName(p.pool)}, &secret)
	if err != nil || !labelledFor(&secret, p.pool) {
		return nil, client.IgnoreNotFound(err)
	}
	config, _ := manifest.ParseWithoutSecrets(secret.Data[manifestKey]) // one that does not parse still shows that there was a pool
	return &formerPool{secret: secret.Name, id: config.ID}, nil
}

func (f *formerPool) contradictedBy(finding string) error {
	return fmt.Errorf("%s, but the Secret %s is the manifest of pool %s; correct the endpoints and buckets or, to do without that pool, save and delete the Secret",
		finding, f.secret, cmp.Or(f.id, "(unreadable)"))
}

// claim puts the members' identity in the status, if it is this LRCPool's to
// take. Nothing runs until the API server has it.
func (p *pass) claim(ctx context.Context, known *facts) error {
	id := known.seen.Health.ID
	if former := known.former; former != nil && former.id != "" && former.id != id {
		known.adoptionErr = former.contradictedBy("the buckets hold pool " + id)
		return nil
	}
	rivals, err := p.rivals(ctx, id)
	if err != nil {
		return err
	}
	if len(rivals) > 0 {
		known.rival = nameOf(&rivals[0])
	} else if known.adoptionErr = checkAdoption(p.pool, known.seen); known.adoptionErr == nil {
		if known.rival = p.sessions.claim(p.session, id); known.rival == "" {
			p.pool.Status.PoolID = id
		}
	}
	return nil
}

// checkAdoption refuses members that the manifest may not mean. A copied
// manifest that keeps the buckets of a pool in another cluster, or of a retained
// one, could otherwise change or delete it.
func checkAdoption(p *v1alpha1.LRCPool, seen *maintain.Observation) error {
	if name := seen.RecordedName; seen.Adopted && name != p.Name && name != p.Annotations[v1alpha1.AnnotationAdopt] {
		return fmt.Errorf("these buckets hold the pool %q; use other buckets or, to take that pool over, annotate this one with %s=%s",
			name, v1alpha1.AnnotationAdopt, name)
	}
	// Once the pool is adopted, a slip in the code or the groups would reshape it.
	if recorded := seen.InForce.Code; !reflect.DeepEqual(recorded, seen.Goal.Want.Code) {
		return fmt.Errorf("the buckets hold a pool with another code, of %d members with q %d, r %d, delta %d and k %d; "+
			"give the code and the groups as lrcpool recover prints them, and edit them once it is adopted", recorded.N, recorded.Q, recorded.R, recorded.Delta, recorded.K)
	}
	for _, recorded := range seen.InForce.Groups {
		if named, ok := maintain.FindGroup(seen.Goal.Want.Groups, recorded.Name); ok && len(named.Members) != len(recorded.Members) {
			return fmt.Errorf("spec.groups gives group %q %d members, but the buckets record %d; list the members as lrcpool recover prints them",
				named.Name, len(named.Members), len(recorded.Members))
		}
	}
	return nil
}

// elder names an older LRCPool with this one's identity, as there is when a
// backup is restored with its status. Only the oldest may manage the members.
func (p *pass) elder(ctx context.Context) (string, error) {
	if p.pool.Status.PoolID == "" {
		return "", nil
	}
	rivals, err := p.rivals(ctx, p.pool.Status.PoolID)
	if len(rivals) == 0 || byAge(rivals[0], *p.pool) > 0 {
		return "", err
	}
	return nameOf(&rivals[0]), nil
}

// rivals returns the other LRCPools with an identity, oldest first.
func (p *pass) rivals(ctx context.Context, id string) ([]v1alpha1.LRCPool, error) {
	return p.otherPools(ctx, client.MatchingFields{poolIDIndex: id})
}

func (p *pass) otherPools(ctx context.Context, options ...client.ListOption) ([]v1alpha1.LRCPool, error) {
	var pools v1alpha1.LRCPoolList
	if err := p.client.List(ctx, &pools, options...); err != nil {
		return nil, fmt.Errorf("listing pools: %w", err)
	}
	slices.SortFunc(pools.Items, byAge)
	return slices.DeleteFunc(pools.Items, func(other v1alpha1.LRCPool) bool { return other.UID == p.pool.UID }), nil
}

func byAge(a, b v1alpha1.LRCPool) int {
	return cmp.Or(a.CreationTimestamp.Compare(b.CreationTimestamp.Time), cmp.Compare(nameOf(&a), nameOf(&b)))
}

func nameOf(p *v1alpha1.LRCPool) string { return client.ObjectKeyFromObject(p).String() }
