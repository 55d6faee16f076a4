package restore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// A shardCheck keeps bytes that cannot be decoded from replacing a good object.
type shardCheck struct {
	*admin.Admin
	now *log.View
	// blobs are the rows that the batch names.
	blobs map[files.ID]*state.Blob
	// doubtful members may lack any shard of the batch.
	doubtful format.Positions
	// terms are each member's from before the listing.
	terms [][]string
}

// list comes before a batch's checks. Neither marks nor rows show a member that went back to a snapshot, or was wiped during the run.
func (c *shardCheck) list(ctx context.Context, batch []recall) error {
	c.blobs = map[files.ID]*state.Blob{}
	for _, r := range batch {
		for _, extent := range r.extents {
			blob, err := c.now.Blob(ctx, extent.Blob.ID)
			if err != nil {
				return err
			}
			if blob != nil {
				c.blobs[blob.ID] = blob
			}
		}
	}
	c.terms = nil
	for _, m := range c.now.Set().Members {
		c.terms = append(c.terms, m.Status().Terms)
	}
	c.doubtful = c.now.Set().All().Without(c.WithShards(ctx, c.now, slices.Collect(maps.Values(c.blobs))))
	return ctx.Err()
}

// sawWipe reports whether some member may have been wiped since the listing. A doubtful one counts too, since a read may have needed it.
func (c *shardCheck) sawWipe(ctx context.Context) bool {
	if len(c.blobs) == 0 {
		return false
	}
	var wiped atomic.Bool
	var checks fn.Tasks
	for i, m := range c.now.Set().Members {
		checks.Go(func() {
			if !m.Down() && !slices.Equal(c.Pool.Check(ctx, m).Terms, c.terms[i]) {
				wiped.Store(true)
			}
		})
	}
	_ = checks.Wait(ctx) // the caller sees that ctx has ended
	return wiped.Load()
}

// check reads only what the rows and the listings cannot vouch for.
func (c *shardCheck) check(ctx context.Context, extents []state.Extent) error {
	for _, extent := range extents {
		blob := c.blobs[extent.Blob.ID]
		switch {
		case blob == nil:
			return state.Gone
		case blob.Lost:
			return state.TooFewShards
		case c.now.Set().Decodes(blob.Layout, c.now.Set().All().Without(c.doubtful.Or(blob.Defective()))):
			continue
		}
		if err := c.read(ctx, extent); err != nil {
			return fmt.Errorf("its bytes cannot be decoded: %w", err)
		}
	}
	return nil
}

func (c *shardCheck) read(ctx context.Context, extent state.Extent) error {
	body, err := c.Blobs.Open(ctx, c.now.Set(), extent)
	if err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, body)
	return errors.Join(err, body.Close())
}
