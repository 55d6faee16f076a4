package register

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

// reportLacking tells repair about members that lack a record whose writer is long done.
func (rs *Registers) reportLacking(d format.Dir, top latest) {
	if top.age <= CommitTimeout {
		return
	}
	for _, n := range top.lacking {
		rs.ReportDamage(n, d, top.Head, func(ctx context.Context) bool {
			first, err := rs.firstRecord(ctx, n, d)
			return err == nil && top.NewerThan(first.Head)
		})
	}
}

// A Value is the value of a register.
type Value struct {
	// head is the zero value if the key has no record.
	format.Head
	// Record is nil if there is none, or if no copy of it can be read.
	Record *format.Record
	// Unsettled: the record could not be brought to a write quorum.
	Unsettled bool
	// doubtful: a write quorum answers, but the version cannot be decoded and so
	// cannot be settled. The next read may find its predecessor.
	doubtful bool
}

// Read returns the key's current record. It first makes sure that a write
// quorum holds it, so that no later read can return an older one.
func (rs *Registers) Read(ctx context.Context, d format.Dir) (Value, error) {
	return rs.ReadAhead(ctx, d, func(format.Head) {})
}

// ReadAhead is Read. It lists the key, and then checks the witnesses while it fetches the
// record. Before that it tells probable what was listed, which must not wait.
func (rs *Registers) ReadAhead(ctx context.Context, d format.Dir, probable func(format.Head)) (Value, error) {
	return quorum.InEpoch(ctx, rs.Pool, func(v *quorum.View) (Value, error) {
		w := rs.newWrite(v)
		defer w.Release()
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		var likely latest
		var early func() (copies, error)
		top, err := rs.findLatest(ctx, v, d, func(guess latest) {
			if probable(guess.Head); guess.Kind != 0 && !rs.settled.Contains(string(d)+guess.Name()) {
				likely, early = guess, fn.Meanwhile(func() (copies, error) { return rs.fetchFromOthers(ctx, w, d, guess) })
			}
		})
		if err != nil || len(top.holders) == 0 {
			return Value{}, err
		}
		if r, ok := rs.settled.Get(string(d) + top.Name()); ok {
			rs.reportLacking(d, top)
			return Value{Head: r.Head, Record: r}, nil
		}
		fetch := func() (copies, error) { return rs.fetchFromOthers(ctx, w, d, top) }
		if likely.Head == top.Head && quorum.PositionsOf(likely.holders) == quorum.PositionsOf(top.holders) {
			fetch, top.listed = early, top.listed.Earlier(likely.listed)
		}
		if r, err := rs.settle(ctx, w, d, top, fetch); err == nil || errors.Is(err, errNobodyElse) {
			return Value{Head: r.Head, Record: r, Unsettled: err != nil}, nil
		}
		return rs.readThoroughly(ctx, v, d)
	})
}

// ErrUnreadable is a key that is live, and has no good copy of its record in reach.
var ErrUnreadable = errors.New("no copy of its record can be read")

// Require is for callers who need the body of k's record. missing is their error for a key that is absent or deleted.
func (r Value) Require(k format.Key, missing error) error {
	switch {
	case !r.Live():
		return missing
	case r.Record == nil:
		return fmt.Errorf("%w: %s: %w", quorum.ErrUnavailable, k, ErrUnreadable)
	case r.doubtful:
		return fmt.Errorf("%w: too few shards of the newest version of %s are within reach", quorum.ErrUnavailable, k)
	}
	return nil
}

// errNobodyElse comes with a record that a whole read quorum holds, when too few
// other members are within reach to make a write quorum.
var errNobodyElse = errors.New("too few other members are within reach")

// copies are what the members that were not listed said of a record.
type copies struct {
	found, denied []quorum.Outcome[*format.Record]
}

// fetchFromOthers both gets a record's body and counts its holders, up to a write quorum.
func (rs *Registers) fetchFromOthers(ctx context.Context, w *Write, d format.Dir, top latest) (c copies, err error) {
	others := quorum.Among(quorum.Preferred(w.members()), w.view.All().Without(quorum.PositionsOf(top.holders)))
	denials := make(chan quorum.Outcome[*format.Record], len(others))
	c.found, err = quorum.Gather(ctx, rs.Pool, others, quorum.Demand{Need: rs.Pool.WriteQuorum - len(top.holders), Optional: true}, func(ctx context.Context, n *quorum.Member) (*format.Record, error) {
		r, err := rs.fetchCopy(ctx, n, d, top.Head)
		if err != nil && quorum.IsAnswer(err) {
			denials <- quorum.Outcome[*format.Record]{Member: n, Err: err}
		}
		return r, err
	})
	for len(denials) > 0 {
		c.denied = append(c.denied, <-denials)
	}
	return c, err
}

// settle is the usual end of a read, and keeps invariant 3: it returns a record
// without an error only if a write quorum has held it. Either it finds that so,
// or it makes it so; and it never makes it so for a version that cannot be decoded.
func (rs *Registers) settle(ctx context.Context, w *Write, d format.Dir, top latest, fetch func() (copies, error)) (*format.Record, error) {
	c, err := fetch()
	holders := slices.Concat(top.holders, quorum.Succeeded(c.found))
	if err != nil {
		return rs.spread(ctx, w, d, top.Head, holders, len(top.lacking)+len(c.denied) == 0)
	}
	// Each holder was seen to have it since then: by its check, or by giving its copy.
	if !rs.Pool.WithinFence(top.listed) {
		if _, err := w.confirm(ctx, w.among(quorum.PositionsOf(holders))); err != nil {
			return nil, err
		}
	}
	for _, denial := range c.denied {
		if errors.Is(denial.Err, member.ErrNotFound) {
			top.lacking = append(top.lacking, denial.Member)
		}
	}
	rs.reportLacking(d, top)
	rs.rememberSettled(d, c.found[0].Value)
	return c.found[0].Value, nil
}

// spread brings a record from its holders to a write quorum. undisputed says that no member has denied having it.
func (rs *Registers) spread(ctx context.Context, w *Write, d format.Dir, h format.Head, holders []*quorum.Member, undisputed bool) (*format.Record, error) {
	r, err := rs.fetch(ctx, holders, d, h)
	if err != nil {
		return nil, err
	}
	// The others were hardly waited for if they were believed to be down, and they may be back.
	others := w.view.At(w.view.All().Without(quorum.PositionsOf(holders)))
	if undisputed && len(holders)+rs.Pool.InService(ctx, others, quorum.LongWait*rs.Pool.HedgeDelay()) < rs.Pool.WriteQuorum {
		return r, cmp.Or(ctx.Err(), errNobodyElse)
	}
	if len(r.Segments) > 0 {
		whole, err := quorum.Gather(ctx, rs.Pool, quorum.Preferred(w.members()), quorum.Demand{Need: rs.Pool.WriteQuorum, Optional: true}, func(ctx context.Context, n *quorum.Member) (struct{}, error) {
			return struct{}{}, rs.Shards.RequireShards(ctx, n, r.ShardDir(), r.Segments)
		})
		if err != nil && !rs.Pool.Code.Recoverable(quorum.PositionsOf(quorum.Succeeded(whole)).List()) {
			return nil, err
		}
	}
	return r, w.writeBack(ctx, d, r, quorum.PositionsOf(holders))
}

// readThoroughly asks every member, for when the newest record is on too few
// of them and may not be decodable.
func (rs *Registers) readThoroughly(ctx context.Context, v *quorum.View, d format.Dir) (Value, error) {
	h, err := rs.SurveyKey(ctx, v, d)
	if err != nil {
		return Value{}, err
	}
	w := rs.newWrite(v) // the survey has brought every member's status up to date
	defer w.Release()
	w.started, w.exposed = h.Started, h.Started
	chosen, err := rs.Choose(ctx, h)
	if err != nil || chosen == nil {
		return Value{}, err
	}
	result := Value{Head: chosen.Head, Unsettled: true}
	if result.Record, err = chosen.Fetch(ctx, rs, h); errors.Is(err, format.ErrFormat) {
		return Value{}, err
	}
	spreadable := chosen.Decodable || chosen.Holders.Count() >= rs.Pool.WriteQuorum
	result.doubtful = !spreadable && h.Answered.Count() >= rs.Pool.WriteQuorum
	if result.Record != nil && spreadable && h.Answered.Count() >= rs.Pool.WriteQuorum {
		result.Unsettled = w.writeBack(ctx, d, result.Record, h.unchanged(w, chosen.Holders)) != nil
	}
	return result, ctx.Err()
}
