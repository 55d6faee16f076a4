package admin

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// A reshape has three steps. An edit makes another code the target, and adds its members to those in service. A job then
// recodes the blobs. Last, FinishReshape closes the codes that no blob needs, and lets the members go that only those had.
// If groups are only added there is just the edit: the target itself grows, and repair fills the new members.

// A Weakening is a reshape after which the pool would survive less. It is an ErrUnsafeEdit.
type Weakening struct {
	// Before and After are how many lost members it survives.
	Before, After int
	// Backend, if set, is one whose loss it would not survive, where it survived that of any.
	Backend string
	// Meanwhile is set if that holds only until the reshape ends.
	Meanwhile bool
}

// Harm says what is lost.
func (w *Weakening) Harm() string {
	counts := fmt.Sprintf("the new shape survives the loss of %d members, and the present one that of %d", w.After, w.Before)
	switch {
	case w.Meanwhile:
		return fmt.Sprintf("%s; until the reshape ends the pool would not survive the loss of backend %q, "+
			"which has most of the old and new members together", counts, w.Backend)
	case w.Backend != "":
		return fmt.Sprintf("the new shape would not survive the loss of backend %q", w.Backend)
	}
	return counts
}

func (w *Weakening) Error() string {
	return fmt.Sprintf("%s: %s; to accept that, set spec.reshape.acceptTolerance or --accept-tolerance to %d", ErrUnsafeEdit, w.Harm(), w.After)
}

func (*Weakening) Unwrap() error { return ErrUnsafeEdit }

// Weakens returns nil if the pool survives as much with the second set's target as with the first's.
func Weakens(before, after *members.Set) *Weakening {
	w := &Weakening{Before: before.Target.Code.D() - 1, After: after.Target.Code.D() - 1}
	w.Backend = newlyFatal(before, after, func(set *members.Set) format.Positions { return set.Target.Positions })
	if w.Backend == "" {
		// The members of both shapes hold the log, so a backend can have most of its voters and a minority of each shape.
		w.Backend = newlyFatal(before, after, (*members.Set).All)
		w.Meanwhile = w.Backend != ""
	}
	if w.After >= w.Before && w.Backend == "" {
		return nil
	}
	return w
}

// newlyFatal names a backend that the second set cannot do without, if the first has none. voters gives those that hold the log.
func newlyFatal(before, after *members.Set, voters func(*members.Set) format.Positions) string {
	if fatalBackend(before, voters(before)) != "" {
		return ""
	}
	return fatalBackend(after, voters(after))
}

func fatalBackend(set *members.Set, voters format.Positions) string {
	for _, backend := range set.Descriptor.Backends {
		left := set.Where(func(m *members.Member) bool { return m.Backend != backend.Name }).And(voters)
		if !set.Target.Decodes(left) || left.Count() < pool.ReadQuorum(voters.Count(), set.Target.Code.D()) {
			return backend.Name
		}
	}
	return ""
}

// Preview returns the members and layouts that "lrcpool reshape" would put in force after a set. It makes no request.
func (a *Admin) Preview(set *members.Set, want pool.Config) (*members.Set, error) {
	next, err := edited(set, want, Edit{Reshape: true, Reverse: true})
	if err != nil {
		return nil, err
	}
	return a.Pool.Set(successor(next))
}

// checkReshape refuses one that is not accepted, or that could not be carried through.
func (c *change) checkReshape(ctx context.Context, next *members.Set) error {
	if w := Weakens(c.found.set(), next); w != nil && c.want.AcceptTolerance != w.After {
		return w
	}
	witnesses := c.found.where((*report).takesEntries).Without(c.leaving())
	agree := c.hasQuorum() && witnesses.Or(c.leaving()).Or(c.added).Count() >= next.Quorum()
	// Any open code will do. If the target's members are lost, another target is the only way to write again.
	if !agree || !decodesSome(c.found.set(), c.found.holding()) {
		return fmt.Errorf("%w: too few members are healthy for a reshape; bring lost ones back or replace them first", ErrUnsafeEdit)
	}
	return c.requireVacant(ctx, c.added)
}

// FinishReshape closes the codes that are not the target and that no blob needs, and lets the members
// go that have no other. It reports whether the target is then the only one. It can be called at any time.
func (a *Admin) FinishReshape(ctx context.Context) (finished bool, _ error) {
	err := untilUnchanged(ctx, func() (err error) {
		finished, err = a.closeUnneeded(ctx)
		return err
	})
	return finished, err
}

func (a *Admin) closeUnneeded(ctx context.Context) (finished bool, _ error) {
	v, err := a.Log.Committed(ctx)
	if err != nil {
		return false, err
	}
	if v.Checkpoint.Former != nil {
		return false, cmp.Or[error](handover{a.Engine}.finish(ctx, v), state.Changed)
	}
	if isUnfinished(v) {
		handover{a.Engine}.announce(ctx, v)
	}
	totals, err := v.Totals(ctx)
	if err != nil {
		return false, err
	}
	next := withoutUnneeded(v.Descriptor(), totals)
	if maps.Equal(next.OpenCodes(), v.Descriptor().OpenCodes()) {
		return ReshapeOf(v.Set(), totals) == nil, nil
	}
	set, err := a.Pool.Set(next)
	if err != nil {
		return false, err
	}
	// The log would stop at an entry that needs a quorum which is not there.
	if err := members.Require(ctx, members.Voters{set}.Quorum(), members.All(ctx, set.Members, a.Pool.RequireWitness)); err != nil {
		return false, err
	}
	command := &state.Reconfigure{Expect: v.Checkpoint.Epoch, Descriptor: next.Encode(), Codes: next.OpenCodes(), Reshapes: true}
	outcome, err := a.Log.Do(ctx, state.Command{Reconfigure: command})
	if err != nil {
		return false, err
	}
	err = handover{a.Engine}.finish(ctx, outcome.View)
	return err == nil && ReshapeOf(set, totals) == nil, err
}

func withoutUnneeded(d *format.Descriptor, totals state.Totals) *format.Descriptor {
	next := successor(d)
	var staying format.Positions
	for i := range next.Codes {
		code := &next.Codes[i]
		code.Closed = code.Closed || code.ID != d.Target && !totals.ByCode[code.ID].Needed()
		if !code.Closed {
			staying = staying.Or(format.PositionsIn(code.Members()))
		}
	}
	stays := func(m format.Member) bool { return staying.Has(m.Position) }
	next.Members = fn.Filter(d.Members, stays)
	next.Retired = append(next.Retired, slices.DeleteFunc(slices.Clone(d.Members), stays)...)
	for i, m := range next.Retired {
		if !stays(m) && m.Vacated == 0 {
			next.Retired[i].Vacated = next.Epoch
		}
	}
	return next
}

// Reshape is how far one has come. Bytes are before coding.
type Reshape struct {
	// Blobs of so many Bytes have yet to move, and the target has MovedBytes.
	Blobs      int64 `json:"blobs"`
	Bytes      int64 `json:"bytes"`
	MovedBytes int64 `json:"movedBytes"`
	// The trash has TrashedBytes in the earlier layouts. A restore of keys could need the Recallable blobs until their grace period ends.
	TrashedBytes int64 `json:"trashedBytes"`
	Recallable   int64 `json:"recallable"`
}

// ReshapeOf returns nil if none is under way.
func ReshapeOf(set *members.Set, totals state.Totals) *Reshape {
	r := &Reshape{MovedBytes: totals.ByCode[set.Descriptor.Target].Bytes}
	for id, counts := range totals.ByCode {
		if id != set.Descriptor.Target {
			r.Blobs += counts.Blobs
			r.Bytes += counts.Bytes
			r.TrashedBytes += counts.TrashedBytes
			r.Recallable += counts.Recallable
		}
	}
	if r.Blobs == 0 && len(set.Descriptor.OpenCodes()) == 1 {
		return nil
	}
	return r
}
