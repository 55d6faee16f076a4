package repair

import (
	"context"
	"errors"
	"slices"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/register"
)

// updateMarkers leaves a marker that names who still lacks the key, or none.
// Members that others are refilling need no new one.
func (j *keyRepair) updateMarkers(ctx context.Context) error {
	h := j.h
	spent := fn.Filter(h.Markers, func(m register.PlacedMarker) bool {
		return m.Cause == format.CauseWrite && j.Registers.Spent(m, j.current)
	})
	if away := j.View.All().Without(h.Answered); j.current == nil && !away.Empty() && j.View.Format >= 2 && h.Dir.InSpace(format.ObjectSpace) {
		// Those that are away may have the write, and its marker keeps the horizon beneath it.
		for _, m := range spent {
			if err := j.Registers.ReplaceMarkers(ctx, j.View, []register.PlacedMarker{m}, format.Marker{Dir: h.Dir, Stamp: m.Stamp}, away); err != nil {
				return err
			}
		}
		spent = nil
	}
	if j.nothingToKeep() {
		return j.Registers.ReplaceMarkers(ctx, j.View, append(spent, j.damageMarkers()...), format.Marker{Dir: h.Dir}, format.Positions{})
	}
	// A marker's names may be those of another version, so it stays until all members are seen to have this one.
	var suspected format.Positions
	if len(spent) > 0 {
		suspected = j.View.All()
	}
	for _, position := range h.Answered.List() {
		if j.statuses[position].Complete || j.Members.Has(position) && !j.refused.Has(position) {
			suspected.Add(position)
		}
	}
	next := format.Marker{Dir: h.Dir, Stamp: j.current.Stamp}
	return j.Registers.ReplaceMarkers(ctx, j.View, spent, next, suspected.Without(j.current.Whole()))
}

// copyMarkers gives a second copy back to the markers that lost one with a wiped member.
// No walk finds what a member lacks while that is away, so only they can tell of it.
func (m *Repairer) copyMarkers(ctx context.Context) error {
	away := m.View.All().Without(format.Where(m.statuses, quorum.Status.Joined))
	if !m.Refilling() || away.Empty() {
		return nil
	}
	return m.Each(ctx, func(ctx context.Context, visit func(*register.Survey) error) error {
		return m.walkMarkers(ctx, func(markers []register.PlacedMarker) error { return visit(&register.Survey{Markers: markers}) })
	}, func(h *register.Survey) (err error) {
		for _, lone := range h.Markers {
			if len(lone.Holders) > 1 || lone.Cause == format.CauseLoss || lone.Lacking.And(away).Empty() {
				continue
			}
			if lone.Dir, err = m.Registers.MarkerDir(ctx, lone); err == nil {
				_, err = m.Registers.PutMarker(ctx, m.View, lone.Marker)
			}
			if !quorum.IsAnswer(err) {
				return err
			}
		}
		return nil
	})
}

func (j *keyRepair) damageMarkers() []register.PlacedMarker {
	return slices.DeleteFunc(slices.Clone(j.h.Markers), func(m register.PlacedMarker) bool { return m.Cause == format.CauseWrite })
}

// updateDamage reports bad copies that are still there, which no listing would
// show, and removes the reports about those that are now known to be good.
func (j *keyRepair) updateDamage(ctx context.Context, verified format.Positions) (err error) {
	for _, position := range j.outcome.Struck.Without(j.current.Whole()).List() {
		if !slices.ContainsFunc(j.damageMarkers(), func(m register.PlacedMarker) bool { return m.Cause == format.CauseDamage && m.Lacking.Has(position) }) {
			_, markerErr := j.Registers.PutMarker(ctx, j.View, format.DamageMarker(j.h.Dir, j.current.Stamp, position))
			err = errors.Join(err, markerErr)
		}
	}
	good := verified.And(j.current.Whole())
	for _, m := range j.damageMarkers() {
		found := m.Cause == format.CauseLoss && (!m.Stamp.SameVersion(j.current.Stamp) || j.decodableFrom(good))
		if j.obsolete || found || m.Cause == format.CauseDamage && m.Lacking.Without(good).Empty() {
			err = errors.Join(err, j.Registers.RemoveMarker(ctx, m))
		}
	}
	return err
}

// recordLoss follows a failure to decode the current version. It reports whether
// that is lost, rather than out of reach, and if so says that on every member in
// place of the key's other markers.
func (j *keyRepair) recordLoss(ctx context.Context) (lost bool, err error) {
	var markers []register.PlacedMarker
	err = j.Registers.WalkMarkers(ctx, j.View, format.MarkersBetween(j.h.Dir.Hash(), j.h.Dir.Hash()), format.Positions{}, func(found []register.PlacedMarker) error {
		markers = found
		return nil
	})
	if err != nil {
		return false, err
	}
	isLoss := func(m register.PlacedMarker) bool {
		return m.Cause == format.CauseLoss && m.Stamp.SameVersion(j.current.Stamp)
	}
	loss := format.Marker{Dir: j.h.Dir, Hash: j.h.Dir.Hash(), Stamp: j.current.Stamp, Cause: format.CauseLoss, Lacking: j.View.All().Without(j.current.Whole())}
	var holders format.Positions
	if i := slices.IndexFunc(markers, isLoss); i >= 0 {
		loss.Stamp, loss.Lacking, holders = markers[i].Stamp, markers[i].Lacking, quorum.PositionsOf(markers[i].Holders)
	} else if quorum.FirstFailure(j.verdicts) != nil || slices.ContainsFunc(j.View.At(j.View.All().Without(j.h.Answered)), func(n *quorum.Member) bool { return j.mayHold(ctx, n) }) {
		return false, nil
	}
	written := quorum.TellAll(ctx, j.Pool, j.View.At(j.h.Answered.Without(holders)), func(ctx context.Context, n *quorum.Member) error {
		return member.PutBytes(ctx, n.Bucket(), n.Root+format.PendingDir+loss.Name(), []byte(loss.Dir))
	})
	if holders.Empty() && len(quorum.Succeeded(written)) == 0 {
		return false, quorum.FirstFailure(written)
	}
	for _, m := range markers {
		if m.Name() != loss.Name() && (m.Cause != format.CauseWrite || j.Registers.Spent(m, j.current)) {
			err = errors.Join(err, j.Registers.RemoveMarker(ctx, m))
		}
	}
	return true, err
}

// mayHold reports whether a member that was left out of the key's listing could
// help to decode it. One that looks wiped may have been restored from a backup.
func (j *keyRepair) mayHold(ctx context.Context, n *quorum.Member) bool {
	return !j.statuses[n.Position].Empty() || slices.ContainsFunc([]string{format.RecordsDir + string(j.h.Dir), format.ShardsDir + string(j.current.Home)}, func(prefix string) bool {
		name, err := quorum.FirstData(ctx, n.Bucket(), n.Root+prefix)
		return name != "" || err != nil && !errors.Is(err, member.ErrNoBucket)
	})
}

// unlessPacked returns the failure to decode the current version, or nil if that is no longer needed.
func (j *keyRepair) unlessPacked(ctx context.Context, failure error) error {
	if pack, err := j.Registers.FoldedInto(ctx, j.h.Dir, j.current.Head, j.h.Started); err != nil {
		return err
	} else if pack == "" {
		return failure
	}
	j.obsolete, j.current.Present, j.outcome.Doubtful = true, nil, false
	return nil
}
