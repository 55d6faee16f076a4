package shards

import (
	"context"
	"errors"
	"fmt"
	"hash"
	"slices"
	"sync/atomic"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

const (
	// window is how many stripes a transfer has in memory.
	window = 4
	// lagCheck is how often a waiting writer looks for members to give up on.
	lagCheck = 20 * time.Millisecond
)

// A stripe has room for every position's block and its checksum.
type stripe struct {
	shards [][]byte
	// users counts the uploads that have yet to send their block.
	users atomic.Int32
}

func newStripe(g *format.Geometry) *stripe {
	// Blocks start on cache lines, for the vector kernels.
	width := (g.Widest + 63) &^ 63
	buffer := make([]byte, len(g.Positions)*width)
	st := &stripe{shards: make([][]byte, g.Code.Span())}
	for i, position := range g.Positions {
		st.shards[position] = buffer[i*width : i*width : (i+1)*width]
	}
	return st
}

// A Writer streams the shards of a segment to many members at once. One goroutine drives
// it: Encode, and then AwaitQuorum or Abort. The members beyond the quorum go on in the background,
// and any goroutine may follow them with Stored and Wait.
//
// It deletes nothing: a write that fails may leave shards behind, even later.
type Writer struct {
	layout  *Layout
	members Members
	segment Segment
	uploads []*upload
	// need members must store their shards. Others are dropped once they exhaust patience.
	need     int
	patience func() time.Duration
	// resends is set if a member that throttles its stream gets its shard from the others'.
	resends bool

	free chan *stripe
	// cut has the uploads whose streams have failed, and ended those that are over.
	cut, ended chan *upload
	owned      int
	sent       int64
	opened     time.Time
	// stalled is the time spent waiting for members that were not needed.
	stalled        time.Duration
	stored, failed int
	failure        error
}

// NewWriter starts an upload to each member in to. The uploads run under lifetime, which should
// outlast the caller's request, and whose end gives up those that are not finished.
// A member that throttles a stream after taking part of it gets its shard rebuilt from the others'.
func (l *Layout) NewWriter(lifetime context.Context, members Members, to format.Positions, seg Segment) *Writer {
	w := l.newWriter(lifetime, members, to, seg)
	w.need = l.config.WriteQuorum
	w.patience = l.config.Pacer.Patience
	w.resends = true
	for _, u := range w.uploads {
		go w.run(u, nil)
	}
	return w
}

func (l *Layout) newWriter(ctx context.Context, members Members, to format.Positions, seg Segment) *Writer {
	w := &Writer{
		layout: l, members: members, segment: seg, opened: time.Now(),
		free: make(chan *stripe, window*l.batch), cut: make(chan *upload, to.Count()), ended: make(chan *upload, to.Count()),
	}
	for _, position := range to.List() {
		w.uploads = append(w.uploads, newUpload(ctx, members.Current[position], position, w.free))
	}
	return w
}

// Encode sends the segment's bytes. fill must fill p, which may be empty, with those at the offset. Unless the
// layout is contiguous it is asked for them in order. If Encode fails, the write has been aborted.
func (w *Writer) Encode(ctx context.Context, fill func(p []byte, offset int64) error) error {
	for index := range w.layout.stripeCount(w.segment) {
		err := w.send(ctx, index, func(blocks [][]byte) error {
			return w.layout.geometry.EncodeStripe(blocks, fill, w.segment.shape(), index)
		})
		if err != nil {
			w.Abort()
			return err
		}
	}
	return nil
}

// AwaitQuorum follows Encode. It returns once a write quorum has stored its shards, and every other
// member has read them or been dropped. If it fails, as with fault.ErrUnavailable, the write has been aborted.
func (w *Writer) AwaitQuorum(ctx context.Context) error {
	err := w.drain(ctx)
	if err != nil {
		w.Abort()
	}
	return err
}

// Stored returns the members that have stored their shards so far. It only grows.
func (w *Writer) Stored() (stored format.Positions) {
	for _, u := range w.uploads {
		if fn.Closed(u.done) && u.err == nil {
			stored.Add(u.position)
		}
	}
	return stored
}

// Wait returns Stored once every upload is over, or ctx has ended. It gives up none of them.
func (w *Writer) Wait(ctx context.Context) format.Positions {
	for _, u := range w.uploads {
		select {
		case <-u.done:
		case <-ctx.Done():
		}
	}
	return w.Stored()
}

// run is one upload's goroutine. digest, if it is not nil, has the MD5 of the shard.
func (w *Writer) run(u *upload, digest hash.Hash) {
	err := u.put(w.layout, w.segment, digest)
	u.streamErr = err
	close(u.streamed)
	if err != nil {
		w.cut <- u
	}
	throttled := errors.Is(err, member.ErrResend)
	switch {
	case throttled && w.resends:
		err = w.resend(u)
	case throttled:
	case err != nil && errors.Is(context.Cause(u.stream), fault.ErrSilent):
		u.member.MarkDown()
	default:
		u.member.Observe(u.stream, err)
	}
	u.err = err
	u.cancel()
	close(u.done)
	w.ended <- u
}

// resend waits for the other members' streams, and gives one member the shard that it missed.
func (w *Writer) resend(u *upload) error {
	var have, own format.Positions
	for _, other := range w.uploads {
		select {
		case <-other.streamed:
		case <-u.ctx.Done():
			return u.streamErr
		}
		if other.streamErr == nil {
			have.Add(other.position)
		}
	}
	own.Add(u.position)
	_, _, err := w.layout.Rebuild(u.ctx, w.members, Rebuilding{Segment: w.segment, InReach: have, Have: have}, own)
	return err
}

// drop takes a member out of the stream.
func (w *Writer) drop(u *upload, cause error) {
	if u.dropped {
		return
	}
	u.dropped = true
	w.failure = fmt.Errorf("%s: %w", u.member, cause)
	u.leave(cause)
}

func (w *Writer) live() []*upload {
	return slices.DeleteFunc(slices.Clone(w.uploads), func(u *upload) bool { return u.dropped })
}

// doomed returns an error once too few members can still get their shards.
func (w *Writer) doomed(ctx context.Context) error {
	live := w.live()
	if len(live) >= w.need {
		return nil
	}
	// Members that were dropped for throttling are still to get their shards, decoded from the live ones'.
	positions := fn.Map(live, func(u *upload) int { return u.position })
	if len(w.uploads)-w.failed >= w.need && w.layout.config.Code.Recoverable(positions) {
		return nil
	}
	return fault.ShortOf(ctx, len(live), w.need, w.failure)
}

// send has fill make one stripe's blocks, by position, seals them and hands them to
// the members. It waits while they have not read the earlier ones.
func (w *Writer) send(ctx context.Context, index int, fill func(blocks [][]byte) error) error {
	st, err := w.emptyStripe(ctx)
	if err != nil {
		return err
	}
	if err := fill(st.shards); err != nil {
		w.free <- st
		return err
	}
	live := w.live()
	for _, u := range live {
		if index == 0 {
			u.sealer = w.layout.newSealer(w.segment, u.position)
		}
		st.shards[u.position] = u.sealer.Seal(st.shards[u.position], index)
	}
	w.sent++
	st.users.Store(int32(len(live)))
	if len(live) == 0 {
		w.free <- st
	}
	for _, u := range live {
		u.queue <- st
	}
	return nil
}

func (w *Writer) emptyStripe(ctx context.Context) (*stripe, error) {
	if len(w.free) > 0 || w.owned == cap(w.free) {
		return w.reclaim(ctx)
	}
	w.owned++
	st, _ := w.layout.stripes.Get().(*stripe)
	return st, nil
}

// reclaim waits until every member has read the oldest stripe.
func (w *Writer) reclaim(ctx context.Context) (*stripe, error) {
	var ticks <-chan time.Time
	var stall time.Duration
	for {
		if err := w.doomed(ctx); err != nil {
			return nil, err
		}
		if ticks == nil && len(w.free) == 0 {
			ticks = time.Tick(lagCheck)
		}
		select {
		case st := <-w.free:
			return st, nil
		case u := <-w.cut:
			w.drop(u, u.streamErr)
		case u := <-w.ended:
			w.sawEnd(u)
		case <-ticks:
			stall = w.shed(stall)
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (w *Writer) sawEnd(u *upload) {
	if u.err == nil {
		w.stored++
		return
	}
	w.failed++
	w.drop(u, u.err)
}

// shed drops the members that hold the others up, if enough others remain. A
// laggard gets patience for one stall, and may at most double the whole time.
func (w *Writer) shed(stall time.Duration) time.Duration {
	live := w.live()
	laggards := slices.DeleteFunc(slices.Clone(live), func(u *upload) bool { return u.taken.Load() > w.sent-int64(w.owned) })
	if len(live)-len(laggards) < w.need {
		return stall
	}
	stall += lagCheck
	w.stalled += lagCheck
	// A member that another write gave up on may be well.
	pacer := w.layout.config.Pacer
	pacer.Stalled()
	patience := w.patience()
	exhausted := stall > patience || 2*w.stalled-time.Since(w.opened) > patience
	for _, u := range laggards {
		if exhausted || u.member.Health().Down && stall > min(patience/10, pacer.HedgeDelay()) {
			w.drop(u, fault.ErrSilent)
		}
	}
	return stall
}

// drain waits until the members have read every stripe, and need of them have
// stored their shards.
func (w *Writer) drain(ctx context.Context) error {
	for w.owned > 0 {
		st, err := w.reclaim(ctx)
		if err != nil {
			return err
		}
		w.owned--
		w.layout.stripes.Put(st)
	}
	for w.stored < w.need {
		if possible := len(w.uploads) - w.failed; possible < w.need {
			return fault.ShortOf(ctx, possible, w.need, w.failure)
		}
		select {
		case u := <-w.ended:
			w.sawEnd(u)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// Abort ends all PUTs that are still running. It may be called more than once.
func (w *Writer) Abort() {
	for _, u := range w.uploads {
		u.cancel()
		w.drop(u, context.Canceled)
	}
	for len(w.free) > 0 {
		w.layout.stripes.Put(<-w.free)
	}
}
