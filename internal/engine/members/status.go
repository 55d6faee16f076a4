package members

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// A Status is what one listing of a member's control directory showed.
//
// A wiped bucket says "absent" to everything. So a member's word counts only within
// a term: the time for which it has kept one join mark, which a wipe takes first.
type Status struct {
	// Err is why the member could not be checked.
	Err     error
	Control format.Control
	// Foreign, unless it is empty, says why the bucket cannot be this member.
	Foreign string
	// Terms are the nonces of its join marks. There are several if several processes joined it at once.
	Terms []string
	// Witness: it has every ballot and entry that it was counted for, and lists them at once.
	Witness, Lagging bool

	// Ballots ascend.
	Ballots, Released []files.Ballot
	Ballast           bool

	asked    Instant
	answered time.Time
}

// Joined members take writes.
func (s Status) Joined() bool { return len(s.Terms) > 0 }

// Empty members answer, and have no mark of this pool or another.
func (s Status) Empty() bool {
	return errors.Is(s.Err, member.ErrNoBucket) || s.Err == nil && s.Foreign == "" && !s.Joined()
}

// Continues reports whether the member was a witness earlier, and has been one since.
func (s Status) Continues(earlier Status) bool {
	sameTerm := slices.ContainsFunc(s.Terms, func(term string) bool { return slices.Contains(earlier.Terms, term) })
	return sameTerm && s.Witness && earlier.Witness
}

// Highest is the ballot below which the member refuses all.
func (s Status) Highest() files.Ballot {
	if len(s.Ballots) == 0 {
		return files.Ballot{}
	}
	return s.Ballots[len(s.Ballots)-1]
}

// Refusal explains why a member with this status is not counted.
func (s Status) Refusal() error {
	switch {
	case s.Err != nil:
		return s.Err
	case s.Foreign != "":
		return fmt.Errorf("%w: %s", fault.ErrNotCounted, s.Foreign)
	case !s.Joined():
		return fmt.Errorf("%w: it holds nothing of this pool", fault.ErrNotCounted)
	case s.Lagging:
		return fmt.Errorf("%w: %w", fault.ErrNotCounted, fault.ErrLagging)
	case !s.Witness:
		return fmt.Errorf("%w: it is being refilled", fault.ErrNotCounted)
	}
	return fmt.Errorf("%w: it was refilled meanwhile", fault.ErrNotCounted)
}

// ListControl lists a bucket's control directory.
func ListControl(ctx context.Context, bucket member.Bucket) (format.Control, error) {
	all, err := member.ListUpTo(ctx, bucket, format.ControlDir, 100*member.PageLimit)
	written := make(map[string]time.Time, len(all.Entries))
	for _, entry := range all.Entries {
		written[entry.Name] = entry.Modified
	}
	return format.ParseControl(all.Date, written), err
}

// Check lists a member's control directory. The listing starts after the call.
func (p *Pool) Check(ctx context.Context, m *Member) Status {
	asked := p.Instant()
	control, err := ListControl(ctx, m.Bucket())
	if err != nil && ctx.Err() != nil {
		return Status{Err: ctx.Err()}
	}
	return p.Learn(m, asked, control, err)
}

// Learn takes the outcome of a ListControl that began at asked for a check.
func (p *Pool) Learn(m *Member, asked Instant, control format.Control, err error) Status {
	status := Status{Err: err}
	if err == nil {
		status = p.interpret(m, control)
	}
	status.asked, status.answered = asked, time.Now()
	if err != nil && !errors.Is(err, member.ErrNoBucket) {
		m.fail(err)
		return status
	}
	took, hedge := time.Since(asked.monotonic), p.HedgeDelay()
	defer p.hearTime(status) // once it is recorded, and the member is unlocked
	m.mu.Lock()
	defer m.mu.Unlock()
	if asked.monotonic.Before(m.status.asked.monotonic) {
		return status
	}
	m.status, m.failure = status, nil
	if m.latency == 0 {
		m.latency = took
	}
	m.latency += (took - m.latency) / 4
	m.down.lift(asked.monotonic)
	if took < hedge {
		m.slow.lift(asked.monotonic)
	}
	if !m.slow.active {
		p.learnLatency(took)
	}
	return status
}

func (p *Pool) interpret(m *Member, c format.Control) Status {
	s := Status{Control: c, Foreign: c.Foreignness(p.Keyring.Pool, m.Position)}
	if s.Foreign != "" {
		return s
	}
	s.Terms = c.Nonces(p.Keyring.Pool, m.Member)
	s.Lagging = c.LaggedWithin(format.LagLife)
	s.Witness = !s.Lagging && c.Reached(format.LevelWitness, s.Terms...)
	for name := range c.Written {
		if b, ok := p.parseBallot(name); ok {
			s.Ballots = append(s.Ballots, b)
		}
		if b, ok := files.ParseRelease(p.Keyring, name); ok {
			s.Released = append(s.Released, b)
		}
	}
	slices.SortFunc(s.Ballots, files.Ballot.Compare)
	slices.SortFunc(s.Released, files.Ballot.Compare)
	_, first := c.Written[files.Ballast]
	_, last := c.Written[files.LastBallast]
	s.Ballast = first && last
	return s
}

// parseBallot remembers the tags that were right, since every check of every member shows the same ones.
func (p *Pool) parseBallot(name string) (files.Ballot, bool) {
	if b, known := p.ballots.Get(name); known {
		return b, true
	}
	b, ok := files.ParseBallot(p.Keyring, name)
	if ok {
		p.ballots.Add(name, b)
	}
	return b, ok
}

// RequireWitness is Check for callers who need the member to count.
func (p *Pool) RequireWitness(ctx context.Context, m *Member) (Status, error) {
	status := p.Check(ctx, m)
	if !status.Witness {
		return status, status.Refusal()
	}
	return status, nil
}

// Refresh checks all the members, and returns their statuses in the same order. Once the
// witnesses meet the need, it waits only linger for the rest, whose Err is then that of their last check, or fault.ErrSilent.
func (p *Pool) Refresh(ctx context.Context, members []*Member, need Need, linger time.Duration) []Status {
	return fn.Map(Everyone(ctx, members, need, linger, p.RequireWitness), func(o Outcome[Status]) Status {
		if errors.Is(o.Err, fault.ErrSilent) {
			return Status{Err: cmp.Or(o.Member.lastFailure(), o.Err)}
		}
		return o.Value
	})
}

// CheckAll is Refresh for callers who wait for each member.
func (p *Pool) CheckAll(ctx context.Context, members []*Member) []Status {
	return p.Refresh(ctx, members, Any(len(members)), 0)
}

// CheckedWithin returns the members that have answered a check which is younger than age.
func (p *Pool) CheckedWithin(members []*Member, age time.Duration) []*Member {
	return fn.Filter(members, func(m *Member) bool { return p.Since(m.Status().asked) < age })
}

// Members are probed only while the pool is in use, so an idle one costs nothing.
const (
	// suspectInterval is for those that are out of favour, and idleInterval for those that no check has needed.
	suspectInterval = time.Second
	idleInterval    = 10 * time.Minute
)

// Probe gives members that are out of favour a chance to come back. It does not wait, and is cheap to call.
func (p *Pool) Probe(members []*Member) {
	for _, m := range members {
		if m.beginProbe(suspectInterval) {
			go p.probe(m)
		}
	}
}

func (p *Pool) probe(m *Member) {
	p.Check(p.Lifetime, m)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.probing = false
}

// Revisit waits a moment for a check of the members that were out of service when this process was last busy. It reports whether one is back.
func (p *Pool) Revisit(ctx context.Context, members []*Member) bool {
	const longAgo = 5 * suspectInterval
	forgotten := fn.Filter(members, func(m *Member) bool { return !m.InService() && m.beginProbe(longAgo) })
	if len(forgotten) == 0 {
		return false
	}
	var checks fn.Tasks
	for _, m := range forgotten {
		checks.Go(func() { p.probe(m) })
	}
	ctx, cancel := context.WithTimeout(ctx, p.HedgeDelay())
	defer cancel()
	_ = checks.Wait(ctx) // the write goes on without those that are late
	return slices.ContainsFunc(forgotten, (*Member).InService)
}

// ProbeSuspects is Probe for a read, which would otherwise cost an idle process a check of every member.
func (p *Pool) ProbeSuspects(members []*Member) {
	p.Probe(fn.Filter(members, func(m *Member) bool { return m.Down() || m.Slow() || !m.Status().Witness }))
}

func (m *Member) beginProbe(ifSuspect time.Duration) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	interval := idleInterval
	if m.down.active || m.slow.active || !m.status.Witness {
		interval = ifSuspect
	}
	if m.probing || min(time.Since(m.tried), time.Since(m.status.asked.monotonic)) < interval {
		return false
	}
	m.probing, m.tried = true, time.Now()
	return true
}
