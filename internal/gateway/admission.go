package gateway

import (
	"context"
	"slices"
	"sync"
	"time"
)

const (
	// maxDocumentLoad bounds the XML bodies in progress. Each costs several
	// times its size while it is parsed.
	maxDocumentLoad = 4 * maxListBytes
	// freeDocumentBytes is small enough for every request to have, so that long
	// documents cannot keep ordinary ones out.
	freeDocumentBytes = 16 << 10
)

// keyShare is how many times as much a key may hold as it leaves free. So one key
// gets three quarters, a second three quarters of the rest, and so on.
const keyShare = 3

// load is what requests cost: those in progress, and those that wait for a turn.
type load struct{ requests, documentBytes, waiting int64 }

func (l load) plus(other load) load {
	return load{l.requests + other.requests, l.documentBytes + other.documentBytes, l.waiting + other.waiting}
}

func (l load) times(factor int64) load {
	return load{l.requests * factor, l.documentBytes * factor, l.waiting * factor}
}

// takes reports whether more can be added without passing a limit on what it adds.
func (l load) takes(more, limit load) bool {
	fits := func(held, more, limit int64) bool { return more == 0 || held+more <= limit }
	return fits(l.requests, more.requests, limit.requests) && fits(l.documentBytes, more.documentBytes, limit.documentBytes) &&
		fits(l.waiting, more.waiting, limit.waiting)
}

// atLeast raises each amount to another load's.
func (l load) atLeast(other load) load {
	return load{max(l.requests, other.requests), max(l.documentBytes, other.documentBytes), max(l.waiting, other.waiting)}
}

// claimant is whom a request's load counts against.
type claimant struct {
	key string
	// url is a request's shared, or is empty.
	url string
	// onlyKey says that the gateway has no other key to leave room for.
	onlyKey bool
}

// admission caps the load of the requests whose signatures hold. A client decides
// how long its request lasts, so no key may take all the room, or all the queue. A
// presigned URL is given to strangers and can be used many times at once, so one
// URL gets only half.
type admission struct {
	limit load

	mu           sync.Mutex
	total        load
	byKey, byURL map[string]load
	queue        []*applicant
}

type applicant struct {
	claimant
	load     load
	admitted chan struct{}
}

// placeInQueue is an applicant's load while it waits.
var placeInQueue = load{waiting: 1}

func newAdmission(maxRequests int) *admission {
	limit := load{int64(maxRequests), maxDocumentLoad, int64(maxRequests)}
	return &admission{limit: limit, byKey: map[string]load{}, byURL: map[string]load{}}
}

// admit takes room for a request, waiting patience for it in a queue as long as the cap. It returns
// the function that gives it back, or nil if there is none.
func (a *admission) admit(ctx context.Context, patience time.Duration, who claimant, documentBytes int64) (release func()) {
	if documentBytes <= freeDocumentBytes {
		documentBytes = 0
	}
	own := &applicant{who, load{requests: 1, documentBytes: documentBytes}, make(chan struct{})}
	release = func() { a.release(own) }
	a.mu.Lock()
	if a.take(who, own.load) {
		a.mu.Unlock()
		return release
	}
	// A URL that has its half must not fill the queue too.
	if !a.withinURLShare(who, own.load) || !a.take(who, placeInQueue) {
		a.mu.Unlock()
		return nil
	}
	a.queue = append(a.queue, own)
	a.mu.Unlock()
	select {
	case <-own.admitted:
	case <-time.After(patience):
	case <-ctx.Done():
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if at := slices.Index(a.queue, own); at >= 0 {
		a.queue = slices.Delete(a.queue, at, at+1)
		a.add(who, placeInQueue.times(-1))
		return nil
	}
	return release
}

func (a *admission) release(done *applicant) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.add(done.claimant, done.load.times(-1))
	a.queue = slices.DeleteFunc(a.queue, func(next *applicant) bool {
		admitted := a.take(next.claimant, next.load)
		if admitted {
			a.add(next.claimant, placeInQueue.times(-1))
			close(next.admitted)
		}
		return admitted
	})
}

func (a *admission) withinURLShare(who claimant, more load) bool {
	half := load{(a.limit.requests + 1) / 2, a.limit.documentBytes / 2, (a.limit.waiting + 1) / 2}
	return who.url == "" || a.byURL[who.url].takes(more, half)
}

// withinKeyShare always holds for a key's first request, which may take the last of the room.
func (a *admission) withinKeyShare(who claimant, more load) bool {
	leftFree := a.limit.plus(a.total.plus(more).times(-1))
	return who.onlyKey || a.byKey[who.key].takes(more, leftFree.times(keyShare).atLeast(more))
}

// take adds a load if every limit allows it.
func (a *admission) take(who claimant, more load) bool {
	fits := a.total.takes(more, a.limit) && a.withinKeyShare(who, more) && a.withinURLShare(who, more)
	if fits {
		a.add(who, more)
	}
	return fits
}

func (a *admission) add(who claimant, change load) {
	addTo := func(shares map[string]load, name string) {
		shares[name] = shares[name].plus(change)
		if shares[name] == (load{}) {
			delete(shares, name)
		}
	}
	a.total = a.total.plus(change)
	addTo(a.byKey, who.key)
	addTo(a.byURL, who.url)
}

func (a *admission) inProgress() int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return int(a.total.requests)
}
