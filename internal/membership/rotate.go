package membership

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/lrcpool/lrcpool/internal/erase"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/quorum"
)

// RotateKey wraps the pool's key with given.Key, and then removes every earlier wrapping in reach.
// Open processes hold the pool's own key, which stays, so to them it is an edit like any other.
// Unless it fails, given.Previous is no longer needed. It can be run again at any time.
func (a *Admin) RotateKey(ctx context.Context, given *pool.Encryption) ([]erase.Remnant, error) {
	if given == nil {
		return nil, fmt.Errorf("%w: spec.encryption is not set, so there is no key to rotate", format.ErrInvalid)
	}
	for attempt := 0; ; attempt++ {
		d, err := a.rewrap(ctx, given)
		if err == nil {
			return erase.EarlierKeys(ctx, a.pool, d), ctx.Err()
		}
		if errors.Is(err, errContested) {
			err = backOff(ctx, attempt)
		}
		if err != nil {
			return nil, err
		}
	}
}

// rewrap returns a descriptor that the new key opens, and that can never give way to one that
// it does not: it is its own floor, and a write quorum has it for every later editor to see.
func (a *Admin) rewrap(ctx context.Context, given *pool.Encryption) (*format.Descriptor, error) {
	for published := false; ; published = true {
		v, statuses := a.pool.Refresh(ctx, a.pool.Options.Patience)
		if err := a.CheckKey(given); err != nil {
			return nil, err
		}
		if have := format.Where(statuses, func(st quorum.Status) bool { return st.Holds == v.Mark() }).Count(); have < a.pool.WriteQuorum {
			return nil, quorum.ShortOf(ctx, have, a.pool.WriteQuorum, nil)
		}
		rewrapped := v.OpensWith(given.Key)
		if final := rewrapped && v.Floor == v.Epoch; final && a.unrivalled(ctx, v) {
			return v.Descriptor, nil
		} else if final && published {
			return nil, errContested
		} else if published {
			return nil, fmt.Errorf("%w: too few members took the new descriptor; try again", quorum.ErrUnavailable)
		}
		next := *v.Descriptor
		if !rewrapped {
			next.Wrap(given.Key)
			next.Rotations++
		}
		if err := a.publish(ctx, v, &next); err != nil {
			return nil, err
		}
		a.pool.Adopt(&next)
	}
}

// unrivalled reports whether a write quorum lists v's descriptor, and no member a later claim.
// An editor that made its claim before the descriptor came would outrank it, with the old key.
func (a *Admin) unrivalled(ctx context.Context, v *quorum.View) bool {
	now, statuses := a.pool.Refresh(ctx, a.pool.Options.Patience)
	listing := format.Where(statuses, func(st quorum.Status) bool {
		return st.Holds == v.Mark() && slices.Contains(st.Control.Epochs, v.Mark())
	})
	return now == v && listing.Count() >= a.pool.WriteQuorum && !slices.ContainsFunc(statuses, func(st quorum.Status) bool {
		return st.Joined() && slices.ContainsFunc(st.Control.Claims, func(claim format.ClaimMark) bool { return claim.Epoch > v.Epoch })
	})
}
