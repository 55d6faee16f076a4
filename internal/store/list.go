package store

import (
	"context"
	"fmt"
	"strings"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/register"
	"github.com/lrcpool/lrcpool/internal/scan"
)

// List returns one page of a bucket's keys, in the order of their bytes.
func (s *Store) List(ctx context.Context, bucket string, options ListOptions) (Listing, error) {
	if err := options.check(bucket); err != nil {
		return Listing{}, err
	}
	base := format.ObjectKey(bucket, "")
	scanner := scan.Objects(s.Registers, s.Catalogue, base+format.Key(options.Prefix), base+format.Key(options.After)+"\x00", options.Limit)
	nameOf := func(k format.Key) string { return string(k[len(base):]) }
	page, err := takePage(ctx, scanner, base, options, nameOf)
	if err != nil {
		return Listing{}, err
	}
	listing := Listing{Prefixes: page.prefixes, Next: page.next}
	listing.Objects = fn.Map(page.entries, func(e register.Entry) ObjectInfo { return objectInfo(e.Head, nameOf(e.Key)) })
	if len(listing.Objects)+len(listing.Prefixes) > 0 {
		return listing, s.KeepBucket(ctx, bucket)
	}
	return listing, s.requireBucket(ctx, bucket)
}

func (o ListOptions) check(bucket string) error {
	if o.Limit < 1 || o.Limit > member.PageLimit {
		return fmt.Errorf("%w: a page of %d entries: ask for 1 to %d", ErrInvalid, o.Limit, member.PageLimit)
	}
	return checkBucket(bucket)
}

// A rolledPage has keys, and the common prefixes that others were rolled up into.
type rolledPage struct {
	entries  []register.Entry
	prefixes []string
	// next is the last name on the page, if more follow.
	next string
	// endsInKey: the last name is that of the last entry, not a prefix.
	endsInKey bool
}

func takePage(ctx context.Context, scanner *scan.Scanner, base format.Key, options ListOptions, nameOf func(format.Key) string) (page rolledPage, err error) {
	folderOf := func(k format.Key) format.Key {
		rest, matches := strings.CutPrefix(nameOf(k), options.Prefix)
		if at := strings.Index(rest, options.Delimiter); matches && options.Delimiter != "" && at >= 0 {
			return base + format.Key(options.Prefix+rest[:at+len(options.Delimiter)])
		}
		return ""
	}
	if options.Delimiter != "" {
		scanner.Folder = folderOf
	}
	last := ""
	err = scanner.Each(ctx, func(entry register.Entry) (bool, error) {
		name, folder := nameOf(entry.Key), folderOf(entry.Key)
		if !strings.HasPrefix(name, options.Prefix) {
			return true, nil
		}
		rolled := folder != ""
		if rolled {
			name = string(folder[len(base):])
			if scanner.Skip(folder); name <= options.After {
				return true, nil
			}
		}
		if len(page.entries)+len(page.prefixes) == options.Limit {
			page.next = last
			return false, nil
		}
		if last, page.endsInKey = name, !rolled; rolled {
			page.prefixes = append(page.prefixes, name)
		} else {
			page.entries = append(page.entries, entry)
		}
		return true, nil
	})
	return page, err
}
