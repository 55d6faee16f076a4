// Package consensus makes conditional writes atomic on members that have none. The
// conditional writes of a key agree by Paxos on which record follows its present one.
// Plain writes take no part: their stamps put them wholly before or after.
package consensus

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/register"
)

// ErrConflict is a write that gave up among its rivals, and will never take effect.
var ErrConflict = errors.New("other conditional writes of the key came between; try again")

// maxRounds bounds a write's attempts. Each that it loses is some rival's progress.
const maxRounds = 24

// A Proposer makes one process's conditional writes. It is safe for concurrent use.
type Proposer struct {
	rs *register.Registers
	// Packs must be set before the first write.
	Packs Packs
	// horizon is the last one that was read.
	horizon atomic.Uint64

	mu sync.Mutex
	// turns has the keys that a write is proposing for. Each channel is closed when it is done.
	turns map[format.Dir]chan struct{}
}

// Packs are where a key may have a value without a record.
type Packs interface {
	// Current returns a key's settled value, given its record as it was read since began.
	Current(ctx context.Context, d format.Dir, loose format.Head, began quorum.Instant) (format.Head, error)
	// Reserve follows a promise and a read. No pack that has missed the promise changes the key's value afterwards.
	Reserve(ctx context.Context, d format.Dir) error
}

func New(rs *register.Registers) *Proposer {
	return &Proposer{rs: rs, turns: map[format.Dir]chan struct{}{}}
}

// A Condition returns an error unless a key's current record may be replaced. The
// zero head stands for none. It may be called several times.
type Condition func(current format.Head) error

// Check tests a condition by a mere read, which spares the members a ballot if it fails.
func (p *Proposer) Check(ctx context.Context, d format.Dir, holds Condition) error {
	current, err := p.readSettled(ctx, d)
	if err != nil {
		return err
	}
	return holds(current)
}

// Commit is w.Commit at a moment when the condition holds, and stamps the head itself. After
// the condition's error or ErrConflict the write has no effect; after any other it may have.
func (p *Proposer) Commit(ctx context.Context, w *register.Write, h format.Head, body format.RecordBody, holds Condition) (*format.Record, error) {
	c := &contest{Proposer: p, dir: body.Key.Dir(), w: w, head: h, body: body, holds: holds}
	if err := p.rs.Pool.RequireFormat2(ctx); err != nil {
		return nil, err
	}
	waited, err := p.awaitTurn(ctx, c.dir)
	if err != nil {
		return nil, err
	}
	defer p.endTurn(c.dir)
	for rounds := range maxRounds {
		began := time.Now()
		if waited || rounds > 0 {
			err = c.lookAgain(ctx)
		}
		if err == nil && !c.won {
			err = c.round(ctx)
		}
		if c.won {
			return c.offered, w.CommitRecord(ctx, c.dir, c.offered)
		}
		if errors.Is(err, errOutbid) {
			// Rivals that try again at once would outbid each other for ever.
			most := time.Millisecond + time.Since(began)*time.Duration(min(rounds+1, 4))
			err = fn.Sleep(ctx, time.Duration(format.Random64()%uint64(most)))
		}
		if err != nil {
			return nil, err
		}
	}
	if c.offered != nil {
		return nil, errUndecided
	}
	return nil, ErrConflict
}

// awaitTurn keeps this process's writes of a key from outbidding each other.
func (p *Proposer) awaitTurn(ctx context.Context, d format.Dir) (waited bool, err error) {
	for ; ; waited = true {
		p.mu.Lock()
		turn, taken := p.turns[d]
		if !taken {
			p.turns[d] = make(chan struct{})
		}
		p.mu.Unlock()
		if !taken {
			return waited, nil
		}
		select {
		case <-turn:
		case <-ctx.Done():
			return true, ctx.Err()
		}
	}
}

func (p *Proposer) endTurn(d format.Dir) {
	p.mu.Lock()
	defer p.mu.Unlock()
	close(p.turns[d])
	delete(p.turns, d)
}

// readSettled returns a head that no later read can fall behind.
func (p *Proposer) readSettled(ctx context.Context, d format.Dir) (format.Head, error) {
	began := p.rs.Pool.Instant()
	current, err := p.rs.Read(ctx, d)
	if err != nil {
		return format.Head{}, err
	}
	value, err := p.Packs.Current(ctx, d, current.Head, began)
	if err == nil && current.Unsettled && value == current.Head {
		err = fmt.Errorf("%w: the newest version of %s is not on a write quorum", quorum.ErrUnavailable, d.Describe())
	}
	return value, err
}
