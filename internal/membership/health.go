package membership

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/register"
)

// MemberHealth is one member's state.
type MemberHealth struct {
	Position int
	pool.Slot
	State  quorum.State
	Detail string
	// holding is the state by what the member holds, even if it refuses writes or its listings lag.
	holding quorum.State
}

// Describe gives a member's state as a check found it.
func Describe(position int, slot pool.Slot, st quorum.Status) MemberHealth {
	state, detail := st.State()
	return MemberHealth{position, slot, state, detail, state}
}

// Health is a pool's state.
type Health struct {
	ID    string
	Epoch uint64
	// Members are by position.
	Members []MemberHealth
	// Readable: complete objects can be read. Writable: a write quorum answers.
	Readable, Writable bool
	// Tolerance is how many more losses complete objects are sure to survive.
	Tolerance int
	// Incomplete counts the keys that were written to too few members or have
	// known damage. IncompleteAtLeast is set if counting was cut short.
	Incomplete        int
	IncompleteAtLeast bool
	// Lost counts the keys that cannot be decoded even with every member up, and LostNames names the first few.
	Lost      int
	LostNames []string
	// Warnings tell of a forked descriptor, of markers that cannot be listed, and of garbage that the last collection had to leave.
	Warnings []string
	// LastScrub is when scrubs had last been through every key, and OldestVerification when
	// the copy that has waited longest was read. Both are zero until all have been.
	LastScrub, OldestVerification time.Time
	// Usage is from the last collection, or nil if there was none.
	Usage *format.Usage
}

const (
	// countedMarkers bounds the markers that Health lists on each member.
	countedMarkers = 5 * member.PageLimit
	// A marker that names nobody belongs to a write in flight until it is inFlight old.
	inFlight = 10 * time.Second
	// inquiries bounds the older such markers that Health looks into.
	inquiries = 16
)

// Health tries every member: it lists, reads and writes. It takes no longer than ctx and the member timeout allow.
func (a *Admin) Health(ctx context.Context) Health {
	for {
		v := a.pool.View()
		health := a.health(ctx, v)
		if a.pool.LeaveDeadEnd(v); a.pool.View() == v || ctx.Err() != nil {
			return health
		}
	}
}

func (a *Admin) health(ctx context.Context, v *quorum.View) Health {
	asked := a.pool.Instant()
	reports := a.examine(ctx, v)
	statuses := fn.Map(reports, func(r memberReport) quorum.Status { return r.status })
	health := Health{ID: a.pool.ID, Epoch: v.Epoch, Warnings: a.pool.Forks()}
	health.IncompleteAtLeast = slices.ContainsFunc(reports, func(r memberReport) bool { return r.markers.More || r.markersErr != nil })
	if i := slices.IndexFunc(reports, func(r memberReport) bool { return r.markersErr != nil }); i >= 0 {
		health.Warnings = append(health.Warnings, fmt.Sprintf("%s does not list its markers in time, so incomplete objects may go uncounted; "+
			"if it keeps versions, a collection removes the delete markers that slow it", reports[i].Member))
	}
	markers := a.mergeMarkers(reports, asked)
	behind := a.countIncomplete(ctx, v, markers, &health)
	losing := a.audit(ctx, v, statuses, markers)
	health.Members = fn.Map(reports, func(r memberReport) MemberHealth { return r.describe(behind.Has(r.Position), losing.Has(r.Position)) })

	writers := format.Where(statuses, quorum.Status.Joined).Without(format.Where(reports, memberReport.refusesWrites))
	witnesses := format.Where(statuses, quorum.Status.IsWitness).Without(format.Where(reports, memberReport.lags))
	complete := format.Where(statuses, quorum.Status.IsComplete).Without(losing).Without(format.Where(reports, memberReport.refusesReads))
	health.Writable = writers.Count() >= a.pool.WriteQuorum && witnesses.Count() >= a.pool.ReadQuorum
	health.Readable = witnesses.Count() >= a.pool.ReadQuorum && a.pool.Code.Recoverable(complete.List())
	health.Tolerance = max(0, a.pool.Code.D()-1-(a.pool.N-complete.And(witnesses).Count()))
	a.addUpkeep(ctx, v, complete, &health)
	return health
}

// mergeMarkers returns the markers of all members, by name.
func (a *Admin) mergeMarkers(reports []memberReport, asked quorum.Instant) []register.PlacedMarker {
	byName := map[string]register.PlacedMarker{}
	for _, report := range reports {
		page := report.markers
		for _, entry := range page.Entries {
			name := entry.Name[len(report.Root+format.PendingDir):]
			parsed, ok := format.ParseMarker(name)
			if !ok {
				continue
			}
			m := byName[name]
			m.Marker, m.Holders = parsed, append(m.Holders, report.Member)
			if age := page.Date.Sub(entry.Modified); a.pool.Timely(page.Date, asked) {
				m.Age = max(m.Age, age)
			} else {
				// Old enough to be looked into, but never to be given up.
				m.Age = max(m.Age, min(age, register.CommitTimeout))
			}
			byName[name] = m
		}
	}
	return fn.Map(slices.Sorted(maps.Keys(byName)), func(name string) register.PlacedMarker { return byName[name] })
}

// countIncomplete reads the markers, and returns the members that they show to be behind.
func (a *Admin) countIncomplete(ctx context.Context, v *quorum.View, markers []register.PlacedMarker, health *Health) (behind format.Positions) {
	incomplete, lost := map[uint64]format.Positions{}, a.countLost(ctx, markers, health)
	var orphaned []register.PlacedMarker
	for _, m := range markers {
		switch at, isLost := lost[m.Hash]; {
		case m.Cause == format.CauseLoss || isLost && at.SameVersion(m.Stamp):
		case !m.Lacking.Empty():
			incomplete[m.Hash] = incomplete[m.Hash].Or(m.Lacking)
		case m.Age > inFlight:
			orphaned = append(orphaned, m)
		}
	}
	// They take turns, or markers that cannot be removed would keep the others waiting.
	turn := format.Random64() % uint64(len(orphaned)+1)
	for i, m := range slices.Concat(orphaned[turn:], orphaned[:turn]) {
		if i >= inquiries || ctx.Err() != nil {
			incomplete[m.Hash] = incomplete[m.Hash].Or(m.Lacking)
		} else if lacking, err := a.inquire(ctx, v, m); err != nil || !lacking.Empty() {
			incomplete[m.Hash] = incomplete[m.Hash].Or(lacking)
		}
	}
	health.Incomplete = len(incomplete)
	for _, lacking := range incomplete {
		behind = behind.Or(lacking)
	}
	return behind
}

// inquire finds out who lacks the write of a writer that died, and puts the answer in the marker.
func (a *Admin) inquire(ctx context.Context, v *quorum.View, m register.PlacedMarker) (lacking format.Positions, err error) {
	if m.Dir, err = a.registers.MarkerDir(ctx, m); quorum.IsAnswer(err) && err != nil {
		return lacking, a.registers.RemoveMarker(ctx, m)
	} else if err != nil {
		return lacking, err
	}
	h, err := a.registers.SurveyKey(ctx, v, m.Dir)
	if err != nil {
		return lacking, err
	}
	current, err := a.registers.Choose(ctx, h)
	if err != nil {
		return lacking, err
	}
	// With no record in sight, those that are away may still have the write.
	if lacking = v.All().Without(h.Answered); current != nil {
		lacking = v.All().Without(current.Whole())
	}
	if a.registers.Spent(m, current) {
		_ = a.registers.ReplaceMarkers(ctx, v, []register.PlacedMarker{m}, m.Marker, lacking) // the keys may only be able to read
	}
	return lacking, nil
}

// addUpkeep reads what scrubs and collections have left on the complete members.
func (a *Admin) addUpkeep(ctx context.Context, v *quorum.View, complete format.Positions, health *Health) {
	upkeep := a.upkeep.Read(ctx, quorum.Preferred(v.At(complete)), 2)
	stretches := upkeep.Stretches(a.pool.Now())
	var times []time.Time
	for _, group := range a.pool.Code.Groups() {
		members := format.SetOf(group, func(position int) int { return position })
		// A member that is away does not hold up its group, but a group that is away has not been verified.
		for _, piece := range format.Timeline(stretches, cmp.Or(members.And(complete), members), format.Span{}) {
			times = append(times, piece.Time)
		}
	}
	health.OldestVerification, health.Usage = slices.MinFunc(times, time.Time.Compare), upkeep.Usage
	health.LastScrub = slices.MaxFunc([]time.Time{upkeep.Scrubbed, health.OldestVerification}, time.Time.Compare)
	health.Warnings = append(health.Warnings, fn.Map(upkeep.Waiting, func(w format.Waiting) string { return "the last collection left " + w.String() })...)
}
