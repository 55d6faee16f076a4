//go:build simulator

package log_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/test/simulator/sim"
)

// These histories are about time: members that go back in it, and clocks that are wrong.
const (
	siteGoesBack      = "a site goes back to a snapshot, marks and all"
	newestFilesLost   = "a member loses the newest entry and a table"
	backupsDiffer     = "all members are restored from backups of different times"
	leadersClockWrong = "the leader's clock is a year off"
	clocksLeap        = "all clocks leap a month and come back"
)

// siteOf returns as much of a member's site as the pool can write without.
func (w *world) siteOf(member int) (site []int) {
	for position, seat := range w.Shape.Seats {
		if seat.Group == w.Shape.Seats[member].Group && len(site) < max(1, w.Spared) {
			site = append(site, position)
		}
	}
	return site
}

func (s scene) rollSiteBack() {
	site := s.siteOf(s.order[0])
	gateway := s.leader("gateway")
	s.Require(gateway, s.key, "put shards")
	s.Locked(func() {
		for _, position := range site {
			s.BackUp(position)
		}
	})
	s.Require(gateway, s.key, "delete", "put shards", sim.Pick(s.Random, "delete", "put shards"))
	s.collectOver(s.Random.IntN(3))
	s.Recover()
	s.Locked(func() {
		s.Whole = false
		s.Wound(site)
		for _, position := range site {
			s.RollBack(position)
		}
	})
	s.Salvage(nil)
	s.Require(s.start("reader"), s.key, "get")
	s.Require(gateway, s.key, "get")
	s.collectOver(2)
	s.requireWhole()
}

func (s scene) loseNewestFiles() {
	s.Require(s.leader("writer"), s.key, slices.Repeat([]string{"put shards"}, s.sizes.Log.TailEntries)...)
	time.Sleep(time.Minute)
	s.Locked(func() {
		position, head := s.order[0], s.head
		s.Wound(s.order[:1])
		s.Lose(position, s.root(position)+head.name)
		s.Lose(position, s.root(position)+sim.Pick(s.Random, head.inForce.tables...))
	})
	s.Require(s.start("reader"), s.key, "get")
	s.requireWhole()
}

// restoreBackups keeps from the model the deletion that is undone, since that knows of no going back. The newest backup's state
// must be continued. Each object must then be served if its shards allow it, and otherwise be called lost.
func (s scene) restoreBackups() {
	writer := s.start("writer")
	contents := func(step int) []byte { return bytes.Repeat([]byte{byte(step)}, 5000) }
	for step, position := range s.order {
		s.MayWrite(fmt.Sprint("step-", step), contents(step))
		s.must("a PUT", writer.Put(s.Ctx, sim.Bucket, fmt.Sprint("step-", step), bytes.NewReader(contents(step)), 5000, nil))
		time.Sleep(time.Minute)
		s.Locked(func() { s.BackUp(position) })
	}
	s.must("a DELETE", writer.Delete(s.Ctx, sim.Bucket, "step-0", nil))
	s.Locked(writer.Kill)
	time.Sleep(time.Minute)
	s.restoreAll(s.order)
	s.Salvage(nil)
	rescuer := s.start("rescuer")
	_, err := rescuer.Instance.(instance).AcceptRestored(s.Ctx)
	s.must("the deliberate step", err)
	s.Locked(func() { s.LossesExpected = true })
	_ = s.Repair(rescuer, sim.JobOptions{}) // it finds losses
	reader, lost := s.start("reader"), 0
	for step := range s.order {
		d := s.head.inForce.newest()
		hasIt := func(number int) bool { return slices.Contains(s.order[step:], s.PositionOf(d.at(number))) }
		key, decodable := fmt.Sprint("step-", step), d.layout(layoutID{Code: d.Target}).decodes(hasIt)
		got, err := s.readAll(reader, key)
		s.require(decodable == (err == nil) && (err != nil || bytes.Equal(got, contents(step))), "%s has %d bytes, and the error %v", key, len(got), err)
		if !decodable {
			lost++
		}
	}
	health := s.Probe(reader)
	s.require(health.Lost == lost, "%d objects are lost, and status says that %q are", lost, health.LostNames)
	s.Salvage(nil)
	for step := range s.order {
		s.Require(reader, fmt.Sprint("step-", step), "delete")
	}
	s.Locked(func() { s.LossesExpected = false })
}

// restoreAll leaves the members their descriptors.
func (s scene) restoreAll(positions []int) {
	s.Lock()
	defer s.Unlock()
	s.Wound(positions)
	for _, position := range positions {
		descriptors := s.Member(position).Files("/epoch.")
		s.Restore(position)
		s.Member(position).Write(descriptors...)
	}
}

func (s scene) readAll(p *process, key string) ([]byte, error) {
	o, err := p.Get(s.Ctx, sim.Bucket, key)
	if err != nil {
		return nil, err
	}
	return s.readObject(o)
}

func (s scene) readObject(o *sim.Object) ([]byte, error) {
	body, err := o.Open(s.Ctx, 0, o.Size)
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(body)
	return data, errors.Join(err, body.Close())
}

func (s scene) requireRightTime() {
	var dated time.Time
	s.Locked(func() { dated = time.UnixMilli(s.head.Time) })
	s.require(time.Since(dated).Abs() < time.Minute, "the last entry's time is off by %s", time.Since(dated))
}

func (s scene) misleadClock() {
	leader := s.NewProcess("collector")
	s.Locked(func() { leader.Ahead = sim.Pick(s.Random, -365*sim.Day, 365*sim.Day) })
	s.require(leader.Open(), "%s cannot open the pool", leader.Name)
	s.Require(leader, s.key, "put shards", "put shards")
	s.requireRightTime()
	for range 3 {
		s.must("a collection", s.Collect(leader, sim.JobOptions{}))
	}
	s.Require(leader, s.key, "get")
}

func (s scene) leapClocks() {
	gateway, collector := s.leader("gateway"), s.start("collector")
	setClocks := func(ahead time.Duration) {
		s.Lock()
		defer s.Unlock()
		s.leapt = ahead != 0
		gateway.Ahead, collector.Ahead = ahead, ahead
		for position := range s.N {
			s.Member(position).SetClock(ahead)
		}
	}
	s.Require(gateway, s.key, "put shards", "put shards")
	s.must("a collection", s.Collect(collector, sim.JobOptions{}))
	setClocks(30 * sim.Day)
	s.Require(gateway, s.key, "get", "put shards", "put shards")
	s.must("a collection", s.Collect(collector, sim.JobOptions{}))
	time.Sleep(time.Minute)
	setClocks(0)
	s.Require(gateway, s.key, "get", "put shards")
	s.requireRightTime()
	s.collectOver(2)
}
