//go:build simulator

package log_test

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/test/simulator/sim"
)

// The history has no open uploads, so those of the driver's own buckets are judged from the rows before and after each entry.
// The order within an entry is not known. Each judgement takes the order that is most in the engine's favour.

// abandonedAfter is when a collection may abort an upload that no rule covers.
const abandonedAfter = 7*sim.Day - time.Hour

// uploading returns the bytes of a bucket's parts that are open both before and after an entry.
func (e *entry) uploading(bucket string) (bytes int64) {
	for row, u := range e.parent.state.uploads {
		if u.Key.Bucket == bucket && e.state.uploads[row] != nil {
			bytes += e.parent.state.bytesOf(u)
		}
	}
	return bytes
}

// mostUploading returns all that the uploads were to have which have been open in a bucket from an entry on. It needs the lock.
func (w *world) mostUploading(bucket string, earliest *entry) (bytes int64) {
	counted := map[string]bool{}
	for _, e := range w.sent[slices.Index(w.sent, earliest):] {
		for _, u := range e.state.uploads {
			// One whose client never learnt its ID has no parts.
			if sent := w.uploads[u.ID]; sent != nil && u.Key.Bucket == bucket && !counted[u.ID] {
				bytes += sent.size
				counted[u.ID] = true
			}
		}
	}
	return bytes
}

func (b *bucket) hasRoom(bytes int64) bool {
	return b == nil || b.Quota.Bytes == 0 || b.used().Bytes+bytes <= b.Quota.Bytes
}

// statesOf returns all that a bucket has in the course of an entry, with nil if it does not exist.
func (e *entry) statesOf(name string) []*bucket {
	return append(fn.Map(e.changes, func(c *change) *bucket { return c.model[name] }), e.parent.model[name])
}

// replayUploads follows the replay of an entry's changes.
func (w *world) replayUploads(e *entry) error {
	before, after := e.parent.state, e.state
	for _, row := range slices.Sorted(maps.Keys(after.uploads)) {
		u, old := after.uploads[row], before.uploads[row]
		grown := after.bytesOf(u) - before.bytesOf(u)
		fits := func(b *bucket) bool { return b.hasRoom(e.uploading(u.Key.Bucket) + grown) }
		switch {
		case !isOwn(u.Key.Bucket):
		case old == nil && u.Started != e.Time || old != nil && u.Started != old.Started || grown > 0 && u.Touched != e.Time:
			return fmt.Errorf("the upload %q is dated wrongly", row)
		case grown > 0 && !slices.ContainsFunc(e.statesOf(u.Key.Bucket), fits):
			return fmt.Errorf("the upload %q gets a part that is %s", row, overQuota)
		}
	}
	for _, row := range slices.Sorted(maps.Keys(before.uploads)) {
		if u := before.uploads[row]; isOwn(u.Key.Bucket) && after.uploads[row] == nil && !w.mayEnd(e, u) {
			return fmt.Errorf("no rule has expired the upload %q, and it ends", row)
		}
	}
	return nil
}

func (w *world) mayEnd(e *entry, u *uploadRow) bool {
	now, states := e.Time+clockSlack.Milliseconds(), e.statesOf(u.Key.Bucket)
	if sent := w.uploads[u.ID]; sent != nil && slices.Contains(sent.entries, e) || slices.Contains(states, nil) {
		return true
	}
	if slices.ContainsFunc(states, func(b *bucket) bool { return b.isUploadDue(u, now) }) {
		w.Tally[uploadExpired]++
		return true
	}
	return now-u.Touched >= abandonedAfter.Milliseconds()
}
