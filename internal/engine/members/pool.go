// Package members is one process's way to a pool's members. It knows what each last showed and how
// quickly they answer, and it asks several at once. It does not know which members are in force:
// the log says that, and each call is given them.
package members

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// Options tune how members are reached. The zero value suits a gateway.
type Options struct {
	// RecordedEndpoints prefers the endpoints that the members record to the manifest's.
	RecordedEndpoints bool
	Logger            *slog.Logger
	// Now is the wall clock. If it disagrees with most members', theirs counts.
	Now func() time.Time
	// Wrap decorates every member's client. It sees each attempt of a request that is throttled.
	Wrap func(pool.Location, member.Bucket) member.Bucket
	// Locate is member.Options.Locate.
	Locate func(ctx context.Context, address string) string

	// Timeout is how long a member may make no progress.
	Timeout time.Duration
	// Patience is how long a write waits for a lagging member that it can do without. It grows with the members' latency.
	Patience time.Duration
	// HedgeAfter is the least time before a slow request is sent elsewhere too.
	HedgeAfter time.Duration
}

func (o Options) WithDefaults() Options {
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	o.Timeout = cmp.Or(o.Timeout, 10*time.Second)
	o.Patience = cmp.Or(o.Patience, time.Second)
	o.HedgeAfter = cmp.Or(o.HedgeAfter, 100*time.Millisecond)
	if o.Now == nil {
		o.Now = time.Now
	}
	if o.Wrap == nil {
		o.Wrap = func(_ pool.Location, bucket member.Bucket) member.Bucket { return bucket }
	}
	return o
}

// NewClients reaches buckets as the options say. They must have their defaults.
func NewClients(o Options) *member.Clients {
	return member.NewClients(member.Options{Timeout: o.Timeout, Locate: o.Locate}, o.Wrap)
}

// A Pool is safe for concurrent use.
type Pool struct {
	Options Options
	Keyring format.Keyring
	// Lifetime ends at Close. Work that outlives a call runs under it.
	Lifetime context.Context

	end        context.CancelFunc
	background fn.Tasks
	// latency is the members' usual time to answer, in nanoseconds.
	latency atomic.Int64
	clock   clock
	ballots *lru.Cache[string, files.Ballot]

	mu       sync.Mutex
	backends []pool.Backend
	clients  *member.Clients
	// newest says where the backends are, and whose clocks count.
	newest *Set
	known  map[identity]*Member
	sets   map[format.EpochMark]*Set
}

// An identity is what makes a member the same in two descriptors.
type identity struct {
	location pool.Location
	position int
	since    uint64
}

// New starts from the manifest's backends and any descriptor of the pool. It does no I/O.
func New(backends []pool.Backend, d *format.Descriptor, options Options) (*Pool, error) {
	options = options.WithDefaults()
	p := &Pool{
		Options: options, Keyring: d.Keyring(), backends: slices.Clone(backends), clients: NewClients(options),
		newest: &Set{Descriptor: d}, known: map[identity]*Member{}, sets: map[format.EpochMark]*Set{},
		ballots: fn.NewCache[string, files.Ballot](1 << 10),
	}
	set, err := p.Set(d)
	if err != nil {
		return nil, err
	}
	p.newest = set
	p.Lifetime, p.end = context.WithCancel(context.Background())
	return p, nil
}

// Set returns the members of a descriptor. The same descriptor gives the same set, and the same member the same Member.
func (p *Pool) Set(d *format.Descriptor) (*Set, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if set, ok := p.sets[d.Mark()]; ok {
		return set, nil
	}
	set, err := newSet(d, p.memberLocked)
	if err != nil {
		return nil, err
	}
	p.sets[d.Mark()] = set
	return set, nil
}

func (p *Pool) memberLocked(record format.Member) *Member {
	id := identity{record.Location, record.Position, record.Since}
	if p.known[id] == nil {
		p.known[id] = newMember(record, format.DataDir(p.Keyring.Pool, record.Position))
		p.connectLocked(p.known[id])
	}
	return p.known[id]
}

func (p *Pool) connectLocked(m *Member) {
	m.bucket.Store(new(p.clients.Bucket(p.backendsLocked(), m.Location)))
}

func (p *Pool) backendsLocked() []pool.Backend {
	return p.newest.Descriptor.BackendsInForce(p.backends, p.Options.RecordedEndpoints)
}

func (p *Pool) reconnectLocked() {
	for _, m := range p.known {
		p.connectLocked(m)
	}
}

// Follow takes the backends' endpoints from a set that has been in force, unless a later one is known.
func (p *Pool) Follow(set *Set) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if set.Descriptor.Epoch > p.newest.Descriptor.Epoch {
		p.newest = set
		p.reconnectLocked()
	}
}

// Newest is the latest set that was followed.
func (p *Pool) Newest() *Set {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.newest
}

// Backends are the manifest's, at the endpoints in force.
func (p *Pool) Backends() []pool.Backend {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.backendsLocked()
}

// SetBackends takes new keys, CAs and backends into use. It changes nothing if one of them is invalid.
func (p *Pool) SetBackends(backends []pool.Backend) error {
	for _, backend := range backends {
		client, err := member.NewClient(backend, member.Options{})
		if err != nil {
			return err
		}
		client.Close()
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.backends = slices.Clone(backends)
	p.reconnectLocked()
	return nil
}

// Connect reaches a location that need not be a member.
func (p *Pool) Connect(location pool.Location) member.Bucket {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.clients.Bucket(p.backendsLocked(), location)
}

// Go runs work that outlives its caller, and that Flush waits for.
func (p *Pool) Go(work func(lifetime context.Context)) { p.background.Go(func() { work(p.Lifetime) }) }

// Flush waits for the work in the background.
func (p *Pool) Flush(ctx context.Context) error { return p.background.Wait(ctx) }

// Close flushes and releases the pool. Whatever ctx cuts short is left to repair.
func (p *Pool) Close(ctx context.Context) error {
	err := p.Flush(ctx)
	p.end()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.clients.Close()
	return err
}

// Latency is the members' usual time to answer.
func (p *Pool) Latency() time.Duration { return time.Duration(p.latency.Load()) }

// HedgeDelay is how long a member may lag behind the others.
func (p *Pool) HedgeDelay() time.Duration { return p.Options.HedgeAfter + 3*p.Latency() }

// Patience is how long a write waits for a member that it can do without. When
// all members are busy, any one stream may pause for many times their usual latency.
func (p *Pool) Patience() time.Duration { return p.Options.Patience + 30*p.Latency() }

// learnLatency lets no one answer move the estimate far.
func (p *Pool) learnLatency(took time.Duration) {
	sample := int64(min(took, 2*p.HedgeDelay()))
	usual := cmp.Or(p.latency.Load(), sample)
	p.latency.Store(usual + (sample-usual)/16)
}
