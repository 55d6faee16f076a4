package collect

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/lrcpool/lrcpool/internal/engine/blobs"
	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/table"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// If members go back in time, the log may lack commits that were acknowledged. What those named then looks like
// orphans, and what they left alone may be in the trash of this log. So a run first looks for proof of such a past.

// maxTableSize is well above where tables are cut.
const maxTableSize = 256 << 20

// A rollbackCheck judges the files that members list by the log's own past.
type rollbackCheck struct {
	*run
	lister
	// discarded is the last listed entry that the log does not have.
	discarded files.EntryID
	// Members that are abreast have an entry of this log from the floor on. Those ahead have one of a later ballot than it has.
	abreast, ahead format.Positions
}

// had reports whether the log has, or may have given up on purpose, the entry with an index and a ballot that matches.
func (c *rollbackCheck) had(ctx context.Context, index uint64, matches func(files.Ballot) bool) (bool, error) {
	// What an import has written precedes every entry.
	if index == 0 || index < c.upkeep.Forgiven {
		return true, nil
	}
	ballot, err := c.latest.BallotAt(ctx, index)
	return index <= c.latest.At.Index && matches(ballot), err
}

// strangers returns the files that the log does not account for. Only a view from after their listing can tell.
func (c *rollbackCheck) strangers(ctx context.Context, listed []file, isKnown func(name string) (bool, error)) (unknown []file, _ error) {
	for _, mayBeNew := range []bool{true, false} {
		unknown = nil
		for _, f := range listed {
			known, err := isKnown(f.name)
			if err != nil {
				return nil, err
			}
			if !known {
				unknown = append(unknown, f)
			}
		}
		if !mayBeNew || len(unknown) == 0 {
			break
		}
		if err := c.refresh(ctx); err != nil {
			return nil, err
		}
		listed = unknown
	}
	return unknown, nil
}

// checkEntries halts at two discarded entries of one ballot: its leader sent the second only once the first was committed.
// Nobody can make up an entry's name, since it has a tag.
func (c *rollbackCheck) checkEntries(ctx context.Context, listed []file) error {
	strangers, err := c.strangers(ctx, listed, func(name string) (bool, error) {
		id, ours := files.ParseEntry(c.Pool.Keyring, name)
		if !ours {
			return true, nil
		}
		return c.had(ctx, id.Index, func(b files.Ballot) bool { return b == id.Ballot })
	})
	if err != nil {
		return err
	}
	for _, f := range listed {
		id, ours := files.ParseEntry(c.Pool.Keyring, f.name)
		isStranger := len(strangers) > 0 && strangers[0].name == f.name
		if ours && id.Ballot.Compare(c.latest.At.Ballot) > 0 {
			c.ahead = c.ahead.Or(members.PositionsOf(f.holders))
		}
		if !isStranger {
			if ours && id.Index >= c.upkeep.Floor {
				c.abreast = c.abreast.Or(members.PositionsOf(f.holders))
			}
			continue
		}
		strangers = strangers[1:]
		if id.Ballot == c.discarded.Ballot {
			return c.prove(ctx, fmt.Sprintf("%s holds %s, which was committed and is not in the log", f.holders[0], id))
		}
		c.discarded = id
	}
	return nil
}

// checkFiles halts at a blob or table from an entry that the log never had. It returns the files whose entries it had.
func (c *rollbackCheck) checkFiles(ctx context.Context, listed []file) ([]file, error) {
	strangers, err := c.strangers(ctx, listed, func(name string) (bool, error) {
		ref, _ := parseFile(name)
		return c.had(ctx, ref.ID.Index(), ref.ID.SeenUnder)
	})
	if err != nil {
		return nil, err
	}
	for _, f := range strangers {
		for _, m := range f.holders {
			if c.serves(ctx, m, f.name) {
				return nil, c.prove(ctx, fmt.Sprintf("%s holds %s, which was written after an entry that is not in the log", m, f.name))
			}
		}
	}
	return fn.Filter(listed, func(f file) bool {
		return !slices.ContainsFunc(strangers, func(stranger file) bool { return stranger.name == f.name })
	}), nil
}

// parseFile accepts the names of blobs, and of tables, whose size it gives as 0. Any other name has the zero ID.
func parseFile(name string) (_ state.BlobRef, ours bool) {
	if ref, ok := state.ParseBlob(name); ok {
		return ref, true
	}
	if id, ok := files.ParseTable(name); ok {
		return state.BlobRef{ID: id}, true
	}
	return state.BlobRef{}, false
}

// serves reports whether the pool itself wrote a member's file. Anyone can make up the name of one.
// A member that does not say is no longer counted, which holds up the orphans but not the trash.
func (c *rollbackCheck) serves(ctx context.Context, m *members.Member, name string) bool {
	if !slices.Contains(c.heard, m) {
		return false
	}
	err := members.Retrying(ctx, func() error { return c.verify(ctx, m, name) })
	if !fault.IsAnswer(err) {
		c.drop(m)
	}
	return err == nil
}

var errOneIsEnough = errors.New("a block has been verified")

func (c *rollbackCheck) verify(ctx context.Context, m *members.Member, name string) error {
	ref, _ := parseFile(name)
	if ref.Size == 0 {
		data, err := member.GetBytes(ctx, m.Bucket(), m.Root()+name, maxTableSize)
		if err != nil {
			return err
		}
		return table.Authenticate(c.Pool.Keyring, ref.ID, data)
	}
	set := c.latest.Set()
	if set.Descriptor.Code(ref.Layout.Code) == nil || !set.Holders(ref.Layout).Has(m.Position) {
		return format.ErrDamaged
	}
	layout, err := c.Blobs.Layout(set, ref)
	if err != nil {
		return err
	}
	err = layout.VerifyShard(ctx, m, m.Position, blobs.Segment(ref), func(int) error { return errOneIsEnough })
	if errors.Is(err, errOneIsEnough) {
		return nil
	}
	return err
}

func (c *rollbackCheck) prove(ctx context.Context, proof string) error {
	return c.halt(ctx, "the members have gone back in time: "+proof+"; copy out what is missing with \"lrcpool salvage\", "+
		"and then accept the loss with \"lrcpool repair --accept-restored\"")
}
