//go:build simulator

package sim

import (
	"bytes"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// A Salvaged is a file that a salvage has written.
type Salvaged struct {
	Data []byte
	// ETag is what its index says.
	ETag string
	// Doubtful is set unless the salvage vouches that this is the key's current object.
	Doubtful bool
}

// offer notes that some bytes were sent for a subject, even if their write was refused. It needs the lock.
func (w *World) offer(subject string, value int) {
	insert(&w.offered, subject, append(w.offered[subject], value))
}

// wasOffered is true of one write's bytes, and of two parts', which a salvage may join although no client did.
func (w *World) wasOffered(subject string, data []byte) bool {
	isOne := func(data []byte) bool {
		return slices.ContainsFunc(w.offered[subject], func(value int) bool { return bytes.Equal(data, w.contents[value-1]) })
	}
	return slices.ContainsFunc(w.offered[subject], func(value int) bool {
		rest, starts := bytes.CutPrefix(data, w.contents[value-1])
		return starts && (len(rest) == 0 || isOne(rest))
	})
}

// Salvage runs the job on a calm pool, without some members, and returns its files by BUCKET/KEY. Each must have
// bytes that were sent for its name. The model judges those that are vouched for, and none that can be decoded may be missing.
func (w *World) Salvage(away []int) map[string]Salvaged {
	w.Calm()
	p := w.NewProcess("salvager")
	op := &operation{World: w, p: p, verb: "salvage", call: w.now()}
	config := w.Config
	var due map[string]string
	w.Locked(func() {
		w.Happen(salvaged, p.Name, away)
		w.Infect(p, away, Fails)
		// Whoever salvages names all the buckets that are left.
		config.Spares = fn.Map(w.Shape.Seats, func(s Seat) pool.Location { return s.Location })
		for _, slot := range config.Slots() {
			config.Spares = slices.DeleteFunc(config.Spares, func(at pool.Location) bool { return at == slot.Location })
		}
		p.onlyReads = true
		due = w.engine.Decodable(away)
	})
	files, err := w.engine.RunSalvage(p, config)
	defer w.Locked(p.Kill)
	time.Sleep(time.Nanosecond) // or the model could order it after the next operation
	for _, name := range slices.Sorted(maps.Keys(files)) {
		if !strings.HasPrefix(name, OwnPrefix) {
			op.judgeSalvaged(name, files[name])
		}
	}
	w.Lock()
	defer w.Unlock()
	for _, name := range slices.Sorted(maps.Keys(due)) {
		if got := files[name].ETag; got != due[name] {
			w.Violate(name, "the object %s can be decoded, and %s saves %q, with the error %v", due[name], p.Name, got, err)
		}
	}
	return files
}

func (op *operation) judgeSalvaged(name string, file Salvaged) {
	subject := subjectOf(splitName(name))
	value, want, _ := op.identify(file.ETag) // an unknown one has no bytes
	isKnown := value != absent
	op.Locked(func() {
		switch {
		case !op.wasOffered(subject, file.Data), isKnown && !bytes.Equal(file.Data, want), !isKnown && !file.Doubtful:
			op.Violate(subject, "%s saves %d bytes with the ETag %s, which nobody wrote there (the ETag is known: %t; it is in doubt: %t)",
				op.p.Name, len(file.Data), file.ETag, isKnown, file.Doubtful)
		case file.Doubtful:
			op.Tally[savedInDoubt]++
		default:
			op.Tally[savedForSure]++
		}
	})
	if !file.Doubtful {
		// It only looks, so it may show a write that has only begun.
		op.record(subject, step{kind: readsValue, value: value, loose: true}, nil)
	}
}

func splitName(name string) (bucket, key string) {
	bucket, key, _ = strings.Cut(name, "/")
	return bucket, key
}

// maySalvage takes the pool as the round has left it, with any number of members out of reach.
func (w *World) maySalvage() {
	if !Chance(w.Random, 6) {
		return
	}
	w.Calm()
	if w.replacing != nil || w.liars != nil {
		return
	}
	away := w.somePositions(w.Random.IntN(w.N))
	// Members that have lost single files must not be the only ones in reach.
	if len(w.silentlyLost) > 0 {
		away = nil
	}
	if w.wounded {
		w.Locked(func() { w.Tally[salvagedWounded]++ })
	}
	w.Salvage(away)
}

// salvageEverything follows the last reading of every key. The salvage of a whole pool must show what is absent too.
func (w *World) salvageEverything() {
	call := w.now()
	files := w.Salvage(nil)
	w.Lock()
	defer w.Unlock()
	for _, key := range w.all {
		subject := subjectOf(Bucket, key)
		file, saved := files[subject]
		if file.Doubtful {
			w.Violate(subject, "the salvage of a whole pool does not vouch for it")
		}
		if !saved {
			w.addStep(subject, step{kind: readsValue, call: call, answer: w.now(), text: "the last salvage has no such file"})
		}
	}
}
