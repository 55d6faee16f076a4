//go:build simulator

package sim

import (
	"fmt"
	"maps"
	"slices"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// Probe asks a process for the pool's health. It must call nothing lost, and blame no member wrongly.
func (w *World) Probe(p *Process) Health {
	health := p.Health(w.Ctx)
	w.Lock()
	defer w.Unlock()
	if health.Lost > 0 {
		w.SawLoss("", fmt.Sprintf("status says that %q are lost", health.LostNames))
	}
	for _, m := range health.Members {
		if m.Blamed && !w.forgetful[m.Location] {
			w.Violate("", "%s says that %s is %s", p.Name, m.Location, m.Text)
		}
	}
	if !p.dead {
		w.deleteFormer(p, health.Dispensable)
	}
	return health
}

// SawLoss takes a report that an object is lost. That is a violation, unless
// members lie: a write may then have had too few others. It needs the lock.
func (w *World) SawLoss(subject, report string) {
	if w.liars == nil && !w.LossesExpected {
		w.Violate(subject, "%s", report)
	}
}

// CheckTolerance holds what a new process says to what was true both before and after.
func (w *World) CheckTolerance() {
	var before map[string]Gap
	w.Locked(func() { before = w.engine.Gaps() })
	_ = w.Unhampered("status", func(p *Process) error {
		health := w.Probe(p)
		w.Lock()
		defer w.Unlock()
		after := w.engine.Gaps()
		for _, piece := range slices.Sorted(maps.Keys(before)) {
			later, lasts := after[piece]
			lacking := fn.Filter(before[piece].Lacking, func(at pool.Location) bool {
				// Status may have seen its successor.
				isListed := slices.ContainsFunc(health.Members, func(m MemberHealth) bool { return m.Location == at })
				return isListed && slices.Contains(later.Lacking, at)
			})
			// A group may have been added meanwhile.
			tolerance := max(before[piece].Tolerance, later.Tolerance)
			if lasts && health.Tolerance > max(0, tolerance-len(lacking)) {
				w.Violate("", "status claims a tolerance of %d, but %s has %d at best, and %v lack it", health.Tolerance, piece, tolerance, lacking)
			}
		}
		return nil
	})
}
