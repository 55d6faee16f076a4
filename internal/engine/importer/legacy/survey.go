package legacy

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// secondChance is how long a reading waits for a member that has just failed, before it goes on without.
const secondChance = time.Second

// A holding is all that the members list for one key.
type holding struct {
	Coverage
	dir dir
	// versions are newest first.
	versions []*version
	// shards has the sizes of each segment's files, by position.
	shards map[string][]int64
	// current is set by fetchCurrent, if the key is live.
	current *record
}

// A version is one record of a key.
type version struct {
	head
	holders format.Positions
	// fresh: some holder took it in its present term, and so did not merely bring it back from a backup.
	fresh bool
}

// A page has the keys below the directory next, or with none all that are left.
type page struct {
	Coverage
	holdings []*holding
	next     string
	asked    members.Instant
}

func (p page) covers(d dir) bool { return p.next == "" || string(d) < p.next }

// A listing is one member's part of a page, with names that are relative to their areas.
type listing struct {
	records, shards []member.Entry
	next            string
}

// survey merges a page of each member's records and shards. It has the directories with a prefix, from one on.
func (r *Reader) survey(ctx context.Context, prefix, from string) (page, error) {
	list := func(ctx context.Context, m *members.Member) (listing, error) { return r.list(ctx, m, prefix, from) }
	asked := r.pool.Instant()
	listed := members.All(ctx, r.set.At(r.Coverage().Heard), list)
	failed := r.Coverage().Heard.Without(members.PositionsOf(members.Succeeded(listed)))
	if !failed.Empty() && fn.Sleep(ctx, secondChance) == nil {
		listed = append(listed, members.All(ctx, r.set.At(failed), list)...)
	}
	if ctx.Err() != nil {
		return page{}, ctx.Err()
	}
	p := page{Coverage: r.narrow(members.PositionsOf(members.Succeeded(listed))), asked: asked}
	if err := r.require(ctx, p.Coverage, members.FirstFailure(listed)); err != nil {
		return page{}, err
	}
	listed = fn.Filter(listed, func(o members.Outcome[listing]) bool { return o.Err == nil && p.Heard.Has(o.Member.Position) })
	for _, o := range listed {
		p.next = nearer(p.next, o.Value.next)
	}
	p.holdings = r.merge(p, listed)
	return p, nil
}

// surveyKey returns a holding even if no member has anything of the key.
func (r *Reader) surveyKey(ctx context.Context, d dir) (*holding, error) {
	p, err := r.survey(ctx, string(d), "")
	if len(p.holdings) == 0 {
		return &holding{Coverage: p.Coverage, dir: d}, err
	}
	return p.holdings[0], nil
}

// eachPage visits the keys that start with a prefix, from a directory on. It lists the next page meanwhile.
func (r *Reader) eachPage(ctx context.Context, prefix key, from string, visit func(page) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	ask := func(from string) func() (page, error) {
		return fn.Meanwhile(func() (page, error) { return r.survey(ctx, prefix.prefix(), from) })
	}
	for ahead := ask(from); ; {
		p, err := ahead()
		if err != nil {
			return err
		}
		if p.next == "" {
			return visit(p)
		}
		ahead = ask(p.next)
		if err := visit(p); err != nil {
			return err
		}
	}
}

func nearer(a, b string) string {
	if a == "" || b == "" {
		return a + b
	}
	return min(a, b)
}

func (r *Reader) list(ctx context.Context, m *members.Member, prefix, from string) (listing, error) {
	var l listing
	listShards := fn.Meanwhile(func() (next string, err error) {
		l.shards, next, err = listArea(ctx, m, format.ShardsDir, prefix, from)
		return next, err
	})
	records, next, err := listArea(ctx, m, format.RecordsDir, prefix, from)
	nextOfShards, shardsErr := listShards()
	if err := errors.Join(err, shardsErr); err != nil {
		return listing{}, err
	}
	l.records, l.next = records, nearer(next, nextOfShards)
	if r.salvaging {
		return l, nil
	}
	// A member that was wiped meanwhile has said "absent" to everything.
	before, after := r.Statuses[m.Position], r.pool.Check(ctx, m)
	if !slices.Contains(after.Terms, before.Terms[0]) || after.Lagging && !before.Lagging {
		return listing{}, after.Refusal()
	}
	return l, nil
}

// listArea returns at least one directory whole. Unless it has come to the end, next is the first that may not be.
func listArea(ctx context.Context, m *members.Member, area, prefix, from string) (files []member.Entry, next string, _ error) {
	base := m.Root() + area
	after := ""
	if from != "" {
		after = base + from
	}
	for {
		listed, err := m.Bucket().List(ctx, base+prefix, after, member.PageLimit)
		if err != nil {
			return nil, "", err
		}
		for _, file := range listed.Entries {
			after = file.Name
			file.Name = strings.TrimPrefix(file.Name, base)
			if format.IsOurs(area, file.Name) {
				files = append(files, file)
			}
		}
		if !listed.More {
			return files, "", nil
		}
		if len(files) == 0 {
			continue
		}
		last, _ := splitPath(files[len(files)-1].Name)
		if !strings.HasPrefix(files[0].Name, string(last)) {
			return files, string(last), nil
		}
	}
}

func (r *Reader) merge(p page, listed []members.Outcome[listing]) []*holding {
	holdings, versions := map[dir]*holding{}, map[string]*version{}
	holdingOf := func(d dir) *holding {
		if holdings[d] == nil {
			holdings[d] = &holding{Coverage: p.Coverage, dir: d, shards: map[string][]int64{}}
		}
		return holdings[d]
	}
	for _, o := range listed {
		position, joined := o.Member.Position, r.joinedAt(o.Member)
		for _, file := range o.Value.records {
			if versions[file.Name] == nil {
				versions[file.Name] = new(version)
			}
			v := versions[file.Name]
			v.holders.Add(position)
			v.fresh = v.fresh || file.Modified.After(joined)
		}
		for _, file := range o.Value.shards {
			d, segment := splitPath(file.Name)
			h := holdingOf(d)
			if h.shards[segment] == nil {
				h.shards[segment] = make([]int64, r.set.Members[len(r.set.Members)-1].Position+1)
			}
			h.shards[segment][position] = file.Size
		}
	}
	for _, path := range slices.Sorted(maps.Keys(versions)) {
		d, name := splitPath(path)
		if parsed, ok := parseHead(r.pool.Keyring, d, name); ok {
			versions[path].head = parsed
			h := holdingOf(d)
			h.versions = append(h.versions, versions[path])
		}
	}
	return fn.Map(fn.Filter(slices.Sorted(maps.Keys(holdings)), p.covers), holdingOf)
}

// joinedAt is when a member's term began, by its own clock.
func (r *Reader) joinedAt(m *members.Member) time.Time {
	status := r.Statuses[m.Position]
	if !status.Joined() {
		return time.Time{}
	}
	return status.Control.Written[format.JoinMark{Pool: r.pool.Keyring.Pool, Position: m.Position, Since: m.Since, Nonce: status.Terms[0]}.Name()]
}
