// Package legacy reads pools of formats 1 and 2, as docs/internals/format.md gives them, and says what they hold in
// the terms of package state. It writes nothing, and asks every member in reach.
package legacy

import (
	"context"
	"strings"
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// A Coverage has the members that answered some listings, each in one term.
type Coverage struct {
	Heard format.Positions
	// Of those, Witnesses have every record that they were counted for, and Complete ones have been refilled with shards too.
	Witnesses, Complete format.Positions
}

// A Reader is one reading of a pool. A member that fails is left out for the rest of it. It is safe for concurrent use.
type Reader struct {
	pool     *members.Pool
	set      *members.Set
	geometry *format.Geometry
	// Statuses, by position, are from when it began.
	Statuses members.Statuses
	// salvaging believes members whatever their marks say, and needs no quorum.
	salvaging bool

	// These have what the markers say. damaged is by the hash of a key's directory.
	damaged map[uint64]format.Positions
	lost    map[loss]bool

	// A walk comes back to the same tables for each page, and to the same packs for many keys.
	tables *lru.Cache[uint64, *table]
	packs  *lru.Cache[dir, *holding]

	mu       sync.Mutex
	coverage Coverage
}

// A loss names a version of the key whose directory has a hash. Its revisions share their bytes.
type loss struct{ hash, version, writer uint64 }

func lossOf(hash uint64, at stamp) loss { return loss{hash, at.Version, at.Writer} }

// Read begins a reading that misses no write which was acknowledged before the call.
func Read(ctx context.Context, p *members.Pool, set *members.Set) (*Reader, error) {
	r := newReader(ctx, p, set, false)
	if err := r.require(ctx, r.coverage, nil); err != nil {
		return nil, err
	}
	r.readMarkers(ctx)
	return r, nil
}

// Salvage begins a reading of whatever the members in reach have. guessed says that no descriptor was found:
// even a member with its marks may then have been replaced.
func Salvage(ctx context.Context, p *members.Pool, set *members.Set, guessed bool) *Reader {
	r := newReader(ctx, p, set, true)
	if guessed {
		r.coverage.Witnesses = format.Positions{}
	}
	return r
}

func newReader(ctx context.Context, p *members.Pool, set *members.Set, salvaging bool) *Reader {
	first := fn.Must(set.Layout(format.LayoutID{})) // every pool has it
	r := &Reader{
		pool: p, set: set, Statuses: members.Statuses{}, geometry: format.NewGeometry(p.Keyring, first.Code, first.BlockSize), salvaging: salvaging,
		tables: fn.NewCache[uint64, *table](16), packs: fn.NewCache[dir, *holding](1 << 16),
	}
	checks := members.Everyone(ctx, set.Members, members.Any(set.Target.WriteQuorum()), p.Options.Timeout, func(ctx context.Context, m *members.Member) (members.Status, error) {
		status := p.Check(ctx, m)
		return status, status.Err
	})
	for _, check := range checks {
		position, status := check.Member.Position, check.Value
		status.Err = check.Err
		r.Statuses[position] = status
		if status.Err != nil || !status.Joined() && !salvaging {
			continue
		}
		r.coverage.Heard.Add(position)
		complete := status.Control.Reached(format.LevelComplete, status.Terms...)
		if complete {
			r.coverage.Complete.Add(position)
		}
		if status.Witness || complete && !status.Lagging {
			r.coverage.Witnesses.Add(position)
		}
	}
	return r
}

// Coverage has the members that have answered every listing so far.
func (r *Reader) Coverage() Coverage {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.coverage
}

func (r *Reader) narrow(heard format.Positions) Coverage {
	r.mu.Lock()
	defer r.mu.Unlock()
	c := r.coverage
	r.coverage = Coverage{c.Heard.And(heard), c.Witnesses.And(heard), c.Complete.And(heard)}
	return r.coverage
}

// ReadQuorum is how many witnesses include one that has each write which the older formats acknowledged.
func ReadQuorum(set *members.Set) int { return len(set.Members) - set.Target.WriteQuorum() + 1 }

func (r *Reader) require(ctx context.Context, c Coverage, cause error) error {
	have, need := c.Witnesses.Count(), ReadQuorum(r.set)
	if r.salvaging {
		have, need = c.Heard.Count(), 1
	}
	if have < need {
		return fault.ShortOf(ctx, have, need, cause)
	}
	return ctx.Err()
}

// readMarkers keeps the damage that is known and that no listing shows. What it misses is left for a scrub to find again.
func (r *Reader) readMarkers(ctx context.Context) {
	r.damaged, r.lost = map[uint64]format.Positions{}, map[loss]bool{}
	members.Tell(ctx, r.set.At(r.coverage.Heard), func(ctx context.Context, m *members.Member) error {
		prefix := m.Root() + format.PendingDir
		return member.EachPage(ctx, m.Bucket(), prefix, func(page member.Page) (bool, error) {
			for _, listed := range page.Entries {
				r.noteMarker(strings.TrimPrefix(listed.Name, prefix))
			}
			return true, nil
		})
	})
}

// noteMarker reads HH/HASH.STAMP.CAUSE.LACKING.
func (r *Reader) noteMarker(name string) {
	fields := strings.Split(strings.Replace(name, "/", "", 1), ".")
	var lacking format.Positions
	if !format.IsOurs(format.PendingDir, name) || lacking.UnmarshalText([]byte(fields[3])) != nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	switch hash := parseHex(fields[0]); fields[2] {
	case "l":
		r.lost[lossOf(hash, parseStamp(fields[1]))] = true
	case "d":
		r.damaged[hash] = r.damaged[hash].Or(lacking)
	}
}
