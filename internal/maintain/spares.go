package maintain

import (
	"context"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/pool"
)

const (
	defaultReplaceAfter = time.Hour
	// leastWatch is how long a new operator sees a member lost for itself. The
	// status cannot tell whether the member was back while no operator ran.
	leastWatch = 10 * time.Minute
)

// Replacement puts a spare in the place of a lost member.
type Replacement struct {
	position    int
	Lost, Spare pool.Location
	// state is the lost member's.
	state admin.State
}

// Apply records the replacement on the members. A repair then fills the spare.
func (r Replacement) Apply(ctx context.Context, a *admin.Admin) error {
	_, err := a.Reconfigure(ctx, a.Config(), admin.Edit{Replace: map[int]pool.Location{r.position: r.Spare}})
	return err
}

func replaceAfter(spec *v1alpha1.LRCPoolSpec) time.Duration {
	if spec.Repair.ReplaceAfter == nil {
		return defaultReplaceAfter
	}
	return spec.Repair.ReplaceAfter.Duration
}

// Refusal is why a spare could not take over, and until when it is passed over.
type Refusal struct {
	reason string
	Until  time.Time
}

// DecideReplacement picks one member that has been lost for long enough, and a
// spare for it. Spares go first to members of their own backend.
func DecideReplacement(spec *v1alpha1.LRCPoolSpec, status *v1alpha1.LRCPoolStatus, seen *Observation) (Replacement, bool) {
	after := replaceAfter(spec)
	// Time in which the pool could not be read does not count: the operator may have
	// been the one cut off, and after an outage the sites come back one by one.
	if !seen.Health.Readable || seen.Started.Sub(seen.LastOutage) < after || seen.Started.Sub(seen.WatchedSince) < min(after, leastWatch) {
		return Replacement{}, false
	}
	return chooseSpare(spec, status, seen, func(member v1alpha1.MemberStatus) bool { return isLost(status, member) })
}

func chooseSpare(spec *v1alpha1.LRCPoolSpec, status *v1alpha1.LRCPoolStatus, seen *Observation, lost func(v1alpha1.MemberStatus) bool) (Replacement, bool) {
	refilling := slices.ContainsFunc(status.Members, func(m v1alpha1.MemberStatus) bool {
		return admin.State(m.State).Empty() || m.State == string(admin.StateRebuilding)
	})
	var elsewhere []Replacement
	for _, member := range status.Members {
		if seen.Started.Sub(member.Since.Time) < replaceAfter(spec) || !lost(member) {
			continue
		}
		// A silent backend may be silent only to the operator, and a member that is
		// replaced is given up for good. So they go one at a time.
		mayBeMistyped := untriedCA(seen.Goal, member.Backend) || slices.Contains(seen.unrecorded, member.Backend)
		if backendDown(status, member.Backend) && (refilling || mayBeMistyped) {
			continue
		}
		for _, spare := range status.Spares {
			if backendDown(status, spare.Backend) || seen.Started.Before(seen.Refusals[pool.Location(spare)].Until) {
				continue
			}
			swap := Replacement{int(member.Position), pool.Location(member.Location), pool.Location(spare), admin.State(member.State)}
			if spare.Backend == member.Backend {
				return swap, true
			}
			elsewhere = append(elsewhere, swap)
		}
	}
	if len(elsewhere) == 0 {
		return Replacement{}, false
	}
	return elsewhere[0], true
}

// isLost reports whether a member cannot be repaired where it is.
func isLost(status *v1alpha1.LRCPoolStatus, member v1alpha1.MemberStatus) bool {
	state := admin.State(member.State)
	if state.Empty() {
		// Still empty after repairs have tried: it cannot be written.
		repair := FindTask(status, TaskID{v1alpha1.TaskRepair, member.Group})
		return repair != nil && repair.Attempts >= 2 && repair.StartTime.After(member.Since.Time)
	}
	if state == admin.StateCredentialsRefused {
		// When a whole backend refuses its keys, the remedy is the right keys.
		return !backendDown(status, member.Backend)
	}
	return state == admin.StateUnreachable || state == admin.StateForeign || state.Impaired()
}

// backendDown reports whether a backend has members and none of them works.
func backendDown(status *v1alpha1.LRCPoolStatus, backend string) bool {
	on := func(m v1alpha1.MemberStatus) bool { return m.Backend == backend }
	works := func(m v1alpha1.MemberStatus) bool {
		return on(m) && !IsOutOfReach(admin.State(m.State)) && !admin.State(m.State).Impaired()
	}
	return slices.ContainsFunc(status.Members, on) && !slices.ContainsFunc(status.Members, works)
}
