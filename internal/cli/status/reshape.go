package status

import (
	"fmt"
	"strings"

	"github.com/lrcpool/lrcpool/internal/cli/progress"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// AddManifest says so if a manifest has another shape than the pool, or members that the pool has never had.
func (r *Report) AddManifest(a *admin.Admin, manifest pool.Config) {
	d := a.Pool.Newest().Descriptor
	if differs := admin.OtherShape(d, manifest); differs != "" {
		r.Messages = append(r.Messages, fmt.Sprintf(`The manifest asks for a shape that is not recorded: %s. Unless it is outdated, give it to "serve --maintain" or run "lrcpool reshape" with it.`, differs))
		return
	}
	// Until the edit is recorded, the healthy members that the report shows are the old ones.
	wanted := fn.Map(manifest.Slots(), func(slot pool.Slot) pool.Location { return slot.Location })
	if waiting := d.Unused(wanted); len(waiting) > 0 {
		names := strings.Join(fn.Map(waiting, pool.Location.String), ", ")
		r.Messages = append(r.Messages, fmt.Sprintf(`The pool has yet to take in %s, so keep its present members. Give the manifest to "serve --maintain" or run "lrcpool repair" with it.`, names))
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
