package scan

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/register"
)

// A Scanner asks for pages before it needs them. That is only ever a guess at the request
// that it would make anyway: a page is used only if it starts exactly where the scan has got to.
const (
	// firstFolderPage shows whether folders are small enough to be read through.
	firstFolderPage = 128
	// seekPage is for finding the first key after a large folder.
	seekPage = 32
	// namesAhead bounds the memory of the pages that have been asked for and not yet used.
	namesAhead = 4096
	// Folders are scouted for only while fewer requests than scoutBelow are on their way.
	scoutBelow = 8
)

// pagesAhead are by the name after which they start.
type pagesAhead struct {
	mu    sync.Mutex
	asked map[string]askedPage
	// reached is where the scan has got to, and missing is how many more names its caller probably wants.
	reached string
	missing int
	// unlisted counts the pages and scouts that are on their way.
	unlisted atomic.Int32
	// guessed has the beginnings of the folders that were guessed at.
	guessed map[format.Key]bool
}

type askedPage struct {
	limit  int
	news   bool
	result func() (register.Page, error)
	cancel context.CancelFunc
}

// takePage returns the page after a name.
func (sc *Scanner) takePage(ctx context.Context, after string) (register.Page, error) {
	p := &sc.pages
	p.mu.Lock()
	first := p.asked == nil
	if first {
		p.asked, p.guessed = map[string]askedPage{}, map[format.Key]bool{}
	}
	p.reached = after
	for start, passed := range p.asked {
		if start < after {
			passed.cancel()
			delete(p.asked, start)
		}
	}
	if _, asked := p.asked[after]; !asked {
		sc.ask(ctx, after, sc.limit, first)
	}
	asked := p.asked[after]
	p.mu.Unlock()
	page, err := asked.result()
	if err == nil && !first && (page.Outdated(sc.rs.Pool) || !asked.news && sc.packed.news.Load()) {
		page, err = sc.rs.ListPage(ctx, sc.request(after, asked.limit, true), func(register.Page) {})
	}
	if err != nil {
		return page, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	// There may be room now for what had to be left out when the page arrived.
	names := sc.follow(ctx, after, asked.limit, page)
	p.missing -= names.count
	sc.limit = names.nextLimit
	return page, nil
}

func (sc *Scanner) request(after string, limit int, news bool) register.PageRequest {
	return register.PageRequest{Prefix: sc.prefix.PathPrefix(), After: after, Limit: limit, Asks: sc.Asks, News: news}
}

// ask starts a page, which starts its followers as soon as it is listed. It needs the lock.
func (sc *Scanner) ask(ctx context.Context, after string, limit int, news bool) {
	news = news || sc.packed.news.Load()
	own, cancel := context.WithCancel(ctx)
	sc.pages.unlisted.Add(1)
	listed := sync.OnceFunc(func() { sc.pages.unlisted.Add(-1) })
	sc.pages.asked[after] = askedPage{limit, news, fn.Meanwhile(func() (register.Page, error) {
		defer listed()
		return sc.rs.ListPage(own, sc.request(after, limit, news), func(page register.Page) {
			listed()
			sc.pages.mu.Lock()
			defer sc.pages.mu.Unlock()
			sc.follow(ctx, after, limit, page)
		})
	}), cancel}
}

// askAhead needs the lock. The page that follows the one in hand always has room.
func (sc *Scanner) askAhead(ctx context.Context, after string, limit int, next bool) bool {
	p := &sc.pages
	if _, asked := p.asked[after]; asked || after <= p.reached {
		return true
	}
	load := 0
	for _, page := range p.asked {
		load += max(page.limit, seekPage)
	}
	if !next && (load >= namesAhead || len(p.asked) > p.missing) || ctx.Err() != nil {
		return false
	}
	sc.ask(ctx, after, limit, false)
	return true
}

// pageNames sums up a page: its keys and folders, where the next starts and how long it should be.
type pageNames struct {
	count int
	// folder is set if the page ends in one.
	folder    format.Key
	after     string
	nextLimit int
}

func (sc *Scanner) sumUp(page register.Page, limit int) (names pageNames) {
	var floor format.Key
	for _, entry := range page.Entries {
		if entry.Key == "" {
			return pageNames{count: names.count, nextLimit: member.PageLimit} // hashed keys go their own way
		}
		if entry.Key < floor {
			continue
		}
		if floor, names.folder = entry.Key+"\x00", ""; !sc.Wanted(entry.Head) {
			continue
		}
		if names.count++; sc.Folder != nil {
			if names.folder = sc.Folder(entry.Key); names.folder != "" {
				floor = names.folder.Successor()
			}
		}
	}
	if page.Next != "" {
		names.after = max(page.Next, floor.PathPrefix())
	}
	switch {
	case names.folder != "" && names.count <= 1+limit/300:
		names.nextLimit = seekPage
	case 2*names.count >= limit:
		names.nextLimit = min(member.PageLimit, max(minPage, 2*(sc.pages.missing-names.count)))
		if sc.pages.missing <= names.count {
			names.nextLimit = min(member.PageLimit, 4*limit) // the caller may go on all the same
		}
	default:
		names.nextLimit = member.PageLimit
	}
	return names
}

// follow asks for what will probably be needed after a page. It needs the lock.
func (sc *Scanner) follow(ctx context.Context, after string, limit int, page register.Page) pageNames {
	p, names := &sc.pages, sc.sumUp(page, limit)
	if names.after == "" || names.count >= p.missing || after < p.reached || !sc.askAhead(ctx, names.after, names.nextLimit, after == p.reached) {
		return names
	}
	if names.nextLimit == seekPage && names.folder != "" {
		sc.guessFolders(ctx, after, names.folder)
	}
	return names
}

// guessFolders keeps large folders from taking a round trip each. Where a folder's name has
// just counted up by one, it counts on, and asks for the very pages that will be needed.
// Otherwise it has other letters scouted a byte further left, and each starts a chain of real folders.
func (sc *Scanner) guessFolders(ctx context.Context, after string, folder format.Key) {
	p := &sc.pages
	previous, _ := format.Dir(after).Spelled()
	at := 0
	for at < len(previous) && at < len(folder)-1 && previous[at] == folder[at] {
		at++
	}
	// In random names neighbours differ by one now and then, but their ends do not agree.
	counts := at < len(previous) && folder[at] == previous[at]+1 &&
		(len(folder)-at <= 5 || strings.HasSuffix(string(folder.Successor()), string(previous[at+1:])))
	alphabet := "0123456789"
	if !counts {
		at, alphabet = max(at-1, len(sc.prefix)), "0123456789abcdef"
	}
	if at >= len(folder) || !counts && p.unlisted.Load() >= scoutBelow {
		return
	}
	if c := folder[at]; c >= 'a' && c <= 'z' {
		alphabet = "abcdefghijklmnopqrstuvwxyz"
	} else if c >= 'A' && c <= 'Z' {
		alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
	}
	_, later, _ := strings.Cut(alphabet, string(folder[at:at+1]))
	for _, letter := range later {
		stem := folder[:at] + format.Key(letter)
		switch {
		case p.guessed[stem]:
		case !counts:
			sc.scout(ctx, stem.PathPrefix())
		case !sc.askAhead(ctx, (stem + folder[at+1:]).Successor().PathPrefix(), seekPage, false):
			return
		}
		p.guessed[stem] = true
	}
}

// scout asks one member for the first key after a name, and follows its folder.
func (sc *Scanner) scout(ctx context.Context, after string) {
	p := &sc.pages
	p.unlisted.Add(1)
	go func() {
		defer p.unlisted.Add(-1)
		page, err := register.ListArea(ctx, quorum.Preferred(sc.rs.Pool.View().Members)[0], format.RecordsDir, sc.prefix.PathPrefix(), after, 1)
		if err != nil || len(page.Entries) == 0 {
			return
		}
		d, _ := format.SplitPath(page.Entries[0].Name)
		if k, _ := d.Spelled(); d.Valid() && strings.HasPrefix(string(k), string(sc.prefix)) && sc.Folder(k) != "" {
			p.mu.Lock()
			defer p.mu.Unlock()
			sc.askAhead(ctx, sc.Folder(k).Successor().PathPrefix(), seekPage, false)
		}
	}()
}
