package blobs

import (
	"cmp"
	"context"
	"crypto/md5"
	"encoding/hex"
	"fmt"
	"slices"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/state"
)

// maxItems bounds the entry that names a pack's objects.
const maxItems = 8192

// Fills reports whether so many objects, of so many bytes in all, are enough for a pack.
func (b *Blobs) Fills(objects int, bytes int64) bool {
	return objects >= maxItems || bytes >= b.Options.PackSize
}

// Small is an object whose bytes are in memory. Of Object, only the ETag, the time and for a Move the stamp are used.
type Small struct {
	Key    state.Key
	Object *state.Object
	Data   []byte
	// Copies are for a Move. They have the stamps of other keys with the same bytes, which go on sharing them.
	Copies map[state.Key]uint64
}

// Verify compares the data with its ETag, before a pack becomes its only copy.
func (s Small) Verify() error {
	if sum := md5.Sum(s.Data); hex.EncodeToString(sum[:]) != s.Object.ETag {
		return fmt.Errorf("%w object: the bytes of %q do not have its ETag", format.ErrDamaged, s.Key)
	}
	return nil
}

// WritePack is Write for objects, none of them empty. It returns where each is.
func (b *Blobs) WritePack(ctx context.Context, v *log.View, objects []Small) (*Written, []state.Extent, error) {
	return b.writeNewPack(ctx, v, objects, kindOf(objects, state.MaxPacked))
}

// WriteShared is WritePack, but an object that is alone gets a blob of its own however small it is.
func (b *Blobs) WriteShared(ctx context.Context, v *log.View, objects []Small) (*Written, []state.Extent, error) {
	return b.writeNewPack(ctx, v, objects, kindOf(objects, 0))
}

// kindOf makes no pack of a single object above some size.
func kindOf(objects []Small, size int) state.Kind {
	if len(objects) == 1 && len(objects[0].Data) > size {
		return state.Whole
	}
	return state.Pack
}

func (b *Blobs) writeNewPack(ctx context.Context, v *log.View, objects []Small, kind state.Kind) (*Written, []state.Extent, error) {
	where, err := b.placeNew(ctx, v.Set())
	if err != nil {
		return nil, nil, err
	}
	return b.writePack(ctx, v, objects, kind, where)
}

func (b *Blobs) writePack(ctx context.Context, v *log.View, objects []Small, kind state.Kind, where placement) (*Written, []state.Extent, error) {
	label, items := make(Label, len(objects)), make([][]byte, len(objects))
	for i, o := range objects {
		label[i] = Item{Key: o.Key, Size: int64(len(o.Data)), Time: o.Object.Modified}
		if label[i].Time == 0 {
			label[i].Time = b.pool.Now().UnixMilli()
		}
		digest, _ := hex.DecodeString(o.Object.ETag) // a label can do without
		copy(label[i].MD5[:], digest)
		items[i] = o.Data
	}
	w, err := b.write(ctx, v, Content{Kind: kind, Label: label, items: items}, where)
	if err != nil {
		return nil, nil, err
	}
	extents := make([]state.Extent, len(objects))
	var offset int64
	for i, item := range label {
		extents[i] = state.Extent{Blob: w.BlobRef, Offset: offset, Length: item.Size}
		offset += item.Size
	}
	return w, extents, nil
}

// joined reads at any offset of some pieces, laid end to end.
func joined(pieces [][]byte) func(p []byte, offset int64) error {
	starts := make([]int64, len(pieces)+1)
	for i, piece := range pieces {
		starts[i+1] = starts[i] + int64(len(piece))
	}
	return func(p []byte, offset int64) error {
		after, _ := slices.BinarySearch(starts, offset+1)
		for i := after - 1; len(p) > 0; i++ {
			copied := copy(p, pieces[i][offset-starts[i]:])
			p, offset = p[copied:], offset+int64(copied)
		}
		return nil
	}
}

// Move puts objects, which the caller has verified, into a new pack on all members. Those that have changed
// since stay as they are. If all have, it fails with state.Changed.
func (b *Blobs) Move(ctx context.Context, objects []Small) error {
	v, err := b.log.Recent(ctx)
	if err != nil {
		return err
	}
	where, err := b.place(ctx, v.Set(), v.Set().Target.Code.N())
	if err != nil {
		return err
	}
	w, extents, err := b.writePack(ctx, v, objects, kindOf(objects, state.MaxPacked), where)
	if err != nil {
		return err
	}
	move := &state.Move{Pack: w.NewBlob}
	for i, o := range objects {
		move.Items = append(move.Items, state.Moved{Key: o.Key, Stamp: o.Object.Stamp, Offset: extents[i].Offset})
		for k, stamp := range o.Copies {
			move.Items = append(move.Items, state.Moved{Key: k, Stamp: stamp, Offset: extents[i].Offset})
		}
	}
	_, err = b.log.Do(ctx, state.Command{Move: move})
	w.End(err == nil)
	return err
}

// MoveInline moves up to a pack of the objects whose bytes are in their rows, and so on every member. It returns how many.
func (b *Blobs) MoveInline(ctx context.Context, v *log.View) (moved int, _ error) {
	var objects []Small
	var size int64
	for k, err := range v.Holders(ctx, state.InRows) {
		if err != nil {
			return 0, err
		}
		o, err := v.Object(ctx, k)
		if o == nil {
			return 0, fmt.Errorf("the row of %q: %w", k, cmp.Or(err, state.ErrInconsistent))
		}
		objects = append(objects, Small{Key: k, Object: o, Data: o.Inline})
		size += o.Size
		if b.Fills(len(objects), size) {
			break
		}
	}
	if len(objects) == 0 {
		return 0, nil
	}
	return len(objects), b.Move(ctx, objects)
}
