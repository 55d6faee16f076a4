package controllers

import (
	"net/http"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	rows "github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
)

func TestWhyNeeded(t *testing.T) {
	type edit = func(*v1alpha1.LRCPool)
	own := healthyPool()
	own.Namespace, own.Spec.Groups[0].Members = "a", []v1alpha1.Location{{Backend: "east", Bucket: "b", Prefix: "p"}}
	sameBucket := func(p *v1alpha1.LRCPool) {
		p.Spec.Groups = []v1alpha1.Group{{Members: []v1alpha1.Location{{Backend: "orient", Bucket: "b", Prefix: "p/"}}}}
	}
	identity := func(id string) edit { return func(p *v1alpha1.LRCPool) { p.Status.PoolID = id } }
	stalled := func(reason string) edit {
		return func(p *v1alpha1.LRCPool) {
			p.Status.Conditions = []metav1.Condition{{Type: v1alpha1.ConditionStalled, Status: metav1.ConditionTrue, Reason: reason}}
		}
	}
	source := func(namespace, host string, state v1alpha1.TaskState) edit {
		return func(p *v1alpha1.LRCPool) {
			p.Namespace, p.Spec.Backends = namespace, []v1alpha1.Backend{{Name: "old", Endpoint: "http://" + host + ":7070"}}
			p.Spec.Sources = []v1alpha1.Source{{Name: "photos", Backend: "old"}}
			p.Status.Tasks = []v1alpha1.TaskStatus{{Kind: v1alpha1.TaskEncode, Target: "photos", State: state}}
		}
	}
	request := func(p *v1alpha1.LRCPool) { p.Annotations = map[string]string{v1alpha1.AnnotationEncode: "final"} }
	const sameData, heir, copying = "uses the same data", "names the same buckets", "has not finished copying"
	for name, test := range map[string]struct {
		edits []edit
		want  string
	}{
		"an unrelated pool":          {nil, ""},
		"a restored copy":            {[]edit{identity("id")}, sameData},
		"a twin not yet probed":      {[]edit{sameBucket}, heir},
		"a twin that waits":          {[]edit{sameBucket, stalled(reasonAlreadyManaged)}, heir},
		"a twin with another code":   {[]edit{sameBucket, stalled(reasonMismatch)}, ""},
		"a twin just corrected":      {[]edit{sameBucket, stalled(reasonMismatch), func(p *v1alpha1.LRCPool) { p.Generation++ }}, heir},
		"a twin being deleted":       {[]edit{sameBucket, func(p *v1alpha1.LRCPool) { p.DeletionTimestamp = new(ago(0)) }}, ""},
		"a namesake on other sites":  {[]edit{sameBucket, identity("other")}, ""},
		"a copy runs":                {[]edit{source("a", "test-gateway", v1alpha1.TaskRunning)}, copying},
		"a copy failed elsewhere":    {[]edit{source("b", "test-gateway.a.svc", v1alpha1.TaskFailed)}, copying},
		"a copy of another gateway":  {[]edit{source("b", "test-gateway", v1alpha1.TaskRunning)}, ""},
		"a finished copy":            {[]edit{source("a", "test-gateway", v1alpha1.TaskSucceeded)}, ""},
		"a last copy has been asked": {[]edit{source("a", "test-gateway", v1alpha1.TaskSucceeded), request}, copying},
	} {
		var other v1alpha1.LRCPool
		for _, apply := range test.edits {
			apply(&other)
		}
		if got := whyNeeded(own, []v1alpha1.LRCPool{other}); !strings.Contains(got, test.want) || (got == "") != (test.want == "") {
			t.Errorf("%s: got %q, want %q", name, got, test.want)
		}
	}
}

func TestANamesakeAtAnotherEndpointDoesNotBlockDeletion(t *testing.T) {
	at := func(namespace, endpoint string) *v1alpha1.LRCPool {
		p := &v1alpha1.LRCPool{ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: "test"}}
		p.Spec.Backends = []v1alpha1.Backend{{Name: "east", Endpoint: endpoint}}
		p.Spec.Groups = []v1alpha1.Group{{Members: []v1alpha1.Location{{Backend: "east", Bucket: "b"}}}}
		return p
	}
	own, waits := at("a", "http://east:7070"), waitingf(reasonWaitingForMembers, "")
	own.Status.PoolID = "id"
	for _, test := range []struct {
		namespace, endpoint string
		verdict             verdict
		blocks              bool
	}{
		{"a", "https://s3.example.com", waits, false},
		{"a", "http://east:7071", waits, false},
		{"b", "http://east:7070", waits, false},
		{"a", "http://EAST:7070/", waits, true},
		{"b", "http://east.a:7070", waits, true},
		{"b", "http://east.a.svc.cluster.local.:7070", waits, true},
		{"b", "https://alias.example.com", waitingf(reasonProbing, ""), true},
		{"b", "https://alias.example.com", alreadyManaged("a/test"), true},
		{"b", "https://s3.example.com", alreadyManaged("c/test"), false},
	} {
		other := &pass{pool: at(test.namespace, test.endpoint)}
		other.setVerdict(test.verdict)
		if got := whyNeeded(own, []v1alpha1.LRCPool{*other.pool}); (got != "") != test.blocks {
			t.Errorf("%+v: got %q", test, got)
		}
	}
}

func TestDeletePolicyRemovesOnlyThePoolsObjects(t *testing.T) {
	f := newFixture(t)
	f.draft.Spec.DeletionPolicy = v1alpha1.DeletionPolicyDelete
	f.draft.Spec.Groups[0].Members[0].Prefix = "pool"
	bystander := filepath.Join(f.sites.Sites["east"].BucketDir("east-0"), "poolside.txt")
	writeFile(t, bystander, []byte("not the pool's"))
	var listOnly atomic.Bool
	for i, backend := range f.sites.Config.Backends {
		f.draft.Spec.Backends[i].Endpoint = pooltest.Intercept(t, backend, func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			if listOnly.Load() && r.URL.RawQuery == "" {
				w.WriteHeader(http.StatusForbidden)
			} else {
				server.ServeHTTP(w, r)
			}
		}).Endpoint
	}
	f.createFilled()

	// As kubectl delete -f does, the Secrets go with the pool.
	f.sites.StopSite("west")
	must(t, f.Delete(t.Context(), &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Name: "north"}}))
	f.remove()
	checkContains(t, readyMessage(f.await(because(reasonDeletionBlocked))), "west/west-0", wayOut)
	f.sites.StopSite("east")
	checkContains(t, readyMessage(f.await(because(reasonDeletionBlocked), memberIs("east-0", admin.StateUnreachable))), "east/east-0")

	// Descriptors that cannot be read are not descriptors that are gone.
	f.stopOperator()
	listOnly.Store(true)
	f.sites.StartSite("east")
	f.sites.StartSite("west")
	f.startOperator(patience)
	checkContains(t, readyMessage(f.await(because(reasonDeletionFailed))), "descriptor", wayOut)
	listOnly.Store(false)
	f.awaitGone()
	if left := f.storedFiles(); !slices.Equal(left, []string{bystander}) {
		t.Errorf("the members hold %q", left)
	}
	if err := f.Get(t.Context(), client.ObjectKey{Name: "test-gateway"}, &corev1.Secret{}); !apierrors.IsNotFound(err) {
		t.Errorf("the generated keys remain: %v", err)
	}
}

func TestAPoolIsLookedAfterWhileItsDeletionWaitsForLocks(t *testing.T) {
	f := newDirectFixture(t)
	f.draft.Spec.DeletionPolicy = v1alpha1.DeletionPolicyDelete
	f.draft.Spec.Gateway.Access = []v1alpha1.Access{{
		SecretRef: v1alpha1.SecretRef{Name: "app"}, Generate: true, Grants: []v1alpha1.Grant{{Bucket: "locked", Permission: "Append"}},
	}}
	f.createFilled()
	served := f.mounted().Gateway
	f.withStore(nil, func(a *admin.Admin) {
		must(t, a.Store.CreateBucketWith(t.Context(), "locked", store.Settings{Versioning: "Enabled", Locking: true}))
		var held store.PutOptions
		held.Attributes.Lock.Hold = true
		_, err := a.Store.Put(t.Context(), "locked", "key", strings.NewReader("kept"), 4, held)
		must(t, err)
	})
	f.remove()
	checkContains(t, readyMessage(f.await(because(reasonDeletionBlocked))), `"locked/key"`, "legal hold", wayOut)
	f.awaitEvent(reasonDeletionBlocked)
	f.gateway()

	// As after a deletion in the foreground, the operator finds no gateway.
	f.stopOperator()
	must(t, f.DeleteAllOf(t.Context(), &appsv1.Deployment{}))
	f.sites.RemoveBucket(f.sites.Member(6))
	f.addSource()
	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Sources = f.draft.Spec.Sources })
	f.startOperator(patience)
	f.await(taskIs(repairOfEast, 1, v1alpha1.TaskSucceeded), func(s *v1alpha1.LRCPoolStatus) bool { return s.HealthyMembers == "14/14" })
	f.edit(func(p *v1alpha1.LRCPool) {
		metav1.SetMetaDataAnnotation(&p.ObjectMeta, v1alpha1.AnnotationScrub, "now")
	})
	p := f.await(taskIs(maintain.TaskID{Kind: v1alpha1.TaskScrub, Target: "east"}, 1, v1alpha1.TaskSucceeded), taskIs(maintain.TaskID{Kind: v1alpha1.TaskCollect}, 1, v1alpha1.TaskSucceeded))
	checkContains(t, readyMessage(p), `"locked/key"`, wayOut)
	if task := maintain.FindTask(&p.Status, encodeOfInbox); task != nil {
		t.Errorf("a source was copied: %+v", task)
	}
	if !reflect.DeepEqual(f.mounted().Gateway, served) {
		t.Error("the gateway's keys have changed")
	}
	f.gateway()

	f.withStore(nil, func(a *admin.Admin) {
		_, err := a.Store.SetLock(t.Context(), "locked", "key", "", rows.SetLock{Hold: new(false)})
		must(t, err)
	})
	f.awaitGone()
}

func TestBlockedDeletionHasAWayOut(t *testing.T) {
	f := newDirectFixture(t)
	f.draft.Spec.DeletionPolicy = v1alpha1.DeletionPolicyDelete
	f.createFilled()
	stored := f.storedFiles()

	// The namespace is deleted while no operator runs: every Secret goes, and none can be made.
	f.stopOperator()
	_, err := kubectl(nil, "delete", "namespace", f.namespace, "--wait=false")
	must(t, err)
	must(t, f.DeleteAllOf(t.Context(), &corev1.Secret{}))
	f.remove()
	f.startOperator(patience)
	checkContains(t, readyMessage(f.await(because(reasonDeletionBlocked))), `Secret "east"`, wayOut)
	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.DeletionPolicy = v1alpha1.DeletionPolicyRetain })
	f.awaitGone()
	if left := f.storedFiles(); !slices.Equal(left, stored) {
		t.Errorf("the members held %d objects and now hold %d", len(stored), len(left))
	}
}

// A GitOps tool renames a pool by applying the new name and deleting the old.
func TestRenameCostsNoData(t *testing.T) {
	old := newDirectFixture(t)
	old.draft.Spec.DeletionPolicy = v1alpha1.DeletionPolicyDelete
	id := old.createFilled().Status.PoolID
	renamed := old.twin("renamed")
	renamed.create()
	old.remove()
	checkContains(t, readyMessage(old.await(because(reasonDeletionBlocked))), old.namespace+"/renamed", wayOut)
	old.edit(func(p *v1alpha1.LRCPool) { p.Spec.DeletionPolicy = v1alpha1.DeletionPolicyRetain })
	old.awaitGone()

	// Nor does a pool of another name delete data that it was never told to take.
	checkContains(t, readyMessage(renamed.await(because(reasonMismatch))), v1alpha1.AnnotationAdopt+"=test")
	renamed.remove()
	renamed.awaitGone()
	renamed.draft.Annotations = map[string]string{v1alpha1.AnnotationAdopt: "test"}
	renamed.create()
	if got := renamed.await(healthy).Status.PoolID; got != id {
		t.Errorf("pool %s became %s", id, got)
	}
	renamed.checkObjects()

	// A deletion goes on by itself once the pool that held it up is gone.
	third := renamed.twin("third")
	third.create()
	renamed.remove()
	renamed.await(because(reasonDeletionBlocked))
	third.remove()
	renamed.awaitGone()
	if left := old.storedFiles(); len(left) > 0 {
		t.Errorf("the members hold %q", left)
	}
}
