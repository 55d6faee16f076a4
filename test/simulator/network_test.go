//go:build simulator

package simulator_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"testing/iotest"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/store"
)

// memberTimeout stands in for the member client's own.
const memberTimeout = 10 * time.Second

var errInjected = errors.New("injected failure")

// A symptom is what requests between one process and one member suffer.
type symptom string

const (
	fails      symptom = "fails"
	hangs      symptom = "hangs"
	misreports symptom = "applies writes and reports an error"
	late       symptom = "applies writes late"
	flaky      symptom = "is flaky"
	slow       symptom = "is slow"
	full       symptom = "is full"
	// dropsRecords leaves writes on a member or two, which a death does only rarely.
	dropsRecords symptom = "refuses records"
	// dropsObjects and keepsRecords are only staged. They concern the records of objects alone.
	dropsObjects symptom = "refuses objects' records"
	keepsRecords symptom = "fails to delete objects' records"
	// killsAtObjects and slowToUnmark are only staged too. The process dies before it has sent any object's record.
	killsAtObjects symptom = "outlives the sender of an object's record"
	slowToUnmark   symptom = "is slow to delete markers"
	// dropsRoots lets a change of the catalogue be chosen, and not committed.
	dropsRoots symptom = "refuses the catalogue's root"
	// dropsPacks lets a refill end without them.
	dropsPacks symptom = "refuses the shards of packs"
	// throttles refuses a third of the requests: unseen, after their body, or although it applies them.
	throttles symptom = "throttles"
	archived  symptom = "refuses reads"
	expired   symptom = "refuses its keys"
)

var symptoms = []symptom{fails, hangs, misreports, late, flaky, slow, full, dropsRecords, throttles, archived, expired}

// A process is a gateway or a job. Its Store is nil until it has opened the pool.
type process struct {
	*store.Store
	w    *world
	name string

	// These need the world's lock.
	sick  map[pool.Location]symptom
	ahead time.Duration
	dead  bool
	// harmless is a dry run.
	harmless bool
	// doom, if positive, counts down the writes that members take before the process dies.
	doom int
	// resumed is open while the process is paused.
	resumed chan struct{}
	// cutOff is set while a write quorum may be out of its reach, and cutOffUntil
	// is until when it may still believe so.
	cutOff      bool
	cutOffUntil time.Time
}

func (w *world) newProcess(name string) *process {
	w.mu.Lock()
	defer w.mu.Unlock()
	p := &process{w: w, name: fmt.Sprint(name, "-", len(w.processes)), sick: w.commonSickness, cutOff: w.commonCutOff}
	w.processes = append(w.processes, p)
	return p
}

func (p *process) options() store.Options {
	return store.Options{
		SegmentSize: p.w.segmentSize, BufferedSize: p.w.bufferedSize, PackSize: p.w.packSize, PackRun: p.w.packRun, TableSize: p.w.tableSize,
		Wrap: func(location pool.Location, _ member.Bucket) member.Bucket { return link{p, location} },
		Now: func() (now time.Time) {
			p.w.locked(func() { now = time.Now().Add(p.ahead) })
			return now
		},
	}
}

// open reports whether the process got to the pool. It is dead otherwise.
func (p *process) open() bool {
	var config pool.Config
	p.w.locked(func() { config = p.w.config })
	s, err := store.Open(p.w.ctx, config, p.options())
	p.w.mu.Lock()
	defer p.w.mu.Unlock()
	if p.Store = s; err != nil || p.dead {
		p.dead = false
		p.kill()
	}
	return !p.dead
}

// kill needs the world's lock.
func (p *process) kill() {
	if p.dead {
		return
	}
	p.dead = true
	p.resume()
	if s := p.Store; s != nil {
		ended, cancel := context.WithCancel(context.Background())
		cancel()
		go func() { _ = s.Close(ended) }() // cut short on purpose
	}
}

func (p *process) resume() {
	if p.resumed != nil {
		close(p.resumed)
		p.resumed = nil
		p.mayBeCutOff()
	}
}

// mayBeCutOff allows for a lease, in which a process need not look at the members again.
func (p *process) mayBeCutOff() { p.cutOffUntil = time.Now().Add(45 * time.Second) }

// A link is one process's way to one member.
type link struct {
	*process
	location pool.Location
}

// A request has its fate drawn from what it is and when it was made, and not from
// a shared sequence, so that the order of simultaneous calls does not matter.
type request struct {
	link
	verb, name string
	random     *rand.Rand
	symptom    symptom
	// failure is what the request gets if it fails.
	failure error
	// asleep: the process is paused, so this comes from a timer that would not have fired.
	asleep bool
}

func (l link) begin(verb, name string) *request {
	w := l.w
	w.mu.Lock()
	defer w.mu.Unlock()
	if now := time.Now(); !now.Equal(w.instant) {
		w.instant = now
		clear(w.repeats)
	}
	identity := xxh3.HashStringSeed(l.name+l.location.Bucket+verb+name, uint64(w.instant.UnixNano()))
	w.repeats[identity]++
	r := &request{link: l, verb: verb, name: name, symptom: l.sick[l.location], failure: errInjected, asleep: l.resumed != nil}
	r.random = rand.New(rand.NewPCG(identity+w.repeats[identity], w.seed))
	if r.symptom != "" {
		w.tally["a request met a member that "+string(r.symptom)]++
	}
	if r.symptom == flaky {
		r.symptom = pick(r.random, "", "", "", fails, misreports, flaky)
	}
	r.imitateProvider()
	if r.symptom == killsAtObjects && verb == "PUT" && strings.Contains(name, "/records/6f") {
		l.kill()
	}
	if l.dead || r.asleep || verb == "PUT" && (r.symptom == full || r.symptom == dropsRecords && strings.Contains(name, "/records/")) {
		r.symptom = fails
	}
	if strings.Contains(name, "/records/6f") && (verb == "PUT" && r.symptom == dropsObjects || verb == "DELETE" && r.symptom == keepsRecords) {
		r.symptom = fails
	}
	if verb == "PUT" && (r.symptom == dropsRoots && strings.Contains(name, "/records/"+rootDir) || r.symptom == dropsPacks && strings.Contains(name, "/shards/"+packSpace)) {
		r.symptom = fails
	}
	return r
}

func (r *request) delay() time.Duration {
	if r.symptom == slowToUnmark && r.verb == "DELETE" && strings.Contains(r.name, "/pending/") {
		return memberTimeout / 2
	}
	most := r.w.latency
	if r.symptom == slow {
		most = time.Second
	} else if chance(r.random, 1) {
		most *= 20
	}
	return time.Microsecond + upTo(r.random, most)
}

// wait reports whether the time passed before the caller gave up.
func wait(ctx context.Context, duration time.Duration) bool {
	timer := time.NewTimer(duration)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}

// send carries the request to the member and its answer back.
func (r *request) send(ctx context.Context, apply func() error) (err error) {
	writes, there := r.verb == "PUT" || r.verb == "DELETE", r.delay()
	defer func() { err = r.end(ctx, err) }()
	switch {
	case r.symptom == fails, r.symptom == refusesLate:
		wait(ctx, there)
		return r.failure
	case r.symptom == hangs:
		wait(ctx, memberTimeout+there)
		return errInjected
	case r.symptom == late && writes:
		r.applyAt(time.Now().Add(upTo(r.random, 20*time.Second)), apply)
		wait(ctx, there)
		return r.failure
	}
	if arrival := time.Now().Add(there); !wait(ctx, there) {
		// What is on its way may arrive, although its sender has given up or died.
		if writes && chance(r.random, 30) {
			r.applyAt(arrival, apply)
		}
		return errInjected
	}
	err = r.arrive(apply)
	if wait(ctx, r.delay()); r.symptom == misreports && writes {
		return r.failure
	}
	return err
}

func (r *request) applyAt(arrival time.Time, apply func() error) {
	r.w.requests.Go(func() {
		time.Sleep(time.Until(arrival))
		_ = r.arrive(apply) // nobody listens
	})
}

func (r *request) arrive(apply func() error) error {
	w := r.w
	w.mu.Lock()
	defer w.mu.Unlock()
	w.tally["a member served a request"]++
	if w.omitted.covers(r) {
		return nil
	}
	err := apply()
	if *traceOf != "" && strings.Contains(r.name, *traceOf) {
		w.logf("", "    %s: %s %s %s: %v", r.process.name, r.verb, r.location.Bucket, r.name[strings.Index(r.name, "/")+1:], err)
	}
	if r.doom > 0 && !r.dead && (r.verb == "PUT" || r.verb == "DELETE") {
		if r.doom--; r.doom == 0 {
			w.happen("a process dies in mid-write", r.process.name)
			r.kill()
		}
	}
	return err
}

// end holds an answer back while the process is paused. Requests that one event
// ends together return one by one.
func (r *request) end(ctx context.Context, err error) error {
	r.w.mu.Lock()
	resumed, dead := r.resumed, r.dead
	r.w.mu.Unlock()
	if resumed != nil {
		<-resumed
	}
	if resumed != nil || ctx.Err() != nil {
		time.Sleep(1 + upTo(r.random, 100*time.Microsecond))
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if dead {
		return errInjected
	}
	return err
}

func (l link) Put(ctx context.Context, name string, body io.Reader, size int64) error {
	r := l.begin("PUT", name)
	data := make([]byte, size)
	if r.symptom != fails && r.symptom != hangs {
		if _, err := io.ReadFull(idleWatch{r, body}, data); err != nil {
			time.Sleep(r.delay())
			return r.end(ctx, err)
		}
	}
	var sent io.Reader = bytes.NewReader(data)
	if digested, ok := body.(member.Digested); ok {
		sent = member.Digested{Reader: sent, MD5: digested.MD5}
	}
	return r.send(ctx, func() error {
		err := l.w.cloud.At(l.location).Put(context.Background(), name, sent, size)
		if err == nil {
			l.w.sawPut(l, name, l.w.unsealed(name, data))
		}
		return err
	})
}

func (l link) Delete(ctx context.Context, name string) error {
	return l.begin("DELETE", name).send(ctx, func() error {
		l.w.checkDelete(l, name)
		return l.w.cloud.At(l.location).Delete(context.Background(), name)
	})
}

func (l link) Get(ctx context.Context, name string, offset, length int64) (body io.ReadCloser, err error) {
	r := l.begin("GET", name)
	err = r.send(ctx, func() (err error) {
		body, err = l.w.cloud.At(l.location).Get(context.Background(), name, offset, length)
		body = r.lie(body, offset)
		return err
	})
	if err != nil {
		return nil, err
	}
	if r.symptom == flaky {
		body = io.NopCloser(io.MultiReader(io.LimitReader(body, r.random.Int64N(200)), iotest.ErrReader(errInjected)))
	}
	return body, nil
}

func (l link) List(ctx context.Context, prefix, after string, limit int) (page member.Page, err error) {
	r := l.begin("LIST", prefix)
	// A server may cut a page short.
	if !strings.Contains(prefix, "/control/") && chance(r.random, 5) {
		limit = min(limit, 1+r.random.IntN(20))
	}
	err = r.send(ctx, func() (err error) {
		page, err = l.w.cloud.At(l.location).List(context.Background(), prefix, after, limit)
		return err
	})
	if err != nil {
		return member.Page{}, err
	}
	return page, nil
}

func (l link) Create(ctx context.Context) error {
	return l.begin("CREATE", "/").send(ctx, func() error { return l.w.cloud.At(l.location).Create(context.Background()) })
}
