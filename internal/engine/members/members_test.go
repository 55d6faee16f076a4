package members_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine"
	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
	et "github.com/lrcpool/lrcpool/internal/testkit/enginetest"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
)

func play(t *testing.T, test func(*testing.T, *et.Pool, *members.Pool, []*members.Member)) {
	et.Play(t, locals3.ThreeSite(), true, func(t *testing.T, p *et.Pool) {
		reach := p.Start(engine.Options{}).Pool
		test(t, p, reach, reach.Newest().Members)
	})
}

func TestEveryQuorumMeetsEveryOtherAndSurvivesTheCodesLosses(t *testing.T) {
	for _, test := range []struct {
		code         coder.Params
		quorum, read int
	}{
		{locals3.ThreeSite(), 8, 7},
		{coder.Params{R: 2, Delta: 2, K: 4, N: 6}, 4, 3},
		{coder.Params{R: 2, Delta: 2, K: 2, N: 6}, 5, 2},
	} {
		set := &members.Set{Target: &members.Layout{Code: fn.Must(coder.New(fn.Must(coder.Resolve(test.code))))}, Members: make([]*members.Member, test.code.N)}
		if set.Quorum() != test.quorum || set.ReadQuorum() != test.read {
			t.Errorf("%+v has the quorums %d and %d", test.code, set.Quorum(), set.ReadQuorum())
		}
	}
}

func TestAChangeOfMembersNeedsAQuorumOfBothSets(t *testing.T) {
	play(t, func(t *testing.T, p *et.Pool, reach *members.Pool, old []*members.Member) {
		d := *p.Descriptor
		d.Epoch, d.Members = 2, append([]format.Member(nil), d.Members...)
		for position := range 5 {
			d.Members[position].Since = 2
		}
		next, err := reach.Set(&d)
		et.Must(t, err)
		both := members.Voters{reach.Newest(), next}
		if quorum := both.Quorum(); quorum.Met(old[:8]) || quorum.Met(next.Members[:8]) || !quorum.Met(old[6:]) || len(both.Members()) != 19 {
			t.Error("a quorum of one set is enough, or one of both is not")
		}
	})
}

func TestOnlyAMemberInOneTermCounts(t *testing.T) {
	play(t, func(t *testing.T, p *et.Pool, reach *members.Pool, all []*members.Member) {
		check := func() members.Status { return reach.Check(t.Context(), all[0]) }
		before := check()
		same := check()
		p.Member(0).Remove("")
		wiped := check()
		term := p.Join(0)
		joined := check()
		p.MarkWitness(0, term)
		refilled := check()
		if !same.Continues(before) || !wiped.Empty() || !joined.Joined() || joined.Witness || !refilled.Witness || refilled.Continues(before) {
			t.Errorf("the statuses are %+v", []members.Status{same, wiped, joined, refilled})
		}
		p.Member(0).Write(memory.File{Name: format.ControlDir + "promise.ffffffffffffffff.0000000000000000.00000000000000000000000000000000"})
		if forged := check(); len(forged.Ballots) > 0 {
			t.Errorf("a member has made up the ballot %s", forged.Highest())
		}
	})
}

func TestGatherAsksFewAndGoesAroundThoseThatFailOrHang(t *testing.T) {
	play(t, func(t *testing.T, _ *et.Pool, _ *members.Pool, all []*members.Member) {
		var asked atomic.Int64
		ask := func(ctx context.Context, m *members.Member) (int, error) {
			asked.Add(1)
			switch m.Position {
			case 0:
				return 0, fault.ErrNotCounted
			case 1:
				<-ctx.Done()
				return 0, ctx.Err()
			}
			return m.Position, nil
		}
		answers, err := members.Gather(t.Context(), all, members.Any(3), time.Second, ask)
		if err != nil || len(answers) != 3 || asked.Load() != 5 || !all[1].Slow() || all[0].Down() {
			t.Errorf("%d were asked for %v and %v", asked.Load(), answers, err)
		}
		if _, err := members.Gather(t.Context(), all[:3], members.Any(3), time.Second, ask); !errors.Is(err, fault.ErrUnavailable) {
			t.Errorf("too few candidates give %v", err)
		}
	})
}

func TestOneWrongClockDoesNotMoveThePoolsTime(t *testing.T) {
	const month = 30 * 24 * time.Hour
	for name, test := range map[string]struct {
		own, want time.Duration
		wrong     int
	}{
		"the process's":  {own: month},
		"a site's":       {wrong: 5},
		"most members'":  {wrong: 9, want: month},
		"all the clocks": {own: month, wrong: 14, want: month},
	} {
		et.Play(t, locals3.ThreeSite(), false, func(t *testing.T, p *et.Pool) {
			reach := p.Start(engine.Options{Members: members.Options{Now: func() time.Time { return time.Now().Add(test.own) }}}).Pool
			for position := range test.wrong {
				p.Member(position).SetClock(month)
			}
			reach.Now() // this vote, in which no member has a say, must not stand
			reach.Refresh(t.Context(), reach.Newest().Members, members.Any(14), 0)
			if off := reach.Now().Sub(time.Now().Add(test.want)).Abs(); off > 3*time.Second {
				t.Errorf("with %s wrong the time is off by %s", name, off)
			}
		})
	}
}

func TestAClockThatLeaptIsSettledThoughFewMembersHadToldTheTime(t *testing.T) {
	et.Play(t, locals3.ThreeSite(), false, func(t *testing.T, p *et.Pool) {
		var leap atomic.Int64
		now := func() time.Time { return time.Now().Add(time.Duration(leap.Load())) }
		reach := p.Start(engine.Options{Members: members.Options{Now: now}}).Pool
		all := reach.Newest().Members
		reach.CheckAll(t.Context(), all[:6])
		leap.Store(int64(48 * time.Hour))
		reach.CheckAll(t.Context(), all[6:10])
		et.Must(t, reach.SettleClock(t.Context()))
		if off := time.Until(reach.Now()); off.Abs() > time.Minute {
			t.Errorf("the pool's time is %s ahead", off)
		}
	})
}

func TestAClockThatIsOutvotedDoesNotSideWithAWrongMember(t *testing.T) {
	et.Play(t, locals3.ThreeSite(), false, func(t *testing.T, p *et.Pool) {
		ahead := func() time.Time { return time.Now().Add(48 * time.Hour) }
		reach := p.Start(engine.Options{Members: members.Options{Now: ahead}}).Pool
		p.Member(0).SetClock(time.Hour)
		reach.CheckAll(t.Context(), reach.Newest().Members[:3])
		if off := time.Until(reach.Now()); off.Abs() > time.Minute {
			t.Errorf("the pool's time is %s ahead", off)
		}
	})
}
