package controllers

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	batchv1 "k8s.io/api/batch/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	kstatus "sigs.k8s.io/cli-utils/pkg/kstatus/status"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
)

var (
	encodeOfInbox = maintain.TaskID{Kind: v1alpha1.TaskEncode, Target: "inbox"}
	repairOfEast  = maintain.TaskID{Kind: v1alpha1.TaskRepair, Target: "east"}
)

func TestEncodeLoseAMemberAndRepairLocally(t *testing.T) {
	f := newFixture(t)
	f.addSource()
	f.draft.Spec.Sources[0].Workers, f.draft.Spec.Repair.Workers = 2, 2
	f.draft.Spec.Backends[0].Placement.NodeSelector = map[string]string{"site": "east"}
	f.create()
	p := f.await(healthy, taskIs(encodeOfInbox, 1, v1alpha1.TaskSucceeded))
	if result := maintain.FindTask(&p.Status, encodeOfInbox).Result; result.Objects != 4 || result.BytesWritten != 100+70_000+1<<20 {
		t.Errorf("the encoders report %+v", result)
	}

	f.sites.RemoveBucket(f.sites.Member(6))
	p = f.await(healthy, taskIs(repairOfEast, 1, v1alpha1.TaskSucceeded))
	repair := maintain.FindTask(&p.Status, repairOfEast)
	if repair.Result.BytesReadInGroup == 0 || repair.Result.BytesReadOutsideGroup != 0 {
		t.Errorf("the repair reports %+v", repair.Result)
	}
	if slices.ContainsFunc(p.Status.Tasks, func(t v1alpha1.TaskStatus) bool { return t.Kind == v1alpha1.TaskRepair && t.Target != "east" }) {
		t.Errorf("another group was repaired: %+v", p.Status.Tasks)
	}
	var job batchv1.Job
	must(t, f.Get(t.Context(), client.ObjectKey{Name: repair.Job}, &job))
	if job.Spec.Template.Spec.NodeSelector["site"] != "east" || *job.Spec.Completions != 2 {
		t.Errorf("the repair Job is %+v", job.Spec)
	}
	for _, reason := range []string{"Degraded", "RepairStarted", "RepairSucceeded", "Healthy"} {
		f.awaitEvent(reason)
	}
	if inside := f.metric("lrcpool_repair_read_bytes_total", "inside"); inside < float64(repair.Result.BytesReadInGroup) ||
		f.metric("lrcpool_repair_read_bytes_total", "outside") != 0 || f.metric("lrcpool_member_state", "Healthy") != 14 {
		t.Errorf("the metrics do not match the status; %v bytes inside the group", inside)
	}

	f.sites.StopSite("west")
	p = f.await(because(reasonServing), func(s *v1alpha1.LRCPoolStatus) bool { return s.HealthyMembers == "9/14" })
	checkKstatus(t, p, kstatus.CurrentStatus)
	f.checkObjects()
	f.sites.StopSite("north")
	checkKstatus(t, f.await(because(reasonUnavailable)), kstatus.InProgressStatus)
}

func TestShortOutageCausesACatchUp(t *testing.T) {
	f := newFixture(t)
	f.create()
	f.await(healthy)
	f.sites.StopSite("west")
	f.putObjects()
	f.await(memberIs("west-0", admin.StateUnreachable), func(s *v1alpha1.LRCPoolStatus) bool { return *s.IncompleteObjects > 0 })
	f.sites.StartSite("west")
	p := f.await(healthy, taskIs(maintain.TaskID{Kind: v1alpha1.TaskCatchUp, Target: "west"}, 1, v1alpha1.TaskSucceeded))
	if slices.ContainsFunc(p.Status.Tasks, func(t v1alpha1.TaskStatus) bool { return t.Kind == v1alpha1.TaskRepair }) {
		t.Errorf("there was a rebuild: %+v", p.Status.Tasks)
	}
	f.sites.StopSite("east")
	f.checkObjects()
}

func TestSpareTakesOverAndTheMemberReturns(t *testing.T) {
	f := newFixture(t)
	// One member of east is on a server of its own, as is a spare that is out of reach.
	annex := pooltest.Server(t)
	for _, name := range []string{"annex", "vault"} {
		backend := annex.Backend(name)
		f.setKeys(name, backend.Keys)
		f.draft.Spec.Backends = append(f.draft.Spec.Backends, v1alpha1.Backend{Name: name, Endpoint: backend.Endpoint, SecretRef: v1alpha1.SecretRef{Name: name}})
	}
	f.draft.Spec.Groups[0].Members[2].Backend = "annex"
	f.draft.Spec.Spares = []v1alpha1.Location{{Backend: "vault", Bucket: "vault-spare"}, {Backend: "east", Bucket: "east-spare"}}
	f.draft.Spec.Repair.ReplaceAfter = &metav1.Duration{Duration: 2 * time.Second}
	f.createFilled()

	annex.Stop()
	p := f.await(healthy, memberIs("east-spare", admin.StateHealthy))
	if len(p.Status.Spares) != 1 || p.Status.Members[6].Bucket != "east-spare" || f.mounted().Slots()[6].Bucket != "east-spare" {
		t.Errorf("members %+v, spares %+v", p.Status.Members, p.Status.Spares)
	}
	checkContains(t, fmt.Sprint(p.Status.Warnings), "spare vault/vault-spare could not take over", "the spec names annex/east-2, which east/east-spare has replaced")
	f.awaitEvent("MemberReplaced")

	// The spec still names the old member, here to a new operator.
	must(t, annex.Start())
	f.stopOperator()
	f.startOperator(time.Minute)
	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Repair.ReplaceAfter = nil })
	f.await(healthy, memberIs("east-spare", admin.StateHealthy))
	f.sites.StopSite("west")
	f.checkObjects()
}

func TestEditsOfMembersAndEndpoints(t *testing.T) {
	f := newFixture(t)
	f.createFilled()
	revert := func(p *v1alpha1.LRCPool) { p.Spec = f.draft.Spec }
	inForce := f.mounted()
	refused := func(change func(*v1alpha1.LRCPool)) {
		t.Helper()
		f.edit(change)
		p := f.await(because(reasonUnsafeEdit))
		checkKstatus(t, p, kstatus.FailedStatus)
		if now := f.mounted(); p.Status.HealthyMembers != "14/14" || !slices.Equal(now.Slots(), inForce.Slots()) ||
			maintain.AccessDigest(maintain.MemberBackends(&now)) != maintain.AccessDigest(inForce.Backends) {
			t.Errorf("a refused edit took effect: %s", readyMessage(p))
		}
		f.edit(revert)
		f.await(healthy)
	}
	refused(func(p *v1alpha1.LRCPool) {
		members := p.Spec.Groups[0].Members
		members[0], members[1] = members[1], members[0]
	})
	refused(func(p *v1alpha1.LRCPool) {
		backends := p.Spec.Backends
		backends[0].Endpoint, backends[1].Endpoint = backends[1].Endpoint, backends[0].Endpoint
	})

	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Groups[0].Members[1].Bucket = "east-new" })
	f.await(healthy, memberIs("east-new", admin.StateHealthy))
	moved := strings.Replace(f.draft.Spec.Backends[1].Endpoint, "127.0.0.1", "localhost", 1)
	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Backends[1].Endpoint = moved })
	f.await(healthy)
	recovered, err := admin.Recover(t.Context(), f.sites.Config.Backends[2], "north-0", "", nil, admin.Options{})
	must(t, err)
	if west, _ := recovered.Backend("west"); west.Endpoint != moved || f.mounted().Backends[1].Endpoint != moved || recovered.Slots()[5].Bucket != "east-new" {
		t.Errorf("the members record %+v", recovered)
	}
	f.checkObjects()
}

func TestFailedJobIsRetriedAndCleanedUp(t *testing.T) {
	f := newDirectFixture(t)
	f.draft.Spec.Sources = []v1alpha1.Source{{Name: "inbox", Backend: "east", Bucket: "inbox", TargetBucket: "photos"}}
	f.create()
	p := f.await(because(reasonServing), taskIs(encodeOfInbox, 2, v1alpha1.TaskFailed))
	checkContains(t, fmt.Sprint(p.Status.Warnings), "Encode inbox failed", "bucket")
	f.awaitEvent("EncodeFailed")

	f.addSource()
	f.await(taskIs(encodeOfInbox, 3, v1alpha1.TaskSucceeded))
	f.edit(func(p *v1alpha1.LRCPool) { p.Annotations = map[string]string{v1alpha1.AnnotationEncode: "again"} })
	p = f.await(healthy, taskIs(encodeOfInbox, 4, v1alpha1.TaskSucceeded), func(s *v1alpha1.LRCPoolStatus) bool {
		return maintain.FindTask(s, encodeOfInbox).Request == "again"
	})
	var jobs batchv1.JobList
	must(t, f.List(t.Context(), &jobs, client.MatchingLabels{v1alpha1.LabelComponent: "encode"}))
	if len(jobs.Items) != 1 || jobs.Items[0].Spec.TTLSecondsAfterFinished == nil || len(p.Status.Warnings) > 0 {
		t.Errorf("%d Jobs remain; warnings %q", len(jobs.Items), p.Status.Warnings)
	}
	f.checkObjects()
}

func TestRunningJobShowsProgressAndOutlivesTheOperator(t *testing.T) {
	f := newDirectFixture(t)
	f.draft.Spec.Repair.Bandwidth = "1Ki"
	f.createFilled()
	f.sites.Wipe(f.sites.Member(4))
	f.await(memberIs("east-0", admin.StateRebuilding), func(s *v1alpha1.LRCPoolStatus) bool {
		task := maintain.FindTask(s, repairOfEast)
		return task != nil && task.Progress != nil && task.Progress.Total > 0 && conditionOf(s, v1alpha1.ConditionDegraded).Reason == maintain.ReasonRepairing
	})

	f.stopOperator()
	f.startOperator(time.Minute)
	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Gateway.Replicas = new(int32(1)) })
	if task := maintain.FindTask(&f.await(because(reasonServing)).Status, repairOfEast); task.Run != 1 || !maintain.IsRunning(task) {
		t.Errorf("the new operator did not keep the Job: %+v", task)
	}
	// A second loss in the group does not wait for the first refill to end.
	f.sites.Wipe(f.sites.Member(5))
	f.await(memberIs("east-1", admin.StateRebuilding), taskIs(repairOfEast, 2, v1alpha1.TaskRunning))
	// New settings replace the Job.
	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Repair.Bandwidth = "" })
	f.await(healthy, taskIs(repairOfEast, 3, v1alpha1.TaskSucceeded))
	f.checkObjects()
}

func TestScheduledScrubRepairsAFlippedByte(t *testing.T) {
	f := newDirectFixture(t)
	f.createFilled()
	var shard string
	var original []byte
	for _, path := range f.storedFiles() {
		if !strings.Contains(path, "/blobs/") {
			continue // a probe's file may be gone already
		}
		data, err := os.ReadFile(path)
		must(t, err)
		if len(data) > len(original) {
			shard, original = path, data
		}
	}
	flipped := bytes.Clone(original)
	flipped[len(flipped)/2] ^= 1
	writeFile(t, shard, flipped)

	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Scrub.Schedule = "@every 5s" })
	for _, id := range []maintain.TaskID{scrubOfEast, scrubOfWest, scrubOfNorth, collectOfPool} {
		f.await(taskIs(id, 1, v1alpha1.TaskSucceeded))
	}
	f.await(func(s *v1alpha1.LRCPoolStatus) bool { return s.LastScrubTime != nil })
	repaired, err := os.ReadFile(shard)
	must(t, err)
	if !bytes.Equal(repaired, original) {
		t.Error("the shard was not repaired")
	}
}
