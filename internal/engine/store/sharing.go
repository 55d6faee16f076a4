package store

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/blobs"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// A blob costs a request to every member, however small it is. So while one PUT is on its way, those that
// arrive form a group, which is written as one pack and committed in one entry. A PUT joins only once its
// body is in memory, so a slow client holds up no other, and the callers' own limit bounds the memory.

const (
	// maxShared is the largest PUT that shares a pack. It must move if a neighbour is deleted, and above this that costs more than sharing saves.
	maxShared = 1 << 20
	// Every member gets a copy of the bytes that ride in a command. So from leastShared on they too share a pack, once crowdSize PUTs are being committed.
	leastShared, crowdSize = 1 << 10, 16
	// A group does not wait once it has fullGroup bytes.
	fullGroup = 8 << 20
	// A group of fewer than busyGroup holds the next up only until its shards are stored. With so few clients a longer wait would gather no more.
	busyGroup = 4
	// The clients of a busy group are mostly back within longestGather. They would otherwise take turns with the next one's, in twice as many packs.
	longestGather = 10 * time.Millisecond
)

func (s *Store) shares(size int64) bool {
	return size > format.InlineLimit && size <= min(maxShared, s.blobs.Options.BufferedSize, s.blobs.MaxPayload())
}

// A crowd counts the PUTs that are being committed, and knows when they last were many, in Unix nanoseconds.
type crowd struct{ count, seen atomic.Int64 }

func (c *crowd) enter() (leave func()) {
	if c.count.Add(1) >= crowdSize {
		c.seen.Store(time.Now().UnixNano())
	}
	return func() { c.count.Add(-1) }
}

// isCrowded is false if a pack would lack its members, since a command needs fewer.
func (s *Store) isCrowded(v *log.View) bool {
	lately := time.Since(time.Unix(0, s.crowd.seen.Load())).Abs() < time.Second
	set := v.Set()
	return lately && set.Where((*members.Member).InService).And(set.Target.Positions).Count() >= set.Target.WriteQuorum()
}

// share takes a PUT's bytes out of its row. The first commit writes them with those of its group, and then tells put
// where they are. If that one is refused, and the pack goes to the trash before the next, the next fails with state.Gone.
// If the pack cannot be written, bytes that fit go back into the row: members may be in service and yet take no shards.
func (gs *groups) share(put *state.PutObject) committer {
	p := &sharedPut{data: put.Object.Inline, done: make(chan struct{})}
	put.Object.Inline = nil
	return func(ctx context.Context, c state.Command) (log.Outcome, error) {
		if put.New != nil || put.Object.Inline != nil {
			return gs.log.Do(ctx, c)
		}
		p.ctx, p.command = ctx, c
		g := gs.join(p)
		select {
		case <-p.done:
			if c.PutObject.New == nil && len(p.data) <= format.InlineLimit {
				put.Object.Inline, c.PutObject.Object.Inline = p.data, p.data
				return gs.log.Do(ctx, c)
			}
			put.Object.Extent, put.New = c.PutObject.Object.Extent, c.PutObject.New
			return p.outcome, p.err
		case <-ctx.Done():
			gs.leave(g)
			return log.Outcome{}, ctx.Err()
		}
	}
}

// A sharedPut belongs to its group until done is closed.
type sharedPut struct {
	ctx     context.Context
	command state.Command
	data    []byte
	outcome log.Outcome
	err     error
	done    chan struct{}
}

// groups sends one process's shared PUTs.
type groups struct {
	*Store
	mu     sync.Mutex
	newest *group
}

type group struct {
	// ctx ends when no caller waits any more.
	ctx    context.Context
	cancel context.CancelFunc
	// full is closed if it must leave at once, and passed when the next may.
	full, passed chan struct{}

	// These need the lock. A closed group takes no more.
	puts    []*sharedPut
	bytes   int64
	waiting int
	closed  bool
	// size is how many it had when it left, and expected how many it waits for, or 0.
	size, expected int
	// passedAt is when it passed, and followers how many were waiting then.
	passedAt  time.Time
	followers int
}

func (gs *groups) join(p *sharedPut) *group {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	g, before := gs.newest, gs.newest
	if g == nil || g.closed {
		g = &group{full: make(chan struct{}), passed: make(chan struct{})}
		g.ctx, g.cancel = context.WithCancel(gs.pool.Lifetime)
		gs.newest = g
		gs.pool.Go(func(context.Context) { gs.send(g, before) })
	}
	g.puts = append(g.puts, p)
	g.bytes += int64(len(p.data))
	g.waiting++
	if g.bytes >= fullGroup || len(g.puts) == g.expected || gs.blobs.Fills(len(g.puts), g.bytes) {
		g.closed = true
		close(g.full)
	}
	return g
}

func (gs *groups) leave(g *group) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	g.waiting--
	if g.waiting == 0 {
		g.closed = true
		g.cancel()
	}
}

// send is a group's goroutine. It does not wait long for the one before, which may be stuck.
func (gs *groups) send(g, before *group) {
	defer g.cancel()
	if before != nil {
		select {
		case <-before.passed:
			gs.gather(g, before)
		case <-g.full:
		case <-time.After(gs.pool.HedgeDelay()):
		}
	}
	gs.mu.Lock()
	puts := g.puts
	g.puts, g.size, g.closed = nil, len(puts), true
	gs.mu.Unlock()

	pass := sync.OnceFunc(func() {
		gs.mu.Lock()
		defer gs.mu.Unlock()
		g.passedAt, g.followers = time.Now(), len(gs.newest.puts)
		close(g.passed)
	})
	w, err := gs.writePack(g.ctx, puts)
	if len(puts) < busyGroup {
		pass()
	}
	if err == nil {
		err = gs.commitPack(g.ctx, w, puts)
	}
	pass()
	for _, p := range puts {
		if err != nil {
			p.err = err
		}
		close(p.done)
	}
}

// gather waits a moment for the clients of the group before, if that has only just passed.
func (gs *groups) gather(g, before *group) {
	gs.mu.Lock()
	if before.size >= busyGroup {
		g.expected = before.size + before.followers
	}
	isWhole := len(g.puts) >= g.expected
	gs.mu.Unlock()
	if isWhole {
		return
	}
	select {
	case <-g.full:
	case <-time.After(time.Until(before.passedAt.Add(longestGather))):
	}
}

func (gs *groups) writePack(ctx context.Context, puts []*sharedPut) (*blobs.Written, error) {
	v, err := gs.log.Recent(ctx)
	if err != nil {
		return nil, err
	}
	w, extents, err := gs.blobs.WriteShared(ctx, v, fn.Map(puts, func(p *sharedPut) blobs.Small {
		return blobs.Small{Key: p.command.PutObject.Key, Object: &p.command.PutObject.Object, Data: p.data}
	}))
	for i := range extents {
		put := puts[i].command.PutObject
		put.Object.Extent, put.New = &extents[i], []state.NewBlob{w.NewBlob}
	}
	return w, err
}

// commitPack leaves out the PUTs that were given up, which their clients may have followed with other writes.
func (gs *groups) commitPack(ctx context.Context, w *blobs.Written, puts []*sharedPut) error {
	var awaited []*sharedPut
	for _, p := range puts {
		p.err = p.ctx.Err()
		if p.err == nil {
			awaited = append(awaited, p)
		}
	}
	named := false
	defer func() { w.End(named) }()
	if len(awaited) == 0 {
		return nil
	}
	outcome, err := gs.log.Submit(ctx, fn.Map(awaited, func(p *sharedPut) state.Command { return p.command })...)
	if err != nil {
		return err
	}
	for i, p := range awaited {
		p.outcome, p.err = outcome, outcome.Results[i].Err()
		p.outcome.Results = outcome.Results[i : i+1]
		named = named || p.err == nil
	}
	return nil
}
