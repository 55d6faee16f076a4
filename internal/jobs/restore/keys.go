package restore

import (
	"context"
	"errors"
	"maps"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/state"
)

var errVersionGone = errors.New("the version that it had then has been removed")

// walkPast compares the objects of the earlier view with the present ones.
func (r *run) walkPast(ctx context.Context) error {
	past, present := r.past.Objects(r.Bucket, r.Prefix, ""), r.now.Objects(r.Bucket, r.Prefix, "")
	nextName, next, err := present.Next(ctx)
	if err != nil {
		return err
	}
	for {
		name, old, err := past.Next(ctx)
		for err == nil && next != nil && nextName < name {
			nextName, next, err = present.Next(ctx)
		}
		if old == nil || err != nil {
			return err
		}
		var current *state.Object
		if nextName == name {
			current = next
		}
		if err := r.restore(ctx, name, old, current); err != nil {
			return err
		}
	}
}

func (r *run) walkVersions(ctx context.Context) error {
	for key, err := range r.past.Versions(r.Prefix, state.Key{Bucket: r.Bucket}).ByKey(ctx) {
		if err != nil {
			return err
		}
		old, hasEarlier, err := versionAt(key, r.AsOf.UnixMilli())
		if err != nil {
			return err
		}
		current, err := r.now.Object(ctx, state.Key{Bucket: r.Bucket, Name: key.Name})
		if err != nil {
			return err
		}
		switch {
		case old == nil && hasEarlier:
			r.fail(key.Name, errVersionGone)
		case old != nil && !old.Marker:
			if err := r.restore(ctx, key.Name, old, current); err != nil {
				return err
			}
		}
	}
	return nil
}

// versionAt returns the version that was the latest at a time, or nil. One that was superseded earlier does not stand in for it.
func versionAt(key state.KeyVersions, then int64) (found *state.Object, hasEarlier bool, _ error) {
	found = key.Latest
	for o, err := range key.Older {
		if err != nil {
			return nil, false, err
		}
		if o.Superseded <= then {
			hasEarlier = true
			break
		}
		found = o
	}
	if found.Modified > then {
		return nil, hasEarlier, nil
	}
	if found.WasEclipsed(then) {
		return nil, true, nil
	}
	return found, hasEarlier, nil
}

// restore gives a key an old object in place of the current one, which may be nil.
func (r *run) restore(ctx context.Context, name string, old, current *state.Object) error {
	k := state.Key{Bucket: r.Bucket, Name: name}
	// If the version is still there, a collection may have moved its bytes.
	live, err := r.liveVersion(ctx, k, old)
	if err != nil {
		return err
	}
	if live != nil && r.report.FromVersions {
		old = live
	}
	if r.same(old, current) {
		r.report.Unchanged++
		return nil
	}
	source, in := old, r.past
	if live != nil {
		source, in = live, r.now
	}
	parts, err := partsOf(ctx, in, source)
	if err != nil {
		return err
	}
	put := r.recallOf(k, old, current, r.AsOf)
	put.Object.Inline, put.Object.Extent = source.Inline, source.Extent
	if old == live {
		put.From = &state.Original{Key: k.At(old.Sequence), Stamp: old.Stamp}
	} else {
		put.Parts = parts
	}
	return r.add(ctx, recall{put, source.Extents(parts), current})
}

// recallOf returns the command for an object that a key had at a time, without its parts.
func (r *run) recallOf(k state.Key, old, current *state.Object, asOf time.Time) *state.PutObject {
	put := &state.PutObject{Key: k, Object: *old, Expect: new(state.StampOf(current)), Recall: true, AsOf: asOf.UnixMilli()}
	put.Object.Composite, put.Object.Attributes.Lock = 0, format.Lock{}
	if r.bucket.Versioning != "" {
		put.Object.Modified, put.Object.Preserved.Modified = 0, 0
	}
	return put
}

// takeBack gives a key the object that a commit has replaced, unless the key has been written since.
func (r *run) takeBack(ctx context.Context, done recall, commit log.Outcome) error {
	written, err := commit.View.Object(ctx, done.put.Key)
	if written == nil || done.replaced == nil || written.Root != done.put.Object.Source() {
		return err
	}
	put := r.recallOf(done.put.Key, done.replaced, written, commit.Time.Add(-time.Millisecond))
	put.Parts, err = partsOf(ctx, r.now, done.replaced)
	if err != nil {
		return err
	}
	// If it is refused, the key has been written after all, or that object is lost too.
	_, err = r.Log.SubmitFrom(ctx, r.past.At, state.Command{PutObject: put, By: state.Actor{Name: "lrcpool restore, taking back"}})
	return err
}

func (r *run) liveVersion(ctx context.Context, k state.Key, old *state.Object) (*state.Object, error) {
	if r.bucket.Versioning == "" {
		return nil, nil
	}
	return r.now.Object(ctx, k.At(old.Sequence))
}

// same goes by what clients see, since a collection moves bytes, and a restore gives a new stamp.
func (r *run) same(old, current *state.Object) bool {
	if current == nil {
		return false
	}
	a, b := &old.Attributes, &current.Attributes
	return old.ETag == current.ETag && old.Size == current.Size && (old.Modified == current.Modified || r.bucket.Versioning != "") &&
		a.Checksum == b.Checksum && maps.Equal(a.Headers, b.Headers) && maps.Equal(a.Metadata, b.Metadata) && maps.Equal(a.Tags, b.Tags)
}

func partsOf(ctx context.Context, v *log.View, o *state.Object) (parts []state.Part, _ error) {
	if o.Composite == 0 {
		return nil, nil
	}
	for part, err := range v.Parts(o.Composite, 0).All(ctx) {
		if err != nil {
			return nil, err
		}
		parts = append(parts, *part)
	}
	return parts, nil
}
