//go:build simulator

package sim

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
)

// planReplacement returns new members by their seats' numbers. It needs the lock.
func (w *World) planReplacement(positions []int) map[int]pool.Location {
	w.everReplaced = true
	w.replacing = map[int]pool.Location{}
	for _, position := range positions {
		w.spares++
		w.replacing[w.Shape.Seats[position].Number] = pool.Location{Backend: w.Location(position).Backend, Bucket: fmt.Sprint("spare-", w.spares)}
	}
	return w.replacing
}

// Replace has a process bring in spares, and wounds their positions. A recovery finishes what it does not.
func (w *World) Replace(p *Process, positions []int) error {
	var spares map[int]pool.Location
	w.Locked(func() {
		spares = w.planReplacement(positions)
		w.Wound(positions)
	})
	return w.edit(p, 0, spares)
}

// edit has a process multiply the grace period, unless graces is zero, and bring in spares.
func (w *World) edit(p *Process, graces int, spares map[int]pool.Location) error {
	if p.Instance == nil {
		return ErrUnavailable
	}
	grace := time.Duration(graces) * w.Config.Grace
	changed, err := p.Edit(w.Ctx, Edit{Grace: grace, Replace: spares})
	w.Lock()
	defer w.Unlock()
	switch {
	case errors.Is(err, ErrUnsafeEdit):
		w.Happen(refused, p.Name, spares, err)
	case err != nil || p.dead:
		w.Logf("", "%s fails to edit the pool: %v", p.Name, err)
	case spares != nil:
		w.Happen(replaced, p.Name, spares)
		w.updateManifest()
		w.replacing = nil
	case changed:
		w.Happen(graceEdited, p.Name, grace)
	}
	return err
}

// replaceAbsent tries to give up several members, whatever the others lack. It is for the engine to refuse.
func (w *World) replaceAbsent() {
	w.Calm()
	order := w.Random.Perm(w.N)
	w.Locked(func() { w.engine.SortByWorth(order) })
	positions := order[:min(w.D-1, 2+w.Random.IntN(w.D-1))]
	var leaving []*memory.Bucket
	for _, position := range positions {
		leaving = append(leaving, w.Member(position))
	}
	editor := w.NewProcess("editor")
	var spares map[int]pool.Location
	w.Locked(func() {
		spares = w.planReplacement(positions)
		w.Infect(editor, positions, Fails)
	})
	editor.Open()
	err := w.edit(editor, 0, spares)
	w.Lock()
	defer w.Unlock()
	editor.Kill()
	if err != nil && !slices.ContainsFunc(slices.Collect(maps.Values(spares)), w.engine.Recorded) {
		w.replacing = nil
		return
	}
	w.woundSeats(slices.Sorted(maps.Keys(spares)))
	for _, b := range leaving {
		b.Vanish()
	}
}

// editOnBothSides leaves an outsider just a read quorum, which has one member in common with the quorum of
// all other processes. It edits the grace period, while they replace one of the members that only it reaches.
func (w *World) editOnBothSides() {
	w.Recover()
	if w.Failed() {
		return
	}
	order, quorum := w.Random.Perm(w.N), w.Quorums.Commit
	insidersOnly, outsidersOnly := order[:quorum-1], order[quorum:]
	replacer := w.NewProcess("insider")
	outsider := w.NewProcess("outsider")
	var spares map[int]pool.Location
	w.Locked(func() {
		w.Happen(forked)
		w.Whole = false
		w.InfectAll(outsidersOnly, Fails)
		outsider.Sick = nil
		outsider.Calls = NoPath
		w.Infect(outsider, insidersOnly, Fails)
		spares = w.planReplacement(outsidersOnly[:1])
		w.Wound(outsidersOnly[:1])
	})
	replacer.Open()
	outsider.Open()
	if w.edit(replacer, 0, spares) == nil {
		_ = w.Repair(replacer, JobOptions{}) // members are away
	}
	<-w.StartClient()
	// At least one of these is a change.
	err := errors.Join(w.edit(outsider, 3, nil), w.edit(outsider, 4, nil))
	w.Lock()
	defer w.Unlock()
	if err == nil && w.N-len(insidersOnly) < quorum {
		w.Violate("", "%s edits the pool without a quorum", outsider.Name)
	}
	replacer.Kill()
	outsider.Kill()
}
