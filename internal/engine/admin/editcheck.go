package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// An edit must leave every blob decodable from the members that stay. There are three kinds of blob.
//
//  1. Those in the view that is checked: a member that passes an audit has its shard, unless the blob's row says otherwise.
//  2. Those committed between that view and the edit's entry: the command names members that stay and can decode
//     by themselves, and the leader refuses it if one of those has missed a blob since, or a temporary layout has come to
//     rely on one that leaves. The check then starts again.
//  3. Those committed later: the leader counts no shard on a member that has been replaced since the blob was begun.

// checkEdit refuses an edit that endangers data. It returns the members that it makes, and its command.
func (c *change) checkEdit(ctx context.Context) (*members.Set, *state.Reconfigure, error) {
	v := c.found.view
	var moved format.Positions
	c.replaced, moved, c.added = changes(v.Descriptor(), c.next)
	if err := c.checkMoved(moved); err != nil {
		return nil, nil, err
	}
	next, err := c.Pool.Set(successor(c.next))
	if err != nil {
		return nil, nil, err
	}
	command := &state.Reconfigure{
		Expect: v.Checkpoint.Epoch, Descriptor: next.Descriptor.Encode(), Replaced: c.leaving().List(), Checked: v.At,
		Codes: c.next.OpenCodes(), Reshapes: isReshaped(v.Descriptor(), c.next),
	}
	if command.Reshapes {
		err = c.checkReshape(ctx, next)
	}
	if c.next.Target == v.Descriptor().Target {
		// They lengthen a code that has blobs.
		command.Replaced = c.leaving().Or(c.added).List()
	}
	if err == nil && !c.leaving().Empty() {
		err = c.checkLeaving(ctx, command)
	}
	return next, command, err
}

// checkLeaving tells the command on whom it relies, and who can be drained.
func (c *change) checkLeaving(ctx context.Context, command *state.Reconfigure) error {
	staying := c.found.filled().Without(c.leaving())
	if err := c.checkStaying(staying); err != nil {
		return err
	}
	if err := c.requireVacant(ctx, c.replaced); err != nil {
		return err
	}
	// The rows come first: the operator repeats an edit that is refused, and an audit is dear.
	if err := c.requireDecodable(ctx, staying); err != nil {
		return err
	}
	sound, err := c.audit(ctx, staying.Or(c.found.filled().And(c.replaced)))
	command.Drained, sound = sound.And(c.replaced), sound.And(staying)
	if err != nil || c.edit.AcceptLoss {
		return err
	}
	if !c.found.decodes(sound) {
		return fmt.Errorf("%w: it relies on %s, which does not list all its shards; let repair finish before the edit, "+
			"or give up what is lost with \"lrcpool repair --accept-loss\"", ErrUnsafeEdit, c.found.set().At(staying.Without(sound))[0])
	}
	if err := c.requireDecodable(ctx, sound); err != nil {
		return err
	}
	command.Relied, err = c.mostReliable(ctx, sound)
	return err
}

func (c *change) checkStaying(staying format.Positions) error {
	set := c.found.set()
	decodes, agrees := c.found.decodes(staying), c.hasQuorum() || c.edit.AcceptLoss
	switch {
	case decodes && agrees:
		return nil
	case !c.distrusted.Empty():
		return fmt.Errorf("%w: the %d sound members on other backends are too few to check that the new endpoint is up to date; "+
			"bring the rest back first, or replace those that are lost for good", ErrUnsafeEdit, staying.Count())
	case !decodes:
		return fmt.Errorf("%w: it would leave %d healthy members of %d, too few to read every object; "+
			"bring lost members back or let repair finish, and change fewer at a time", ErrUnsafeEdit, staying.Count(), len(set.Members))
	}
	return fmt.Errorf("%w: it takes %d of the present members to agree on it; bring some back, "+
		"or if they are lost for good make the edit with \"lrcpool repair --accept-loss\"", ErrUnsafeEdit, set.Quorum())
}

// audit returns the members that list all their shards. It has those that lack some refilled, whatever becomes of the edit.
func (c *change) audit(ctx context.Context, among format.Positions) (format.Positions, error) {
	sound, losers, err := auditAll(ctx, c.inForce, c.found.view, c.found.set(), among)
	if !losers.Empty() && c.hasQuorum() {
		_, _ = c.inForce.Submit(ctx, refills(c.found.fills, losers)...) // else a sample or a scrub finds them
	}
	return sound, err
}

func (c *change) requireVacant(ctx context.Context, positions format.Positions) error {
	for _, position := range positions.List() {
		m := c.next.Member(position)
		if err := c.checkVacant(ctx, *m); err != nil {
			return fmt.Errorf("%w: %s cannot be used: %w", ErrUnsafeEdit, m.Location, err)
		}
	}
	return nil
}

func (c *change) checkVacant(ctx context.Context, m format.Member) error {
	bucket := c.Pool.Connect(m.Location)
	control, err := members.ListControl(ctx, bucket)
	if errors.Is(err, member.ErrNoBucket) {
		return nil // Join makes it
	}
	if err != nil {
		return err
	}
	if reason := control.Foreignness(c.ID(), m.Position); reason != "" {
		return fmt.Errorf("%s; name an empty bucket or prefix", reason)
	}
	// A spare behind the same quota would be no better than the member.
	found := probeBucket(ctx, bucket, format.DataDir(c.ID(), m.Position))
	if found.writeErr != nil {
		return fmt.Errorf("it refuses writes: %s", member.Words(found.writeErr))
	}
	if found.lagging {
		return fault.ErrLagging
	}
	return nil
}

// requireDecodable refuses if a blob may need the members that leave. One in the trash is not among the defective.
func (c *change) requireDecodable(ctx context.Context, staying format.Positions) error {
	if c.edit.AcceptLoss {
		return nil
	}
	set := c.found.set()
	empty := c.found.where(func(r *report) bool { return r.status.Empty() }).Without(c.distrusted)
	// Most blobs share a few patterns, and each verdict takes some algebra.
	harmless := map[[2]pattern]bool{}
	for b, err := range c.found.view.Defective(ctx) {
		if err != nil {
			return err
		}
		kind := [2]pattern{{b.Layout, b.Lacking}, {b.Layout, b.Damaged}}
		if b.Lost || harmless[kind] {
			continue
		}
		// A blob that is beyond repair already does not hold the others hostage. Damage does not show that, since it may be to one block.
		possible := set.Holders(b.Layout).Without(b.Lacking).Without(empty)
		atStake := !possible.And(c.leaving()).Empty() && set.Decodes(b.Layout, possible)
		if atStake && !set.Decodes(b.Layout, staying.Without(b.Defective())) {
			return c.endangered(ctx, b)
		}
		harmless[kind] = true
	}
	return nil
}

func (c *change) endangered(ctx context.Context, b *state.Blob) error {
	name := "blob " + b.ID.String()
	for key, err := range c.found.view.Holders(ctx, b.ID) {
		if err == nil {
			name = key.String()
		}
		break
	}
	return fmt.Errorf("%w: %q is incomplete, and may need the members that would leave; bring them back and let repair finish, "+
		"delete it, or give up such objects with \"lrcpool repair --accept-loss\"", ErrUnsafeEdit, name)
}

// mostReliable returns just enough members to decode, and prefers those that have not missed
// a blob for longest. With all of them, one slow member of a busy pool would keep every edit out.
func (c *change) mostReliable(ctx context.Context, staying format.Positions) (chosen format.Positions, _ error) {
	misses, err := c.found.view.Misses(ctx)
	if err != nil {
		return chosen, err
	}
	order := slices.SortedStableFunc(slices.Values(staying.List()), func(a, b int) int { return cmp.Compare(misses[a], misses[b]) })
	for _, position := range order {
		chosen.Add(position)
		if decodesOpen(c.found.set(), chosen) {
			break
		}
	}
	return chosen, nil
}

// decodesOpen includes the codes that have no blob just now, since a slow writer may yet add one.
func decodesOpen(set *members.Set, among format.Positions) bool {
	for id := range set.Descriptor.OpenCodes() {
		if !set.Decodes(format.LayoutID{Code: id}, among) {
			return false
		}
	}
	return true
}
