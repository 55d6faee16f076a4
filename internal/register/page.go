package register

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/quorum"
)

// A PageRequest is for one page of records from each of Asks members. An operation's first needs News.
type PageRequest struct {
	Prefix, After string
	Limit, Asks   int
	News          bool
}

// A Page has the newest record of every key that all the members' pages cover. Next is empty at the end.
type Page struct {
	Entries []Entry
	Next    string
	// view and listers are whose word it is.
	view    *quorum.View
	listers []*quorum.Member
}

// Outdated reports whether news has come since a page was checked, which one that brought none itself must heed.
func (p Page) Outdated(pool *quorum.Pool) bool {
	return p.view != pool.View() || slices.ContainsFunc(p.listers, func(n *quorum.Member) bool { return n.Status().Lagging })
}

// ListPage tells likely what the page says before the members are checked.
func (rs *Registers) ListPage(ctx context.Context, r PageRequest, likely func(Page)) (Page, error) {
	var page Page
	var view *quorum.View
	var guessedFrom map[*quorum.Member]*member.Page
	pages, err := quorum.InEpoch(ctx, rs.Pool, func(v *quorum.View) ([]quorum.Outcome[listing[*member.Page]], error) {
		view = v
		return gatherListings(ctx, rs.Pool, v, r.Asks, r.News, func(ctx context.Context, n *quorum.Member) (*member.Page, error) {
			listed, err := ListArea(ctx, n, format.RecordsDir, r.Prefix, r.After, r.Limit)
			return &listed, err
		}, func(unchecked []quorum.Outcome[listing[*member.Page]]) {
			page, guessedFrom = rs.mergePages(unchecked), byMember(unchecked)
			likely(page)
		})
	})
	if err != nil {
		return Page{}, err
	}
	if witnesses := len(fn.Filter(pages, func(page quorum.Outcome[listing[*member.Page]]) bool { return page.Value.status.Witness })); witnesses < rs.Pool.ReadQuorum {
		return Page{}, quorum.ShortOf(ctx, witnesses, rs.Pool.ReadQuorum, nil)
	}
	if !maps.Equal(guessedFrom, byMember(pages)) {
		page = rs.mergePages(pages)
	}
	page.view, page.listers = view, quorum.Succeeded(pages)
	return page, nil
}

// NewestOf is Newest for many keys, which are in order. It leaves out those that have no record.
func (rs *Registers) NewestOf(ctx context.Context, dirs []format.Dir) (map[format.Dir]format.Head, error) {
	found := map[format.Dir]format.Head{}
	for after := ""; len(dirs) > 0; {
		shared := string(dirs[0])
		for !strings.HasPrefix(string(dirs[len(dirs)-1]), shared) {
			shared = shared[:len(shared)-1]
		}
		page, err := rs.ListPage(ctx, PageRequest{Prefix: shared, After: max(after, string(dirs[0])), Limit: member.PageLimit, Asks: rs.Pool.ReadQuorum, News: true}, func(Page) {})
		if err != nil {
			return nil, err
		}
		for _, entry := range page.Entries {
			if _, wanted := slices.BinarySearch(dirs, entry.Dir); wanted {
				found[entry.Dir] = entry.Head
			}
		}
		for after = page.Next; len(dirs) > 0 && (after == "" || dirs[0].Past() <= after); {
			dirs = dirs[1:]
		}
	}
	return found, nil
}

func byMember(pages []quorum.Outcome[listing[*member.Page]]) map[*quorum.Member]*member.Page {
	found := map[*quorum.Member]*member.Page{}
	for _, page := range pages {
		found[page.Member] = page.Value.listed
	}
	return found
}

func (rs *Registers) mergePages(pages []quorum.Outcome[listing[*member.Page]]) (merged Page) {
	for _, page := range pages {
		merged.Next = nearer(merged.Next, *page.Value.listed)
	}
	holders := map[string][]*quorum.Member{}
	for _, page := range pages {
		for _, entry := range page.Value.listed.Entries {
			if merged.Next == "" || entry.Name <= merged.Next {
				holders[entry.Name] = append(holders[entry.Name], page.Member)
			}
		}
	}
	var previous format.Dir
	for _, path := range slices.Sorted(maps.Keys(holders)) {
		d, name := format.SplitPath(path)
		if d == previous {
			continue
		}
		h, ok := format.ListedHead(rs.Pool.Keyring, d, name)
		if !ok || !d.Valid() {
			continue
		}
		previous = d
		entry := Entry{latest: latest{Head: h, holders: holders[path]}, Dir: d, disputed: len(holders[path]) < len(pages)}
		if d.HashedGroup() == "" {
			entry.Key, _ = d.Spelled()
		}
		merged.Entries = append(merged.Entries, entry)
	}
	// A key's first record is its newest, so the rest of its directory can be skipped.
	if previous != "" && strings.HasPrefix(merged.Next, string(previous)) {
		merged.Next = max(merged.Next, previous.Past())
	}
	return merged
}
