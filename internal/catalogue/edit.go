package catalogue

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
)

// maxTableWeight cuts short a table whose entries have much metadata.
const maxTableWeight = 512 << 10

// A Change gives a key's new entry from its present one. Either may be nil. It is applied
// again whenever the root has moved, and the last result stands.
type Change struct {
	Key   format.Key
	Apply func(old *Entry) *Entry
}

// An editor writes new tables in place of those that some changes touch.
type editor struct {
	c       *Catalogue
	changes []Change
	// forgotten, if set, is a table that is taken to be empty.
	forgotten uint64

	mu      sync.Mutex
	ceiling uint64
	// done has the result of each run, so that a second attempt redoes only what a rival has touched.
	done map[string][]ref
}

func (c *Catalogue) newEditor(changes []Change) *editor {
	slices.SortStableFunc(changes, func(a, b Change) int { return cmp.Compare(a.Key, b.Key) })
	return &editor{c: c, changes: changes, done: map[string][]ref{}}
}

func (e *editor) edit(ctx context.Context, r *root) (err error) {
	if len(r.Refs) == 0 {
		entries, _ := e.applyToEntries(nil, e.changes)
		r.Refs, err = e.write(ctx, table{Entries: entries})
	} else {
		r.Refs, err = e.applyToRefs(ctx, r.Refs, e.changes)
	}
	// The root is small, since each change of it is written three times and read by every gateway.
	for err == nil && len(r.Refs) > max(2, e.c.rs.Pool.Options.TableSize/32) {
		r.Refs, err = e.write(ctx, table{Refs: r.Refs})
	}
	r.Ceiling = max(r.Ceiling, e.ceiling)
	return err
}

// A run is neighbouring tables that are rewritten together, and their changes.
type run struct {
	refs    []ref
	changes []Change
}

func (e *editor) applyToRefs(ctx context.Context, refs []ref, changes []Change) (edited []ref, _ error) {
	var runs []run
	for rest := refs; len(rest) > 0; {
		// A table that is touched takes in its small neighbours, or deletions would leave ever more of them.
		length, count := 1, rest[0].Count
		for len(changes) > 0 && changes[0].Key <= rest[0].Last && length < len(rest) && count+rest[length].Count <= e.c.rs.Pool.Options.TableSize/2 {
			length, count = length+1, count+rest[length].Count
		}
		taken := slices.IndexFunc(changes, func(c Change) bool { return c.Key > rest[length-1].Last })
		if taken < 0 || length == len(rest) {
			taken = len(changes)
		}
		runs, rest, changes = append(runs, run{rest[:length], changes[:taken]}), rest[length:], changes[taken:]
	}
	err := atLevel(ctx, refs, runs, e.rewrite)
	for _, r := range runs {
		edited = append(edited, r.refs...)
	}
	return edited, err
}

// rewrite replaces the run's refs.
func (e *editor) rewrite(ctx context.Context, r *run) (err error) {
	if len(r.changes) == 0 {
		return nil
	}
	name := fmt.Sprint(fn.Map(r.refs, func(r ref) uint64 { return r.ID }), len(r.changes), string(r.changes[0].Key))
	e.mu.Lock()
	refs, done := e.done[name]
	e.mu.Unlock()
	if !done {
		if refs, err = e.applyToRun(ctx, *r); err != nil {
			return err
		}
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	r.refs, e.done[name] = refs, refs
	return nil
}

func (e *editor) applyToRun(ctx context.Context, r run) (_ []ref, err error) {
	var old, next table
	var changed bool
	for _, each := range r.refs {
		if each.ID == e.forgotten {
			changed = true
			continue
		}
		t, err := e.c.readTable(ctx, each)
		if err != nil {
			return nil, err
		}
		old.Entries, old.Refs = append(old.Entries, t.Entries...), append(old.Refs, t.Refs...)
	}
	if r.refs[0].Height == 0 {
		var applied bool
		next.Entries, applied = e.applyToEntries(old.Entries, r.changes)
		changed = changed || applied
	} else {
		next.Refs, err = e.applyToRefs(ctx, old.Refs, r.changes)
		changed = changed || !slices.Equal(old.Refs, next.Refs)
	}
	if err != nil || !changed {
		return r.refs, err
	}
	return e.write(ctx, next)
}

func (e *editor) applyToEntries(old []Entry, changes []Change) (entries []Entry, changed bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, c := range changes {
		for ; len(old) > 0 && old[0].Key <= c.Key; old = old[1:] {
			entries = append(entries, old[0])
		}
		var present *Entry
		if last := len(entries) - 1; last >= 0 && entries[last].Key == c.Key {
			present, entries = new(entries[last]), entries[:last]
		}
		next := c.Apply(present)
		if changed = changed || next != present; next != nil {
			entries, e.ceiling = append(entries, *next), max(e.ceiling, next.Version)
		}
	}
	return append(entries, old...), changed
}

// write cuts entries or refs into as few tables as will do, of about equal length.
func (e *editor) write(ctx context.Context, all table) ([]ref, error) {
	type piece struct {
		table
		ref
	}
	var pieces []piece
	count, most := len(all.Entries)+len(all.Refs), e.c.rs.Pool.Options.TableSize
	length := 1 + (count-1)/(1+max(0, count-1)/most)
	for rest := all.Entries; len(rest) > 0; {
		taken := 0
		for weight := 0; taken < min(length, len(rest)) && weight < maxTableWeight; taken++ {
			weight += rest[taken].Weight()
		}
		pieces, rest = append(pieces, piece{table{Entries: rest[:taken]}, ref{Last: rest[taken-1].Key, Count: taken}}), rest[taken:]
	}
	for refs := range slices.Chunk(all.Refs, max(1, length)) {
		last := refs[len(refs)-1]
		pieces = append(pieces, piece{table{Refs: refs}, ref{Last: last.Last, Height: last.Height + 1, Count: len(refs)}})
	}
	err := fn.Each(ctx, pieces, func(ctx context.Context, p *piece) error { return e.c.writeTable(ctx, &p.table, &p.ref) })
	return fn.Map(pieces, func(p piece) ref { return p.ref }), err
}
