package maintain

import (
	"context"
	"errors"
	"reflect"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/util/wait"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/jobs/check"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// Goal is what is asked of the pool's prober.
type Goal struct {
	Want pool.Config
	// Accepted is the manifest last in force. It opens the pool when Want cannot.
	Accepted *pool.Config
	// Existing keeps empty buckets from being initialised, though Want has no identity.
	Existing bool
	// OwnEndpoints takes Want's endpoints for this process's way to the backends, and does not record them.
	OwnEndpoints bool
	// ShapeHeld, unless it is nil, says why no reshape may begin.
	ShapeHeld error
	// NeverOutdated lets Want ask for a shape that the pool has had before.
	NeverOutdated bool
	// MayImport lets a pool of an older format be imported.
	MayImport bool
	Interval  time.Duration
	// With Serving, Destroy only finds out whether it could begin. While anything is locked, the probe is the usual one.
	Destroy, Serving bool
	// LastJobEnd changes when a Job may have left news on the members.
	LastJobEnd time.Time
	// Scheduler is the name that the asker gives its jobs.
	Scheduler string
}

// answeredBy reports whether a probe made for another goal also answers this one.
func (g *Goal) answeredBy(other *Goal) bool {
	return other != nil && g.Destroy == other.Destroy && g.Serving == other.Serving && g.Existing == other.Existing && g.MayImport == other.MayImport &&
		g.Interval == other.Interval && reflect.DeepEqual(g.Want, other.Want)
}

// Observation is the immutable result of one probe.
type Observation struct {
	Goal    *Goal
	Started time.Time
	Code    *v1alpha1.CodeStatus
	// Err says why the pool could not be opened, or destroyed.
	Err error
	// Lock names a version that keeps the pool from being destroyed.
	Lock error
	// Health has only its Members, if any, when Err is set.
	Health  admin.Health
	InForce pool.Config
	// Older is set while the pool has yet to be imported. Its Health then has only ID and Members.
	Older bool
	// Imported is how far that has come, or nil if it may not begin.
	Imported *v1alpha1.ImportStatus
	// Adopted is set if the members held the pool already, as RecordedName.
	Adopted      bool
	RecordedName string
	// WatchedSince is this process's first probe, and LastOutage the end of its
	// last one that could not read the pool.
	WatchedSince, LastOutage time.Time
	// unrecorded are the backends that were probed at other endpoints than the members record.
	unrecorded []string
	// EditErr says why the members wanted are not the members in force.
	EditErr  error
	Refusals map[pool.Location]Refusal
	// KeyErr says why the encryption keys wanted do not open the pool.
	KeyErr   error
	rotation rotation
	// checked is the last check of the buckets, if this process has finished one.
	checked *check.Report
	Others  Others
}

// EditRefused reports whether EditErr will last until the manifest changes.
func (o *Observation) EditRefused() bool {
	_, invalid := errors.AsType[CodeError](o.EditErr)
	return invalid || errors.Is(o.EditErr, admin.ErrUnsafeEdit) || errors.Is(o.EditErr, admin.ErrMismatch) || errors.Is(o.EditErr, format.ErrInvalid)
}

// Prober does all of one pool's slow work on a goroutine of its own, so that a
// hanging backend holds up no decision.
type Prober struct {
	wake chan struct{}
	// Only Run uses members.
	members connection

	mu          sync.Mutex
	goal        *Goal
	replacement *Replacement
	latest      *Observation
}

func NewProber(options admin.Options) *Prober {
	wake := make(chan struct{}, 1)
	return &Prober{wake: wake, members: connection{options: options, imports: importRunner{changed: wake}}}
}

// Pursue sets the goal, and returns the latest observation that answers it, or
// nil if there is none yet. A nil goal stops the probes.
func (p *Prober) Pursue(g *Goal) *Observation {
	p.mu.Lock()
	defer p.mu.Unlock()
	if g != nil && !g.answeredBy(p.goal) {
		p.replacement = nil
		p.Poke()
	}
	if g != nil && p.goal != nil && g.ShapeHeld == nil && p.goal.ShapeHeld != nil {
		p.Poke()
	}
	p.goal = g
	if g == nil || p.latest == nil || !g.answeredBy(p.latest.Goal) {
		return nil
	}
	return p.latest
}

func (p *Prober) Idle() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.goal == nil
}

// Replace has the next probe put a spare in a lost member's place.
func (p *Prober) Replace(r Replacement) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.replacement = &r
	p.Poke()
}

// Poke starts the next probe without waiting for the interval.
func (p *Prober) Poke() { signal(p.wake) }

// signal does nothing if one is already waiting.
func signal(to chan<- struct{}) {
	select {
	case to <- struct{}{}:
	default:
	}
}

// Run probes until ctx ends, and calls probed after each probe.
func (p *Prober) Run(ctx context.Context, probed func()) {
	defer p.members.close(ctx)
	defer p.members.imports.stop()
	var tick <-chan time.Time
	var watchedSince, lastOutage time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-p.wake:
		case <-tick:
		}
		p.mu.Lock()
		g, swap := p.goal, p.replacement
		p.replacement = nil
		p.mu.Unlock()
		if g == nil {
			continue
		}

		seen := p.members.probe(ctx, g, swap)
		if watchedSince.IsZero() {
			watchedSince = seen.Started
		}
		if !seen.Health.Readable {
			lastOutage = time.Now()
		}
		seen.WatchedSince, seen.LastOutage = watchedSince, lastOutage
		p.mu.Lock()
		p.latest = seen
		p.mu.Unlock()
		probed()
		tick = time.After(wait.Jitter(g.Interval, 0.1))
	}
}
