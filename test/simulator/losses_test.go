//go:build simulator

package simulator_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/membership"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
)

func (w *world) wound(positions []int) {
	w.wounded, w.out = true, positions
	w.commonCutOff = true
	for _, p := range w.processes {
		w.reckonReach(p)
	}
}

// destroy takes data from some members.
func (w *world) destroy(count int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	losses := []string{wiped, vanished, restored, restored, replaced}
	if w.whole {
		// These leave a member believed, which is safe only while a write quorum has everything.
		losses = append(losses, slowlyWiped, slowlyWiped, fileLost, fileDamaged)
	}
	loss := pick(w.random, losses...)
	silent := loss == slowlyWiped || loss == fileLost || loss == fileDamaged
	if silent {
		count = min(count, w.n-w.quorum)
	}
	positions := w.somePositions(count)
	if loss == restored && count == 1 {
		for position := range w.n {
			if w.backups[w.location(position)] != nil && (w.backups[w.location(positions[0])] == nil || chance(w.random, 30)) {
				positions[0] = position
			}
		}
	}
	w.wound(positions)
	if loss == replaced {
		edit, editor := w.planReplacement(positions), w.operator
		w.spawn(func(*rand.Rand) { _ = w.edit(editor, 0, edit) })
		return
	}
	w.happen(loss, positions)
	for _, position := range positions {
		b := w.member(position)
		if silent {
			insert(&w.forgetful, w.location(position).String(), true)
		}
		switch loss {
		case wiped:
			b.Remove("")
		case vanished:
			b.Vanish()
		case restored:
			w.restore(position)
		case slowlyWiped:
			w.wipeSlowly(b)
		default:
			w.harmFiles(position, loss == fileDamaged)
		}
	}
}

// restore puts a member's backup, if it has one, in place of its files, as the runbook says to.
func (w *world) restore(position int) {
	b := w.member(position)
	b.Remove("")
	b.Write(w.backups[w.location(position)]...)
	b.Remove("/control/")
	delete(w.backups, w.location(position))
}

// restoreLate restores a member once scrub has caught up, and the grace period has been edited.
func (w *world) restoreLate() {
	position := slices.IndexFunc(w.config.Slots(), func(s pool.Slot) bool { return w.backups[s.Location] != nil })
	if position < 0 {
		return
	}
	w.recover()
	time.Sleep(2 * w.config.Grace)
	w.makeWhole(true)
	_ = w.unhampered("editor", func(p *process) error { return w.edit(p, pick(w.random, 1, 30, 300), membership.Edit{}) }) // logged
	w.locked(func() {
		w.whole = false
		w.happen(restored, position)
		w.wound([]int{position})
		w.restore(position)
	})
}

// wipeSlowly takes the marks now, and the rest when repair has had time to certify it.
func (w *world) wipeSlowly(b *memory.Bucket) {
	b.Remove("/control/")
	doomed := b.Files("")
	w.wiping = append(w.wiping, func() {
		for _, f := range doomed {
			_ = b.Delete(w.ctx, f.Name) // the bucket exists
		}
	})
}

func (w *world) harmFiles(position int, damage bool) {
	b := w.member(position)
	for _, f := range slices.Concat(b.Files("/records/"), b.Files("/shards/")) {
		if w.foreign[f.Name] || !chance(w.random, 30) {
			continue
		}
		w.noteSilentLoss(f.Name)
		if f.Data = slices.Clone(f.Data); !damage {
			_ = b.Delete(w.ctx, f.Name) // the bucket exists
		} else if len(f.Data) > 0 {
			f.Data[w.random.IntN(len(f.Data))] ^= 1
			b.Write(f)
		}
	}
}

// planReplacement needs the lock.
func (w *world) planReplacement(positions []int) membership.Edit {
	w.replacing, w.everReplaced = map[int]pool.Location{}, true
	for _, position := range positions {
		w.spares++
		w.replacing[position] = pool.Location{Backend: w.location(position).Backend, Bucket: fmt.Sprint("spare-", w.spares)}
	}
	return membership.Edit{Replace: w.replacing}
}

// edit has a process replace members, or multiply the grace period.
func (w *world) edit(p *process, graces int, edit membership.Edit) error {
	if p.Store == nil {
		return store.ErrUnavailable
	}
	want := p.Config()
	if graces > 0 {
		want.Grace = time.Duration(graces) * w.config.Grace
	}
	changed, err := p.Reconfigure(w.ctx, want, edit)
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case errors.Is(err, membership.ErrUnsafeEdit):
		w.happen(refused, p.name, edit.Replace, err)
	case err != nil || p.dead:
		w.logf("", "%s fails to edit the pool: %v", p.name, err)
	case edit.Replace != nil:
		w.happen(replaced, p.name, edit.Replace)
		w.config.Groups, w.replacing = p.Config().Groups, nil
	case changed:
		w.happen(graceEdited, p.name, want.Grace)
	}
	return err
}

// intrigue follows a round's work, with the faults that need to be staged.
func (w *world) intrigue() {
	if wiping := w.wiping; wiping != nil {
		w.calm()
		w.locked(w.rightClocks)
		w.makeWhole(false)
		w.locked(func() {
			w.logf("", "the slow wipe goes on")
			for _, finish := range wiping {
				finish()
			}
			w.wiping = nil
		})
		w.checkTolerance()
	}
	switch {
	case w.wounded:
	case !w.agreeing && chance(w.random, 25):
		w.upgrade()
	case w.agreeing && chance(w.random, 20):
		w.stage(pick(w.random, putSurfaces, deletionLingers, proposerDies, markerTidied, writerMisjudges, markersWiped))
	case w.agreeing && chance(w.random, 15):
		w.stagePacks(pick(w.random, packHistories...))
	case len(w.markers()) > 0 && chance(w.random, 35):
		w.replaceAbsent()
	case chance(w.random, 8):
		w.editOnBothSides()
	case chance(w.random, 8):
		w.restoreLate()
	case chance(w.random, 4):
		w.lagListings()
	}
}

// replaceAbsent tries to give up several members, whatever the others lack. It is for the store to refuse.
func (w *world) replaceAbsent() {
	w.calm()
	// The worst to lose are those that hold the markers of some key, and then those that have the key.
	order := w.random.Perm(w.n)
	if markers := w.markers(); len(markers) > 0 {
		fields := strings.Split(pick(w.random, markers...), ".")
		lacking, _ := strconv.ParseUint(fields[3], 16, 64)
		worth := func(position int) int { return 2*len(w.member(position).Files(fields[0])) - int(lacking>>position&1) }
		slices.SortStableFunc(order, func(a, b int) int { return worth(b) - worth(a) })
	}
	positions := order[:min(w.d-1, 2+w.random.IntN(w.d-1))]
	var leaving []*memory.Bucket
	for _, position := range positions {
		leaving = append(leaving, w.member(position))
	}
	editor := w.newProcess("editor")
	var edit membership.Edit
	w.locked(func() {
		edit = w.planReplacement(positions)
		w.infect(editor, positions, fails)
	})
	editor.open()
	err := w.edit(editor, 0, edit)
	w.locked(func() {
		namesSpare := func(f memory.File) bool { return bytes.Contains(f.Data, []byte(edit.Replace[positions[0]].Bucket)) }
		recorded := slices.ContainsFunc(order, func(position int) bool { return slices.ContainsFunc(w.member(position).Files("/control/"), namesSpare) })
		if editor.kill(); err != nil && !recorded {
			w.replacing = nil
			return
		}
		w.wound(positions)
		for _, b := range leaving {
			b.Vanish()
		}
	})
}

// editOnBothSides cuts a read quorum off. It edits the grace period, while the others replace one of its members.
func (w *world) editOnBothSides() {
	if w.recover(); w.failed() {
		return
	}
	order := w.random.Perm(w.n)
	minority, majority := order[:w.n-w.quorum+1], order[w.n-w.quorum+1:]
	if len(majority) < len(minority) || !w.code.Recoverable(majority) {
		return
	}
	editors := []*process{w.newProcess("majority"), w.newProcess("minority")}
	var edit membership.Edit
	w.locked(func() {
		w.happen(forked)
		w.whole = false
		w.infectAll(minority, fails)
		editors[1].sick = nil
		w.infect(editors[1], majority, fails)
		edit = w.planReplacement(minority[:1])
		w.wound(minority[:1])
	})
	editors[0].open()
	editors[1].open()
	if w.edit(editors[0], 0, edit) == nil {
		_, _ = repair.Run(w.ctx, editors[0].Store, repair.Options{}) // the minority is away
	}
	<-w.spawn(w.client)
	for _, graces := range []int{3, 4} {
		_ = w.edit(editors[1], graces, membership.Edit{}) // logged
	}
	w.locked(editors[0].kill)
	w.locked(editors[1].kill)
}
