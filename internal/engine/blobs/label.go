package blobs

import (
	"context"
	"crypto/md5"
	"encoding/binary"
	"fmt"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
)

// A Label ends every blob, and says what it was written for. Nothing but salvage reads it, when the tables are lost.
type Label []Item

// An Item is one object's bytes in a blob. They follow those of the item before.
type Item struct {
	// Key is zero in the copy of an imported blob.
	Key  state.Key `cbor:"1,keyasint"`
	Size int64     `cbor:"2,keyasint"`
	// Time is the object's, in Unix milliseconds.
	Time int64 `cbor:"3,keyasint"`
	// MD5 is that of the whole object or part. It is zero in all its blobs but the last.
	MD5 [md5.Size]byte `cbor:"4,keyasint"`
	// Upload and Part are set for a part.
	Upload string `cbor:"5,keyasint,omitempty"`
	Part   int    `cbor:"6,keyasint,omitempty"`
	// Total is set if the object or part is in several blobs, of which this has the bytes from Start.
	Start int64 `cbor:"7,keyasint,omitempty"`
	Total int64 `cbor:"8,keyasint,omitempty"`
}

const (
	lengthSize = 4
	// labelGuess is enough for the label of most blobs that have one object.
	labelGuess = 2 << 10
)

func (l Label) payload() (size int64) {
	for _, item := range l {
		size += item.Size
	}
	return size
}

// encode gives as many bytes whatever the MD5s are, so a blob's size is known before its bytes are.
func (l Label) encode() []byte {
	raw := files.Encode(l)
	return binary.BigEndian.AppendUint32(raw, uint32(len(raw)))
}

var errNoLabel = fmt.Errorf("%w blob: it has no label", format.ErrDamaged)

// ReadLabel needs only a blob's name, from which its ID, size and layout are known.
func (b *Blobs) ReadLabel(ctx context.Context, set *members.Set, ref state.BlobRef) (Label, error) {
	last := func(length int64) ([]byte, error) {
		return b.ReadAll(ctx, set, state.Extent{Blob: ref, Offset: ref.Size - length, Length: length})
	}
	if ref.Imported != "" || ref.Size <= lengthSize {
		return nil, errNoLabel
	}
	raw, err := last(min(ref.Size, labelGuess))
	if err != nil {
		return nil, err
	}
	length := int64(binary.BigEndian.Uint32(raw[len(raw)-lengthSize:])) + lengthSize
	if length > ref.Size {
		return nil, errNoLabel
	}
	if length > int64(len(raw)) {
		raw, err = last(length)
		if err != nil {
			return nil, err
		}
	}
	var label Label
	if err := files.Decode(raw[int64(len(raw))-length:len(raw)-lengthSize], &label); err != nil {
		return nil, err
	}
	if label.payload()+length != ref.Size {
		return nil, errNoLabel
	}
	return label, nil
}
