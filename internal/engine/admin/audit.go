package admin

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// A member can lose shards and keep its marks: it goes back to a snapshot, or an expiry rule or a slow wipe goes on after
// its refill. No row says so, and its log may be whole. So the marks are never taken as proof of the shards. An audit compares
// a member's listing with the rows, and one that lacks a single shard is refilled again. Whoever stakes data on the answer,
// as an edit or a restore does, audits every blob. Status and catch-ups audit a sample.
// Blobs in the trash count too, for as long as a restore of keys can bring them back.

const (
	// auditBatch bounds the rows in memory. Imported shards are listed again for each so many, since their names are in another order.
	auditBatch = 1 << 18
	// Neighbouring blobs share a page of a listing, but each imported one takes a request.
	sampledBlobs, sampledImports = member.PageLimit, 4
	// recentEntries is how far back a member with gaps in its log is audited.
	recentEntries = 1024
	// shortPage is for blobs that may lie far apart, so that each takes a request.
	shortPage = 64
)

// LacksShards audits a complete member by a sample, which is the same for an hour so that a catch-up finds what status did. Most
// gaps in a log are from a mere outage, but a snapshot leaves them too. So with gapped set it also audits all recent blobs.
func LacksShards(ctx context.Context, l *log.Log, v *log.View, m *members.Member, now time.Time, gapped bool) (bool, error) {
	blobs, err := sample(ctx, v, now)
	if err != nil {
		return false, err
	}
	if gapped {
		recent, err := readBlobs(ctx, v, files.FirstID(max(recentEntries+1, v.At.Index)-recentEntries), auditBatch)
		if err != nil {
			return false, err
		}
		blobs = append(blobs, recent...)
	}
	err = newAudit(l, v, v.Set(), member.PageLimit).requireListed(ctx, m, byPath(blobs))
	if errors.Is(err, errVanished) {
		return true, nil
	}
	return false, err
}

func sample(ctx context.Context, v *log.View, now time.Time) ([]*state.Blob, error) {
	totals, err := v.Totals(ctx)
	if err != nil {
		return nil, err
	}
	if totals.Blobs <= sampledBlobs {
		// That total leaves out the trash.
		all, err := readBlobs(ctx, v, files.ID{}, sampledBlobs+1)
		if err != nil || len(all) <= sampledBlobs {
			return all, err
		}
	}
	// Multiples of the golden ratio, here as fractions of 2⁶⁴, fall evenly however many are taken.
	fraction := uint64(now.Unix()/3600) * 0x9e3779b97f4a7c15
	index, _ := bits.Mul64(fraction, v.At.Index)
	var unique [12]byte
	binary.BigEndian.PutUint64(unique[:], fraction)
	imported, importedErr := readBlobs(ctx, v, files.ImportedID(unique), sampledImports)
	written, err := readBlobs(ctx, v, files.FirstID(max(1, index)), sampledBlobs)
	return append(imported, written...), errors.Join(importedErr, err)
}

// auditAll returns those of the members that list all their shards, and those that lack one. The rest have failed to answer.
func auditAll(ctx context.Context, l *log.Log, v *log.View, set *members.Set, positions format.Positions) (sound, losers format.Positions, _ error) {
	among, a := set.At(positions), newAudit(l, v, set, member.PageLimit)
	for from := (files.ID{}); ; {
		blobs, err := readBlobs(ctx, v, from, auditBatch)
		if err != nil {
			return sound, losers, err
		}
		listed := a.list(ctx, among, blobs, auditBatch/fn.AtOnce)
		for _, o := range listed {
			if errors.Is(o.Err, errVanished) {
				losers.Add(o.Member.Position)
			}
		}
		among = members.Succeeded(listed)
		if len(blobs) < auditBatch {
			return members.PositionsOf(among), losers, ctx.Err()
		}
		from = blobs[len(blobs)-1].ID
	}
}

// WithShards returns the members that list their shards of all of a view's blobs, but for those that the rows say they lack.
func (a *Admin) WithShards(ctx context.Context, v *log.View, blobs []*state.Blob) format.Positions {
	inReach := fn.Filter(v.Set().Members, func(m *members.Member) bool { return !m.Down() })
	return members.PositionsOf(members.Succeeded(newAudit(a.Log, v, v.Set(), shortPage).list(ctx, inReach, blobs, shortPage)))
}

// refills have no terms, so that they hold for a member whose term is recorded too. Repair records them.
func refills(fills state.Fills, positions format.Positions) []state.Command {
	return fn.Map(positions.List(), func(position int) state.Command {
		return state.Command{Rejoin: &state.Rejoin{Position: position, Expect: fills[position].Joined}}
	})
}

// readBlobs returns the first rows from an ID on whose shards should be there.
func readBlobs(ctx context.Context, v *log.View, from files.ID, limit int) (blobs []*state.Blob, _ error) {
	for b, err := range v.Blobs(from).All(ctx) {
		if err != nil || len(blobs) == limit {
			return blobs, err
		}
		givenUp, err := v.IsGivenUp(ctx, b)
		if err != nil {
			return blobs, err
		}
		if !givenUp && !b.Lost {
			blobs = append(blobs, b)
		}
	}
	return blobs, nil
}

// A shard is on every member of its layout but those that its blob's row excuses.
type shard struct {
	path string
	blob *state.Blob
}

func byPath(blobs []*state.Blob) []shard {
	shards := fn.Map(blobs, func(b *state.Blob) shard { return shard{b.Path(), b} })
	slices.SortFunc(shards, func(a, b shard) int { return strings.Compare(a.path, b.path) })
	return shards
}

var errVanished = fmt.Errorf("%w: it does not list all its shards", fault.ErrNotCounted)

type audit struct {
	log       *log.Log
	set       *members.Set
	pageLimit int
	// successor is set to audit a member that is being drained. It may have a shard in its place.
	successor *members.Member
	// latest is the last view that it has taken.
	latest atomic.Pointer[log.View]
}

func newAudit(l *log.Log, v *log.View, set *members.Set, pageLimit int) *audit {
	a := &audit{log: l, set: set, pageLimit: pageLimit}
	a.latest.Store(v)
	return a
}

// list has each member list the shards, in several parts at a time.
func (a *audit) list(ctx context.Context, among []*members.Member, blobs []*state.Blob, partSize int) []members.Outcome[struct{}] {
	parts := slices.Collect(slices.Chunk(byPath(blobs), partSize))
	return members.Tell(ctx, among, func(ctx context.Context, m *members.Member) error {
		return fn.Each(ctx, parts, func(ctx context.Context, part *[]shard) error { return a.requireListed(ctx, m, *part) })
	})
}

// requireListed lists only the pages on which the shards should be. Their rows must have been read before the call.
func (a *audit) requireListed(ctx context.Context, m *members.Member, shards []shard) error {
	var page member.Page
	// The page has all that the member holds up to the name last.
	last := ""
	for _, s := range shards {
		if !a.set.Holders(s.blob.Layout).Without(s.blob.Defective()).Has(m.Position) {
			continue
		}
		name := m.Root() + s.path
		for last < name {
			area, _, _ := strings.Cut(s.path, "/")
			err := members.Retrying(ctx, func() (err error) {
				page, err = m.Bucket().List(ctx, m.Root()+area+"/", max(last, name[:len(name)-1]), a.pageLimit)
				return err
			})
			if err != nil {
				return err
			}
			if len(page.Entries) == 0 {
				break
			}
			last = page.Entries[len(page.Entries)-1].Name
		}
		_, found := slices.BinarySearchFunc(page.Entries, name, func(e member.Entry, name string) int { return strings.Compare(e.Name, name) })
		if !found && a.successor != nil {
			found, _ = holds(ctx, a.successor, name) // false if it fails
		}
		if !found && !a.wasCollected(ctx, s.blob) {
			return errVanished
		}
	}
	return nil
}

// wasCollected reports whether a blob in the trash has been condemned since its row was read. In doubt it has not: a needless refill does no harm.
func (a *audit) wasCollected(ctx context.Context, b *state.Blob) bool {
	if !b.Trashed {
		return false
	}
	if isGivenUp(ctx, a.latest.Load(), b.ID) {
		return true
	}
	v, err := a.log.Look(ctx)
	if err != nil {
		return false
	}
	a.latest.Store(v)
	return isGivenUp(ctx, v, b.ID)
}

func isGivenUp(ctx context.Context, v *log.View, id files.ID) bool {
	b, rowErr := v.Blob(ctx, id)
	givenUp, err := v.IsGivenUp(ctx, b)
	return givenUp && errors.Join(rowErr, err) == nil
}
