// Package restore gives a bucket's keys the objects that they had at an earlier time. It moves no
// bytes, and removes no key. A run keeps no place of its own, so it can be killed and run again.
package restore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/s3/lifecycle"
)

const (
	// One entry has up to batchKeys commands, of about batchBytes.
	batchKeys, batchBytes = 1000, 1 << 20
	namedFailures         = 100
)

// Options say what to restore.
type Options struct {
	Bucket, Prefix string
	AsOf           time.Time
	// DryRun counts what would be restored, and changes nothing.
	DryRun bool
	// Restored, if set, is told of each key, and whether it had another object.
	Restored func(name string, replaced bool)
}

// Report is what a run has done, or would do.
type Report struct {
	AsOf time.Time `json:"asOf"`
	// FromVersions is set if only the bucket's versions reach that far.
	FromVersions bool `json:"fromVersions,omitempty"`
	MadeBucket   bool `json:"madeBucket,omitempty"`
	// Restored keys have Bytes. Of them, Replaced had other objects, and a lifecycle rule has the Expiring ones due again.
	Restored  int64 `json:"restored"`
	Bytes     int64 `json:"bytes"`
	Replaced  int64 `json:"replaced"`
	Expiring  int64 `json:"expiring,omitempty"`
	Unchanged int64 `json:"unchanged"`
	// Failed keys stay as they are. Failures are the first of them.
	Failed   int64     `json:"failed"`
	Failures []Failure `json:"failures,omitempty"`
	// Before is the last moment before its first change.
	Before time.Time `json:"before,omitzero"`
}

// A Failure says why a key is not restored.
type Failure struct {
	Key   string `json:"key"`
	Error string `json:"error"`
}

type run struct {
	*admin.Admin
	Options
	report Report

	// now is the view that the keys' stamps are from. past has the objects to restore, or versions that reach back to them.
	now, past *log.View
	bucket    *state.Bucket
	rules     lifecycle.Rules
	shards    *shardCheck

	batch []recall
	bytes int
}

// A recall is a key's command, where the bytes are that it brings back, and the key's object, if it has one.
type recall struct {
	put      *state.PutObject
	extents  []state.Extent
	replaced *state.Object
}

// Run restores the keys. The report is filled even when it fails.
func Run(ctx context.Context, a *admin.Admin, options Options) (Report, error) {
	r := &run{Admin: a, Options: options, report: Report{AsOf: options.AsOf.UTC()}}
	if err := r.begin(ctx); err != nil {
		return r.report, err
	}
	walk := r.walkPast
	if r.report.FromVersions {
		walk = r.walkVersions
	}
	err := walk(ctx)
	if err == nil {
		err = r.send(ctx)
	}
	if err == nil && r.report.Failed > 0 {
		err = fmt.Errorf("%d keys cannot be restored, and stay as they are", r.report.Failed)
	}
	return r.report, err
}

func (r *run) begin(ctx context.Context) (err error) {
	look := r.Log.Committed
	if r.DryRun {
		look = r.Log.Look
	}
	r.now, err = look(ctx)
	if err != nil {
		return err
	}
	r.bucket, err = r.now.Bucket(ctx, r.Bucket)
	if err != nil {
		return err
	}
	if err := r.findPast(ctx); err != nil {
		return err
	}
	r.shards = &shardCheck{Admin: r.Admin, now: r.now}
	// An undo tells the first change from those before it by the millisecond.
	if err := fn.Sleep(ctx, time.Millisecond); err != nil {
		return err
	}
	settings := r.now
	if r.bucket == nil {
		settings, err = r.past, r.makeBucket(ctx)
	}
	document, readErr := settings.Document(ctx, r.Bucket, state.Lifecycle)
	r.rules, _ = lifecycle.Parse([]byte(document)) // rules that cannot be read expire nothing
	return cmp.Or(err, readErr)
}

func (r *run) findPast(ctx context.Context) error {
	if err := r.Pool.SettleClock(ctx); err != nil {
		return err
	}
	now, grace := r.Pool.Now(), r.now.Descriptor().Grace()
	asOf, earliest := r.report.AsOf.Format(time.RFC3339), now.Add(-grace)
	if r.AsOf.After(now.Add(time.Minute)) {
		return fmt.Errorf("%w: %s is in the future; it is %s now", format.ErrInvalid, asOf, now.UTC().Format(time.RFC3339))
	}
	versioned := r.bucket != nil && r.bucket.Versioning != ""
	if r.AsOf.Before(earliest) && !versioned {
		return fmt.Errorf("%w: %s is beyond the grace period of %s, and there is no bucket %q with versions; the earliest time possible is %s",
			format.ErrInvalid, asOf, grace, r.Bucket, earliest.Add(time.Minute).UTC().Format(time.RFC3339))
	}
	if r.AsOf.Before(earliest) {
		// The earlier the state, the more it has of the versions that were removed since. It must outlast the run.
		r.useVersions(ctx, earliest.Add(grace/8))
		return nil
	}
	past, err := r.Log.AsOf(ctx, r.now, r.AsOf)
	if err != nil && versioned && ctx.Err() == nil {
		r.Pool.Options.Logger.Warn("the pool's state at that time cannot be read, so only the bucket's versions are restored", "error", err)
		r.past, r.report.FromVersions = r.now, true
		return nil
	}
	if err != nil {
		return fmt.Errorf("the pool's state at %s cannot be read, so give a later time: %w", asOf, err)
	}
	r.past = past
	bucket, err := past.Bucket(ctx, r.Bucket)
	if bucket == nil && err == nil {
		return fmt.Errorf("%w: there was no bucket %q at %s; \"lrcpool history\" shows when there was", format.ErrInvalid, r.Bucket, asOf)
	}
	return err
}

// useVersions goes by those of a state at a time, or else by the present ones.
func (r *run) useVersions(ctx context.Context, then time.Time) {
	r.past, r.report.FromVersions = r.now, true
	past, err := r.Log.AsOf(ctx, r.now, then)
	if err != nil {
		return
	}
	if bucket, _ := past.Bucket(ctx, r.Bucket); bucket != nil && bucket.Created == r.bucket.Created {
		r.past = past
	}
}

// makeBucket makes a deleted bucket again, with its settings and documents.
func (r *run) makeBucket(ctx context.Context) (err error) {
	r.bucket, err = r.past.Bucket(ctx, r.Bucket)
	if err != nil {
		return err
	}
	commands := []state.Command{{CreateBucket: &state.CreateBucket{Bucket: r.Bucket, Created: r.bucket.Created, Settings: r.bucket.Settings}}}
	for documents := r.past.Documents(r.Bucket); ; {
		name, text, err := documents.Next(ctx)
		if err != nil {
			return err
		}
		if text == nil {
			break
		}
		commands = append(commands, state.Command{Configure: &state.Configure{Bucket: r.Bucket, Created: r.bucket.Created, Documents: map[string]string{name: *text}}})
	}
	outcome, err := r.submit(ctx, commands)
	if err == nil {
		err = errors.Join(fn.Map(outcome.Results, state.Result.Err)...)
	}
	r.report.MadeBucket = err == nil
	return err
}

// submit accepts every command of a dry run.
func (r *run) submit(ctx context.Context, commands []state.Command) (log.Outcome, error) {
	if r.DryRun || len(commands) == 0 {
		return log.Outcome{Results: make([]state.Result, len(commands))}, nil
	}
	for i := range commands {
		commands[i].By = state.Actor{Name: "lrcpool restore"}
	}
	outcome, err := r.Log.SubmitFrom(ctx, r.past.At, commands...)
	if err == nil && r.report.Before.IsZero() {
		r.report.Before = outcome.Time.Add(-time.Millisecond).UTC()
	}
	return outcome, err
}

func (r *run) add(ctx context.Context, next recall) error {
	r.batch = append(r.batch, next)
	r.bytes += max(len(files.Encode(next.put)), len(files.Encode(next.extents)))
	if len(r.batch) < batchKeys && r.bytes < batchBytes {
		return nil
	}
	return r.send(ctx)
}

func (r *run) send(ctx context.Context) error {
	batch, _, err := r.sift(ctx, r.batch)
	if err != nil {
		return err
	}
	r.batch, r.bytes = nil, 0
	outcome, err := r.submit(ctx, fn.Map(batch, func(next recall) state.Command { return state.Command{PutObject: next.put} }))
	if err != nil {
		return err
	}
	var done, lost []recall
	for i, next := range batch {
		if err := outcome.Results[i].Err(); err != nil {
			r.fail(next.put.Key.Name, err)
		} else {
			done = append(done, next)
		}
	}
	// No command can see a wipe, so this writes first and then looks, as the log does.
	if len(done) > 0 && !r.DryRun && r.shards.sawWipe(ctx) {
		done, lost, err = r.sift(ctx, done)
	}
	for _, next := range done {
		r.count(next.put)
	}
	for _, next := range lost {
		err = cmp.Or(err, r.takeBack(ctx, next, outcome))
	}
	return cmp.Or(err, ctx.Err())
}

// sift fails the keys whose bytes cannot be decoded.
func (r *run) sift(ctx context.Context, batch []recall) (sound, failed []recall, _ error) {
	if err := r.shards.list(ctx, batch); err != nil {
		return nil, nil, err
	}
	for _, next := range batch {
		err := r.shards.check(ctx, next.extents)
		switch {
		case ctx.Err() != nil:
			return nil, nil, ctx.Err()
		case err != nil:
			r.fail(next.put.Key.Name, err)
			failed = append(failed, next)
		default:
			sound = append(sound, next)
		}
	}
	return sound, failed, nil
}

func (r *run) count(put *state.PutObject) {
	o, now, replaced := &put.Object, r.Pool.Now(), *put.Expect != 0
	r.report.Restored++
	r.report.Bytes += o.Size
	r.report.Replaced += int64(fn.Indicator(replaced))
	date, rule := r.rules.Expiry(put.Key.Name, o.Size, o.Attributes.Tags, time.UnixMilli(cmp.Or(o.ShownModified(), now.UnixMilli())))
	r.report.Expiring += int64(fn.Indicator(rule != "" && date.Before(now.Add(24*time.Hour))))
	if r.Restored != nil {
		r.Restored(put.Key.Name, replaced)
	}
}

func (r *run) fail(name string, err error) {
	r.report.Failed++
	if len(r.report.Failures) < namedFailures {
		r.report.Failures = append(r.report.Failures, Failure{name, err.Error()})
	}
}
