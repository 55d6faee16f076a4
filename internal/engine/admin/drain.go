package admin

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// A member that is complete when it is replaced is drained. It has the shards of all blobs until then, and its successor gets
// those of the later ones. So the position counts for as long as both keep their terms, and repair copies from one to the other.

// Drained returns the positions whose predecessors still have the terms in which they were complete.
func Drained(ctx context.Context, p *members.Pool, set *members.Set, fills state.Fills) format.Positions {
	var predecessors []*members.Member
	for _, m := range set.Members {
		if predecessor := set.Predecessor(m.Position); predecessor != nil && len(fills[m.Position].Drained) > 0 {
			predecessors = append(predecessors, predecessor)
		}
	}
	return members.PositionsOf(members.Succeeded(members.Tell(ctx, predecessors, func(ctx context.Context, m *members.Member) error {
		status := p.Check(ctx, m)
		if !fills[m.Position].Drains(status.Terms) {
			return status.Refusal()
		}
		return readJoinMark(ctx, p, m, status.Terms[0])
	})))
}

// examineDrains follows the members' own reports.
func (e *examination) examineDrains(ctx context.Context) {
	drained := e.set().At(Drained(ctx, e.Pool, e.set(), e.fills))
	if len(drained) == 0 {
		return
	}
	var blobs []*state.Blob
	err := members.Retrying(ctx, func() (err error) {
		blobs, err = sample(ctx, e.view, e.Pool.Now())
		return err
	})
	if err != nil {
		return // none of them counts
	}
	members.Tell(ctx, drained, func(ctx context.Context, m *members.Member) error {
		fill, r := e.fills[m.Position], e.reports[m]
		earlier := fn.Filter(blobs, func(b *state.Blob) bool { return b.ID.Index() < fill.Joined })
		later := fn.Filter(blobs, func(b *state.Blob) bool { return b.ID.Index() >= fill.Joined })
		a := newAudit(e.Log, e.view, e.set(), shortPage)
		if err := a.requireListed(ctx, m, byPath(later)); err != nil {
			return err
		}
		a.successor = m
		err := a.requireListed(ctx, e.set().Predecessor(m.Position), byPath(earlier))
		r.drains = err == nil && fill.Covers(r.status.Terms) && r.status.Witness
		return err
	})
}

// FormerMember is a bucket that has left the pool.
type FormerMember struct {
	pool.Location
	// Needed is set while its shards are being copied, the log has yet to be handed over, or some blob cannot be decoded. Otherwise its files can be deleted.
	Needed bool `json:"needed"`
}

// Fate names a directory and never the bucket, in which other members and other pools may have prefixes.
func (m FormerMember) Fate() string {
	if m.Needed {
		return m.String() + " is still needed"
	}
	return fmt.Sprintf("%s can go: delete %s in that bucket", m, m.Prefix+format.RootDir)
}

// formerMembers leaves out those whose directories are in use under another name.
func (e *examination) formerMembers(found defects) []FormerMember {
	set := e.set()
	var needed []*members.Member
	if isUnfinished(e.view) {
		// A process that starts from the descriptor before needs a read quorum of its members.
		needed = justLeft(e.view)
	}
	// Reads and repairs turn to every former member when the present ones are not enough.
	wanting := e.totals.Lost > 0
	for p := range found.patterns {
		wanting = wanting || !set.Decodes(p.layout, e.holding().Without(p.defective))
	}
	later := map[int]int{}
	for i, record := range slices.Backward(set.Descriptor.Retired) {
		if wanting || record.Vacated == 0 && later[record.Position] < e.fills[record.Position].Kept {
			needed = append(needed, set.Retired[i])
		}
		later[record.Position]++
	}
	inUse := slices.Concat(set.Members, needed)
	apart := fn.Filter(set.Retired, func(m *members.Member) bool {
		return !slices.ContainsFunc(inUse, func(other *members.Member) bool { return other != m && e.mayContain(m, other) })
	})
	return fn.Map(apart, func(m *members.Member) FormerMember { return FormerMember{m.Location, slices.Contains(needed, m)} })
}

// mayContain reports whether a former member's directory may have another's files, as when a backend was only renamed.
// Two endpoints may lead to one server too. The successor then had data when it joined.
func (e *examination) mayContain(former, other *members.Member) bool {
	d := e.set().Descriptor
	sameServer := d.Backend(former.Backend).Endpoint == d.Backend(other.Backend).Endpoint ||
		slices.ContainsFunc(e.fills[other.Position].Terms, format.Inherited)
	return sameServer && former.Location.Bucket == other.Location.Bucket && strings.HasPrefix(other.Prefix+format.RootDir, former.Prefix+format.RootDir)
}
