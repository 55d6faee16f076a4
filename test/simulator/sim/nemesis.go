//go:build simulator

package sim

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
)

// The nemesis may do anything to the network and to processes. It destroys data
// only within the promises: one member at any time, or d-1 of a pool that is whole,
// and then no more until the pool has recovered. During a reshape d is the least of its codes'.
type nemesis struct {
	// Whole may be set by a recovery, and lets the next round destroy d-1 members.
	// A history that writes after a recovery clears it, under the lock.
	Whole bool
	// LossesExpected is set by a history that destroys more than the promises cover.
	LossesExpected bool

	commonSickness map[pool.Location]Symptom
	commonCutOff   bool
	// faultyCalls is the percentage of calls between processes that meet a fault.
	faultyCalls int
	callRandom  *rand.Rand

	// wounded is set from a loss until the pool is whole again, and out has the numbers of the seats concerned.
	wounded bool
	out     []int
	backups map[pool.Location][]memory.File
	// wiping finishes the slow wipes that have begun.
	wiping []func()
	// forgetful has the members that have ever lost files while they were believed.
	forgetful map[pool.Location]bool
	// foreign and silentlyLost have files' names.
	foreign, silentlyLost map[string]bool

	// replacing is an edit that may or may not have taken effect.
	replacing    map[int]pool.Location
	spares       int
	everReplaced bool
}

// Infect gives a process's links to some members one of the chosen symptoms each,
// or of all if none is chosen. It needs the lock, and draws from w.Random.
func (w *World) Infect(p *Process, positions []int, chosen ...Symptom) {
	if len(chosen) == 0 {
		chosen = symptoms
	}
	sick := maps.Clone(p.Sick)
	var told []string
	for _, position := range positions {
		at := w.Location(position)
		insert(&sick, at, Pick(w.Random, chosen...))
		told = append(told, fmt.Sprint(at.Bucket, " ", sick[at]))
	}
	p.Sick = sick
	w.reckonReach(p)
	w.Logf("", "for %s: %s", p.Name, strings.Join(told, "; "))
}

// InfectAll is Infect for every process, and for those that start later. It replaces their other symptoms.
func (w *World) InfectAll(positions []int, chosen ...Symptom) {
	all := &Process{Name: "all"}
	w.Infect(all, positions, chosen...)
	w.setSickness(all.Sick)
}

func (w *World) setSickness(sick map[pool.Location]Symptom) {
	w.commonSickness = sick
	w.commonCutOff = w.cutsOff(sick)
	for _, p := range w.processes {
		if !p.dead {
			p.Sick = sick
			w.reckonReach(p)
		}
	}
}

func (w *World) reckonReach(p *Process) {
	if p.cutOff {
		p.mayBeCutOff()
	}
	p.cutOff = w.cutsOff(p.Sick)
}

func (w *World) reckonAll() {
	w.commonCutOff = w.commonCutOff || w.cutsOff(w.commonSickness)
	for _, p := range w.processes {
		w.reckonReach(p)
	}
}

func (w *World) cutsOff(sick map[pool.Location]Symptom) bool {
	// The quorum may be that of any shape on the way.
	if w.wish != nil || w.Reshapes && w.Shape.Joint || len(w.Shape.Codes) > 1 {
		return len(sick)+len(w.out) > w.Spared
	}
	reached := 0
	for _, seat := range w.Shape.Seats {
		if sick[seat.Location] == "" && !slices.Contains(w.out, seat.Number) {
			reached++
		}
	}
	return reached < w.Quorums.Commit
}

// Heal ends the faults of the network, and all pauses.
func (w *World) Heal() {
	w.Lock()
	defer w.Unlock()
	w.Logf("", "the network heals")
	w.setSickness(nil)
	w.faultyCalls = 0
	for _, p := range w.processes {
		p.Doom = 0
		p.Calls = ""
		p.resume()
	}
}

// Calm heals the network, and waits until nothing is running.
func (w *World) Calm() {
	w.Heal()
	w.busy.Wait()
	time.Sleep(2 * time.Minute)
	w.requests.Wait()
}

// afflict chooses the faults of a round.
func (w *World) afflict() {
	if w.Whole {
		w.destroy(1 + w.Random.IntN(w.D-1))
	}
	w.Lock()
	defer w.Unlock()
	w.Whole = false
	w.afflictNetwork()
	for _, p := range w.gateways {
		w.Hamper(p, 4*w.N)
		if Chance(w.Random, 8) {
			w.Infect(p, w.somePositions(w.N-1-w.Random.IntN(2)), RefusesCommits)
		}
	}
	w.afflictClock(w.Random.IntN(w.N))
	w.mayLitter(w.Random.IntN(w.N))
	w.mayBackUp(w.Random.IntN(w.N))
}

func (w *World) afflictNetwork() {
	w.faultyCalls = Pick(w.callRandom, 0, 0, 10, 50)
	switch w.Random.IntN(6) {
	case 0:
		w.setSickness(nil)
	case 1:
		w.InfectAll(w.somePositions(w.Random.IntN(w.N)))
	case 2:
		w.InfectAll(w.somePositions(w.Spared), Fails)
	case 3:
		w.InfectAll(w.somePositions(w.Random.IntN(w.Spared + 1)))
	default:
		w.Happen(partitioned)
		w.setSickness(nil)
		// Each can still commit, on as few members in common as can be.
		for _, p := range w.gateways {
			w.Infect(p, w.somePositions(w.N-w.Quorums.Commit))
		}
	}
}

func (w *World) afflictClock(position int) {
	if Chance(w.Random, 10) {
		w.RightClocks()
		ahead := Pick(w.Random, -20*time.Minute, time.Minute, w.Config.Grace/3)
		w.Member(position).SetClock(ahead)
		w.Happen(memberClock, position, ahead)
	} else if Chance(w.Random, 40) {
		w.RightClocks()
	}
}

// RightClocks sets all members' clocks. It needs the lock.
func (w *World) RightClocks() {
	for position := range w.N {
		w.Member(position).SetClock(0)
	}
}

// Hamper gives a process a clock, and perhaps a death within about so many writes.
// It needs the lock, and draws from w.Random.
func (w *World) Hamper(p *Process, writes int) {
	p.Ahead = 0
	if Chance(w.Random, 25) {
		p.Ahead = Pick(w.Random, 5*time.Second, time.Hour, 2*Day, 365*Day) * time.Duration(Pick(w.Random, 1, -1))
		w.Happen(clockWrong, p.Name, p.Ahead)
	}
	if Chance(w.Random, 20) {
		p.Doom = 1 + w.Random.IntN(2*writes)
	}
}

func (w *World) mayLitter(position int) {
	if !Chance(w.Random, 10) {
		return
	}
	w.Happen(littered, position)
	for _, f := range w.Member(position).Files("") {
		if w.foreign[f.Name] || !Chance(w.Random, 30) {
			continue
		}
		dir, _ := path.Split(f.Name)
		name := Pick(w.Random, dir, dir+"@eaDir/thumb", dir+".DS_Store", dir+"cafe", f.Name+"@SynoResource", f.Name+".bak", f.Name+".old/1")
		w.Member(position).Write(memory.File{Name: name, Data: []byte("foreign")})
		insert(&w.foreign, name, true)
	}
}

// IsForeign reports whether a file is litter or a forgery. It needs the lock.
func (w *World) IsForeign(name string) bool { return w.foreign[name] }

// strike comes in the middle of a round's work.
func (w *World) strike() {
	w.Locked(w.mayPause)
	if !w.wounded && Chance(w.Random, 25) {
		w.destroy(1)
	}
}

func (w *World) mayPause() {
	p := Pick(w.Random, w.processes[max(0, len(w.processes)-5):]...)
	if !Chance(w.Random, 40) {
		return
	}
	if Chance(w.Random, 50) {
		p = Pick(w.Random, w.gateways[:]...)
	}
	p.Pause(Pick(w.Random, 2*time.Second, 40*time.Second, 20*time.Minute, w.Config.Grace/3, 2*w.Config.Grace))
}
