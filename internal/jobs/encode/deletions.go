package encode

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// Deletions go both ways: a mirror carries the source's, and dismissals keep those of clients. A listing can end early
// with no sign of it, so nothing is given up for being absent from one until the source has been asked for it by name.

// choresAtOnce share an entry.
const choresAtOnce = 1000

var errMostlyGone = errors.New("nothing was copied or deleted")

// A chore is a command that is refused if its key has changed since it was judged.
type chore struct {
	name string
	// ifGone makes it depend on the source's having no such object.
	ifGone  bool
	command state.Command
}

func (c *copier) isOwnCopy(p pair) bool { return p.row != nil && p.row.IsUntouchedCopy(c.source.Name) }

// takeCensus stops a mirror whose source has lost most of its objects. Every worker counts all the names, since one share may
// well be gone. None copies after that, or the new objects of a wrong bucket would make the next run take the loss for a small one.
func (c *copier) takeCensus(ctx context.Context) error {
	if !c.source.Mirror || c.Verify {
		return nil
	}
	for _, other := range c.pool.Config().Sources {
		if other.Name != c.source.Name && state.MarkOf(other.Name) == state.MarkOf(c.source.Name) {
			return fmt.Errorf("its name has the same fingerprint as that of source %q, whose copies a mirror could take for its own; rename one", other.Name)
		}
	}
	first := cursor{copier: c}
	if err := first.fill(ctx); err != nil || len(first.page) == 0 {
		return err
	}
	var copies, gone int64
	err := c.walk(ctx, format.Span{}, func(p pair) error {
		if !c.isOwnCopy(p) {
			return nil
		}
		copies++
		gone += int64(fn.Indicator(!p.listed))
		return nil
	})
	// If the source is emptied from now on, that is for the next census to judge.
	c.mayDelete = gone
	if err == nil && 2*gone > copies && gone > c.source.AllowDeletions {
		return fmt.Errorf("%w, because %s no longer lists the originals of %d of its %d copies; check its endpoint, bucket and prefix, "+
			"see the list with \"lrcpool encode --dry-run\", and if they are to go set the source's allowDeletions to %[3]d", errMostlyGone, c.source.Location, gone, copies)
	}
	return err
}

// sweep sees to a key whose name the source has not listed.
func (c *copier) sweep(ctx context.Context, p pair) error {
	k := c.keyOf(p.Name)
	switch {
	case c.isOwnCopy(p) && c.mayDelete > 0:
		c.mayDelete--
		remove := &state.DeleteObject{Key: k, Expect: &p.row.Stamp, Mirrors: true}
		return c.addChore(ctx, chore{name: p.Name, ifGone: true, command: state.Command{DeleteObject: remove}})
	case state.IsFrom(p.dismissal, c.source.Name) && !c.DryRun:
		forget := &state.SetDismissal{Key: k, Old: p.dismissal}
		return c.addChore(ctx, chore{name: p.Name, ifGone: true, command: state.Command{SetDismissal: forget}})
	}
	return nil
}

// remember keeps a version that has given way to a client's object from appearing when that is deleted. It also takes over the dismissals of a renamed source.
func (c *copier) remember(ctx context.Context, p pair, reason error) error {
	gaveWay := errors.Is(reason, errKept) || errors.Is(reason, state.Dismissed)
	own := state.IsFrom(p.dismissal, c.source.Name)
	_, inManifest := c.names[p.dismissal&^state.VersionBits]
	if c.DryRun || !gaveWay || own && standsFor(p.dismissal, p.Entry) || inManifest && !own {
		return nil
	}
	set := &state.SetDismissal{Key: c.keyOf(p.Name), Old: p.dismissal, New: originOf(c.source.Name, p.Entry), Expect: state.StampOf(p.row)}
	return c.addChore(ctx, chore{name: p.Name, command: state.Command{SetDismissal: set}})
}

func (c *copier) hasDismissals(ctx context.Context) (has bool, err error) {
	err = c.inView(ctx, func(v *log.View) error {
		_, first, err := v.Dismissals(c.source.TargetBucket, "", "").Next(ctx)
		has = first != nil
		return err
	})
	return has, err
}

func (c *copier) addChore(ctx context.Context, next chore) error {
	next.command.By = actor
	c.chores = append(c.chores, next)
	if len(c.chores) < choresAtOnce {
		return nil
	}
	return c.doChores(ctx)
}

func (c *copier) doChores(ctx context.Context) error {
	due, err := c.confirm(ctx, c.chores)
	c.chores = nil
	if err != nil || len(due) == 0 {
		return err
	}
	if c.DryRun {
		for _, deletion := range due {
			c.find(WouldDelete, deletion.name)
		}
		c.update(func(report *Report) { report.Deleted += int64(len(due)) })
		return nil
	}
	outcome, err := c.pool.Log.Submit(ctx, fn.Map(due, func(next chore) state.Command { return next.command })...)
	if err != nil {
		return fmt.Errorf("the pool cannot be written: %w", err)
	}
	var failure error
	for i, result := range outcome.Results {
		refusal := result.Err()
		switch {
		case refusal == nil && due[i].command.DeleteObject != nil:
			c.update(func(report *Report) { report.Deleted++ })
		case refusal != nil && result.Refusal != state.Changed && result.Refusal != state.NoBucket:
			failure = fmt.Errorf("the key %q: %w", c.keyOf(due[i].name), refusal)
		}
	}
	return failure
}

// confirm leaves out the chores that wait for objects to be gone which are not.
func (c *copier) confirm(ctx context.Context, chores []chore) ([]chore, error) {
	asking, ctx := errgroup.WithContext(ctx)
	asking.SetLimit(c.Concurrency)
	for i := range chores {
		if !chores[i].ifGone {
			continue
		}
		asking.Go(func() error {
			gone, err := c.isGone(ctx, chores[i].name)
			if err != nil {
				return fmt.Errorf("it does not say whether it still has %q: %w", chores[i].name, err)
			}
			chores[i].ifGone = !gone
			return nil
		})
	}
	err := asking.Wait()
	return fn.Filter(chores, func(next chore) bool { return !next.ifGone }), err
}

func (c *copier) isGone(ctx context.Context, name string) (bool, error) {
	err := c.retry(ctx, func() error {
		object, err := c.from.Open(ctx, member.Entry{Name: name})
		if err == nil {
			_ = object.Body.Close()
		}
		// S3 hides a key's absence from those who may list only a prefix.
		if errors.Is(err, member.ErrForbidden) {
			return c.explainUnserved(ctx, name, err)
		}
		return err
	}, member.ErrNotFound)
	switch {
	case errors.Is(err, member.ErrNotFound), errors.Is(err, errVanished):
		return true, nil
	case err == nil, errors.Is(err, member.ErrArchived), errors.Is(err, member.ErrForbidden):
		c.warnf("it has objects that its listing left out, so some may not have been copied; run again")
		return false, nil
	}
	return false, err
}
