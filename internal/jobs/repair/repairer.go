package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/crew"
)

// A Repairer brings some members up to date. Repair and scrub each use one. Once it has started, Mend is safe for concurrent use.
type Repairer struct {
	*crew.Crew
	*ledger
	// Share has this worker's blobs.
	Share format.Share
	// Set and Fills are from when it started. Of the Scope that it was given, it writes to the Members.
	Set            *members.Set
	Fills          state.Fills
	Scope, Members format.Positions
	// Verification is guarded by Update.
	Verification Verification

	admin   *admin.Admin
	options Options
	// complete are the members that were so when it started.
	complete format.Positions
	// drained are the members whose predecessors had their shards when it started.
	drained format.Positions
	// unjoined is why some member could not be taken into service.
	unjoined error
	// struck has the damaged shards that were counted lately, since one that cannot be replaced is met again.
	struck *lru.Cache[shardID, bool]
}

type shardID struct {
	blob     files.ID
	position int
}

// Verification is what a run has found by reading copies in order to check them.
type Verification struct {
	BytesVerified int64 `json:"bytesVerified"`
	// Damaged counts each member's copy, and DamagedOn names the members that held them.
	Damaged   int64    `json:"damaged"`
	DamagedOn []string `json:"damagedOn,omitempty"`
}

// New does no I/O.
func New(a *admin.Admin, options Options) *Repairer {
	options.Workers = cmp.Or(options.Workers, 1)
	c := crew.New(crew.Options{Concurrency: options.Concurrency, BytesPerSecond: options.BytesPerSecond, Progress: options.Progress, Logger: options.Logger})
	return &Repairer{Crew: c, ledger: &ledger{log: a.Log}, admin: a, options: options, struck: fn.NewCache[shardID, bool](1 << 14)}
}

// Start checks the members. Unless it is a catch-up, it takes the empty ones into service.
func (r *Repairer) Start(ctx context.Context) error {
	worker, workers := r.options.Worker, r.options.Workers
	if worker < 0 || worker >= workers {
		return fmt.Errorf("%w: worker %d of %d: count workers from 0", format.ErrInvalid, worker, workers)
	}
	r.Share = format.Share{Worker: worker, Workers: workers}
	v, err := r.admin.Log.Look(ctx)
	if err != nil {
		return r.explain(err)
	}
	r.Set = v.Set()
	r.Scope = r.Set.Where(func(m *members.Member) bool { return r.options.Group == "" || m.Group == r.options.Group })
	if r.Scope.Empty() {
		return fmt.Errorf("%w: group %q: the pool has %q", format.ErrInvalid, r.options.Group, v.Descriptor().Groups)
	}
	if !r.options.PendingOnly {
		r.join(ctx, r.check(ctx))
	}
	statuses, err := r.recordTerms(ctx)
	if err != nil {
		return err
	}
	r.Members = r.Scope.And(statuses.Where(members.Status.Joined))
	r.drained = admin.Drained(ctx, r.admin.Pool, r.Set, r.Fills)
	for _, m := range r.Set.Members {
		status, fill := statuses[m.Position], r.Fills[m.Position]
		if fill.Covers(status.Terms) && !fill.Refilling {
			r.complete.Add(m.Position)
		}
		if r.Scope.Without(r.Members).Has(m.Position) {
			r.skip(m, status)
		}
	}
	return ctx.Err()
}

// explain adds the way out to a failure to read the log.
func (r *Repairer) explain(err error) error {
	looksWiped := func(m *members.Member) bool { return !m.Status().Control.Date.IsZero() && m.Status().Empty() }
	if slices.ContainsFunc(r.admin.Pool.Newest().Members, looksWiped) {
		return fmt.Errorf("%w; if members were restored from backups, see \"lrcpool repair --accept-restored\"", err)
	}
	return err
}

func (r *Repairer) check(ctx context.Context) members.Statuses {
	p, wasDown := r.admin.Pool, r.Set.Where((*members.Member).Down)
	statuses := members.ByPosition(r.Set.Members, p.Refresh(ctx, r.Set.Members, members.Any(r.Set.ReadQuorum()), p.Options.Timeout))
	// That waits for no member that is down. But it may be back, or lack only its bucket, and need this repair.
	down := r.Set.At(wasDown.And(statuses.Where(func(s members.Status) bool { return s.Err != nil && !s.Empty() })))
	ctx, cancel := context.WithTimeout(ctx, p.Patience())
	defer cancel()
	for i, status := range p.CheckAll(ctx, down) {
		if !errors.Is(status.Err, context.DeadlineExceeded) {
			statuses[down[i].Position] = status
		}
	}
	return statuses
}

// join makes witnesses of the members that are empty or half joined.
func (r *Repairer) join(ctx context.Context, statuses members.Statuses) {
	newcomers := fn.Filter(r.Set.At(r.Scope), func(m *members.Member) bool {
		status := statuses[m.Position]
		return status.Empty() || status.Joined() && !status.Witness && !status.Lagging
	})
	for _, joined := range members.All(ctx, newcomers, r.admin.Join) {
		if joined.Err != nil {
			r.unjoined = errors.Join(r.unjoined, fmt.Errorf("%s cannot be refilled: %w", joined.Member, joined.Err))
		}
	}
}

// recordTerms tells the log of the members that have begun a term, and returns all statuses.
func (r *Repairer) recordTerms(ctx context.Context) (members.Statuses, error) {
	const attempts = 3
	for attempt := 0; ; attempt++ {
		// The view comes before the check, or a term that is over could replace a later one.
		v, err := r.View(ctx)
		if err != nil {
			return nil, err
		}
		r.basis = v.At
		r.Fills, err = v.Fills(ctx)
		if err != nil {
			return nil, err
		}
		statuses := r.check(ctx)
		var rejoins []state.Command
		for _, position := range r.Scope.List() {
			terms, fill := statuses[position].Terms, r.Fills[position]
			if len(terms) > 0 && !fill.Covers(terms) {
				rejoins = append(rejoins, state.Command{Rejoin: &state.Rejoin{Position: position, Terms: terms, Expect: fill.Joined}})
			}
		}
		if len(rejoins) == 0 || attempt == attempts || r.submit(ctx, rejoins) == nil {
			return statuses, nil
		}
	}
}

func (r *Repairer) skip(m *members.Member, status members.Status) {
	health := admin.Describe(m.Position, m.Slot, status)
	r.Logger.Warn("a member is out of reach and is not repaired", "member", m.String(), "state", health.State, "detail", health.Detail)
	r.Update(func(report *Report) {
		report.Skipped = append(report.Skipped, Skipped{Member: m.String(), State: string(health.State)})
	})
}

// Finish returns the report, and an error if anything has failed.
func (r *Repairer) Finish(err error) (Report, error) {
	return r.Crew.Finish(errors.Join(err, r.unjoined, r.uncommitted()))
}

// noteVerified also holds the reader to the bandwidth.
func (r *Repairer) noteVerified(ctx context.Context, bytes int64) error {
	r.Update(func(*Report) { r.Verification.BytesVerified += bytes })
	return r.Throttle(ctx, int(bytes))
}

func (r *Repairer) noteDamage(m *members.Member, object string, copies int) {
	r.Logger.Warn("a member holds a damaged or altered copy", "member", m.String(), "object", object)
	for range copies {
		r.admin.Blobs.Options.Observer.Damage(m.Position)
	}
	r.Update(func(*Report) {
		v := &r.Verification
		v.Damaged += int64(copies)
		// It makes a new list, since Progress has been shown the old one.
		v.DamagedOn = slices.Compact(slices.Sorted(slices.Values(append([]string{m.String()}, v.DamagedOn...))))
	})
}
