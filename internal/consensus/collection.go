package consensus

import (
	"context"
	"errors"

	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/register"
)

// Proposed is what a key's conditional writes may yet commit.
type Proposed struct {
	// Any is set while a member has a proposal, however old. Were the key's
	// deletion collected, that would pass for one that is still to be committed.
	Any bool
	// Segments are those that a proposal needs. Unknown says that there may be others.
	Segments []format.Segment
	Unknown  bool
}

// Survey must come before the survey of the key itself, which then has any proposal that was committed meanwhile.
func (p *Proposer) Survey(ctx context.Context, v *quorum.View, d format.Dir) (proposed Proposed, err error) {
	h, err := p.rs.SurveyKey(ctx, v, d.AcceptedKey().Dir())
	if err != nil {
		return proposed, err
	}
	proposed.Any = h.Answered != v.All()
	outbid := false
	for _, accepted := range h.Versions {
		if proposed.Any = proposed.Any || accepted.Live(); accepted.Live() && !outbid {
			var proposal *format.Proposal
			r, err := accepted.Fetch(ctx, p.rs, h)
			if err == nil {
				proposal, err = format.ParseProposal(p.rs.Pool.Keyring, r)
			}
			if proposed.Unknown = proposed.Unknown || err != nil; err == nil {
				proposed.Segments = append(proposed.Segments, proposal.Segments...)
			}
		}
		outbid = outbid || accepted.Holders.Count() >= p.rs.Pool.WriteQuorum
	}
	return proposed, ctx.Err()
}

// Retire moves an old ballot towards its collection. It is the newest of its register on all
// members. A proposal that is still to be committed is committed, and retired by a later call.
func (p *Proposer) Retire(ctx context.Context, h *register.Survey, ballot *register.Version) error {
	settled := ballot.Holders.Count() >= p.rs.Pool.WriteQuorum
	if settled && !ballot.Live() {
		return nil
	}
	w, err := p.rs.BeginWrite(ctx)
	if err != nil {
		return err
	}
	defer w.Release()
	if err := p.rs.Pool.Outlived(h.Started); err != nil {
		return err
	}
	r, err := ballot.Fetch(ctx, p.rs, h)
	switch {
	case err != nil && p.rs.Garbled(ctx, h, ballot): // it can only be given up
	case err != nil:
		return err
	case !settled:
		return w.PassOn(ctx, h.Dir, r) // no marker leads repair to it
	default:
		proposal, err := format.ParseProposal(p.rs.Pool.Keyring, r)
		if err != nil {
			return err
		}
		if pending, err := p.finish(ctx, ballot.Head, proposal); err != nil || pending {
			return err
		}
	}
	// A revision outranks this ballot and no later one.
	done := p.stamped(ballot.Stamp, format.KindDeleted)
	done.Revision++
	key, _ := h.Dir.Spelled()
	_, err = w.Commit(ctx, done, format.RecordBody{Key: key})
	return err
}

// Finish commits what a dead writer may have proposed for a key, in a pack or otherwise.
func (p *Proposer) Finish(ctx context.Context, d format.Dir) error {
	ballot, proposal, err := p.readAccepted(ctx, d.AcceptedKey().Dir())
	if err == nil && proposal != nil {
		_, err = p.finish(ctx, ballot, proposal)
	}
	if err != nil {
		return err
	}
	return p.Packs.Reserve(ctx, d)
}

// finish tries one ballot if a proposal is still to be committed. A rival that outbids it takes over.
func (p *Proposer) finish(ctx context.Context, accepted format.Head, proposal *format.Proposal) (pending bool, err error) {
	current, err := p.readSettled(ctx, proposal.Dir)
	if err != nil || !proposal.Follows(current.Stamp) {
		return false, err
	}
	c := &contest{Proposer: p, dir: proposal.Dir}
	c.outbid(accepted)
	if err = c.round(ctx); errors.Is(err, errOutbid) {
		err = nil
	}
	return c.lost != proposal.Head, err
}
