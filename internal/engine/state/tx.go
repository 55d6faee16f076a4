package state

import (
	"context"
	"maps"
	"slices"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/rows"
)

// A tx gathers one command's changes.
type tx struct {
	ctx    context.Context
	before State
	at     files.EntryID
	now    int64
	basis  files.EntryID
	by     Actor

	// changes are encoded only at the end, and have nil for a deletion.
	changes map[string]any
	sums    *Totals
	buckets map[string]*Bucket
	// recalls is PutObject.Recall, and successor the Sequence of the version that is being added or moved.
	recalls   bool
	successor uint64
	// mirrors is DeleteObject.Mirrors.
	mirrors    bool
	result     Result
	checkpoint *Checkpoint
}

type unreadable struct{ error }

// require ends a transaction at a row that cannot be read. If it went on, the row would seem absent while others that imply it are there.
func require(err error) {
	if err != nil {
		panic(unreadable{err})
	}
}

// attempt runs what uses a transaction, and returns the error that has ended it, if one has.
func attempt(use func()) (err error) {
	defer func() {
		switch thrown := recover().(type) {
		case nil:
		case unreadable:
			err = thrown.error
		default:
			panic(thrown)
		}
	}()
	use()
	return nil
}

func newTx(ctx context.Context, s State, at files.EntryID, now int64, c Command) *tx {
	return &tx{ctx: ctx, before: s, at: at, now: now, basis: c.Basis, by: c.By, changes: map[string]any{}, buckets: map[string]*Bucket{}}
}

// read sees the command's own changes. It returns nil for a row that is absent.
func read[T any](tx *tx, key string) *T {
	from := tx.before.Rows
	if _, ok := tx.changes[key]; ok {
		from = rows.Snapshot{}.With([]rows.Row{tx.changed(key)})
	}
	value, err := get[T](tx.ctx, from, key)
	require(err)
	return value
}

func readOrZero[T any](tx *tx, key string) *T {
	if value := read[T](tx, key); value != nil {
		return value
	}
	return new(T)
}

// each visits the rows with a prefix, as they were before the command.
func each[T any](tx *tx, prefix string, visit func(name string, value *T)) {
	cursor := scan[T](tx.before.Rows, prefix, "", "")
	for {
		name, value, err := cursor.Next(tx.ctx)
		require(err)
		if value == nil {
			return
		}
		visit(name, value)
	}
}

func (tx *tx) put(key string, value any) { tx.changes[key] = value }

func (tx *tx) delete(key string) { tx.changes[key] = nil }

func (tx *tx) changed(key string) rows.Row {
	if tx.changes[key] == nil {
		return rows.Row{Key: key, Deleted: true}
	}
	return rows.Row{Key: key, Value: files.Encode(tx.changes[key])}
}

// A mark is the value of a row whose key says it all.
type mark struct{}

// index keeps such a row in step with a condition.
func (tx *tx) index(key string, was, is bool) {
	if is && !was {
		tx.put(key, mark{})
	} else if was && !is {
		tx.delete(key)
	}
}

// totals may be changed in place.
func (tx *tx) totals() *Totals {
	if tx.sums == nil {
		tx.sums = readOrZero[Totals](tx, totalsKey)
	}
	return tx.sums
}

// newStamp returns a number that no row has had.
func (tx *tx) newStamp() uint64 {
	tx.totals().Stamp++
	return tx.sums.Stamp
}

func (tx *tx) sorted() []rows.Row {
	sorted := make([]rows.Row, 0, len(tx.changes))
	for _, key := range slices.Sorted(maps.Keys(tx.changes)) {
		sorted = append(sorted, tx.changed(key))
	}
	return sorted
}
