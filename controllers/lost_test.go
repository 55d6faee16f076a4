package controllers

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/maintain"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

func TestALostObjectIsReportedAndRepairedNoMore(t *testing.T) {
	f := newDirectFixture(t)
	f.create()
	f.await(healthy)
	const key = "lost\xff"
	f.withStore(f.options.wrap, func(s *admin.Admin) {
		must(t, s.Store.CreateBucket(t.Context(), st.Bucket))
		st.Put(t, s, key, st.Bytes(1, 70_000))
	})
	for position := range 8 {
		must(t, os.Remove(st.Files(t, f.sites, f.sites.Member(position), "blobs")[0]))
	}
	f.sites.RemoveBucket(f.sites.Member(6))
	settled := f.await(because(reasonServing), taskIs(repairOfEast, 1, v1alpha1.TaskSucceeded), func(s *v1alpha1.LRCPoolStatus) bool {
		return s.HealthyMembers == "14/14" && conditionOf(s, v1alpha1.ConditionDegraded).Reason == maintain.ReasonObjectsLost &&
			!slices.ContainsFunc(s.Tasks, func(t v1alpha1.TaskStatus) bool { return maintain.IsRunning(&t) })
	})
	if s := settled.Status; *s.LostObjects != 1 || *s.IncompleteObjects != 0 || !slices.Equal(s.LostObjectNames, []string{`photos/lost\xff`}) {
		t.Errorf("%d objects are lost, %q, and %d incomplete", *s.LostObjects, s.LostObjectNames, *s.IncompleteObjects)
	}
	f.awaitEvent(maintain.ReasonObjectsLost)
	if lost := f.metric("lrcpool_pool_lost_objects", f.draft.Name); lost != 1 {
		t.Errorf("the metric is %v", lost)
	}
	settled.Spec.Scrub.Suspend = true
	later := maintain.Situation{Pool: settled, Probed: time.Now().Add(2 * time.Hour), Readable: true, Writable: true, SpecValid: true, Revision: func(maintain.TaskID) string { return "a-b-c" }}
	if jobs := maintain.DecideJobs(later); len(jobs) > 0 {
		t.Errorf("the operator would start %v", jobs)
	}

	f.withStore(f.options.wrap, func(s *admin.Admin) { must(t, s.Store.Delete(t.Context(), st.Bucket, key)) })
	f.await(healthy, func(s *v1alpha1.LRCPoolStatus) bool { return *s.LostObjects == 0 && len(s.LostObjectNames) == 0 })
}

func TestTheMembersWarningsReachTheStatus(t *testing.T) {
	known := servingFacts()
	known.seen.Health.Warnings = []string{"100% forked"}
	if got := maintain.Warnings(healthyPool(), known.seen, nil); !strings.Contains(fmt.Sprint(got), "100% forked") {
		t.Errorf("got %q", got)
	}
}
