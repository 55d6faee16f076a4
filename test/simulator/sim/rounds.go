//go:build simulator

package sim

import (
	"slices"
	"time"
)

const rounds = 24

func (w *World) playRounds() {
	for round := 0; round < rounds && !w.Failed(); round++ {
		w.playRound(round)
	}
	if !w.Failed() {
		w.CheckLiveness()
	}
	if !w.Failed() {
		w.engine.Finish()
	}
}

// playRound lets clients and jobs work under one set of faults, and then lets time pass.
func (w *World) playRound(round int) {
	w.corrupt()
	w.restartDead()
	w.NextKeys(round)
	w.mayWish()
	w.afflict()
	clients := w.startClients()
	jobs := w.startJobs()
	time.Sleep(UpTo(w.Random, 50*w.Latency))
	w.strike()
	// A paused process may stay behind for rounds.
	awaitFor(3*time.Minute, slices.Concat(clients, jobs))
	w.intrigue()
	if Chance(w.Random, 70) {
		w.Heal()
		w.CheckTolerance()
	}
	if w.wounded && Chance(w.Random, 50) || Chance(w.Random, 10) {
		w.Recover()
	}
	grace := w.Config.Grace
	rest := Pick(w.Random, 0, time.Second, time.Minute, grace/3, grace, grace, 2*grace, 4*Day)
	time.Sleep(rest * time.Duration(100+w.Random.IntN(20)) / 100)
}

func awaitFor(most time.Duration, running []<-chan struct{}) {
	timeout := time.After(most)
	for _, done := range running {
		select {
		case <-done:
		case <-timeout:
			return
		}
	}
}

// intrigue follows a round's work, with the faults that need to be staged.
func (w *World) intrigue() {
	w.finishSlowWipes()
	w.maySalvage()
	switch {
	case w.wounded:
	case w.engine.Stage():
	case w.incomplete() && Chance(w.Random, 35):
		w.replaceAbsent()
	case Chance(w.Random, 8):
		w.editOnBothSides()
	case Chance(w.Random, 8):
		w.restoreLate()
	case Chance(w.Random, 4) || w.Seed%12 == 7 && w.Tally[listingsLag] == 0:
		w.lagListings()
	}
}

func (w *World) incomplete() bool {
	w.Lock()
	defer w.Unlock()
	return w.engine.Incomplete()
}
