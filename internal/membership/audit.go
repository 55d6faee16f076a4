package membership

import (
	"context"
	"errors"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/register"
)

// auditSurveys bounds the keys that one audit looks at closely.
const auditSurveys = 16

// audit looks for files that members which inherited data have lost since their refill:
// where readers have reported some, and in one page of keys. It ends the terms
// of those that have, so that they are refilled again, and returns them.
func (a *Admin) audit(ctx context.Context, v *quorum.View, statuses []quorum.Status, markers []register.PlacedMarker) (losing format.Positions) {
	witnesses := format.Where(statuses, quorum.Status.IsWitness)
	suspects := format.Where(statuses, func(st quorum.Status) bool { return st.Complete && st.Inherited() })
	youngest := time.Duration(math.MaxInt64)
	for _, position := range suspects.List() {
		youngest = min(youngest, statuses[position].Control.Date.Sub(statuses[position].JoinedAt))
	}
	if suspects.Empty() {
		return losing
	}
	// Audits grow rarer as a member proves itself.
	doubtful := a.auditPage(ctx, v, suspects, youngest/100)
	explained := map[uint64]bool{}
	for _, m := range markers {
		explained[m.Hash] = explained[m.Hash] || m.Cause != format.CauseDamage
		if m.Cause == format.CauseDamage && !m.Lacking.And(suspects).Empty() && len(doubtful) < 2*auditSurveys {
			if d, err := a.registers.MarkerDir(ctx, m); err == nil && !slices.Contains(doubtful, d) {
				doubtful = append(doubtful, d)
			}
		}
	}
	for _, d := range doubtful {
		if !explained[d.Hash()] {
			losing = losing.Or(a.losersOf(ctx, v, d, suspects.Without(losing)))
		}
	}
	for _, n := range v.At(losing) {
		a.pool.Options.Logger.Warn("a member has lost files since it was refilled", "member", n.String())
		// Without a read quorum nothing could be refilled.
		if witnesses.Remove(n.Position); witnesses.Count() >= a.pool.ReadQuorum {
			for _, nonce := range statuses[n.Position].Nonces {
				_ = n.Bucket().Delete(ctx, a.pool.JoinMark(n, nonce)) // the keys may only be able to read
			}
		}
	}
	return losing
}

// An auditEnd is when and where an audit of a page ended. The place is not saved if the member refuses it.
type auditEnd struct {
	time  time.Time
	after string
	saved bool
}

// auditPage returns keys of which a suspect lacks some file, unless the last audit was within interval.
func (a *Admin) auditPage(ctx context.Context, v *quorum.View, suspects format.Positions, interval time.Duration) (doubtful []format.Dir) {
	last := a.audited.Load()
	if last != nil && time.Since(last.time) < interval {
		return nil
	}
	// The place is kept on a member, or short-lived processes would all look at the first page.
	keeper := v.At(suspects)[0]
	place := keeper.Root + format.ScrubsDir + format.AuditPlace
	start, _ := member.GetBytes(ctx, keeper.Bucket(), place, member.PageLimit) // without one it starts anew
	after := string(start)
	if last != nil && !last.saved {
		after = last.after
	}
	keys, enough := 0, errors.New("enough for one audit")
	err := a.registers.SurveyAll(ctx, v, format.Span{After: after}, format.Positions{}, func(h *register.Survey) error {
		if len(h.Versions) > 0 {
			newest, asked := h.Versions[0], suspects.And(h.Answered)
			lacked := !asked.Without(newest.Holders).Empty() || slices.ContainsFunc(h.Shards, func(f register.File) bool {
				mayUse := f.Name == newest.OnlySegment().ID || newest.Kind == format.KindMulti
				return mayUse && !asked.Without(f.Holders).Empty()
			})
			if lacked && a.isOwedToAll(ctx, h, newest) {
				doubtful = append(doubtful, h.Dir)
			}
		}
		if after, keys = h.Dir.Past(), keys+1; keys == member.PageLimit || len(doubtful) == auditSurveys {
			return enough
		}
		return nil
	})
	if err == nil {
		after = ""
	} else if !errors.Is(err, enough) {
		return doubtful
	}
	saved := after == string(start) || member.PutBytes(ctx, keeper.Bucket(), place, []byte(after)) == nil
	a.audited.Store(&auditEnd{time.Now(), after, saved})
	return doubtful
}

// losersOf returns the suspects that lack part of a version which their refill must have seen.
func (a *Admin) losersOf(ctx context.Context, v *quorum.View, d format.Dir, suspects format.Positions) (losers format.Positions) {
	h, err := a.registers.SurveyKey(ctx, v, d)
	if err != nil {
		return losers
	}
	current, err := a.registers.Choose(ctx, h)
	if err != nil || current == nil || !current.Decodable {
		return losers
	}
	lacking := suspects.And(h.Answered).Without(current.Whole())
	if lacking.Empty() || !a.isOwedToAll(ctx, h, current) {
		return losers
	}
	for _, position := range lacking.List() {
		if h.Statuses[position].Complete && a.refillSaw(h, current, position) {
			losers.Add(position)
			_, _ = a.registers.PutMarker(ctx, v, format.DamageMarker(d, current.Stamp, position)) // the keys may only be able to read
		}
	}
	return losers
}

// isOwedToAll is false of a version that a sound member may lack with no marker to say so.
func (a *Admin) isOwedToAll(ctx context.Context, h *register.Survey, v *register.Version) bool {
	if !v.Live() || h.Dir.InSpace(format.PartSpace) || h.Dir.HoldsBallots() {
		return false
	}
	pack, err := a.registers.FoldedInto(ctx, h.Dir, v.Head, h.Started)
	return pack == "" && err == nil
}

// refillSaw reports whether any read quorum that a member's refill can have had held the version.
// Otherwise it may be a later write, or one that failed and was out of reach.
func (a *Admin) refillSaw(h *register.Survey, v *register.Version, position int) bool {
	st := h.Statuses[position]
	// The member's own clock may have been behind when it joined. The nonce has the pool's time.
	joined := format.TimeOfID(st.Nonces[0])
	term := min(st.Control.Date.Sub(st.JoinedAt), a.pool.Now().Sub(joined))
	var held format.Positions
	for _, c := range v.Copies {
		if c.Age >= max(term, inFlight) {
			held.Add(c.Position)
		}
	}
	noWitnesses := format.Where(h.Statuses, func(other quorum.Status) bool {
		return len(other.Nonces) > 0 && joined.Sub(format.TimeOfID(other.Nonces[0])) < quorum.MaxSkew
	})
	return !held.Empty() && h.View.All().Without(noWitnesses).Without(held).Count() < a.pool.ReadQuorum
}

const (
	// namedLosses is how many lost objects Health names.
	namedLosses = 5
	// checkedLosses bounds those that it can find overwritten or deleted in one call.
	checkedLosses = 50
)

// countLost names the first lost objects, with Go's escapes, and clears the markers
// of some that have been overwritten or deleted. It returns the markers that stand.
func (a *Admin) countLost(ctx context.Context, markers []register.PlacedMarker, health *Health) map[uint64]format.Stamp {
	losses := slices.DeleteFunc(slices.Clone(markers), func(m register.PlacedMarker) bool { return m.Cause != format.CauseLoss })
	// Those after the named ones take turns, or a few that stay would keep the rest counted.
	if len(losses) > checkedLosses {
		turn := namedLosses + int(format.Random64()%uint64(len(losses)-namedLosses))
		losses = slices.Concat(losses[:namedLosses], losses[turn:], losses[namedLosses:turn])
	}
	_ = fn.Each(ctx, losses[:min(len(losses), checkedLosses)], a.checkLoss) // it never fails
	lost := map[uint64]format.Stamp{}
	for _, m := range losses {
		if _, counted := lost[m.Hash]; counted || len(m.Holders) == 0 {
			continue
		}
		names := a.NamesLost(ctx, m.Dir, m.Dir.Describe())
		lost[m.Hash], health.Lost = m.Stamp, health.Lost+len(names)
		for _, name := range names {
			if quoted := strconv.Quote(name); m.Dir != "" && len(health.LostNames) < namedLosses {
				health.LostNames = append(health.LostNames, quoted[1:len(quoted)-1])
			}
		}
	}
	return lost
}

// NamesLost names what is lost with a key: the objects in a pack, and otherwise the key, by its own name.
func (a *Admin) NamesLost(ctx context.Context, d format.Dir, own string) []string {
	if d.InSpace(format.PackSpace) && a.InPack != nil {
		if keys, err := a.InPack(ctx, d); err == nil {
			return fn.Map(keys, format.Key.String)
		}
	}
	return []string{own}
}

// checkLoss finds a marker's key. If a newer version has settled it removes the marker, which then has no holders.
func (a *Admin) checkLoss(ctx context.Context, m *register.PlacedMarker) (err error) {
	if m.Dir, err = a.registers.MarkerDir(ctx, *m); err != nil {
		return nil
	}
	if top, err := a.registers.Newest(ctx, m.Dir); err == nil && top.Outranks(m.Stamp) && !top.SameVersion(m.Stamp) {
		if r, err := a.registers.Read(ctx, m.Dir); err == nil && !r.Unsettled && !top.Outranks(r.Stamp) {
			_ = a.registers.RemoveMarker(ctx, *m) // the keys may only be able to read
			m.Holders = nil
		}
	}
	return nil
}
