//go:build simulator

package log_test

import (
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/test/simulator/sim"
)

// These histories are about members that come and go.
const (
	wipedInTakeover  = "a member takes a ballot, and is wiped before it is listed"
	refilledInAppend = "a member takes an entry, and is wiped and refilled before the rest do"
	refilledForRead  = "the only member that could tell a leader of its rival is wiped and refilled"
	replacedMeet     = "a process reaches only replaced members and a few others"
	floorOvertakes   = "the floor overtakes a slow upload"
	refillOvertakes  = "a refill overtakes a slow upload"
	spareOvertakes   = "a replacement overtakes a slow upload"
	membersFull      = "every member is full"
)

// hinge is the last member of the first quorum. With those that follow, it makes a read quorum.
func (s scene) hinge() int { return s.order[s.q-1] }

func (s scene) wipeInTakeover() {
	first := s.leader("first")
	s.infect(first, s.order[s.q:], sim.Fails)
	s.Require(first, s.key, "put inline")
	second := s.start("second")
	s.infect(second, s.order[:s.N-s.q], refusesBallots)
	isBallot := func(at pool.Location, name string) bool {
		return at == s.Location(s.hinge()) && strings.HasPrefix(name, ballotPrefix)
	}
	s.on(second, isBallot, func() {
		s.Wound([]int{s.hinge()})
		s.Member(s.hinge()).Remove("")
	})
	s.try(second, "delete", "get")
}

func (s scene) refillInAppend() {
	leader, refiller, reader := s.leader("leader"), s.start("refiller"), s.start("reader")
	s.infect(leader, s.order[:s.q-1], slowToAppend)
	s.infect(leader, s.order[s.q:], sim.Fails)
	taken := s.on(leader, s.isEntry, func() {})
	appended := s.Act(leader, s.key, "put inline")
	taken()
	s.Wipe([]int{s.hinge()})
	s.refill(refiller, s.hinge())
	<-appended
	s.infect(reader, s.order[:s.q-1], sim.Fails)
	s.Require(reader, s.key, "get")
}

func (s scene) refillBeforeRead() {
	deposed, rival := s.leader("deposed"), s.start("rival")
	s.infect(rival, s.order[s.q:], sim.Fails)
	s.Require(rival, s.key, "put inline")
	s.Wipe([]int{s.hinge()})
	s.refill(s.start("refiller"), s.hinge())
	s.infect(deposed, s.order[:s.q-1], sim.Fails)
	s.try(deposed, "get")
}

// meetReplaced gives the editor a quorum of the new members, and the outsider one of the old that does not meet it.
func (s scene) meetReplaced() {
	count := min(s.D-1, s.q-1, 2*s.q-s.N+s.Random.IntN(4))
	leaving, kept := s.order[:count], s.order[count:s.q]
	editor, outsider := s.leader("editor"), s.start("outsider")
	s.infect(outsider, kept, sim.Fails)
	if sim.Chance(s.Random, 50) {
		isSpare := func(at pool.Location, _ string) bool { return !slices.Contains(s.head.inForce.newest().members(), at) }
		s.on(editor, isSpare, func() { s.Infect(editor, slices.Concat(leaving, s.order[s.q:]), sim.RefusesCommits) })
	}
	_ = s.Replace(editor, leaving) // logged
	s.try(editor, "put inline")
	s.try(outsider, "get", "put inline", "get")
	s.try(editor, "get")
}

func (s scene) overtake(meanwhile func()) {
	writer := s.leader("gateway")
	s.PutSlowly(writer, s.key, meanwhile)
	s.Require(writer, s.key, "get")
}

// overtakeByFloor takes long enough for the upload's first blob to be trashed, deleted and forgotten.
func (s scene) overtakeByFloor() { s.overtake(func() { s.collectOver(3 + s.Random.IntN(3)) }) }

func (s scene) overtakeByRefill() {
	s.overtake(func() {
		s.Wipe(s.order[:1])
		s.run("fixer", s.Repair)
	})
	s.requireWhole()
}

func (s scene) overtakeBySpare() {
	s.overtake(func() {
		s.must("the replacement", s.Replace(s.start("editor"), s.order[:1]))
		s.run("fixer", s.Repair)
	})
	s.requireWhole()
}

// requireWhole has the pool recover, after which every member must have all that the state needs.
func (s scene) requireWhole() {
	s.Recover()
	var missing string
	s.Locked(func() { missing = s.missing() })
	s.require(missing == "", "the pool is called healthy, but %s", missing)
}

func (s scene) fillMembers() {
	gateway := s.leader("gateway")
	s.PutSlowly(gateway, s.key, func() {})
	time.Sleep(time.Minute)
	s.Locked(func() {
		for position := range s.N {
			s.SetCapacity(position, s.Used(s.Location(position)))
		}
	})
	// The deletion comes from a process that must first take over, or from the leader.
	deleter := sim.Pick(s.Random, gateway, s.start("gateway"))
	s.try(gateway, sim.Pick(s.Random, "get", "put shards", "put inline"))
	s.Require(deleter, s.key, "delete", "get")
	grace := deleter.Config().Grace
	time.Sleep(grace)
	s.collectOver(1)
	s.Require(gateway, s.key, "put shards", "get")
}
