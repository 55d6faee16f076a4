package quorum

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
)

// checkBatching is how long a check waits, at most, for the one before it in a quiet pool.
const checkBatching = 10 * time.Millisecond

type checkCall struct {
	done   chan struct{}
	result Status
	// These need the member's lock.
	callers int64
	listing bool
}

// Check lists a member's control directory. The listing starts after the call, so a wipe
// that spoiled an earlier answer shows in it, and so does news of an epoch or a deleted bucket.
func (p *Pool) Check(ctx context.Context, n *Member) Status { return p.startCheck(n, true).wait(ctx) }

// CheckTerm is Check for callers who have their news from others. It shows a wipe as
// surely, mostly by reading the join mark, which costs a twelfth of a listing.
func (p *Pool) CheckTerm(ctx context.Context, n *Member) Status {
	return p.startCheck(n, false).wait(ctx)
}

func (c *checkCall) wait(ctx context.Context) Status {
	select {
	case <-c.done:
		return c.result
	case <-ctx.Done():
		return Status{Err: ctx.Err()}
	}
}

// startCheck shares one request among the callers who come while the one before is on its way.
func (p *Pool) startCheck(n *Member, listing bool) *checkCall {
	if p.checkers.Add(1) > int64(3*p.N) {
		p.crowded.Store(new(time.Now()))
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if call := n.queued; call != nil {
		call.callers, call.listing = call.callers+1, call.listing || listing
		return call
	}
	call, previous := &checkCall{done: make(chan struct{}), callers: 1, listing: listing}, n.running
	n.queued = call
	if n.checks++; n.checks == 1 {
		n.awaited = time.Now()
	}
	batching := max(checkBatching, p.Batching())
	go func() {
		if previous != nil {
			select {
			case <-previous.done:
			case <-time.After(batching):
			}
		}
		n.mu.Lock()
		n.queued, n.running = nil, call
		call.result, listing = n.answered, call.listing
		n.mu.Unlock()
		if listing || !p.stillInTerm(n, call.result) {
			call.result = p.inspect(p.Lifetime, n)
			p.remember(n, call.result)
		}
		n.mu.Lock()
		if n.checks--; call.result.Err == nil {
			n.awaited = time.Now()
		}
		n.mu.Unlock()
		p.checkers.Add(-call.callers)
		close(call.done)
	}()
	return call
}

// Batching is how long it pays to wait for others to share a check with: a round trip
// if many operations have lately wanted one at once, and otherwise not at all.
func (p *Pool) Batching() time.Duration {
	latency := time.Duration(p.latency.Load())
	if last := p.crowded.Load(); last == nil || time.Since(*last) > 5*latency {
		return 0
	}
	return latency
}

// stillInTerm reports whether a recent status can stand for a new one.
func (p *Pool) stillInTerm(n *Member, known Status) bool {
	if !known.Joined() || !n.Up() || known.Holds != p.view.Load().Mark() || p.Since(known.asked) > p.Options.Lease/3 {
		return false
	}
	_, err := member.GetBytes(p.Lifetime, n.Bucket(), p.JoinMark(n, known.Nonces[0]), 0)
	return err == nil
}

func (p *Pool) inspect(ctx context.Context, n *Member) (st Status) {
	_ = Relisting(func() error { // the status has the error
		st = p.inspectOnce(ctx, n)
		return st.Err
	})
	return st
}

// inspectOnce also keeps descriptors moving: it adopts a newer one from the member,
// and gives the member the current one if it lacks it.
func (p *Pool) inspectOnce(ctx context.Context, n *Member) Status {
	st := Status{checked: time.Now(), asked: p.Instant()}
	if st.Control, st.Err = ListControl(ctx, n.Bucket()); st.Err != nil {
		return st
	}
	if p.Salvaging.Load() {
		st.Nonces, st.Witness, st.Complete = []string{"salvage"}, true, true
		return st
	}
	if st.Foreign = st.Control.Foreignness(p.ID, n.Position); st.Foreign != "" {
		return st
	}
	held, err := p.held(ctx, n, st.Control)
	if err != nil {
		return Status{checked: st.checked, Err: err}
	}
	if held != nil && held.Mark() != p.view.Load().Mark() {
		p.Adopt(held)
	}
	v := p.view.Load()
	if held != nil && held.Mark() == v.Mark() {
		st.Holds, st.HeldSince = v.Mark(), st.Control.Written[v.Mark().Name()]
	} else if held != nil {
		fork := v.DescribeFork(held)
		if p.ReportFork(fork); !v.Supersedes(held) {
			st.Foreign, st.rival = fork, held
			return st
		}
	}
	st.Nonces = st.Control.Nonces(p.ID, n.Member)
	if !st.Joined() {
		return st
	}
	st.JoinedAt = st.Control.Written[p.JoinMark(n, st.Nonces[0])]
	st.Complete = st.Control.Reached(format.LevelComplete, st.Nonces...)
	st.Lagging = st.Control.LaggedWithin(format.LagLife)
	st.Witness = !st.Lagging && (st.Complete || st.Control.Reached(format.LevelWitness, st.Nonces...))
	if st.Holds != v.Mark() && p.passOn(ctx, n, v, st.Control) == nil {
		st.Holds, st.HeldSince = v.Mark(), st.Control.Date
	}
	return st
}

// JoinMark is the name of the mark that began one of a member's terms.
func (p *Pool) JoinMark(n *Member, nonce string) string {
	return format.JoinMark{Pool: p.ID, Position: n.Position, Since: n.Since, Nonce: nonce}.Name()
}

func (p *Pool) remember(n *Member, st Status) {
	took, hedge := time.Since(st.checked), p.HedgeDelay()
	n.mu.Lock()
	defer n.mu.Unlock()
	// Even a check that was overtaken may be the one that an operation relies on.
	if st.Joined() && (!st.Continues(n.answered) || !slices.Equal(st.Control.Buckets, n.answered.Control.Buckets)) {
		p.Generation.Add(1)
	}
	if st.checked.Before(n.latest.checked) {
		return
	}
	n.latest = st
	if st.Err != nil && !errors.Is(st.Err, member.ErrNoBucket) {
		n.down.impose()
		return
	}
	n.answered = st
	// An answer that was long on its way says little about the time.
	if from, to := p.bounds(n.clock); st.Err == nil && (n.clock.date.IsZero() || took < to.Sub(from)) {
		n.clock = clockReading{st.Control.Date, time.Now(), st.asked}
	}
	n.latency = cmp.Or(n.latency, took)
	n.latency += (took - n.latency) / 4
	n.down.lift(st.checked)
	if took < hedge {
		n.slow.lift(st.checked)
	}
	if !n.slow.active {
		usual := cmp.Or(p.latency.Load(), int64(min(took, 2*hedge)))
		p.latency.Store(usual + (int64(min(took, 2*hedge))-usual)/16)
	}
}

// HedgeDelay is how long a member may lag behind the others.
func (p *Pool) HedgeDelay() time.Duration {
	return p.Options.HedgeAfter + 3*time.Duration(p.latency.Load())
}

// UnderLoad lengthens a patience by the members' usual latency. When all of them
// are busy, any one stream may pause for many times that.
func (p *Pool) UnderLoad(patience time.Duration) time.Duration {
	return patience + 30*time.Duration(p.latency.Load())
}

// downDelay is the wait for a member that is believed to be down. If it is
// back, it will answer about as quickly as the others.
func (p *Pool) downDelay() time.Duration {
	return p.Options.HedgeAfter/4 + 4*time.Duration(p.latency.Load())
}

// RecheckAbsent checks the members that were not in service when last seen, a
// fence or more ago.
func (p *Pool) RecheckAbsent(ctx context.Context, v *View) {
	var absent []*Member
	patience := p.downDelay()
	for _, n := range v.Members {
		n.mu.Lock()
		if !n.answered.Joined() && time.Since(n.latest.checked) >= p.Options.Fence {
			if absent = append(absent, n); n.rankLocked() == RankGood {
				patience = p.HedgeDelay()
			}
		}
		n.mu.Unlock()
	}
	p.InService(ctx, absent, patience)
}

// InService checks members, and counts those that take writes. It gives up on
// one that has been silent for patience, as it may have been before the call.
func (p *Pool) InService(ctx context.Context, members []*Member, patience time.Duration) (count int) {
	members = slices.DeleteFunc(slices.Clone(members), func(n *Member) bool { return n.silence() >= patience })
	calls := fn.Map(members, func(n *Member) *checkCall { return p.startCheck(n, true) })
	for i, call := range calls {
		n := members[i]
		select {
		case <-call.done:
		case <-time.After(patience - n.silence()):
		case <-ctx.Done():
		}
		count += fn.Indicator(fn.Closed(call.done) && call.result.Joined())
	}
	return count
}

// InOneTerm runs request between two checks of one unbroken term, and
// returns the status that the member had throughout. A wiped bucket answers
// "absent" to everything, and only the check afterwards can tell. That is a Check if
// the caller needs news, and otherwise a CheckTerm.
func (p *Pool) InOneTerm(ctx context.Context, n *Member, news bool, request func() error) (Status, error) {
	before := n.Status()
	if !before.Witness {
		if before = p.Check(ctx, n); !before.Joined() {
			return before, before.Refusal()
		}
	}
	for repeated := false; ; repeated = true {
		if err := request(); err != nil {
			return before, err
		}
		after := p.startCheck(n, news).wait(ctx)
		if after.Continues(before) {
			if after.Lagging {
				return after, nil
			}
			return before, nil
		}
		if repeated || !after.Joined() {
			return before, after.Refusal()
		}
		// The refill may have ended long before the request, while this process was idle.
		before = after
	}
}
