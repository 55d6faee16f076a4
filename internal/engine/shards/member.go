package shards

import (
	"context"

	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// A Place is where one position's shards are kept. It is safe for concurrent use.
type Place interface {
	// String names it in errors.
	String() string
	// Bucket is called for each request, so that new keys take effect at once.
	Bucket() member.Bucket
	// Root is the data directory in the bucket, and ends in a slash. A shard is at Root() + Segment.Path.
	Root() string
}

// A Member is a place whose health is tracked. None of these methods makes a request or blocks.
// The marks only steer the choice of members, and it is for the implementation to lift them.
type Member interface {
	Place
	// Health is the best guess just now.
	Health() Health
	// MarkSlow says that a read went around the member, having waited for it.
	MarkSlow()
	// MarkDown says that the member has failed again and again, or was given up on.
	MarkDown()
	// Observe is told the outcome, which may be nil, of an upload made under ctx. It should
	// mark the member down, unless fault.IsAnswer(err) holds or ctx has ended.
	Observe(ctx context.Context, err error)
}

// Health decides how gladly a member is read. The zero value is a member with nothing wrong.
type Health struct {
	// A Slow member is decoded around if that is possible. One that is Down is
	// a last resort, is not asked twice, and is hardly waited for by a write.
	Slow, Down bool
	Contents   Contents
	// Of members that would do equally well to decode from, those with the least Distance are read.
	Distance int
}

// Contents is what a member is believed to hold.
type Contents int

const (
	// Complete members have the shards that were written, bar those that a Segment says they lack.
	Complete Contents = iota
	// Refilling members are in service and may lack any shard. They are read like slow ones.
	Refilling
	// Absent members are not in service: wiped, or not yet heard from. They are a last resort.
	Absent
	// Foreign members hold another pool or position. They are never read.
	Foreign
)

func (h Health) inService() bool { return h.Contents == Complete || h.Contents == Refilling }

// Members are those of a layout at one moment. The slices are kept, and must not be changed afterwards.
type Members struct {
	// Current is by position. It lacks those that a reshape has vacated.
	Current []Member
	// Former has, by position, the places that held it before, the latest first. It may be nil.
	// They are read only when the current members are not enough, and never written.
	Former map[int][]Place
}

// at returns one that is never read for a position that has none.
func (m Members) at(position int) Member {
	if position >= len(m.Current) || m.Current[position] == nil {
		return vacancy{}
	}
	return m.Current[position]
}

type vacancy struct{ Member }

func (vacancy) Health() Health { return Health{Contents: Foreign} }

// A formerMember is a former place as one reader sees it. Nobody else tracks its health.
type formerMember struct {
	Place
	down bool
}

func (m *formerMember) Health() Health { return Health{Down: m.down, Contents: Absent} }

func (m *formerMember) MarkSlow() {}

func (m *formerMember) MarkDown() { m.down = true }

func (m *formerMember) Observe(context.Context, error) {}
