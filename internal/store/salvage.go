package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"

	"github.com/lrcpool/lrcpool/internal/catalogue"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/membership"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/register"
)

// Remains are what the members in reach have of one object.
type Remains struct {
	// Name describes the object, even if no record of it can be read.
	Name string
	// Doubt says why the newest of Versions may not be the current one, and is empty if it is.
	Doubt string
	// Versions yields the versions since the last deletion, newest first. Any may fail to open.
	Versions iter.Seq2[*Object, error]
}

// Salvage visits every object of which a member in reach has a record. It needs
// no quorum, no marks and no descriptor, and writes nothing. It returns the
// members that were out of reach. What visit is given lasts until it has
// returned for the last time and done has returned.
func Salvage(ctx context.Context, config pool.Config, options Options, visit func(Remains) error, done func()) (away []membership.MemberHealth, err error) {
	rs, guessed, err := membership.OpenReadOnly(ctx, config, options)
	if err != nil {
		return nil, err
	}
	s := newStore(rs)
	defer func() { err = errors.Join(err, s.pool.Close(ctx)) }()
	defer done()

	v, statuses := s.pool.Refresh(ctx, s.pool.Options.Timeout)
	// Without a descriptor, even a member with its marks may have been replaced.
	witnesses := format.Where(statuses, func(st quorum.Status) bool { return st.Witness && !guessed })
	s.pool.Salvaging.Store(true)
	answered := format.Where(statuses, func(st quorum.Status) bool { return st.Err == nil })
	objects := format.Key(format.ObjectSpace).PathPrefix()
	packed := &packedRemains{Store: s, visit: visit}
	if err := packed.open(ctx, v, witnesses); err != nil {
		return nil, err
	}
	err = s.Registers.SurveyAll(ctx, v, format.Span{After: objects, Last: objects + format.PastNames}, v.All(), func(h *register.Survey) error {
		answered = answered.And(h.Answered)
		entry, err := packed.visitUpTo(ctx, h.Dir)
		switch {
		case err != nil:
			return err
		case entry != nil && (len(h.Versions) == 0 || entry.Hides(h.Versions[0].Head)):
			return visit(packed.remains(ctx, entry, h))
		case len(h.Versions) == 0 || !h.Versions[0].Live():
			return nil
		}
		doubt := s.doubt(h, witnesses)
		if h.Dir <= packed.unknownUpTo {
			doubt = cmp.Or(doubt, "a pack may have a newer version, and its table cannot be read")
		}
		return visit(Remains{h.Dir.Describe(), doubt, s.versions(ctx, entry, h)})
	})
	if err == nil {
		_, err = packed.visitUpTo(ctx, format.Dir(format.PastNames))
	}
	for _, n := range v.At(v.All().Without(answered)) {
		failure := cmp.Or(statuses[n.Position].Err, errors.New("it stopped answering"))
		away = append(away, membership.Describe(n.Position, n.Slot, quorum.Status{Err: failure}))
	}
	return away, err
}

// versions yields a key's records and its entry, which may be nil, from the newest to the last deletion.
func (s *Store) versions(ctx context.Context, entry *catalogue.Entry, h *register.Survey) iter.Seq2[*Object, error] {
	return func(yield func(*Object, error) bool) {
		entry := entry
		for _, v := range h.Versions {
			if entry.Hides(v.Head) {
				if !yield(s.packedObject(entry)) {
					return
				}
				entry = nil
			}
			if !v.Live() {
				return
			}
			var o *Object
			r, err := v.Fetch(ctx, s.Registers, h)
			if err == nil {
				o = s.object(r)
			}
			if !yield(o, err) {
				return
			}
		}
		if entry != nil {
			yield(s.packedObject(entry))
		}
	}
}

// doubt says why the newest record of a survey may not be the current one.
func (s *Store) doubt(h *register.Survey, witnesses format.Positions) string {
	if witnesses = witnesses.And(h.Answered); witnesses.Count() < s.pool.ReadQuorum {
		return fmt.Sprintf("only %d members in reach are known to have every record, and it takes %d to rule out a later write or deletion", witnesses.Count(), s.pool.ReadQuorum)
	} else if h.Versions[0].Holders.And(witnesses).Empty() {
		return "the members that have every record lack it, so it may have been deleted, or never acknowledged"
	}
	return ""
}

// packedRemains goes through the catalogue beside the records. What cannot be read of it is visited as an object that fails.
type packedRemains struct {
	*Store
	visit func(Remains) error
	tree  *catalogue.Tree
	// floor is the next key, and unsure the doubt about the tree.
	floor  format.Key
	unsure string
	// unknownUpTo is where the last table that could not be read ends.
	unknownUpTo format.Dir
}

// open takes the newest root that can be read.
func (p *packedRemains) open(ctx context.Context, v *quorum.View, witnesses format.Positions) error {
	p.tree = p.Catalogue.Empty()
	h, err := p.Registers.SurveyKey(ctx, v, format.CatalogueKey.Dir())
	if err != nil || len(h.Versions) == 0 {
		return err
	}
	p.unsure = p.doubt(h, witnesses)
	for _, root := range h.Versions {
		var r *format.Record
		var t *catalogue.Tree
		if r, err = root.Fetch(ctx, p.Registers, h); err == nil {
			t, err = p.Catalogue.Open(r)
		}
		if err == nil {
			p.tree = t
			return nil
		}
		p.unsure = "it is from an older catalogue, because the newest cannot be read"
	}
	p.unknownUpTo = format.PastNames
	return p.fail("/", fmt.Errorf("no packed object can be found without the catalogue: %w", err))
}

func (p *packedRemains) fail(name string, err error) error {
	return p.visit(Remains{Name: name, Versions: func(yield func(*Object, error) bool) { yield(nil, err) }})
}

func (p *packedRemains) remains(ctx context.Context, e *catalogue.Entry, h *register.Survey) Remains {
	return Remains{e.Key.String(), p.unsure, p.versions(ctx, e, h)}
}

// visitUpTo visits the entries before a directory, and returns its own, or nil.
func (p *packedRemains) visitUpTo(ctx context.Context, d format.Dir) (*catalogue.Entry, error) {
	for {
		e, err := p.tree.Seek(ctx, p.floor, nil)
		if lost, ok := errors.AsType[catalogue.TableError](err); ok && ctx.Err() == nil {
			p.unknownUpTo = lost.Last.Dir()
			p.floor, err = lost.Last+"\x00", p.fail(lost.Last.String(), fmt.Errorf("this and the packed objects before it are not known: %w", err))
		} else if err == nil && (e == nil || e.Key.Dir() > d) {
			return nil, nil
		} else if err == nil {
			if p.floor = e.Key + "\x00"; e.Key.Dir() == d {
				return e, nil
			}
			err = p.visit(p.remains(ctx, e, new(register.Survey)))
		}
		if err != nil {
			return nil, err
		}
	}
}
