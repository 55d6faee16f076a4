package repair

import (
	"context"
	"fmt"
	"reflect"
	"slices"

	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/jobs/crew"
)

var errReplaced = fmt.Errorf("%w: members were replaced, or the pool was reshaped, meanwhile; run this again", fault.ErrUnavailable)

// View returns a current view. It fails once one of the run's members has been replaced, or the codes have changed.
func (r *Repairer) View(ctx context.Context) (*log.View, error) {
	v, err := r.committed(ctx)
	if err != nil {
		return nil, err
	}
	if !slices.Equal(v.Set().At(r.Scope), r.Set.At(r.Scope)) || !reflect.DeepEqual(v.Descriptor().Codes, r.Set.Descriptor.Codes) {
		return nil, errReplaced
	}
	return v, nil
}

func (r *Repairer) walk(ctx context.Context, from files.ID, rows crew.Rows, visit func(*state.Blob) error) error {
	return crew.Walk{Pool: r.admin.Pool, View: r.View, Share: r.Share}.Each(ctx, from, rows, visit)
}

// EachBlob visits this worker's blobs that are in use or can be recalled, from an ID on.
func (r *Repairer) EachBlob(ctx context.Context, from files.ID, visit func(*state.Blob) error) error {
	return r.walk(ctx, from, crew.AllBlobs, visit)
}
