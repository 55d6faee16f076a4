package maintain

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// watchIntervals is how many probe intervals a gateway that does not maintain lets pass between probes. Each replica pays for its own.
const watchIntervals = 10

// A Monitor keeps in a gateway the status that the operator would give its pool, logs
// the changes, and reports it as metrics. Either Watch or Maintain drives it.
type Monitor struct {
	Metrics *Metrics

	gateway *admin.Admin
	logger  *slog.Logger
	// scheduler tells this process's jobs from those of others, and from those of its former life.
	scheduler string
	edited    chan struct{}
	// pool has only this process's tasks. Only the driver uses it.
	pool v1alpha1.LRCPool

	mu   sync.Mutex
	file manifest.File
	// faulty is set while a later manifest than file is refused.
	faulty bool
	shown  *v1alpha1.LRCPool
	seen   *Observation
}

// NewMonitor is given the gateway's open pool, and the manifest that opened it.
func NewMonitor(gateway *admin.Admin, file manifest.File, logger *slog.Logger) *Monitor {
	m := &Monitor{Metrics: NewMetrics(), gateway: gateway, logger: logger, scheduler: rand.Text(), edited: make(chan struct{}, 1), file: file}
	m.pool.Status.PoolID, m.pool.CreationTimestamp = gateway.ID(), metav1.NewTime(created(gateway.Pool))
	return m
}

// created goes by the member that has served longest. Schedules count from it, so a restart must not renew it.
func created(p *members.Pool) time.Time {
	times := []time.Time{time.Now()}
	for _, m := range p.Newest().Members {
		times = append(times, fn.Map(m.Status().Terms, format.TimeOfID)...)
	}
	return slices.MinFunc(times, time.Time.Compare)
}

// Accept takes an edit of the manifest.
func (m *Monitor) Accept(file manifest.File) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.file, m.faulty = file, false
	signal(m.edited)
}

// Backends are those to give the gateway for an edit. It keeps the keys of any that members still need.
func (m *Monitor) Backends(edited pool.Config) []pool.Backend {
	edited.Backends = slices.Clone(edited.Backends)
	KeepBackends(&edited, cmp.Or(m.Pool(), &v1alpha1.LRCPool{}), new(m.gateway.Config()))
	return edited.Backends
}

// Refuse says that the manifest has a fault. The pool runs on the last one accepted.
func (m *Monitor) Refuse() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.faulty = true
	signal(m.edited)
}

// Pool is as of the last probe, with everyone's jobs among its tasks, or nil before the first. It must not be changed.
func (m *Monitor) Pool() *v1alpha1.LRCPool {
	shown, _ := m.Last()
	return shown
}

// Last is Pool, with the probe that it comes from.
func (m *Monitor) Last() (*v1alpha1.LRCPool, *Observation) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.shown, m.seen
}

// load brings the spec up to date, and returns the manifest.
func (m *Monitor) load() (config pool.Config, valid bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	object := m.file.Object
	m.pool.Name, m.pool.Annotations, m.pool.Spec = object.Name, object.Annotations, object.Spec
	config = m.file.Config
	config.ID, config.Backends = m.pool.Status.PoolID, slices.Clone(config.Backends)
	return config, !m.faulty
}

// Watch probes until ctx ends, and changes nothing. It probes seldom, unless the gateway's own requests show that a member has failed or returned.
func (m *Monitor) Watch(ctx context.Context) {
	watch := m.gateway.NewWatch()
	failing := func() format.Positions {
		return format.Where(m.gateway.Pool.Newest().Members, (*members.Member).Failing)
	}
	var others Others
	for news := true; ; {
		config, valid := m.load()
		seen := &Observation{Goal: &Goal{Want: config}, Started: time.Now()}
		seen.Health = watch.Health(ctx, news)
		others.refresh(ctx, m.gateway.Pool, m.scheduler, seen.Health, false)
		if ctx.Err() != nil {
			return
		}
		seen.InForce, seen.Others = m.gateway.Config(), others
		RecordMembers(&m.pool.Status, seen, metav1.Now())
		m.show(m.situation(seen, &config, valid), seen, nil, nil)

		known := failing()
		news = false
		for waited := 0; waited < watchIntervals && !news; waited++ {
			select {
			case <-ctx.Done():
				return
			case <-m.edited:
				news = true
			case <-time.After(ProbeInterval(&m.pool.Spec)):
				news = failing() != known
			}
		}
	}
}

func (m *Monitor) situation(seen *Observation, config *pool.Config, valid bool) Situation {
	return Situation{
		Pool: &m.pool, Probed: seen.Started, Readable: seen.Health.Readable, Writable: seen.Health.Writable, SpecValid: valid, Others: seen.Others,
		Revision: func(id TaskID) string {
			recipe := RecipeOf(&m.pool, id)
			// Unlike a pod, a job in this process reads no new keys, so they count among its settings.
			return Revision(&m.pool, config, id, []any{recipe.Args, recipe.Limits(1), AccessDigest(NeededBackends(&m.pool, config))})
		},
	}
}

// show publishes the status. finished are the jobs that this process has ended since it last did.
func (m *Monitor) show(s Situation, seen *Observation, held []string, finished []v1alpha1.TaskStatus) {
	shown := s.withOthers().Pool
	status := &shown.Status
	ExplainReshape(shown)
	status.KeyRotation = seen.KeyRotation()
	failures := []error{seen.KeyErr}
	for _, backend := range NeededBackends(shown, &seen.InForce) {
		if BackendOf(&shown.Spec, backend.Name).Name == "" {
			failures = append(failures, fmt.Errorf("spec.backends lacks %q, which members still need; put it back, since a restart would lose its keys", backend.Name))
		}
	}
	status.Warnings = Warnings(shown, seen, held, failures...)
	m.pool.Status.Warnings = status.Warnings

	degraded := Degradation(status)
	degraded.Type = v1alpha1.ConditionDegraded
	stalled := !s.SpecValid || seen.KeyErr != nil || seen.EditRefused()
	status.Conditions = []metav1.Condition{
		condition(v1alpha1.ConditionReady, s.Readable && s.Writable), condition(v1alpha1.ConditionStalled, stalled), degraded,
	}

	before := &v1alpha1.LRCPoolStatus{}
	if former := m.Pool(); former != nil {
		before = &former.Status
	}
	m.logChanges(before, status, seen)
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.shown != nil && m.shown.Name != shown.Name {
		m.Metrics.Forget(keyOf(m.shown))
	}
	m.Metrics.Record(shown, finished)
	m.shown, m.seen = shown, seen
}

func condition(kind string, holds bool) metav1.Condition {
	if holds {
		return metav1.Condition{Type: kind, Status: metav1.ConditionTrue}
	}
	return metav1.Condition{Type: kind, Status: metav1.ConditionFalse}
}

func (m *Monitor) logChanges(before, after *v1alpha1.LRCPoolStatus, seen *Observation) {
	for _, member := range after.Members {
		old, known := MemberAt(before.Members, member.Position)
		if !known {
			old = v1alpha1.MemberStatus{Location: member.Location, State: string(admin.StateHealthy)}
		}
		name := pool.Location(member.Location).String()
		switch {
		case old.Location != member.Location:
			m.logger.Warn("a member has been replaced", "member", pool.Location(old.Location).String(), "by", name, "state", member.State)
		case old.State == member.State:
		case member.State == string(admin.StateHealthy):
			m.logger.Info("a member has changed its state", "member", name, "state", member.State, "was", old.State)
		default:
			m.logger.Warn("a member has changed its state", "member", name, "state", member.State, "was", old.State, "detail", member.Detail)
		}
	}
	for _, news := range ShapeNews(before, after) {
		m.logger.Info(news.Text)
	}
	wasReady := !meta.IsStatusConditionFalse(before.Conditions, v1alpha1.ConditionReady)
	switch ready := meta.IsStatusConditionTrue(after.Conditions, v1alpha1.ConditionReady); {
	case wasReady && !ready:
		m.logger.Error("too few members are healthy to write", "readable", seen.Health.Readable, "error", seen.Err)
	case ready && !wasReady:
		m.logger.Info("the pool serves reads and writes again")
	}
	if seen.EditRefused() && !meta.IsStatusConditionTrue(before.Conditions, v1alpha1.ConditionStalled) {
		m.logger.Error("the manifest's edit is refused, and the pool keeps its members", "error", seen.EditErr)
	}
	for _, warning := range after.Warnings {
		if !slices.Contains(before.Warnings, warning) {
			m.logger.Warn("the pool has a new warning", "warning", warning)
		}
	}
}
