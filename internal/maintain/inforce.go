package maintain

import (
	"bytes"
	"reflect"
	"slices"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// InForce is the manifest for the pool's pods: what the user wants, with the
// members and endpoints that the members have recorded. A backend keeps the keys
// and CA that were accepted until new ones are seen to work; held names those.
func InForce(status *v1alpha1.LRCPoolStatus, seen *Observation, accepted *pool.Config) (config pool.Config, held []string) {
	want := seen.Goal.Want
	config = want
	config.Code = seen.InForce.Code
	config.Groups, config.Spares, config.Backends, config.Grace = nil, nil, nil, seen.InForce.Grace
	// The members say which format they have, and a pod of the first release could not read the field.
	config.Format = 0
	if seen.KeyErr != nil && accepted != nil {
		config.Encryption = accepted.Encryption
	}
	// A pod has one account, so a new one waits until every backend takes it.
	account := AccountOf(accepted)
	newAccount := func(b pool.Backend) bool {
		return account != "" && b.WebIdentity.ServiceAccount != "" && b.WebIdentity.ServiceAccount != account
	}
	accountFails := slices.ContainsFunc(want.Backends, func(b pool.Backend) bool { return newAccount(b) && backendDown(status, b.Name) })
	for _, backend := range want.Backends {
		untried := backendDown(status, backend.Name) || accountFails && newAccount(backend)
		former := formerly(accepted, backend)
		if recorded, ok := seen.InForce.Backend(backend.Name); ok && recorded.Endpoint != backend.Endpoint && seen.EditErr != nil {
			// The move was refused. The new keys may be for the new endpoint only.
			backend = former
			backend.Endpoint = recorded.Endpoint
		} else if former.Endpoint == backend.Endpoint && !reflect.DeepEqual(former, backend) && untried {
			backend, held = former, append(held, backend.Name)
		}
		config.Backends = append(config.Backends, backend)
	}
	listed := func(location pool.Location) bool {
		_, ok := config.Backend(location.Backend)
		return ok
	}
	for _, group := range seen.InForce.Groups {
		group.Members = slices.Clone(group.Members)
		named, _ := FindGroup(want.Groups, group.Name)
		for i, member := range group.Members {
			// An old manifest may lack the backend of a spare that has taken over.
			// The pods can do without that member, and follow the members' record.
			if !listed(member) && i < len(named.Members) {
				group.Members[i] = named.Members[i]
			}
		}
		config.Groups = append(config.Groups, group)
	}
	for _, spare := range seen.InForce.Spares {
		if listed(spare) {
			config.Spares = append(config.Spares, spare)
		}
	}
	return config, held
}

// formerly is a backend as the pods have it, or as it is if they do not.
func formerly(accepted *pool.Config, backend pool.Backend) pool.Backend {
	if accepted != nil {
		if former, ok := accepted.Backend(backend.Name); ok {
			return former
		}
	}
	return backend
}

// untriedCA reports whether the probe reached for a backend with another CA or
// token service than the pods use. A wrong one makes members that are well look unreachable.
func untriedCA(g *Goal, name string) bool {
	backend, _ := g.Want.Backend(name)
	former := formerly(g.Accepted, backend)
	return !bytes.Equal(backend.CABundle, former.CABundle) || backend.WebIdentity.STSEndpoint != former.WebIdentity.STSEndpoint
}

// KeepBackends adds to a manifest the backends that it has dropped too soon, and names them.
func KeepBackends(config *pool.Config, p *v1alpha1.LRCPool, accepted *pool.Config) (kept []string) {
	if accepted == nil {
		return nil
	}
	needed := NeededBackends(p, accepted)
	if p.Status.Tolerance == nil {
		// The status of a pool that is not open does not show who is leaving.
		needed = accepted.Backends
	}
	for _, backend := range needed {
		if _, ok := config.Backend(backend.Name); !ok {
			config.Backends, kept = append(config.Backends, backend), append(kept, backend.Name)
		}
	}
	return kept
}

// NeededBackends returns those of a manifest whose keys gateways and jobs must have. Besides
// those of its members, they hold the members that leave, are being drained, or are to come.
func NeededBackends(p *v1alpha1.LRCPool, config *pool.Config) []pool.Backend {
	needed := map[string]bool{}
	for _, backend := range MemberBackends(config) {
		needed[backend.Name] = true
	}
	for _, member := range p.Status.Members {
		needed[member.Backend] = true
	}
	for _, former := range p.Status.FormerMembers {
		needed[former.Backend] = needed[former.Backend] || former.Needed
	}
	for _, group := range p.Spec.Groups {
		for _, member := range group.Members {
			needed[member.Backend] = true
		}
	}
	return fn.Filter(config.Backends, func(b pool.Backend) bool { return needed[b.Name] })
}

// MemberBackends returns the backends that hold members.
func MemberBackends(config *pool.Config) []pool.Backend {
	used := map[string]bool{}
	for _, slot := range config.Slots() {
		used[slot.Backend] = true
	}
	return slices.DeleteFunc(slices.Clone(config.Backends), func(b pool.Backend) bool { return !used[b.Name] })
}

// AccountOf is the account that a pool's pods need, if any. Should an edit be
// only partly in force, the members' backends come first.
func AccountOf(config *pool.Config) string {
	if config != nil {
		for _, backend := range slices.Concat(MemberBackends(config), config.Backends) {
			if account := backend.WebIdentity.ServiceAccount; account != "" {
				return account
			}
		}
	}
	return ""
}

func FindGroup(groups []pool.Group, name string) (pool.Group, bool) {
	if i := slices.IndexFunc(groups, func(group pool.Group) bool { return group.Name == name }); i >= 0 {
		return groups[i], true
	}
	return pool.Group{}, false
}
