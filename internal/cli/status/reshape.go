package status

import (
	"fmt"

	"github.com/lrcpool/lrcpool/internal/cli/progress"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// AddManifest says so if a manifest has another shape than the pool.
func (r *Report) AddManifest(a *admin.Admin, manifest pool.Config) {
	if differs := admin.OtherShape(a.Pool.Newest().Descriptor, manifest); differs != "" {
		r.Messages = append(r.Messages, fmt.Sprintf(`The manifest asks for a shape that is not recorded: %s. Unless it is outdated, run "lrcpool reshape" with it.`, differs))
	}
}

// ReshapeFacts are the Facts of a reshape, and of members that leave or have left.
func (r Report) ReshapeFacts() (rows [][]string) {
	if left := r.Reshape; left != nil && left.Blobs > 0 {
		percent := 100 * float64(left.MovedBytes) / float64(max(1, left.MovedBytes+left.Bytes))
		rows = append(rows, []string{"Reshape", fmt.Sprintf("%d%% has the new code; %s in %s left to move", int(percent), progress.Size(left.Bytes), count(left.Blobs, "blob"))})
	} else if left != nil {
		rows = append(rows, []string{"Reshape", "every blob has moved; it ends once the old copies have been collected"})
	}
	if left := r.Reshape; left != nil && left.TrashedBytes > 0 {
		rows = append(rows, []string{"", "old copies of " + progress.Size(left.TrashedBytes) + " wait out the grace period"})
	}
	for _, group := range r.Groups {
		for _, m := range group.Members {
			if m.Leaving {
				rows = append(rows, []string{"Leaving", m.String() + " is needed until the reshape ends"})
			}
		}
	}
	for _, m := range r.Former {
		rows = append(rows, []string{"Former", m.Fate()})
	}
	return rows
}
