package scan

import (
	"context"
	"strings"
	"sync/atomic"

	"github.com/lrcpool/lrcpool/internal/catalogue"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/register"
)

// packed is what a scan of objects needs to merge the catalogue's entries in.
type packed struct {
	catalogue *catalogue.Catalogue
	began     quorum.Instant
	warmed    func() *catalogue.Tree
	// tree is no older than the last page.
	tree *catalogue.Tree
	// news is set once the pool is known to have a catalogue. Every page must then bring word of its changes.
	news atomic.Bool
}

// Objects is New for the objects of a bucket, whether they are packed or not.
func Objects(rs *register.Registers, c *catalogue.Catalogue, prefix, floor format.Key, expected int) *Scanner {
	sc := New(rs, prefix, floor, expected)
	sc.packed.catalogue = c
	return sc
}

// beginPacked asks for fewer records where most of the keys are packed, or each page would list many that it cannot use.
func (sc *Scanner) beginPacked(ctx context.Context) {
	p := &sc.packed
	p.began, p.warmed = sc.rs.Pool.Instant(), p.catalogue.Warm(ctx)
	likely, wanted := p.catalogue.Last(), sc.pages.missing
	p.news.Store(likely.Exists())
	for floor := sc.floor; sc.Folder == nil && sc.pages.missing > 1+wanted/16; sc.pages.missing-- {
		e, _ := likely.Seek(ctx, floor, nil) // it is only a guess
		if e == nil || !strings.HasPrefix(string(e.Key), string(sc.prefix)) {
			break
		}
		floor = e.Key + "\x00"
	}
	sc.limit = min(sc.limit, max(minPage, sc.pages.missing))
}

// followPage gets the tree that goes with the page in hand.
func (sc *Scanner) followPage(ctx context.Context) (err error) {
	p := &sc.packed
	p.warmed()
	if p.tree, err = p.catalogue.Under(ctx, sc.prefix); err == nil {
		p.news.Store(p.tree.Exists())
	}
	return err
}

// nextPacked returns the first entry from the floor on, or nil.
func (sc *Scanner) nextPacked(ctx context.Context) (*catalogue.Entry, error) {
	if sc.packed.tree == nil || !sc.packed.tree.Exists() {
		return nil, nil
	}
	return sc.packed.tree.Seek(ctx, sc.floor, func(k format.Key) format.Key {
		if sc.Folder == nil || !strings.HasPrefix(string(k), string(sc.prefix)) || sc.Folder(k) == "" {
			return ""
		}
		return sc.Folder(k).Successor()
	})
}
