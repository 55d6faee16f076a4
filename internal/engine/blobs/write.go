package blobs

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/shards"
	"github.com/lrcpool/lrcpool/internal/engine/state"
)

// Content is what a blob is made of.
type Content struct {
	Kind  state.Kind
	Label Label
	// Fill must fill its argument with the next of the items' bytes.
	Fill func([]byte) error
	// Finish, if set, runs after the last of them and before the blob is whole. It may set the label's MD5s, and its error abandons the blob.
	Finish func() error

	// items has the bytes of each item, in place of Fill. A pack needs them.
	items [][]byte
}

// Written is a blob that a write quorum has. It is an orphan unless a command names it. End must be called.
type Written struct {
	state.NewBlob
	// storedBytes adds up the shards that were seen to be stored.
	storedBytes int64
	blobs       *Blobs
	view        *log.View
	writer      *shards.Writer
	cancel      context.CancelFunc
}

// Extent is all of the items' bytes.
func (w *Written) Extent() state.Extent { return state.Extent{Blob: w.BlobRef, Length: w.Payload} }

// MaxPayload is the most bytes for one blob. With its label it is whole stripes, or nearly.
func (b *Blobs) MaxPayload() int64 {
	stripe := b.coder(coding{layout: b.pool.Newest().Target}).Geometry().StripeSize()
	return max(1, b.Options.BlobSize/stripe) * stripe
}

// Write stores a blob. It fails before it asks for any bytes if too few members are in service.
// v must be committed, and recent enough that the floor does not pass it before the blob is named.
func (b *Blobs) Write(ctx context.Context, v *log.View, c Content) (*Written, error) {
	where, err := b.placeNew(ctx, v.Set())
	if err != nil {
		return nil, err
	}
	return b.write(ctx, v, c, where)
}

func (b *Blobs) write(ctx context.Context, v *log.View, c Content, where placement) (*Written, error) {
	set, to, need := v.Set(), where.to, where.need
	payload := c.Label.payload()
	label := c.Label.encode()
	ref := state.BlobRef{ID: files.NewID(v.At), Size: payload + int64(len(label)), Kind: c.Kind, Layout: where.layout.ID}
	fill := (&labelled{Content: c, left: payload}).fill
	if c.items != nil {
		fill = joined(append(c.items, label))
	}
	if c.Kind == state.Pack {
		ref.ID = files.NewContiguousID(v.At)
	}
	layout := b.coder(coding{where.layout, ref.ID.Contiguous()})
	w := &Written{NewBlob: state.NewBlob{BlobRef: ref, Payload: payload, Members: set.Target.Code.N(), Need: need}, blobs: b, view: v}
	lifetime, cancel := context.WithCancel(b.pool.Lifetime)
	w.cancel = cancel
	w.writer = layout.NewWriter(lifetime, b.Members(set), members.PositionsOf(to), Segment(ref))
	err := w.writer.Encode(ctx, fill)
	if err == nil {
		err = w.writer.AwaitQuorum(ctx)
	}
	if err == nil || errors.Is(err, fault.ErrUnavailable) {
		b.refused.Store(err != nil)
	}
	if err != nil {
		cancel()
		return nil, err
	}
	stored := b.awaitRest(ctx, w.writer, to, need)
	w.Lacking = set.Target.Positions.Without(stored)
	if stored.Count() < need {
		cancel()
		return nil, fault.ShortOf(ctx, stored.Count(), need, fmt.Errorf("%s has not taken its shard", set.At(w.Lacking)[0]))
	}
	for _, position := range stored.List() {
		w.storedBytes += layout.ShardSize(Segment(ref), position)
	}
	return w, nil
}

// awaitRest gives the members beyond the quorum a moment, so that the blob's row is mostly right from the start.
func (b *Blobs) awaitRest(ctx context.Context, writer *shards.Writer, to []*members.Member, need int) format.Positions {
	moment := b.pool.HedgeDelay()
	if writer.Stored().Count() < need {
		moment = b.pool.Patience() + b.pool.Options.Timeout
	} else if slices.ContainsFunc(to, (*members.Member).Slow) {
		moment = b.pool.Latency() + time.Millisecond
	}
	ctx, cancel := context.WithTimeout(ctx, moment)
	defer cancel()
	stored := writer.Wait(ctx)
	if moment >= b.pool.HedgeDelay() {
		for _, m := range to {
			if !stored.Has(m.Position) {
				m.MarkSlow()
			}
		}
	}
	return stored
}

// End says whether a command has named the blob. If so, members that are slow may still take their shards, and its row is then told.
// It deletes nothing, since a command that seems to have failed may have been committed.
func (w *Written) End(named bool) {
	b := w.blobs
	// A member that hangs would otherwise keep all the writes that may linger, each with its bytes.
	if !named || !slices.ContainsFunc(w.view.Set().At(w.Lacking), (*members.Member).KeepsUp) {
		w.cancel()
		return
	}
	select {
	case b.lingering <- struct{}{}:
	default:
		w.cancel()
		return
	}
	b.pool.Go(func(lifetime context.Context) {
		defer func() { <-b.lingering }()
		defer w.cancel()
		if late := w.writer.Wait(lifetime).And(w.Lacking); !late.Empty() {
			b.reports.add(w.view, state.Assess{ID: w.ID, Good: late})
		}
	})
}

// labelled gives a content's bytes and then its label.
type labelled struct {
	Content
	left  int64
	label []byte
}

func (l *labelled) fill(p []byte, _ int64) error {
	taken := min(int64(len(p)), l.left)
	if taken > 0 {
		if err := l.Fill(p[:taken]); err != nil {
			return err
		}
		l.left -= taken
	}
	if l.left == 0 && l.label == nil {
		if l.Finish != nil {
			if err := l.Finish(); err != nil {
				return err
			}
		}
		l.label = l.Label.encode()
	}
	l.label = l.label[copy(p[taken:], l.label):]
	return nil
}
