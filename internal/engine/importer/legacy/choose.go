package legacy

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// commitLife is for how long after its time a record may still be on its way to the members.
const commitLife = 10 * time.Minute

// errGarbled is a record of which every holder that was heard has a bad copy.
var errGarbled = fmt.Errorf("%w record: no member in reach has a good copy", format.ErrDamaged)

// choose returns the record that is a key's value, or nil. A version that may have been acknowledged stands, whether
// or not it can be decoded. One that cannot have been stands only if it can, and is not from a stale copy of a bucket.
func (r *Reader) choose(ctx context.Context, h *holding) (*version, error) {
	for _, v := range h.versions {
		if !r.denied(h, v) {
			return v, nil
		}
		if r.relic(h, v) {
			continue
		}
		decodable, err := r.decodable(ctx, h, v)
		if decodable || err != nil {
			return v, err
		}
	}
	return nil, nil
}

// denied reports whether a read quorum proves that a version was never acknowledged, or has been collected.
func (r *Reader) denied(h *holding, v *version) bool {
	lacking := h.Witnesses
	// A witness that was refilled has only the newest record, and says nothing about older ones.
	for _, newer := range h.versions[:slices.Index(h.versions, v)+1] {
		lacking = lacking.Without(newer.holders)
	}
	return lacking.Count() >= ReadQuorum(r.set)
}

// relic reports whether a version is from a stale copy of a bucket, and not merely still on its way to the others.
func (r *Reader) relic(h *holding, v *version) bool {
	return r.denied(h, v) && v.holders.And(h.Witnesses).Empty() && !v.fresh && r.pool.Now().Sub(time.UnixMilli(v.modified)) > commitLife
}

// decodable fails if it cannot tell, since what an import passes over is gone for good.
func (r *Reader) decodable(ctx context.Context, h *holding, v *version) (bool, error) {
	rec, err := r.fetch(ctx, h, v)
	if errors.Is(err, errGarbled) {
		return false, nil
	}
	if err == nil && rec.Home != "" {
		h, err = r.surveyKey(ctx, rec.Home.dir())
	}
	if err != nil {
		return false, err
	}
	return !slices.ContainsFunc(rec.Segments, func(s format.Segment) bool { return !r.enough(r.present(h, s)) }), nil
}

// enough reports whether the shards at some positions make a segment.
func (r *Reader) enough(present format.Positions) bool {
	return present.Count() >= r.set.Target.WriteQuorum() || r.geometry.Code.Recoverable(present.List())
}

// present returns the members that list a segment's shard, with the right size.
func (r *Reader) present(h *holding, s format.Segment) (present format.Positions) {
	for position, size := range h.shards[s.ID] {
		if size > 0 && size == r.geometry.ShardSize(s, position) {
			present.Add(position)
		}
	}
	return present
}

// fetch gets a version's record from one of its holders.
func (r *Reader) fetch(ctx context.Context, h *holding, v *version) (*record, error) {
	if v.deleted {
		return &record{head: v.head}, nil
	}
	get := func(ctx context.Context, m *members.Member) (*record, error) {
		raw, err := member.GetBytes(ctx, m.Bucket(), m.Root()+format.RecordsDir+string(h.dir)+v.name, maxRecordSize)
		if err != nil {
			return nil, err
		}
		return parseRecord(r.pool.Keyring, h.dir, v.head, raw)
	}
	// Each key starts at another holder, which spreads the load.
	holders := r.set.At(v.holders)
	turn := int(h.dir.hash() % uint64(max(1, len(holders))))
	copies, err := members.Gather(ctx, members.Preferred(slices.Concat(holders[turn:], holders[:turn])), members.Any(1), r.pool.HedgeDelay(), get)
	if err == nil {
		return copies[0].Value, nil
	}
	garbled := true
	for _, o := range members.All(ctx, holders, get) {
		if o.Err == nil || errors.Is(o.Err, format.ErrFormat) {
			return o.Value, o.Err
		}
		garbled = garbled && fault.IsAnswer(o.Err)
	}
	if garbled {
		err = errGarbled
	}
	return nil, fmt.Errorf("the record of %q: %w", h.dir.describe(), err)
}

// isLost reports whether a fetch has failed for good. While a member is away it may have the one good copy.
func (r *Reader) isLost(h *holding, err error) bool {
	return errors.Is(err, errGarbled) && h.Heard == r.set.All()
}

// eachCurrent visits, a page at a time, the records of the live keys that start with a prefix.
func (r *Reader) eachCurrent(ctx context.Context, prefix key, visit func([]*record) error) error {
	return r.eachPage(ctx, prefix, "", func(p page) error {
		if err := fn.Each(ctx, p.holdings, func(ctx context.Context, h **holding) error { return r.fetchCurrent(ctx, *h) }); err != nil {
			return err
		}
		records := fn.Map(p.holdings, func(h *holding) *record { return h.current })
		return visit(fn.Filter(records, func(rec *record) bool { return rec != nil }))
	})
}

func (r *Reader) fetchCurrent(ctx context.Context, h *holding) error {
	v, err := r.choose(ctx, h)
	if err != nil || v == nil || v.deleted {
		return err
	}
	h.current, err = r.fetch(ctx, h, v)
	if r.isLost(h, err) {
		k, _ := h.dir.spelled()
		h.current, err = &record{v.head, recordBody{Key: k}, true}, nil
	}
	return err
}
