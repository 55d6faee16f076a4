package shards

import (
	"context"
	"crypto/md5"
	"errors"
	"fmt"
	"hash"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// Rebuilding says where to decode shards of one segment from.
type Rebuilding struct {
	Segment Segment
	// The members that Have the shard are read, however slow they are, and Shunned ones only
	// if they must be. Any other InReach is a last resort: a damaged shard still serves
	// for the stripes in which it is good.
	InReach, Have, Shunned format.Positions
	// Drained positions, if they are wanted, are copied from their latest former members. They are decoded only if that fails.
	Drained format.Positions
	// Replacing is set if a member has a damaged shard. Its good blocks may be all that keeps
	// other stripes decodable, so the member must take the new shard whole or not at all.
	Replacing bool

	// OnFailure and OnBlock are optional.
	OnFailure func(Failure)
	OnBlock   BlockMeter
}

// A BlockMeter is told of each good block that is read, from a current member or a former one.
// Calls are concurrent. It may wait, to slow that stream down; an error counts as the stream's.
type BlockMeter func(ctx context.Context, from Place, position, bytes int) error

// Rebuild gives the wanted members their shards. It reads within their group if that is enough.
// Those that are in neither result were not at fault: the shards could not be decoded.
func (l *Layout) Rebuild(ctx context.Context, members Members, from Rebuilding, wanted format.Positions) (stored, refused format.Positions, err error) {
	digests, err := l.rehearse(ctx, members, from, wanted)
	if err != nil {
		return stored, refused, err
	}
	var refusal error
	err = member.Resending(ctx, func() (throttled error) {
		uploads, err := l.sendDecoded(ctx, members, from, wanted.Without(stored.Or(refused)), digests)
		for _, upload := range uploads {
			switch err := upload.wait(ctx); {
			case err == nil:
				stored.Add(upload.position)
			case errors.Is(err, member.ErrResend):
				throttled = fmt.Errorf("%s: %w", upload.member, err)
			default:
				refused.Add(upload.position)
				refusal = fmt.Errorf("%s: %w", upload.member, err)
			}
		}
		return errors.Join(err, throttled)
	})
	if errors.Is(err, member.ErrResend) {
		refused = wanted.Without(stored)
	}
	return stored, refused, errors.Join(err, refusal)
}

// rebuildPatience is long because a member that a rebuild drops only needs another.
func rebuildPatience() time.Duration { return time.Hour }

// sendDecoded returns the uploads, each with an outcome of its own, unless decoding fails.
func (l *Layout) sendDecoded(ctx context.Context, members Members, from Rebuilding, wanted format.Positions, digests map[int]hash.Hash) ([]*upload, error) {
	w := l.newWriter(ctx, members, wanted, from.Segment)
	w.need = 1
	w.patience = rebuildPatience
	for _, upload := range w.uploads {
		go w.run(upload, digests[upload.position])
	}
	var unsent error
	err := l.eachStripe(ctx, members, from, wanted, func(index int, blocks [][]byte) error {
		unsent = w.send(ctx, index, func(stripe [][]byte) error {
			for _, position := range wanted.List() {
				stripe[position] = append(stripe[position][:0], blocks[position]...)
			}
			return nil
		})
		return unsent
	})
	if err != nil && unsent == nil {
		w.Abort()
		return nil, err
	}
	if unsent != nil || w.drain(ctx) != nil {
		w.Abort()
	}
	return w.uploads, nil
}

// rehearse decodes replacements once without sending them, for their MD5s.
func (l *Layout) rehearse(ctx context.Context, members Members, from Rebuilding, wanted format.Positions) (map[int]hash.Hash, error) {
	if !from.Replacing {
		return nil, nil
	}
	digests, sealers := map[int]hash.Hash{}, map[int]format.BlockSealer{}
	for _, position := range wanted.List() {
		digests[position] = md5.New()
		sealers[position] = l.newSealer(from.Segment, position)
	}
	var sealed []byte
	return digests, l.eachStripe(ctx, members, from, wanted, func(index int, blocks [][]byte) error {
		for position, digest := range digests {
			sealed = sealers[position].Seal(append(sealed[:0], blocks[position]...), index)
			digest.Write(sealed)
		}
		return nil
	})
}

// eachStripe decodes the wanted blocks of the segment, in order.
func (l *Layout) eachStripe(ctx context.Context, members Members, from Rebuilding, wanted format.Positions, use func(index int, blocks [][]byte) error) error {
	stripes := l.stripeCount(from.Segment)
	r := l.newStripeReader(members, from.Segment, stripes-1, format.PositionsIn(l.geometry.Positions))
	defer r.Close()
	r.retries = attempts - 1
	r.onFailure = from.OnFailure
	r.onBlock = from.OnBlock
	for _, position := range l.geometry.Positions {
		r.sources[position].cost = from.cost(position)
		if wanted.And(from.Drained).Has(position) {
			r.stepBack(position, costFine)
		}
	}
	for index := range stripes {
		blocks, err := r.Read(ctx, index, wanted)
		if err != nil {
			return err
		}
		if err := use(index, blocks); err != nil {
			return err
		}
	}
	return nil
}

func (r Rebuilding) cost(position int) cost {
	switch {
	case !r.InReach.Has(position):
		return costNever
	case !r.Have.Has(position) || r.Segment.Lacking.Has(position):
		return costLastResort
	case r.Shunned.Has(position):
		return costSlow
	}
	return costFine
}
