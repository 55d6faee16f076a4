package erase

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/quorum"
)

// A Remnant is a present or former member, or a spare, on which an earlier key may still open something.
type Remnant struct {
	Member string `json:"member"`
	Reason string `json:"reason"`
}

// EarlierKeys removes every wrapping of the pool's key but d's. It must be sure that
// no descriptor with one of them can take d's place.
func EarlierKeys(ctx context.Context, p *quorum.Pool, d *format.Descriptor) (left []Remnant) {
	locations := fn.Map(slices.Concat(d.Members, d.Retired), func(m format.Member) pool.Location { return m.Location })
	// One of these may have served under an edit that gave way, of which d knows nothing.
	for _, location := range slices.Concat(d.Spares, p.Listed()) {
		if !slices.Contains(locations, location) {
			locations = append(locations, location)
		}
	}
	failures := make([]error, len(locations))
	var group sync.WaitGroup
	for i, location := range locations {
		group.Go(func() {
			failures[i] = quorum.Retrying(ctx, new(quorum.Member), func() error { return earlierKeysAt(ctx, p.Connect(location), location, d) })
		})
	}
	group.Wait()
	for i, err := range failures {
		// The bucket of a member in service may come back.
		if err != nil && (i < len(d.Members) || !errors.Is(err, member.ErrNoBucket)) {
			left = append(left, Remnant{locations[i].String(), member.Words(err)})
		}
	}
	return left
}

func earlierKeysAt(ctx context.Context, bucket member.Bucket, location pool.Location, d *format.Descriptor) error {
	held, err := list(ctx, bucket, d)
	if err != nil {
		return err
	}
	m, inService := format.FindLocation(d.Members, location)
	if reason := held.Foreignness(d.Pool, m.Position); inService && reason != "" {
		return errors.New(reason)
	}
	// No member gives up a key before it has the next, and a former one goes on pointing to its successor.
	// An empty one in service gets it too: a process that is about to refill it may know only the old one.
	if inService || len(held.earlier) > 0 && !held.servesOther(d.Pool) {
		if _, err := quorum.GetDescriptor(ctx, bucket, d.Keyring(), d.Mark()); err != nil || !held.hasCopy {
			if err := quorum.PutDescriptor(ctx, bucket, d); err != nil {
				return err
			}
		}
		// Whoever writes an earlier descriptor after this listing finds d, and takes it back.
		if held, err = list(ctx, bucket, d); err != nil {
			return err
		}
	}
	// Only a request for a file shows whether the bucket keeps versions, so there is always one.
	if err := quorum.DeleteAll(ctx, bucket, append(held.earlier, format.WrappedKey("0").Name(d.Pool))); err != nil {
		return err
	}
	return removeHidden(ctx, bucket, d.Pool)
}

// A holding is what one bucket has, beside the descriptor in force.
type holding struct {
	format.Control
	// earlier names the pool's other descriptors and wrapped keys.
	earlier []string
	hasCopy bool
}

// list fails if the bucket has a descriptor that d does not supersede. It lists the
// wrapped keys first, so none of them can be that of a later rotation.
func list(ctx context.Context, bucket member.Bucket, d *format.Descriptor) (h holding, _ error) {
	copies, err := quorum.ListWrapped(ctx, bucket, d.Pool)
	if err != nil {
		return h, err
	}
	if h.Control, err = quorum.ListControl(ctx, bucket); err != nil {
		return h, err
	}
	for _, mark := range fn.Filter(h.Epochs, func(m format.EpochMark) bool { return m.Pool == d.Pool && m != d.Mark() }) {
		if mark.Epoch >= d.Epoch {
			if other, err := quorum.GetDescriptor(ctx, bucket, d.Keyring(), mark); err != nil || !d.Supersedes(other) {
				return h, fmt.Errorf("it has a descriptor of epoch %d, which is not the one in force", mark.Epoch)
			}
		}
		h.earlier = append(h.earlier, mark.Name())
	}
	for _, w := range copies {
		if w == d.WrappedKey {
			h.hasCopy = true
		} else {
			h.earlier = append(h.earlier, w.Name(d.Pool))
		}
	}
	return h, nil
}

// servesOther reports whether another pool has the bucket, to which one of our descriptors would make it foreign.
func (h holding) servesOther(poolID string) bool {
	return slices.ContainsFunc(h.Epochs, func(m format.EpochMark) bool { return m.Pool != poolID }) ||
		slices.ContainsFunc(h.Joins, func(m format.JoinMark) bool { return m.Pool != poolID })
}

// removeHidden removes the versions that deleted descriptors and wrapped keys have left.
func removeHidden(ctx context.Context, bucket member.Bucket, poolID string) (failure error) {
	versions := bucket.Versions()
	if versions == nil {
		return nil
	}
	for _, prefix := range []string{format.EpochPrefix(poolID), format.WrappedPrefix(poolID)} {
		err := member.Sweep(ctx, versions, prefix, "", "", func(name string) bool { return format.IsOwn(poolID, name) },
			func(_ member.Version, err error) { failure = cmp.Or(failure, err) })
		failure = cmp.Or(failure, err)
	}
	return failure
}
