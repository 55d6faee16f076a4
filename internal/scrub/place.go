package scrub

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/notes"
	"github.com/lrcpool/lrcpool/internal/register"
	"github.com/lrcpool/lrcpool/internal/repair"
)

const (
	day = 24 * time.Hour
	// The place is saved after a sixteenth of the time since the first key, within these bounds.
	leastSaving, mostSaving = time.Second, 2 * time.Minute
	// maxStretches bounds a note. Beyond half of it neighbours are merged, under the earlier time.
	maxStretches = 400
	// maxMissedAgain ends a slice's second try of the keys that earlier ones missed.
	maxMissedAgain = 16
)

var errEnough = errors.New("enough for this slice")

// A place decides which keys a scrub verifies, and keeps its progress on the members.
type place struct {
	*scrubber
	name string
	// todo are the pieces to verify, in order, each on the members that it does not name. A slice stops after budget,
	// unless a piece is from before due. First it makes up what earlier ones missed, which their budgets have paid for.
	todo, missed  []format.Stretch
	budget, spent int64
	due           time.Time

	// mu guards the rest. running has the piece's keys from the first unfinished one on, and reached is before that.
	mu      sync.Mutex
	note    format.VerifiedNote
	piece   format.Stretch
	running []*runningKey
	reached string
	started time.Time
}

type runningKey struct {
	survey *register.Survey
	past   string
	done   bool
	heard  format.Positions
}

func (m *scrubber) findPlace() *place {
	now := m.Pool.Now()
	p := &place{scrubber: m, budget: math.MaxInt64, started: now}
	p.name = fmt.Sprintf("%s%016x.%s", format.VerifiedPrefix, xxh3.HashString(m.options.Group), m.Share)
	p.note = m.upkeep.Place(p.name)
	stretches := m.upkeep.Stretches(now)
	p.note.Stretches = compact(fn.Filter(p.note.Stretches, func(s format.Stretch) bool { return slices.Contains(stretches, s) }))
	switch {
	case m.options.Cycle > 0:
		p.planSlice(stretches)
	// A member that is being refilled needs one run to go through all keys.
	case !p.note.Began.IsZero() && now.Sub(p.note.Continued).Abs() < day && !m.Refilling():
		p.planRest()
	}
	if m.options.Cycle == 0 && !m.report.Resumed {
		p.todo, p.note.Began, p.note.Through = []format.Stretch{{Span: m.part.Span}}, now, false
	}
	return p
}

// planRest takes the copies that an unfinished pass has not read.
func (p *place) planRest() {
	for _, piece := range format.Timeline(p.note.Stretches, format.Positions{}, p.part.Span) {
		if piece.Time.Before(p.note.Began) {
			piece.Members = format.Positions{}
		}
		if p.report.Resumed = p.report.Resumed || !piece.Members.And(p.Members).Empty(); p.lacks(piece) {
			p.todo = append(p.todo, piece)
		}
	}
}

// lacks reports whether a piece is still to be verified on some member.
func (p *place) lacks(piece format.Stretch) bool { return !p.Members.Without(piece.Members).Empty() }

// planSlice takes the keys that have waited longest. The budget spreads the work evenly, and
// what is due keeps the promise when the pool has grown or slices were missed.
func (p *place) planSlice(stretches []format.Stretch) {
	if p.note.FirstSlice.IsZero() {
		p.note.FirstSlice, p.note.LastSlice = p.started, p.started.Add(-day)
	}
	// One group's scrub says nothing of how long the others have waited.
	triedAll := func(s format.Stretch) bool { return p.Members.Without(p.Shards.GroupsOf(s.Tried)).Empty() }
	tries := format.Timeline(fn.Filter(stretches, triedAll), format.Positions{}, p.part.Span)
	p.todo = slices.SortedStableFunc(slices.Values(tries), func(a, b format.Stretch) int { return a.Time.Compare(b.Time) })
	p.missed = fn.Filter(p.todo, func(s format.Stretch) bool { return !s.Time.IsZero() && p.lacks(s) })
	// They take turns, or copies that stay unreadable would keep the others waiting.
	turn := format.Random64() % uint64(len(p.missed)+1)
	p.missed = slices.Concat(p.missed[turn:], p.missed[:turn])
	for i := range p.todo {
		p.todo[i].Members = format.Positions{}
	}
	if due := p.started.Add(-p.options.Cycle / 20 * 19); p.note.FirstSlice.Before(due) {
		p.due = due
	}
	if usage := p.upkeep.Usage; usage != nil {
		part := min(1, float64(p.started.Sub(p.note.LastSlice))/(0.9*float64(p.options.Cycle)))
		p.budget = 1 + int64(max(0, part)*float64(format.Weight(usage.Objects-usage.Packed, usage.Bytes))/float64(p.Share.Workers))
		p.report.Expected = int64(part * float64(p.report.Expected))
	}
}

// compact keeps the latest stretch of each key, and leaves half of a note for this run.
func compact(stretches []format.Stretch) []format.Stretch {
	pieces := format.Timeline(stretches, format.Positions{}, format.Span{})
	apart := func(i int) time.Duration { return pieces[i].Time.Sub(pieces[i+1].Time).Abs() }
	for len(pieces) > maxStretches/2 {
		closest := 0
		for i := range len(pieces) - 1 {
			if apart(i) < apart(closest) {
				closest = i
			}
		}
		pieces = slices.Replace(pieces, closest, closest+2, merge(pieces[closest], pieces[closest+1]))
	}
	return fn.Filter(pieces, func(s format.Stretch) bool { return !s.Time.IsZero() })
}

// merge joins neighbours, and claims only what is true of both.
func merge(left, right format.Stretch) format.Stretch {
	if left.Last, left.Members = right.Last, left.Members.And(right.Members); right.Time.Before(left.Time) {
		left.Time = right.Time
	}
	return left
}

// visit reads each key that is to be done, and saves the place as it goes and when it ends.
func (p *place) visit(ctx context.Context, read verifier) error {
	listed := make(chan struct{})
	begin := sync.OnceFunc(func() { close(listed) })
	verify := func(h *register.Survey, on format.Positions) (format.Positions, error) {
		begin()
		return read(h, on)
	}
	saving, stop := context.WithCancel(ctx)
	stopped := fn.Meanwhile(func() (struct{}, error) {
		// A slow first listing must not make the saves rare.
		select {
		case <-listed:
		case <-saving.Done():
		}
		for began := time.Now(); fn.Sleep(saving, min(max(time.Since(began)/16, leastSaving), mostSaving)) == nil; {
			_ = p.save(ctx) // the next one may do better
		}
		return struct{}{}, nil
	})
	err := p.visitPieces(ctx, p.missed, verify, func(format.Stretch) (enough bool) {
		p.Update(func(*repair.Report) { enough = p.report.Missed >= maxMissedAgain })
		return enough
	})
	if p.spent = 0; err == nil {
		err = p.visitPieces(ctx, p.todo, verify, func(piece format.Stretch) bool { return p.spent >= p.budget && !piece.Time.Before(p.due) })
	}
	stop()
	_, _ = stopped()
	if err == nil {
		// A pass that missed keys gets one more run for those alone.
		if p.options.Cycle > 0 {
			p.note.LastSlice = p.started
		} else if p.note.Through = p.report.Missed > 0 && !p.note.Through; !p.note.Through {
			p.note.Began = time.Time{}
		}
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), p.Pool.Options.Timeout)
	defer cancel()
	return errors.Join(err, p.save(ctx))
}

// A verifier reads some members' copies of a key, and returns those that gave them.
type verifier func(h *register.Survey, on format.Positions) (heard format.Positions, err error)

func (p *place) visitPieces(ctx context.Context, pieces []format.Stretch, verify verifier, enough func(format.Stretch) bool) error {
	for _, piece := range pieces {
		if err := p.visitPiece(ctx, piece, verify, enough); errors.Is(err, errEnough) {
			break
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (p *place) visitPiece(ctx context.Context, piece format.Stretch, verify verifier, enough func(format.Stretch) bool) error {
	p.piece, p.reached = piece, piece.After
	err := p.Each(ctx, func(ctx context.Context, visit func(*register.Survey) error) error {
		return p.Walk(piece.Span)(ctx, func(h *register.Survey) error {
			if enough(piece) {
				return errEnough
			}
			if (h.Dir.InSpace(format.ObjectSpace) || h.Dir.InSpace(format.PackSpace)) && len(h.Versions) > 0 && h.Versions[0].Live() {
				p.spent += format.Weight(1, h.Versions[0].Size)
			}
			p.mu.Lock()
			p.running = append(p.running, &runningKey{survey: h, past: h.Dir.Past()})
			p.mu.Unlock()
			return visit(h)
		})
	}, func(h *register.Survey) error {
		heard, err := verify(h, p.Members.Without(piece.Members))
		if ctx.Err() == nil {
			p.finish(h, heard)
		}
		return err
	})
	if err == nil && (piece.Last == "" || p.reached < piece.Last) {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.advance(piece.Last, p.Members)
	}
	return err
}

// finish moves the place past the keys that are done.
func (p *place) finish(h *register.Survey, heard format.Positions) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, key := range slices.Backward(p.running) {
		if key.survey == h {
			key.survey, key.done, key.heard = nil, true, heard
			break
		}
	}
	for ; len(p.running) > 0 && p.running[0].done; p.running = p.running[1:] {
		p.advance(p.running[0].past, p.running[0].heard)
	}
}

// advance notes on which members the keys from reached to last are verified.
func (p *place) advance(last string, heard format.Positions) {
	// A long run's stretches have times of their own, by the day.
	at := p.started.Add(max(0, p.Pool.Now().Sub(p.started)).Truncate(day))
	// Copies that are not read again are as old as before.
	if !p.piece.Members.And(p.Members).Empty() {
		at, heard = p.piece.Time, heard.Or(p.piece.Members)
	}
	next := format.Stretch{Span: format.Span{After: p.reached, Last: last}, Members: heard, Tried: p.Members, Time: at}
	stretches, i := p.note.Stretches, len(p.note.Stretches)-1
	if i >= 0 && stretches[i].Last == p.reached && p.reached != "" && (len(stretches) >= maxStretches || stretches[i].Time.Equal(at) && stretches[i].Members == heard) {
		stretches[i] = merge(stretches[i], next)
	} else {
		p.note.Stretches = append(stretches, next)
	}
	p.reached = last
}

func (p *place) save(ctx context.Context) error {
	p.mu.Lock()
	note := p.note
	note.Stretches, note.Time = slices.Clone(note.Stretches), p.Pool.Now()
	p.mu.Unlock()
	if p.options.Cycle == 0 {
		note.Continued = note.Time
	}
	return notes.Put(ctx, p.Pool, format.ScrubsDir+p.name, note)
}
