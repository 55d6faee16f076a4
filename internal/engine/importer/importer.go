// Package importer brings a pool of format 1 or 2 to format 3. No shard moves.
//
//  1. It copies what is current into tables, while the old gateways serve.
//  2. It fences them, and copies the difference.
//  3. It reads the tables back, begins the log with them, and says so in the descriptor.
//  4. Once every member has caught up, Finish sends the old records to the trash.
//
// It may be killed at any moment, and several may run at once. Each builds rows of its own, and the log takes those of one.
package importer

import (
	"context"
	"errors"
	"fmt"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/importer/legacy"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// maxRestarts bounds how often an import begins again because the descriptor has changed.
const maxRestarts = 8

// A Stage is one step of an import. Clients get no answer from Fencing until Done.
type Stage string

// The stages, in order.
const (
	Copying    Stage = "copying"
	Fencing    Stage = "fencing"
	CatchingUp Stage = "catching up"
	Verifying  Stage = "verifying"
	Done       Stage = "done"
)

// Progress counts the objects and uploads that a stage has gone through, and their bytes.
type Progress struct {
	Stage          Stage
	Objects, Bytes int64
}

// Open is admin.Open that first imports a pool of an older format. progress may be nil, and its calls do not overlap.
func Open(ctx context.Context, config pool.Config, options admin.Options, progress func(Progress)) (*admin.Admin, error) {
	if progress == nil {
		progress = func(Progress) {}
	}
	for range maxRestarts {
		a, older, err := admin.OpenAsItIs(ctx, config, options)
		if !older {
			return a, err
		}
		if err := run(ctx, a.Pool, config, options, progress); err != nil && !errors.Is(err, errSuperseded) {
			return nil, fmt.Errorf("importing the pool to format %d: %w", format.Log, err)
		}
	}
	return nil, errSuperseded
}

// A job is one attempt at an import.
type job struct {
	*admin.Admin
	set   *members.Set
	draft *draft
	meter *meter
	// whole has the terms of the members that were complete and heard throughout, by position. The blobs' rows say what those lack.
	whole map[int][]string
}

// run closes p.
func run(ctx context.Context, p *members.Pool, config pool.Config, options admin.Options, progress func(Progress)) (err error) {
	// It serves nobody, so nobody should follow it or wait for its lease.
	options.Log.Lease, options.Log.Contact = false, nil
	j := &job{Admin: admin.New(p, config, options), set: p.Newest(), meter: &meter{report: progress}}
	defer func() { err = errors.Join(err, j.Close(ctx)) }()
	if err := CheckSurvival(j.set); err != nil {
		// Once the old processes are fenced, only the import's end brings the pool back.
		if config.Format != format.Log && !j.set.Descriptor.Importing {
			return fmt.Errorf("%w: %w", format.ErrInvalid, err)
		}
		p.Options.Logger.Warn("the import goes on, though the pool will survive less", "reason", err)
	}
	j.draft = newDraft(j.Engine, j.meter)
	v, err := j.importAll(ctx)
	if err != nil {
		return err
	}
	return j.conclude(ctx, v)
}

// CheckSurvival fails if a pool of an older format outlives the loss of a backend, and would not once it is imported.
func CheckSurvival(set *members.Set) error {
	for _, backend := range set.Descriptor.Backends {
		left := set.Where(func(m *members.Member) bool { return m.Backend != backend.Name })
		if left.Count() >= legacy.ReadQuorum(set) && left.Count() < set.ReadQuorum() && set.Target.Decodes(left) {
			return fmt.Errorf("the pool survives the loss of backend %q, and after an import would not, since format %d needs %d members to read and %d would be left; "+
				"first use the former release to move members from there to a further backend, or accept that with spec.format: %[2]d",
				backend.Name, format.Log, set.ReadQuorum(), left.Count())
		}
	}
	return nil
}

// importAll returns the log that it has begun, or that another importer has.
func (j *job) importAll(ctx context.Context) (*log.View, error) {
	f := &fence{pool: j.Pool, set: j.set}
	if !f.stands() {
		if _, err := j.copy(ctx, Copying); err != nil {
			return nil, err
		}
	}
	j.meter.begin(Fencing)
	fenced, err := f.raise(ctx)
	if err != nil {
		return nil, err
	}
	j.Pool.Follow(fenced)
	last, err := j.copy(ctx, CatchingUp)
	if err != nil {
		return nil, err
	}
	j.meter.begin(Verifying)
	if err := j.draft.verify(ctx); err != nil {
		return nil, err
	}
	// The log is empty also if it was begun long ago and has been lost since. Only the descriptors tell.
	if _, err := f.check(ctx); err != nil {
		return nil, err
	}
	err = j.Log.Begin(ctx, j.beginning(fenced, last))
	if err != nil && !errors.Is(err, log.ErrBegun) {
		return nil, err
	}
	return j.Log.Last(), nil
}

// copy brings the draft up to date with one reading of the old records.
func (j *job) copy(ctx context.Context, stage Stage) (*legacy.Reader, error) {
	j.meter.begin(stage)
	r, err := legacy.Read(ctx, j.Pool, j.set)
	if err != nil {
		return nil, err
	}
	if err := j.enlist(ctx, r); err != nil {
		return nil, err
	}
	err = j.draft.update(ctx, r, stage == CatchingUp)
	if lost, ok := errors.AsType[*legacy.LostTable](err); ok {
		return nil, fmt.Errorf("%s: %w; bring back the members that have the table, or give its objects up "+
			"with the former release's \"lrcpool collect --forget-lost-tables\"", lost.Name, err)
	}
	if err != nil {
		return nil, err
	}
	j.keepWhole(r)
	return r, nil
}

// enlist makes the old format's witnesses the log's. No other member may get that mark: to the old
// processes, and to the next importer, it would mean that the member has every record.
func (j *job) enlist(ctx context.Context, r *legacy.Reader) error {
	c := r.Coverage()
	if need := j.set.Target.WriteQuorum(); c.Heard.Count() < need {
		return fault.ShortOf(ctx, c.Heard.Count(), need, nil)
	}
	marked := members.Tell(ctx, j.set.At(c.Witnesses), func(ctx context.Context, m *members.Member) error {
		status := r.Statuses[m.Position]
		if status.Witness {
			return nil
		}
		mark := format.FillMark{Level: format.LevelWitness, Nonce: status.Terms[0], Share: format.WholeShare}
		if err := member.PutBytes(ctx, m.Bucket(), mark.Name(), nil); err != nil {
			return err
		}
		_, err := j.Pool.RequireWitness(ctx, m)
		return err
	})
	heard := j.set.At(c.Heard)
	j.Pool.Roomy(ctx, heard, members.Any(len(heard)), j.Blobs.Options.BallastSize)
	return members.Require(ctx, members.Voters{j.set}.Quorum(), marked)
}

func (j *job) keepWhole(r *legacy.Reader) {
	whole := map[int][]string{}
	for _, position := range r.Coverage().Complete.List() {
		terms := r.Statuses[position].Terms
		if j.whole == nil || (state.Fill{Terms: j.whole[position]}).Covers(terms) {
			whole[position] = terms
		}
	}
	j.whole = whole
}

// beginning has the members that are not whole refilled, since the rows do not say what they lack.
func (j *job) beginning(fenced *members.Set, last *legacy.Reader) log.Beginning {
	d := *fenced.Descriptor
	d.Importing, d.Epoch, d.Claim = false, d.Epoch+1, format.Hex64(format.Random64())
	d.Floor = d.Epoch
	first := log.Beginning{Checkpoint: state.Checkpoint{Runs: j.draft.state.Rows.Runs(), Descriptor: d.Encode(), Epoch: d.Epoch}}
	for _, position := range fenced.All().List() {
		status := last.Statuses[position]
		_, whole := j.whole[position]
		first.Commands = append(first.Commands, state.Command{Rejoin: &state.Rejoin{Position: position, Terms: status.Terms, Complete: whole}})
	}
	return first
}

// conclude records in the descriptor that the log has begun. Nothing is served before a quorum has that.
func (j *job) conclude(ctx context.Context, v *log.View) error {
	if err := publish(ctx, j.Admin, v, v.Voters.Quorum()); err != nil {
		return err
	}
	waiting, err := Finish(ctx, j.Admin)
	if err != nil {
		waiting = err.Error()
	}
	if waiting != "" {
		j.Pool.Options.Logger.Info("the pool is imported, and its old records are kept for now", "reason", waiting)
	}
	j.meter.Stage = Done
	j.meter.report(j.meter.Progress)
	return nil
}

// A meter reports progress.
type meter struct {
	Progress
	report func(Progress)
}

func (m *meter) begin(stage Stage) {
	m.Progress = Progress{Stage: stage}
	m.report(m.Progress)
}

func (m *meter) count(bytes int64) {
	m.Objects++
	m.Bytes += bytes
	if m.Objects%1000 == 0 {
		m.report(m.Progress)
	}
}
