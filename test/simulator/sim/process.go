//go:build simulator

package sim

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/lrcpool/lrcpool/internal/pool"
)

// A Process is a gateway or a job.
type Process struct {
	// Instance is nil until the process has opened the pool.
	Instance
	// Name is its role and a number. It is also its address for calls.
	Name string

	w *World
	// life ends with the process.
	life context.Context
	die  context.CancelFunc

	// The rest needs the lock.

	// Sick has the symptoms of its links. It may be shared, so only World.Infect changes it.
	Sick map[pool.Location]Symptom
	// Calls, if set, is what all its calls suffer until the network heals.
	Calls CallFault
	// Ahead is the error of its clock.
	Ahead time.Duration
	// Doom, if positive, counts down the writes that members take before it dies.
	Doom int

	handler Handler
	dead    bool
	dryRun  bool
	// onlyReads makes any write a violation.
	onlyReads bool
	// resumed is open while the process is paused.
	resumed chan struct{}
	// cutOff is set while Quorums.Commit members may be out of its reach, and
	// cutOffUntil is until when it may still believe so.
	cutOff      bool
	cutOffUntil time.Time
}

// NewProcess makes a process that has yet to open the pool. It has the faults that all have.
func (w *World) NewProcess(role string) *Process {
	w.Lock()
	defer w.Unlock()
	p := &Process{w: w, Name: fmt.Sprint(role, "-", len(w.processes)), Sick: w.commonSickness, cutOff: w.commonCutOff}
	p.life, p.die = context.WithCancel(w.Ctx)
	w.processes = append(w.processes, p)
	return p
}

// Open reports whether the process got to the pool. It is dead otherwise.
func (p *Process) Open() bool {
	var config pool.Config
	p.w.Locked(func() { config = p.w.Config })
	instance, err := p.w.engine.Open(p, config)
	p.w.Lock()
	defer p.w.Unlock()
	if err != nil {
		p.Kill()
		return false
	}
	p.Instance = instance
	if p.dead {
		go p.Abandon()
	}
	return !p.dead
}

// Now is the process's wall clock.
func (p *Process) Now() time.Time {
	p.w.Lock()
	defer p.w.Unlock()
	return time.Now().Add(p.Ahead)
}

// Dead needs the lock.
func (p *Process) Dead() bool { return p.dead }

// Kill needs the lock.
func (p *Process) Kill() {
	if p.dead {
		return
	}
	p.dead = true
	p.die()
	p.resume()
	if p.Instance != nil {
		go p.Abandon()
	}
}

// Pause suspends the process for a while, or until the network heals. Its timers still
// fire, but nothing leaves it or reaches it. It needs the lock, and draws from w.Random.
func (p *Process) Pause(duration time.Duration) {
	if p.dead || p.resumed != nil {
		return
	}
	p.w.Happen(paused, p.Name, duration)
	resumed := make(chan struct{})
	p.resumed = resumed
	p.w.Spawn(func(*rand.Rand) {
		select {
		case <-resumed:
		case <-time.After(duration):
			p.w.Locked(p.resume)
		}
	})
}

func (p *Process) resume() {
	if p.resumed != nil {
		close(p.resumed)
		p.resumed = nil
		p.mayBeCutOff()
	}
}

// mayBeCutOff allows for a while in which a process need not look at the members again.
func (p *Process) mayBeCutOff() { p.cutOffUntil = time.Now().Add(45 * time.Second) }

// receive holds an answer back while the process is paused. Requests that one event
// ends together return one by one.
func (p *Process) receive(ctx context.Context, random *rand.Rand, err error) error {
	p.w.Lock()
	resumed, dead := p.resumed, p.dead
	p.w.Unlock()
	if resumed != nil {
		<-resumed
	}
	if resumed != nil || ctx.Err() != nil {
		time.Sleep(1 + UpTo(random, 100*time.Microsecond))
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if dead {
		return errInjected
	}
	return err
}

// restartDead replaces the operator and the gateways that have died.
func (w *World) restartDead() {
	for _, place := range []**Process{&w.operator, &w.gateways[0], &w.gateways[1], &w.gateways[2]} {
		if *place != nil && !(*place).dead && w.isStranded(*place) {
			w.Locked((*place).Kill)
		}
		if *place == nil || (*place).dead {
			fresh := w.NewProcess("gateway")
			fresh.Open()
			w.Locked(func() { *place = fresh })
		}
	}
}

// Unhampered runs work in a new process with no faults of its own.
func (w *World) Unhampered(role string, work func(*Process) error) error {
	p := w.NewProcess(role)
	if !p.Open() {
		return errors.New("the pool cannot be opened")
	}
	defer w.Locked(p.Kill)
	return errors.Join(work(p), p.Flush(w.Ctx))
}
