package scrub

import (
	"context"
	"math"

	"github.com/lrcpool/lrcpool/internal/consensus"
	"github.com/lrcpool/lrcpool/internal/format"
)

// askProposers returns the part of the evidence that conditional writes add. Most garbage is so
// whatever they may do, and then it assumes the worst and spares the requests.
func (m *scrubber) askProposers(ctx context.Context, d format.Dir, likely evidence) (_ consensus.Proposed, horizon uint64, err error) {
	if m.View.Format < 2 || !d.InSpace(format.ObjectSpace) {
		return consensus.Proposed{}, math.MaxUint64, nil
	}
	hoped, worst := likely.garbage(), likely
	if worst.proposed = (consensus.Proposed{Any: true, Unknown: true}); worst.garbage().tally() == hoped.tally() {
		return worst.proposed, 0, nil
	}
	if likely.losesDeletion() {
		horizon = m.raiseHorizon(ctx, likely)
	}
	proposed, err := m.store.Proposer.Survey(ctx, m.View, d)
	return proposed, horizon, err
}

// raiseHorizon tries once in a run. A pool that is too full for it must still lose its other garbage.
func (m *scrubber) raiseHorizon(ctx context.Context, e evidence) uint64 {
	if m.options.DryRun {
		return math.MaxUint64
	}
	defer m.asking.take()()
	if m.horizon == nil {
		horizon, err := m.store.Proposer.RaiseHorizon(ctx, m.View, e.outdated())
		if m.horizon = &horizon; err != nil {
			m.Pool.Options.Logger.Warn("the records of deleted keys are left for the next collection", "error", err)
		}
	}
	return *m.horizon
}
