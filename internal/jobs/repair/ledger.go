package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/state"
)

const (
	// Findings share an entry until there are so many, or the first is so old.
	batchSize = 1000
	batchAge  = 30 * time.Second
	// maxExcused bounds the blobs that a refill may mark and leave. More point to an outage, which the next run should wait out.
	maxExcused = 1000
)

// A ledger is a run's dealings with the log. If the log takes no commands the
// run goes on, since shards can be rebuilt without it, and fails at the end.
type ledger struct {
	log *log.Log
	// basis is the entry that the run started from.
	basis files.EntryID

	mu       sync.Mutex
	findings []state.Command
	since    time.Time
	// failure is the first. After one, the rows may not say all that the run knows.
	failure error
	excused int
	// unfinished members lack shards that no row accounts for.
	unfinished format.Positions
}

// committed returns a committed view, or failing that a look.
func (l *ledger) committed(ctx context.Context) (*log.View, error) {
	v, err := l.log.Committed(ctx)
	if !errors.Is(err, fault.ErrUnavailable) {
		return v, err
	}
	v, lookErr := l.log.Look(ctx)
	if lookErr == nil {
		l.fail(err)
	}
	return v, lookErr
}

// submit returns nil if the commands may not have been committed.
func (l *ledger) submit(ctx context.Context, commands []state.Command) []state.Result {
	outcome, err := l.log.SubmitFrom(ctx, l.basis, commands...)
	if err != nil {
		l.fail(err)
		return nil
	}
	return outcome.Results
}

func (l *ledger) record(ctx context.Context, finding state.Assess) {
	l.mu.Lock()
	if len(l.findings) == 0 {
		l.since = time.Now()
	}
	l.findings = append(l.findings, state.Command{Assess: &finding})
	due := len(l.findings) >= batchSize || time.Since(l.since) >= batchAge
	l.mu.Unlock()
	if due {
		l.Commit(ctx)
	}
}

// Commit tells the log what has been found so far.
func (l *ledger) Commit(ctx context.Context) {
	l.mu.Lock()
	findings := l.findings
	l.findings = nil
	l.mu.Unlock()
	if len(findings) > 0 {
		l.submit(ctx, findings) // only a blob that is no longer needed is refused
	}
}

// unexcused returns those of some members that are being refilled on which one more blob may not be marked as lacking. Their
// refills do not end. A drained one is never excused, since its predecessor has the shard and would be given up with it.
func (l *ledger) unexcused(lacking, drained format.Positions) format.Positions {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.excused++
	if l.excused <= maxExcused {
		lacking = lacking.And(drained)
	}
	l.unfinished = l.unfinished.Or(lacking)
	return lacking
}

func (l *ledger) fail(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.failure = cmp.Or(l.failure, err)
}

func (l *ledger) uncommitted() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.failure == nil {
		return nil
	}
	return fmt.Errorf("what was done could not be recorded in the log, so run this again: %w", l.failure)
}
