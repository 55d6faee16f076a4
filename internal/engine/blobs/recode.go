package blobs

import (
	"cmp"
	"context"
	"errors"
	"io"

	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/state"
)

// Recode copies a blob into the target layout, and gives the copy to all that hold it. It returns the bytes that the members have
// taken. It fails with state.Changed if nothing holds the blob any more. pace is told of the bytes before they are read, and may wait.
func (b *Blobs) Recode(ctx context.Context, blob *state.Blob, pace func(bytes int) error) (written int64, err error) {
	v, err := b.log.Recent(ctx)
	if err != nil {
		return 0, err
	}
	if err := requireHeld(ctx, v, blob); err != nil {
		return 0, err
	}
	w, err := b.copy(ctx, v, blob, pace)
	if err != nil {
		return 0, err
	}
	named := false
	defer func() { w.End(named) }()
	for {
		outcome, err := b.log.Do(ctx, state.Command{Recode: &state.Recode{From: blob.ID, To: w.NewBlob}})
		if err == nil {
			named = true
			err = requireHeld(ctx, outcome.View, blob)
		}
		if named && errors.Is(err, state.Changed) {
			return w.storedBytes, nil
		}
		if err != nil {
			return 0, err
		}
	}
}

func requireHeld(ctx context.Context, v *log.View, blob *state.Blob) error {
	row, err := v.Blob(ctx, blob.ID)
	if row == nil || row.Trashed {
		return cmp.Or[error](err, state.Changed)
	}
	return nil
}

func (b *Blobs) copy(ctx context.Context, v *log.View, blob *state.Blob, pace func(bytes int) error) (*Written, error) {
	set := v.Set()
	// Bytes that nobody has written must not survive fewer losses for having moved. A temporary layout survives one, as a write quorum does.
	need := set.Target.Code.N()
	if blob.Layout.IsTemporary() {
		need = set.Target.WriteQuorum()
	}
	where, err := b.place(ctx, set, need)
	if err != nil {
		return nil, err
	}
	label, err := b.ReadLabel(ctx, set, blob.BlobRef)
	if errors.Is(err, errNoLabel) {
		label, err = Label{{Size: blob.Payload}}, nil
	}
	if err != nil {
		return nil, err
	}
	body, err := b.Open(ctx, set, state.Extent{Blob: blob.BlobRef, Length: blob.Payload})
	if err != nil {
		return nil, err
	}
	defer func() { _ = body.Close() }() // it was only read
	content := Content{Kind: blob.Kind, Label: label, Fill: func(p []byte) error {
		if err := pace(len(p)); err != nil {
			return err
		}
		_, err := io.ReadFull(body, p)
		return err
	}}
	if blob.Kind == state.Pack {
		content.items = [][]byte{make([]byte, blob.Payload)}
		if err := content.Fill(content.items[0]); err != nil {
			return nil, err
		}
	}
	return b.write(ctx, v, content, where)
}
