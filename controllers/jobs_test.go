package controllers

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
)

func TestLongestNamesMakeDistinctValidJobs(t *testing.T) {
	p := healthyPool()
	p.Name = strings.Repeat("p", 55)
	long := strings.Repeat("g", 62)
	a, b := jobName(p, maintain.TaskID{Kind: v1alpha1.TaskCatchUp, Target: long + "a"}, 999_999_999), jobName(p, maintain.TaskID{Kind: v1alpha1.TaskCatchUp, Target: long + "b"}, 999_999_999)
	if problems := validation.IsDNS1123Label(a + "-255"); a == b || len(problems) > 0 {
		t.Errorf("%s and %s: %q", a, b, problems)
	}
}

func TestRepairJobSharesItsLimitAndAvoidsASiteThatIsDown(t *testing.T) {
	s := situationWith([]change{members("east", admin.StateUnreachable, 0), members("east-0", admin.StateWiped, 0)})
	s.Pool.Status.Members[4].Backend = "west"
	for _, site := range []string{"east", "west"} {
		s.Pool.Spec.Backends = append(s.Pool.Spec.Backends, v1alpha1.Backend{Name: site, Placement: v1alpha1.Placement{NodeSelector: map[string]string{"site": site}}})
	}
	s.Pool.Spec.Repair.JobSettings = v1alpha1.JobSettings{Workers: 4, Concurrency: 3, Bandwidth: "4Mi"}
	pod := jobSpec(s.Pool, Image{}, repairOfEast).Template.Spec
	checkContains(t, strings.Join(pod.Containers[0].Args, " "), "repair ", "--group=east", "--workers=4", "--concurrency=3", "--bandwidth=1048576")
	checkContains(t, pod.NodeSelector["site"], "west")
}

func TestOnlyTheKeysThatAJobUsesReplaceIt(t *testing.T) {
	p, config := healthyPool(), locals3.Layout("test", locals3.ThreeSite())
	before := jobRevision(p, Image{}, &config, repairOfEast)
	config.Gateway.Keys.SecretAccessKey = "new"
	config.Backends = append(config.Backends, pool.Backend{Name: "a-source"})
	if jobRevision(p, Image{}, &config, repairOfEast) != before {
		t.Error("keys that a repair does not use would restart it")
	}
	config.Backends[0].Keys.SecretAccessKey = "new"
	if jobRevision(p, Image{}, &config, repairOfEast) == before {
		t.Error("a repair would keep a member's old keys")
	}
}

func TestOutcomeOf(t *testing.T) {
	exited := func(code int32, since time.Duration, reason, message string) corev1.Pod {
		exit := &corev1.ContainerStateTerminated{ExitCode: code, FinishedAt: ago(since), Reason: reason, Message: message}
		return corev1.Pod{Status: corev1.PodStatus{ContainerStatuses: []corev1.ContainerStatus{{State: corev1.ContainerState{Terminated: exit}}}}}
	}
	good := exited(0, 0, "", `{"report":{"repaired":2,"bytesWritten":10,"bytesReadInGroup":40}}`)
	bad := exited(1, time.Second, "Error", `{"error":"1 object failed","report":{"failed":1,"skipped":3,"missed":5,"collectedBytes":6,"bytesReadOutsideGroup":7}}`)
	killed := exited(137, time.Hour, "OOMKilled", "first line\nlast line\n")
	for name, test := range map[string]struct {
		end     batchv1.JobConditionType
		pods    []corev1.Pod
		result  *v1alpha1.TaskResult
		failure string
	}{
		"a killed pod was replaced": {batchv1.JobComplete, []corev1.Pod{good, killed, good}, &v1alpha1.TaskResult{Objects: 4, BytesWritten: 20, BytesReadInGroup: 80}, ""},
		"the last failure counts":   {batchv1.JobFailed, []corev1.Pod{bad, killed}, &v1alpha1.TaskResult{Failed: 1, Skipped: 3, Missed: 5, BytesCollected: 6, BytesReadOutsideGroup: 7}, "1 object failed"},
		"no report":                 {batchv1.JobFailed, []corev1.Pod{killed}, nil, "OOMKilled, exit code 137: last line"},
		"no pod":                    {batchv1.JobFailed, nil, nil, "the Job's own words"},
	} {
		result, failure := outcomeOf(&batchv1.JobCondition{Type: test.end, Message: "the Job's own words"}, test.pods)
		if !reflect.DeepEqual(result, test.result) || failure != test.failure {
			t.Errorf("%s: %+v, %q", name, result, failure)
		}
	}
}

func TestWhyWaiting(t *testing.T) {
	waiting := func(reason string) corev1.PodStatus {
		return corev1.PodStatus{ContainerStatuses: []corev1.ContainerStatus{{Image: "i", State: corev1.ContainerState{Waiting: &corev1.ContainerStateWaiting{Reason: reason}}}}}
	}
	for want, status := range map[string]corev1.PodStatus{
		"":                             waiting("ContainerCreating"),
		"the image i cannot be pulled": waiting("ImagePullBackOff"),
		"pod p is in CrashLoopBackOff": waiting("CrashLoopBackOff"),
		"a pod cannot be scheduled: no node": {Conditions: []corev1.PodCondition{
			{Type: corev1.PodScheduled, Reason: corev1.PodReasonUnschedulable, Message: "no node"},
		}},
	} {
		if got := whyWaiting([]corev1.Pod{{ObjectMeta: metav1.ObjectMeta{Name: "p"}, Status: status}}); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestPodsGetTheOperatorsOwnImage(t *testing.T) {
	c := newCluster(t)
	own := Image{Name: "registry.example/lrcpool:2", PullPolicy: corev1.PullNever, PullSecrets: []string{"registry"}}
	pod := &corev1.Pod{ObjectMeta: metav1.ObjectMeta{Name: "operator"}, Spec: podSpec(healthyPool(), own, operatorContainer, nil, v1alpha1.Placement{})}
	must(t, c.Create(t.Context(), pod))
	got, err := Image{}.completedFrom(t.Context(), c, client.ObjectKeyFromObject(pod))
	must(t, err)
	overridden, err := Image{Name: "other"}.completedFrom(t.Context(), c, client.ObjectKeyFromObject(pod))
	must(t, err)
	if !reflect.DeepEqual(got, own) || overridden.Name != "other" {
		t.Errorf("got %+v and %+v", got, overridden)
	}
}

func TestJobThatCannotGoOnIsNoticed(t *testing.T) {
	c := newCluster(t)
	observe := func(now time.Time) v1alpha1.TaskStatus {
		t.Helper()
		p := &pass{reconciler: &reconciler{client: c}, session: &session{prober: maintain.NewProber(admin.Options{})}, pool: healthyPool(), now: metav1.NewTime(now)}
		p.pool.Namespace = c.namespace
		p.pool.Status.Tasks = []v1alpha1.TaskStatus{{Kind: v1alpha1.TaskRepair, Job: "job", State: v1alpha1.TaskRunning, StartTime: metav1.Now()}}
		must(t, p.observeTasks(t.Context(), map[string]*batchv1.Job{"job": {ObjectMeta: metav1.ObjectMeta{Name: "job"}}}))
		return p.pool.Status.Tasks[0]
	}
	start := time.Now()
	later := start.Add(time.Hour)
	if task := observe(start); task.Waiting != "" {
		t.Errorf("a new Job waits: %s", task.Waiting)
	}
	checkContains(t, observe(later).Waiting, "no pod was created")

	// With no kubelet to answer, a deleted pod stays, as on a node that is down.
	pod := &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Name: "worker", Labels: labelsOf(healthyPool(), "repair")},
		Spec:       podSpec(healthyPool(), Image{Name: defaultImage}, "repair", nil, v1alpha1.Placement{}),
	}
	pod.Labels[batchv1.JobNameLabel], pod.Spec.NodeName = "job", "dead"
	must(t, c.Create(t.Context(), pod))
	if task := observe(later); !maintain.IsRunning(&task) || task.Waiting != "" {
		t.Errorf("with a pod the task is %+v", task)
	}
	must(t, c.Delete(t.Context(), pod))
	if task := observe(start); !maintain.IsRunning(&task) {
		t.Errorf("a pod had no time to stop: %+v", task)
	}
	if task := observe(later); task.State != v1alpha1.TaskFailed || !strings.Contains(task.LastFailure, "node dead") {
		t.Errorf("with a stranded pod the task is %+v", task)
	}
}

func TestATaskEndsWithItsWorkersThoughASidecarRunsOn(t *testing.T) {
	f := newDirectFixture(t)
	f.sidecars.Store(true)
	f.draft.Spec.Sources = []v1alpha1.Source{{Name: "inbox", Backend: "east", Bucket: "inbox", TargetBucket: "photos", Workers: 2}}
	f.create()
	p := f.await(func(s *v1alpha1.LRCPoolStatus) bool {
		task := maintain.FindTask(s, encodeOfInbox)
		return task != nil && task.LastFailure != ""
	})
	checkContains(t, maintain.FindTask(&p.Status, encodeOfInbox).LastFailure, "inbox")

	f.addSource()
	p = f.await(taskIs(encodeOfInbox, 2, v1alpha1.TaskSucceeded))
	f.checkObjects()
	job := &batchv1.Job{ObjectMeta: metav1.ObjectMeta{Name: maintain.FindTask(&p.Status, encodeOfInbox).Job}}
	eventually(t, func() error { return f.checkGone(job) })
	if task := maintain.FindTask(&f.await().Status, encodeOfInbox); task.State != v1alpha1.TaskSucceeded || task.Job != job.Name {
		t.Errorf("with its Job gone the task is %+v", task)
	}
}

func TestJobsAreDeletedWhenTheirNamespaceWaitsForThem(t *testing.T) {
	f := newDirectFixture(t)
	job := f.startSlowCopy()
	pod := &corev1.Pod{ObjectMeta: metav1.ObjectMeta{Name: job.Name + "-0"}}
	eventually(t, func() error {
		if err := f.Get(t.Context(), client.ObjectKeyFromObject(pod), pod); err != nil || pod.Status.Phase != corev1.PodRunning {
			return fmt.Errorf("the worker does not run: %w", err)
		}
		pod.Finalizers = []string{batchv1.JobTrackingFinalizer}
		return f.Update(t.Context(), pod)
	})
	must(t, f.Delete(t.Context(), pod))
	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Gateway.Replicas = new(int32(1)) })
	f.await(because(reasonServing))
	if f.checkGone(job) == nil {
		t.Fatal("a pod that waits for its replacement cost the Job")
	}
	_, err := kubectl(nil, "delete", "namespace", f.namespace, "--wait=false")
	must(t, err)
	eventually(t, func() error { return f.checkGone(job) })
}
