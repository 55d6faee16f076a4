// Package blobs writes and reads the immutable bytes that rows name: an object's, a part's, or a pack of small
// objects. It gives each blob its ID and label, chooses its members, and tells the log which of them lack it.
package blobs

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/shards"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// Options give sizes in bytes. The zero value has the defaults.
type Options struct {
	// BlobSize is about the most data in one blob, and PackSize in a pack.
	BlobSize, PackSize int64
	// BufferedSize is the most data in a blob whose shards are sent from memory, and so can simply be sent again.
	BufferedSize int64
	// CacheSize is the room for bytes that clients have read. With none, which suits a job, every read goes to the members.
	CacheSize int64
	// BallastSize is the room that each member keeps for the log.
	BallastSize int
	// ReadOnly keeps reads from reporting the damage that they find.
	ReadOnly bool
	Observer Observer
}

// Observer has optional hooks for metrics.
type Observer struct {
	// DegradedRead is called once for each read that has to decode.
	DegradedRead func()
	// Damage is called when a bad copy of something is found, or a read misses one.
	Damage func(position int)
}

func (o Options) WithDefaults() Options {
	o.BlobSize = cmp.Or(o.BlobSize, 1<<30)
	o.PackSize = cmp.Or(o.PackSize, 32<<20)
	o.BufferedSize = cmp.Or(o.BufferedSize, 2<<20)
	o.BallastSize = cmp.Or(o.BallastSize, 4<<20)
	if o.Observer.Damage == nil {
		o.Observer.Damage = func(int) {}
	}
	return o
}

// Blobs is one process's way to a pool's blobs. It is safe for concurrent use.
type Blobs struct {
	Options Options
	pool    *members.Pool
	log     *log.Log
	reports *reports
	cache   *cache
	coders  *lru.Cache[coding, *shards.Layout]
	// lingering has a token for each write that is acknowledged and still waits for a member.
	lingering chan struct{}
	// refused is set from a write that too few members took until one succeeds.
	refused atomic.Bool
	// improvises is set while new blobs get temporary layouts.
	improvises atomic.Bool

	mu sync.Mutex
	// refilling are the positions that the log last said were, at fillsRead.
	refilling format.Positions
	fillsRead time.Time
}

// packBlockSize is part of the format. A read fetches whole blocks, and each has a checksum or a tag.
const packBlockSize = 4 << 10

// maxLingering bounds the memory of the writes that wait for slow members.
const maxLingering = 64

// New does no I/O.
func New(p *members.Pool, l *log.Log, options Options) *Blobs {
	b := &Blobs{Options: options.WithDefaults(), pool: p, log: l, lingering: make(chan struct{}, maxLingering)}
	b.reports, b.cache = newReports(p, l), newCache(options.CacheSize)
	b.coders = fn.NewCache[coding, *shards.Layout](64)
	return b
}

// A coding is a layout, for packs or for other blobs.
type coding struct {
	layout     *members.Layout
	contiguous bool
}

// Layout returns what reads and writes a blob's shards.
func (b *Blobs) Layout(set *members.Set, ref state.BlobRef) (*shards.Layout, error) {
	layout, err := set.Layout(ref.Layout)
	if err != nil {
		return nil, err
	}
	return b.coder(coding{layout, ref.ID.Contiguous()}), nil
}

func (b *Blobs) coder(c coding) *shards.Layout {
	if known, ok := b.coders.Get(c); ok {
		return known
	}
	config := shards.Config{
		Code: c.layout.Code, BlockSize: c.layout.BlockSize, Contiguous: c.contiguous, Keyring: b.pool.Keyring,
		WriteQuorum: c.layout.WriteQuorum(), BufferedSize: b.Options.BufferedSize, Pacer: pacer{b.pool},
	}
	if c.contiguous {
		config.BlockSize = packBlockSize
	}
	made := shards.NewLayout(config)
	b.coders.Add(c, made)
	return made
}

// StoredSize adds up the shards of a blob of some size. It is 0 for a layout that is not known.
func (b *Blobs) StoredSize(set *members.Set, id format.LayoutID, size int64) int64 {
	layout, err := b.Layout(set, state.BlobRef{Layout: id})
	if err != nil {
		return 0
	}
	var sum int64
	for _, position := range layout.Geometry().Positions {
		sum += layout.ShardSize(shards.Segment{Size: size}, position)
	}
	return sum
}

// Segment is a whole blob, with its label.
func Segment(ref state.BlobRef) shards.Segment {
	seg := shards.Segment{Path: ref.Path(), Size: ref.Size}
	if ref.Imported != "" {
		at := strings.LastIndexByte(ref.Imported, '/') + 1
		seg.Binding = shards.Binding{Home: ref.Imported[:at], ID: ref.Imported[at:]}
	}
	return seg
}

// Members returns a set as package shards wants it.
func (b *Blobs) Members(set *members.Set) shards.Members {
	b.pool.ProbeSuspects(set.Members)
	refilling := b.knownRefilling()
	all := shards.Members{Current: make([]shards.Member, set.Members[len(set.Members)-1].Position+1), Former: map[int][]shards.Place{}}
	for _, m := range set.Members {
		all.Current[m.Position] = shardMember{m, refilling.Has(m.Position)}
	}
	for _, m := range slices.Backward(set.Retired) {
		all.Former[m.Position] = append(all.Former[m.Position], m)
	}
	return all
}

// knownRefilling only steers reads, so it does not wait for the row.
func (b *Blobs) knownRefilling() format.Positions {
	v := b.log.Last()
	b.mu.Lock()
	defer b.mu.Unlock()
	if v != nil && time.Since(b.fillsRead) > time.Second {
		b.fillsRead = time.Now()
		go b.readFills(b.pool.Lifetime, v)
	}
	return b.refilling
}

func (b *Blobs) readFills(ctx context.Context, v *log.View) {
	fills, err := v.Fills(ctx)
	if err != nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.refilling = fills.Refilling()
}

type shardMember struct {
	*members.Member
	refilling bool
}

func (m shardMember) Health() shards.Health {
	health := shards.Health{Slow: m.Slow(), Down: m.Down(), Distance: m.Distance()}
	switch status := m.Status(); {
	case status.Foreign != "":
		health.Contents = shards.Foreign
	case !status.Joined():
		health.Contents = shards.Absent
	case m.refilling || !status.Witness && !status.Lagging:
		health.Contents = shards.Refilling
	}
	return health
}

type pacer struct{ *members.Pool }

func (p pacer) Stalled() { p.Probe(p.Newest().Members) }
