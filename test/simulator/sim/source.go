//go:build simulator

package sim

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// A Source has the objects that encoders copy, by key.
type Source map[string]sourceObject

type sourceObject struct {
	value   int
	written time.Time
}

// ChangeSource gives a key new bytes in the source. It needs the lock, and draws from w.Random.
func (w *World) ChangeSource(key string) {
	data := w.someBytes(w.Random)
	value := w.valueOf(etagOf(data), data)
	insert(&w.repeatable, value, true)
	if w.Source == nil {
		w.Source = Source{}
	}
	w.Source[key] = sourceObject{value, time.Now()}
	insert(&w.originals, key, append(w.originals[key], value))
}

// An Inbox is one encoder's way to the Source, with the methods of the encoder's
// interface that it needs. Its objects have no tags, and MD5s for ETags.
type Inbox struct {
	p *Process
	// objects needs the lock.
	objects Source
	// cut has its listings end early, with no sign of it.
	cut bool
}

func (b Inbox) entry(name string) (member.Entry, []byte) {
	o := b.objects[name]
	data := b.p.w.contents[o.value-1]
	return member.Entry{Name: name, Size: int64(len(data)), Modified: o.written.Truncate(time.Second), ETag: etagOf(data)}, data
}

// List returns all the rest in one page, or now and then only some of it.
func (b Inbox) List(_ context.Context, prefix, after string, limit int) (page member.Page, _ error) {
	b.p.w.Lock()
	defer b.p.w.Unlock()
	for _, name := range slices.Sorted(maps.Keys(b.objects)) {
		if name > after && strings.HasPrefix(name, prefix) {
			entry, _ := b.entry(name)
			page.Entries = append(page.Entries, entry)
		}
	}
	// Nobody could tell an object that is both refused and left out of a look for its name from one that is gone.
	if b.cut && limit > 1 {
		page.Entries = page.Entries[:len(page.Entries)*3/4]
	}
	return page, nil
}

// Open records a write that may or may not follow.
func (b Inbox) Open(ctx context.Context, listed member.Entry) (member.Object, error) {
	w := b.p.w
	r := link{w, b.p, pool.Location{Bucket: "inbox"}}.begin("GET", listed.Name)
	if err := r.send(ctx, func() error { return nil }); err != nil {
		return member.Object{}, err
	}
	w.Lock()
	defer w.Unlock()
	_, exists := b.objects[listed.Name]
	// After a refusal, too, the encoder may learn of that from a listing.
	if !exists {
		b.recordAbsence(listed.Name)
	}
	if Chance(r.random, 20) {
		w.Tally[sourceThrottled]++
		throttled := member.ThrottledError{Err: errInjected}
		return member.Object{}, Pick[error](r.random, throttled, throttled, member.ErrArchived, member.ErrForbidden)
	}
	if !exists {
		return member.Object{}, member.ErrNotFound
	}
	// The encoder only asks whether an object that was not listed is there.
	if listed.ETag != "" {
		b.recordCopy(listed.Name)
	}
	entry, data := b.entry(listed.Name)
	header := http.Header{"Date": {time.Now().UTC().Format(http.TimeFormat)}}
	body := io.NopCloser(bytes.NewReader(data))
	if Chance(r.random, 30) {
		body = cutAfter(body, r.random.Int64N(entry.Size))
	}
	return member.Object{Entry: entry, Header: header, Body: body}, nil
}

func (b Inbox) recordCopy(name string) {
	w := b.p.w
	o := b.objects[name]
	e := step{kind: copiesIn, value: o.value, failed: true, since: o.written.Sub(w.began) + 1, call: w.now()}
	e.text = fmt.Sprintf("%s may copy %d, which its source has had since %s", b.p.Name, e.value, e.since.Round(time.Microsecond))
	w.Logf(subjectOf(Bucket, name), "%s", e.text)
	w.addStep(subjectOf(Bucket, name), e)
}

// recordAbsence lets a mirror delete from now on whatever the source has had at a key, and nothing else.
func (b Inbox) recordAbsence(name string) {
	w := b.p.w
	for _, value := range w.originals[name] {
		e := step{kind: writes, value: absent, expected: &value, failed: true, call: w.now()}
		e.text = fmt.Sprintf("%s may delete %d, which its source no longer has", b.p.Name, value)
		w.Logf(subjectOf(Bucket, name), "%s", e.text)
		w.addStep(subjectOf(Bucket, name), e)
	}
}

// Resume goes on with a download that was cut.
func (b Inbox) Resume(_ context.Context, object member.Object, offset int64) (io.ReadCloser, error) {
	b.p.w.Lock()
	defer b.p.w.Unlock()
	if _, exists := b.objects[object.Name]; !exists {
		return nil, member.ErrNotFound
	}
	entry, data := b.entry(object.Name)
	if entry.ETag != object.ETag {
		return nil, member.ErrChanged
	}
	b.p.w.Tally[downloadResumed]++
	return io.NopCloser(bytes.NewReader(data[offset:])), nil
}
