package maintain

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/cli/plan"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/open"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// refusalProbes is for how many intervals a spare that failed is passed over.
const refusalProbes = 10

// CodeError is a code that no construction gives.
type CodeError struct{ error }

// connection is a prober's hold on the members of its pool.
type connection struct {
	options admin.Options
	pool    *open.Process
	// older is set if the pool has yet to be imported, and so has no log. It is then open for one probe only.
	older   bool
	imports importRunner
	watch   *admin.Watch
	checks  checker
	others  Others
	// looked is the goal of the last probe.
	looked *Goal
	// config is what the pool was last told.
	config pool.Config
	// opener is the manifest that the members were found with.
	opener   pool.Config
	adopted  bool
	refusals map[pool.Location]Refusal
	rotation rotation

	// The code as resolved from params, which can take seconds.
	params  *coder.Params
	code    *coder.Code
	codeErr error
}

func (c *connection) probe(ctx context.Context, g *Goal, swap *Replacement) *Observation {
	seen := &Observation{Goal: g, Started: time.Now()}
	if g.Want.ID == "" {
		// Before any request, so that an invalid pool touches no bucket.
		if seen.Err = c.resolve(g.Want.Code); seen.Err != nil {
			return seen
		}
		seen.Code = codeStatus(c.code, g.Want.Slots())
	}
	seen.Err = c.open(ctx, g)
	if failure, ok := errors.AsType[*admin.OpenError](seen.Err); ok {
		seen.Health.Members = failure.Members
	}
	if g.Destroy && seen.Err == nil && !c.older {
		// If this cannot tell, destroy fails too.
		if err := c.pool.RequireUnlocked(ctx); errors.Is(err, admin.ErrLocked) {
			seen.Lock = err
		}
	}
	if g.Destroy && seen.Lock == nil {
		seen.Err = c.destroy(ctx, seen)
		return seen
	}
	if seen.Err != nil {
		return seen
	}

	if c.older {
		defer c.close(ctx)
		c.probeOlder(ctx, seen)
	} else {
		c.probeLog(ctx, seen, swap)
	}
	seen.InForce = c.pool.Config()
	set := c.pool.Pool.Newest()
	seen.Code = codeStatus(set.Target.Code, fn.Map(set.Target.Code.Positions(), func(position int) pool.Slot { return set.Member(position).Slot }))
	seen.Adopted, seen.Refusals = c.adopted, maps.Clone(c.refusals)
	if g.Want.ID != "" && !c.older {
		seen.checked = c.checks.poll(ctx, subjectOf(seen.InForce, seen.Health.Members), g.Interval, c.options)
	}
	if g.Want.ID == "" && c.adopted {
		seen.RecordedName, seen.Err = c.recordedName(ctx, seen)
		// While the adoption waits, the buckets may be emptied or given to another pool.
		c.close(ctx)
	}
	return seen
}

func (c *connection) probeLog(ctx context.Context, seen *Observation, swap *Replacement) {
	g := seen.Goal
	// Only the LRCPool that has the identity in its status may change the pool.
	if g.Want.ID != "" {
		seen.EditErr = c.follow(ctx, g)
	}
	news := !g.answeredBy(c.looked) || !g.LastJobEnd.Equal(c.looked.LastJobEnd)
	seen.Health = c.watch.Health(ctx, news)
	c.others.refresh(ctx, c.pool.Pool, g.Scheduler, seen.Health, news)
	seen.Others, seen.unrecorded = c.others, unrecorded(c.pool.Admin)
	c.looked = g
	if swap != nil && c.replace(ctx, g, *swap, seen.Health) {
		seen.Health = c.watch.Health(ctx, true)
	}
	seen.KeyErr = c.pool.CheckKey(g.Want.Encryption)
	if seen.KeyErr == nil {
		seen.rotation = c.rotate(ctx, g)
	}
}

func unrecorded(a *admin.Admin) (names []string) {
	for _, backend := range a.Pool.Backends() {
		if recorded := a.Pool.Newest().Descriptor.Backend(backend.Name); recorded != nil && recorded.Endpoint != backend.Endpoint {
			names = append(names, backend.Name)
		}
	}
	return names
}

func (c *connection) probeOlder(ctx context.Context, seen *Observation) {
	seen.Older = true
	seen.Health = admin.Health{ID: c.pool.ID(), Members: admin.DescribeOld(c.pool.Pool.Newest())}
	g, fenced := seen.Goal, c.pool.Pool.Newest().Descriptor.Importing
	seen.KeyErr = c.pool.CheckKey(g.Want.Encryption)
	if g.Want.ID != "" {
		seen.Imported = c.imports.pursue(ctx, g, c.opener, c.options, fenced)
	}
}

// recordedName is the name under which the members were initialised.
func (c *connection) recordedName(ctx context.Context, seen *Observation) (string, error) {
	for _, m := range seen.Health.Members {
		if backend, ok := seen.InForce.Backend(m.Backend); ok && !IsOutOfReach(m.State) {
			if recorded, err := admin.Recover(ctx, backend, m.Bucket, m.Prefix, seen.InForce.Encryption, c.options); err == nil && recorded.ID == seen.Health.ID {
				return recorded.Name, nil
			}
		}
	}
	return "", fmt.Errorf("no member gives the descriptor of pool %s", seen.Health.ID)
}

func (c *connection) resolve(params coder.Params) error {
	if c.params != nil && reflect.DeepEqual(*c.params, params) {
		return c.codeErr
	}
	spec, err := coder.Resolve(params)
	if err == nil {
		c.code, err = coder.New(spec)
	}
	c.params, c.codeErr = &params, nil
	if err != nil {
		c.codeErr = CodeError{fmt.Errorf("spec.code: %w", err)}
	}
	return c.codeErr
}

func (c *connection) open(ctx context.Context, g *Goal) error {
	if c.pool != nil && (g.Want.ID == c.pool.ID() || reflect.DeepEqual(g.Want, c.config)) {
		if !reflect.DeepEqual(g.Want.Backends, c.config.Backends) {
			if err := c.pool.SetBackends(g.Want.Backends); err != nil {
				return err
			}
		}
		c.config = g.Want
		return nil
	}
	c.close(ctx)
	if err := c.checks.standingRefusal(g); err != nil {
		return err
	}

	config, options := g.Want, c.options
	opened, older, err := open.AsItIs(ctx, config, options)
	c.adopted = err == nil
	switch {
	case err == nil:
	case config.ID == "" && !g.Existing && errors.Is(err, admin.ErrUninitialised):
		opened, err = c.checks.initialise(ctx, g, options)
	case g.Accepted != nil && !reflect.DeepEqual(*g.Accepted, config):
		config = *g.Accepted
		opened, older, err = open.AsItIs(ctx, config, options)
	}
	if err != nil {
		return err
	}
	c.pool, c.older, c.watch = opened, older, opened.NewWatch()
	c.config, c.opener = config, config
	if config.ID == "" {
		return nil
	}
	return c.open(ctx, g) // for the keys of want, if accepted opened it
}

func (c *connection) close(ctx context.Context) {
	c.checks.stop()
	if c.pool == nil {
		return
	}
	if err := c.pool.Close(ctx); err != nil && ctx.Err() == nil {
		c.options.Members.Logger.Warn("closing the pool", "error", err)
	}
	c.pool = nil
}

// replace reports whether the spare took over. The decision was made on an
// earlier probe, so it is dropped unless the member is still as it was.
func (c *connection) replace(ctx context.Context, g *Goal, swap Replacement, health admin.Health) bool {
	stillLost := slices.ContainsFunc(health.Members, func(m admin.MemberHealth) bool {
		return m.Position == swap.position && m.Location == swap.Lost && m.State == swap.state
	})
	if !stillLost || time.Now().Before(c.refusals[swap.Spare].Until) {
		return false
	}
	err := swap.Apply(ctx, c.pool.Admin)
	if err == nil {
		delete(c.refusals, swap.Spare)
		return true
	}
	if c.refusals == nil {
		c.refusals = map[pool.Location]Refusal{}
	}
	refused, known := c.refusals[swap.Spare]
	if !known {
		refused.reason = err.Error()
	}
	refused.Until = time.Now().Add(refusalProbes * g.Interval)
	c.refusals[swap.Spare] = refused
	return false
}

func (c *connection) destroy(ctx context.Context, seen *Observation) error {
	c.checks.stop()
	c.imports.stop()
	if seen.Err == nil {
		// Destroy closes the log, so the next attempt opens the pool again.
		defer c.close(ctx)
		// A deletion that cannot finish does not begin, so it can still be called off.
		if c.older {
			seen.Health.Members = admin.DescribeOld(c.pool.Pool.Newest())
		} else {
			seen.Health.Members = c.pool.Health(ctx).Members
		}
		if slices.ContainsFunc(seen.Health.Members, func(m admin.MemberHealth) bool { return IsOutOfReach(m.State) }) {
			return fault.ErrUnavailable
		}
		if seen.Goal.Serving {
			return c.pool.RequireUnlocked(ctx)
		}
		return c.pool.Destroy(ctx)
	}
	// An earlier attempt may have finished: then there is no pool left to open.
	unopened, ok := errors.AsType[*admin.OpenError](seen.Err)
	mayHoldData := func(m admin.MemberHealth) bool { return !m.State.Empty() && m.State != admin.StateForeign }
	if ok && !unopened.Found && !slices.ContainsFunc(unopened.Members, mayHoldData) {
		return nil
	}
	return seen.Err
}

// codeStatus is given the members in the code's order.
func codeStatus(code *coder.Code, slots []pool.Slot) *v1alpha1.CodeStatus {
	backends := make([]string, slices.Max(code.Positions())+1)
	for i, position := range code.Positions() {
		backends[position] = slots[i].Backend
	}
	s := plan.Summarize(code, backends)
	return &v1alpha1.CodeStatus{
		Summary: fmt.Sprintf("[%d,%d,%d]", s.N, s.K, s.D),
		Q:       int32(s.Q), N: int32(s.N), K: int32(s.K), D: int32(s.D),
		Family: string(s.Family), Construction: string(s.Construction),
		SingletonOptimal: s.SingletonOptimal, DistanceOptimal: s.DistanceOptimal,
		Overhead:    fmt.Sprintf("%.2f", s.Overhead),
		WriteQuorum: int32(s.WriteQuorum), RepairReads: int32(s.RepairReads),
		FatalBackends: s.FatalBackends(),
	}
}
