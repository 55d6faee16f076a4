package admin

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/lrcpool/lrcpool/internal/engine"
	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/rows"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// AcceptRestored takes the newest state that the members in reach have whole for the pool's own, whatever their marks say,
// and gives up all that came later. It returns the members that it has believed without marks. A repair must follow.
// It also ends a halt of deleting, and lets processes go on that have failed with log.ErrRolledBack.
// It does nothing while a refill would do, and may be killed and run again.
func (a *Admin) AcceptRestored(ctx context.Context) (believed []MemberHealth, _ error) {
	_, lookErr := a.Log.Look(ctx)
	// This process may be one that refuses the members' log.
	trial, err := openTrial(a, a.Pool.Backends(), a.Pool.Newest().Descriptor.Backends)
	if err != nil {
		return nil, err
	}
	defer func() { _ = trial.Close(ctx) }() // what it has not sent is left to repair
	set, err := trial.Pool.Set(a.Pool.Newest().Descriptor)
	if err != nil {
		return nil, err
	}
	r := &restoration{Engine: trial.Engine, set: set, rolledBack: errors.Is(lookErr, log.ErrRolledBack)}
	err = untilUnchanged(ctx, func() (err error) {
		believed, err = r.accept(ctx)
		return err
	})
	if err != nil {
		return nil, err
	}
	followTrial(a.Pool, trial)
	return believed, nil
}

// A restoration is the deliberate step that makes one state the pool's past.
type restoration struct {
	*engine.Engine
	// set has the members that are to be in force, and epoch is the latest that was known to be when they were chosen.
	set   *members.Set
	epoch uint64
	// among are the members that take part. Each must answer to the end, or its silence might pass for a loss.
	among []*members.Member
	// rolledBack is set if the caller has seen an entry that the members lack.
	rolledBack bool
}

func (r *restoration) accept(ctx context.Context) (believed []MemberHealth, _ error) {
	e := examine(ctx, r.Engine)
	if e.set().Descriptor.Epoch > r.set.Descriptor.Epoch {
		r.set = e.set()
	}
	r.epoch = r.set.Descriptor.Epoch
	statuses := members.ByPosition(r.set.Members, r.Pool.CheckAll(ctx, r.set.Members))
	r.among = r.set.At(statuses.Where(func(s members.Status) bool { return s.Empty() || s.Joined() }))
	unmarked := fn.Filter(r.among, func(m *members.Member) bool { return !isRefilled(statuses[m.Position]) })

	if e.view != nil && e.view.Descriptor().Mark() == r.set.Descriptor.Mark() && readWhole(ctx, e.view) == nil {
		troubled := r.rolledBack || e.upkeep.Halted != ""
		hasQuorum := e.meets(e.voters.Quorum(), (*report).isWitness)
		switch {
		// With nothing to refill, the reason can only be another process that has seen the members go back.
		case hasQuorum && (troubled || len(unmarked) == 0):
			return nil, r.endorse(ctx, e, troubled)
		case !troubled:
			return nil, nil
		}
	}
	restored, err := withEntries(ctx, unmarked)
	if err != nil {
		return nil, err
	}
	holders := members.PositionsOf(r.among).Without(members.PositionsOf(unmarked)).Or(members.PositionsOf(restored))
	if len(r.among) < r.set.ReadQuorum() || !decodesSome(r.set, holders) {
		return nil, fmt.Errorf("%w: only %d members hold data of the pool; bring more back, or copy out what is left with lrcpool salvage",
			fault.ErrUnavailable, holders.Count())
	}
	believed = fn.Map(restored, func(m *members.Member) MemberHealth { return Describe(m.Position, m.Slot, statuses[m.Position]) })
	return believed, r.overrule(ctx)
}

// decodesSome goes by any open code: the backups may be from before a reshape, or from after it.
func decodesSome(set *members.Set, among format.Positions) bool {
	return slices.ContainsFunc(set.Descriptor.Codes, func(c format.Code) bool { return !c.Closed && set.Decodes(format.LayoutID{Code: c.ID}, among) })
}

func withEntries(ctx context.Context, among []*members.Member) (holders []*members.Member, _ error) {
	listed := members.All(ctx, among, func(ctx context.Context, m *members.Member) (bool, error) {
		page, err := m.Bucket().List(ctx, m.Root()+files.LogDir, "", 1)
		if errors.Is(err, member.ErrNoBucket) {
			return false, nil
		}
		return len(page.Entries) > 0, err
	})
	for _, o := range listed {
		if o.Value {
			holders = append(holders, o.Member)
		}
	}
	return holders, requireAll(listed)
}

// readWhole reads every block of a view's tables.
func readWhole(ctx context.Context, v *log.View) error {
	cursor := v.Rows.Scan("", "")
	for {
		if _, more, err := cursor.Next(ctx); !more {
			return err
		}
	}
}

// endorse accepts a log that has its quorum by a command like any other, which cannot lose a write that races it.
func (r *restoration) endorse(ctx context.Context, e *examination, troubled bool) error {
	r.among = fn.Filter(r.among, func(m *members.Member) bool { return e.reports[m].takesEntries() })
	// A process goes on only after a restore whose ballot is above any that it has seen, and the members may have forgotten some.
	if _, err := r.Log.Fence(ctx, r.among); err != nil {
		return fmt.Errorf("%w: %w", fault.ErrUnavailable, err)
	}
	commands, err := r.restoring(ctx, e.view, troubled)
	if err != nil {
		return err
	}
	outcome, err := r.Log.Submit(ctx, commands...)
	if err != nil {
		return err
	}
	return errors.Join(fn.Map(outcome.Results, state.Result.Err)...)
}

// overrule continues the newest whole state with no quorum. The witness marks come last. Until then no member is believed
// that was not before, and by then each has the whole result, so that any read quorum of them can refill the rest.
func (r *restoration) overrule(ctx context.Context) error {
	joined := members.All(ctx, r.among, func(ctx context.Context, m *members.Member) (members.Status, error) { return beginTerm(ctx, r.Pool, m) })
	if err := requireAll(joined); err != nil {
		return err
	}
	ballot, err := r.Log.Fence(ctx, r.among)
	if err != nil {
		return fmt.Errorf("%w: %w", fault.ErrUnavailable, err)
	}
	base, isNewest, err := r.newestWhole(ctx)
	if err != nil {
		return err
	}
	if base.Checkpoint.Epoch > r.epoch {
		r.Pool.Follow(base.Set())
		return state.Changed
	}
	entries, err := r.entries(ctx, base, isNewest)
	if err != nil {
		return err
	}
	for _, commands := range entries {
		base, err = r.Log.Overrule(ctx, ballot, base, r.among, commands...)
		if err != nil {
			return fmt.Errorf("%w: %w", fault.ErrUnavailable, err)
		}
	}
	marked := members.Tell(ctx, r.among, func(ctx context.Context, m *members.Member) error {
		return markWitness(ctx, m.Bucket(), joined[slices.Index(r.among, m)].Value.Terms[0])
	})
	if err := requireAll(marked); err != nil {
		return err
	}
	return r.confirm(ctx, ballot)
}

// confirm makes sure that no quorum has gone on meanwhile, and publishes the descriptor.
func (r *restoration) confirm(ctx context.Context, ballot files.Ballot) error {
	r.Pool.CheckAll(ctx, r.among)
	v, err := r.Log.Current(ctx)
	if err != nil {
		return err
	}
	if v.Checkpoint.Restored != ballot {
		return fmt.Errorf("%w: another process has taken over the log meanwhile; stop the gateways and jobs, and try again", fault.ErrUnavailable)
	}
	handover{r.Engine}.announce(ctx, v)
	return nil
}

// newestWhole returns the highest entry's view whose tail and tables can be read, and whether no entry is higher.
func (r *restoration) newestWhole(ctx context.Context) (_ *log.View, isNewest bool, _ error) {
	isNewest = true
	// Neighbouring entries mostly have the same tables.
	var broken []files.ID
	for _, load := range r.Log.Remains(ctx, r.among) {
		v, err := load()
		whole := err == nil
		if whole {
			runs := fn.Map(v.Checkpoint.Runs, rows.Run.ID)
			whole = (len(broken) == 0 || !slices.Equal(runs, broken)) && readWhole(ctx, v) == nil
			broken = runs
		}
		if err := r.requireAnswers(ctx); whole || err != nil {
			return v, isNewest, err
		}
		isNewest = false
	}
	return nil, false, fmt.Errorf("%w: no state of the pool is whole on the members in reach; "+
		"bring more back, or copy out what is left with lrcpool salvage", fault.ErrUnavailable)
}

// requireAnswers tells a file that is lost from one whose member has failed to serve it.
func (r *restoration) requireAnswers(ctx context.Context) error {
	if at := slices.IndexFunc(r.among, (*members.Member).Down); at >= 0 {
		return fmt.Errorf("%w: %s stopped answering; try again", fault.ErrUnavailable, r.among[at])
	}
	return ctx.Err()
}

// entries returns the commands of each. There are several only if one would not hold all the objects that are revived.
func (r *restoration) entries(ctx context.Context, base *log.View, isNewest bool) ([][]state.Command, error) {
	commands, err := r.restoring(ctx, base, !isNewest)
	if err != nil {
		return nil, err
	}
	revivals, err := r.newRevival(base).find(ctx)
	if err != nil {
		return nil, err
	}
	entries := make([][]state.Command, max(1, len(revivals)))
	entries[0] = append(r.putInForce(base), commands...)
	for i, revive := range revivals {
		entries[i] = append(entries[i], state.Command{Revive: revive})
	}
	return entries, nil
}

// restoring returns the commands that accept a state, and that have members refilled unless they pass an audit. If a later
// state is being given up, none passes: a collection that follows that one may still be deleting what this one names.
func (r *restoration) restoring(ctx context.Context, v *log.View, givesUpLater bool) ([]state.Command, error) {
	highest, highestErr := r.highestIndex(ctx, v)
	fills, err := v.Fills(ctx)
	if err := errors.Join(highestErr, err); err != nil {
		return nil, err
	}
	var sound format.Positions
	if !givesUpLater {
		sound, _, err = auditAll(ctx, r.Log, v, r.set, r.set.All())
	}
	return append(refills(fills, r.set.All().Without(sound)), state.Command{Restore: &state.Restore{Highest: highest}}), err
}

// putInForce returns the commands that give a state the restoration's members. An older state must
// not bring back its own descriptor: that would undo a replacement, or a change of key.
func (r *restoration) putInForce(base *log.View) []state.Command {
	commands := []state.Command{{Reconfigure: &state.Reconfigure{Expect: base.Checkpoint.Epoch}}}
	d := r.set.Descriptor
	if d.Epoch == base.Checkpoint.Epoch && d.Mark() != base.Descriptor().Mark() {
		d = successor(d)
	}
	// Each command raises the epoch by one.
	for epoch := base.Checkpoint.Epoch; epoch < d.Epoch; epoch++ {
		commands = append(commands, state.Command{Reconfigure: &state.Reconfigure{Expect: epoch, Descriptor: d.Encode(), Codes: d.OpenCodes()}})
	}
	return commands
}

// highestIndex is the highest in the name of any entry, table or blob. Those up to a view's own are not listed.
func (r *restoration) highestIndex(ctx context.Context, v *log.View) (highest uint64, _ error) {
	listed := members.All(ctx, r.among, func(ctx context.Context, m *members.Member) (uint64, error) {
		tables, tablesErr := lastIndex(ctx, m, files.TablesDir, v.At.Index)
		blobs, blobsErr := lastIndex(ctx, m, files.BlobsDir, v.At.Index)
		return max(tables, blobs), errors.Join(tablesErr, blobsErr)
	})
	for _, o := range listed {
		highest = max(highest, o.Value)
	}
	for id := range r.Log.Remains(ctx, r.among) {
		highest = max(highest, id.Index)
	}
	return highest, requireAll(listed)
}

func lastIndex(ctx context.Context, m *members.Member, dir string, from uint64) (last uint64, _ error) {
	after := m.Root() + files.Before(dir, from)
	for {
		page, err := m.Bucket().List(ctx, m.Root()+dir, after, member.PageLimit)
		for _, listed := range page.Entries {
			after = listed.Name
			name := strings.TrimPrefix(listed.Name, m.Root())
			if id, ok := files.ParseTable(name); ok {
				last = max(last, id.Index())
			}
			if id, _, _, ok := files.ParseBlob(name); ok {
				last = max(last, id.Index())
			}
		}
		if err != nil || !page.More {
			return last, err
		}
	}
}
