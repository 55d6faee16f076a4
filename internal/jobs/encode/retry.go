package encode

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

const (
	attempts   = 3
	retryPause = 250 * time.Millisecond
	// A request that is throttled is repeated until its pauses add up to patience.
	patience = 3 * time.Minute
)

var errThrottled = fmt.Errorf("the source was still throttling after %s; run again later, or with lower concurrency", patience)

// final are the errors that no repetition cures.
var final = []error{
	errHeld, errUnchanged, errKept, state.Dismissed, errTaken, errVanished, errThrottled, store.ErrInvalid, store.ErrNoBucket,
	member.ErrNoBucket, member.ErrRefused, member.ErrArchived, member.ErrForbidden, member.ErrUnordered,
}

// retry repeats what may go better a moment later, unless its error is final or
// among alsoFinal. Being throttled uses up no attempt.
func (r *run) retry(ctx context.Context, try func() error, alsoFinal ...error) error {
	var failures int
	var waited time.Duration
	for {
		err := try()
		is := func(kind error) bool { return errors.Is(err, kind) }
		if err == nil || ctx.Err() != nil || slices.ContainsFunc(final, is) || slices.ContainsFunc(alsoFinal, is) {
			return err
		}
		var pause time.Duration
		if throttled, ok := errors.AsType[member.ThrottledError](err); ok {
			if waited >= patience {
				return fmt.Errorf("%w: %w", errThrottled, err)
			}
			pause = min(throttled.Pause(waited), patience)
			waited += pause
		} else {
			if failures++; failures == attempts {
				return err
			}
			pause = retryPause * time.Duration(failures*failures)
		}
		select {
		case <-ctx.Done():
			return err
		case <-r.after(pause):
		}
	}
}
