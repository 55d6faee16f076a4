package shards

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// ErrUndecodable comes with fault.ErrUnavailable when every member that was asked has
// answered, and what they hold is not enough.
var ErrUndecodable = errors.New("it cannot be decoded")

const (
	// attempts is how often a member that fails for no stated reason is asked for one block.
	attempts = 3
	// commonDelay lengthens the hedge delay while none of several members has answered,
	// since the delay is then probably not theirs.
	commonDelay = 5
)

// A cost says how gladly a reader turns to a member.
type cost int

const (
	costFine       cost = iota
	costSlow            // decode around it if that is possible
	costLastResort      // it has failed or is believed to lack the shard
	costNever
)

// A source is one member as one stripeReader sees it.
type source struct {
	Member
	position int
	cost     cost
	distance int
	stream   *blockStream
	// block is this stripe's, once it has arrived and been verified.
	block  []byte
	buffer *[]byte
	// failures counts those in this stripe; spent ends the attempts.
	failures int
	spent    bool
	// silent: it was spent by failures that say nothing about its shard.
	silent bool
	// narrow is set for a shard that is too short to ask for more than a block of.
	narrow bool
	// replaced counts the position's former members that have taken the present one's place here.
	replaced int
}

// place is the caller's own value, whether the member is current or former.
func (src *source) place() Place {
	if former, ok := src.Member.(*formerMember); ok {
		return former.Place
	}
	return src.Member
}

// A stripeReader gets chosen blocks of a segment, stripe after stripe. Each
// block is read where it is stored if it can be, and decoded otherwise. A bad
// block is an erasure in its own stripe only.
type stripeReader struct {
	layout  *Layout
	members Members
	segment Segment
	sources []source
	// lastStripe is the last stripe that will be read; lastWanted its wanted blocks.
	lastStripe int
	lastWanted format.Positions
	// hedge reads around slow members. Repair waits instead, to stay local.
	hedge bool
	// retries is how often a member that fails is asked again before others are.
	retries int

	// onFailure and onBlock are optional.
	onFailure func(Failure)
	onBlock   BlockMeter
	decoded   bool

	wake    chan struct{}
	blocks  [][]byte
	scratch []*[]byte
	plan    readPlan
	failure error
}

// A readPlan holds while the wanted blocks and the members' costs stay the same.
type readPlan struct {
	valid    bool
	wanted   format.Positions
	inputs   []int
	lost     []int
	recovery *coder.Recovery
}

func (l *Layout) newStripeReader(members Members, seg Segment, lastStripe int, lastWanted format.Positions) *stripeReader {
	n := l.config.Code.Span()
	r := &stripeReader{
		layout: l, members: members, segment: seg, lastStripe: lastStripe, lastWanted: lastWanted,
		wake: make(chan struct{}, 1), blocks: make([][]byte, n), sources: make([]source, n),
	}
	for position := range r.sources {
		r.sources[position].cost = costNever
	}
	for _, position := range l.geometry.Positions {
		m := members.at(position)
		health := m.Health()
		r.sources[position] = source{Member: m, position: position, cost: readCost(health, seg.Lacking.Has(position)), distance: health.Distance}
	}
	return r
}

func readCost(health Health, lacksShard bool) cost {
	switch {
	case health.Contents == Foreign:
		return costNever
	case health.Down || health.Contents == Absent || lacksShard:
		return costLastResort
	case health.Slow || health.Contents == Refilling:
		return costSlow
	}
	return costFine
}

// Read returns the stripe's blocks by position. They last until the next call.
func (r *stripeReader) Read(ctx context.Context, index int, wanted format.Positions) ([][]byte, error) {
	r.recycle()
	var hedge *time.Timer
	for {
		r.collect(index)
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if err := r.replan(index, wanted); err != nil {
			return nil, err
		}
		awaited := r.request(ctx, index)
		if len(awaited) == 0 {
			return r.blocks, r.decode(index)
		}
		var hedged <-chan time.Time
		if r.hedge {
			delay := r.layout.config.Pacer.HedgeDelay()
			if len(awaited) > 1 && len(awaited) == len(r.plan.inputs) {
				delay *= commonDelay
			}
			if hedge == nil {
				hedge = time.NewTimer(delay)
			}
			hedge.Reset(delay)
			hedged = hedge.C
		}
		select {
		case <-r.wake:
		case <-hedged:
			r.passOver(index, awaited)
		case <-ctx.Done():
		}
	}
}

// passOver plans around members that keep the stripe waiting. Their streams
// stay open, so whichever way delivers first is used.
func (r *stripeReader) passOver(index int, awaited []*source) {
	r.collect(index)
	for _, src := range awaited {
		if src.block == nil && src.cost == costFine {
			src.cost = costSlow
			r.plan.valid = false
			src.MarkSlow()
		}
	}
}

// collect takes this stripe's blocks from the streams that have them ready.
func (r *stripeReader) collect(index int) {
	for position := range r.sources {
		src := &r.sources[position]
		if src.stream == nil || src.stream.next != index || len(src.stream.out) == 0 {
			continue
		}
		block := <-src.stream.out
		src.stream.next++
		if block.err != nil {
			r.failed(src, index, block.err)
			continue
		}
		src.block, src.buffer = block.data, block.buffer
		if src.cost != costFine {
			r.plan.valid = false
		}
	}
}

// failed decides whether to ask the member again, and how gladly.
func (r *stripeReader) failed(src *source, index int, err error) {
	// A former member's bucket is meant to be removed, and then has said all that it ever will.
	removed := src.replaced > 0 && errors.Is(err, member.ErrNoBucket)
	silent := !fault.IsAnswer(err) && !removed
	// A member may close a connection that sat idle behind a slow client.
	interrupted := src.stream.first < index
	src.closeStream()
	r.failure = fmt.Errorf("%s: %w", src.Member, err)
	src.failures++
	if silent && (interrupted || src.failures <= r.retries) {
		return
	}
	retry := silent && src.failures < attempts && !src.Health().Down
	if errors.Is(err, member.ErrShort) && !src.narrow {
		src.narrow = true
		retry = true
	}
	if silent && !retry {
		src.MarkDown()
	}
	if r.onFailure != nil && src.replaced == 0 {
		r.onFailure(Failure{Member: src.Member, Position: src.position, Segment: r.segment, Err: err})
	}
	src.cost = costLastResort
	src.spent = !retry
	src.silent = silent
	r.plan.valid = false
}

// replan finds the cheapest way to the wanted blocks.
func (r *stripeReader) replan(index int, wanted format.Positions) error {
	if r.plan.valid && r.plan.wanted == wanted {
		return nil
	}
	for limit := costFine; limit < costNever; limit++ {
		plan := r.planWithin(wanted, limit)
		if plan.valid {
			r.plan = plan
			return nil
		}
	}
	if r.turnToFormer() {
		return r.replan(index, wanted)
	}
	failure := fault.ErrUnavailable
	if !slices.ContainsFunc(r.sources, r.mayYetAnswer) {
		failure = fmt.Errorf("%w: %w", failure, ErrUndecodable)
	}
	name := cmp.Or(r.segment.Binding.ID, r.segment.Path)
	return fmt.Errorf("%w: too few good blocks of stripe %d of segment %s are left (%v)", failure, index, name, r.failure) //nolint:errorlint // a member's error is not the caller's
}

// planWithin uses members up to a cost. The plan is not valid if they are too few.
func (r *stripeReader) planWithin(wanted format.Positions, limit cost) readPlan {
	available := r.available(wanted, limit)
	plan := readPlan{valid: true, wanted: wanted}
	for _, position := range wanted.List() {
		if slices.Contains(available, position) {
			plan.inputs = append(plan.inputs, position)
		} else {
			plan.lost = append(plan.lost, position)
		}
	}
	if len(plan.lost) == 0 {
		return plan
	}
	recovery, err := r.layout.config.Code.Recovery(plan.lost, available)
	if err != nil {
		return readPlan{}
	}
	plan.recovery = recovery
	plan.inputs = append(plan.inputs, recovery.Inputs()...)
	slices.Sort(plan.inputs)
	plan.inputs = slices.Compact(plan.inputs)
	return plan
}

// mayYetAnswer reports whether a source that was given up on may hold its block after all. A former
// member may be gone for good, so its silence counts only until its successor is complete.
func (r *stripeReader) mayYetAnswer(src source) bool {
	if !src.spent || !src.silent {
		return false
	}
	return src.replaced == 0 || r.members.at(src.position).Health().Contents != Complete
}

// turnToFormer is the last resort. A write that raced a replacement may have counted
// the member that left, whose shards are as good as any, being checksummed and never changed.
func (r *stripeReader) turnToFormer() (turned bool) {
	for _, position := range r.layout.geometry.Positions {
		if src := r.sources[position]; src.replaced < len(r.members.Former[position]) && src.exhausted() {
			r.stepBack(position, costLastResort)
			turned = true
		}
	}
	return turned
}

// stepBack has a position read from the member that held it before the present source.
func (r *stripeReader) stepBack(position int, cost cost) {
	replaced := r.sources[position].replaced
	former := &formerMember{Place: r.members.Former[position][replaced]}
	r.sources[position] = source{Member: former, position: position, cost: cost, replaced: replaced + 1}
}

// exhausted reports whether the source has nothing more to give. A current member that is only
// out of reach keeps its place, or its predecessor's "not found" would pass for proof of a loss.
func (src *source) exhausted() bool {
	if src.cost == costNever {
		return !src.Health().inService()
	}
	return src.spent && (!src.silent || src.replaced > 0)
}

// available lists the members up to a cost, those that are read anyway first, and then the near ones.
func (r *stripeReader) available(wanted format.Positions, limit cost) []int {
	var list []int
	order := make([]int, len(r.sources))
	for position, src := range r.sources {
		switch {
		case src.block != nil:
		case src.cost > limit || src.spent:
			continue
		case wanted.Has(position):
			order[position] = 1
		case src.stream != nil:
			order[position] = 2 + 2*int(src.cost)
		default:
			order[position] = 3 + 2*int(src.cost)
		}
		list = append(list, position)
	}
	slices.SortStableFunc(list, func(a, b int) int { return cmp.Or(order[a]-order[b], r.sources[a].distance-r.sources[b].distance) })
	return list
}

// request opens a stream for each input that lacks one, and returns the inputs still awaited.
func (r *stripeReader) request(ctx context.Context, index int) (awaited []*source) {
	for _, position := range r.plan.inputs {
		src := &r.sources[position]
		if src.block != nil {
			continue
		}
		awaited = append(awaited, src)
		if src.stream != nil && src.stream.next == index && index <= src.stream.last {
			continue
		}
		last := r.lastStripe
		if src.narrow {
			last = index
		} else if last > index && !r.lastWanted.Has(position) && r.plan.recovery == nil {
			last--
		}
		src.closeStream()
		src.stream = r.openStream(ctx, src.place(), position, index, last)
	}
	return awaited
}

func (r *stripeReader) decode(index int) error {
	for position := range r.sources {
		src := &r.sources[position]
		r.blocks[position] = src.block
		if src.stream != nil && src.stream.next <= index {
			src.closeStream()
		}
	}
	if r.plan.recovery == nil {
		return nil
	}
	r.decoded = true
	length := r.layout.geometry.BlockLength(r.segment.shape(), index)
	for _, position := range r.plan.lost {
		buffer := r.layout.newBlock()
		r.scratch = append(r.scratch, buffer)
		r.blocks[position] = (*buffer)[:r.layout.config.Code.ShardSize(position, length)]
	}
	return r.plan.recovery.Apply(r.blocks, length)
}

func (r *stripeReader) recycle() {
	for position := range r.sources {
		src := &r.sources[position]
		if src.buffer != nil {
			r.layout.blocks.Put(src.buffer)
		}
		if src.failures > 0 || src.block != nil && src.cost != costFine {
			r.plan.valid = false
		}
		src.block, src.buffer = nil, nil
		src.failures = 0
		src.spent = false
	}
	for _, buffer := range r.scratch {
		r.layout.blocks.Put(buffer)
	}
	r.scratch = r.scratch[:0]
}

func (r *stripeReader) Close() {
	r.recycle()
	for position := range r.sources {
		r.sources[position].closeStream()
	}
}
