//go:build simulator

package simulator_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/lrcpool/lrcpool/internal/membership"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/store"
)

const (
	conditionHeld   = "a conditional write succeeded"
	conditionFailed = "a conditional write was refused"
	upgraded        = "a pool of format 1 is upgraded"
	putSurfaces     = "an old failed write may surface during a create"
	deletionLingers = "creators meet a deletion that is half collected"
	proposerDies    = "a proposer dies before its commit"
)

var conditionalVerbs = []string{"create", "create", "swap", "swap", "swap", "delete if"}

// conditional is false until the pool has format 2, and has been whole since.
func (w *world) conditional() (ready bool) {
	w.locked(func() { ready = w.agreeing })
	return ready
}

// unexpected is a condition's error, with the value that it was shown.
type unexpected int

func (u unexpected) Error() string { return fmt.Sprint("the key has the value ", int(u)) }

type condition struct {
	op    *operation
	holds store.Condition
}

// expecting makes a step conditional.
func (op *operation) expecting(value int, e *step) condition {
	e.expected = &value
	return condition{op, func(current *store.ObjectInfo) (err error) {
		seen := absent
		if current != nil {
			seen, _, err = op.identify(current.ETag)
		}
		if err == nil && seen != value {
			return unexpected(seen)
		}
		return err
	}}
}

// refused reports whether a write surely had no effect. If it was for the condition, that was a read.
func (c condition) refused(key string, err error) bool {
	seen, failed := errors.AsType[unexpected](err)
	if failed {
		c.op.record(subjectOf(bucket, key), step{kind: readsValue, value: int(seen)}, nil)
		c.op.locked(func() { c.op.tally[conditionFailed]++ })
	}
	return failed || errors.Is(err, store.ErrConflict)
}

// see reads a key's value.
func (op *operation) see(key string) (value int, err error) {
	o, _, err := op.head(bucket, key)
	if o != nil && err == nil {
		value, _, err = op.identify(o.ETag)
	}
	op.call = op.now()
	return value, err
}

func (op *operation) create() error { return op.writeIf(absent, false) }

func (op *operation) swap() error { return op.replaceSeen(false) }

func (op *operation) deleteIf() error { return op.replaceSeen(true) }

func (op *operation) replaceSeen(deleting bool) error {
	seen, err := op.see(op.key)
	if err != nil {
		return err
	}
	return op.writeIf(seen, deleting && seen != absent)
}

func (op *operation) writeIf(expected int, deleting bool) (err error) {
	if !op.conditional() {
		return op.put(bucket, op.key)
	}
	e := step{kind: writes}
	c := op.expecting(expected, &e)
	if deleting {
		err = op.p.DeleteIf(op.ctx, bucket, op.key, c.holds)
	} else {
		var data []byte
		data, e.value = op.someValue()
		_, err = op.p.Put(op.ctx, bucket, op.key, bytes.NewReader(data), int64(len(data)), store.PutOptions{If: c.holds})
	}
	if c.refused(op.key, err) {
		return nil
	}
	if op.record(subjectOf(bucket, op.key), e, err); err == nil {
		op.locked(func() { op.tally[conditionHeld]++ })
	}
	return err
}

// upgrade edits the pool under the round's faults. Conditional writes begin once it is whole again.
func (w *world) upgrade() {
	raise := func(p *process) error {
		want := p.Config()
		want.Format = 2
		_, err := p.Reconfigure(w.ctx, want, membership.Edit{})
		return err
	}
	editor := w.newProcess("editor")
	w.locked(func() { w.hamper(editor, 2*w.n) })
	client := w.spawn(w.client)
	if editor.open() {
		_ = raise(editor) // the next one finishes it
	}
	<-client
	w.locked(editor.kill)
	w.recover()
	err := w.unhampered("editor", raise)
	if err != nil {
		w.outlastClaims()
		err = w.unhampered("editor", raise)
	}
	w.locked(func() {
		if w.happen(upgraded); err != nil {
			w.violate("", "with no faults the pool cannot be upgraded: %v", err)
		}
		w.agreeing, w.whole = true, false
	})
}

// actor is a new process that cannot reach some members, or nil if it cannot open the pool.
func (w *world) actor(name string, positions []int, s symptom) *process {
	p := w.newProcess(name)
	if !p.open() {
		return nil
	}
	w.locked(func() { w.infect(p, positions, s) })
	return p
}

// act has a process perform some operations on a key, in the background.
func (w *world) act(p *process, key string, verbs ...string) <-chan struct{} {
	return w.spawn(func(random *rand.Rand) {
		for i := 0; i < len(verbs) && p != nil; i++ {
			time.Sleep(1 + upTo(random, 4*w.latency))
			_ = (&operation{world: w, p: p, random: random, verb: verbs[i], key: key, call: w.now()}).perform() // logged
		}
	})
}

// stage plays one of the histories that need much luck otherwise, on a key of their own.
func (w *world) stage(event string) {
	w.onKeyOfItsOwn(event, func(key string, order []int) { w.createAfter(event, key, order) })
}

// onKeyOfItsOwn plays a history on a whole pool, with the positions in a random order.
func (w *world) onKeyOfItsOwn(event string, history func(key string, order []int)) {
	if w.recover(); w.failed() {
		return
	}
	key, order := fmt.Sprint("staged/", w.random.Uint32()), w.random.Perm(w.n)
	w.locked(func() { w.whole, w.all = false, append(w.all, key) })
	first := len(w.processes)
	defer w.locked(func() {
		for _, p := range w.processes[first:] {
			p.kill()
		}
	})
	w.locked(func() { w.happen(event, key, order[0]) })
	history(key, order)
}

func (w *world) createAfter(event, key string, order []int) {
	switch event {
	case putSurfaces:
		<-w.act(w.actor("writer", order[1:], dropsRecords), key, "put")
		time.Sleep(pick(w.random, time.Hour, 2*w.config.Grace))
	case deletionLingers:
		<-w.act(w.actor("writer", nil, fails), key, "delete")
		time.Sleep(2 * w.config.Grace)
		w.collectThrough(w.actor("collector", order[:1], keepsRecords))
	case markerTidied:
		w.finishBesideCatchUp(key, order)
	case writerMisjudges:
		w.dieMissingMore(key, order)
	case markersWiped:
		w.wipeMarkers(key, order[:1])
	case proposerDies:
		<-w.act(w.actor("proposer", order[w.random.IntN(2):], dropsObjects), key, "create")
		if chance(w.random, 50) {
			w.finishAfterRefills(key, order[:w.d-1])
		}
		for _, verb := range []string{pick(w.random, "get", "put"), pick(w.random, "get", "delete")} {
			<-w.act(w.actor("client", order[:1], fails), key, verb)
			time.Sleep(2 * w.config.Grace)
			w.collectThrough(w.actor("collector", nil, fails))
		}
	}
	// One creator never hears the first member, and the reader cannot do without it.
	blind, sighted := w.actor("creator", order[:1], fails), w.actor("reader", order[w.quorum:], fails)
	for _, done := range []<-chan struct{}{
		w.act(blind, key, "create", "get"),
		w.act(sighted, key, pick(w.random, "get", "create"), "get", "get", "get"),
	} {
		<-done
	}
	<-w.act(w.actor("reader", order[w.quorum:], fails), key, "get")
}

// finishAfterRefills has a dead writer's proposal lose shards, which it must regain before its commit.
func (w *world) finishAfterRefills(key string, lost []int) {
	time.Sleep(pick(w.random, 0, time.Hour))
	w.wipeWhole(lost)
	// Recovering would wait for the proposer's marker to grow old.
	_ = w.unhampered("fixer", func(p *process) error { return w.repair(p, repair.Options{}) }) // the recovery below has to succeed
	<-w.act(w.actor("finisher", nil, fails), key, "create")
	w.expectHolders(key, w.quorum, "a proposal was committed")
	w.recover()
	w.locked(func() { w.whole = false })
}

func (w *world) wipeWhole(lost []int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.happen(wiped, lost)
	w.wound(lost)
	for _, position := range lost {
		w.member(position).Remove("")
	}
}

// contend has the clients fight over one key, with no faults.
func (w *world) contend() {
	w.restartDead()
	w.nextKeys(0)
	w.contested = w.hot[0]
	for range clients {
		w.spawn(w.client)
	}
	w.busy.Wait()
}

// These start the directories of the protocol's registers.
const acceptedSpace, promiseSpace, horizonSpace = "61", "76", "68"
