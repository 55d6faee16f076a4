package controllers

import (
	"bytes"
	"fmt"
	"slices"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
)

var reshapeOfPool = maintain.TaskID{Kind: v1alpha1.TaskReshape}

func codeIs(summary string) state {
	return func(s *v1alpha1.LRCPoolStatus) bool { return s.Code != nil && s.Code.Summary == summary }
}

func hasMoved(s *v1alpha1.LRCPoolStatus) bool { return s.Reshape != nil && s.Reshape.Objects == 0 }

// newBackend starts a server, and gives the cluster its keys.
func (f *fixture) newBackend(name string) (*locals3.Server, v1alpha1.Backend) {
	server := pooltest.Server(f.t)
	backend := server.Backend(name)
	f.setKeys(name, backend.Keys)
	return server, v1alpha1.Backend{Name: name, Endpoint: backend.Endpoint, SecretRef: v1alpha1.SecretRef{Name: name}}
}

// annex puts a member of the draft on a server of its own.
func (f *fixture) annex(group, member int) *locals3.Server {
	server, backend := f.newBackend("annex")
	f.draft.Spec.Backends = slices.Insert(f.draft.Spec.Backends, 0, backend)
	f.draft.Spec.Groups[group].Members[member].Backend = backend.Name
	return server
}

// The short group has the lowest positions, so its going leaves no member's position at its index.
func TestAPoolLeavesASiteByItself(t *testing.T) {
	f := newFixture(t)
	f.draft.Spec.Scrub.GracePeriod = &metav1.Duration{Duration: time.Minute}
	annex := f.annex(1, 4)
	f.createFilled()
	f.edit(func(p *v1alpha1.LRCPool) {
		p.Spec.Code.K, p.Spec.Groups, p.Spec.Backends = 4, p.Spec.Groups[:2], p.Spec.Backends[:3]
		p.Spec.Reshape.Workers = 2
	})
	p := f.await(healthy, codeIs("[10,4,7]"), hasMoved)
	checkContains(t, p.Status.Reshape.Waiting, "gracePeriod")
	table, err := kubectl(nil, "get", "lrc", "-n", f.namespace)
	must(t, err)
	checkContains(t, table, "100%")
	for _, member := range p.Status.Members {
		if member.Leaving != (member.Backend == "north") {
			t.Errorf("the status has %+v", member)
		}
	}
	f.stopOperator()
	f.startOperator(time.Minute)
	f.sites.Wipe(f.sites.Member(0))
	f.await(healthy, taskIs(maintain.TaskID{Kind: v1alpha1.TaskRepair, Target: "north"}, 1, v1alpha1.TaskSucceeded))
	if f.metric("lrcpool_pool_reshape_extra_bytes", "test") < 1<<20 {
		t.Error("the metrics lack the old copies")
	}

	p = f.await(healthy, func(s *v1alpha1.LRCPoolStatus) bool { return s.Reshape == nil && len(f.mounted().Backends) == 3 })
	if s := p.Status; s.HealthyMembers != "10/10" || s.Members[0].Position != 4 || len(s.FormerMembers) != 4 || s.FormerMembers[0].Needed ||
		s.Code.Overhead != "2.50" || len(s.Code.FatalBackends) > 0 || maintain.FindTask(&s, reshapeOfPool).Run > 3 {
		t.Error(unexpected{p})
	}
	for _, reason := range []string{"ShapeChanged", "ReshapeSucceeded", "Reshaped", "MemberReleased"} {
		f.awaitEvent(reason)
	}
	f.sites.StopSite("north")
	annex.Stop()
	f.edit(func(p *v1alpha1.LRCPool) {
		p.Spec.Spares, p.Spec.Repair.ReplaceAfter = []v1alpha1.Location{{Backend: "west", Bucket: "west-spare"}}, &metav1.Duration{Duration: 2 * time.Second}
	})
	if last := f.await(healthy, memberIs("west-spare", admin.StateHealthy)).Status.Members[9]; last.Position != 13 || last.Bucket != "west-spare" {
		t.Errorf("the last member is %+v", last)
	}
	f.sites.StopSite("west")
	f.checkObjects()
}

func TestAnAddedGroupWaitsForTheGatewaysKeys(t *testing.T) {
	f := newFixture(t)
	f.createFilled()
	// A finalizer keeps a pod of the former keys in view, as its draining would.
	old := &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Name: "old", Labels: labelsOf(f.draft, componentGateway), Finalizers: []string{"test.lrcpool.io/draining"}},
		Spec:       podSpec(f.draft, Image{Name: "lrcpool"}, "serve", nil, v1alpha1.Placement{}),
	}
	old.Spec.NodeName = "node"
	must(t, f.Create(t.Context(), old))
	must(t, f.Delete(t.Context(), old, client.GracePeriodSeconds(3600)))

	_, south := f.newBackend("south")
	group := v1alpha1.Group{Name: south.Name}
	for i := range 5 {
		group.Members = append(group.Members, v1alpha1.Location{Backend: south.Name, Bucket: fmt.Sprint("south-", i)})
	}
	f.edit(func(p *v1alpha1.LRCPool) {
		p.Spec.Backends, p.Spec.Groups = append(p.Spec.Backends, south), append(p.Spec.Groups, group)
	})
	p := f.await(because(reasonEditPending), codeIs("[14,7,7]"))
	checkContains(t, readyMessage(p), "keys of backend south")
	if mounted := f.mounted(); len(mounted.Backends) != 4 || len(mounted.Slots()) != 14 {
		t.Errorf("the pods have %d backends and %d members", len(mounted.Backends), len(mounted.Slots()))
	}
	must(t, f.Patch(t.Context(), old, client.RawPatch("application/merge-patch+json", []byte(`{"metadata": {"finalizers": null}}`))))
	must(t, f.Delete(t.Context(), old, client.GracePeriodSeconds(0)))

	p = f.await(healthy, codeIs("[19,7,12]"), taskIs(maintain.TaskID{Kind: v1alpha1.TaskRepair, Target: "south"}, 1, v1alpha1.TaskSucceeded))
	if *p.Status.Tolerance != 11 || maintain.FindTask(&p.Status, reshapeOfPool) != nil || len(p.Status.Warnings) > 0 {
		t.Error(unexpected{p})
	}
	f.checkObjects()
}

func TestARefusedShapeLeavesThePoolLookedAfterAndAnAcceptedOneReverses(t *testing.T) {
	f := newFixture(t)
	f.createFilled()
	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Code.Q = 128 })
	checkContains(t, readyMessage(f.await(because(reasonInvalidCode), codeIs("[14,7,7]"))), "divide q-1")

	f.edit(func(p *v1alpha1.LRCPool) {
		p.Spec.Code.Q, p.Spec.Code.K = 256, 11
		p.Spec.Spares = []v1alpha1.Location{{Backend: "east", Bucket: "east-spare"}}
	})
	p := f.await(because(reasonUnsafeEdit), func(s *v1alpha1.LRCPoolStatus) bool { return len(s.Spares) == 1 })
	checkContains(t, readyMessage(p), "spec.reshape.acceptTolerance", "to 1")
	f.sites.Wipe(f.sites.Member(4))
	f.await(taskIs(repairOfEast, 1, v1alpha1.TaskSucceeded), memberIs("east-0", admin.StateHealthy), codeIs("[14,7,7]"))

	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Reshape.AcceptTolerance = 1 })
	f.await(healthy, codeIs("[14,11,2]"), hasMoved, func(s *v1alpha1.LRCPoolStatus) bool { return *s.Tolerance == 1 })
	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Code.K = 7 })
	f.await(healthy, codeIs("[14,7,7]"), hasMoved, func(s *v1alpha1.LRCPoolStatus) bool { return *s.Tolerance == 6 })
	f.checkObjects()
}

func TestADrainedMemberKeepsItsKeysUntilItCanGo(t *testing.T) {
	f := newFixture(t)
	f.annex(0, 2)
	f.draft.Spec.Repair.Bandwidth = "1Ki"
	f.createFilled()
	// One member's shards of the usual objects would pass in the limit's first burst.
	f.withStore(nil, func(s *admin.Admin) {
		_, err := s.Store.Put(t.Context(), "photos", "large", bytes.NewReader(make([]byte, 4<<20)), 4<<20, store.PutOptions{})
		must(t, err)
	})
	f.edit(func(p *v1alpha1.LRCPool) {
		p.Spec.Groups[0].Members[2].Backend, p.Spec.Backends = "east", p.Spec.Backends[1:]
	})
	p := f.await(taskIs(repairOfEast, 1, v1alpha1.TaskRunning), func(s *v1alpha1.LRCPoolStatus) bool { return maintain.FindTask(s, repairOfEast).Progress != nil })
	if _, kept := f.mounted().Backend("annex"); !kept || *p.Status.Tolerance != 6 || !p.Status.FormerMembers[0].Needed {
		t.Errorf("the keys are kept: %t; %v", kept, unexpected{p})
	}
	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Repair.Bandwidth = "" })
	f.await(healthy, func(s *v1alpha1.LRCPoolStatus) bool {
		return !s.FormerMembers[0].Needed && len(f.mounted().Backends) == 3
	})
	f.awaitEvent("MemberReleased")
}

func TestACatchUpRecodesWhatWasWrittenWithASiteDown(t *testing.T) {
	f := idleFixture(t, coder.Params{Q: 256, R: 2, Delta: 2, K: 4, N: 6, Family: coder.FamilyAuto, Construction: coder.ConstructionAuto}, false)
	annex := f.annex(0, 2)
	f.startOperator(time.Minute)
	f.startNode()
	f.create()
	f.await(healthy)
	annex.Stop()
	f.await(because(reasonServing), memberIs("east-2", admin.StateUnreachable))
	f.putObjects()
	must(t, annex.Start())
	f.await(healthy, taskIs(maintain.TaskID{Kind: v1alpha1.TaskCatchUp, Target: "east"}, 1, v1alpha1.TaskSucceeded))
	f.withStore(nil, func(a *admin.Admin) {
		v, err := a.Log.Committed(t.Context())
		must(t, err)
		totals, err := v.Totals(t.Context())
		must(t, err)
		if counts := totals.ByCode[0]; counts.Temporary != 0 || counts.Blobs == 0 || counts.TrashedBytes == 0 {
			t.Errorf("the blobs are %+v", counts)
		}
	})
	f.checkObjects()
}

func TestWhenAReshapeJobIsDue(t *testing.T) {
	const succeeded, day = v1alpha1.TaskSucceeded, 24 * time.Hour
	left := func(objects, extraBytes int64) change {
		return func(s *maintain.Situation) {
			s.Pool.Status.Reshape = &v1alpha1.ReshapeStatus{Objects: objects, Bytes: objects, ExtraBytes: extraBytes}
		}
	}
	moved := func(since time.Duration) change {
		return func(s *maintain.Situation) {
			ended(reshapeOfPool, succeeded, 0, since)(s)
			s.Pool.Status.Tasks[0].Result = &v1alpha1.TaskResult{Objects: 1}
		}
	}
	away := members("north", admin.StateUnreachable, time.Hour)
	northLeaves := func(s *maintain.Situation) {
		for i, member := range s.Pool.Status.Members {
			s.Pool.Status.Members[i].Leaving = member.Group == "north"
		}
	}
	for name, test := range map[string]struct {
		changes []change
		due     bool
	}{
		"it has begun":              {[]change{left(5, 0)}, true},
		"a Job runs":                {[]change{left(5, 0), running(reshapeOfPool)}, false},
		"it has old settings":       {[]change{left(5, 0), running(reshapeOfPool), revision("what-new-keys")}, true},
		"a new member is away":      {[]change{left(5, 0), away}, false},
		"a leaving member is away":  {[]change{left(5, 0), away, northLeaves}, true},
		"the member is back":        {[]change{left(5, 1), moved(time.Minute)}, true},
		"the extra space is full":   {[]change{left(5, 1<<30), moved(day)}, false},
		"its copies are due":        {[]change{left(5, 1<<30), moved(day + time.Second)}, true},
		"it is given more space":    {[]change{left(5, 1<<30), moved(time.Hour), func(s *maintain.Situation) { s.Pool.Spec.Reshape.ExtraSpace = "2Gi" }}, true},
		"the last copies wait":      {[]change{left(0, 1), moved(time.Hour)}, false},
		"they have been collected":  {[]change{left(0, 0), moved(time.Hour)}, true},
		"an idle Job backs off":     {[]change{left(0, 1), ended(reshapeOfPool, succeeded, 3, time.Minute)}, false},
		"and is repeated":           {[]change{left(0, 1), ended(reshapeOfPool, succeeded, 3, 2*time.Minute)}, true},
		"collections are suspended": {[]change{left(5, 0), func(s *maintain.Situation) { s.Pool.Spec.Scrub.Suspend = true }}, false},
	} {
		orders := maintain.DecideJobs(situationWith(test.changes))
		if due := slices.ContainsFunc(orders, func(o maintain.Order) bool { return o.TaskID == reshapeOfPool }); due != test.due {
			t.Errorf("%s: due is %t", name, due)
		}
	}
}
