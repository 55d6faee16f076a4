//go:build simulator

package sim

import (
	"errors"
	"fmt"
	"time"
)

// Recover ends all faults, and makes the pool whole. It is a violation if that fails.
func (w *World) Recover() {
	w.Calm()
	// Only a scrub finds silent losses, and clears what was reported of liars.
	mend := w.Repair
	w.Locked(func() {
		if len(w.silentlyLost) > 0 || w.liars != nil {
			mend = w.Scrub
		}
		w.RightClocks()
		w.endLies()
		w.capacities = nil
	})
	w.finishReplacement()
	w.makeWhole(mend)
	w.settleShape()
	w.Lock()
	defer w.Unlock()
	w.Logf("", "the pool is whole")
	w.wounded = false
	w.out = nil
	w.silentlyLost = nil
	w.Whole = Chance(w.Random, 60)
	w.setSickness(nil)
}

func (w *World) finishReplacement() {
	w.insist("members cannot be replaced", func(p *Process) error { return w.edit(p, 0, w.replacing) }, func() bool { return w.replacing != nil })
}

// insist has an edit succeed, with repairs between the attempts, for as long as it is due.
func (w *World) insist(failure string, edit func(*Process) error, isDue func() bool) {
	for attempt := 1; isDue() && !w.Failed(); attempt++ {
		err := w.Unhampered("editor", edit)
		if err == nil || !isDue() {
			return
		}
		if attempt == 3 {
			w.Locked(func() { w.Violate("", "with no faults %s: %v", failure, err) })
			return
		}
		if attempt == 2 {
			w.OutlastClocks()
		}
		w.makeWhole(w.Repair)
	}
}

// OutlastClocks waits for the right time to catch up with what was written on a member whose clock was ahead.
func (w *World) OutlastClocks() { time.Sleep(w.Config.Grace/3 + time.Minute) }

// makeWhole repairs, or scrubs, until a calm pool is healthy.
func (w *World) makeWhole(mend func(*Process, JobOptions) error) {
	var err error
	// Nothing ages on a member that joined while its clock was ahead, until the right time has caught up.
	const pause = 3 * time.Minute
	for _, rest := range []time.Duration{pause, pause, pause, w.Config.Grace/3 + pause, 0} {
		err = w.Unhampered("fixer", func(p *Process) error {
			return errors.Join(mend(p, JobOptions{}), p.Flush(w.Ctx), unhealthy(w.Probe(p)))
		})
		if err == nil {
			return
		}
		time.Sleep(rest)
	}
	w.Locked(func() { w.Violate("", "with no faults the pool does not recover: %v", err) })
}

func unhealthy(health Health) error {
	for _, m := range health.Members {
		if !m.Healthy {
			return fmt.Errorf("%s is %s", m.Location, m.Text)
		}
	}
	if health.Incomplete > 0 {
		return fmt.Errorf("%d objects are incomplete", health.Incomplete)
	}
	return nil
}

// CheckLiveness stops the faults. The pool must then become healthy, serve every key, and hold nothing else.
func (w *World) CheckLiveness() {
	w.Recover()
	err := w.Unhampered("editor", func(p *Process) error { return w.edit(p, 1, nil) })
	w.EndReshape()
	time.Sleep(8 * Day) // abandoned uploads expire
	w.makeWhole(w.Scrub)
	// What one scrub removes may leave garbage for the next, a grace period later.
	for range 16 {
		if w.garbage() != "" {
			time.Sleep(retention + Day)
			w.makeWhole(w.Scrub)
		}
	}
	if err == nil {
		err = w.Unhampered("reader", w.ReadEverything)
	}
	left := w.garbage()
	if err != nil || left != "" {
		w.Locked(func() { w.Violate("", "in the end: %s, error %v", left, err) })
		return
	}
	w.salvageEverything()
}

// garbage describes a file or a hidden version that should have gone, or is "".
func (w *World) garbage() string {
	w.Lock()
	defer w.Unlock()
	for position := range w.N {
		for _, name := range w.Member(position).Hidden() {
			if !w.foreign[name] && !w.engine.MayKeepVersions(w.Location(position), name) {
				return fmt.Sprintf("%s still keeps a version of %s", w.Location(position), name)
			}
		}
	}
	return w.engine.Garbage()
}
