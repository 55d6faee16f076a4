package collect

import (
	"context"
	"fmt"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/s3/lifecycle"
)

// An Expired is something that a lifecycle rule has ended.
type Expired struct {
	Kind ExpiredKind
	// Key has the Version's ID, unless it is the current one.
	Key  state.Key
	Rule string
}

// An ExpiredKind is a noun for people.
type ExpiredKind string

const (
	expiredObject  ExpiredKind = "object"
	expiredVersion ExpiredKind = "noncurrent version"
	expiredMarker  ExpiredKind = "delete marker"
	expiredUpload  ExpiredKind = "upload"
)

// Expiries counts what lifecycle rules have ended, or in a dry run would.
type Expiries struct {
	ExpiredObjects  int64 `json:"expiredObjects,omitempty"`
	ExpiredVersions int64 `json:"expiredVersions,omitempty"`
	ExpiredMarkers  int64 `json:"expiredMarkers,omitempty"`
	ExpiredUploads  int64 `json:"expiredUploads,omitempty"`
	// LockedVersions are due, and stay.
	LockedVersions int64 `json:"lockedVersions,omitempty"`
}

func (e *Expiries) add(kind ExpiredKind) {
	switch kind {
	case expiredObject:
		e.ExpiredObjects++
	case expiredVersion:
		e.ExpiredVersions++
	case expiredMarker:
		e.ExpiredMarkers++
	case expiredUpload:
		e.ExpiredUploads++
	}
}

// expire applies every bucket's lifecycle rules.
func (r *run) expire(ctx context.Context) error {
	// The names are read first, since the view that has them may not outlast the work.
	buckets, err := r.view.BucketsWith(ctx, state.Lifecycle)
	if err != nil {
		return err
	}
	for _, bucket := range buckets {
		e := &expiry{run: r, bucket: bucket}
		if err := inOrder(ctx, e.readRules, e.judgeUploads, e.judgeVersions, e.send); err != nil {
			return err
		}
	}
	return nil
}

// An expiry applies one bucket's rules. Each command is refused if the rules, or what they judged, have changed since.
type expiry struct {
	*run
	bucket     string
	rules      lifecycle.Rules
	configured uint64

	// commands are those of the due, and change about so many objects' and parts' rows.
	commands []state.Command
	due      []Expired
	weight   int
}

func (e *expiry) readRules(ctx context.Context) error {
	bucket, err := e.view.Bucket(ctx, e.bucket)
	if bucket == nil {
		return err
	}
	document, err := e.view.Document(ctx, e.bucket, state.Lifecycle)
	if document == "" {
		return err
	}
	e.configured = bucket.Configured
	e.rules, err = lifecycle.Parse([]byte(document))
	if err != nil {
		e.crew.Fail(e.bucket, fmt.Errorf("its lifecycle rules cannot be read; set them again: %w", err))
	}
	return nil
}

func (e *expiry) judgeUploads(ctx context.Context) error {
	for upload, err := range e.view.Uploads(e.bucket, "", "").All(ctx) {
		if err != nil {
			return err
		}
		rule := e.ifDue(e.rules.UploadExpiry(upload.Key.Name, time.UnixMilli(upload.Started)))
		if rule == "" || !e.owns(xxh3.HashString(upload.Key.Name)) {
			continue
		}
		abort := &state.AbortUpload{Key: upload.Key, ID: upload.ID, Stamp: upload.Stamp, Configured: e.configured}
		if err := e.add(ctx, Expired{expiredUpload, upload.Key, rule}, state.Command{AbortUpload: abort}, batchSize/abortsAtOnce); err != nil {
			return err
		}
	}
	return nil
}

func (e *expiry) judgeVersions(ctx context.Context) error {
	for _, prefix := range e.rules.Prefixes() {
		if err := e.walk(ctx, prefix); err != nil {
			return err
		}
	}
	return nil
}

func (e *expiry) walk(ctx context.Context, prefix string) error {
	for after := (state.Key{Bucket: e.bucket}); ; {
		outdated := false
		for key, err := range e.view.Versions(prefix, after).ByKey(ctx) {
			if err != nil {
				return err
			}
			if err := e.judgeKey(ctx, key); err != nil {
				return err
			}
			// A view can be read only for a grace period.
			after.Name, outdated = key.Name, e.Pool.Since(e.refreshed) > e.grace()/4
			if outdated {
				break
			}
		}
		if !outdated {
			return nil
		}
		if err := e.refresh(ctx); err != nil {
			return err
		}
	}
}

func (e *expiry) judgeKey(ctx context.Context, key state.KeyVersions) error {
	if !e.owns(xxh3.HashString(key.Name)) {
		return nil
	}
	k, latest := state.Key{Bucket: e.bucket, Name: key.Name}, key.Latest
	newer, lone := 0, true
	for o, err := range key.Older {
		if err != nil {
			return err
		}
		rule := e.ifDue(e.rules.NoncurrentExpiry(k.Name, o.Size, o.Attributes.Tags, time.UnixMilli(o.Superseded), newer))
		if err := e.remove(ctx, Expired{expiredVersion, k.At(o.ID()), rule}, o, newer); err != nil {
			return err
		}
		// A marker must not use up the place of a version that could be restored.
		if !o.Marker {
			newer++
		}
		// Even if it is due, it may be locked meanwhile. Without its marker it would be current again.
		lone = false
	}
	modified := time.UnixMilli(latest.ShownModified())
	switch {
	case !latest.Marker:
		return e.remove(ctx, Expired{expiredObject, k, e.ifDue(e.rules.Expiry(k.Name, latest.Size, latest.Attributes.Tags, modified))}, latest, 0)
	case lone:
		return e.remove(ctx, Expired{expiredMarker, k.At(latest.ID()), e.ifDue(e.rules.MarkerExpiry(k.Name, modified))}, latest, 0)
	}
	return nil
}

func (e *expiry) ifDue(date time.Time, rule string) string {
	if date.After(e.now) {
		return ""
	}
	return rule
}

// remove does nothing without a rule. A current version that is locked gets its delete marker, as in S3.
func (e *expiry) remove(ctx context.Context, due Expired, o *state.Object, newer int) error {
	if due.Rule == "" {
		return nil
	}
	if due.Kind == expiredVersion && o.Attributes.Lock.Outlasts(e.now.UnixMilli()) {
		e.count(func(report *Report) { report.LockedVersions++ })
		return nil
	}
	remove := &state.DeleteObject{
		Key: due.Key, Expect: &o.Stamp, Configured: e.configured,
		Newer: min(newer, e.rules.MostSpared()), Latest: o.Superseded == 0,
	}
	return e.add(ctx, due, state.Command{DeleteObject: remove}, 1+o.PartCount)
}

func (e *expiry) add(ctx context.Context, due Expired, c state.Command, weight int) error {
	c.By = state.Actor{Name: "lrcpool collect"}
	e.commands, e.due = append(e.commands, c), append(e.due, due)
	e.weight += weight
	if e.weight < batchSize {
		return nil
	}
	return e.send(ctx)
}

func (e *expiry) send(ctx context.Context) error {
	results, err := e.submit(ctx, e.commands...)
	for i, due := range e.due {
		if !e.DryRun && (results == nil || results[i].Err() != nil) {
			continue
		}
		e.count(func(report *Report) { report.add(due.Kind) })
		if e.Expired != nil {
			e.Expired(due)
		}
	}
	e.commands, e.due, e.weight = nil, nil, 0
	return err
}
