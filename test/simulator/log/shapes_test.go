//go:build simulator

package log_test

import (
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/jobs/repair"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/test/simulator/sim"
)

// These histories are about layouts.
const (
	drainMeetsLoss   = "a member is being drained, and it, its successor or d-1 others are wiped"
	parityStandsIn   = "a write takes a single parity, and one of its members is wiped"
	trashKeepsCode   = "a bucket is deleted, the pool moves to new members, and the bucket is restored"
	targetLacksOne   = "a member of the new shape is away while blobs are to move"
	quorumResized    = "a reshape keeps the members, and an outsider has a quorum only of the old size"
	reshapeOvertakes = "a whole reshape overtakes a slow upload"
	backupsSpanMove  = "all members are restored from backups of before and after a reshape's moves"
	tableOutlives    = "a table is begun before a reshape ends, and named after it"
)

func (s scene) drainUnderLoss() {
	s.Require(s.leader("writer"), s.key, "put shards")
	s.requireWhole()
	predecessor := s.Member(s.order[0])
	s.must("the replacement", s.Replace(s.start("editor"), s.order[:1]))
	time.Sleep(2 * time.Minute)
	s.Locked(func() { s.Whole = false })
	tolerance := s.Probe(s.start("status")).Tolerance
	s.require(tolerance >= s.D-1, "a drain lowers the tolerance from %d to %d", s.D-1, tolerance)
	switch s.Random.IntN(3) {
	case 0:
		predecessor.Remove("")
	case 1:
		s.Wipe(s.order[:1])
	default:
		s.Wipe(s.order[1:s.D])
	}
	s.CheckTolerance()
	s.Require(s.start("reader"), s.key, "get")
	s.requireWhole()
}

func (s scene) writeByParity() {
	target := s.Shape.Codes[0].Members
	away := len(target) - s.Quorums.Shards + 1
	if len(target)-away < max(3, quorumsOf(len(target), s.Code.D()).Commit) {
		return
	}
	order := slices.DeleteFunc(slices.Clone(s.order), func(position int) bool { return !slices.Contains(target, s.Location(position)) })
	writer := s.leader("gateway")
	s.infect(writer, order[:away], sim.Fails)
	// It must first learn that they are away.
	s.try(writer, "put shards", "put shards", "put shards")
	time.Sleep(time.Second)
	s.Require(writer, s.key, "put shards")
	// With the log on every member, only the blob's layout bounds the tolerance.
	mender := repair.New(s.start("mender").Instance.(instance).Admin, repair.Options{PendingOnly: true})
	s.must("starting a repair", mender.Start(s.Ctx))
	s.must("mending the log", mender.MendFiles(s.Ctx))
	s.CheckTolerance()
	s.Wipe(order[away : away+1])
	s.CheckTolerance()
	s.Require(s.start("reader"), s.key, "get")
	s.requireWhole()
}

// editShape ends with other positions than it began with.
func (s scene) editShape(code coder.Params, kept int) {
	s.Locked(func() {
		s.Reshapes = true
		s.Wish(code, kept)
	})
	s.must("the edit", s.EditShape(s.start("editor")))
}

// nineMembers can write without three.
var nineMembers = coder.Params{R: 2, Delta: 2, K: 4, N: 9}

func (s scene) restoreAfterReshape() {
	gateway := s.start("gateway")
	then := s.fill(gateway, plainBucket)
	s.must("deleting", s.raze(gateway, plainBucket, s.model()))
	s.editShape(sixMembers, 0)
	s.run("reshaper", s.Reshape)
	s.CheckTolerance()
	s.must("a restore", s.restore(s.start("restorer"), plainBucket, "", then))
	s.requireWhole()
	s.EndReshape()
	s.readOwnBuckets()
}

func (s scene) moveWithoutOne() {
	s.Require(s.leader("writer"), s.key, "put shards")
	s.editShape(nineMembers, 0)
	reshaper := s.start("reshaper")
	s.infect(reshaper, []int{s.PositionOf(s.Shape.Codes[0].Members[0])}, sim.Fails)
	_ = s.Reshape(reshaper, sim.JobOptions{}) // the oracle judges what it does
	s.CheckTolerance()
	s.Require(reshaper, s.key, "get")
}

func (s scene) resizeQuorum() {
	editor, outsider := s.leader("editor"), s.start("outsider")
	s.infect(outsider, s.order[s.q:], sim.Fails)
	s.Locked(func() {
		s.Reshapes = true
		code := s.Shape.Codes[0].Params
		code.K--
		s.Wish(code, code.N)
	})
	edited := s.Act(outsider, s.key, "get", "put inline", "get")
	_ = s.EditShape(editor) // logged
	<-edited
	s.try(editor, "put inline")
	s.try(outsider, "get", "put inline")
	s.Require(editor, s.key, "get")
}

func (s scene) overtakeByReshape() {
	writer := s.leader("gateway")
	s.PutSlowly(writer, s.key, func() {
		s.editShape(nineMembers, s.Random.IntN(4))
		s.EndReshape()
	})
	s.Require(s.start("reader"), s.key, "get")
	s.requireWhole()
}

// restoreAcrossReshape loses no change, since one backup has the whole log. Every backup has its old shards, and only some the new ones.
func (s scene) restoreAcrossReshape() {
	s.Require(s.start("writer"), s.key, "put shards")
	s.requireWhole()
	s.Locked(func() { s.Whole = false })
	s.editShape(sim.Pick(s.Random, sixMembers, nineMembers), s.Random.IntN(7))
	backUp := func(positions []int) {
		time.Sleep(time.Minute)
		s.Lock()
		defer s.Unlock()
		for _, position := range positions {
			s.BackUp(position)
		}
	}
	order := s.Random.Perm(s.N)
	backUp(order)
	s.run("reshaper", s.Reshape)
	backUp(order[:1+s.Random.IntN(s.N)])
	s.restoreAll(order)
	s.Salvage(nil)
	_, err := s.start("rescuer").Instance.(instance).AcceptRestored(s.Ctx)
	s.must("the deliberate step", err)
	s.requireWhole()
	s.must("reading", s.Unhampered("reader", s.ReadEverything))
}

// nameTableLate has a table miss members that stay, while those that leave make up its quorum.
func (s scene) nameTableLate() {
	// Its old copy keeps the reshape from ending at once.
	s.Require(s.start("writer"), s.key, "put shards")
	s.editShape(sixMembers, 0)
	s.run("reshaper", s.Reshape)
	writer := s.leader("writer")
	time.Sleep(writer.Config().Grace + time.Minute)
	s.run("collector", s.Collect)
	var staying []int
	for _, at := range s.Shape.Codes[0].Members[:3] {
		staying = append(staying, s.PositionOf(at))
	}
	s.infect(writer, s.Random.Perm(s.N), slowToFlush)
	s.infect(writer, staying, refusesTables)
	// The reshaper must not write that table itself.
	tail := s.sizes.Log.TailEntries
	s.sizes.Log.TailEntries = 10_000
	reshaper := s.start("reshaper")
	s.sizes.Log.TailEntries = tail
	isTable := func(_ pool.Location, name string) bool { return strings.HasPrefix(dataName(name), tablesDir) }
	begun := s.on(writer, isTable, func() {})
	written := s.Act(writer, s.key, slices.Repeat([]string{"put inline"}, tail)...)
	begun()
	_ = s.Reshape(reshaper, sim.JobOptions{}) // the oracle judges what it does
	<-written
	time.Sleep(2 * time.Minute)
	s.Require(s.start("reader"), s.key, "get")
}
