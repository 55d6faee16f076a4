package gateway

import (
	"context"
	"crypto/rand"
	"slices"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

const (
	// revokedOwner stands in for a read-write key that was taken away, since a
	// gateway must have one. Its secret is random, and is given to nobody.
	revokedOwner = "lrcpool-revoked"
	// maxGrants is what a manifest allows one key.
	maxGrants = 64
)

// Narrow takes from the access in force all that a manifest no longer states, and
// adds nothing. It is for a manifest that cannot be put in force, whose keys may
// be missing or repeated. It reports whether anything was taken.
func Narrow(inForce, stated pool.Gateway) (left pool.Gateway, narrowed bool) {
	left = inForce
	left.Buckets, narrowed = narrowPublic(inForce.Buckets, stated.Buckets)
	if inForce.Keys.AccessKeyID != revokedOwner && !rightsIn(stated, inForce.Keys).ownsAll {
		left.Keys, narrowed = pool.Keys{AccessKeyID: revokedOwner, SecretAccessKey: rand.Text()}, true
	}
	left.ReadOnlyKeys, left.Access = nil, nil
	for _, keys := range inForce.ReadOnlyKeys {
		if rightsIn(stated, keys).include(rights{readsAll: true}) {
			left.ReadOnlyKeys = append(left.ReadOnlyKeys, keys)
		} else {
			narrowed = true
		}
	}
	for _, entry := range inForce.Access {
		had, has := rights{grants: entry.Grants}, rightsIn(stated, entry.Keys)
		if !has.include(had) {
			entry.Grants, narrowed = commonGrants(had, has), true
		}
		if len(entry.Grants) > 0 {
			left.Access = append(left.Access, entry)
		}
	}
	return left, narrowed
}

func sameKeys(a, b pool.Keys) bool {
	return a.AccessKeyID == b.AccessKeyID && a.SecretAccessKey == b.SecretAccessKey
}

func rightsIn(config pool.Gateway, keys pool.Keys) rights {
	found := rights{
		ownsAll:  sameKeys(config.Keys, keys),
		readsAll: slices.ContainsFunc(config.ReadOnlyKeys, func(reader pool.Keys) bool { return sameKeys(reader, keys) }),
	}
	for _, entry := range config.Access {
		if sameKeys(entry.Keys, keys) {
			found.grants = append(found.grants, entry.Grants...)
		}
	}
	return found
}

// include reports whether r allows all that other does.
func (r rights) include(other rights) bool {
	if r.ownsAll {
		return true
	}
	lacks := func(g pool.Grant) bool { return !r.allows(g) }
	return !other.ownsAll && (r.readsAll || !other.readsAll) && !slices.ContainsFunc(other.grants, lacks)
}

func (r rights) allows(g pool.Grant) bool { return r.has(levelOf(g), g.Bucket, g.Prefix) }

// commonGrants allow only what both a and b do. Where two prefixes overlap one
// starts with the other, so each is a grant of one side, perhaps for less.
func commonGrants(a, b rights) []pool.Grant {
	var common rights
	for _, g := range slices.Concat(a.grants, b.grants) {
		both := func(n need) bool {
			return levelOf(g) >= n && a.has(n, g.Bucket, g.Prefix) && b.has(n, g.Bucket, g.Prefix)
		}
		g.Write, g.Append = both(writeKey), both(addKey) && !both(writeKey)
		if both(readKey) && !common.allows(g) && len(common.grants) < maxGrants {
			common.grants = append(common.grants, g)
		}
	}
	return common.grants
}

// Suspend refuses every key until the next SetAccess. It is for when nobody can
// tell which keys are still valid. Clients get an error that they retry.
func (s *Server) Suspend() {
	last := s.access.Load()
	s.access.Store(&access{suspended: true, tls: last.tls, domains: last.domains})
}

// cutWhenRevoked ends a request that goes on for a whole timeout after its key has
// lost any right. A client could otherwise keep one open for weeks, while an ordinary
// one should survive a change of keys. Call stop when the request ends.
func (r *request) cutWhenRevoked() (stop func()) {
	ctx, stop := context.WithCancel(r.Context())
	conn, signer := r.conn(), r.access.accountOf(r.signer)
	go func() {
		for wasRevoked := false; fn.Sleep(ctx, r.server.timeout) == nil; {
			now := r.server.access.Load().accountOf(r.signer)
			revoked := !sameKeys(now.keys, signer.keys) || !now.rights.include(signer.rights)
			if revoked && wasRevoked {
				hangUp(conn)
				return
			}
			wasRevoked = revoked
		}
	}()
	return stop
}
