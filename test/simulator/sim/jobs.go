//go:build simulator

package sim

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"
)

// A Job starts in so many rounds of a hundred.
type Job struct {
	Percent int
	Role    string
	Work    func(*Process, *rand.Rand) error
}

// startJobs starts some of what the operator would, each with faults of its own.
func (w *World) startJobs() (running []<-chan struct{}) {
	repair := Job{25, "repair", w.repairSome}
	scrub := Job{30, "scrub", w.scrubSome}
	jobs := []Job{repair, scrub, repair, scrub, {30, "encoder", w.encodeSome}, {10, "encoder", w.encodeSome}}
	if w.Config.Encryption != nil {
		jobs = append(jobs, Job{25, "rotator", w.rotateKey})
	}
	jobs = append(jobs, Job{12, "editor", w.editGrace})
	for _, j := range slices.Concat(jobs, w.Jobs, w.reshapeJobs()) {
		if Chance(w.Random, j.Percent) {
			running = append(running, w.startJob(j))
		}
	}
	operator := w.operator
	if operator.Instance != nil && Chance(w.Random, 50) {
		running = append(running, w.Spawn(func(*rand.Rand) { w.Probe(operator) }))
	}
	return running
}

func (w *World) startJob(j Job) <-chan struct{} {
	p := w.NewProcess(j.Role)
	w.Locked(func() {
		w.Hamper(p, 10*w.N)
		if Chance(w.Random, 20) {
			w.Infect(p, w.somePositions(1+w.Random.IntN(max(1, w.Spared))))
		}
	})
	return w.Spawn(func(random *rand.Rand) {
		time.Sleep(UpTo(random, 60*w.Latency))
		if !p.Open() {
			return
		}
		w.Locked(func() { w.Logf("", "%s starts", p.Name) })
		err := j.Work(p, random)
		_ = p.Flush(w.Ctx) // its context does not end
		w.Locked(func() {
			w.Logf("", "%s ends; it has failed: %t", p.Name, err != nil)
			p.Kill()
		})
	})
}

func (w *World) repairSome(p *Process, random *rand.Rand) error {
	o := JobOptions{PendingOnly: Chance(random, 60), Workers: 1 + random.IntN(2)}
	o.Worker = random.IntN(o.Workers)
	if Chance(random, 20) {
		o.Group = Pick(random, p.Config().Groups...).Name
	}
	return w.Repair(p, o)
}

func (w *World) scrubSome(p *Process, random *rand.Rand) error {
	o := JobOptions{Workers: Pick(random, 1, 1, 2, 3)}
	o.Worker = random.IntN(o.Workers)
	if Chance(random, 40) {
		o.DryRun = Chance(random, 10)
		return w.Collect(p, o)
	}
	o.Cycle = Pick(random, 0, 0, 0, 3*Day)
	if Chance(random, 25) {
		o.Group = Pick(random, p.Config().Groups...).Name
	}
	// A scrub that is told to stop keeps its place.
	if Chance(random, 15) {
		ctx, stop := context.WithTimeout(w.Ctx, UpTo(random, 100*w.Latency))
		defer stop()
		_ = w.upkeep(ctx, p.Scrub, o) // it is cut short
	}
	return w.Scrub(p, o)
}

func (w *World) encodeSome(p *Process, random *rand.Rand) error {
	workers := Pick(random, 1, 1, 2)
	o := JobOptions{Worker: random.IntN(workers), Workers: workers}
	o.Mirror, o.Preserve, o.CutListings = Chance(random, 60), Chance(random, 30), Chance(random, 15)
	return w.Encode(p, Bucket, o)
}

func (w *World) editGrace(p *Process, random *rand.Rand) error {
	return w.edit(p, Pick(random, 1, 1, 2, 30), nil)
}

// Repair runs the job in a process, and counts what it did.
func (w *World) Repair(p *Process, o JobOptions) error { return w.upkeep(w.Ctx, p.Repair, o) }

// Scrub runs the job in a process, and counts what it did.
func (w *World) Scrub(p *Process, o JobOptions) error { return w.upkeep(w.Ctx, p.Scrub, o) }

// Collect runs the job in a process, and counts what it did.
func (w *World) Collect(p *Process, o JobOptions) error {
	w.Locked(func() { p.dryRun = o.DryRun })
	return w.upkeep(w.Ctx, p.Collect, o)
}

// Encode copies the world's Source into a bucket, and counts what it did.
func (w *World) Encode(p *Process, bucket string, o JobOptions) error {
	from := Inbox{p: p, cut: o.CutListings}
	w.Locked(func() { from.objects = w.Source })
	report, err := p.Encode(w.Ctx, from, bucket, o)
	w.count(report)
	return err
}

// upkeep follows a run that only finished another with one from the start.
func (w *World) upkeep(ctx context.Context, run func(context.Context, JobOptions) (Report, error), o JobOptions) error {
	for {
		report, err := run(ctx, o)
		w.count(report)
		if err != nil || !report.Resumed {
			return err
		}
	}
}

func (w *World) count(r Report) {
	w.Lock()
	defer w.Unlock()
	w.Tally[repairedKeys] += r.Repaired
	w.Tally[blobMoved] += r.Moved
	w.Tally[collectedFiles] += r.Collected
	w.Tally[encodedKeys] += r.Copied
	w.Tally[deletionMirrored] += r.Deleted
	w.Tally[deletionKept] += r.Dismissed
	if r.Resumed {
		w.Tally[scrubResumed]++
	}
}
