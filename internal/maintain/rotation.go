package maintain

import (
	"context"
	"fmt"
	"reflect"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// A rotation is what has come of one pair of keys.
type rotation struct {
	keys  *pool.Encryption
	state v1alpha1.KeyRotation
	// left is where the previous key may still work, as of tried.
	left  []admin.Remnant
	tried time.Time
}

// rotate moves the pool to the wanted key. It waits until the pool's pods have been
// given that key, or one that started meanwhile could not open the pool.
func (c *connection) rotate(ctx context.Context, g *Goal) rotation {
	keys, r := g.Want.Encryption, &c.rotation
	if keys == nil || keys.Previous == nil {
		*r = rotation{}
		return *r
	}
	if !reflect.DeepEqual(r.keys, keys) {
		*r = rotation{keys: keys, state: v1alpha1.KeyRotationPending}
	}
	published := g.Want.ID != "" && g.Accepted != nil && reflect.DeepEqual(g.Accepted.Encryption, keys)
	// A former member may be gone for good, and must not slow every probe.
	due := r.state == v1alpha1.KeyRotationPending || len(r.left) > 0 && time.Since(r.tried) > refusalProbes*g.Interval
	if !published || !due {
		return *r
	}
	left, err := c.pool.RotateKey(ctx, keys)
	if r.tried = time.Now(); err != nil {
		c.options.Members.Logger.Warn("the key cannot be rotated now", "error", err)
	} else {
		r.state, r.left = v1alpha1.KeyRotationDone, left
	}
	return *r
}

// warning is empty unless something is left.
func (r rotation) warning() string {
	if len(r.left) == 0 {
		return ""
	}
	names := fn.Map(r.left, func(left admin.Remnant) string { return left.Member })
	return fmt.Sprintf("the previous encryption key may still open what these hold, as they are out of reach, foreign or keep locked versions: %s", strings.Join(names, ", "))
}

// KeyRotation is empty unless the manifest has a previous key.
func (o *Observation) KeyRotation() v1alpha1.KeyRotation { return o.rotation.state }
