package quorum

import (
	"context"
	"fmt"
	"slices"
	"time"
)

const (
	// MaxSkew is how far a member's clock may be from a process's, for that
	// process to go by the ages that the member shows.
	MaxSkew = 5 * time.Minute
	// dateSlack is how far a Date header may lag: it has whole seconds, and servers cache it.
	dateSlack = 2 * time.Second
)

// A clockReading is a member's Date, and when it was asked for and received.
type clockReading struct {
	date, answered time.Time
	asked          Instant
}

// bounds are what the member's clock can show now. They drift apart while this machine is suspended.
func (p *Pool) bounds(r clockReading) (earliest, latest time.Time) {
	return r.date.Add(time.Since(r.answered)), r.date.Add(p.Since(r.asked) + dateSlack)
}

// Now is the pool's time: this process's clock, unless most members contradict it,
// or a read quorum does and none is known to agree.
func (p *Pool) Now() time.Time {
	var bounds []time.Time
	now, agreed := p.Options.Now().Round(0), false
	for _, n := range p.view.Load().Members {
		n.mu.Lock()
		r := n.clock
		n.mu.Unlock()
		switch earliest, latest := p.bounds(r); {
		case r.date.IsZero():
		case now.Before(earliest):
			bounds = append(bounds, earliest)
		case now.After(latest):
			bounds = append(bounds, latest)
		default:
			agreed = agreed || latest.Sub(earliest) < MaxSkew
		}
	}
	if 2*len(bounds) <= p.N && (agreed || len(bounds) < p.ReadQuorum) {
		return now
	}
	slices.SortFunc(bounds, time.Time.Compare)
	return bounds[len(bounds)/2]
}

// Timely reports whether a member's Date, from a request made since asked, agrees with this process's clock.
func (p *Pool) Timely(date time.Time, asked Instant) bool {
	tolerance := min(MaxSkew, p.view.Load().Grace()/4)
	return date.After(asked.Wall.Add(-tolerance)) && date.Before(p.Options.Now().Add(tolerance))
}

// Outlived stops an operation that may have been overtaken by the collection of garbage.
func (p *Pool) Outlived(started Instant) error {
	v := p.view.Load()
	life := v.Grace() / 2
	// What was collected before the grace period was raised does not come back.
	for _, raise := range v.raises {
		if !raise.at.Before(started.monotonic) {
			life = min(life, raise.from/2)
		}
	}
	if p.Since(started) > life {
		return fmt.Errorf("%w: the operation took longer than %s, half the pool's grace period; try again", ErrUnavailable, life)
	}
	return nil
}

// InTime is outlived for an operation that is about to send a record. If it has
// run for long, the grace period may have been lowered meanwhile.
func (p *Pool) InTime(ctx context.Context, started Instant) error {
	uninformed := func() bool { return p.Since(*p.informed.Load()) > p.Options.Lease }
	if p.Since(started) > p.Options.Lease && uninformed() {
		if p.Refresh(ctx, p.HedgeDelay()); uninformed() {
			return ShortOf(ctx, 0, p.ReadQuorum, nil)
		}
	}
	return p.Outlived(started)
}

// An Instant is read from both clocks: the monotonic one stands still while a
// machine is suspended, and the wall clock can be set back.
type Instant struct{ monotonic, Wall time.Time }

func (p *Pool) Instant() Instant { return Instant{time.Now(), p.Options.Now().Round(0)} }

// Earlier returns the earlier of two.
func (i Instant) Earlier(other Instant) Instant {
	if other.monotonic.Before(i.monotonic) {
		return other
	}
	return i
}

func (p *Pool) Since(then Instant) time.Duration {
	return max(time.Since(then.monotonic), p.Options.Now().Sub(then.Wall))
}
