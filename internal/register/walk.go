package register

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/quorum"
)

// A File is one name, and every member's copy of it.
type File struct {
	dir     format.Dir
	Name    string
	Holders format.Positions
	Copies  []FileCopy
}

type FileCopy struct {
	Position int
	Size     int64
	Written  time.Time
	// Age is how long the member has held it in this term, by its own clock.
	Age time.Duration
}

// Respondents are the members that answered some listings, the witnesses among them,
// and those whose clocks agreed with this process's.
type Respondents struct{ Answered, Witnesses, Timely format.Positions }

func (r Respondents) and(other Respondents) Respondents {
	return Respondents{r.Answered.And(other.Answered), r.Witnesses.And(other.Witnesses), r.Timely.And(other.Timely)}
}

// A Coverage tracks who has answered every listing that covers the key in hand.
type Coverage struct {
	View *quorum.View
	Respondents
	// Statuses has, by position, the term in which the walk began.
	Statuses []quorum.Status
}

func newCoverage(v *quorum.View) *Coverage {
	return &Coverage{View: v, Respondents: Respondents{v.All(), v.All(), v.All()}, Statuses: make([]quorum.Status, len(v.Members))}
}

// A merger merges the members' listings of one of their directories, a page at a
// time, so that its memory does not depend on the number of names.
type merger struct {
	rs       *Registers
	coverage *Coverage
	// area is records/, shards/ or pending/. prefix and after are beneath it.
	area, prefix, after string
	// span bounds the names, of which listed have been seen.
	span      format.Span
	listed    int
	files     []File
	exhausted bool
	// page has those who answered the page in hand, and asked is before it was listed.
	page  Respondents
	asked quorum.Instant
	// steady members get a second chance when they fail. One that is left out
	// of a page cannot help to rebuild the keys on it.
	steady format.Positions
}

// secondChance is how long a long walk waits for a member that has just failed.
const secondChance = time.Second

func (rs *Registers) newMerger(c *Coverage, area, prefix string, span format.Span, steady format.Positions) merger {
	return merger{rs: rs, coverage: c, area: area, prefix: prefix, after: span.After, span: span, page: c.Respondents, asked: rs.Pool.Instant(), steady: steady}
}

// peek returns the next file without consuming it, or nil at the end.
func (t *merger) peek(ctx context.Context) (*File, error) {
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
func (t *merger) takeWhile(ctx context.Context, match func(*File) bool) (files []File, err error) {
	for {
		next, err := t.peek(ctx)
		if err != nil || next == nil || !match(next) {
			return files, err
		}
		files, t.files = append(files, *next), t.files[1:]
	}
}

func (t *merger) fill(ctx context.Context) error {
	rs, c := t.rs, t.coverage
	t.asked = rs.Pool.Instant()
	pages := t.listPages(ctx)
	horizon := ""
	t.page = Respondents{}
	for i, page := range pages {
		position := page.Member.Position
		if page.Err == nil && !c.Statuses[position].Joined() {
			c.Statuses[position] = page.Value.status
		}
		if page.Err == nil && !page.Value.status.Continues(c.Statuses[position]) {
			pages[i].Err = page.Value.status.Refusal()
		}
		if pages[i].Err != nil {
			continue
		}
		horizon = nearer(horizon, page.Value.listed)
		if t.page.Answered.Add(position); page.Value.status.Witness {
			t.page.Witnesses.Add(position)
		}
		if rs.Pool.Timely(page.Value.listed.Date, t.asked) {
			t.page.Timely.Add(position)
		}
	}
	c.Respondents = c.and(t.page)
	if have := c.Witnesses.Count(); have < rs.walkQuorum() || ctx.Err() != nil {
		return quorum.ShortOf(ctx, have, rs.Pool.ReadQuorum, quorum.FirstFailure(pages))
	}
	merged := map[string]*File{}
	for _, page := range pages {
		for _, entry := range page.Value.listed.Entries {
			if page.Err != nil || horizon != "" && entry.Name > horizon || t.span.Ended(entry.Name) {
				break
			}
			f := merged[entry.Name]
			if f == nil {
				if !format.IsOurs(t.area, entry.Name) {
					continue
				}
				f = new(File)
				f.dir, f.Name = format.SplitPath(entry.Name)
				merged[entry.Name] = f
			}
			f.Holders.Add(page.Member.Position)
			date := page.Value.listed.Date
			age := min(date.Sub(entry.Modified), date.Sub(page.Value.status.JoinedAt))
			f.Copies = append(f.Copies, FileCopy{page.Member.Position, entry.Size, entry.Modified, age})
		}
	}
	t.files = fn.Map(slices.Sorted(maps.Keys(merged)), func(name string) File { return *merged[name] })
	t.after, t.exhausted, t.listed = horizon, horizon == "" || t.span.Ended(horizon), t.listed+len(t.files)
	return nil
}

// listPages asks every member for the next page, and returns the outcomes by position.
func (t *merger) listPages(ctx context.Context) []quorum.Outcome[listing[member.Page]] {
	area, prefix, after, first := t.area, t.prefix, t.after, t.listed == 0
	limit := t.span.PageLimit(t.listed)
	ask := func(ctx context.Context, n *quorum.Member) (page listing[member.Page], err error) {
		page.status, err = t.rs.Pool.InOneTerm(ctx, n, first, func() (err error) {
			page.listed, err = ListArea(ctx, n, area, prefix, after, limit)
			return err
		})
		return page, err
	}
	v := t.coverage.View
	pages := quorum.AskAll(ctx, t.rs.Pool, v.Members, ask)
	dropouts := t.steady.And(t.page.Answered).Without(quorum.PositionsOf(quorum.Succeeded(pages)))
	if !dropouts.Empty() && fn.Sleep(ctx, secondChance) == nil {
		for _, page := range quorum.AskAll(ctx, t.rs.Pool, v.At(dropouts), ask) {
			if pages[page.Member.Position] = page; page.Err != nil && ctx.Err() == nil {
				t.rs.Pool.Options.Logger.Warn("a member is left out of a page of keys", "member", page.Member.String(), "error", page.Err)
			}
		}
	}
	return pages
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

// ListArea lists with names relative to one of a member's directories.
func ListArea(ctx context.Context, n *quorum.Member, area, prefix, after string, limit int) (member.Page, error) {
	base := n.Root + area
	if after != "" {
		after = base + after
	}
	page, err := n.Bucket().List(ctx, base+prefix, after, limit)
	for i := range page.Entries {
		page.Entries[i].Name = strings.TrimPrefix(page.Entries[i].Name, base)
	}
	return page, err
}

// walkQuorum is how many witnesses a walk needs.
func (rs *Registers) walkQuorum() int {
	if rs.Pool.Salvaging.Load() {
		return 1
	}
	return rs.Pool.ReadQuorum
}

// A walker yields the surveys under a path prefix, in order.
type walker struct {
	rs              *Registers
	coverage        *Coverage
	records, shards merger
}

func (rs *Registers) newWalker(v *quorum.View, prefix string, span format.Span, steady format.Positions) *walker {
	w := &walker{rs: rs, coverage: newCoverage(v)}
	w.records = rs.newMerger(w.coverage, format.RecordsDir, prefix, span, steady)
	w.shards = rs.newMerger(w.coverage, format.ShardsDir, prefix, span, steady)
	return w
}

// ErrEpochChanged ends a walk whose members are no longer the pool's.
var ErrEpochChanged = fmt.Errorf("%w: the pool's members were changed meanwhile; try again", quorum.ErrUnavailable)

// next returns the next key's survey, or nil at the end.
//
// Its invariant: a member counts as having answered only if it answered every page
// that could have had a name of this key, in one term. So what a
// survey does not show on such a member was not there.
func (w *walker) next(ctx context.Context) (*Survey, error) {
	h := &Survey{Started: w.records.asked}
	// The pages in hand may cover the key. Each further one narrows the coverage as it is fetched.
	w.coverage.Respondents = w.records.page.and(w.shards.page)
	for _, area := range []*merger{&w.records, &w.shards} {
		if f, err := area.peek(ctx); err != nil {
			return nil, err
		} else if f != nil && (h.Dir == "" || f.dir < h.Dir) {
			h.Dir = f.dir
		}
	}
	here := func(f *File) bool { return f.dir == h.Dir }
	records, err := w.records.takeWhile(ctx, here)
	if err == nil {
		h.Shards, err = w.shards.takeWhile(ctx, here)
	}
	switch have := w.coverage.Witnesses.Count(); {
	case err != nil:
		return nil, err
	case w.rs.Pool.View() != w.coverage.View:
		return nil, ErrEpochChanged
	case h.Dir == "":
		return nil, nil
	case have < w.rs.walkQuorum():
		return nil, quorum.ShortOf(ctx, have, w.rs.Pool.ReadQuorum, nil)
	}
	h.Coverage = *w.coverage
	h.Statuses = slices.Clone(h.Statuses)
	for _, f := range records {
		if parsed, ok := format.ListedHead(w.rs.Pool.Keyring, h.Dir, f.Name); ok {
			h.Versions = append(h.Versions, &Version{Head: parsed, Holders: f.Holders.And(h.Answered), Copies: f.Copies})
		}
	}
	return h, nil
}

// SurveyAll visits the keys in a span, in order. Members in steady get a second chance when they fail.
func (rs *Registers) SurveyAll(ctx context.Context, v *quorum.View, span format.Span, steady format.Positions, visit func(*Survey) error) error {
	w := rs.newWalker(v, "", span, steady)
	for {
		h, err := w.next(ctx)
		if err == nil && h != nil {
			err = visit(h)
		}
		if err != nil || h == nil {
			return err
		}
	}
}

// SurveyKey lists one key on every member, its shards after its records. Given a
// shorter prefix it returns the first key under that.
func (rs *Registers) SurveyKey(ctx context.Context, v *quorum.View, d format.Dir) (*Survey, error) {
	w := rs.newWalker(v, string(d), format.Span{}, format.Positions{})
	h, err := w.next(ctx)
	if h == nil {
		h = &Survey{Coverage: *w.coverage, Dir: d, Started: w.records.asked}
	}
	return h, err
}
