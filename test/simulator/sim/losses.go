//go:build simulator

package sim

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
)

// Wound notes that some members are not to be counted on until the next Recover. It needs the lock.
func (w *World) Wound(positions []int) {
	w.woundSeats(fn.Map(positions, func(position int) int { return w.Shape.Seats[position].Number }))
}

func (w *World) woundSeats(numbers []int) {
	w.wounded = true
	w.out = numbers
	w.commonCutOff = true
	w.reckonAll()
}

// destroy takes data from some members.
func (w *World) destroy(count int) {
	w.Lock()
	defer w.Unlock()
	losses := []string{wiped, vanished, restored, restored, replaced}
	// These leave a member believed, which is safe only while a write quorum has everything.
	silentLosses := []string{slowlyWiped, slowlyWiped, fileLost, fileDamaged}
	if w.Whole {
		losses = append(losses, silentLosses...)
	}
	loss := Pick(w.Random, losses...)
	silent := slices.Contains(silentLosses, loss)
	if silent {
		count = min(count, w.Spared)
	}
	positions := w.somePositions(count)
	if loss == restored && count == 1 {
		positions[0] = w.preferBackedUp(positions[0])
	}
	w.Wound(positions)
	if loss == replaced {
		spares := w.planReplacement(positions)
		editor := w.operator
		w.Spawn(func(*rand.Rand) { _ = w.edit(editor, 0, spares) }) // a recovery finishes it
		return
	}
	w.Happen(loss, positions)
	for _, position := range positions {
		if silent {
			insert(&w.forgetful, w.Location(position), true)
		}
		w.inflict(loss, position)
	}
}

func (w *World) inflict(loss string, position int) {
	switch loss {
	case wiped:
		w.Member(position).Remove("")
	case vanished:
		w.Member(position).Vanish()
	case restored:
		w.Restore(position)
	case slowlyWiped:
		w.wipeSlowly(w.Member(position))
	default:
		w.harmFiles(w.Member(position), loss == fileDamaged)
	}
}

// Wipe empties some members, and wounds them.
func (w *World) Wipe(positions []int) {
	w.Lock()
	defer w.Unlock()
	w.Happen(wiped, positions)
	w.Wound(positions)
	for _, position := range positions {
		w.inflict(wiped, position)
	}
}

// BackUp keeps a copy of a member's files for Restore. It needs the lock.
func (w *World) BackUp(position int) {
	insert(&w.backups, w.Location(position), w.Member(position).Files(""))
}

func (w *World) hasBackup(position int) bool { return w.backups[w.Location(position)] != nil }

func (w *World) mayBackUp(position int) {
	if Chance(w.Random, 60) && !w.hasBackup(position) {
		w.BackUp(position)
	}
}

func (w *World) preferBackedUp(chosen int) int {
	for position := range w.N {
		if w.hasBackup(position) && (!w.hasBackup(chosen) || Chance(w.Random, 30)) {
			chosen = position
		}
	}
	return chosen
}

// Restore puts a member's backup, if it has one, in place of its files, and
// removes the marks, as the runbook says to. It needs the lock.
func (w *World) Restore(position int) {
	b := w.Member(position)
	b.Remove("")
	b.Write(w.backups[w.Location(position)]...)
	b.Remove(w.engine.Marks())
	delete(w.backups, w.Location(position))
}

// RollBack is Restore by someone who has not read the runbook: the marks come back too. It needs the lock.
func (w *World) RollBack(position int) {
	b := w.Member(position)
	for _, f := range b.Files("") {
		insert(&w.silentlyLost, f.Name, true)
	}
	insert(&w.forgetful, w.Location(position), true)
	b.Remove("")
	b.Write(w.backups[w.Location(position)]...)
	delete(w.backups, w.Location(position))
}

// Lose has a member lose one file, and keep its marks. It needs the lock.
func (w *World) Lose(position int, name string) {
	insert(&w.silentlyLost, name, true)
	insert(&w.forgetful, w.Location(position), true)
	w.Member(position).Remove(name)
}

// restoreLate restores a member once scrub has caught up, and the grace period has been edited.
func (w *World) restoreLate() {
	position := slices.IndexFunc(w.Shape.Seats, func(s Seat) bool { return w.backups[s.Location] != nil })
	if position < 0 {
		return
	}
	backedUp := w.Location(position)
	w.Recover()
	position = w.PositionOf(backedUp)
	if position < 0 {
		return
	}
	time.Sleep(2 * w.Config.Grace)
	w.makeWhole(w.Scrub)
	_ = w.Unhampered("editor", func(p *Process) error { return w.edit(p, Pick(w.Random, 1, 30, 300), nil) }) // logged
	w.Locked(func() {
		w.Whole = false
		w.Happen(restored, position)
		w.Wound([]int{position})
		w.Restore(position)
	})
}

// wipeSlowly takes the marks now, and the rest when repair has had time to certify it.
func (w *World) wipeSlowly(b *memory.Bucket) {
	b.Remove(w.engine.Marks())
	doomed := b.Files("")
	w.wiping = append(w.wiping, func() {
		for _, f := range doomed {
			_ = b.Delete(w.Ctx, f.Name) // the bucket exists
		}
	})
}

func (w *World) finishSlowWipes() {
	if w.wiping == nil {
		return
	}
	w.Calm()
	w.Locked(w.RightClocks)
	w.makeWhole(w.Repair)
	w.Locked(func() {
		w.Logf("", "the slow wipe goes on")
		for _, finish := range w.wiping {
			finish()
		}
		w.wiping = nil
	})
	w.CheckTolerance()
}

func (w *World) harmFiles(b *memory.Bucket, damage bool) {
	for _, f := range b.Files("") {
		if !w.engine.IsData(f.Name) || w.foreign[f.Name] || !Chance(w.Random, 30) {
			continue
		}
		insert(&w.silentlyLost, f.Name, true)
		if !damage {
			_ = b.Delete(w.Ctx, f.Name) // the bucket exists
		} else if len(f.Data) > 0 {
			f.Data = slices.Clone(f.Data)
			f.Data[w.Random.IntN(len(f.Data))] ^= 1
			b.Write(f)
		}
	}
}

// IsSilentlyLost reports whether a file of this name was lost or damaged since the
// last recovery, so that the engine may still count on it. It needs the lock.
func (w *World) IsSilentlyLost(name string) bool { return w.silentlyLost[name] }
