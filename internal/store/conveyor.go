package store

import (
	"context"
	"fmt"
	"hash"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lrcpool/lrcpool/internal/member"
)

const (
	// window is how many stripes a transfer has in memory.
	window = 4
	// lagCheck is how often a waiting conveyor looks for members to give up on.
	lagCheck = 20 * time.Millisecond
)

// A stripe has room for every position's block and its checksum.
type stripe struct {
	shards [][]byte
	// users counts the feeds that have yet to send their block.
	users atomic.Int32
}

func newStripe(n, width int) *stripe {
	// Blocks start on cache lines, for the vector kernels.
	width = (width + 63) &^ 63
	buffer := make([]byte, n*width)
	st := &stripe{shards: make([][]byte, n)}
	for i := range st.shards {
		st.shards[i] = buffer[i*width : i*width : (i+1)*width]
	}
	return st
}

// A conveyor streams the shards of some segments to many members at once. One
// goroutine drives it: take a stripe, fill it, send it, and in the end drain.
type conveyor struct {
	s     *Store
	feeds []*feed
	// need members must keep up. Others are dropped once they exhaust patience.
	need     int
	patience time.Duration

	free   chan *stripe
	ended  chan *feed
	owned  int
	sent   int64
	opened time.Time
	// stalled is the time spent waiting for members that were not needed.
	stalled time.Duration
	stored  int
	failure error
}

// A feed is the body of one member's PUTs.
type feed struct {
	node   *node
	ctx    context.Context
	cancel context.CancelFunc
	queue  chan *stripe
	free   chan<- *stripe
	// taken counts the stripes that the member has read to the end.
	taken atomic.Int64
	// dropped belongs to the driving goroutine.
	dropped bool
	done    chan struct{}
	err     error

	// mu keeps a late Read, from a request that has failed, off a reused stripe.
	mu      sync.Mutex
	current *stripe
	rest    []byte
}

// newConveyor starts the PUTs. They run under ctx, and may outlast the conveyor.
// digests may have, by position, the MD5 of the shard of a single segment.
func (s *Store) newConveyor(ctx context.Context, nodes []*node, home dir, segments []segment, digests map[int]hash.Hash,
	need int, patience time.Duration,
) *conveyor {
	c := &conveyor{
		s: s, need: need, patience: patience, opened: time.Now(),
		free: make(chan *stripe, window), ended: make(chan *feed, len(nodes)),
	}
	for _, n := range nodes {
		f := &feed{node: n, queue: make(chan *stripe, window), free: c.free, done: make(chan struct{})}
		f.ctx, f.cancel = context.WithCancel(ctx)
		c.feeds = append(c.feeds, f)
		go func() {
			for i := 0; i < len(segments) && f.err == nil; i++ {
				size := s.shardSize(segments[i], n.Position)
				body := io.LimitReader(f, size)
				if digest := digests[n.Position]; digest != nil {
					body = member.Digested{Reader: body, MD5: digest.Sum(nil)}
				}
				f.err = n.bucket().Put(f.ctx, n.shardPath(home, segments[i]), body, size)
			}
			n.observe(f.ctx, f.err)
			f.cancel()
			close(f.done)
			c.ended <- f
		}()
	}
	return c
}

func (f *feed) Read(p []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.ctx.Err(); err != nil {
		return 0, err
	}
	if f.current == nil {
		select {
		case f.current = <-f.queue:
			f.rest = f.current.shards[f.node.Position]
		case <-f.ctx.Done():
			return 0, f.ctx.Err()
		}
	}
	copied := copy(p, f.rest)
	if f.rest = f.rest[copied:]; len(f.rest) == 0 {
		f.taken.Add(1)
		f.letGo(f.current)
		f.current = nil
	}
	return copied, nil
}

func (f *feed) letGo(st *stripe) {
	if st.users.Add(-1) == 0 {
		f.free <- st
	}
}

// wait returns once the member has stored all its shards, or has failed to.
func (f *feed) wait(ctx context.Context) error {
	select {
	case <-f.done:
		return f.err
	case <-ctx.Done():
		f.cancel()
		return ctx.Err()
	}
}

func (c *conveyor) drop(f *feed, cause error) {
	if f.dropped {
		return
	}
	f.dropped = true
	c.failure = fmt.Errorf("%s: %w", f.node, cause)
	f.cancel()
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.current != nil {
		f.letGo(f.current)
		f.current = nil
	}
	for len(f.queue) > 0 {
		f.letGo(<-f.queue)
	}
}

func (c *conveyor) live() []*feed {
	return slices.DeleteFunc(slices.Clone(c.feeds), func(f *feed) bool { return f.dropped })
}

// take returns a stripe to fill. It must be sent or returned.
func (c *conveyor) take(ctx context.Context) (*stripe, error) {
	if len(c.free) == 0 && c.owned < window {
		c.owned++
		st, _ := c.s.stripes.Get().(*stripe)
		return st, nil
	}
	return c.reclaim(ctx)
}

// giveBack returns a stripe that will not be sent.
func (c *conveyor) giveBack(st *stripe) { c.free <- st }

// send seals the blocks of a stripe and hands them to the members.
func (c *conveyor) send(st *stripe, seg segment, index int) {
	live := c.live()
	for _, f := range live {
		position := f.node.Position
		st.shards[position] = newBlockSummer(c.s.id, seg, position).seal(st.shards[position], index)
	}
	c.sent++
	if st.users.Store(int32(len(live))); len(live) == 0 {
		c.giveBack(st)
	}
	for _, f := range live {
		f.queue <- st
	}
}

// reclaim waits until every member has read the oldest stripe.
func (c *conveyor) reclaim(ctx context.Context) (*stripe, error) {
	var ticks <-chan time.Time
	var stall time.Duration
	for {
		if live := len(c.live()); live < c.need {
			return nil, shortOf(ctx, live, c.need, c.failure)
		}
		if ticks == nil && len(c.free) == 0 {
			ticks = time.Tick(lagCheck)
		}
		select {
		case st := <-c.free:
			return st, nil
		case f := <-c.ended:
			c.noteEnd(f)
		case <-ticks:
			stall = c.shed(stall)
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (c *conveyor) noteEnd(f *feed) {
	switch {
	case f.err != nil:
		c.drop(f, f.err)
	case f.taken.Load() < c.sent:
		c.drop(f, io.ErrShortWrite)
	case !f.dropped:
		c.stored++
	}
}

// shed drops the members that hold the others up, if enough others remain. A
// laggard gets patience for one stall, and may at most double the whole time.
func (c *conveyor) shed(stall time.Duration) time.Duration {
	live := c.live()
	laggards := slices.DeleteFunc(slices.Clone(live), func(f *feed) bool { return f.taken.Load() > c.sent-int64(c.owned) })
	if len(live)-len(laggards) < c.need {
		return stall
	}
	stall += lagCheck
	c.stalled += lagCheck
	// A member that another write gave up on may be well.
	c.s.tend()
	patience := c.s.underLoad(c.patience)
	exhausted := stall > patience || 2*c.stalled-time.Since(c.opened) > patience
	for _, f := range laggards {
		if exhausted || f.node.rank() == rankDown && stall > min(patience/10, c.s.hedgeDelay()) {
			f.node.markDown()
			c.drop(f, errSilent)
		}
	}
	return stall
}

// drain waits until the members have read every stripe, and need of them have
// stored their shards.
func (c *conveyor) drain(ctx context.Context) error {
	for c.owned > 0 {
		st, err := c.reclaim(ctx)
		if err != nil {
			return err
		}
		c.owned--
		c.s.stripes.Put(st)
	}
	for c.stored < c.need {
		if live := len(c.live()); live < c.need {
			return shortOf(ctx, live, c.need, c.failure)
		}
		select {
		case f := <-c.ended:
			c.noteEnd(f)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// abort ends all PUTs that are still running.
func (c *conveyor) abort() {
	for _, f := range c.feeds {
		c.drop(f, context.Canceled)
	}
	for len(c.free) > 0 {
		c.s.stripes.Put(<-c.free)
	}
}
