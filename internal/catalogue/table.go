package catalogue

import (
	"bytes"
	"compress/flate"
	"context"
	"fmt"
	"io"
	"sync"

	"github.com/fxamacker/cbor/v2"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
)

// These types are the stored format: arrays in the order of their fields, or maps by number.

// An Entry is a packed object. It is what a record would be, and competes with the key's records by its stamp.
type Entry struct {
	_   struct{} `cbor:",toarray"`
	Key format.Key
	format.Stamp
	Size, Modified int64
	ETag           string
	Origin         uint64
	// Encoded are the attributes, which a listing need not decode.
	Encoded cbor.RawMessage
	// The bytes are at Offset in a pack of PackSize bytes. An empty object has no pack.
	Pack             uint64
	PackSize, Offset int64
}

// A ref names a table, which has the keys after those of the ref before it, up to Last.
type ref struct {
	_    struct{} `cbor:",toarray"`
	Last format.Key
	// Height is 0 for a table of entries. Count is how many entries or refs it has.
	Height, Count int
	ID            uint64
	// Name is that of its record.
	Name string
}

// A table never changes. It has entries or refs, in order, or the sorted hashes of a claim's keys.
type table struct {
	Entries []Entry  `cbor:"1,keyasint,omitempty"`
	Refs    []ref    `cbor:"2,keyasint,omitempty"`
	Claimed []uint32 `cbor:"3,keyasint,omitempty"`
}

// A claim says that an encoder is about to give new values to some keys from First on.
type claim struct {
	_     struct{} `cbor:",toarray"`
	First format.Key
	Table ref
}

// A pack's record has its contents in order, so that its bytes mean something even without the tables.
type content struct {
	_    struct{} `cbor:",toarray"`
	Key  format.Key
	Size int64
}

type root struct {
	Refs []ref `cbor:"1,keyasint,omitempty"`
	// Ceiling is a version that no entry is above.
	Ceiling uint64  `cbor:"2,keyasint,omitempty"`
	Claims  []claim `cbor:"3,keyasint,omitempty"`
}

// NewEntry has no place in a pack yet.
func NewEntry(k format.Key, h format.Head, attributes format.Attributes) Entry {
	encoded := fn.Must(format.RecordEncoding.Marshal(attributes)) // plain data
	return Entry{Key: k, Stamp: h.Stamp, Size: h.Size, Modified: h.Modified, ETag: h.ETag, Origin: h.Origin, Encoded: encoded}
}

func (e *Entry) Head() format.Head {
	return format.Head{Stamp: e.Stamp, Kind: format.KindPacked, Size: e.Size, Modified: e.Modified, ETag: e.ETag, Origin: e.Origin}
}

func (e *Entry) Attributes() (attributes format.Attributes, err error) {
	return attributes, format.RecordDecoding.Unmarshal(e.Encoded, &attributes)
}

// Hides reports whether e, which may be nil, counts in place of a record. It wins a tie, so
// that nobody relies on the shards of a record that has been folded into it.
func (e *Entry) Hides(loose format.Head) bool {
	return e != nil && (loose.Kind == 0 || !loose.Outranks(e.Stamp))
}

// Weight is about the memory that the entry takes.
func (e *Entry) Weight() int { return 200 + len(e.Key) + len(e.Encoded) }

// maxInflated is far more than any table has.
const maxInflated = 64 << 20

var deflaters = sync.Pool{New: func() any { return fn.Must(flate.NewWriter(nil, flate.BestSpeed)) }}

// deflate is worth its time because every member holds the result whole.
func deflate(value any) []byte {
	w, _ := deflaters.Get().(*flate.Writer)
	defer deflaters.Put(w)
	return deflateWith(w, value)
}

func deflateWith(w *flate.Writer, value any) []byte {
	var out bytes.Buffer
	w.Reset(&out)
	_, _ = w.Write(fn.Must(format.RecordEncoding.Marshal(value))) // plain data, to memory
	_ = w.Close()
	return out.Bytes()
}

// encode does not compress the entries of an encrypted pool. Their length would tell a
// member whether an object that it had written beside them has the same ETag or metadata.
func (c *Catalogue) encode(t *table) []byte {
	if c.rs.Pool.Keyring.Encrypted() && len(t.Entries) > 0 {
		return deflateWith(fn.Must(flate.NewWriter(nil, flate.NoCompression)), t)
	}
	return deflate(t)
}

func inflate(stored []byte, value any) error {
	raw, err := io.ReadAll(io.LimitReader(flate.NewReader(bytes.NewReader(stored)), maxInflated))
	if err == nil {
		err = format.RecordDecoding.Unmarshal(raw, value)
	}
	if err != nil {
		return fmt.Errorf("%w catalogue: %w", format.ErrDamaged, err)
	}
	return nil
}

// A TableError is a table that cannot be read. The keys after Last are in others.
type TableError struct {
	ID   uint64
	Last format.Key
	error
}

func (e TableError) Unwrap() error { return e.error }

func (c *Catalogue) readTable(ctx context.Context, r ref) (*table, error) {
	if t, cached := c.tables.Get(r.ID); cached {
		return t, nil
	}
	t, k := new(table), format.NumberedKey(format.TableSpace, r.ID)
	h, _ := format.ListedHead(c.rs.Pool.Keyring, k.Dir(), r.Name) // no member has a record under a wrong name
	record, err := c.rs.Fetch(ctx, k.Dir(), h)
	if err == nil {
		err = inflate(record.Inline, t)
	}
	if err != nil {
		return nil, TableError{r.ID, r.Last, fmt.Errorf("%s: %w", k, err)}
	}
	c.tables.Add(r.ID, t)
	return t, nil
}

// writeTable fills in the ID and the name of r.
func (c *Catalogue) writeTable(ctx context.Context, t *table, r *ref) error {
	w, err := c.rs.BeginWrite(ctx)
	if err != nil {
		return err
	}
	defer w.Release()
	r.ID = format.Random64()
	body := format.RecordBody{Key: format.NumberedKey(format.TableSpace, r.ID), Inline: c.encode(t)}
	record, err := w.Commit(ctx, c.newHead(r.ID, format.KindInline, int64(len(body.Inline))), body)
	if err == nil {
		r.Name = record.Name()
	}
	return err
}

// newHead is for the only version of a pack or a table.
func (c *Catalogue) newHead(id uint64, k format.Kind, size int64) format.Head {
	return format.Head{Stamp: format.Stamp{Version: 1, Writer: id}, Kind: k, Size: size, Modified: max(0, c.rs.Pool.Now().UnixMilli())}
}
