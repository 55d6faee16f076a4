// Package erase removes from buckets a whole pool, or what its earlier keys open. It goes
// bucket by bucket, to former members too, and touches only names that are the pool's own.
package erase

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/quorum"
)

// Pool removes a pool's objects from its members, and nothing else. It
// starts only if all of them answer. The marks go first, which stops every reader
// and writer, and the descriptors last, so that it can be run again until it
// succeeds. Former members are emptied too if they answer.
func Pool(ctx context.Context, p *quorum.Pool) error {
	v, statuses := p.Refresh(ctx, p.Options.Timeout)
	for position, st := range statuses {
		if st.Err != nil && !st.Empty() {
			return fmt.Errorf("%w: nothing was removed, because %s does not answer: %w", quorum.ErrUnavailable, v.Members[position], st.Err)
		}
	}
	for _, step := range []func(context.Context, *quorum.Pool, member.Bucket) error{destroyMarks, destroyData, destroyVersions, destroyDescriptors} {
		err := fn.Each(ctx, slices.Concat(v.Descriptor.Members, v.Retired), func(ctx context.Context, m *format.Member) error {
			if err := step(ctx, p, p.Connect(m.Location)); err != nil && !errors.Is(err, member.ErrNoBucket) && !slices.Contains(v.Retired, *m) {
				return fmt.Errorf("%w: %s: %w", quorum.ErrUnavailable, m.Location, err)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func destroyMarks(ctx context.Context, p *quorum.Pool, bucket member.Bucket) error {
	c, err := quorum.ListControl(ctx, bucket)
	if err != nil {
		return err
	}
	names := format.Names(c.Joins, func(m format.JoinMark) bool { return m.Pool == p.ID })
	// The other marks do not name their pool.
	if len(names) == len(c.Joins) && !slices.ContainsFunc(c.Epochs, func(m format.EpochMark) bool { return m.Pool != p.ID }) {
		names = slices.Concat(names, c.Buckets, c.Lags, format.Names(c.Fills, format.Any), format.Names(c.Claims, format.Any))
	}
	return quorum.DeleteAll(ctx, bucket, names)
}

func destroyData(ctx context.Context, p *quorum.Pool, bucket member.Bucket) error {
	return member.EachPage(ctx, bucket, format.DataPrefix+p.ID+"-", func(page member.Page) (bool, error) {
		names := fn.Map(page.Entries, func(entry member.Entry) string { return entry.Name })
		return true, quorum.DeleteAll(ctx, bucket, fn.Filter(names, format.IsData))
	})
}

// destroyVersions does not wait for a lock to end, which may take years.
func destroyVersions(ctx context.Context, p *quorum.Pool, bucket member.Bucket) error {
	versions := bucket.Versions()
	if versions == nil {
		return nil
	}
	var refusal error
	err := member.Sweep(ctx, versions, format.RootDir, "", "", func(name string) bool { return format.IsOwn(p.ID, name) }, func(_ member.Version, err error) {
		refusal = cmp.Or(refusal, err)
	})
	if err = cmp.Or(err, refusal); err != nil {
		p.Options.Logger.Warn("a bucket keeps versions of the pool's files that cannot be removed; give it a rule that expires them", "error", err)
	}
	return ctx.Err()
}

func destroyDescriptors(ctx context.Context, p *quorum.Pool, bucket member.Bucket) error {
	c, err := quorum.ListControl(ctx, bucket)
	if err != nil {
		return err
	}
	copies, err := quorum.ListWrapped(ctx, bucket, p.ID)
	if err != nil {
		return err
	}
	if err := quorum.DeleteAll(ctx, bucket, fn.Map(copies, func(w format.WrappedKey) string { return w.Name(p.ID) })); err != nil {
		return err
	}
	return quorum.DeleteAll(ctx, bucket, format.Names(c.Epochs, func(m format.EpochMark) bool { return m.Pool == p.ID }))
}
