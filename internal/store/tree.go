package store

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/member"
)

// A file is one name, and every member's copy of it.
type file struct {
	dir     dir
	name    string
	holders positions
	copies  []fileCopy
}

type fileCopy struct {
	position int
	size     int64
	written  time.Time
}

// A census tracks which members have answered every listing of a walk.
type census struct {
	view *view
	// answered only shrinks. witnesses are among them.
	answered, witnesses positions
	// standings has, by position, the term of service in which the walk began.
	standings []standing
}

func newCensus(v *view) *census {
	return &census{view: v, answered: v.all(), witnesses: v.all(), standings: make([]standing, len(v.nodes))}
}

// A tree merges the members' listings of one of their directories, a page at a
// time, so that its memory does not depend on the number of names.
type tree struct {
	s      *Store
	census *census
	// area is records/, shards/ or pending/. prefix and after are beneath it.
	area, prefix, after string
	files               []file
	exhausted           bool
}

// peek returns the next file without consuming it, or nil at the end.
func (t *tree) peek(ctx context.Context) (*file, error) {
	for len(t.files) == 0 {
		if t.exhausted {
			return nil, nil
		}
		if err := t.fill(ctx); err != nil {
			return nil, err
		}
	}
	return &t.files[0], nil
}

// takeWhile consumes files for as long as they match.
func (t *tree) takeWhile(ctx context.Context, match func(*file) bool) (files []file, err error) {
	for {
		next, err := t.peek(ctx)
		if err != nil || next == nil || !match(next) {
			return files, err
		}
		files, t.files = append(files, *next), t.files[1:]
	}
}

type vouchedPage struct {
	member.Page
	standing standing
}

func (t *tree) fill(ctx context.Context) error {
	s, c := t.s, t.census
	pages := askAll(ctx, s, c.view.at(c.answered), func(ctx context.Context, n *node) (page vouchedPage, err error) {
		page.standing, err = s.vouched(ctx, n, func() (err error) {
			page.Page, err = listArea(ctx, n, t.area, t.prefix, t.after, pageLimit)
			return err
		})
		return page, err
	})
	horizon := ""
	for i, page := range pages {
		position := page.node.Position
		if page.err == nil && !c.standings[position].joined() {
			c.standings[position] = page.value.standing
		}
		if page.err == nil && !page.value.standing.continues(c.standings[position]) {
			pages[i].err = page.value.standing.refusal()
		}
		if pages[i].err != nil {
			c.answered.remove(position)
		} else {
			horizon = nearer(horizon, page.value.Page)
		}
		if pages[i].err != nil || !page.value.standing.witness {
			c.witnesses.remove(position)
		}
	}
	if have := c.witnesses.count(); have < s.readQuorum || ctx.Err() != nil {
		return shortOf(ctx, have, s.readQuorum, firstFailure(pages))
	}
	merged := map[string]*file{}
	for _, page := range pages {
		for _, entry := range page.value.Entries {
			if page.err != nil || horizon != "" && entry.Name > horizon {
				break
			}
			f := merged[entry.Name]
			if f == nil {
				f = new(file)
				f.dir, f.name = splitPath(entry.Name)
				merged[entry.Name] = f
			}
			f.holders.add(page.node.Position)
			f.copies = append(f.copies, fileCopy{page.node.Position, entry.Size, entry.Modified})
		}
	}
	t.files = make([]file, 0, len(merged))
	for _, name := range slices.Sorted(maps.Keys(merged)) {
		t.files = append(t.files, *merged[name])
	}
	t.after, t.exhausted = horizon, horizon == ""
	return nil
}

// nearer narrows the horizon, the last name up to which all pages are whole.
// It is empty while no page has more.
func nearer(horizon string, page member.Page) string {
	if !page.More {
		return horizon
	}
	if last := page.Entries[len(page.Entries)-1].Name; horizon == "" || last < horizon {
		return last
	}
	return horizon
}

// listArea lists with names relative to one of a member's directories.
func listArea(ctx context.Context, n *node, area, prefix, after string, limit int) (member.Page, error) {
	base := n.root + area
	if after != "" {
		after = base + after
	}
	page, err := n.bucket().List(ctx, base+prefix, after, limit)
	for i := range page.Entries {
		page.Entries[i].Name = strings.TrimPrefix(page.Entries[i].Name, base)
	}
	return page, err
}

// newest is when the last of the copies was written.
func (f *file) newest() (written time.Time) {
	for _, c := range f.copies {
		if c.written.After(written) {
			written = c.written
		}
	}
	return written
}
