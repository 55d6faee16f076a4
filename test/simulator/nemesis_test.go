//go:build simulator

package simulator_test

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
// and then no more until the pool has recovered.
type nemesis struct {
	commonSickness map[pool.Location]symptom
	commonCutOff   bool
	// wounded is set from a loss until the pool is whole again, and out has the members concerned.
	wounded bool
	out     []int
	// whole is set from a recovery until the next round's work begins.
	whole bool
	// replacing is an edit that may or may not have taken effect.
	replacing map[int]pool.Location
	spares    int
	backups   map[pool.Location][]memory.File
	// wiping finishes the slow wipes that have begun.
	wiping       []func()
	everReplaced bool
	// forgetful has the members that have ever lost files while they were believed.
	forgetful map[string]bool
}

// Events that every set of seeds must have met.
const (
	partitioned    = "processes reach different members"
	paused         = "a process is paused"
	clockWrong     = "a process's clock is wrong"
	memberClock    = "a member's clock is wrong"
	littered       = "foreign files appear"
	wiped          = "members are wiped"
	vanished       = "members lose their buckets"
	slowlyWiped    = "members are wiped slowly"
	restored       = "members are restored"
	fileLost       = "single files are lost"
	fileDamaged    = "single files are damaged"
	replaced       = "members are replaced"
	refused        = "a replacement is refused"
	graceEdited    = "the grace period is edited"
	forked         = "both sides of a partition edit the pool"
	collectedFiles = "scrub collected a file"
	scrubResumed   = "a scrub went on from its place"
	repairedKeys   = "repair completed a key"
	encodedKeys    = "the encoder copied an object"
)

func expectedEvents() []string {
	events := []string{
		partitioned, paused, clockWrong, memberClock, littered, wiped, vanished, slowlyWiped, restored, fileLost, fileDamaged,
		replaced, refused, graceEdited, forked, collectedFiles, repairedKeys, encodedKeys, "a process dies in mid-write",
		keepsVersions, versionFreed, versionLocked, nameThrottled, clientPaused, listingsLag, sourceThrottled, downloadResumed, scrubResumed,
		conditionHeld, conditionFailed, upgraded, putSurfaces, deletionLingers, proposerDies, markerTidied, writerMisjudges, markersWiped,
	}
	for _, s := range symptoms {
		events = append(events, "a request met a member that "+string(s))
	}
	return slices.Concat(events, encryptedEvents, []string{packedRead, foldedKeys, packRewritten})
}

func (w *world) restartDead() {
	for _, p := range append([]**process{&w.operator}, &w.gateways[0], &w.gateways[1], &w.gateways[2]) {
		if *p == nil || (*p).dead {
			fresh := w.newProcess("gateway")
			fresh.open()
			w.locked(func() { *p = fresh })
		}
	}
}

// infect needs the lock. Without symptoms it draws them.
func (w *world) infect(p *process, positions []int, chosen ...symptom) {
	sick := maps.Clone(p.sick)
	if sick == nil {
		sick = map[pool.Location]symptom{}
	}
	if len(chosen) == 0 {
		chosen = symptoms
	}
	var told []string
	for _, position := range positions {
		sick[w.location(position)] = pick(w.random, chosen...)
		told = append(told, fmt.Sprint(w.location(position).Bucket, " ", sick[w.location(position)]))
	}
	p.sick = sick
	w.reckonReach(p)
	w.logf("", "for %s: %s", p.name, strings.Join(told, "; "))
}

func (w *world) reckonReach(p *process) {
	away := 0
	for position := range w.n {
		if p.sick[w.location(position)] != "" || slices.Contains(w.out, position) {
			away++
		}
	}
	if p.cutOff {
		p.mayBeCutOff()
	}
	p.cutOff = away > w.n-w.quorum
}

// infectAll also reaches the processes that start later.
func (w *world) infectAll(positions []int, chosen ...symptom) {
	all := &process{name: "all"}
	w.infect(all, positions, chosen...)
	w.setSickness(all.sick)
}

func (w *world) setSickness(sick map[pool.Location]symptom) {
	all := &process{sick: sick}
	w.reckonReach(all)
	w.commonSickness, w.commonCutOff = sick, all.cutOff
	for _, p := range w.processes {
		if !p.dead {
			p.sick = sick
			w.reckonReach(p)
		}
	}
}

func (w *world) heal() {
	w.locked(func() {
		w.logf("", "the network heals")
		w.setSickness(nil)
		for _, p := range w.processes {
			p.doom = 0
			p.resume()
		}
	})
}

// afflict chooses the faults of a round.
func (w *world) afflict() {
	if w.whole {
		w.destroy(1 + w.random.IntN(w.d-1))
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.whole = false
	spared := w.n - w.quorum
	switch w.random.IntN(6) {
	case 0:
		w.setSickness(nil)
	case 1:
		w.infectAll(w.somePositions(w.random.IntN(w.n)))
	case 2:
		w.infectAll(w.somePositions(spared), fails)
	case 3:
		w.infectAll(w.somePositions(w.random.IntN(spared + 1)))
	default:
		w.happen(partitioned)
		w.setSickness(nil)
		for _, p := range w.gateways {
			w.infect(p, w.somePositions(spared))
		}
	}
	for _, p := range w.gateways {
		if w.hamper(p, 4*w.n); chance(w.random, 8) {
			w.infect(p, w.somePositions(w.n-1-w.random.IntN(2)), dropsRecords)
		}
	}
	if position := w.random.IntN(w.n); chance(w.random, 10) {
		w.rightClocks()
		ahead := pick(w.random, -20*time.Minute, time.Minute, w.config.Grace/3)
		w.member(position).SetClock(ahead)
		w.happen(memberClock, position, ahead)
	} else if chance(w.random, 40) {
		w.rightClocks()
	}
	if position := w.random.IntN(w.n); chance(w.random, 10) {
		w.litter(position)
	}
	if position := w.random.IntN(w.n); chance(w.random, 60) && w.backups[w.location(position)] == nil {
		if w.backups == nil {
			w.backups = map[pool.Location][]memory.File{}
		}
		w.backups[w.location(position)] = w.member(position).Files("")
	}
}

func (w *world) rightClocks() {
	for position := range w.n {
		w.member(position).SetClock(0)
	}
}

// hamper gives a process a clock, and perhaps a death within some writes. It needs the lock.
func (w *world) hamper(p *process, writes int) {
	if p.ahead = 0; chance(w.random, 25) {
		p.ahead = pick(w.random, 5*time.Second, time.Hour, 2*day, 365*day) * time.Duration(pick(w.random, 1, -1))
		w.happen(clockWrong, p.name, p.ahead)
	}
	if chance(w.random, 20) {
		p.doom = 1 + w.random.IntN(2*writes)
	}
}

func (w *world) litter(position int) {
	w.happen(littered, position)
	for _, f := range w.member(position).Files("") {
		if dir, _ := path.Split(f.Name); !w.foreign[f.Name] && chance(w.random, 30) {
			name := pick(w.random, dir, dir+"@eaDir/thumb", dir+".DS_Store", dir+"cafe", f.Name+"@SynoResource", f.Name+".bak", f.Name+".old/1")
			w.member(position).Write(memory.File{Name: name, Data: []byte("foreign")})
			w.noteForeign(name)
		}
	}
}

// strike comes in the middle of a round's work.
func (w *world) strike() {
	w.locked(func() {
		if p := pick(w.random, w.processes[max(0, len(w.processes)-5):]...); chance(w.random, 40) {
			if chance(w.random, 50) {
				p = pick(w.random, w.gateways[:]...)
			}
			w.pause(p, pick(w.random, 2*time.Second, 40*time.Second, 20*time.Minute, w.config.Grace/3, 2*w.config.Grace))
		}
	})
	if !w.wounded && chance(w.random, 25) {
		w.destroy(1)
	}
}

func (w *world) pause(p *process, duration time.Duration) {
	if p.dead || p.resumed != nil {
		return
	}
	w.happen(paused, p.name, duration)
	resumed := make(chan struct{})
	p.resumed = resumed
	w.spawn(func(*rand.Rand) {
		select {
		case <-resumed:
		case <-time.After(duration):
			w.locked(p.resume)
		}
	})
}
