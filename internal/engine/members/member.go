package members

import (
	"cmp"
	"context"
	"errors"
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// A Member is one bucket at one position, with what this process knows of it. It is safe for concurrent use.
type Member struct {
	format.Member
	root   string
	bucket atomic.Pointer[member.Bucket]
	// writing counts the small files that are on their way to it.
	writing atomic.Int32

	mu sync.Mutex
	// status is from the last check that it answered, which is still the best guess during an outage.
	status Status
	// tried is when the last check began, and probing is set while one runs in the background.
	tried   time.Time
	probing bool
	// ballastTried is when it was last offered its ballast in the background.
	ballastTried time.Time
	latency      time.Duration
	slow, down   penalty
	// failure is from a request that has failed since the last check that it answered.
	failure error
}

func newMember(record format.Member, root string) *Member { return &Member{Member: record, root: root} }

// Unplaced returns a bucket that is asked as members are, though no descriptor is known to have it. It has no Root.
func Unplaced(record format.Member, bucket member.Bucket) *Member {
	m := newMember(record, "")
	m.bucket.Store(&bucket)
	return m
}

func (m *Member) String() string { return m.Location.String() }

func (m *Member) Bucket() member.Bucket { return *m.bucket.Load() }

// Root is its data directory.
func (m *Member) Root() string { return m.root }

// Status is from the last check that the member answered. It makes no request.
func (m *Member) Status() Status {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.status
}

// Failing is true from a failed request until a check succeeds.
func (m *Member) Failing() bool { return m.lastFailure() != nil }

// Unheard is true of one that an edit has added, until it has answered a check or failed to.
func (m *Member) Unheard() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.status.asked == Instant{} && m.failure == nil && !m.slow.active
}

// InService is true of a member that has joined, and is not Failing.
func (m *Member) InService() bool { return m.Status().Joined() && !m.Failing() }

func (m *Member) lastFailure() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.failure
}

// Down is Failing that lasts longer for a member that keeps failing. It says whom not to wait for, and never who counts.
func (m *Member) Down() bool { return m.has(&m.down) }

// Slow is true from when it kept others waiting until a check is answered promptly.
func (m *Member) Slow() bool { return m.has(&m.slow) }

func (m *Member) MarkDown() { m.fail(fault.ErrSilent) }

func (m *Member) fail(cause error) {
	m.impose(&m.down)
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.failure == nil || !errors.Is(cause, fault.ErrSilent) {
		m.failure = cause
	}
}

func (m *Member) MarkSlow() { m.impose(&m.slow) }

// Observe learns from the outcome of a request that was made under ctx.
func (m *Member) Observe(ctx context.Context, err error) {
	if !fault.IsAnswer(err) && ctx.Err() == nil {
		m.MarkDown()
	}
}

// A penalty puts a member at the back of the queue. Repeated ones last longer, so that a flapping member costs little.
type penalty struct {
	active  bool
	until   time.Time
	strikes int
}

func (m *Member) has(p *penalty) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return p.active
}

func (m *Member) impose(p *penalty) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if p.active {
		return
	}
	now := time.Now()
	if now.Sub(p.until) > 30*time.Second {
		p.strikes = 0
	}
	p.active, p.until = true, now
	if p.strikes > 0 {
		p.until = now.Add(125 * time.Millisecond << min(p.strikes, 7))
	}
	p.strikes++
}

func (p *penalty) lift(checked time.Time) {
	if !checked.Before(p.until) {
		p.active = false
	}
}

// Preferred orders members from the most to the least likely to answer well and soon.
func Preferred(members []*Member) []*Member {
	scores := make(map[*Member]int, len(members))
	for _, m := range members {
		scores[m] = m.score()
	}
	return slices.SortedStableFunc(slices.Values(members), func(a, b *Member) int { return cmp.Compare(scores[a], scores[b]) })
}

// Distance grows with its latency. It is coarse, so that the choice of members does not flutter.
func (m *Member) Distance() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return bits.Len(uint(m.latency / (20 * time.Millisecond)))
}

func (m *Member) score() int {
	distance := m.Distance()
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case m.down.active:
		return 300 + distance
	case !m.status.Witness:
		return 200 + distance
	case m.slow.active:
		return 100 + distance
	}
	return distance
}
