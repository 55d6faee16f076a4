//go:build simulator

package log_test

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/test/simulator/sim"
)

// histories need much luck unless they are staged. Each may come between the rounds of any seed.
var histories = map[string]func(scene){
	wakesReading:      scene.wakeReading,
	wakesAppending:    scene.wakeAppending,
	leaseOutlastsJob:  scene.outlastJob,
	rivalsLeft:        scene.leaveRivals,
	answerLost:        scene.loseAnswer,
	wipedInTakeover:   scene.wipeInTakeover,
	refilledInAppend:  scene.refillInAppend,
	refilledForRead:   scene.refillBeforeRead,
	replacedMeet:      scene.meetReplaced,
	siteGoesBack:      scene.rollSiteBack,
	newestFilesLost:   scene.loseNewestFiles,
	floorOvertakes:    scene.overtakeByFloor,
	refillOvertakes:   scene.overtakeByRefill,
	spareOvertakes:    scene.overtakeBySpare,
	leadersClockWrong: scene.misleadClock,
	membersFull:       scene.fillMembers,
	packedLate:        scene.commitLate,
	repackRaces:       scene.raceRepack,
	locksAttacked:     scene.attackLocks,
	rulesApply:        scene.applyRules,
	wipedInRestore:    scene.wipeInRestore,
	purgeIsDue:        scene.awaitPurge,
	graceEnds:         scene.restoreAsGraceEnds,
	restoreOutlasts:   scene.restoreAfterUpheaval,
	clocksDiffer:      scene.changeUnderTwoClocks,
	drainMeetsLoss:    scene.drainUnderLoss,
	parityStandsIn:    scene.writeByParity,
}

// reshapes are histories that only come between the rounds of a world that has such.
var reshapes = map[string]func(scene){
	trashKeepsCode:   scene.restoreAfterReshape,
	targetLacksOne:   scene.moveWithoutOne,
	quorumResized:    scene.resizeQuorum,
	reshapeOvertakes: scene.overtakeByReshape,
	backupsSpanMove:  scene.restoreAcrossReshape,
	tableOutlives:    scene.nameTableLate,
}

// endings break what the model assumes of the other keys, or take weeks. Each seed ends with one.
var endings = map[string]func(scene){
	clocksLeap:    scene.leapClocks,
	backupsDiffer: scene.restoreBackups,
	mergeDrops:    scene.dropRows,
	mergeMislays:  scene.mislayRows,
	lossExceeds:   scene.exceedTolerance,
}

func allHistories() map[string]func(scene) {
	all := maps.Clone(histories)
	maps.Copy(all, reshapes)
	maps.Copy(all, endings)
	return all
}

// ruinous are those after which the pool does not recover.
var ruinous = []string{mergeMislays, lossExceeds}

// Finish takes the endings in turn. Their number has no factor in common with the periods of codes, keys and imports.
func (w *world) Finish() {
	w.readOwnBuckets()
	all := slices.Sorted(maps.Keys(endings))
	w.stage(all[w.Seed%uint64(len(all))])
}

func (w *world) Stage() bool {
	if !sim.Chance(w.Random, 15) {
		return false
	}
	among := histories
	if w.Reshapes && len(w.Shape.Codes) == 1 && sim.Chance(w.Random, 40) {
		among = reshapes
	}
	w.stage(sim.Pick(w.Random, slices.Sorted(maps.Keys(among))...))
	return true
}

func TestEachStagedHistoryEndsWell(t *testing.T) {
	all := allHistories()
	for _, history := range slices.Sorted(maps.Keys(all)) {
		t.Run(history, func(t *testing.T) {
			for _, seed := range append(slices.Collect(sim.StagedSeeds(3)), seedOfImport(0)) {
				w := playAlone(t, seed, func(w *world) {
					w.Play = func() {
						w.stage(history)
						if !slices.Contains(ruinous, history) {
							w.CheckLiveness()
						}
					}
				})
				if w.Violation != nil {
					t.Fatal(w.Explain())
				}
			}
		})
	}
}

func playAlone(t *testing.T, seed uint64, prepare func(*world)) *sim.World {
	return sim.Run(t, seed, func(shared *sim.World) sim.Engine {
		w := newWorld(shared)
		prepare(w)
		return w
	})
}

// A scene is a history's pool, which is whole at first, and its key.
type scene struct {
	*world
	key string
	// order has all positions at random. Its first q are a quorum, and so are its last q.
	order []int
	q     int
}

// cutShort ends a history that cannot go on after a violation.
type cutShort struct{}

func (w *world) stage(event string) {
	history := allHistories()[event]
	w.OnKeyOfItsOwn(event, func(key string, order []int) {
		path := w.Path
		defer func() {
			w.Locked(func() { w.Path, w.cue = path, nil })
			if cause := recover(); cause != nil && cause != (cutShort{}) {
				panic(cause)
			}
		}()
		w.Locked(func() { w.Path = func(_, _ *process) bool { return false } })
		history(scene{w, key, order, w.Quorums.Commit})
	})
}

// require ends the history with a violation unless something holds.
func (s scene) require(holds bool, format string, args ...any) {
	if !holds {
		s.Locked(func() { s.Violate(sim.Bucket+"/"+s.key, format, args...) })
		panic(cutShort{})
	}
}

func (s scene) must(what string, err error) { s.require(err == nil, "%s fails: %v", what, err) }

// start opens a process. It has no path to any other, and so takes the lead when it needs it.
func (s scene) start(role string) *process {
	p := s.NewProcess(role)
	s.require(p.Open(), "%s cannot open the pool", p.Name)
	return p
}

// leader starts a process, and has it write the key.
func (s scene) leader(role string) *process {
	p := s.start(role)
	s.Require(p, s.key, "put inline")
	time.Sleep(time.Second)
	return p
}

func (s scene) infect(p *process, positions []int, symptom sim.Symptom) {
	s.Locked(func() { s.Infect(p, positions, symptom) })
}

// try has a process perform operations that may fail.
func (s scene) try(p *process, verbs ...string) { <-s.Act(p, s.key, verbs...) }

// on runs an action, under the lock, at the first PUT by a process that matches. The function that it returns waits a minute for that.
func (s scene) on(p *process, matches func(at pool.Location, name string) bool, action func()) (await func()) {
	happened := make(chan struct{})
	s.Locked(func() {
		s.cue = func(by *process, at pool.Location, name string) bool {
			if by != p || !matches(at, name) {
				return false
			}
			action()
			close(happened)
			return true
		}
	})
	return func() {
		select {
		case <-happened:
		case <-time.After(time.Minute):
			s.require(false, "%s never makes the write that the history waits for", p.Name)
		}
	}
}

func (s scene) isEntry(_ pool.Location, name string) bool { return s.IsCommit(name) }

// run runs a job with no faults.
func (s scene) run(role string, job func(*process, sim.JobOptions) error) {
	s.must(fmt.Sprint("the ", role), s.Unhampered(role, func(p *process) error { return job(p, sim.JobOptions{}) }))
}

// collectOver lets some grace periods pass, with a collection after each.
func (s scene) collectOver(periods int) {
	for range periods {
		time.Sleep(s.Config.Grace + time.Minute)
		s.run("collector", s.Collect)
	}
}

// refill gives a member the log, and takes no ballot.
func (s scene) refill(p *process, position int) {
	a := p.Instance.(instance)
	_, err := a.Join(s.Ctx, a.Pool.Newest().Members[position])
	s.must("a refill", err)
}
