package controllers

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// claim puts the members' identity in the status, if it is this LRCPool's to
// take. Nothing runs until the API server has it, and so holds the code fixed.
func (p *pass) claim(ctx context.Context, known *facts) error {
	id := known.seen.health.ID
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
func checkAdoption(p *v1alpha1.LRCPool, seen *observation) error {
	if name := seen.recordedName; seen.adopted && name != p.Name && name != p.Annotations[v1alpha1.AnnotationAdopt] {
		return fmt.Errorf("these buckets hold the pool %q; use other buckets or, to take that pool over, annotate this one with %s=%s",
			name, v1alpha1.AnnotationAdopt, name)
	}
	// Once the pool is adopted, its groups' sizes can no longer be corrected.
	for _, recorded := range seen.inForce.Groups {
		if named, ok := findGroup(seen.goal.want.Groups, recorded.Name); ok && len(named.Members) != len(recorded.Members) {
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

func findGroup(groups []pool.Group, name string) (pool.Group, bool) {
	if i := slices.IndexFunc(groups, func(group pool.Group) bool { return group.Name == name }); i >= 0 {
		return groups[i], true
	}
	return pool.Group{}, false
}
