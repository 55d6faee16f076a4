package crew

import (
	"cmp"
	"context"
	"iter"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
)

// A Walk goes through one worker's blobs that are in use or can be recalled, in the order of their IDs.
type Walk struct {
	Pool *members.Pool
	// View is called now and then for a current one, since an old view's tables are deleted.
	View  func(context.Context) (*log.View, error)
	Share format.Share
}

// Rows gives some of a view's blobs, from an ID on.
type Rows func(context.Context, *log.View, files.ID) iter.Seq2[*state.Blob, error]

// AllBlobs are the Rows of every blob.
func AllBlobs(ctx context.Context, v *log.View, from files.ID) iter.Seq2[*state.Blob, error] {
	return v.Blobs(from).All(ctx)
}

// Each visits them from an ID on, until the first error.
func (w Walk) Each(ctx context.Context, from files.ID, rows Rows, visit func(*state.Blob) error) error {
	var last *state.Blob
	for stale := true; stale; {
		asked := w.Pool.Instant()
		v, err := w.View(ctx)
		if err != nil {
			return err
		}
		stale = false
		for blob, err := range rows(ctx, v, from) {
			if err := cmp.Or(err, ctx.Err()); err != nil {
				return err
			}
			givenUp, err := v.IsGivenUp(ctx, blob)
			if err != nil {
				return err
			}
			if givenUp || !blob.ID.In(w.Share) || last != nil && blob.ID == last.ID {
				continue
			}
			if err := visit(blob); err != nil {
				return err
			}
			last, from = blob, blob.ID
			stale = w.Pool.Since(asked) > v.Descriptor().Grace()/4
			if stale {
				break
			}
		}
	}
	return nil
}

// Holders returns the first names of the objects whose bytes are in a blob. They
// are only for people, so it returns the blob's own if they cannot be read. v may be nil.
func Holders(ctx context.Context, v *log.View, blob *state.Blob, most int) (names []string) {
	if v != nil {
		for key, err := range v.Holders(ctx, blob.ID) {
			if err != nil || len(names) == most {
				break
			}
			names = append(names, key.String())
		}
	}
	if len(names) == 0 {
		return []string{blob.Path()}
	}
	return names
}
