package store

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"
)

// abandonAfter is how long an upload may go without a new part.
const abandonAfter = 7 * 24 * time.Hour

// Collected counts the garbage removed for one key. Records and Shards count
// each member's copy.
type Collected struct {
	Records, Shards, Bytes, AbortedUploads int64
}

// Collect follows a Mend of the same holding, and removes what has been garbage
// for the grace period. It does nothing unless every member is a witness and
// holds the key's current version, for otherwise the garbage may yet be needed.
func (m *Mender) Collect(ctx context.Context, h *Holding) (Collected, error) {
	c := &collecting{Mender: m, h: h, cutoff: h.started.wall.Add(-m.view.grace())}
	if h.witnesses != m.view.all() {
		return Collected{}, nil
	}
	err := c.run(ctx)
	return c.collected, err
}

// A collecting is the work on one key.
type collecting struct {
	*Mender
	h *Holding
	// cutoff is the grace period before the listing.
	cutoff    time.Time
	collected Collected
}

func (c *collecting) run(ctx context.Context) error {
	if ended, err := c.partOfEndedUpload(ctx); err != nil {
		return err
	} else if ended {
		return c.removeRecords(ctx, c.h.versions)
	}
	current := c.current()
	if current == nil && len(c.h.versions) > 0 && !c.h.surveyed || current != nil && current.whole() != c.view.all() {
		return nil
	}
	kept, garbage := c.sort(current)
	if err := c.removeRecords(ctx, garbage); err != nil {
		return err
	}
	// A deletion goes last, once every member has long held it and holds nothing else.
	if len(kept) == 1 && kept[0] == current && !current.live() && c.agedCopies(current.copies) == c.s.n &&
		current.version <= math.MaxInt64 && time.Unix(0, int64(current.version)).Before(c.cutoff) {
		if err := c.removeRecords(ctx, kept); err != nil {
			return err
		}
	}
	if err := c.removeShards(ctx, kept); err != nil || current == nil || !current.live() {
		return err
	}
	return c.tendLive(ctx, current)
}

// current repeats the choice that Mend made, from what it learned.
func (c *collecting) current() *version {
	for _, v := range c.h.versions {
		if c.s.stands(c.h, v) {
			return v
		}
	}
	return nil
}

func (c *collecting) agedCopies(copies []fileCopy) (aged int) {
	for _, held := range copies {
		aged += indicator(held.written.Before(c.cutoff))
	}
	return aged
}

// sort tells the records that a reader or writer may still use from the rest:
// those that have long been superseded, and those of writes that died undecodable.
func (c *collecting) sort(current *version) (kept, garbage []*version) {
	abandoned, superseded := true, false
	for _, v := range c.h.versions {
		abandoned = abandoned && v != current
		aged := c.agedCopies(v.copies)
		if superseded || abandoned && aged == len(v.copies) {
			garbage = append(garbage, v)
			continue
		}
		kept = append(kept, v)
		superseded = !abandoned && aged >= c.s.writeQuorum
	}
	return kept, garbage
}

// removeRecords goes from the oldest on, so that dying midway uncovers nothing.
func (c *collecting) removeRecords(ctx context.Context, versions []*version) error {
	for _, v := range slices.Backward(versions) {
		if err := c.remove(ctx, v.holders, func(n *node) string { return n.recordPath(c.h.dir, v.name()) }); err != nil {
			return err
		}
		c.collected.Records += int64(v.holders.count())
		for _, held := range v.copies {
			c.collected.Bytes += held.size
		}
	}
	return nil
}

func (c *collecting) remove(ctx context.Context, holders positions, path func(*node) string) error {
	if err := c.s.outlived(c.h.started); err != nil {
		return err
	}
	return onEach(ctx, c.s, c.view.at(holders), func(ctx context.Context, n *node) error { return n.bucket().Delete(ctx, path(n)) })
}

// removeShards removes old shards that no kept record names and no upload may yet claim.
func (c *collecting) removeShards(ctx context.Context, kept []*version) error {
	aged := slices.DeleteFunc(slices.Clone(c.h.shards), func(f file) bool { return c.agedCopies(f.copies) < len(f.copies) })
	if len(aged) == 0 {
		return nil
	}
	named := map[string]bool{}
	for _, v := range kept {
		switch v.kind {
		case kindSingle:
			named[v.onlySegment().ID] = true
		case kindMulti:
			r, err := v.fetch(ctx, c.s, c.h)
			if err != nil {
				return err
			}
			for _, seg := range r.Segments {
				named[seg.ID] = true
			}
		}
	}
	for _, f := range aged {
		if named[f.name] {
			continue
		}
		if unclaimed, err := c.unclaimed(ctx, f.name); err != nil {
			return err
		} else if !unclaimed {
			continue
		}
		if err := c.remove(ctx, f.holders, func(n *node) string { return n.shardPath(c.h.dir, segment{ID: f.name}) }); err != nil {
			return err
		}
		for _, held := range f.copies {
			c.collected.Shards++
			c.collected.Bytes += held.size
		}
	}
	return nil
}

// unclaimed reports whether no completion can still make the segment part of an object.
func (c *collecting) unclaimed(ctx context.Context, segmentID string) (bool, error) {
	id, isPart := segmentUpload(segmentID)
	if !isPart {
		return true, nil
	}
	object, _ := c.h.dir.spelled()
	if c.h.dir.hashedGroup() != "" {
		// The key is not spelled out, but every part names it. With no part, the
		// segment's writer died, or the upload ended long ago.
		parts, err := c.s.scanParts(ctx, id, 1, 1)
		if err != nil || len(parts) == 0 {
			return err == nil, err
		}
		r, err := c.s.body(ctx, &parts[0])
		if err != nil {
			return false, err
		}
		object = r.Home
	}
	return c.longEnded(ctx, uploadKey(object, id))
}

func (c *collecting) longEnded(ctx context.Context, upload key) (bool, error) {
	r, err := c.upload(ctx, upload)
	return err == nil && !r.live() && !r.unsettled && r.time().Before(c.cutoff), err
}

func (c *collecting) partOfEndedUpload(ctx context.Context) (bool, error) {
	if !c.h.dir.inSpace(partSpace) || len(c.h.versions) == 0 {
		return false, nil
	}
	r, err := c.h.versions[0].fetch(ctx, c.s, c.h)
	if err != nil {
		return false, err
	}
	return c.longEnded(ctx, r.parentUpload())
}

// tendLive aborts an abandoned upload, and finishes the work of a writer that
// died before it could keep its object's bucket from being deleted.
func (c *collecting) tendLive(ctx context.Context, current *version) error {
	switch {
	case c.h.dir.inSpace(uploadSpace):
		return c.abortIfAbandoned(ctx, current)
	case c.h.dir.inSpace(objectSpace):
		k, _ := c.h.dir.spelled()
		bucket, _ := k.object()
		if err := c.s.requireBucket(ctx, bucket); !errors.Is(err, ErrNoBucket) {
			return err
		}
		if r, err := c.s.read(ctx, c.h.dir); err != nil || !r.live() {
			return err
		}
		return c.s.keepBucket(ctx, bucket)
	}
	return nil
}

func (c *collecting) abortIfAbandoned(ctx context.Context, upload *version) error {
	cutoff := c.h.started.wall.Add(-max(abandonAfter, c.view.grace()))
	if upload.time().After(cutoff) {
		return nil
	}
	r, err := upload.fetch(ctx, c.s, c.h)
	if err != nil {
		return err
	}
	_, id, _ := r.Key.upload()
	parts, err := c.s.scanParts(ctx, id, 1, MaxPartNumber)
	if err != nil || slices.ContainsFunc(parts, func(part scanned) bool { return part.time().After(cutoff) }) {
		return err
	}
	if err := c.s.endUpload(ctx, r.Key); err != nil {
		return err
	}
	c.collected.AbortedUploads++
	return nil
}
