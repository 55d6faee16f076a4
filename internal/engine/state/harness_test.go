package state_test

import (
	"context"
	"iter"
	"reflect"
	"sync/atomic"
	"testing"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/rows"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/table"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/testkit/tabletest"
)

const (
	accepted state.Refusal = ""
	// Blobs have so many members, and need shards on so many.
	members, need = 6, 4
	grace         = 20
)

var ballot = files.Ballot{Round: 1, Nonce: 2}

// A machine gives each command an entry of its own, a millisecond after the one before.
type machine struct {
	state.State
	t       *testing.T
	now     int64
	storage *tabletest.Storage
	tables  *table.Reader
}

// newMachine has the bucket "a".
func newMachine(t *testing.T) *machine {
	m := &machine{t: t, now: 1000, storage: new(tabletest.Storage)}
	m.tables = table.NewReader(tabletest.Plain, m.storage)
	m.Checkpoint = state.Checkpoint{Descriptor: []byte("first"), Epoch: 1}
	m.run(accepted, state.Command{Lead: &state.Lead{}})
	m.run(accepted, state.Command{CreateBucket: &state.CreateBucket{Bucket: "a"}})
	return m
}

// run sends a command as a follower would, and takes its effect as a follower would.
func (m *machine) run(want state.Refusal, c state.Command) {
	m.t.Helper()
	var sent state.Command
	if err := files.DecodeWhole(files.Encode(c), &sent); err != nil {
		m.t.Fatal(err)
	}
	at := files.EntryID{Ballot: ballot, Index: m.At.Index + 1}
	m.now++
	next, effect, err := state.Apply(m.t.Context(), m.State, at, m.now, sent)
	if err != nil || effect.Refusal != want {
		m.t.Fatalf("entry %d, %s, gives %q and error %v; want %q", at.Index, nameOf(c), effect.Refusal, err, want)
	}
	if want != accepted && (effect.Rows != nil || effect.Checkpoint != nil || !reflect.DeepEqual(next, m.State)) {
		m.t.Fatalf("entry %d, %s, is refused and has the effect %+v", at.Index, nameOf(c), effect)
	}
	m.At = at
	m.Rows = m.Rows.With(effect.Rows)
	if effect.Checkpoint != nil {
		m.Checkpoint = *effect.Checkpoint
	}
	if err := m.Audit(m.t.Context()); err != nil {
		m.t.Fatalf("after entry %d, %s: %v", at.Index, nameOf(c), err)
	}
}

// A failingStorage serves so many more reads.
type failingStorage struct {
	*tabletest.Storage
	left atomic.Int64
}

func (s *failingStorage) Read(ctx context.Context, id files.ID, offset, length int64, parse func([]byte) (any, error)) (any, error) {
	if s.left.Add(-1) < 0 {
		return nil, tabletest.ErrMissing
	}
	return s.Storage.Read(ctx, id, offset, length, parse)
}

// failEachRead requires that a command is refused wherever the tables fail it.
func (m *machine) failEachRead(c state.Command) {
	m.t.Helper()
	for reads := int64(0); ; reads++ {
		storage, s := &failingStorage{Storage: m.storage}, m.State
		storage.left.Store(reads)
		s.Rows = rows.New(table.NewReader(tabletest.Plain, storage), m.Checkpoint.Runs).With(m.Rows.Recent())
		_, effect, err := state.Apply(m.t.Context(), s, m.At, m.now, c)
		if err == nil {
			return
		}
		expectEqual(m.t, nameOf(c), effect, state.Effect{Result: state.Result{Refusal: state.Unreadable}})
	}
}

func nameOf(c state.Command) string {
	for field, value := range reflect.ValueOf(c).Fields() {
		if value.Kind() == reflect.Pointer && !value.IsNil() {
			return field.Name
		}
	}
	return "no command"
}

func (m *machine) writer() rows.Writer {
	return rows.Writer{Keyring: tabletest.Plain, Storage: m.storage, Seen: m.At, TableSize: 4000, BlockSize: 1000}
}

func (m *machine) flushCommand() state.Command {
	runs := fn.Must(m.writer().Flush(m.t.Context(), m.Rows, m.now))
	return state.Command{Flush: &state.Flush{From: m.Checkpoint.Through, Through: m.At, Runs: runs, EntryBytes: 100}}
}

func (m *machine) mergeCommand(count int) state.Command {
	runs := fn.Must(m.writer().Merge(m.t.Context(), m.Rows, count))
	return state.Command{Merge: &state.Merge{Inputs: fn.Map(m.Checkpoint.Runs[:count], rows.Run.ID), Runs: runs}}
}

// flush leaves only its own rows outside the tables.
func (m *machine) flush() {
	c := m.flushCommand()
	m.Rows = rows.New(m.tables, append(c.Flush.Runs[:len(c.Flush.Runs):len(c.Flush.Runs)], m.Checkpoint.Runs...))
	m.run(accepted, c)
}

func (m *machine) merge(count int) {
	m.run(accepted, m.mergeCommand(count))
	m.Rows = rows.New(m.tables, m.Checkpoint.Runs).With(m.Rows.Recent())
}

// passFloor raises the floor above every ID so far.
func (m *machine) passFloor() {
	for range 2 {
		m.now += grace
		m.run(accepted, state.Command{RaiseFloor: &state.RaiseFloor{Grace: grace}})
	}
}

func (m *machine) newBlob(kind state.Kind, payload int64, lacking ...int) state.NewBlob {
	ref := state.BlobRef{ID: files.NewID(m.At), Size: payload + 50, Kind: kind}
	return state.NewBlob{BlobRef: ref, Payload: payload, Members: members, Need: need, Lacking: positions(lacking...)}
}

func positions(list ...int) (set format.Positions) {
	for _, position := range list {
		set.Add(position)
	}
	return set
}

func key(name string) state.Key { return state.Key{Bucket: "a", Name: name} }

func put(name string, b state.NewBlob, offset, length int64) state.Command {
	o := state.Object{Size: length, Extent: &state.Extent{Blob: b.BlobRef, Offset: offset, Length: length}}
	return state.Command{PutObject: &state.PutObject{Key: key(name), Object: o, New: []state.NewBlob{b}}}
}

func remove(name string) state.Command {
	return state.Command{DeleteObject: &state.DeleteObject{Key: key(name)}}
}

func purge(t *state.Trash) state.Command {
	return state.Command{Purge: &state.Purge{Time: t.Time, Stamp: t.Stamp}}
}

func (m *machine) object(k state.Key) *state.Object { return fn.Must(m.Object(m.t.Context(), k)) }

func (m *machine) blob(id files.ID) *state.Blob { return fn.Must(m.Blob(m.t.Context(), id)) }

func (m *machine) trash() []*state.Trash { return all(m.Trash().All(m.t.Context())) }

func all[T any](values iter.Seq2[T, error]) (list []T) {
	for value, err := range values {
		list = append(list, fn.Must(value, err))
	}
	return list
}

func expectEqual[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}
