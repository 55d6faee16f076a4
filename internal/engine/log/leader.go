package log

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/paxos"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
)

const (
	// lease is for how long a check of the members holds under a leased ballot, from when it was sent.
	// It is part of the format. Whoever takes over waits twice as long, for clocks that run at other rates.
	lease = 3 * time.Second
	// An entry takes no further request once its rows have fullEntry bytes.
	fullEntry = 4 << 20
	// The senders of an entry that had at least busyEntry requests are mostly back within a moment, and are awaited for up to longestGather.
	// They would otherwise take turns with those that were waiting, in twice as many entries.
	busyEntry, longestGather = 4, 10 * time.Millisecond
)

// A leader is one ballot's turn. It has one entry on its way at a time, and the requests that come meanwhile form the next.
type leader struct {
	log    *Log
	ballot files.Ballot
	// view is the last one that it has committed.
	view  atomic.Pointer[View]
	calls chan *call
	// resigned is closed once it answers no more.
	resigned chan struct{}
	once     sync.Once

	checks   shared[struct{}]
	renewing atomic.Bool
	// checked is a moment after which the members were seen to have no higher ballot.
	checked atomic.Pointer[members.Instant]

	// expected is how many requests the next entry waits for, until a time. Both belong to the leader's goroutine.
	expected int
	until    time.Time
	// queued counts the calls that wait for their turn.
	queued atomic.Int32
}

type call struct {
	request
	*flight[Outcome]
}

func (l *Log) newLeader(b files.Ballot, base *View) *leader {
	ld := &leader{log: l, ballot: b, calls: make(chan *call), resigned: make(chan struct{})}
	ld.view.Store(base)
	ld.checked.Store(new(members.Instant))
	return ld
}

func (ld *leader) council() paxos.Council {
	return paxos.Council{Pool: ld.log.pool, Voters: ld.view.Load().Voters}
}

// resign ends the turn. The release is sent only when nothing more can be answered.
func (ld *leader) resign() {
	ld.once.Do(func() {
		close(ld.resigned)
		l := ld.log
		l.mu.Lock()
		if l.leader == ld {
			l.leader = nil
		}
		closed := l.closed
		l.mu.Unlock()
		if closed || ld.ballot.Leased() {
			ld.council().Release(ld.ballot)
		}
	})
}

// read returns the state once it is known that no other leader had committed anything when the read arrived.
func (ld *leader) read(ctx context.Context, arrived members.Instant) (*View, error) {
	if ld.log.wantsLease(ld.ballot) {
		ld.resign()
	}
	v, checked := ld.view.Load(), *ld.checked.Load()
	age := ld.log.pool.Since(checked)
	leased := ld.ballot.Leased() && age < lease
	if fn.Closed(ld.resigned) {
		return nil, errNoLeader
	}
	if leased && age > lease/2 && ld.renewing.CompareAndSwap(false, true) {
		ld.checks.start(ld.check)
	}
	if leased || checked.After(arrived) {
		return v, nil
	}
	if _, err := ld.checks.do(ctx, ld.check); err != nil {
		return nil, err
	}
	return ld.view.Load(), nil
}

func (ld *leader) check() (struct{}, error) {
	defer ld.renewing.Store(false)
	p := ld.log.pool
	asked := p.Instant()
	if err := ld.council().Confirm(p.Lifetime, ld.ballot); err != nil {
		ld.fail(err)
		return struct{}{}, errNoLeader
	}
	ld.confirm(asked)
	return struct{}{}, nil
}

func (ld *leader) confirm(asked members.Instant) {
	if asked.After(*ld.checked.Load()) {
		ld.checked.Store(&asked)
	}
	ld.log.adopt(ld.view.Load(), asked)
}

func (ld *leader) fail(err error) {
	if errors.Is(err, paxos.ErrOutbid) {
		ld.log.noteOutbid()
	}
	ld.resign()
}

func (ld *leader) submit(ctx context.Context, r request) (Outcome, error) {
	v := ld.view.Load()
	if err := ld.log.awaitRoom(ctx, v, r.Commands); err != nil {
		return Outcome{}, err
	}
	r, ran, err := ld.log.recall(ctx, v, r)
	if err != nil {
		return Outcome{View: v}, err
	}
	if ran != nil {
		outcome, _ := ran.receiptOf(r.ID)
		outcome.View = v
		return outcome, nil
	}
	ld.rehearse(ctx, r.Commands)
	c := &call{request: r, flight: newFlight[Outcome]()}
	if err := ld.enqueue(ctx, c); err != nil {
		return Outcome{}, err
	}
	return c.wait(ctx)
}

func (ld *leader) enqueue(ctx context.Context, c *call) error {
	ld.queued.Add(1)
	defer ld.queued.Add(-1)
	select {
	case ld.calls <- c:
		return nil
	case <-ld.resigned:
		return errNoLeader
	case <-ctx.Done():
		return ctx.Err()
	}
}

// rehearse fetches the blocks that commands will read. In their turn they would do that one by one, with all others waiting.
func (ld *leader) rehearse(ctx context.Context, commands []state.Command) {
	v := ld.view.Load()
	if len(v.Checkpoint.Runs) == 0 {
		return
	}
	// A failure shows again in the command's turn.
	_ = fn.Each(ctx, commands, func(ctx context.Context, c *state.Command) error {
		return state.Rehearse(ctx, v.State, v.head().Time, *c)
	})
}

// run is the leader's goroutine.
func (ld *leader) run(ctx context.Context) {
	for !fn.Closed(ld.resigned) {
		select {
		case first := <-ld.calls:
			ld.appendFrom(ctx, first)
		case <-ld.resigned:
		case <-ctx.Done():
			ld.resign()
		}
	}
}

// appendFrom commits one entry, with a call and those that are waiting behind it.
func (ld *leader) appendFrom(ctx context.Context, c *call) {
	if err := ld.log.pool.SettleClock(ctx); err != nil {
		c.err = err
		close(c.done)
		return
	}
	d := ld.log.newDraft(ld.view.Load(), ld.ballot)
	var batch []*call
	for ; c != nil; c = ld.nextCall(d, len(batch)) {
		c.value, c.err = d.answer(ctx, c.request)
		batch = append(batch, c)
	}
	var err error
	began := time.Now()
	if len(d.entry.Receipts) > 0 {
		err = ld.commit(ctx, d)
	}
	ld.expected = 0
	if len(batch) >= busyEntry {
		ld.expected, ld.until = len(batch)+int(ld.queued.Load()), time.Now().Add(min(time.Since(began), longestGather))
	}
	if errors.Is(err, paxos.ErrOutbid) {
		err = errNoLeader
	}
	for _, c := range batch {
		c.value.View = ld.view.Load()
		if c.err == nil {
			c.err = err
		}
		close(c.done)
	}
	if err == nil {
		ld.log.tend(ld.view.Load())
	}
}

func (ld *leader) nextCall(d *draft, gathered int) *call {
	if d.bytes >= fullEntry {
		return nil
	}
	select {
	case c := <-ld.calls:
		return c
	default:
	}
	if gathered >= ld.expected {
		return nil
	}
	select {
	case c := <-ld.calls:
		return c
	case <-time.After(time.Until(ld.until)):
		return nil
	}
}

// commit resigns if it fails to, since a write that failed may still land, and one name must have one body.
func (ld *leader) commit(ctx context.Context, d *draft) error {
	next, err := d.seal()
	if err != nil {
		return err
	}
	c := paxos.Council{Pool: ld.log.pool, Voters: next.Voters}
	if d.base != nil && !d.base.Voters.Same(next.Voters) {
		c.Voters = slices.Concat(d.base.Voters, next.Voters)
	}
	asked, err := c.Accept(ctx, ld.ballot, next.At, next.head().sealed)
	if err != nil {
		if d.base != nil {
			ld.fail(err)
		}
		return err
	}
	if d.isLate() {
		ld.resign()
		return errLate
	}
	ld.view.Store(next)
	ld.confirm(asked)
	return nil
}
