package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"syscall"
)

const (
	tinySize = 100
	// growth is how much a cost for each object, or a peak of memory, may rise
	// over ten times the objects and still be called flat.
	growth = 1.5
)

// A stage is what the pool costs with some number of objects.
type stage struct {
	latency                 float64
	listing, encode, repair effort
}

// An effort is one pass over all objects.
type effort struct {
	// each has microseconds for an object as its value.
	each    sample
	peakMiB float64
}

// measureScale uses objects that fit in their records: shards would add only
// work that is linear anyway.
func measureScale(r *rig) ([]row, error) {
	objects := newObjects("tiny", r.scaled(100_000), tinySize)
	tenth := max(len(objects)/10, 1)
	few, err := growTo(r, objects[:tenth], 0)
	if err != nil {
		return nil, err
	}
	many, err := growTo(r, objects, tenth)
	if err != nil {
		return nil, err
	}
	grown := func(measure string, many sample, unit string, few sample) row {
		return compared(fmt.Sprintf("%d objects: %s", len(objects), measure), series{many}, unit, fmt.Sprint(tenth), series{few}).atMost(growth)
	}
	rows := []row{grown("GET", sample{value: many.latency}, "ms", sample{value: few.latency})}
	for _, pass := range []struct {
		name      string
		many, few effort
	}{{"listing", many.listing, few.listing}, {"repair", many.repair, few.repair}, {"no-change encode", many.encode, few.encode}} {
		rows = append(rows,
			grown(pass.name, pass.many.each, "µs each", pass.few.each),
			grown(pass.name, sample{value: pass.many.peakMiB}, "MiB", sample{value: pass.few.peakMiB}))
	}
	return rows, nil
}

// growTo adds the objects after those present, and measures the pool.
func growTo(r *rig, objects []object, present int) (s stage, err error) {
	if err := r.seed(objects[present:]); err != nil {
		return s, err
	}
	syscall.Sync()
	measure := func(into *effort, pass func() (*process, error)) error {
		each, err := r.timed(float64(len(objects)), func() error {
			p, err := pass()
			if err == nil {
				into.peakMiB = p.peakMiB()
			}
			return err
		})
		into.each = sample{1e6 / each.value, each.cpu}
		return err
	}
	s.latency, err = medianLatency(r, objects)
	return s, errors.Join(err,
		measure(&s.listing, func() (*process, error) {
			return r.withGateway(r.config, func(b bucket) error { return b.expectListing(objects) })
		}),
		measure(&s.encode, func() (*process, error) { return r.job("unchanged", len(objects), "encode") }),
		r.refill(func(int64) error {
			return measure(&s.repair, func() (*process, error) { return r.job("failed", 0, "repair") })
		}))
}

// medianLatency reads a random choice of the objects, each once.
func medianLatency(r *rig, objects []object) (float64, error) {
	order := rand.Perm(len(objects))
	times := make([]float64, min(len(objects), 2000))
	_, err := r.withGateway(r.config, func(b bucket) error {
		return inParallel(len(times), clients, func(i int) (err error) {
			times[i], err = milliseconds(func() error { return b.get(objects[order[i]]) })
			return err
		})
	})
	return quantile(times, 0.5), err
}
