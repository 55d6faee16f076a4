package admin

import (
	"errors"

	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// State is a member's health, by cause.
type State string

// The states of a member.
const (
	// StateHealthy members hold the whole log and every shard.
	StateHealthy State = "Healthy"
	// StateBehind members missed some writes, or have known damage. A catch-up repairs them.
	StateBehind State = "Behind"
	// StateRebuilding members take writes, but are still being refilled.
	StateRebuilding State = "Rebuilding"
	// StateWiped members have a bucket with nothing of this pool in it.
	StateWiped              State = "Wiped"
	StateBucketMissing      State = "BucketMissing"
	StateCredentialsRefused State = "CredentialsRefused"
	StateUnreachable        State = "Unreachable"
	// StateForeign members hold another pool or position. They are never touched.
	StateForeign State = "Foreign"
	// StateReadOnly members refuse writes, as when they are full.
	StateReadOnly State = "ReadOnly"
	// StateUnreadable members list what they will not serve, as when it is archived.
	StateUnreadable State = "Unreadable"
	// StateLagging members have listings that lag behind their writes, and are no witnesses.
	StateLagging State = "Lagging"
)

// Empty reports whether the member answers and holds nothing.
func (s State) Empty() bool { return s == StateWiped || s == StateBucketMissing }

// Impaired reports whether the member is in service and fails at part of it, which no repair cures.
func (s State) Impaired() bool {
	return s == StateReadOnly || s == StateUnreadable || s == StateLagging
}

// MemberHealth is one member's state.
type MemberHealth struct {
	Position int
	pool.Slot
	State  State
	Detail string
	// Leaving is set for one that only the earlier layouts of a reshape have.
	Leaving bool
}

// Describe gives a member's state as a check found it. Only the log knows of shards, so any witness is healthy here.
func Describe(position int, slot pool.Slot, status members.Status) MemberHealth {
	state, detail := stateOf(status)
	return MemberHealth{Position: position, Slot: slot, State: state, Detail: detail}
}

// DescribeOld is Describe for all the members of a pool that has yet to be imported, as they were last checked.
func DescribeOld(set *members.Set) []MemberHealth {
	return fn.Map(set.Members, func(m *members.Member) MemberHealth {
		status := m.Status()
		// The older formats gave no witness mark to a member that was complete from the start.
		status.Witness = status.Witness || status.Control.Reached(format.LevelComplete, status.Terms...)
		return Describe(m.Position, m.Slot, status)
	})
}

func stateOf(status members.Status) (_ State, detail string) {
	switch {
	case errors.Is(status.Err, member.ErrNoBucket):
		return StateBucketMissing, "the bucket does not exist"
	case errors.Is(status.Err, member.ErrRefused):
		return StateCredentialsRefused, status.Err.Error()
	case status.Err != nil:
		return StateUnreachable, status.Err.Error()
	case status.Foreign != "":
		return StateForeign, status.Foreign
	case !status.Joined():
		return StateWiped, "it holds nothing of this pool"
	case status.Lagging:
		return StateLagging, fault.ErrLagging.Error()
	case !status.Witness:
		return StateRebuilding, "the log and the shards are being refilled"
	}
	return StateHealthy, ""
}
