package scrub

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/lrcpool/lrcpool/internal/catalogue"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/register"
	"github.com/lrcpool/lrcpool/internal/repair"
)

// moves gathers a run's changes of the catalogue, none of which alters a key's value.
type moves struct {
	turn turn
	// began is before anything in this batch was read, and opened is when it was started.
	began, opened quorum.Instant
	// unwritten are for the next pack, and have so many bytes.
	unwritten []move
	bytes     int64
	// changes are ready, and have so much weight. Of them, folded give records an entry.
	changes []catalogue.Change
	weight  int
	folded  int64
	// failed is set once a pack could not be written or published. The run writes no other.
	failed bool
}

// A move is an item that has its data, or the head of the record that it is to be read from.
type move struct {
	*catalogue.Item
	loose format.Head
	// folding: it is for a key that has no such entry yet.
	folding bool
}

// fold queues a small object for a pack, and drops an entry that a record has long outranked.
func (m *scrubber) fold(ctx context.Context, h *register.Survey, e evidence) {
	k, packable := h.Dir.Packable()
	if !packable || m.View.Format < 2 || m.Pool.Since(h.Started) > e.grace/4 {
		return
	}
	b, keeper := &m.moves, e.keeper()
	defer b.turn.take()()
	defer m.flush(ctx, false)
	if keeper == nil || e.unknown {
		return
	}
	mv := move{&catalogue.Item{Entry: catalogue.Entry{Key: k, Size: keeper.Size}}, keeper.Head, !e.entry.Hides(keeper.Head)}
	if !mv.folding {
		// Dropping the entry would not do: another run may find the pack sound, and remove the record.
		if e.unsound && e.entry.Stamp == keeper.Stamp {
			m.queue(h.Started, mv)
		}
		return
	}
	if stamp := keeper.Stamp; e.entry != nil {
		m.openBatch(h.Started)
		b.weight += e.entry.Weight()
		b.changes = append(b.changes, catalogue.Change{Key: k, Apply: func(old *catalogue.Entry) *catalogue.Entry {
			if old != nil && stamp.Outranks(old.Stamp) {
				return nil
			}
			return old
		}})
	}
	if e.foldable(keeper) {
		m.queue(h.Started, mv)
	}
}

func (m *scrubber) openBatch(began quorum.Instant) {
	b := &m.moves
	if len(b.changes)+len(b.unwritten) == 0 {
		b.began, b.opened = began, m.Pool.Instant()
	}
	b.began = b.began.Earlier(began)
}

func (m *scrubber) queue(began quorum.Instant, mv move) {
	m.openBatch(began)
	m.moves.unwritten, m.moves.bytes = append(m.moves.unwritten, mv), m.moves.bytes+mv.Size
}

// flush writes a pack that is full, and publishes a batch that is large or has waited long. It needs the turn.
func (m *scrubber) flush(ctx context.Context, last bool) {
	b, c := &m.moves, m.store.Catalogue
	if len(b.changes)+len(b.unwritten) == 0 {
		return
	}
	due, full := last || b.weight >= catalogue.BatchWeight || m.Pool.Since(b.opened) > c.Patience(), c.Fills(len(b.unwritten), b.bytes)
	if !due && !full {
		return
	}
	// A few records are not worth a pack, unless one is written anyway.
	worthwhile := full || b.folded > 0 || len(b.unwritten) >= m.Pool.Options.PackRun || slices.ContainsFunc(b.unwritten, func(mv move) bool { return !mv.folding })
	if worthwhile && !b.failed {
		if err := m.writePack(ctx); err != nil {
			b.failed = true
			m.leavePacks(err)
		}
	}
	if b.unwritten, b.bytes = nil, 0; !due || len(b.changes) == 0 {
		return
	}
	if err := c.Publish(ctx, b.began, b.changes); err != nil {
		b.failed = true
		m.leavePacks(err)
	} else {
		m.Update(func(*repair.Report) { m.report.PackedObjects += b.folded })
	}
	b.changes, b.weight, b.folded = nil, 0, 0
}

// leavePacks is no failure of the run: a pool that takes no writes must still lose its other garbage.
func (m *scrubber) leavePacks(err error) {
	m.leave(format.Waiting{Reason: "packs are left for the next collection: " + err.Error()})
}

func (m *scrubber) writePack(ctx context.Context) error {
	b := &m.moves
	if err := m.requireAll(m.Members); err != nil {
		return err
	}
	_ = fn.Each(ctx, b.unwritten, func(ctx context.Context, mv *move) error {
		if err := m.load(ctx, mv); err != nil {
			m.Pool.Options.Logger.Warn("an object cannot be read, and is not packed", "object", mv.Key.String(), "error", err)
			mv.Item = nil
		}
		return nil
	})
	loaded := fn.Filter(b.unwritten, func(mv move) bool { return mv.Item != nil })
	if err := m.store.Catalogue.WritePack(ctx, fn.Map(loaded, func(mv move) *catalogue.Item { return mv.Item })); err != nil {
		return err
	}
	if i := slices.IndexFunc(loaded, func(mv move) bool { return mv.Size > 0 }); i >= 0 {
		pack := m.store.Catalogue.PackOf(&loaded[i].Entry)
		if err := m.completePack(ctx, pack.ShardDir()); err != nil {
			// Left as it is, it would hold up edits as an incomplete object. A later collection tries again.
			_, _ = m.Registers.Set(ctx, format.KindDeleted, format.RecordBody{Key: pack.Key})
			return err
		}
	}
	for _, mv := range loaded {
		entry, folding := &mv.Entry, mv.folding
		b.weight, b.folded = b.weight+entry.Weight(), b.folded+int64(fn.Indicator(folding))
		b.changes = append(b.changes, catalogue.Change{Key: entry.Key, Apply: func(old *catalogue.Entry) *catalogue.Entry {
			if folding && !old.Hides(entry.Head()) || !folding && old != nil && old.Stamp == entry.Stamp {
				return entry
			}
			return old
		}})
	}
	return nil
}

// completePack sees that all n members have a new pack. A write quorum would not do: objects
// that nobody has written would survive fewer losses for having moved.
func (m *scrubber) completePack(ctx context.Context, d format.Dir) error {
	if err := m.store.Flush(ctx); err != nil {
		return err
	}
	for repaired := false; ; repaired = true {
		h, err := m.Registers.SurveyKey(ctx, m.View, d)
		if err != nil {
			return err
		}
		current, err := m.Registers.Choose(ctx, h)
		if current == nil {
			return cmp.Or(err, m.requireAll(format.Positions{}))
		}
		if err := m.requireAll(current.Whole()); err == nil || repaired {
			return err
		}
		// A member that is merely slow was left behind.
		if _, err := m.Repair(ctx, h, repair.Scope{}); err != nil {
			return err
		}
	}
}

func (m *scrubber) requireAll(takers format.Positions) error {
	if others := m.View.At(m.View.All().Without(takers)); len(others) > 0 {
		return fmt.Errorf("a new pack waits for %s to take it, or be replaced", strings.Join(fn.Map(others, (*quorum.Member).String), ", "))
	}
	return nil
}

// load reads a record and its bytes into the item.
func (m *scrubber) load(ctx context.Context, mv *move) error {
	if mv.loose.Kind == 0 {
		return mv.Verify()
	}
	r, err := m.Registers.Fetch(ctx, mv.Key.Dir(), mv.loose)
	if err != nil {
		return err
	}
	body, err := m.Registers.OpenBytes(ctx, r, 0, r.Size)
	if err != nil {
		return err
	}
	defer func() { _ = body.Close() }()
	mv.Entry = catalogue.NewEntry(r.Key, r.Head, r.Attributes)
	if err := m.fill(ctx, mv.Item, body); err != nil {
		return err
	}
	return mv.Verify()
}

func (m *scrubber) fill(ctx context.Context, item *catalogue.Item, body io.Reader) error {
	item.Data = make([]byte, item.Size)
	if _, err := io.ReadFull(body, item.Data); err != nil {
		return err
	}
	return m.Throttle(ctx, len(item.Data))
}
