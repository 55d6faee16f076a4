package consensus

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/register"
)

var (
	errOutbid    = fmt.Errorf("%w: a rival has a higher ballot", quorum.ErrUnavailable)
	errUndecided = fmt.Errorf("%w: it cannot be told whether the write takes effect", quorum.ErrUnavailable)
)

// A contest is one conditional write's rounds. With no w it only finishes another's proposal.
type contest struct {
	*Proposer
	dir   format.Dir
	w     *register.Write
	head  format.Head
	body  format.RecordBody
	holds Condition

	// offered is the write's record from when a member may have accepted it, and so anyone may
	// commit it, until a rival is known to have been chosen. It was made to follow base.
	offered *format.Record
	base    format.Head
	won     bool
	// lost is a proposal that was passed over, since its shards are gone.
	lost format.Head
	// lead is how far the rivals' ballots are ahead of this process's clock.
	lead uint64
}

// round tries one ballot. A record is chosen if the ballot is still the highest once
// the record has been accepted: every higher ballot then finds it, and proposes no
// other until it is committed. round commits a rival's record, and leaves its own to the caller.
func (c *contest) round(ctx context.Context) error {
	// These begin before the reads, so that they expire before what was read can be collected.
	var promise, accept, finish *register.Write
	for _, w := range []**register.Write{&promise, &accept, &finish} {
		var err error
		if *w, err = c.rs.BeginWrite(ctx); err != nil {
			return err
		}
		defer (*w).Release()
	}
	ballot := c.stamped(format.Stamp{Version: c.now() + c.lead, Writer: format.Random64()}, format.KindDeleted)
	if _, err := promise.Commit(ctx, ballot, format.RecordBody{Key: c.dir.PromiseKey()}); err != nil {
		return err
	}
	last, pending, err := c.readAccepted(ctx, c.dir.AcceptedKey().Dir())
	if err = cmp.Or(err, c.yieldTo(last, ballot)); err != nil {
		return err
	}
	chosen, err := c.choose(ctx, pending)
	if err != nil || chosen == nil {
		return err
	}
	own := chosen == c.offered
	if own {
		if err := c.w.Offer(ctx); err != nil {
			return err
		}
		accept.DatesFrom(c.w.Started())
		// This saves the commit a round trip, and the commit tries again if it fails.
		marked := fn.Meanwhile(func() (struct{}, error) { return struct{}{}, c.w.Mark(ctx, c.dir, chosen.Stamp) })
		defer func() { _, _ = marked() }()
	}
	if err := c.accept(ctx, accept, ballot, chosen); err != nil {
		return err
	}
	if c.won = own; own {
		return nil
	}
	return finish.PassOn(ctx, c.dir, chosen)
}

// accept returns nil if the record is chosen.
func (c *contest) accept(ctx context.Context, w *register.Write, ballot format.Head, r *format.Record) error {
	body, err := format.Proposal{Dir: c.dir, Record: r}.Accepted()
	if err != nil {
		return err
	}
	ballot.Kind, ballot.Size = format.KindInline, int64(len(body.Inline))
	if _, err := w.Commit(ctx, ballot, body); err != nil {
		return err
	}
	highest, err := c.rs.Newest(ctx, c.dir.PromiseKey().Dir())
	return cmp.Or(err, c.yieldTo(highest, ballot))
}

func (c *contest) yieldTo(rival, ballot format.Head) error {
	if !rival.Outranks(ballot.Stamp) {
		return nil
	}
	c.outbid(rival)
	return errOutbid
}

// outbid puts the next ballot above a rival's.
func (c *contest) outbid(rival format.Head) {
	c.lead = max(c.lead, rival.Version+1-min(rival.Version, c.now()))
}

// choose returns the record to propose, given the last one that was accepted. It is nil if there is no need.
func (c *contest) choose(ctx context.Context, last *format.Proposal) (*format.Record, error) {
	if last != nil && c.offered != nil && last.Head == c.offered.Head {
		return c.offered, nil
	}
	if err := c.Packs.Reserve(ctx, c.dir); err != nil {
		return nil, err
	}
	current, horizon, err := c.readBase(ctx)
	if err == nil {
		err = c.learnOutcome(ctx, current)
	}
	if err != nil || c.won {
		return nil, err
	}
	above := current
	if last != nil && last.Follows(current.Stamp) {
		if restored, err := c.restoreShards(ctx, last); err != nil || restored {
			return last.Record, err
		}
		c.lost = last.Head
		above = last.Head // some member may have it, and it must not hide its successor
	}
	if c.w == nil || c.offered != nil {
		return c.offered, nil
	}
	if err := c.holds(current); err != nil {
		return nil, err
	}
	h := c.head
	h.Modified = c.stamped(h.Stamp, h.Kind).Modified
	if above.Kind == 0 {
		h.Version = horizon + 1
	} else if h.Stamp = above.Next(); h.Kind == format.KindSingle {
		h.Kind = format.KindMulti // its segment is no longer named after its writer
	}
	h.Reviser = uint32(format.Random64()) // rivals share the rest of the stamp
	c.base = current
	c.offered, err = format.NewRecord(c.rs.Pool.Keyring, h, c.body)
	return c.offered, err
}

// lookAgain ends the contest without a ballot, if a rival's round has decided it.
func (c *contest) lookAgain(ctx context.Context) error {
	current, err := c.readSettled(ctx, c.dir)
	if err == nil {
		err = c.learnOutcome(ctx, current)
	}
	switch {
	case errors.Is(err, errUndecided):
		return nil // a round may still find the record accepted
	case err == nil && c.offered == nil:
		return c.holds(current)
	}
	return err
}

// longestChain is more conditional writes than a key can get in a row.
const longestChain = 1 << 40

// learnOutcome finds out what became of the offered record, once the key has moved on from
// its base. Only chosen records are committed, and superseded ones stay for the grace period.
func (c *contest) learnOutcome(ctx context.Context, current format.Head) error {
	if c.offered == nil || current.SameVersion(c.base.Stamp) {
		return nil
	}
	page, err := c.rs.ListPage(ctx, register.PageRequest{Prefix: string(c.dir) + c.offered.RivalPrefix(), Limit: 8, Asks: c.rs.Pool.ReadQuorum, News: true}, func(register.Page) {})
	if err != nil {
		return err
	}
	var committed format.Head
	if len(page.Entries) > 0 {
		committed = page.Entries[0].Head
	}
	// Rivals for a key that had no record share only the version.
	createdByRival := c.base.Kind == 0 && current.Version == c.offered.Version && current.Writer-c.offered.Writer > longestChain
	switch {
	case committed == c.offered.Head:
		c.won = true
	case committed.Kind != 0 || createdByRival:
		c.offered = nil
		c.w.Withdraw()
	default:
		return errUndecided
	}
	return nil
}

// readAccepted returns the highest ballot that was accepted, and its proposal unless that is done with.
func (p *Proposer) readAccepted(ctx context.Context, d format.Dir) (format.Head, *format.Proposal, error) {
	last, err := p.rs.Read(ctx, d)
	if err != nil || !last.Live() {
		return last.Head, nil, err
	}
	if last.Record == nil {
		return last.Head, nil, fmt.Errorf("%w: %s: %w", quorum.ErrUnavailable, d.Describe(), register.ErrUnreadable)
	}
	proposal, err := format.ParseProposal(p.rs.Pool.Keyring, last.Record)
	return last.Head, proposal, err
}

func (p *Proposer) now() uint64 { return uint64(max(0, p.rs.Pool.Now().UnixNano())) }

func (p *Proposer) stamped(at format.Stamp, k format.Kind) format.Head {
	return format.Head{Stamp: at, Kind: k, Modified: max(0, p.rs.Pool.Now().UnixMilli())}
}
