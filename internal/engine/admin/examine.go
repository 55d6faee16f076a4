package admin

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine"
	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

const (
	// No file of a view that is older than arrivalTime is still on its way to a member.
	arrivalTime = time.Minute
	// secondLook is the longest wait for those of a younger one. A job's patience would hold up every edit after an outage.
	secondLook = 3 * time.Second
)

// An examination is all that Health asks of the members.
type examination struct {
	*engine.Engine
	// view is nil if the log cannot be read, and err then says why.
	view   *log.View
	err    error
	voters members.Voters
	// reports has one for each voter.
	reports map[*members.Member]*report

	// These rows are the view's.
	totals state.Totals
	fills  state.Fills
	upkeep state.Upkeep
}

// A report is what one member showed. Only one that has joined is asked more than its status.
type report struct {
	status  members.Status
	probe   probe
	readErr error
	// filled is set if the log has it complete in its present term.
	filled bool
	// drains is set if it is being refilled, and its predecessor has what it lacks.
	drains bool
	// bare is set if it has no ballast, and would not take any.
	bare bool
	// gaps counts the entries and tables that it lacks, unless gapsErr says why that is unknown.
	gaps    int
	gapsErr error
	// lostShards is set if it was seen to lack a shard that the log says it has.
	lostShards bool
}

func examine(ctx context.Context, of *engine.Engine) *examination {
	e := &examination{Engine: of, reports: map[*members.Member]*report{}}
	v, err := e.Log.Look(ctx)
	if err == nil {
		e.voters = v.Voters
		err = e.readRows(ctx, v)
	} else {
		e.voters = members.Voters{e.Pool.Newest()}
	}
	e.err = err
	var group sync.WaitGroup
	for _, m := range e.voters.Members() {
		r := new(report)
		e.reports[m] = r
		group.Go(func() { e.examineMember(ctx, m, r) })
	}
	group.Wait()
	if e.view != nil {
		e.examineDrains(ctx)
	}
	// A process that only looks would else never learn of an edit.
	e.Pool.FollowPublished(ctx, e.voters.Members())
	return e
}

// readRows makes v the examination's view, if it succeeds.
func (e *examination) readRows(ctx context.Context, v *log.View) error {
	totals, totalsErr := v.Totals(ctx)
	fills, fillsErr := v.Fills(ctx)
	upkeep, upkeepErr := v.Upkeep(ctx)
	if err := errors.Join(totalsErr, fillsErr, upkeepErr); err != nil {
		return err
	}
	e.view, e.totals, e.fills, e.upkeep = v, totals, fills, upkeep
	return nil
}

// examineMember changes only the report.
func (e *examination) examineMember(ctx context.Context, m *members.Member, r *report) {
	r.status = check(ctx, e.Pool, m)
	if !r.status.Joined() {
		return
	}
	fill := e.fills[m.Position]
	r.filled = fill.Covers(r.status.Terms) && !fill.Refilling && (r.status.Witness || r.status.Lagging)
	// None of these failures puts the member out of reach.
	var group sync.WaitGroup
	defer group.Wait()
	group.Go(func() { r.readErr = readJoinMark(ctx, e.Pool, m, r.status.Terms[0]) })
	group.Go(func() { r.probe = probeMember(ctx, e.Pool, m) })
	if !r.status.Witness {
		return
	}
	// A full member may still take the empty probe. Whether it takes data shows only if it is offered its ballast.
	r.bare = len(e.Pool.Roomy(ctx, []*members.Member{m}, members.Any(1), e.Blobs.Options.BallastSize)) == 0
	if e.view == nil {
		return
	}
	listing, cancel := context.WithTimeout(ctx, e.Pool.Options.Timeout+e.Pool.Patience())
	defer cancel()
	r.gaps, r.gapsErr = e.countGaps(listing, m)
	if r.filled {
		r.lostShards, _ = LacksShards(listing, e.Log, e.view, m, e.Pool.Now(), false) // a sample that fails is left to the next
	}
}

// countGaps looks twice if the files that are missing may be on their way.
func (e *examination) countGaps(ctx context.Context, m *members.Member) (count int, _ error) {
	list := func() error {
		gaps, err := e.Log.Missing(ctx, e.view, m)
		count = gaps.Count()
		return err
	}
	err := members.Retrying(ctx, list)
	if err != nil || count == 0 || e.Pool.Now().Sub(e.view.Time()) > arrivalTime {
		return count, err
	}
	if err := fn.Sleep(ctx, min(e.Pool.Patience(), secondLook)); err != nil {
		return count, err
	}
	err = members.Retrying(ctx, list)
	return count, err
}

func (e *examination) set() *members.Set { return e.voters.Newest() }

// where returns the positions whose members' reports match.
func (e *examination) where(match func(*report) bool) format.Positions {
	return e.set().Where(func(m *members.Member) bool { return match(e.reports[m]) })
}

// meets reports whether the voters whose reports match are enough.
func (e *examination) meets(need members.Need, match func(*report) bool) bool {
	return need.Met(fn.Filter(e.voters.Members(), func(m *members.Member) bool { return match(e.reports[m]) }))
}

// filled are the positions that serve their shard of every blob, but for those whose rows say otherwise.
func (e *examination) filled() format.Positions {
	return e.where(func(r *report) bool { return r.filled && !r.refusesReads() })
}

// holding are the filled positions, and those whose predecessors make up for them.
func (e *examination) holding() format.Positions {
	return e.filled().Or(e.where(func(r *report) bool { return r.drains && !r.refusesReads() }))
}

// layouts are the target and those of the other codes that have blobs in use.
func (e *examination) layouts() []format.LayoutID {
	ids := []format.LayoutID{e.set().Target.ID}
	for id, counts := range e.totals.ByCode {
		if counts.Blobs > 0 && id != ids[0].Code {
			ids = append(ids, format.LayoutID{Code: id})
		}
	}
	return ids
}

// decodes reports whether some members give every complete blob.
func (e *examination) decodes(among format.Positions) bool {
	return !slices.ContainsFunc(e.layouts(), func(id format.LayoutID) bool { return !e.set().Decodes(id, among) })
}

// refusesReads is false for a member that was wiped just now, which the next check shows.
func (r *report) refusesReads() bool {
	return !fault.IsAnswer(r.readErr) && !errors.Is(r.readErr, member.ErrNoBucket)
}

func (r *report) lags() bool { return r.status.Lagging || r.probe.lagging }

func (r *report) isWitness() bool { return r.status.Witness && !r.lags() }

func (r *report) takesEntries() bool { return r.isWitness() && !r.probe.refusesWrites() }

func (r *report) takesShards() bool { return r.status.Joined() && !r.probe.refusesWrites() && !r.bare }

func (r *report) hasWholeLog() bool { return r.isWitness() && r.gaps == 0 && r.gapsErr == nil }

// describe names the worst that is wrong with a member.
func (e *examination) describe(m *members.Member) MemberHealth {
	r := e.reports[m]
	h := Describe(m.Position, m.Slot, r.status)
	h.Leaving = !e.set().Target.Positions.Has(m.Position)
	switch {
	case r.refusesReads():
		h.State, h.Detail = StateUnreadable, "it refuses reads: "+member.Words(r.readErr)
	case r.lags():
		h.State, h.Detail = StateLagging, fault.ErrLagging.Error()
	case r.probe.refusesWrites():
		h.State, h.Detail = StateReadOnly, "it refuses writes: "+member.Words(r.probe.writeErr)
	case r.bare:
		h.State, h.Detail = StateReadOnly, "it has no room for new data"
	case h.State != StateHealthy || e.view == nil:
	case r.drains:
		h.State, h.Detail = StateRebuilding, fmt.Sprintf("shards are being copied from %s, which still counts", e.set().Predecessor(m.Position))
	case !r.filled:
		h.State, h.Detail = StateRebuilding, "shards are being rebuilt"
	case e.totals.Behind[m.Position] > 0 || r.lostShards:
		h.State, h.Detail = StateBehind, "it lacks some shards"
	case r.gaps > 0:
		h.State, h.Detail = StateBehind, "it lacks some of the log"
	}
	return h
}
