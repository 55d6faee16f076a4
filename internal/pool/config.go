// Package pool describes a pool as the data plane needs it: a validated
// manifest with its Secrets resolved, and nothing of Kubernetes.
package pool

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// MaxPrefixLength bounds a member's prefix, so that every name on the member
// stays within S3's 1,024 bytes.
const MaxPrefixLength = 100

// DefaultGrace is how long garbage is kept when the manifest does not say.
const DefaultGrace = 24 * time.Hour

// WriteQuorum is how many of n members hold an acknowledged write: enough to
// survive one more loss, and enough that d−1 losses leave a witness.
func WriteQuorum(n, d int) int { return max(n-d+2, d) }

// LogQuorum is how many of n members hold a committed entry: a majority, and enough
// that d−1 losses leave a copy. It is never more than WriteQuorum.
func LogQuorum(n, d int) int { return max(n/2+1, d) }

// TemporaryQuorum is how many of n members must be in reach for a write by a temporary layout:
// enough for the log, and for a single parity. With a WriteQuorum there is no need of one.
func TemporaryQuorum(n, d int) int { return min(max(3, LogQuorum(n, d)), WriteQuorum(n, d)) }

// ReadQuorum is how many of n members meet every LogQuorum.
func ReadQuorum(n, d int) int { return n - LogQuorum(n, d) + 1 }

// Config is one pool.
type Config struct {
	Name string
	// ID, when set, is the identity that the members must have. Such a pool is
	// never initialised anew, however empty its buckets look.
	ID       string
	Code     coder.Params
	Backends []Backend
	// Groups are in the manifest's order; see Slots for positions.
	Groups  []Group
	Spares  []Location
	Sources []Source
	Gateway Gateway
	// Grace is how long garbage is kept. Zero means DefaultGrace.
	Grace time.Duration
	// PurgeWithin is how soon a deleted object's bytes are to leave their pack. Zero means the default.
	PurgeWithin time.Duration `json:",omitempty"`
	// History is how long changes are remembered. Zero means the default.
	History time.Duration `json:",omitempty"`
	// Format is the stored format. Zero keeps a pool's own, and gives a new pool the latest.
	Format int `json:",omitempty"`
	// AcceptTolerance allows a reshape that lowers what the pool survives, if it ends with so many lost members survived.
	AcceptTolerance int `json:",omitempty"`
	// Encryption is nil for a plain pool.
	Encryption *Encryption `json:"-"`
}

// Backend is an S3 endpoint with its keys.
type Backend struct {
	Name     string
	Endpoint string
	Region   string
	// VirtualHost puts a bucket's name in the host of every request.
	VirtualHost bool `json:",omitempty"`
	Keys        Keys
	// WebIdentity, unless it is zero, stands in for Keys.
	WebIdentity WebIdentity `json:",omitzero"`
	// CABundle is PEM, trusted in addition to the system's roots.
	CABundle []byte
	// MaxRequests caps one process's requests that wait for an answer. Zero means a default.
	// Unset, it stays out of the digests by which the operator sees a change.
	MaxRequests int `json:",omitempty"`
}

// WebIdentity says where to trade which token for temporary keys.
type WebIdentity struct {
	STSEndpoint string
	RoleARN     string
	TokenFile   string
	// ServiceAccount and Audience describe the token that a cluster keeps in TokenFile.
	ServiceAccount string
	Audience       string
	// Issuer, if set, gives the tokens, and TokenFile is never opened.
	Issuer TokenIssuer `json:"-"`
}

// TokenIssuer is an interface, not a function, so that backends can be compared.
type TokenIssuer interface {
	Token(ctx context.Context, identity WebIdentity) (string, error)
}

// Keys are S3 credentials. They print, log and marshal without the secret.
type Keys struct {
	AccessKeyID     string
	SecretAccessKey string `json:"-"`
	// SessionToken comes with a backend's temporary keys.
	SessionToken string `json:"-"`
}

func (Keys) String() string { return "[keys]" }

// GoString keeps the secret out of %#v.
func (k Keys) GoString() string { return k.String() }

// LogValue keeps the secret out of structured logs.
func (k Keys) LogValue() slog.Value { return slog.StringValue(k.String()) }

// Location is a bucket, or a prefix in one, on a backend. A member's prefix is
// empty or ends in a slash.
type Location struct {
	Backend string `json:"backend"`
	Bucket  string `json:"bucket"`
	Prefix  string `json:"prefix,omitempty"`
}

func (l Location) String() string {
	if l.Prefix == "" {
		return l.Backend + "/" + l.Bucket
	}
	return l.Backend + "/" + l.Bucket + "/" + l.Prefix
}

// Group is a local repair group.
type Group struct {
	Name    string
	Members []Location
}

// Source is a bucket or prefix that encoders copy into the pool.
type Source struct {
	Name string
	Location
	TargetBucket string
	TargetPrefix string
	// Unset, these stay out of the digest by which the operator sees a source change.
	SkipArchived  bool `json:",omitempty"`
	SkipForbidden bool `json:",omitempty"`
	OpaqueETags   bool `json:",omitempty"`
	Preserve      bool `json:",omitempty"`
	Mirror        bool `json:",omitempty"`
	// AllowDeletions is how many copies a Mirror may delete even if they are most of them.
	AllowDeletions int64 `json:",omitempty"`
}

// Gateway says who may use the S3 gateway, and over what.
type Gateway struct {
	Keys         Keys
	ReadOnlyKeys []Keys
	// Unset, the next three stay out of the digest by which the operator rolls the gateway.
	Access []Access `json:",omitempty"`
	// Domains are those under which a host's name is a bucket's, in lower case.
	Domains []string `json:",omitempty"`
	// Buckets are created if they are missing, and given their settings.
	Buckets []Bucket `json:",omitempty"`
	// TLSCert and TLSKey are PEM. Without them the gateway speaks plain HTTP.
	TLSCert []byte
	TLSKey  []byte `json:"-"`
}

// Access is keys that may do only what their grants say.
type Access struct {
	Keys Keys
	// Generate, in place of Keys, names a Secret that has yet to be generated.
	Generate string
	Grants   []Grant
}

// Grant is the right to read the keys of a bucket that start with a prefix, and perhaps to write them.
type Grant struct {
	Bucket, Prefix string
	Write          bool
	// Append, in place of Write, allows only the writes that destroy nothing.
	Append bool `json:",omitempty"`
}

// Slot is the member that holds one position of the code.
type Slot struct {
	Group string `json:"group"`
	Location
}

// Slots returns the members in the order of the code, which in a new pool gives their positions. As in the paper the short group comes
// first, wherever the manifest has it; the others keep their order.
func (c Config) Slots() []Slot {
	groups := slices.Clone(c.Groups)
	slices.SortStableFunc(groups, func(a, b Group) int { return len(a.Members) - len(b.Members) })
	var slots []Slot
	for _, group := range groups {
		for _, location := range group.Members {
			slots = append(slots, Slot{Group: group.Name, Location: location})
		}
	}
	return slots
}

// GroupNames are in the manifest's order.
func (c Config) GroupNames() []string {
	return fn.Map(c.Groups, func(g Group) string { return g.Name })
}

// Backend finds a backend by name.
func (c Config) Backend(name string) (Backend, bool) {
	i := slices.IndexFunc(c.Backends, func(b Backend) bool { return b.Name == name })
	if i < 0 {
		return Backend{}, false
	}
	return c.Backends[i], true
}
