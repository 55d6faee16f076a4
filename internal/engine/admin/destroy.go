package admin

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// Destroy removes the pool's files, of every format, from its members, and nothing else. It starts only if all of
// them answer and nothing is locked. The marks go first, which stops every reader and writer, and the descriptors last, so that it can be
// run again until it succeeds. Former members and spares are cleared too if they answer.
func (a *Admin) Destroy(ctx context.Context) error {
	voters := members.Voters{a.Pool.Newest()}
	v, err := a.lookUnlocked(ctx)
	if err != nil {
		return err
	}
	// The log may have members that no published descriptor has.
	if v != nil {
		voters = v.Voters
	}
	inService := voters.Newest().Members
	reached := members.Tell(ctx, a.everywhere(voters), func(ctx context.Context, m *members.Member) error {
		_, err := members.ListControl(ctx, m.Bucket())
		return err
	})
	if failed := firstFailureAmong(inService, reached); failed != nil {
		return fmt.Errorf("%w: nothing was removed, because %s does not answer: %w", fault.ErrUnavailable, failed.Member, failed.Err)
	}
	// If this process leads, its checkpoint or release would otherwise be written after the rest had gone.
	if err := errors.Join(a.Log.Close(ctx), a.Pool.Flush(ctx)); err != nil {
		return err
	}
	d := destruction{a.ID(), a.Pool.Options.Logger}
	steps := []func(context.Context, member.Bucket) error{d.removeMarks, d.removeAllButHead, d.removeData, d.removeVersions, d.removeDescriptors}
	for _, step := range steps {
		reached = members.Tell(ctx, members.Succeeded(reached), func(ctx context.Context, m *members.Member) error { return step(ctx, m.Bucket()) })
		if failed := firstFailureAmong(inService, reached); failed != nil {
			return fmt.Errorf("%w: %s: %w", fault.ErrUnavailable, failed.Member, failed.Err)
		}
	}
	return nil
}

// ErrLocked comes with the key of one locked version.
var ErrLocked error = state.Locked

// RequireUnlocked fails with ErrLocked while a lock keeps any version.
func (a *Admin) RequireUnlocked(ctx context.Context) error {
	_, err := a.lookUnlocked(ctx)
	return err
}

// lookUnlocked returns no view if the pool has no log, or an earlier Destroy has taken part of it.
func (a *Admin) lookUnlocked(ctx context.Context) (*log.View, error) {
	v, err := a.Log.Look(ctx)
	if err != nil {
		v, err = a.lookWithoutQuorum(ctx, err)
	}
	if v == nil {
		return nil, err
	}
	if err := a.Pool.SettleClock(ctx); err != nil {
		return nil, err
	}
	k, o, err := v.FirstLocked(ctx, a.Pool.Now().UnixMilli())
	switch {
	case o == nil:
		return v, err
	case o.Attributes.Lock.Hold:
		return nil, fmt.Errorf("%q: %w by a legal hold", k, ErrLocked)
	}
	return nil, fmt.Errorf("%q: %w until %s", k, ErrLocked, time.UnixMilli(o.Attributes.Lock.Until).UTC().Format(time.RFC3339))
}

// lookWithoutQuorum follows a look that has failed. Members that were restored lack their marks, and their locks still hold.
func (a *Admin) lookWithoutQuorum(ctx context.Context, lookErr error) (*log.View, error) {
	set := a.Pool.Newest()
	if set.Descriptor.Format < format.Log || set.Descriptor.Importing || errors.Is(lookErr, log.ErrEmpty) {
		return nil, nil
	}
	unknown := fmt.Errorf("it cannot be told whether anything is locked: %w", lookErr)
	statuses := a.Pool.CheckAll(ctx, set.Members)
	// A member that does not answer may well have its marks.
	marked := members.ByPosition(set.Members, statuses).Where(func(s members.Status) bool {
		return s.Witness || s.Err != nil && !errors.Is(s.Err, member.ErrNoBucket)
	})
	if (members.Voters{set}).ReadQuorum().Met(set.At(marked)) {
		return nil, unknown
	}
	// Destroy takes every ballot before any data. With none left it may be under way, and an earlier state may show a hold that was lifted since.
	isUntouched := slices.ContainsFunc(statuses, func(s members.Status) bool { return len(s.Ballots) > 0 })
	var newest *log.View
	hasEntries := false
	for _, load := range a.Log.Remains(ctx, set.Members) {
		hasEntries = true
		v, err := load()
		if err == nil && (isUntouched || readWhole(ctx, v) == nil) {
			newest = v
		}
		if newest != nil || !isUntouched {
			break
		}
	}
	if isUntouched && hasEntries && newest == nil || slices.ContainsFunc(set.Members, (*members.Member).Down) {
		return nil, unknown
	}
	return newest, ctx.Err()
}

// firstFailureAmong passes over a bucket that is missing, which holds nothing.
func firstFailureAmong(needed []*members.Member, outcomes []members.Outcome[struct{}]) *members.Outcome[struct{}] {
	for _, o := range outcomes {
		if o.Err != nil && !errors.Is(o.Err, member.ErrNoBucket) && slices.Contains(needed, o.Member) {
			return &o
		}
	}
	return nil
}

// A destruction has the steps that clear a bucket of a pool.
type destruction struct {
	poolID string
	logger *slog.Logger
}

func (d destruction) removeMarks(ctx context.Context, bucket member.Bucket) error {
	c, err := members.ListControl(ctx, bucket)
	if err != nil {
		return err
	}
	// A member that lost its ballots while it still counted could let a leader that was outbid commit.
	if err := deleteAll(ctx, bucket, format.Names(c.Joins, func(m format.JoinMark) bool { return m.Pool == d.poolID })); err != nil {
		return err
	}
	// The other marks do not name their pool. A claim may be the first of one that is being initialised in a spare.
	ours := c.Newest(d.poolID).Epoch > 0 || len(c.Joins) > 0 || len(c.Claims) == 0
	if !ours || servesOther(c, d.poolID) {
		return nil
	}
	return deleteAll(ctx, bucket, fn.Filter(slices.Collect(maps.Keys(c.Written)), func(name string) bool {
		return files.IsOwn(d.poolID, name) && !strings.HasPrefix(name, format.EpochPrefix(d.poolID))
	}))
}

// removeAllButHead leaves the highest entry, which is listed first, so that the next attempt takes no earlier state for the newest.
func (d destruction) removeAllButHead(ctx context.Context, bucket member.Bucket) error {
	head := ""
	return d.removeWhere(ctx, bucket, func(name string) bool {
		if head == "" && strings.Contains(name, "/"+files.LogDir) {
			head = name
		}
		return name != head
	})
}

func (d destruction) removeData(ctx context.Context, bucket member.Bucket) error {
	return d.removeWhere(ctx, bucket, func(string) bool { return true })
}

func (d destruction) removeWhere(ctx context.Context, bucket member.Bucket, goes func(name string) bool) error {
	return member.EachPage(ctx, bucket, format.DataPrefix+d.poolID+"-", func(page member.Page) (bool, error) {
		names := fn.Map(page.Entries, func(entry member.Entry) string { return entry.Name })
		return true, deleteAll(ctx, bucket, fn.Filter(fn.Filter(names, files.IsData), goes))
	})
}

// removeVersions does not wait for a lock to end, which may take years.
func (d destruction) removeVersions(ctx context.Context, bucket member.Bucket) error {
	if err := removeHidden(ctx, bucket, d.poolID, format.RootDir); err != nil {
		d.logger.Warn("a bucket keeps versions of the pool's files that cannot be removed; give it a rule that expires them", "error", err)
	}
	return ctx.Err()
}

func (d destruction) removeDescriptors(ctx context.Context, bucket member.Bucket) error {
	c, err := members.ListControl(ctx, bucket)
	if err != nil {
		return err
	}
	copies, err := listWrapped(ctx, bucket, d.poolID)
	if err != nil {
		return err
	}
	if err := deleteAll(ctx, bucket, fn.Map(copies, func(w format.WrappedKey) string { return w.Name(d.poolID) })); err != nil {
		return err
	}
	return deleteAll(ctx, bucket, format.Names(c.Epochs, func(m format.EpochMark) bool { return m.Pool == d.poolID }))
}
