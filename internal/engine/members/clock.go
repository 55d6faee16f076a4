package members

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// dateSlack is how far a Date header may lag: it has whole seconds, and servers cache it.
const dateSlack = 2 * time.Second

// An Instant is read from both clocks: the monotonic one stands still while a machine
// is suspended, and the wall clock can be set back. The zero value is long ago.
type Instant struct{ monotonic, wall time.Time }

// InstantAt is the present, given the wall clock's reading.
func InstantAt(wall time.Time) Instant { return Instant{time.Now(), wall.Round(0)} }

func (p *Pool) Instant() Instant { return InstantAt(p.Options.Now()) }

// After reports whether i was taken strictly later.
func (i Instant) After(other Instant) bool { return i.monotonic.After(other.monotonic) }

// Since is the most time that may have passed. It is for what must not be relied on for too long.
func (p *Pool) Since(then Instant) time.Duration {
	return max(time.Since(then.monotonic), p.Options.Now().Round(0).Sub(then.wall))
}

// Now is the pool's time: this process's clock, unless most of the members that it has heard
// contradict it. Then it is theirs. It dates objects and the trash, and never decides an order.
func (p *Pool) Now() time.Time {
	p.clock.Lock()
	defer p.clock.Unlock()
	now, voted := p.Instant(), p.clock.voted
	if max(now.monotonic.Sub(voted.monotonic), now.wall.Sub(voted.wall).Abs()) > time.Second {
		p.clock.voted, p.clock.offset = now, p.voteOnTime(now.wall).Sub(now.wall)
	}
	return now.wall.Add(p.clock.offset)
}

// A clock has the last vote on the time, which saves each PUT a look at every member. That stands for a second by both of this process's clocks.
type clock struct {
	sync.Mutex
	voted Instant
	// offset is the pool's time less this process's.
	offset time.Duration
}

// hearTime ends the last vote if a new status disputes it. One that fits cannot move the median.
func (p *Pool) hearTime(status Status) {
	p.clock.Lock()
	defer p.clock.Unlock()
	now := p.Instant().wall.Add(p.clock.offset)
	if !p.nearestTime(status, now).Equal(now) {
		p.clock.voted = Instant{}
	}
}

// nearestTime is the nearest to now that a member's clock may show. Its bounds drift apart while this machine is suspended.
func (p *Pool) nearestTime(status Status, now time.Time) time.Time {
	date := status.Control.Date
	return clamp(now, date.Add(time.Since(status.answered)), date.Add(p.Since(status.asked)+dateSlack))
}

func (p *Pool) voteOnTime(now time.Time) time.Time {
	set := p.Newest()
	voters, outdated := p.timekeepers(set)
	// What a member said before this clock leapt fits any reading of it, and would vote for the leap.
	if len(voters) < set.ReadQuorum() {
		voters = append(voters, outdated...)
	}
	nearest := fn.Map(voters, func(status Status) time.Time { return p.nearestTime(status, now) })
	// With this clock's vote for itself, it takes more than one wrong clock to move the median.
	if median(append(slices.Clone(nearest), now), now).Equal(now) {
		return now
	}
	// Once it is outvoted it has no say, or it would side with a member whose clock is wrong too.
	return median(nearest, now)
}

// median returns, of the times between the middle two, the nearest to now.
func median(times []time.Time, now time.Time) time.Time {
	slices.SortFunc(times, time.Time.Compare)
	return clamp(now, times[(len(times)-1)/2], times[len(times)/2])
}

// SettleClock asks the members for the time if this process's clock has leapt since it last did.
// Only they can tell a clock that was set wrong from a machine that was suspended.
func (p *Pool) SettleClock(ctx context.Context) error {
	set := p.Newest()
	if current, outdated := p.timekeepers(set); len(outdated) == 0 || len(current) >= set.ReadQuorum() {
		return nil
	}
	p.Refresh(ctx, set.Members, Any(set.Quorum()), p.HedgeDelay())
	if current, _ := p.timekeepers(set); len(current) < set.ReadQuorum() {
		return fault.ShortOf(ctx, len(current), set.ReadQuorum(), errors.New("this machine's clock has leapt, and the others have not told the time"))
	}
	return nil
}

// timekeepers returns the statuses that have a member's time, by whether this process's clock has leapt since.
func (p *Pool) timekeepers(set *Set) (current, outdated []Status) {
	for _, m := range set.Members {
		status := m.Status()
		switch {
		case status.Control.Date.IsZero():
		case p.Since(status.asked)-time.Since(status.asked.monotonic) > dateSlack:
			outdated = append(outdated, status)
		default:
			current = append(current, status)
		}
	}
	return current, outdated
}

func clamp(t, earliest, latest time.Time) time.Time {
	if t.Before(earliest) {
		return earliest
	}
	if t.After(latest) {
		return latest
	}
	return t
}
