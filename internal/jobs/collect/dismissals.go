package collect

import (
	"cmp"
	"context"
	"strings"

	"github.com/lrcpool/lrcpool/internal/engine/state"
)

// forgetDismissals drops those that no source of the manifest would, since they have deleted objects' names.
// They last as long as the history, so that a source which is taken out for a while brings nothing back.
func (r *run) forgetDismissals(ctx context.Context) error {
	if !r.isFirst() {
		return nil
	}
	var batch []state.Command
	for all := r.view.AllDismissals(); ; {
		name, d, err := all.Next(ctx)
		if err != nil {
			return err
		}
		if d == nil || len(batch) == batchSize {
			if _, err := r.submit(ctx, batch...); err != nil || d == nil {
				return err
			}
			batch = nil
		}
		k := state.ParseKey(name)
		if r.age(d.Time) > max(r.History, r.grace()) && !r.isForASource(k, d) {
			batch = append(batch, state.Command{SetDismissal: &state.SetDismissal{Key: k, Old: d.Origin}})
		}
	}
}

func (r *run) isForASource(k state.Key, d *state.Dismissal) bool {
	for _, s := range r.Config().Sources {
		if state.IsFrom(d.Origin, s.Name) && k.Bucket == cmp.Or(s.TargetBucket, s.Bucket) && strings.HasPrefix(k.Name, s.TargetPrefix+s.Prefix) {
			return true
		}
	}
	return false
}
