//go:build simulator

package simulator_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/quorum"
)

// habits are how a world's providers differ from ideal servers, all the time.
type habits struct {
	// segmentSize and bufferedSize are the processes' options, which decide what is streamed.
	segmentSize, bufferedSize int64
	// These are options too, and are small so that a few keys make many packs and a tall tree.
	packSize           int64
	packRun, tableSize int
	// writtenAt, if set, limits each name to one write a second.
	writtenAt map[string]time.Time
}

const (
	keepsVersions = "a bucket keeps versions"
	versionFreed  = "a hidden version was removed"
	versionLocked = "a version was retained"
	nameThrottled = "a name was written twice in a second"
	clientPaused  = "a client pauses in mid-stream"
	listingsLag   = "listings lag"

	// refusesLate is a PUT that is refused after its body.
	refusesLate symptom = "refuses after the body"
	retention           = 3 * day
)

func (w *world) chooseHabits() {
	w.segmentSize, w.bufferedSize = pick[int64](w.random, 1, 0), pick[int64](w.random, 1, 0)
	w.packSize, w.packRun, w.tableSize = pick[int64](w.random, 5000, 20000, 0), pick(w.random, 1, 1, 1, 2, 4), pick(w.random, 2, 4, 8, 0)
	if chance(w.random, 15) {
		w.writtenAt = map[string]time.Time{}
	}
	if chance(w.random, 30) {
		for _, position := range w.somePositions(1 + w.random.IntN(w.config.Code.N)) {
			w.member(position).KeepVersions(pick(w.random, 0, 0, retention))
			w.tally[keepsVersions]++
		}
	}
}

// imitateProvider turns a provider's symptom into the fate of one request. It needs the lock.
func (r *request) imitateProvider() {
	slowDown := member.ThrottledError{Err: errors.New("SlowDown"), RetryAfter: pick(r.random, 0, 0, time.Second)}
	switch r.symptom {
	case throttles:
		r.symptom = pick(r.random, fails, refusesLate, pick(r.random, misreports, late), "", "", "", "", "", "")
		r.failure = slowDown
	case archived:
		if r.symptom = ""; r.verb == "GET" {
			r.symptom = fails
		}
	case expired:
		r.symptom, r.failure = fails, member.ErrRefused
	}
	if r.w.writtenAt != nil && r.symptom == "" && (r.verb == "PUT" || r.verb == "DELETE") {
		if path := r.location.Bucket + r.name; time.Since(r.w.writtenAt[path]) < time.Second {
			r.symptom, r.failure = fails, slowDown
			r.w.tally[nameThrottled]++
		} else {
			r.w.writtenAt[path] = time.Now()
		}
	}
}

// idleWatch is a PUT's body. Providers drop one that is idle for 20 seconds.
type idleWatch struct {
	*request
	body io.Reader
}

func (b idleWatch) Read(p []byte) (int, error) {
	asked := time.Now()
	n, err := b.body.Read(p)
	if idle := time.Since(asked); idle >= 20*time.Second {
		b.w.locked(func() { b.w.violate("", "%s leaves the upload of %s idle for %s", b.process.name, b.name, idle) })
	}
	return n, err
}

// pausing is a client's body that stops for a while before its last byte.
type pausing struct {
	w    *world
	data []byte
}

func (b *pausing) Read(p []byte) (int, error) {
	if len(b.data) == 1 {
		b.w.locked(func() { b.w.tally[clientPaused]++ })
		time.Sleep(45 * time.Second)
	} else if len(b.data) == 0 {
		return 0, io.EOF
	}
	n := copy(p, b.data[:max(1, len(b.data)-1)])
	b.data = b.data[n:]
	return n, nil
}

func (l link) Versions() member.Versions {
	if versions := l.w.cloud.At(l.location).Versions(); versions != nil {
		return versionsLink{versions, l}
	}
	return nil
}

type versionsLink struct {
	member.Versions
	l link
}

func (v versionsLink) List(ctx context.Context, prefix, after string) (page []member.Version, more bool, err error) {
	r := v.l.begin("VERSIONS", prefix)
	err = r.send(ctx, func() (err error) {
		page, more, err = v.Versions.List(context.Background(), prefix, after)
		return err
	})
	if err != nil {
		return nil, false, err
	}
	if len(page) > 1 && chance(r.random, 5) {
		return page[:1+r.random.IntN(len(page)-1)], true, nil
	}
	return page, more, nil
}

// Delete lets only markers and probes come or go by the removal of a version.
func (v versionsLink) Delete(ctx context.Context, name, id string) error {
	w, bucket := v.l.w, v.l.w.cloud.At(v.l.location)
	return v.l.begin("DELETE", name).send(ctx, func() error {
		_, before := bucket.File(name)
		err := v.Versions.Delete(context.Background(), name, id)
		if _, after := bucket.File(name); before != after && !strings.Contains(name, "/pending/") && !strings.Contains(name, "/probes/") || w.foreign[name] && !w.forged[name] {
			w.violate("", "%s removes a version of %s from %s: it was there %t, and is %t", v.l.name, name, v.l.location.Bucket, before, after)
		}
		w.tally[map[bool]string{true: versionFreed, false: versionLocked}[err == nil]]++
		return err
	})
}

// hiddenGarbage describes a version that should have been freed. Those of the last scrubs' own files may be retained.
func (w *world) hiddenGarbage(position int) string {
	for _, name := range w.member(position).Hidden() {
		if _, isData := parseName(name); isData && !w.foreign[name] {
			return fmt.Sprintf("%s still keeps a version of %s", w.location(position), name)
		}
	}
	return ""
}

// lagListings has some members' listings lag. Once a probe has noticed, clients must get no stale answer.
func (w *world) lagListings() {
	if w.recover(); w.failed() {
		return
	}
	const lag = 10 * time.Second
	time.Sleep(lag + time.Second) // or the lag would hide what the recovery wrote
	positions := w.somePositions(1 + w.random.IntN(w.n))
	w.locked(func() {
		w.happen(listingsLag, positions)
		w.whole = false
	})
	for _, position := range positions {
		w.member(position).SetLag(lag)
	}
	_ = w.unhampered("status", func(p *process) error {
		for position, m := range w.probe(p).Members {
			if (m.State == quorum.StateLagging) != slices.Contains(positions, position) {
				w.locked(func() { w.violate("", "status says that member %d is %s", position, m.State) })
			}
		}
		return nil
	})
	time.Sleep(lag + time.Second)
	for range clients {
		w.spawn(w.client)
	}
	w.calm()
	for _, position := range positions {
		w.member(position).SetLag(0)
	}
	time.Sleep(time.Hour)
}
