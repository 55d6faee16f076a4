//go:build simulator

package simulator_test

import (
	"math/rand/v2"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/repair"
)

// In these histories markers alone must lead repair to all that a key lacks.
const (
	markerTidied    = "a dead proposer's marker is removed while its write is finished"
	writerMisjudges = "a writer misses more members than it expected to, and dies"
	markersWiped    = "a marker's holders are wiped in turn while the member that it names is away"
)

func (w *world) finishBesideCatchUp(key string, order []int) {
	<-w.act(w.actor("proposer", order, killsAtObjects), key, "create")
	time.Sleep(time.Hour)
	tidier, finisher := w.actor("repairer", order, slowToUnmark), w.actor("finisher", order[:1], dropsObjects)
	all(w.catchUpThrough(tidier), w.act(finisher, key, "create"))
	w.expectCaughtUp(key)
}

func (w *world) dieMissingMore(key string, order []int) {
	writer := w.actor("writer", order[:1], fails)
	if writer == nil {
		return
	}
	w.probe(writer)
	w.locked(func() { w.infect(writer, order[1:2], hangs) })
	<-w.act(writer, key, "put")
	w.locked(writer.kill)
	time.Sleep(time.Hour)
	<-w.catchUpThrough(w.actor("repairer", order[1:2], fails))
	w.expectCaughtUp(key)
}

func (w *world) wipeMarkers(key string, away []int) {
	<-w.act(w.actor("writer", away, fails), key, "put")
	time.Sleep(time.Hour)
	var holders []int
	w.locked(func() {
		for position := range w.n {
			if len(w.member(position).Files("/pending/")) > 0 {
				holders = append(holders, position)
			}
		}
	})
	refilled := len(holders) == 2
	for i := 0; i < len(holders) && refilled; i++ {
		w.wipeWhole(holders[i : i+1])
		p := w.actor("repairer", away, fails)
		refilled = p != nil && w.repair(p, repair.Options{}) == nil
	}
	if refilled {
		w.expectCaughtUp(key)
	}
	w.recover()
	w.locked(func() { w.whole = false })
}

func (w *world) catchUp(p *process) error { return w.repair(p, repair.Options{PendingOnly: true}) }

// catchUpThrough catches up in the background, if the process could be started.
func (w *world) catchUpThrough(p *process) <-chan struct{} {
	return w.spawn(func(*rand.Rand) {
		if p != nil {
			_ = w.catchUp(p) // it has faults
		}
	})
}

func (w *world) expectCaughtUp(key string) {
	time.Sleep(time.Hour)
	if w.unhampered("repairer", w.catchUp) == nil {
		w.expectHolders(key, w.n, "a catch-up left a write")
	}
}

// expectHolders checks that some members have a staged key's current record, and each of its shards.
func (w *world) expectHolders(key string, least int, what string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for dir, k := range w.keys {
		r := k.current(time.Now())
		if r == nil || !strings.HasPrefix(dir, objectSpace) || !strings.HasSuffix(k.subject(), key) {
			continue
		}
		if holders := w.holders("records", dir, r.name); len(holders) < least {
			w.violate(k.subject(), "%s with records only on the members %v", what, holders)
		}
		for segment := range k.shards {
			if holders := w.holders("shards", dir, segment); r.names(segment) && len(holders) < least {
				w.violate(k.subject(), "%s with shards only on the members %v", what, holders)
			}
		}
	}
}
