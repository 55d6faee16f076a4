package controllers

import (
	"slices"
	"strings"
	"testing"
	"time"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/maintain"
)

var (
	collectOfPool = maintain.TaskID{Kind: v1alpha1.TaskCollect}
	scrubOfPool   = maintain.TaskID{Kind: v1alpha1.TaskScrub}
	scrubOfEast   = maintain.TaskID{Kind: v1alpha1.TaskScrub, Target: "east"}
	scrubOfWest   = maintain.TaskID{Kind: v1alpha1.TaskScrub, Target: "west"}
	scrubOfNorth  = maintain.TaskID{Kind: v1alpha1.TaskScrub, Target: "north"}
)

func TestDecideUpkeep(t *testing.T) {
	const (
		succeeded, failed = v1alpha1.TaskSucceeded, v1alpha1.TaskFailed
		day               = 24 * time.Hour
		allSlices         = "Slice north Slice east Slice west"
		allScrubs         = "Scrub north Scrub east Scrub west"
	)
	age := func(d time.Duration) change { return func(s *maintain.Situation) { s.Pool.CreationTimestamp = ago(d) } }
	lastCollected := func(d time.Duration) change {
		return func(s *maintain.Situation) { s.Pool.Status.LastCollectionTime = new(ago(d)) }
	}
	scrubbed := func(d time.Duration) change {
		return func(s *maintain.Situation) { s.Pool.Status.LastScrubTime = new(ago(d)) }
	}
	neverCollected := func(s *maintain.Situation) { s.Pool.Status.LastCollectionTime = nil }
	overdue := lastCollected(9 * day)
	justWritten := func(s *maintain.Situation) { s.Pool.Status.Usage = &v1alpha1.Usage{Time: ago(0)} }
	schedule := func(text string) change { return func(s *maintain.Situation) { s.Pool.Spec.Scrub.Schedule = text } }
	suspended := func(s *maintain.Situation) { s.Pool.Spec.Scrub.Suspend = true }
	suspendCollect := func(on bool) change { return func(s *maintain.Situation) { s.Pool.Spec.Collect.Suspend = &on } }
	scrubNow, collectNow := request(v1alpha1.AnnotationScrub), request(v1alpha1.AnnotationCollect)
	// These change the task that was added last.
	last := func(s *maintain.Situation) *v1alpha1.TaskStatus {
		return &s.Pool.Status.Tasks[len(s.Pool.Status.Tasks)-1]
	}
	slice := func(s *maintain.Situation) { last(s).Slice = true }
	answered := func(s *maintain.Situation) { last(s).Request = "1" }
	halted := func(s *maintain.Situation) { last(s).Result.Halted = "the members have gone back in time" }
	retry := func(s *maintain.Situation) { last(s).Attempts = 1 }
	missed := func(s *maintain.Situation) { last(s).Result = &v1alpha1.TaskResult{Missed: 3, Failed: 1} }
	gotThrough := func(s *maintain.Situation) { last(s).Result = &v1alpha1.TaskResult{Failed: 1} }
	collected := ended(collectOfPool, succeeded, 0, time.Minute)
	onlyEast := func(s *maintain.Situation) {
		members("west", admin.StateUnreachable, 0)(s)
		members("north", admin.StateCredentialsRefused, 0)(s)
	}
	newSettings, wiped := revision("what-new-keys"), members("east-0", admin.StateWiped, time.Hour)

	for name, test := range map[string]struct {
		changes []change
		want    string
	}{
		"slices are on by default":    {[]change{age(day)}, allSlices},
		"one slice a day":             {[]change{age(9 * day), ended(scrubOfEast, succeeded, 0, day-time.Second), slice, ended(scrubOfWest, succeeded, 0, day), slice}, "Slice north Slice west"},
		"groups out of reach":         {[]change{age(day), onlyEast}, "Slice east"},
		"one member in reach":         {[]change{age(day), onlyEast, members("west-1", admin.StateHealthy, 0)}, "Slice west Slice east"},
		"an adopted pool's scrub":     {[]change{scrubbed(2 * day)}, allSlices},
		"scrub yields to repair":      {[]change{age(day), wiped}, "Repair east"},
		"and to one that runs":        {[]change{age(day), running(repairOfEast)}, ""},
		"a cron time has passed":      {[]change{schedule("0 3 * * 3")}, allScrubs},
		"a schedule replaces slices":  {[]change{age(9 * day), schedule("0 3 * * 3"), scrubbed(time.Hour)}, ""},
		"scrub is suspended":          {[]change{age(day), suspended}, ""},
		"a request reads everything":  {[]change{suspended, scrubNow}, allScrubs},
		"an answered request":         {[]change{onlyEast, collected, scrubNow, ended(scrubOfEast, succeeded, 0, time.Hour), answered}, ""},
		"a request waits for a slice": {[]change{onlyEast, scrubNow, running(scrubOfEast), slice}, ""},
		"no slice answers a request":  {[]change{onlyEast, scrubNow, running(scrubOfEast), slice, newSettings}, "Scrub east"},
		"new keys spare a scrub":      {[]change{running(scrubOfEast), slice, revision("what-how-new")}, ""},
		"new settings do not":         {[]change{running(scrubOfEast), slice, newSettings}, "Slice east"},
		"a full scrub stays full":     {[]change{collected, running(scrubOfEast), newSettings}, "Scrub east"},
		"its site went down":          {[]change{onlyEast, running(scrubOfWest), slice, newSettings}, ""},
		"a failed slice is retried":   {[]change{ended(scrubOfEast, failed, 9, time.Hour), slice}, "Slice east"},
		"so is a full scrub":          {[]change{ended(scrubOfEast, failed, 1, time.Minute)}, "Scrub east"},
		"a scrub found lost objects":  {[]change{ended(scrubOfEast, failed, 1, time.Hour), gotThrough}, ""},
		"missed keys back off":        {[]change{ended(scrubOfEast, failed, 4, 239*time.Second), slice, missed}, ""},
		"missed keys are retried":     {[]change{ended(scrubOfEast, failed, 4, 240*time.Second), slice, missed}, "Slice east"},
		"a few times":                 {[]change{ended(scrubOfEast, failed, 5, 9*time.Hour), slice, missed}, ""},
		"a full scrub once":           {[]change{ended(scrubOfEast, failed, 1, time.Hour), missed}, "Scrub east"},
		"and not twice":               {[]change{ended(scrubOfEast, failed, 2, time.Hour), missed}, ""},
		"and then on schedule":        {[]change{age(9 * day), onlyEast, ended(scrubOfEast, failed, 5, day), slice, missed}, "Slice east"},

		"a recent collection":            {[]change{lastCollected(3*day - time.Second)}, ""},
		"every three days":               {[]change{lastCollected(3 * day)}, "Collect"},
		"daily with lifecycle rules":     {[]change{lastCollected(day), func(s *maintain.Situation) { s.Pool.Status.HasLifecycleRules = true }}, "Collect"},
		"its own schedule":               {[]change{func(s *maintain.Situation) { s.Pool.Spec.Collect.Schedule = "@hourly" }}, "Collect"},
		"it does not yield to repair":    {[]change{lastCollected(3 * day), wiped}, "Repair east Collect"},
		"a new pool has no garbage":      {[]change{neverCollected, age(time.Hour)}, ""},
		"its first collection":           {[]change{neverCollected, age(3 * day), scrubbed(time.Hour)}, "Collect"},
		"writes do not put it off":       {[]change{overdue, justWritten}, "Collect"},
		"a halted one is retried":        {[]change{ended(collectOfPool, failed, 1, time.Hour), gotThrough, halted}, "Collect"},
		"a collection runs":              {[]change{overdue, collectNow, running(collectOfPool)}, ""},
		"it has old settings":            {[]change{running(collectOfPool), newSettings}, "Collect"},
		"a failed one is retried":        {[]change{ended(collectOfPool, failed, 1, time.Minute)}, "Collect"},
		"it failed on some objects":      {[]change{lastCollected(9 * day), ended(collectOfPool, failed, 1, time.Hour), gotThrough}, ""},
		"scrub.suspend stops it":         {[]change{overdue, suspended}, ""},
		"unless it says otherwise":       {[]change{overdue, suspended, suspendCollect(false)}, "Collect"},
		"it is suspended":                {[]change{overdue, running(scrubOfEast), suspendCollect(true)}, ""},
		"a request to collect":           {[]change{suspendCollect(true), collectNow}, "Collect"},
		"it goes with a full scrub":      {[]change{suspended, ended(collectOfPool, succeeded, 0, time.Hour), running(scrubOfEast)}, "Collect"},
		"once":                           {[]change{running(scrubOfEast), collected}, ""},
		"not with a retry":               {[]change{running(scrubOfEast), retry}, ""},
		"not with a slice":               {[]change{running(scrubOfEast), slice}, ""},
		"an upgrade goes on with slices": {[]change{age(9 * day), ended(scrubOfPool, succeeded, 0, 2*day)}, allSlices},
		"it keeps the schedule's time":   {[]change{age(9 * day), schedule("@every 168h"), ended(scrubOfPool, succeeded, 0, 2*day)}, ""},
		"and an old request answered":    {[]change{scrubNow, ended(scrubOfPool, succeeded, 0, time.Hour), answered}, ""},
		"a whole-pool Job is replaced":   {[]change{running(scrubOfPool), newSettings}, allSlices},
		"the groups retry a failed one":  {[]change{schedule("@every 168h"), ended(scrubOfPool, failed, 1, time.Hour)}, allScrubs},
	} {
		if got := started(test.changes); got != test.want {
			t.Errorf("%s: started %q, want %q", name, got, test.want)
		}
	}
}

func TestAHaltedCollectionShowsUntilOneGetsThrough(t *testing.T) {
	p := healthyPool()
	p.Status.IncompleteObjects = new(int64(0))
	finish := func(end batchv1.JobConditionType, code int32, message string) metav1.Condition {
		exit := &corev1.ContainerStateTerminated{ExitCode: code, Message: message}
		pod := corev1.Pod{Status: corev1.PodStatus{ContainerStatuses: []corev1.ContainerStatus{{State: corev1.ContainerState{Terminated: exit}}}}}
		result, failure := outcomeOf(&batchv1.JobCondition{Type: end}, []corev1.Pod{pod})
		maintain.EndTask(&p.Status, &v1alpha1.TaskStatus{Kind: v1alpha1.TaskCollect, Result: result}, failure, ago(0))
		return maintain.Degradation(&p.Status)
	}
	for _, message := range []string{`{"error":"halted","report":{"halted":"the rows do not add up"}}`, "killed"} {
		got := finish(batchv1.JobFailed, 1, message)
		if got.Status != metav1.ConditionTrue || got.Reason != maintain.ReasonCollectionHalted || p.Status.LastCollectionTime.Time != ago(time.Hour).Time {
			t.Errorf("after %s: %+v, last collected at %v", message, got, p.Status.LastCollectionTime)
		}
		checkContains(t, got.Message, "the rows do not add up")
	}
	if got := finish(batchv1.JobComplete, 0, `{"report":{}}`); got.Reason != maintain.ReasonHealthy || p.Status.LastCollectionTime.Time != present {
		t.Errorf("after a success: %+v, last collected at %v", got, p.Status.LastCollectionTime)
	}
}

func TestUpkeepJobs(t *testing.T) {
	p, config := &pass{reconciler: &reconciler{}, session: &session{}, pool: healthyPool()}, threeSiteConfig()
	spec := &p.pool.Spec
	at := func(site string) v1alpha1.Placement {
		return v1alpha1.Placement{NodeSelector: map[string]string{"site": site}}
	}
	check := func(due maintain.Order, site string, args ...string) *batchv1.Job {
		t.Helper()
		job := p.newJob(&config, due, 2)
		pod, status := job.Spec.Template.Spec, v1alpha1.LRCPoolStatus{}
		line := strings.Join(pod.Containers[0].Args, " ")
		checkContains(t, line, args...)
		noteJob(&status, job)
		if pod.NodeSelector["site"] != site || strings.Contains(line, "--cycle") != due.Slice || maintain.FindTask(&status, due.TaskID).Slice != due.Slice {
			t.Errorf("%v runs %q at %v, as %+v", due, line, pod.NodeSelector, status.Tasks)
		}
		return job
	}
	spec.Backends = []v1alpha1.Backend{{Name: "east", Placement: at("east")}, {Name: "north", Placement: at("north")}}
	spec.Scrub.Bandwidth, spec.Scrub.Workers = "14k", 2
	check(maintain.Order{TaskID: scrubOfEast, Slice: true}, "east", "scrub ", "--group=east", "--cycle=2160h", "--bandwidth=2500")
	check(maintain.Order{TaskID: scrubOfNorth, Slice: false}, "north", "--group=north", "--bandwidth=2000")
	check(maintain.Order{TaskID: collectOfPool}, "", "collect ", "--workers=1")

	spec.Scrub.Placement, spec.Scrub.Cycle = at("batch"), &metav1.Duration{Duration: 720 * time.Hour}
	spec.Scrub.Pod.Env = []v1alpha1.EnvVar{{Name: "NO_PROXY", Value: ".svc"}}
	check(maintain.Order{TaskID: scrubOfEast, Slice: true}, "batch", "--cycle=720h")
	if env := check(maintain.Order{TaskID: collectOfPool}, "batch").Spec.Template.Spec.Containers[0].Env; len(env) != 1 {
		t.Errorf("a collection has %v, and not the variables of scrub", env)
	}
	spec.Collect.Placement, spec.Collect.Workers = at("own"), 3
	check(maintain.Order{TaskID: collectOfPool}, "own", "--workers=3")

	for request, attempts := range map[string]int32{"": 5, "new": 0} {
		s := situationWith([]change{ended(scrubOfEast, v1alpha1.TaskFailed, 5, time.Hour)})
		p.pool.Annotations[v1alpha1.AnnotationScrub] = request
		noteJob(&s.Pool.Status, check(maintain.Order{TaskID: scrubOfEast}, "batch"))
		if got := s.Pool.Status.Tasks[0].Attempts; got != attempts {
			t.Errorf("with the request %q a scrub begins at %d attempts, want %d", request, got, attempts)
		}
	}
}

func TestUsageNeedsNoCollectionAndARequestedOneIsRecorded(t *testing.T) {
	f := newDirectFixture(t)
	f.createFilled()
	p := f.await(func(s *v1alpha1.LRCPoolStatus) bool {
		return s.Usage != nil && s.Usage.Objects == int64(len(objectSizes))
	})
	var size int64
	for _, bytes := range objectSizes {
		size += int64(bytes)
	}
	if usage := p.Status.Usage; usage.Bytes != size || usage.StoredBytes < 2*size || len(p.Status.Tasks) > 0 || p.Status.LastCollectionTime != nil {
		t.Errorf("the usage is %+v, with %d bytes put, after %+v", usage, size, p.Status.Tasks)
	}
	f.edit(func(p *v1alpha1.LRCPool) { p.Annotations = map[string]string{v1alpha1.AnnotationCollect: "now"} })
	f.await(taskIs(collectOfPool, 1, v1alpha1.TaskSucceeded), func(s *v1alpha1.LRCPoolStatus) bool { return s.LastCollectionTime != nil })
}

func TestTheGroupsTakeOverFromAWholePoolScrub(t *testing.T) {
	f := newDirectFixture(t)
	f.create()
	f.await(healthy)
	eventually(t, func() error {
		p := f.await(healthy)
		p.Status.Tasks = []v1alpha1.TaskStatus{{Kind: v1alpha1.TaskScrub, Run: 7, Job: "gone", State: v1alpha1.TaskRunning, StartTime: metav1.Now()}}
		return f.Status().Update(t.Context(), p)
	})
	f.edit(func(p *v1alpha1.LRCPool) { p.Annotations = map[string]string{v1alpha1.AnnotationScrub: "now"} })
	f.await(func(s *v1alpha1.LRCPoolStatus) bool {
		var ids []maintain.TaskID
		for i := range s.Tasks {
			ids = append(ids, maintain.IDOf(&s.Tasks[i]))
		}
		return slices.Equal(ids, []maintain.TaskID{collectOfPool, scrubOfEast, scrubOfNorth, scrubOfWest})
	})
}
