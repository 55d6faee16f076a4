package membership

import (
	"context"

	"github.com/lrcpool/lrcpool/internal/erase"
)

// Destroy removes the pool from its members, as erase.Pool describes.
func (a *Admin) Destroy(ctx context.Context) error { return erase.Pool(ctx, a.pool) }
