package controllers

import (
	"fmt"
	"os"
	"testing"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/maintain"
)

// restore leaves what a backup tool does: objects with no owners, and a new
// LRCPool with no status. No operator runs afterwards.
func (f *fixture) restore() {
	f.t.Helper()
	f.stopOperator()
	f.remove()
	for _, kind := range []string{"secrets", "jobs", "deployments"} {
		names, err := kubectl(nil, "get", kind, "-n", f.namespace, "--output=json")
		must(f.t, err)
		_, err = kubectl([]byte(names), "patch", "--filename=-", "--type=merge", `--patch={"metadata": {"ownerReferences": null}}`)
		must(f.t, err)
	}
	f.create()
}

// startSlowCopy returns the Job of a copy that outlasts the test.
func (f *fixture) startSlowCopy() *batchv1.Job {
	f.t.Helper()
	f.addSource()
	f.draft.Spec.Encode.Bandwidth = "1Ki"
	f.create()
	return f.jobOf(f.await(taskIs(encodeOfInbox, 1, v1alpha1.TaskRunning)), encodeOfInbox)
}

func (f *fixture) jobOf(p *v1alpha1.LRCPool, id maintain.TaskID) *batchv1.Job {
	f.t.Helper()
	var job batchv1.Job
	must(f.t, f.Get(f.t.Context(), client.ObjectKey{Name: maintain.FindTask(&p.Status, id).Job}, &job))
	return &job
}

// checkGone is nil once an object has been deleted.
func (c *cluster) checkGone(object client.Object) error {
	err := c.Get(c.t.Context(), client.ObjectKeyFromObject(object), object)
	if err == nil {
		return fmt.Errorf("the %T %s is still there", object, object.GetName())
	}
	return client.IgnoreNotFound(err)
}

func TestRestoredJobsAndWorkersMakeWayForThePoolsOwn(t *testing.T) {
	f := newDirectFixture(t)
	restored := f.startSlowCopy()
	f.restore()
	template := restored.Spec.Template
	worker := &corev1.Pod{ObjectMeta: metav1.ObjectMeta{Name: "restored", Labels: template.Labels}, Spec: template.Spec}
	gateway := &corev1.Pod{ObjectMeta: metav1.ObjectMeta{Name: "gateway", Labels: labelsOf(f.draft, componentGateway)}, Spec: template.Spec}
	must(t, f.Create(t.Context(), worker))
	must(t, f.Create(t.Context(), gateway))
	f.startOperator(patience)

	own := f.jobOf(f.await(taskIs(encodeOfInbox, 1, v1alpha1.TaskRunning)), encodeOfInbox)
	for _, object := range []client.Object{restored, worker} {
		if err := f.checkGone(object); err != nil {
			t.Errorf("beside the Job %s, %v", own.Name, err)
		}
	}
	if f.checkGone(gateway) == nil {
		t.Error("a gateway's pod was deleted, which its ReplicaSet would have adopted")
	}
}

func TestRestoredPoolIsNotInitialisedAgain(t *testing.T) {
	f := newDirectFixture(t)
	f.addSource()
	f.create()
	id := f.await(healthy, taskIs(encodeOfInbox, 1, v1alpha1.TaskSucceeded)).Status.PoolID
	moveBuckets := func(from, to string) {
		for _, slot := range f.sites.Config.Slots() {
			dir := f.sites.Dir(slot.Location)
			must(t, os.RemoveAll(dir+to))
			must(t, os.Rename(dir+from, dir+to))
		}
	}
	checkRefused := func(why string) {
		t.Helper()
		p := f.await(func(s *v1alpha1.LRCPoolStatus) bool { return s.PoolID != "" || because(reasonMismatch)(s) })
		if p.Status.PoolID != "" {
			t.Fatalf("the pool %s became %s", id, p.Status.PoolID)
		}
		checkContains(t, readyMessage(p), why, "Secret test-manifest", id)
	}

	f.restore()
	moveBuckets("", ".away")
	f.startOperator(patience)
	checkRefused("the buckets are empty")
	if files := f.storedFiles(); len(files) > 0 {
		t.Errorf("the empty buckets got %q", files)
	}

	// Deleting the Secret is the way to a new pool.
	saved := &corev1.Secret{}
	must(t, f.Get(t.Context(), client.ObjectKey{Name: manifestName(f.draft)}, saved))
	must(t, f.Delete(t.Context(), saved))
	other := f.await(healthy).Status.PoolID

	// That one has the same name, and is not the pool of the first backup.
	f.restore()
	saved.ResourceVersion, saved.UID = "", ""
	must(t, f.Update(t.Context(), saved))
	f.startOperator(patience)
	checkRefused("the buckets hold pool " + other)

	f.stopOperator()
	moveBuckets(".away", "")
	f.startOperator(patience)
	if got := f.await(healthy).Status.PoolID; got != id {
		t.Errorf("the pool %s became %s", id, got)
	}
	f.checkObjects()
}
