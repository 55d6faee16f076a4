package notes

import (
	"context"
	"math"
	"strings"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// readAll returns every version of the notes beneath a prefix that a read quorum shows.
func readAll[T any](ctx context.Context, p *members.Pool, set *members.Set, prefix string) ([]*version[T], error) {
	pages, err := members.Gather(ctx, members.Preferred(joined(ctx, p)), members.Any(set.ReadQuorum()), p.HedgeDelay(),
		func(ctx context.Context, m *members.Member) (member.Page, error) { return list(ctx, m, prefix) })
	if err != nil {
		return nil, err
	}
	versions := distinct[T](pages)
	return versions, fn.Each(ctx, versions, func(ctx context.Context, v **version[T]) error { return (*v).fetch(ctx, p, set) })
}

func list(ctx context.Context, m *members.Member, prefix string) (member.Page, error) {
	return member.ListUpTo(ctx, m.Bucket(), m.Root()+prefix, math.MaxInt)
}

// A version is one body of a note, and the members that list it.
type version[T any] struct {
	name    string
	holders []*members.Member
	note    T
}

// distinct tells copies apart by their ETags. Their times would not do: a restore renews them.
func distinct[T any](pages []members.Outcome[member.Page]) (versions []*version[T]) {
	known := map[[2]string]*version[T]{}
	for _, page := range pages {
		for _, listed := range page.Value.Entries {
			name := strings.TrimPrefix(listed.Name, page.Member.Root())
			if !format.IsData(listed.Name) {
				continue
			}
			key := [2]string{name, listed.ETag}
			if known[key] == nil || listed.ETag == "" {
				known[key] = &version[T]{name: name}
				versions = append(versions, known[key])
			}
			known[key].holders = append(known[key].holders, page.Member)
		}
	}
	return versions
}

// fetch turns to the other members if the holders will not serve the note. It leaves the zero note for a damaged copy.
func (v *version[T]) fetch(ctx context.Context, p *members.Pool, set *members.Set) error {
	sources := append(v.holders, members.Preferred(set.At(set.All().Without(members.PositionsOf(v.holders))))...) //nolint:gocritic // holders is not used again
	copies, err := members.Gather(ctx, sources, members.Any(1), p.HedgeDelay(), func(ctx context.Context, m *members.Member) (*T, error) {
		return fetch[T](ctx, p, m, v.name)
	})
	if err == nil && copies[0].Value != nil {
		v.note = *copies[0].Value
	}
	return err
}
