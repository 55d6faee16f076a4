//go:build simulator

package simulator_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/membership"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/store"
)

// startJobs starts some of what the operator would, each with faults of its own.
func (w *world) startJobs() (ending []<-chan struct{}) {
	start := func(percent int, name string, work func(*process, *rand.Rand) error) {
		if !chance(w.random, percent) {
			return
		}
		p := w.newProcess(name)
		w.locked(func() {
			if w.hamper(p, 10*w.n); chance(w.random, 20) {
				w.infect(p, w.somePositions(1+w.random.IntN(w.n-w.quorum)))
			}
		})
		ending = append(ending, w.spawn(func(random *rand.Rand) {
			if time.Sleep(upTo(random, 60*w.latency)); !p.open() {
				return
			}
			w.locked(func() { w.logf("", "%s starts", p.name) })
			err := work(p, random)
			_ = p.Flush(w.ctx) // its context does not end
			w.locked(func() {
				w.logf("", "%s ends; it has failed: %t", p.name, err != nil)
				p.kill()
			})
		}))
	}
	for range 2 {
		start(25, "repair", func(p *process, random *rand.Rand) error {
			options := repair.Options{PendingOnly: chance(random, 60), Workers: 1 + random.IntN(2)}
			if options.Worker = random.IntN(options.Workers); chance(random, 20) {
				options.Group = pick(random, p.Config().Groups...).Name
			}
			return w.repair(p, options)
		})
		start(30, "scrub", func(p *process, random *rand.Rand) error {
			options := scrub.Options{Workers: pick(random, 1, 1, 2, 3)}
			options.Worker = random.IntN(options.Workers)
			if chance(random, 40) {
				options.DryRun = chance(random, 10)
				return w.upkeep(p, scrub.Collect, options)
			}
			if options.Cycle = pick(random, 0, 0, 0, 3*day); chance(random, 25) {
				options.Group = pick(random, p.Config().Groups...).Name
			}
			// A scrub that is told to stop keeps its place.
			if chance(random, 15) {
				ctx, stop := context.WithTimeout(w.ctx, upTo(random, 100*w.latency))
				defer stop()
				_ = w.upkeep(p, func(_ context.Context, s *store.Store, o scrub.Options) (scrub.Report, error) {
					return scrub.Run(ctx, s, o)
				}, options)
			}
			return w.upkeep(p, scrub.Run, options)
		})
	}
	start(30, "encoder", w.encode)
	start(10, "encoder", w.encode)
	w.startRotation(start)
	start(12, "editor", func(p *process, random *rand.Rand) error {
		return w.edit(p, pick(random, 1, 1, 2, 30), membership.Edit{})
	})
	if operator := w.operator; operator.Store != nil && chance(w.random, 50) {
		ending = append(ending, w.spawn(func(*rand.Rand) { w.probe(operator) }))
	}
	return ending
}

func (w *world) repair(p *process, options repair.Options) error {
	options.Logger = slog.New(slog.NewJSONHandler(jobLog{p}, nil))
	report, err := repair.Run(w.ctx, p.Store, options)
	w.locked(func() { w.tally[repairedKeys] += int(report.Repaired) })
	return err
}

// upkeep scrubs or collects. A whole scrub that only finishes another is followed by one from the start.
func (w *world) upkeep(p *process, run func(context.Context, *store.Store, scrub.Options) (scrub.Report, error), options scrub.Options) error {
	options.Logger = slog.New(slog.NewJSONHandler(jobLog{p}, nil))
	w.locked(func() { p.harmless = options.DryRun })
	report, err := run(w.ctx, p.Store, options)
	w.locked(func() {
		w.tally[collectedFiles] += int(report.CollectedRecords + report.CollectedShards)
		w.tally[foldedKeys] += int(report.PackedObjects)
		w.tally[packRewritten] += int(report.RewrittenPacks)
		w.tally[scrubResumed] += fn.Indicator(report.Resumed)
	})
	if report.Resumed && err == nil {
		return w.upkeep(p, run, options)
	}
	return err
}

// collectThrough collects, if the process could be started.
func (w *world) collectThrough(p *process) {
	if p != nil {
		_ = w.upkeep(p, scrub.Collect, scrub.Options{}) // it has faults
	}
}

// jobLog watches a job's log. Within the nemesis's limits no object is ever lost.
type jobLog struct{ *process }

func (l jobLog) Write(text []byte) (int, error) {
	var entry struct{ Msg, Object string }
	err := json.Unmarshal(text, &entry)
	if entry.Msg == "an object is lost" {
		l.w.locked(func() { l.w.sawLoss(entry.Object, l.name+" says that it is lost") })
	}
	return len(text), err
}

// unhampered runs work in a new process with no faults of its own.
func (w *world) unhampered(name string, work func(*process) error) error {
	p := w.newProcess(name)
	if !p.open() {
		return errors.New("the pool cannot be opened")
	}
	defer w.locked(p.kill)
	return errors.Join(work(p), p.Flush(w.ctx))
}

// makeWhole repairs, or scrubs, until a calm pool is healthy.
func (w *world) makeWhole(scrubbing bool) {
	var err error
	// Nothing ages on a member that joined while its clock was ahead, until the right time has caught up.
	const pause = 3 * time.Minute
	for _, wait := range []time.Duration{pause, pause, pause, w.config.Grace/3 + pause, 0} {
		err = w.unhampered("fixer", func(p *process) error {
			if scrubbing {
				err = w.upkeep(p, scrub.Run, scrub.Options{})
			} else {
				err = w.repair(p, repair.Options{})
			}
			return errors.Join(err, p.Flush(w.ctx), unhealthy(w.probe(p)))
		})
		if err == nil {
			return
		}
		time.Sleep(wait)
	}
	w.locked(func() { w.violate("", "with no faults the pool does not recover: %v", err) })
}

func unhealthy(health membership.Health) error {
	for _, m := range health.Members {
		if m.State != quorum.StateHealthy {
			return fmt.Errorf("%s is %s: %s", m.Location, m.State, m.Detail)
		}
	}
	if health.Incomplete > 0 {
		return fmt.Errorf("%d objects are incomplete", health.Incomplete)
	}
	return nil
}

// recover ends all faults, and makes the pool whole.
func (w *world) recover() {
	w.calm()
	w.locked(w.rightClocks)
	w.locked(w.endLies)
	for attempt := 0; w.replacing != nil && !w.failed(); attempt++ {
		err := w.unhampered("editor", func(p *process) error { return w.edit(p, 0, membership.Edit{Replace: w.replacing}) })
		if err != nil && attempt == 2 {
			w.locked(func() { w.violate("", "with no faults members cannot be replaced: %v", err) })
		} else if err != nil {
			if attempt == 1 {
				w.outlastClaims()
			}
			w.makeWhole(false)
		}
	}
	w.makeWhole(len(w.silentlyLost) > 0)
	w.locked(func() {
		w.logf("", "the pool is whole")
		w.wounded, w.out, w.whole, w.silentlyLost = false, nil, chance(w.random, 60), nil
		w.setSickness(nil)
	})
}

// outlastClaims waits for the right time to catch up with a dead editor's claim on a member whose clock was ahead.
func (w *world) outlastClaims() { time.Sleep(w.config.Grace/3 + time.Minute) }
