// Package state is what the log's rows mean. A State reads them, and Apply is the one function
// from a state and a command to a result and some changed rows. It makes no request but for
// the tables' blocks, and reads no clock.
package state

import (
	"context"
	"encoding/binary"
	"iter"
	"strings"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/rows"
)

// A State is the pool after one entry. It never changes, so it is safe for concurrent use.
// Its methods return nil for a row that is absent.
type State struct {
	// At is the entry.
	At         files.EntryID
	Rows       rows.Snapshot
	Checkpoint Checkpoint
	// ancestor was found in the log by the last command. Those of a batch mostly have one Basis.
	ancestor files.EntryID
}

// The first byte of a key says what kind of row it has. The rest is in the functions below.
const (
	bucketSpace    = "b"
	compositeSpace = "c"
	repackSpace    = "d"
	historySpace   = "e"
	documentSpace  = "f"
	lineageSpace   = "g"
	holderSpace    = "h"
	sharerSpace    = "i"
	dismissalSpace = "j"
	upkeepKey      = "k"
	defectSpace    = "l"
	fillsKey       = "m"
	missesKey      = "n"
	reliancesKey   = "r"
	objectSpace    = "o"
	partSpace      = "p"
	totalsKey      = "s"
	trashSpace     = "t"
	uploadSpace    = "u"
	olderSpace     = "v"
	nullSpace      = "w"
	blobSpace      = "x"
	markerSpace    = "y"
)

func bucketKey(bucket string) string       { return bucketSpace + bucket }
func objectKey(bucket, name string) string { return objectSpace + bucket + "\x00" + name }
func documentsKey(bucket string) string    { return documentSpace + bucket + "\x00" }
func uploadsKey(bucket string) string      { return uploadSpace + bucket + "\x00" }
func compositeKey(id uint64) string        { return compositeSpace + ordered(id) }
func partsKey(composite uint64) string     { return partSpace + ordered(composite) }
func sharersKey(composite uint64) string   { return sharerSpace + ordered(composite) }
func blobKey(id files.ID) string           { return blobSpace + string(id[:]) }
func holdersKey(id files.ID) string        { return holderSpace + string(id[:]) }

func uploadKey(bucket, name, id string) string { return uploadsKey(bucket) + UploadName(name, id) }

// UploadName sorts by the key's name and then by the ID, which is ASCII.
func UploadName(name, id string) string { return escapeZeros(name) + "\x00" + id }

// escapeZeros keeps the order of names when something follows them: the uploads of "a" must precede those of "a\x00".
func escapeZeros(name string) string { return strings.ReplaceAll(name, "\x00", "\x00\xff") }

func partKey(composite uint64, number int) string {
	return partsKey(composite) + ordered(uint64(number))
}

// ordered spells a number so that keys sort by it.
func ordered(number uint64) string { return string(binary.BigEndian.AppendUint64(nil, number)) }

func get[T any](ctx context.Context, from rows.Snapshot, key string) (*T, error) {
	raw, found, err := from.Get(ctx, key)
	if !found {
		return nil, err
	}
	value := new(T)
	if err := files.Decode(raw, value); err != nil {
		return nil, err
	}
	return value, nil
}

// getOrZero is for the rows that a pool has just one of.
func getOrZero[T any](ctx context.Context, from rows.Snapshot, key string) (zero T, _ error) {
	value, err := get[T](ctx, from, key)
	if value == nil {
		return zero, err
	}
	return *value, nil
}

// A Cursor goes through the rows of one kind, in order. It is not safe for concurrent use.
type Cursor[T any] struct {
	rows *rows.Cursor
	base string
	// escaped is set if the names went through escapeZeros.
	escaped bool
}

// scan starts at base+from, and ends with the keys that start with base+prefix.
func scan[T any](s rows.Snapshot, base, prefix, from string) *Cursor[T] {
	return &Cursor[T]{rows: s.Scan(base+max(prefix, from), rows.Successor(base+prefix)), base: base}
}

// Next returns the next row and its name, or nil at the end.
func (c *Cursor[T]) Next(ctx context.Context) (name string, _ *T, _ error) {
	r, ok, err := c.rows.Next(ctx)
	if !ok {
		return "", nil, err
	}
	value := new(T)
	if err := files.Decode(r.Value, value); err != nil {
		return "", nil, err
	}
	return r.Key[len(c.base):], value, nil
}

// SkipPrefix passes over the names that start with prefix.
func (c *Cursor[T]) SkipPrefix(prefix string) {
	if c.escaped {
		prefix = escapeZeros(prefix)
	}
	c.rows.SkipFolder(c.base + prefix)
}

// All yields the remaining rows. A failure is the last thing that it yields.
func (c *Cursor[T]) All(ctx context.Context) iter.Seq2[*T, error] {
	return func(yield func(*T, error) bool) {
		for {
			_, value, err := c.Next(ctx)
			if value == nil && err == nil {
				return
			}
			if !yield(value, err) || err != nil {
				return
			}
		}
	}
}

// Totals are exact as of the state's entry.
type Totals struct {
	// Stamp is the last one that was given out.
	Stamp uint64 `cbor:"1,keyasint,omitempty"`
	// Contents adds up the buckets'. InlineBytes of them are in their rows, and Packed current objects in packs.
	Contents    `cbor:"2,keyasint"`
	InlineBytes int64 `cbor:"4,keyasint,omitempty"`
	Packed      int64 `cbor:"5,keyasint,omitempty"`
	// Blobs counts those in use, which have BlobBytes before coding. Nothing needs DeadBytes of them.
	Blobs     int64 `cbor:"6,keyasint,omitempty"`
	BlobBytes int64 `cbor:"7,keyasint,omitempty"`
	DeadBytes int64 `cbor:"8,keyasint,omitempty"`
	// The trash has TrashedBytes of blobs, before coding, and TrashedCopyBytes that every member has a copy of.
	TrashedBytes     int64 `cbor:"9,keyasint,omitempty"`
	TrashedCopyBytes int64 `cbor:"10,keyasint,omitempty"`
	// Incomplete blobs can be repaired, and Lost ones cannot. Behind counts the former by the position that needs repair.
	Incomplete int64         `cbor:"11,keyasint,omitempty"`
	Lost       int64         `cbor:"12,keyasint,omitempty"`
	Behind     map[int]int64 `cbor:"13,keyasint,omitempty"`
	// ByCode is by the codes' IDs.
	ByCode map[int]CodeTotals `cbor:"20,keyasint,omitempty"`
}

func (s State) Totals(ctx context.Context) (Totals, error) {
	return getOrZero[Totals](ctx, s.Rows, totalsKey)
}
