// Package remains finds the objects of a pool that can no longer serve them, whatever its format.
// It needs no quorum, no marks and no descriptor, and writes nothing.
package remains

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"iter"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/importer/legacy"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// Remains are what the members in reach have of one object.
type Remains struct {
	// Name is BUCKET/KEY, even if nothing of the object can be read. A long key may be cut short.
	Name string
	// VersionID is set if these are the remains of one noncurrent version.
	VersionID string
	// Doubt says why the newest of Versions may not be the current one, and is empty if it is.
	Doubt string
	// Versions yields the versions since the last deletion, newest first. Any may fail to open.
	Versions iter.Seq2[*Object, error]

	// extent, if it is set, is that of the newest.
	extent *state.Extent
}

// failure stands for objects that cannot even be named.
func failure(name string, err error) Remains {
	return Remains{Name: name, Versions: func(yield func(*Object, error) bool) { yield(nil, err) }}
}

// An Object is one version.
type Object struct {
	store.ObjectInfo
	store.Attributes
	// Parts are those that it was uploaded in, if it was.
	Parts []store.Part

	salvage *salvage
	inline  []byte
	extents []state.Extent
	stretch *stretch
}

// Open reads all of its bytes.
func (o *Object) Open(ctx context.Context) (io.ReadCloser, error) {
	if len(o.extents) == 0 {
		return io.NopCloser(bytes.NewReader(o.inline)), nil
	}
	if data := o.fromStretch(ctx); data != nil {
		return io.NopCloser(bytes.NewReader(data)), nil
	}
	return o.salvage.Blobs.Open(ctx, o.salvage.Pool.Newest(), o.extents...)
}

// A salvage is one call of Salvage.
type salvage struct {
	*admin.Admin
	// set is the descriptor's that was found. The log may know of later members.
	set *members.Set
	// guessed: no descriptor was found, so even a member with its marks may have been replaced.
	guessed bool
	visit   func(Remains) error
	// old reads the records of formats 1 and 2, and knows who was in reach at first.
	old *legacy.Reader
}

// Salvage visits every object of which the members in reach know, and returns those that were out of reach.
// What visit is given lasts until it has returned for the last time and done has returned.
func Salvage(ctx context.Context, config pool.Config, options admin.Options, visit func(Remains) error, done func()) (away []admin.MemberHealth, err error) {
	options.Blobs.ReadOnly = true
	a, guessed, err := admin.OpenReadOnly(ctx, config, options)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, a.Close(ctx)) }()
	defer done()
	s := &salvage{Admin: a, set: a.Pool.Newest(), guessed: guessed, old: legacy.Salvage(ctx, a.Pool, a.Pool.Newest(), guessed)}
	packed := &neighbours{pass: visit}
	s.visit = packed.visit
	err = s.run(ctx)
	// Those that were found are wanted even if the search has failed.
	err = cmp.Or(err, packed.flush())
	return s.away(), cmp.Or(err, ctx.Err())
}

// run looks for a log whatever the descriptor says, since the members in reach may have missed an import's.
func (s *salvage) run(ctx context.Context) error {
	h := s.readHistory(ctx)
	if h.newest != nil {
		w := newTableWalk(s, h)
		if err := w.run(ctx); err != nil {
			return err
		}
		return s.visitNoncurrent(ctx, w.history.newest.State)
	}
	labelled, err := s.visitLabelled(ctx, anyKey)
	if err != nil {
		return err
	}
	d := s.set.Descriptor
	if (d.Format < format.Log || d.Importing || s.guessed) && labelled == 0 && len(h.entries) == 0 {
		return s.visitOld(ctx, "", anyKey)
	}
	if err := s.visit(failure("/", errors.New("no state of the log can be read, so objects of up to 4 KiB, copies and all attributes may be missing"))); err != nil {
		return err
	}
	return s.visitOld(ctx, beforeImport, anyKey)
}

const beforeImport = "it is from before the pool was imported to format 3"

func anyKey(state.Key) bool { return true }

// inReach are the members that answered at first.
func (s *salvage) inReach() []*members.Member { return s.set.At(s.old.Coverage().Heard) }

func (s *salvage) away() (away []admin.MemberHealth) {
	heard := s.old.Coverage().Heard
	for _, m := range s.set.Members {
		if position := m.Position; !heard.Has(position) || m.Failing() {
			cause := cmp.Or(s.old.Statuses[position].Err, errors.New("it stopped answering"))
			away = append(away, admin.Describe(position, m.Slot, members.Status{Err: cause}))
		}
	}
	return away
}

func (s *salvage) visitOld(ctx context.Context, doubt string, wanted func(state.Key) bool) error {
	return s.old.EachRemains(ctx, func(r legacy.Remains) error {
		bucket, name, _ := strings.Cut(r.Name, "/")
		if !wanted(state.Key{Bucket: bucket, Name: name}) {
			return nil
		}
		return s.visit(Remains{Name: r.Name, Doubt: cmp.Or(doubt, r.Doubt), Versions: s.oldVersions(r.Versions)})
	})
}

func (s *salvage) oldVersions(values iter.Seq2[*legacy.Value, error]) iter.Seq2[*Object, error] {
	return func(yield func(*Object, error) bool) {
		for v, err := range values {
			var o *Object
			if err == nil {
				o = s.object(v.Key, &v.Object, v.Parts)
			}
			if !yield(o, err) {
				return
			}
		}
	}
}

// object is given the parts of the row's composite, if it has one.
func (s *salvage) object(k state.Key, row *state.Object, parts []state.Part) *Object {
	o := &Object{
		ObjectInfo: store.ObjectInfo{Key: k.Name, Size: row.Size, ETag: row.ETag, Modified: time.UnixMilli(row.ShownModified()), Origin: row.Origin, Packed: row.Packed()},
		Attributes: row.Attributes, salvage: s, inline: row.Inline, extents: row.Extents(parts),
	}
	for _, part := range parts {
		if row.PartCount > 0 {
			o.Parts = append(o.Parts, store.Part{Number: part.Number, Size: part.Size, ETag: part.ETag, Modified: time.UnixMilli(part.Modified), Checksum: part.Checksum})
		}
	}
	return o
}
