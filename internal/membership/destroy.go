package membership

import (
	"context"

	"github.com/lrcpool/lrcpool/internal/erase"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/quorum"
)

// Destroy removes the pool from its members, as erase.Pool describes.
func (a *Admin) Destroy(ctx context.Context) error { return erase.Pool(ctx, a.pool) }

// DeleteAll is quorum.DeleteAll.
func DeleteAll(ctx context.Context, bucket member.Bucket, names []string) error {
	return quorum.DeleteAll(ctx, bucket, names)
}
