package page

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/notes"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
)

// A scene is what a gateway knows of a healthy three-site pool.
type scene struct {
	Resource v1alpha1.LRCPool
	Health   admin.Health
	Config   pool.Config
	Jobs     []notes.Job
}

func newScene() *scene {
	s := &scene{Config: locals3.Layout("archive", locals3.ThreeSite()), Health: admin.Health{Readable: true, Writable: true, Tolerance: 6}}
	s.Resource.Name = s.Config.Name
	for position, slot := range s.Config.Slots() {
		s.Health.Members = append(s.Health.Members, admin.MemberHealth{Position: position, Slot: slot, State: admin.StateHealthy})
	}
	return s
}

func (s *scene) facts() facts {
	return admit(&s.Resource, &maintain.Observation{Health: s.Health, Started: time.Now()}, s.Config, fn.Must(coder.New(fn.Must(coder.Resolve(locals3.ThreeSite())))), s.Jobs)
}

func (s *scene) expect(t *testing.T, wanted ...string) string {
	t.Helper()
	var text strings.Builder
	if err := layout.Execute(&text, newView(s.facts())); err != nil {
		t.Fatal(err)
	}
	joined := strings.ReplaceAll(text.String(), "</span> <span>", " ")
	for _, want := range wanted {
		if !strings.Contains(joined, want) {
			t.Errorf("no %q in\n%s", want, &text)
		}
	}
	return text.String()
}

// fillTexts sets every string in a value to its path, whatever fields the types gain.
func fillTexts(v reflect.Value, path string) {
	switch v.Kind() {
	case reflect.String:
		v.SetString("<" + path + ">")
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fillTexts(v.Elem(), path)
	case reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		fillTexts(v.Index(0), path)
	case reflect.Struct:
		for field, value := range v.Fields() {
			if field.IsExported() {
				fillTexts(value, strings.TrimPrefix(path+"."+field.Name, "."))
			}
		}
	}
}

func TestOnlyTheNamesOfThePoolsPartsAreAdmitted(t *testing.T) {
	s := new(scene)
	fillTexts(reflect.ValueOf(s).Elem(), "")
	s.Resource.Status.Tasks[0].State = v1alpha1.TaskFailed
	f := s.facts()
	admitted := regexp.MustCompile(`<[A-Z][\w.]+>`).FindAllString(fmt.Sprintf("%+v %+v", f, *f.health.Reshape), -1)
	allowed := regexp.MustCompile(`^<(Resource\.ObjectMeta\.Name|Resource\.Status\.Tasks\.(Kind|Target)|Jobs\.Kind|Config\.Groups\.Name|` +
		`Health\.Members\.(State|Slot\.Group)|(Config\.Groups\.Members|Config\.Spares|Health\.[\w.]+\.Location)\.(Backend|Bucket|Prefix))>$`)
	if len(admitted) < 10 {
		t.Fatalf("only %q are admitted", admitted)
	}
	for _, text := range admitted {
		if !allowed.MatchString(text) {
			t.Errorf("%s reaches the page", text)
		}
	}
}

func TestNamesStayText(t *testing.T) {
	const name = `"><b id=x>`
	s := newScene()
	s.Resource.Name, s.Config.Groups[0].Name = name, name
	s.Health.Members[0].Slot = pool.Slot{Group: name, Location: pool.Location{Backend: name + "1", Bucket: name, Prefix: name}}
	s.Health.Members[0].State = admin.StateWiped
	s.Health.Former = []admin.FormerMember{{Location: s.Health.Members[0].Location}}
	s.Health.Buckets = map[string]state.Contents{name: {}}
	s.Jobs = []notes.Job{{Kind: name, Target: name}}
	if text := s.expect(t, "<h3>&#34;&gt;&lt;b id=x&gt; "); strings.Contains(text, "<b id") {
		t.Errorf("a name became markup:\n%s", text)
	}
}

func TestAReshapeShowsItsProgressAndWhichBucketsCanGo(t *testing.T) {
	s := newScene()
	s.Health.Reshape = &admin.Reshape{Blobs: 9, MovedBytes: 3 << 30, Bytes: 1 << 30}
	s.Health.Members[0].Leaving = true
	s.Health.Former = []admin.FormerMember{
		{Location: pool.Location{Backend: "south", Bucket: "a"}, Needed: true}, {Location: pool.Location{Backend: "south", Bucket: "b"}},
	}
	s.expect(t, `<progress value="3221225472" max="4294967296">`, "75% has the new code", "north/north-0: Healthy, leaving",
		"south/a is still needed", "south/b can go")
}

func TestWorkersAndSmallBucketsAreAddedUp(t *testing.T) {
	s := newScene()
	worker := notes.Job{Kind: "Scrub", Target: "east", Done: 600, Total: 2000, Bytes: 1 << 20, Started: time.Now()}
	s.Jobs, s.Health.Buckets = []notes.Job{worker, worker}, map[string]state.Contents{}
	for i := range int64(15) {
		s.Health.Buckets[fmt.Sprint("bucket-", i)] = state.Contents{Objects: 1000, Bytes: i << 10}
	}
	s.expect(t, "Scrub east", "1,200 of 4,000 objects, 2.0 MiB", "bucket-3<", "3 others", "<td>3,000</td>", "<td>3.0 KiB</td>")
}

func TestAPoolOutOfServiceSaysSoAndClaimsNothingElse(t *testing.T) {
	s := newScene()
	s.Health.Writable = false
	s.expect(t, "<strong>ReadOnly</strong>", "Reads work, but writes fail.")
	s.Health.Readable = false
	for i := range 10 {
		s.Health.Members[i].State = admin.StateUnreachable
	}
	text := s.expect(t, "<strong>Unavailable</strong>", "Reads and writes fail.", "Too few members answer to tell.",
		"Unreachable: all 5 members at east, all 4 members at north, west/west-0<")
	if strings.Contains(text, "Survives") {
		t.Error("a pool that cannot be read has a tolerance")
	}
}

func TestThePageWaitsForTheFirstProbe(t *testing.T) {
	answer := httptest.NewRecorder()
	New(new(maintain.Monitor), nil).ServeHTTP(answer, httptest.NewRequest(http.MethodGet, "/", nil))
	if text := answer.Body.String(); !strings.Contains(text, "first look") || !strings.Contains(text, `http-equiv="refresh"`) {
		t.Errorf("the page is\n%s", text)
	}
}
