package catalogue

import (
	"bytes"
	"cmp"
	"context"
	"crypto/md5"
	"encoding/hex"
	"fmt"
	"io"
	"slices"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
)

const (
	// MaxSize is the largest object that is packed. Above it, moving the bytes costs more than it saves.
	MaxSize = 256 << 10
	// maxItems bounds a pack's record, which names them all.
	maxItems = 8192
)

// An Item is an object on its way into a pack.
type Item struct {
	Entry
	Data []byte
}

// Fills reports whether so many objects, of so many bytes in all, are enough for a pack.
func (c *Catalogue) Fills(objects int, bytes int64) bool {
	return objects >= maxItems || bytes >= c.rs.Pool.Options.PackSize
}

// Verify compares the data with its ETag, before a pack becomes its only copy.
func (i *Item) Verify() error {
	if sum := md5.Sum(i.Data); hex.EncodeToString(sum[:]) != i.ETag {
		return fmt.Errorf("%w object: the bytes of %s do not have its ETag", format.ErrDamaged, i.Key)
	}
	return nil
}

// WritePack stores the items' data, lets go of it, and gives the entries their places.
func (c *Catalogue) WritePack(ctx context.Context, items []*Item) error {
	if err := c.rs.Pool.RequireFormat2(ctx); err != nil {
		return err
	}
	if items = fn.Filter(items, func(i *Item) bool { return i.Size > 0 }); len(items) == 0 {
		return nil
	}
	id, size := format.Random64(), int64(0)
	for _, i := range items {
		i.Offset, size = size, size+i.Size
	}
	w, err := c.rs.BeginWrite(ctx)
	if err != nil {
		return err
	}
	defer w.Release()
	pack := c.packRecord(id, size)
	pack.Packed = deflate(fn.Map(items, func(i *Item) content { return content{Key: i.Key, Size: i.Size} }))
	if _, err := w.TakeIn(ctx, io.MultiReader(fn.Map(items, func(i *Item) io.Reader { return bytes.NewReader(i.Data) })...), size, &pack.RecordBody); err != nil {
		return err
	}
	if _, err := w.Commit(ctx, pack.Head, pack.RecordBody); err != nil {
		return err
	}
	for _, i := range items {
		i.Pack, i.PackSize, i.Data = id, size, nil
	}
	return nil
}

func (c *Catalogue) packRecord(id uint64, size int64) *format.Record {
	h := c.newHead(id, format.KindSingle, size)
	return &format.Record{Head: h, RecordBody: format.RecordBody{Key: format.NumberedKey(format.PackSpace, id), Segments: []format.Segment{h.OnlySegment()}}}
}

// PackOf stands in for the record of an entry's pack, to read its bytes by.
func (c *Catalogue) PackOf(e *Entry) *format.Record {
	if e.Size == 0 {
		return &format.Record{Head: format.Head{Kind: format.KindInline}, RecordBody: format.RecordBody{Key: e.Key}}
	}
	return c.packRecord(e.Pack, e.PackSize)
}

// InPack returns the entries that are in a pack, by offset. h is the head of its record.
func (t *Tree) InPack(ctx context.Context, id uint64, h format.Head) (entries []Entry, err error) {
	var contents []content
	r, err := t.c.rs.Fetch(ctx, format.NumberedKey(format.PackSpace, id).Dir(), h)
	if err != nil || inflate(r.Packed, &contents) != nil {
		// The tables know too, but all of them must be read.
		err = t.Walk(ctx, func(_ uint64, all []Entry) {
			entries = append(entries, fn.Filter(all, func(e Entry) bool { return e.Pack == id })...)
		})
	}
	for _, k := range slices.Sorted(slices.Values(fn.Map(contents, func(c content) format.Key { return c.Key }))) {
		if e, err := t.Find(ctx, k); err != nil {
			return nil, err
		} else if e != nil && e.Pack == id {
			entries = append(entries, *e)
		}
	}
	slices.SortFunc(entries, func(a, b Entry) int { return cmp.Compare(a.Offset, b.Offset) })
	return entries, err
}

// Dependents returns the objects whose value is in the pack that has the directory d, in order.
func (c *Catalogue) Dependents(ctx context.Context, d format.Dir) (keys []format.Key, _ error) {
	id, _ := d.Number()
	h, err := c.rs.Newest(ctx, d)
	if err != nil {
		return nil, err
	}
	t, err := c.Read(ctx)
	if err != nil {
		return nil, err
	}
	entries, err := t.InPack(ctx, id, h)
	if err != nil {
		return nil, err
	}
	slices.SortFunc(entries, func(a, b Entry) int { return cmp.Compare(a.Key, b.Key) })
	records, err := c.rs.NewestOf(ctx, fn.Map(entries, func(e Entry) format.Dir { return e.Key.Dir() }))
	for _, e := range entries {
		if e.Hides(records[e.Key.Dir()]) {
			keys = append(keys, e.Key)
		}
	}
	return keys, err
}
