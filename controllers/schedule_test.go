package controllers

import (
	"strings"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/notes"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
)

// present is a Wednesday noon.
var present = time.Date(2026, time.July, 1, 12, 0, 0, 0, time.UTC)

func ago(d time.Duration) metav1.Time { return metav1.NewTime(present.Add(-d)) }

// healthyPool is the three-site pool, half a day old and collected an hour ago.
func healthyPool() *v1alpha1.LRCPool {
	config := locals3.Layout("test", locals3.ThreeSite())
	p := &v1alpha1.LRCPool{ObjectMeta: metav1.ObjectMeta{Name: "test", CreationTimestamp: ago(12 * time.Hour), Annotations: map[string]string{}}}
	p.Status.PoolID, p.Status.LastCollectionTime = "id", new(ago(time.Hour))
	for _, group := range config.Groups {
		p.Spec.Groups = append(p.Spec.Groups, v1alpha1.Group{Name: group.Name})
	}
	for position, slot := range config.Slots() {
		p.Status.Members = append(p.Status.Members, v1alpha1.MemberStatus{
			Position: int32(position), Group: slot.Group, Location: v1alpha1.Location(slot.Location),
			State: string(admin.StateHealthy), Since: p.CreationTimestamp,
		})
	}
	return p
}

// change is one way in which a situation differs from a healthy pool's.
type change func(*maintain.Situation)

func situationWith(changes []change) maintain.Situation {
	s := maintain.Situation{
		Pool: healthyPool(), Probed: present, Readable: true, Writable: true, SpecValid: true,
		Revision: func(maintain.TaskID) string { return "what-how-keys" },
	}
	for _, apply := range changes {
		apply(&s)
	}
	return s
}

// members sets the state of those whose buckets begin with a prefix.
func members(prefix string, state admin.State, lasted time.Duration) change {
	return func(s *maintain.Situation) {
		for i := range s.Pool.Status.Members {
			if member := &s.Pool.Status.Members[i]; strings.HasPrefix(member.Bucket, prefix) {
				member.State, member.Since = string(state), ago(lasted)
			}
		}
	}
}

func running(id maintain.TaskID) change {
	return func(s *maintain.Situation) {
		s.Pool.Status.Tasks = append(s.Pool.Status.Tasks, v1alpha1.TaskStatus{Kind: id.Kind, Target: id.Target, State: v1alpha1.TaskRunning, StartTime: ago(10 * time.Minute), Revision: "what-how-keys"})
	}
}

func ended(id maintain.TaskID, state v1alpha1.TaskState, attempts int32, since time.Duration) change {
	return func(s *maintain.Situation) {
		running(id)(s)
		task := maintain.FindTask(&s.Pool.Status, id)
		task.State, task.Attempts, task.StartTime, task.FinishTime = state, attempts, ago(since+time.Second), new(ago(since))
	}
}

func revision(text string) change {
	return func(s *maintain.Situation) { s.Revision = func(maintain.TaskID) string { return text } }
}

func request(annotation string) change {
	return func(s *maintain.Situation) { s.Pool.Annotations[annotation] = "1" }
}

// started names the Jobs that a situation calls for.
func started(changes []change) string {
	var names []string
	for _, due := range maintain.DecideJobs(situationWith(changes)) {
		if due.Slice {
			due.Kind = "Slice"
		}
		names = append(names, due.String())
	}
	return strings.Join(names, " ")
}

func TestDecideJobs(t *testing.T) {
	const succeeded, failed = v1alpha1.TaskSucceeded, v1alpha1.TaskFailed
	answered := func(s *maintain.Situation) { s.Pool.Status.Tasks[0].Request = "1" }
	invalidSpec := func(s *maintain.Situation) { s.SpecValid = false }
	readOnly := func(s *maintain.Situation) { s.Writable = false }
	source := func(s *maintain.Situation) { s.Pool.Spec.Sources = []v1alpha1.Source{{Name: "inbox"}} }
	hourly := func(s *maintain.Situation) { s.Pool.Spec.Sources[0].Interval = &metav1.Duration{Duration: time.Hour} }
	catchUp := maintain.TaskID{Kind: v1alpha1.TaskCatchUp, Target: "east"}
	wiped := members("east-0", admin.StateWiped, time.Hour)

	for name, test := range map[string]struct {
		changes []change
		want    string
	}{
		"a healthy pool":            {nil, ""},
		"a wiped member":            {[]change{wiped}, "Repair east"},
		"one Job for each group":    {[]change{members("east", admin.StateBucketMissing, 0), members("north-1", admin.StateRebuilding, 0)}, "Repair east Repair north"},
		"members out of reach":      {[]change{members("east", admin.StateUnreachable, time.Hour), members("west-0", admin.StateCredentialsRefused, time.Hour)}, ""},
		"a foreign member":          {[]change{members("east-0", admin.StateForeign, time.Hour)}, ""},
		"a write in flight":         {[]change{members("east-0", admin.StateBehind, time.Second)}, ""},
		"a member left behind":      {[]change{members("east-0", admin.StateBehind, time.Minute)}, "CatchUp east"},
		"a repair covers catch-up":  {[]change{members("east", admin.StateBehind, time.Minute), members("east-2", admin.StateWiped, 0)}, "Repair east"},
		"repair needs no writes":    {[]change{wiped, readOnly, invalidSpec}, "Repair east"},
		"repair needs reads":        {[]change{wiped, func(s *maintain.Situation) { s.Readable = false }}, ""},
		"a repair runs":             {[]change{wiped, running(repairOfEast)}, ""},
		"a catch-up runs":           {[]change{members("east-0", admin.StateBehind, time.Hour), running(catchUp)}, ""},
		"a refill does not wait":    {[]change{wiped, running(catchUp)}, "Repair east"},
		"the worst group first":     {[]change{members("north-0", admin.StateWiped, 0), members("west", admin.StateWiped, 0)}, "Repair west Repair north"},
		"a loss during a repair":    {[]change{members("east-1", admin.StateWiped, time.Minute), running(repairOfEast)}, "Repair east"},
		"it may be about to join":   {[]change{members("east-1", admin.StateWiped, time.Second), running(repairOfEast)}, ""},
		"a repair has old keys":     {[]change{wiped, running(repairOfEast), revision("what-how-new")}, "Repair east"},
		"a bad edit spares a Job":   {[]change{wiped, running(repairOfEast), revision("what-how-new"), invalidSpec}, ""},
		"the probe is too early":    {[]change{wiped, ended(repairOfEast, succeeded, 0, 0)}, ""},
		"backing off":               {[]change{wiped, ended(repairOfEast, failed, 3, 119*time.Second)}, ""},
		"the back-off is over":      {[]change{wiped, ended(repairOfEast, failed, 3, 120*time.Second)}, "Repair east"},
		"the back-off has a cap":    {[]change{wiped, ended(repairOfEast, failed, 1000, time.Hour)}, "Repair east"},
		"an idle success backs off": {[]change{wiped, ended(repairOfEast, succeeded, 5, time.Minute)}, ""},
		"a new loss ends it":        {[]change{members("east-1", admin.StateWiped, 0), ended(repairOfEast, failed, 9, time.Minute)}, "Repair east"},
		"new keys end it":           {[]change{wiped, ended(repairOfEast, failed, 9, time.Minute), revision("what-how-new")}, "Repair east"},
		"a request ends it":         {[]change{wiped, ended(repairOfEast, failed, 9, time.Minute), request(v1alpha1.AnnotationRepair)}, "Repair east"},

		"a new source":               {[]change{source}, "Encode inbox"},
		"encode needs writes":        {[]change{source, readOnly}, ""},
		"encode needs a valid spec":  {[]change{source, invalidSpec}, ""},
		"a copied source":            {[]change{source, ended(encodeOfInbox, succeeded, 0, 9*time.Hour)}, ""},
		"new keys copy nothing":      {[]change{source, ended(encodeOfInbox, succeeded, 0, time.Hour), revision("what-how-new")}, ""},
		"a changed source":           {[]change{source, ended(encodeOfInbox, succeeded, 0, time.Hour), revision("new-how-keys")}, "Encode inbox"},
		"within the interval":        {[]change{source, hourly, ended(encodeOfInbox, succeeded, 0, 59*time.Minute)}, ""},
		"after the interval":         {[]change{source, hourly, ended(encodeOfInbox, succeeded, 0, time.Hour)}, "Encode inbox"},
		"a request to encode":        {[]change{source, ended(encodeOfInbox, succeeded, 0, time.Minute), request(v1alpha1.AnnotationEncode)}, "Encode inbox"},
		"an answered request":        {[]change{source, ended(encodeOfInbox, succeeded, 0, time.Minute), request(v1alpha1.AnnotationEncode), answered}, ""},
		"a request waits its turn":   {[]change{source, running(encodeOfInbox), request(v1alpha1.AnnotationEncode)}, ""},
		"a failed encode is retried": {[]change{source, ended(encodeOfInbox, failed, 1, time.Minute)}, "Encode inbox"},
	} {
		if got := started(test.changes); got != test.want {
			t.Errorf("%s: started %q, want %q", name, got, test.want)
		}
	}
}

func TestTheJobsOfOthersAreNotRepeated(t *testing.T) {
	other := func(job notes.Job, since time.Duration) change {
		job.Started, job.Saved = present.Add(-since), present.Add(-since)
		return func(s *maintain.Situation) { s.Others.Jobs = append(s.Others.Jobs, job) }
	}
	wiped := members("east-0", admin.StateWiped, time.Hour)
	old := func(s *maintain.Situation) { s.Pool.CreationTimestamp = ago(48 * time.Hour) }
	source := func(s *maintain.Situation) { s.Pool.Spec.Sources = []v1alpha1.Source{{Name: "inbox"}} }
	copied := func(what string) change { return other(notes.Job{Kind: "Encode", Sources: []string{what}}, time.Hour) }
	for name, test := range map[string]struct {
		changes []change
		want    string
	}{
		"a repair runs":           {[]change{wiped, other(notes.Job{Kind: "Repair", Running: true}, 0)}, ""},
		"it was killed":           {[]change{wiped, other(notes.Job{Kind: "Repair", Failure: "killed"}, time.Minute)}, "Repair east"},
		"one group had its slice": {[]change{old, other(notes.Job{Kind: "Scrub", Target: "east", Slice: true}, time.Hour)}, "Slice north Slice west"},
		"a copied source":         {[]change{source, copied("what")}, ""},
		"it has changed since":    {[]change{source, copied("former")}, "Encode inbox"},
		"manifests differ":        {[]change{source, ended(encodeOfInbox, v1alpha1.TaskSucceeded, 0, 2*time.Hour), copied("theirs")}, ""},
		"a request stands":        {[]change{source, copied("what"), request(v1alpha1.AnnotationEncode)}, "Encode inbox"},
	} {
		if got := started(test.changes); got != test.want {
			t.Errorf("%s: started %q, want %q", name, got, test.want)
		}
	}
}
