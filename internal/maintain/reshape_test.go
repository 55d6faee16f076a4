package maintain

import (
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// Otherwise the wait for a spare would begin again.
func TestAMemberKeepsItsTimeWhenOthersLeave(t *testing.T) {
	member := func(position int, bucket string) admin.MemberHealth {
		return admin.MemberHealth{Position: position, Slot: pool.Slot{Location: pool.Location{Bucket: bucket}}, State: admin.StateUnreachable}
	}
	var status v1alpha1.LRCPoolStatus
	first := metav1.NewTime(time.Unix(1000, 0))
	RecordMembers(&status, &Observation{Health: admin.Health{Members: []admin.MemberHealth{member(0, "a"), member(1, "b")}}}, first)
	RecordMembers(&status, &Observation{Health: admin.Health{Members: []admin.MemberHealth{member(1, "b")}}}, metav1.Now())
	if since := status.Members[0].Since; !since.Equal(&first) {
		t.Errorf("it has been away since %v", since)
	}
}

func TestACollectionIsReplacedWhenTheSourcesChange(t *testing.T) {
	var config pool.Config
	s := Situation{Pool: &v1alpha1.LRCPool{}, Readable: true, SpecValid: true}
	s.Revision = func(id TaskID) string { return Revision(s.Pool, &config, id, nil) }
	BeginTask(&s.Pool.Status, v1alpha1.TaskStatus{Kind: v1alpha1.TaskCollect, State: v1alpha1.TaskRunning, Revision: s.Revision(collectOfPool)})
	if orders := DecideJobs(s); len(orders) > 0 {
		t.Errorf("with the same sources it orders %v", orders)
	}
	config.Sources = []pool.Source{{Name: "inbox"}}
	if orders := DecideJobs(s); len(orders) != 1 || orders[0].TaskID != collectOfPool {
		t.Errorf("with a new source it orders %v", orders)
	}
}
