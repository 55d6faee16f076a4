package maintain

import (
	"strconv"
	"strings"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/pool"
)

func poolMetric(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc(name, help, append([]string{"namespace", "pool"}, labels...), nil)
}

var (
	conditionMetric = poolMetric("lrcpool_pool_condition", "1 if the pool's condition is true, and otherwise 0.", "type")
	memberMetric    = poolMetric("lrcpool_member_state", "1 for the state that a member is in.", "position", "group", "backend", "member", "state")
	toleranceMetric = poolMetric("lrcpool_pool_tolerance", "Further losses that objects are sure to survive.")
	objectsMetric   = poolMetric("lrcpool_pool_incomplete_objects", "Objects that lack a shard.")
	lostMetric      = poolMetric("lrcpool_pool_lost_objects", "Objects that cannot be decoded even with every member up.")
	sparesMetric    = poolMetric("lrcpool_pool_spares", "Spares not yet used.")
	createdMetric   = poolMetric("lrcpool_pool_created_timestamp_seconds", "When the LRCPool was created or, with no cluster, its oldest member joined.")
	scrubMetric     = poolMetric("lrcpool_pool_last_scrub_timestamp_seconds", "When scrubs had last been through everything; absent until they have.")
	verifiedMetric  = poolMetric("lrcpool_pool_oldest_verification_timestamp_seconds", "When the copy that has waited longest for a scrub was read; absent until all have been.")
	cycleMetric     = poolMetric("lrcpool_pool_scrub_cycle_seconds", "The time in which scrubs are to cover everything.")
	collectedMetric = poolMetric("lrcpool_pool_last_collection_timestamp_seconds", "When a collection last finished; absent before the first.")
	countMetric     = poolMetric("lrcpool_pool_objects", "Objects that clients see.")
	sizeMetric      = poolMetric("lrcpool_pool_object_bytes", "Bytes of the objects that clients see.")
	olderMetric     = poolMetric("lrcpool_pool_noncurrent_versions", "Older versions that buckets keep.")
	olderSizeMetric = poolMetric("lrcpool_pool_noncurrent_bytes", "Bytes of the older versions that buckets keep.")
	storedMetric    = poolMetric("lrcpool_pool_stored_bytes", "Bytes on the members.")
	garbageMetric   = poolMetric("lrcpool_pool_garbage_bytes", "Bytes on the members that no version uses.")
	reshapeMetric   = poolMetric("lrcpool_pool_reshape_remaining_bytes", "Bytes that have yet to move to the new shape; absent unless a reshape is under way.")
	extraMetric     = poolMetric("lrcpool_pool_reshape_extra_bytes", "Bytes of a reshape's old copies that have yet to be collected, before coding.")
	attemptsMetric  = poolMetric("lrcpool_task_failed_attempts", "Jobs that have ended in a row without the task succeeding.", "kind", "target")
	jobsMetric      = poolMetric("lrcpool_jobs_finished_total", "Jobs that have finished.", "kind", "result")
	readMetric      = poolMetric("lrcpool_repair_read_bytes_total", "Shard bytes that finished Jobs read to repair members, inside or outside their group.", "locality")
	writtenMetric   = poolMetric("lrcpool_repair_written_bytes_total", "Bytes of shards and records that finished Jobs wrote to repair members.")
)

// Metrics reports each pool's status as last written, so that a member's former
// state, or a deleted pool, leaves no series behind.
type Metrics struct {
	mu    sync.Mutex
	pools map[types.NamespacedName]*poolMetrics
}

type poolMetrics struct {
	pool *v1alpha1.LRCPool
	// repaired and jobs count from the process's start.
	repaired v1alpha1.TaskResult
	jobs     map[jobOutcome]int
}

type jobOutcome struct {
	kind  v1alpha1.TaskKind
	state v1alpha1.TaskState
}

func NewMetrics() *Metrics { return &Metrics{pools: map[types.NamespacedName]*poolMetrics{}} }

func keyOf(p *v1alpha1.LRCPool) types.NamespacedName {
	return types.NamespacedName{Namespace: p.Namespace, Name: p.Name}
}

// Record keeps the pool, which must not be changed afterwards.
func (m *Metrics) Record(p *v1alpha1.LRCPool, finished []v1alpha1.TaskStatus) {
	m.mu.Lock()
	defer m.mu.Unlock()
	key := keyOf(p)
	if m.pools[key] == nil {
		m.pools[key] = &poolMetrics{jobs: map[jobOutcome]int{}}
	}
	entry := m.pools[key]
	entry.pool = p
	for _, task := range finished {
		entry.jobs[jobOutcome{task.Kind, task.State}]++
		if task.Result != nil && task.Kind != v1alpha1.TaskEncode && task.Kind != v1alpha1.TaskReshape {
			entry.repaired.BytesWritten += task.Result.BytesWritten
			entry.repaired.BytesReadInGroup += task.Result.BytesReadInGroup
			entry.repaired.BytesReadOutsideGroup += task.Result.BytesReadOutsideGroup
		}
	}
}

func (m *Metrics) Forget(key types.NamespacedName) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.pools, key)
}

// Describe implements prometheus.Collector.
func (*Metrics) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{
		conditionMetric, memberMetric, toleranceMetric, objectsMetric, lostMetric, sparesMetric, createdMetric,
		scrubMetric, verifiedMetric, cycleMetric, collectedMetric, countMetric, sizeMetric, storedMetric, garbageMetric,
		olderMetric, olderSizeMetric, reshapeMetric, extraMetric, attemptsMetric, jobsMetric, readMetric, writtenMetric,
	} {
		out <- desc
	}
}

// Collect implements prometheus.Collector.
func (m *Metrics) Collect(out chan<- prometheus.Metric) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for key, entry := range m.pools {
		emitter := func(kind prometheus.ValueType) emit {
			return func(desc *prometheus.Desc, value int64, labels ...string) {
				out <- prometheus.MustNewConstMetric(desc, kind, float64(value), append([]string{key.Namespace, key.Name}, labels...)...)
			}
		}
		collectStatus(entry.pool, emitter(prometheus.GaugeValue))
		counter := emitter(prometheus.CounterValue)
		counter(readMetric, entry.repaired.BytesReadInGroup, "inside")
		counter(readMetric, entry.repaired.BytesReadOutsideGroup, "outside")
		counter(writtenMetric, entry.repaired.BytesWritten)
		for outcome, count := range entry.jobs {
			counter(jobsMetric, int64(count), strings.ToLower(string(outcome.kind)), strings.ToLower(string(outcome.state)))
		}
	}
}

type emit func(desc *prometheus.Desc, value int64, labels ...string)

func collectStatus(p *v1alpha1.LRCPool, gauge emit) {
	status := &p.Status
	gauge(createdMetric, p.CreationTimestamp.Unix())
	gauge(cycleMetric, int64(scrubCycle(&p.Spec).Seconds()))
	gauge(sparesMetric, int64(len(status.Spares)))
	for _, condition := range status.Conditions {
		var value int64
		if condition.Status == metav1.ConditionTrue {
			value = 1
		}
		gauge(conditionMetric, value, condition.Type)
	}
	for _, member := range status.Members {
		gauge(memberMetric, 1, strconv.Itoa(int(member.Position)), member.Group, member.Backend, pool.Location(member.Location).String(), member.State)
	}
	if status.Tolerance != nil {
		gauge(toleranceMetric, int64(*status.Tolerance))
	}
	if status.IncompleteObjects != nil {
		gauge(objectsMetric, *status.IncompleteObjects)
	}
	if status.LostObjects != nil {
		gauge(lostMetric, *status.LostObjects)
	}
	if status.LastScrubTime != nil {
		gauge(scrubMetric, status.LastScrubTime.Unix())
	}
	if status.OldestVerificationTime != nil {
		gauge(verifiedMetric, status.OldestVerificationTime.Unix())
	}
	if status.LastCollectionTime != nil {
		gauge(collectedMetric, status.LastCollectionTime.Unix())
	}
	if usage := status.Usage; usage != nil {
		gauge(countMetric, usage.Objects)
		gauge(sizeMetric, usage.Bytes)
		gauge(olderMetric, usage.Noncurrent)
		gauge(olderSizeMetric, usage.NoncurrentBytes)
		gauge(storedMetric, usage.StoredBytes)
		gauge(garbageMetric, usage.GarbageBytes)
	}
	if reshape := status.Reshape; reshape != nil {
		gauge(reshapeMetric, reshape.Bytes)
		gauge(extraMetric, reshape.ExtraBytes)
	}
	for _, task := range status.Tasks {
		var attempts int64
		if task.LastFailure != "" {
			attempts = int64(task.Attempts)
		}
		gauge(attemptsMetric, attempts, strings.ToLower(string(task.Kind)), task.Target)
	}
}
