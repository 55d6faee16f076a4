// Package scan lists keys in order, from the pages of a quorum. It misses no acknowledged
// write, and takes about one round trip for a page or for several large folders.
package scan

import (
	"context"
	"slices"
	"strings"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/register"
)

const (
	// hashedBatch bounds the memory for sorting keys that share their first CutLength bytes.
	hashedBatch = 2 * member.PageLimit
	minPage     = 8
)

// A Scanner yields the live keys with a prefix, in order. It merges the pages of
// a read quorum, and needs no request for a key on which they agree.
type Scanner struct {
	rs     *register.Registers
	prefix format.Key
	// floor is the least key still wanted; after is the same as a member's name.
	floor format.Key
	after string

	// Asks is how many members must agree: a read quorum, or for settled answers a write quorum.
	Asks int
	// Wanted picks the keys to yield, by default the live ones.
	Wanted func(format.Head) bool
	// Folder, if set, gives the prefix that the caller will Skip on seeing a key, or "".
	Folder func(format.Key) format.Key

	// limit is the size of the next page.
	limit     int
	buffer    []register.Entry
	exhausted bool
	pages     pagesAhead
	packed    packed
}

// New starts at floor. expected is how many keys the caller will probably take.
func New(rs *register.Registers, prefix, floor format.Key, expected int) *Scanner {
	return &Scanner{
		rs: rs, prefix: prefix, floor: max(prefix, floor), Asks: rs.Pool.ReadQuorum, Wanted: format.Head.Live,
		limit: min(member.PageLimit, max(minPage, expected+1)), pages: pagesAhead{missing: expected + 1},
	}
}

// Skip passes over every key that starts with prefix.
func (sc *Scanner) Skip(prefix format.Key) { sc.floor = max(sc.floor, prefix.Successor()) }

// Each visits the keys until visit returns false or fails. It misses no acknowledged write.
func (sc *Scanner) Each(ctx context.Context, visit func(register.Entry) (more bool, err error)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if sc.Folder != nil {
		sc.limit = min(sc.limit, firstFolderPage)
	}
	if sc.packed.catalogue != nil {
		sc.beginPacked(ctx)
	}
	for more := true; more; {
		entry, err := sc.next(ctx)
		if err == nil && sc.packed.tree != nil {
			err = sc.packed.tree.InTime(sc.packed.began)
		}
		if more = entry.Key != ""; err == nil && more && sc.Wanted(entry.Head) {
			more, err = visit(entry)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// next returns the first key from the floor on, live or not. Its Key is empty at the end.
func (sc *Scanner) next(ctx context.Context) (entry register.Entry, err error) {
	for len(sc.buffer) == 0 || sc.buffer[0].Key < sc.floor {
		if len(sc.buffer) > 0 {
			sc.buffer = sc.buffer[1:]
		} else if !strings.HasPrefix(string(sc.floor), string(sc.prefix)) {
			return entry, nil
		} else if sc.exhausted {
			break
		} else if err := sc.fill(ctx); err != nil {
			return entry, err
		}
	}
	packed, err := sc.nextPacked(ctx)
	if len(sc.buffer) > 0 && (packed == nil || sc.buffer[0].Key <= packed.Key) {
		entry = sc.buffer[0]
	} else if packed != nil {
		entry.Key = packed.Key
	}
	if err != nil || !strings.HasPrefix(string(entry.Key), string(sc.prefix)) {
		return register.Entry{}, err
	}
	sc.floor = entry.Key + "\x00"
	listed := entry.Head
	// A record that has changed since its page needs a tree that is as new.
	if err = sc.rs.Resolve(ctx, &entry); err == nil && entry.Head != listed && sc.packed.tree != nil {
		if err = sc.followPage(ctx); err == nil {
			packed, err = sc.packed.tree.Find(ctx, entry.Key)
		}
	}
	if packed.Hides(entry.Head) && packed.Key == entry.Key {
		entry.Head, entry.Record = packed.Head(), nil
	}
	return entry, err
}

func (sc *Scanner) fill(ctx context.Context) error {
	page, err := sc.takePage(ctx, max(sc.after, sc.floor.PathPrefix()))
	if err == nil && sc.packed.catalogue != nil {
		err = sc.followPage(ctx)
	}
	if err != nil {
		return err
	}
	entries, next := page.Entries, page.Next
	switch hashed := slices.IndexFunc(entries, func(e register.Entry) bool { return e.Key == "" }); hashed {
	case -1:
		sc.buffer, sc.after, sc.exhausted = entries, next, next == ""
	case 0:
		return sc.fillHashed(ctx, entries[0].Dir.HashedGroup())
	default:
		sc.buffer, sc.after = entries[:hashed], entries[hashed-1].Dir.Past()
	}
	return nil
}

// fillHashed sorts one group of hashed keys, which takes their records. It
// keeps the least few from the floor on, and is repeated for the rest.
func (sc *Scanner) fillHashed(ctx context.Context, group string) error {
	var least []register.Entry
	overflowed := false
	for after := group; after != ""; {
		page, err := sc.rs.ListPage(ctx, register.PageRequest{Prefix: group, After: after, Limit: member.PageLimit, Asks: sc.Asks}, func(register.Page) {})
		if err != nil {
			return err
		}
		entries := page.Entries
		if err := fn.Each(ctx, entries, sc.rs.LearnKey); err != nil {
			return err
		}
		least = append(least, slices.DeleteFunc(entries, func(e register.Entry) bool { return e.Key < sc.floor })...)
		slices.SortFunc(least, func(a, b register.Entry) int { return strings.Compare(string(a.Key), string(b.Key)) })
		overflowed = overflowed || len(least) > hashedBatch
		least, after = least[:min(len(least), hashedBatch)], page.Next
	}
	if sc.buffer = least; !overflowed {
		sc.after = group + format.PastNames
	}
	return nil
}
