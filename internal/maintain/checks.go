package maintain

import (
	"cmp"
	"context"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/open"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/check"
	"github.com/lrcpool/lrcpool/internal/pool"
)

const (
	checkInterval = 24 * time.Hour
	// refusalInterval is the longest that a new pool waits for a bucket that has been put right.
	refusalInterval = time.Hour
	checkWarning    = "check: "
)

// checker checks a pool's buckets before it is initialised, and then daily. Only the prober's goroutine uses it.
type checker struct {
	// subject is what the last check tried, or the running one.
	subject pool.Config
	report  *check.Report
	due     time.Time
	pause   time.Duration
	// refusal is why the last attempt to initialise failed, if a check was the cause.
	refusal error

	// running gives the report of the check in the background, if there is one.
	running chan check.Report
	cancel  context.CancelFunc
}

// subjectOf keeps what a check depends on, so that other edits cause none. Members of other pools are never touched.
func subjectOf(config pool.Config, health []admin.MemberHealth) pool.Config {
	var members []pool.Location
	for _, slot := range config.Slots() {
		if !slices.ContainsFunc(health, func(m admin.MemberHealth) bool { return m.Location == slot.Location && m.State == admin.StateForeign }) {
			members = append(members, slot.Location)
		}
	}
	return pool.Config{
		Backends: config.Backends, Groups: []pool.Group{{Members: members}}, Spares: append([]pool.Location{}, config.Spares...),
		Grace: cmp.Or(config.Grace, pool.DefaultGrace), Code: config.Code,
	}
}

// isDue also holds for a subject that has changed.
func (c *checker) isDue(subject pool.Config) bool {
	return !time.Now().Before(c.due) || !reflect.DeepEqual(subject, c.subject)
}

func (c *checker) begin(subject pool.Config) {
	if !reflect.DeepEqual(subject, c.subject) {
		c.subject, c.pause = subject, 0
	}
	c.due, c.refusal = time.Time{}, nil
}

// record has a check that found trouble repeated soon, since that may pass, and ever more rarely, since it may not.
func (c *checker) record(report check.Report, interval, longest time.Duration) {
	c.report = &report
	if report.Settled() {
		c.due, c.pause = time.Now().Add(checkInterval), 0
		return
	}
	c.pause = min(2*max(c.pause, interval), longest)
	c.due = time.Now().Add(c.pause)
}

// standingRefusal spares the provider every request while a refused pool waits for its next check.
func (c *checker) standingRefusal(g *Goal) error {
	if g.Want.ID != "" || c.isDue(subjectOf(g.Want, nil)) {
		return nil
	}
	return c.refusal
}

// initialise makes the pool if its buckets pass.
func (c *checker) initialise(ctx context.Context, g *Goal, options admin.Options) (*open.Process, error) {
	var refusal error
	options.Initialise, options.Admit = true, func() error {
		// Initialising may fail at every probe for some other reason.
		if subject := subjectOf(g.Want, nil); c.isDue(subject) {
			c.begin(subject)
			c.record(check.Run(ctx, subject, options.Options), g.Interval, refusalInterval)
			c.report.Log(options.Members.Logger)
		}
		refusal = c.report.Refusal()
		return refusal
	}
	opened, _, err := open.AsItIs(ctx, g.Want, options)
	if refusal != nil {
		c.refusal = err
	}
	return opened, err
}

// poll returns the latest report, if there is one, and starts a check that is due. It never waits.
func (c *checker) poll(ctx context.Context, subject pool.Config, interval time.Duration, options admin.Options) *check.Report {
	select {
	case report := <-c.running:
		c.cancel()
		c.running = nil
		report.Log(options.Members.Logger)
		c.record(report, interval, checkInterval)
	default:
	}
	if c.running == nil && c.isDue(subject) {
		c.begin(subject)
		ctx, cancel := context.WithCancel(ctx)
		done := make(chan check.Report, 1)
		c.running, c.cancel = done, cancel
		go func() { done <- check.Run(ctx, subject, options.Options) }()
	}
	return c.report
}

// stop waits for a running check to remove its files.
func (c *checker) stop() {
	if c.running != nil {
		c.cancel()
		<-c.running
		c.running = nil
	}
}

// checkWarnings keeps the former ones until there is a report, so that a restart of the operator changes no status.
func checkWarnings(former []string, seen *Observation) []string {
	if seen == nil || seen.checked == nil {
		return fn.Filter(former, func(warning string) bool { return strings.HasPrefix(warning, checkWarning) })
	}
	// The probes tell of a member that is out of reach, and sooner. Nothing else looks at a spare.
	failed := fn.Filter(seen.checked.At(check.Failed), func(f check.Finding) bool { return f.Spare })
	return fn.Map(slices.Concat(seen.checked.At(check.Unsafe), failed, seen.checked.At(check.Warning)), func(f check.Finding) string {
		return Shorten(checkWarning + f.Summary())
	})
}
