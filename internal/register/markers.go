package register

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/quorum"
)

// A PlacedMarker is a marker and where it is.
type PlacedMarker struct {
	format.Marker
	Holders []*quorum.Member
	// Age is by its holders' clocks, and zero if those are in doubt.
	Age time.Duration
}

// PutMarker writes a marker. One that names members goes to two groups, so that the
// next outage does not hide who missed the last.
func (rs *Registers) PutMarker(ctx context.Context, v *quorum.View, m format.Marker) (PlacedMarker, error) {
	return rs.putMarker(ctx, v, m, !m.Lacking.Empty())
}

func (rs *Registers) putMarker(ctx context.Context, v *quorum.View, m format.Marker, twice bool) (PlacedMarker, error) {
	m.Hash = m.Dir.Hash()
	start := int(m.Hash % uint64(rs.Pool.N))
	candidates := slices.DeleteFunc(slices.Concat(v.Members[start:], v.Members[:start]), func(n *quorum.Member) bool { return !n.Status().Joined() })
	ranks := make([]quorum.Rank, rs.Pool.N)
	for _, n := range candidates {
		ranks[n.Position] = n.Rank()
	}
	slices.SortStableFunc(candidates, func(a, b *quorum.Member) int { return int(ranks[a.Position] - ranks[b.Position]) })
	need := 1
	if twice {
		elsewhere := slices.IndexFunc(candidates, func(n *quorum.Member) bool {
			return n.Group != candidates[0].Group && ranks[n.Position] == quorum.RankGood
		})
		if elsewhere > 0 {
			need, candidates[1], candidates[elsewhere] = 2, candidates[elsewhere], candidates[1]
		}
	}
	// A request that failed or was overtaken may have left a copy too.
	asked := make(chan *quorum.Member, quorum.Attempts*len(candidates))
	answers, err := quorum.Gather(ctx, rs.Pool, candidates, quorum.Demand{Need: need}, func(ctx context.Context, n *quorum.Member) (struct{}, error) {
		asked <- n
		return struct{}{}, member.PutBytes(ctx, n.Bucket(), n.Root+format.PendingDir+m.Name(), []byte(m.Dir))
	})
	if len(answers) == 0 {
		return PlacedMarker{}, err
	}
	var holders format.Positions
	for len(asked) > 0 {
		holders.Add((<-asked).Position)
	}
	return PlacedMarker{Marker: m, Holders: v.At(holders)}, nil
}

// ReplaceMarkers replaces markers by one that names those still lacking, or by none. That one
// is in place before any other goes, and of a later generation than they: otherwise two
// processes could each keep the marker that the other removes.
func (rs *Registers) ReplaceMarkers(ctx context.Context, v *quorum.View, old []PlacedMarker, next format.Marker, lacking format.Positions) error {
	next.Lacking, next.Cause, next.Hash = lacking, format.CauseWrite, next.Dir.Hash()
	old = slices.SortedFunc(slices.Values(old), func(a, b PlacedMarker) int {
		return cmp.Or(b.Generation()-a.Generation(), strings.Compare(a.Name(), b.Name()))
	})
	latest := -1
	if len(old) > 0 {
		latest = old[0].Generation()
	}
	// While an earlier generation cannot be removed, naming fewer members would only add another.
	stuck := func(m PlacedMarker) bool {
		return m.Stamp.SameVersion(next.Stamp) && 0 <= m.Generation() && m.Generation() < latest
	}
	if slices.ContainsFunc(old, stuck) && lacking.Without(old[0].Lacking).Empty() {
		next.Lacking = old[0].Lacking
	}
	switch {
	case lacking.Empty():
	case latest >= 0 && old[0].Name() == next.InGeneration(latest).Name():
		old = old[1:]
	default:
		if _, err := rs.PutMarker(ctx, v, next.InGeneration(latest+1)); err != nil {
			return err
		}
	}
	return fn.Each(ctx, old, func(ctx context.Context, m *PlacedMarker) error { return rs.RemoveMarker(ctx, *m) })
}

func (rs *Registers) RemoveMarker(ctx context.Context, m PlacedMarker) error {
	return quorum.OnEach(ctx, rs.Pool, m.Holders, func(ctx context.Context, n *quorum.Member) error {
		return member.Retract(ctx, n.Bucket(), n.Root+format.PendingDir+m.Name())
	})
}

// ReportDamage tells repair about a member's bad copy of a record or shard. A
// copy that is merely absent may be on its way, so stillAbsent looks for it again.
func (rs *Registers) ReportDamage(n *quorum.Member, d format.Dir, h format.Head, stillAbsent func(context.Context) bool) {
	m, began := format.DamageMarker(d, h.Stamp, n.Position), rs.Pool.Instant()
	if last, ok := rs.reported.Get(m.Name()); ok && time.Since(last) < 10*time.Second || rs.Pool.Salvaging.Load() {
		return
	}
	rs.reported.Add(m.Name(), time.Now())
	rs.Pool.Background.Go(func() {
		ctx := rs.Pool.Lifetime
		if stillAbsent != nil {
			if fn.Sleep(ctx, rs.Pool.HedgeDelay()) != nil || !rs.Pool.Check(ctx, n).Complete || !stillAbsent(ctx) {
				return
			}
			if pack, _ := rs.FoldedInto(ctx, d, h, began); pack != "" {
				return
			}
		}
		rs.Pool.Options.Observer.Damage(n.Position)
		rs.Pool.Options.Logger.Warn("a member has a damaged or missing copy", "member", n.String(), "object", d.Describe())
		if _, err := rs.PutMarker(ctx, rs.Pool.View(), m); err != nil {
			rs.Pool.Options.Logger.Warn("the damage is left for scrub to find", "error", err)
		}
	})
}

// MarkerDir fetches the directory that a marker is about.
func (rs *Registers) MarkerDir(ctx context.Context, m PlacedMarker) (format.Dir, error) {
	var err error
	for _, n := range m.Holders {
		var raw []byte
		err = quorum.Retrying(ctx, n, func() (err error) {
			raw, err = member.GetBytes(ctx, n.Bucket(), n.Root+format.PendingDir+m.Name(), format.MaxMarkerSize)
			return err
		})
		if d := format.Dir(raw); err == nil && d.Valid() && d.Hash() == m.Hash {
			return d, nil
		} else if err == nil {
			err = fmt.Errorf("%w marker", format.ErrDamaged)
		}
	}
	return "", err
}

// Spent reports whether a marker's writer can add nothing to a later survey: its
// record or a newer one is current, or it gave up long ago.
func (rs *Registers) Spent(m PlacedMarker, current *Version) bool {
	if !m.Lacking.Empty() {
		m.Stamp.Reviser = 0 // it has the generation
	}
	return current != nil && !m.Stamp.Outranks(current.Stamp) || m.Age > 2*CommitTimeout
}

// WalkMarkers visits the markers in a span, one key's at a time.
func (rs *Registers) WalkMarkers(ctx context.Context, v *quorum.View, span format.Span, steady format.Positions, visit func([]PlacedMarker) error) error {
	merged := rs.newMerger(newCoverage(v), format.PendingDir, "", span, steady)
	for {
		merged.coverage.Respondents = merged.page
		first, err := merged.peek(ctx)
		if err != nil || first == nil {
			return err
		}
		d, name := first.dir, first.Name
		files, err := merged.takeWhile(ctx, func(f *File) bool { return f.dir == d && format.SegmentFamily(f.Name) == format.SegmentFamily(name) })
		if err != nil {
			return err
		}
		markers := make([]PlacedMarker, len(files))
		for i, f := range files {
			markers[i].Marker, _ = format.ParseMarker(string(f.dir) + f.Name) // the merger passes no others
			markers[i].Holders = v.At(f.Holders)
			for _, held := range f.Copies {
				if merged.coverage.Timely.Has(held.Position) {
					markers[i].Age = max(markers[i].Age, held.Age)
				}
			}
		}
		if err := visit(markers); err != nil {
			return err
		}
	}
}
