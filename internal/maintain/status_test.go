package maintain

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/format"
)

func TestUsageReachesStatusAndMetricsAndThenRests(t *testing.T) {
	present := time.Date(2026, time.July, 1, 12, 0, 0, 0, time.UTC)
	p, then := &v1alpha1.LRCPool{}, present.Add(time.Millisecond)
	p.Status.LastCollectionTime = &metav1.Time{Time: present.Add(-time.Hour)}
	usage := format.Usage{Objects: 1, Bytes: 2, StoredBytes: 5, GarbageBytes: 3, Time: then}
	health := admin.Health{Usage: &usage, LastScrub: then, OldestVerification: then.Add(-time.Hour)}
	recordUpkeep(&p.Status, health)
	data, err := json.Marshal(p.Status)
	must(t, err)
	var stored v1alpha1.LRCPoolStatus
	must(t, json.Unmarshal(data, &stored))
	for name, next := range map[string]admin.Health{"the same": health, "nothing": {}} {
		status := stored.DeepCopy()
		if recordUpkeep(status, next); !equality.Semantic.DeepEqual(status, &stored) {
			t.Errorf("a probe that finds %s changes the status to %+v", name, status)
		}
	}

	got := map[*prometheus.Desc]int64{}
	collectStatus(p, func(desc *prometheus.Desc, value int64, _ ...string) { got[desc] = value })
	for desc, want := range map[*prometheus.Desc]int64{
		countMetric: 1, sizeMetric: 2, storedMetric: 5, garbageMetric: 3,
		collectedMetric: present.Unix() - 3600, verifiedMetric: present.Unix() - 3600, cycleMetric: 90 * 86400,
	} {
		if got[desc] != want {
			t.Errorf("%v is %d, want %d", desc, got[desc], want)
		}
	}
}
