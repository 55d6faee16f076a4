package page

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/cli/status"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/notes"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// shownBuckets is how many of the largest buckets get a row.
const shownBuckets = 12

// A look is a colour. Words and symbols say the same.
type look string

const (
	good look = "good"
	fair look = "fair"
	bad  look = "bad"
)

// A view is what page.html draws.
type view struct {
	status.Report
	Health admin.Health
	Probed time.Time
	Look   look
	// Margin has a mark for each loss that a whole pool survives, which is set if this one still does.
	Margin   []bool
	Sites    []site
	Legend   []admin.State
	Problems []problem

	Jobs        []notes.Job
	JobsUnknown bool
	// Buckets begin with the largest. The last may stand for all the rest.
	Buckets []bucket
	Largest int64
}

// A site is a group. Backends names those of its members, unless that would repeat its name.
type site struct {
	Name, Backends string
	Members        []admin.MemberHealth
	Healthy        int
}

type bucket struct {
	Name string
	// Others is how many buckets a row with no name adds up.
	Others int
	state.Contents
}

func newView(f facts) *view {
	v := &view{Report: status.FromHealth(f.config, f.code, f.health), Health: f.health, Probed: f.probed, Jobs: addUpWorkers(f.jobs)}
	switch {
	case !f.health.Readable || !f.health.Writable || f.health.Lost > 0:
		v.Look = bad
	case !v.Healthy():
		v.Look = fair
	default:
		v.Look = good
	}
	for i := range f.code.D() - 1 {
		v.Margin = append(v.Margin, i < f.health.Tolerance)
	}
	for _, group := range v.Groups {
		v.Sites = append(v.Sites, newSite(group.Name, f.health.Members))
	}
	v.Legend = distinct(f.health.Members, func(m admin.MemberHealth) admin.State { return m.State })
	v.Problems = problems(f, v.Legend, v.Messages)
	v.Buckets = largestBuckets(f.health.Buckets)
	for _, b := range v.Buckets {
		v.Largest = max(v.Largest, b.Bytes)
	}
	return v
}

// ReshapeBytes are all that have or need the new shape.
func (v *view) ReshapeBytes() int64 { return v.Reshape.MovedBytes + v.Reshape.Bytes }

func (v *view) BucketsUnknown() bool { return v.Health.Buckets == nil }

func newSite(group string, all []admin.MemberHealth) site {
	s := site{Name: group, Members: fn.Filter(all, func(m admin.MemberHealth) bool { return m.Group == group })}
	s.Healthy = len(inState(s.Members, admin.StateHealthy))
	if backends := strings.Join(distinct(s.Members, backendOf), ", "); backends != group {
		s.Backends = backends
	}
	return s
}

func lookOf(state admin.State) look {
	switch {
	case state == admin.StateHealthy:
		return good
	case status.Symbol(state) == status.Symbol(admin.StateUnreachable):
		return bad
	}
	return fair
}

// addUpWorkers gives one job for each task.
func addUpWorkers(workers []notes.Job) (jobs []notes.Job) {
	for _, worker := range workers {
		i := slices.IndexFunc(jobs, func(job notes.Job) bool { return job.Kind == worker.Kind && job.Target == worker.Target })
		if i < 0 {
			jobs = append(jobs, worker)
			continue
		}
		jobs[i].Done += worker.Done
		jobs[i].Total += worker.Total
		jobs[i].Bytes += worker.Bytes
	}
	return jobs
}

func largestBuckets(contents map[string]state.Contents) (buckets []bucket) {
	for name, c := range contents {
		buckets = append(buckets, bucket{Name: name, Contents: c})
	}
	slices.SortFunc(buckets, func(a, b bucket) int { return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), cmp.Compare(a.Name, b.Name)) })
	if len(buckets) <= shownBuckets+1 {
		return buckets
	}
	var rest bucket
	for _, b := range buckets[shownBuckets:] {
		rest.Others++
		rest.Objects += b.Objects
		rest.Bytes += b.Bytes
		rest.NoncurrentBytes += b.NoncurrentBytes
	}
	return append(buckets[:shownBuckets], rest)
}

func inState(members []admin.MemberHealth, state admin.State) []admin.MemberHealth {
	return fn.Filter(members, func(m admin.MemberHealth) bool { return m.State == state })
}

func backendOf(m admin.MemberHealth) string { return m.Backend }

// distinct returns the members' values, sorted and each once.
func distinct[T cmp.Ordered](members []admin.MemberHealth, value func(admin.MemberHealth) T) []T {
	return slices.Compact(slices.Sorted(slices.Values(fn.Map(members, value))))
}
