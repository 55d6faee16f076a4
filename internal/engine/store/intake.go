package store

import (
	"context"
	"encoding/hex"
	"fmt"
	"io"

	"github.com/lrcpool/lrcpool/internal/engine/blobs"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/shards"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// PutOptions go with a write.
type PutOptions struct {
	// Attributes are stored with an object; a part keeps only the Checksum.
	Attributes Attributes
	// Origin fingerprints the source of a copy, and shows in listings.
	Origin uint64
	// Overrules and Preserved go with an Origin, and are as in a state.PutObject.
	Overrules uint64
	Preserved state.Preserved
	// Verify, if set, runs once the body has been read to its EOF and before anything is committed.
	// It may change the attributes, for a checksum that came in a trailer. An error abandons the write.
	Verify func(md5 []byte, attributes *Attributes) error
	// If, if set, makes the write of an object conditional.
	If Condition
}

// An intake is one body on its way into the pool.
type intake struct {
	body   *shards.Body
	size   int64
	verify func(md5 []byte, attributes *Attributes) error

	// These are final once the body has been read.
	attributes Attributes
	md5        []byte
	written    []*blobs.Written
}

func newIntake(body io.Reader, size int64, options PutOptions) (*intake, error) {
	if size < 0 || size > format.MaxObjectSize {
		return nil, fmt.Errorf("%w: a size of %d bytes: use 0 to %d", ErrInvalid, size, int64(format.MaxObjectSize))
	}
	return &intake{body: shards.NewBody(body, size), size: size, verify: options.Verify, attributes: options.Attributes.Clone()}, nil
}

func (in *intake) etag() string { return hex.EncodeToString(in.md5) }

func (in *intake) finish() (err error) {
	in.md5, err = in.body.Finish()
	if err != nil || in.verify == nil {
		return err
	}
	return in.verify(in.md5, &in.attributes)
}

// toMemory reads the whole body.
func (in *intake) toMemory() ([]byte, error) {
	data := make([]byte, in.size)
	if err := in.body.Fill(data); err != nil {
		return nil, err
	}
	return data, in.finish()
}

// toBlobs writes the body, which item describes, to as few blobs as will do.
func (in *intake) toBlobs(ctx context.Context, to *blobs.Blobs, v *log.View, item blobs.Item) error {
	if in.size == 0 {
		return in.finish()
	}
	kind, most := state.Whole, to.MaxPayload()
	if in.size > most {
		item.Total = in.size
	}
	if in.size > most || item.Upload != "" {
		kind = state.Piece
	}
	for ; item.Start < in.size; item.Start += most {
		item.Size = min(most, in.size-item.Start)
		content := blobs.Content{Kind: kind, Label: blobs.Label{item}, Fill: in.body.Fill}
		if item.Start+item.Size == in.size {
			content.Finish = func() error {
				err := in.finish()
				copy(content.Label[0].MD5[:], in.md5)
				return err
			}
		}
		w, err := to.Write(ctx, v, content)
		if err != nil {
			return err
		}
		in.written = append(in.written, w)
	}
	return nil
}

func (in *intake) newBlobs() []state.NewBlob {
	return fn.Map(in.written, func(w *blobs.Written) state.NewBlob { return w.NewBlob })
}

// end says whether a command has named the blobs.
func (in *intake) end(named bool) {
	for _, w := range in.written {
		w.End(named)
	}
}
