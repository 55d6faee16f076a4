// Package status gathers a pool's state, from a cluster or from its members,
// and draws it.
package status

import (
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// Report is what is known of a pool. What is not known is left out.
type Report struct {
	Name      string `json:"name"`
	Namespace string `json:"namespace,omitempty"`
	PoolID    string `json:"poolID,omitempty"`
	// Format is the stored format.
	Format int `json:"format,omitempty"`
	// State is one of the constants below.
	State string `json:"state"`
	// Messages say why the pool is not healthy, and warn of risks.
	Messages []string `json:"messages,omitempty"`
	Code     *Code    `json:"code,omitempty"`
	// Tolerance is how many more losses objects are sure to survive.
	Tolerance         *int   `json:"tolerance,omitempty"`
	IncompleteObjects *int64 `json:"incompleteObjects,omitempty"`
	// LostObjects cannot be decoded even with every member up. LostObjectNames has the first few, escaped.
	LostObjects     *int64                `json:"lostObjects,omitempty"`
	LostObjectNames []string              `json:"lostObjectNames,omitempty"`
	Groups          []Group               `json:"groups"`
	Spares          []pool.Location       `json:"spares,omitempty"`
	LastScrubTime   time.Time             `json:"lastScrubTime,omitzero"`
	Endpoint        string                `json:"endpoint,omitempty"`
	Tasks           []v1alpha1.TaskStatus `json:"tasks,omitempty"`
	Usage           *format.Usage         `json:"usage,omitempty"`
	// Reshape is nil unless one is under way. Former are the members that have left.
	Reshape *admin.Reshape       `json:"reshape,omitempty"`
	Former  []admin.FormerMember `json:"former,omitempty"`
	// OldestVerificationTime is when the copy that has waited longest for a scrub was read.
	OldestVerificationTime time.Time `json:"oldestVerificationTime,omitzero"`
}

// The states of a pool. The members alone tell ReadOnly from Unavailable; a
// cluster calls both NotReady, and gives the reason.
const (
	healthy     = "Healthy"
	degraded    = "Degraded"
	readOnly    = "ReadOnly"
	unavailable = "Unavailable"
	notReady    = "NotReady"
	stalled     = "Stalled"
	notImported = "NotImported"
)

// Healthy reports whether nothing is amiss.
func (r Report) Healthy() bool { return r.State == healthy }

// ExitCode tells the state. 1 and 2 are left for a command that fails.
func (r Report) ExitCode() int {
	return map[string]int{degraded: 3, readOnly: 4, unavailable: 5, notReady: 5, stalled: 6, notImported: 6}[r.State]
}

// Code is the pool's code.
type Code struct {
	Q int `json:"q"`
	N int `json:"n"`
	K int `json:"k"`
	D int `json:"d"`
}

// Group is a local repair group.
type Group struct {
	Name    string   `json:"name"`
	Members []Member `json:"members"`
}

// Member is the state of one position.
type Member struct {
	Position int `json:"position"`
	pool.Location
	State  admin.State `json:"state"`
	Detail string      `json:"detail,omitempty"`
	// Leaving is set for one that only the earlier layouts of a reshape have.
	Leaving bool `json:"leaving,omitempty"`
}

// groupMembers puts groups in the manifest's order, which positions do not keep. Those that it lacks come last.
func groupMembers(order []string, members []admin.MemberHealth) []Group {
	groups := []Group{}
	for _, m := range members {
		i := slices.IndexFunc(groups, func(group Group) bool { return group.Name == m.Group })
		if i < 0 {
			i, groups = len(groups), append(groups, Group{Name: m.Group})
		}
		groups[i].Members = append(groups[i].Members, Member{Position: m.Position, Location: m.Location, State: m.State, Detail: m.Detail, Leaving: m.Leaving})
	}
	order = slices.Concat(order, fn.Map(groups, func(group Group) string { return group.Name }))
	slices.SortStableFunc(groups, func(a, b Group) int { return slices.Index(order, a.Name) - slices.Index(order, b.Name) })
	return groups
}
