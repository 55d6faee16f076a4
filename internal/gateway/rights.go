package gateway

import (
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/versity/versitygw/s3err"

	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// need is the right that an operation asks of a key. Nobody has the zero value,
// so an operation that names none is refused.
type need int

const (
	// anyKey leaves it to the handler to show only what the key may see.
	anyKey need = iota + 1
	// seeBucket is any grant in the bucket.
	seeBucket
	// listPrefix is a grant on all that the prefix parameter selects.
	listPrefix
	// Each of readKey, addKey and writeKey includes those before it.
	readKey
	// addKey is enough for what may destroy, too: without writeKey, the store refuses that if it would.
	addKey
	writeKey
	// addInBucket is any grant to add in the bucket. The handler checks the rest.
	addInBucket
	// ownBucket is the read-write key's alone.
	ownBucket
)

// rights are what one key may do. The zero value is nothing.
type rights struct {
	readsAll, ownsAll bool
	grants            []pool.Grant
}

// has reports whether a need is met for a key, or a prefix, in a bucket.
func (r rights) has(n need, bucket, key string) bool {
	granted := func(least need, anywhere bool) bool {
		return r.ownsAll || r.readsAll && least == readKey || slices.ContainsFunc(r.grants, func(g pool.Grant) bool {
			return g.Bucket == bucket && levelOf(g) >= least && (anywhere || strings.HasPrefix(key, g.Prefix))
		})
	}
	switch n {
	case anyKey:
		return true
	case seeBucket:
		return granted(readKey, true)
	case addInBucket:
		return granted(addKey, true)
	case listPrefix:
		return granted(readKey, false)
	case readKey, addKey, writeKey:
		return granted(n, false)
	case ownBucket:
		return r.ownsAll
	}
	return false
}

// levelOf is the most that a grant meets.
func levelOf(g pool.Grant) need {
	switch {
	case g.Write:
		return writeKey
	case g.Append:
		return addKey
	}
	return readKey
}

// actingOn is the context for the request's changes of a key.
func (r *request) actingOn(key string) context.Context {
	return store.As(r.Context(), store.Actor{Name: r.signer, Address: r.clientAddress(), OnlyAdds: !r.rights.has(writeKey, r.bucket, key)})
}

var errAccessDenied = s3err.GetAPIError(s3err.ErrAccessDenied)

// authorize follows authenticate. It asks nothing of the store, so a refusal is
// the same whether or not the bucket, key or upload exists.
func (r *request) authorize(op *operation) error {
	r.rights = r.access.accountOf(r.signer).rights
	r.Request = r.WithContext(r.actingOn(r.key))
	key := r.key
	if op.needs == listPrefix {
		key = r.query.Get("prefix")
	}
	if !r.rights.has(op.needs, r.bucket, key) {
		return r.denial(op.needs)
	}
	for _, name := range []string{"X-Amz-Expected-Bucket-Owner", "X-Amz-Source-Expected-Bucket-Owner"} {
		if expected := r.Header.Get(name); expected != "" && expected != r.owner().ID {
			return errAccessDenied
		}
	}
	return nil
}

// denial tells a key that lists too widely where it may. The listing is not
// filtered instead, since a sync would take what is left out for deleted.
func (r *request) denial(n need) error {
	i := slices.IndexFunc(r.rights.grants, func(g pool.Grant) bool { return g.Bucket == r.bucket })
	if n != listPrefix || i < 0 {
		return errAccessDenied
	}
	return accessDenied("This key may not list the prefix " + strconv.Quote(r.query.Get("prefix")) +
		". Ask for one that it is granted, such as " + strconv.Quote(r.rights.grants[i].Prefix) + ".")
}
