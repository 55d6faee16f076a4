package maintain

import (
	"context"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/notes"
	"github.com/lrcpool/lrcpool/internal/pool"
)

const (
	sightingsNote = format.JobsDir + "members"
	// sightingsLife lets daily repairs count as a watch. Two that are further apart may have met two short outages.
	sightingsLife = 25 * time.Hour
)

// sightings are the members' states as the last repair by hand left them. They stand in for the memory of a process that keeps watch.
type sightings struct {
	Saved   time.Time               `json:"saved"`
	Members []v1alpha1.MemberStatus `json:"members"`
}

// DecideAfterRepair is DecideReplacement for a command that has just repaired a group, or all if group is empty. A member has been lost
// for as long as every such command has found it so. It also returns the lost members that have yet to wait.
func DecideAfterRepair(ctx context.Context, a *admin.Admin, spec *v1alpha1.LRCPoolSpec, group string) (swap Replacement, due bool, waiting []pool.Location, _ error) {
	config := a.Config()
	if len(config.Spares) == 0 {
		return swap, false, nil, nil
	}
	seen := &Observation{Goal: &Goal{Want: config}, Health: a.Health(ctx), InForce: config, unrecorded: unrecorded(a)}
	seen.Started = a.Pool.Now()
	if !seen.Health.Readable {
		return swap, false, nil, nil
	}
	copies, err := notes.Get[sightings](ctx, a.Pool, sightingsNote)
	if err != nil {
		return swap, false, nil, err
	}
	last := sightings{Saved: seen.Started.Add(-sightingsLife)}
	for _, note := range copies {
		if note.Saved.After(last.Saved) && !note.Saved.After(seen.Started) {
			last = note
		}
	}
	status := &v1alpha1.LRCPoolStatus{Members: last.Members}
	RecordMembers(status, seen, metav1.NewTime(seen.Started))
	if _, err := notes.Put(ctx, a.Pool, sightingsNote, sightings{seen.Started, status.Members}); err != nil {
		return swap, false, nil, err
	}

	// A member that is still empty after a repair cannot be written.
	lost := func(m v1alpha1.MemberStatus) bool {
		return (group == "" || m.Group == group) && (admin.State(m.State).Empty() || isLost(status, m))
	}
	for _, member := range status.Members {
		if lost(member) && seen.Started.Sub(member.Since.Time) < replaceAfter(spec) {
			waiting = append(waiting, pool.Location(member.Location))
		}
	}
	swap, due = chooseSpare(spec, status, seen, lost)
	return swap, due, waiting, nil
}
