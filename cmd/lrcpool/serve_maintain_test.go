package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/notes"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// A served is one run of serve, with its log.
type served struct {
	t    *testing.T
	file string
	stop func()

	mu  sync.Mutex
	log strings.Builder
}

func startServing(t *testing.T, config pool.Config, flags ...string) *served {
	s := &served{t: t, file: filepath.Join(t.TempDir(), "pool.yaml")}
	s.edit(config)
	ctx, cancel := context.WithCancel(t.Context())
	args := append([]string{"lrcpool", "serve", "-f", s.file, "--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0"}, flags...)
	var running sync.WaitGroup
	running.Go(func() { run(ctx, args, nil, s, s) })
	s.stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(func() {
		s.stop()
		if t.Failed() {
			t.Logf("the log of serve:\n%s", s)
		}
	})
	return s
}

// edit writes the manifest with a short probe interval. Pairs of texts are replaced in it.
func (s *served) edit(config pool.Config, pairs ...string) {
	text, err := manifest.RenderWithSecrets(config)
	st.Must(s.t, err)
	edited := strings.Replace(string(text), "\nspec:\n", "\nspec:\n  probeInterval: 1s\n", 1)
	st.Must(s.t, os.WriteFile(s.file+".new", []byte(strings.NewReplacer(pairs...).Replace(edited)), 0o600))
	st.Must(s.t, os.Rename(s.file+".new", s.file))
}

func (s *served) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.Write(p)
}

func (s *served) String() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.String()
}

func (s *served) metrics() string {
	address := regexp.MustCompile(`"serving metrics" address=(\S+)`).FindStringSubmatch(s.String())
	if address == nil {
		return ""
	}
	answer, err := http.Get("http://" + address[1] + "/metrics")
	st.Must(s.t, err)
	defer func() { _ = answer.Body.Close() }()
	text, err := io.ReadAll(answer.Body)
	st.Must(s.t, err)
	return string(text)
}

// awaitText waits until a text matches every pattern.
func awaitText(t *testing.T, text func() string, patterns ...string) {
	t.Helper()
	deadline := time.Now().Add(2 * time.Minute)
	for _, pattern := range patterns {
		for !regexp.MustCompile(pattern).MatchString(text()) {
			if time.Now().After(deadline) {
				t.Fatalf("no %s in\n%s", pattern, text())
			}
			time.Sleep(100 * time.Millisecond)
		}
	}
}

// inbox is a source of one object. It counts the copies that list it, and holds them up until open is closed.
type inbox struct {
	listings atomic.Int64
	open     chan struct{}
}

func addInbox(t *testing.T, p *pooltest.Pool) *inbox {
	in, client := &inbox{open: make(chan struct{})}, pooltest.Client(t, p.Config.Backends[0])
	st.Must(t, client.MakeBucket(t.Context(), "inbox", minio.MakeBucketOptions{}))
	_, err := client.PutObject(t.Context(), "inbox", "letter", strings.NewReader("text"), 4, minio.PutObjectOptions{})
	st.Must(t, err)
	backend := pooltest.Intercept(t, p.Config.Backends[0], func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.URL.Query().Has("list-type") {
			in.listings.Add(1)
			select {
			case <-in.open:
			case <-r.Context().Done():
			}
		}
		server.ServeHTTP(w, r)
	})
	backend.Name = "origin"
	p.Config.Backends = append(p.Config.Backends, backend)
	p.Config.Sources = []pool.Source{{Name: "inbox", Location: pool.Location{Backend: "origin", Bucket: "inbox"}, TargetBucket: "mail"}}
	return in
}

const (
	toleratesSix = `lrcpool_pool_tolerance\{.*\} 6`
	inboxIsKnown = `lrcpool_task_failed_attempts\{kind="encode",.*target="inbox"\} 0`
)

func TestTwoMaintainersDoNoWorkTwiceNorDoesARestart(t *testing.T) {
	p := pooltest.ThreeSite(t)
	a := st.New(t, p, st.Options())
	st.Put(t, a, "object", st.Bytes(1, 100_000))
	st.Must(t, a.Resign(t.Context()))
	in := addInbox(t, p)
	close(in.open)
	p.Wipe(p.Member(5))

	first, second := startServing(t, p.Config, "--maintain"), startServing(t, p.Config, "--maintain")
	logs := func() string { return first.String() + second.String() }
	for _, s := range []*served{first, second} {
		awaitText(t, s.metrics, toleratesSix, inboxIsKnown)
	}
	awaitText(t, logs, `job="Encode inbox" summary="Copied 1 `)
	request := []string{"metadata:\n  name: " + p.Config.Name + "\nspec:", "metadata:\n  annotations: {lrcpool.io/scrub-requested: once}\n  name: " + p.Config.Name + "\nspec:"}
	for _, s := range []*served{first, second} {
		s.edit(p.Config, request...)
	}
	for _, s := range []*served{first, second} {
		awaitText(t, s.metrics, `lrcpool_pool_last_collection_timestamp_seconds\{`)
	}
	awaitText(t, logs, `Scrub east" summary="Ver`, `Scrub west" summary="Ver`, `Scrub north" summary="Ver`)
	first.stop()
	second.stop()
	for _, job := range []string{"Repair " + p.Config.Slots()[5].Group, "Encode inbox", "Scrub east", "Scrub west", "Scrub north"} {
		if runs := len(regexp.MustCompile(`job="`+job+`" summary="\w`).FindAllString(logs(), -1)); runs != 1 {
			t.Errorf("%s ran %d times", job, runs)
		}
	}

	listed := in.listings.Load()
	third := startServing(t, p.Config, "--maintain")
	third.edit(p.Config, request...)
	awaitText(t, third.metrics, inboxIsKnown, `lrcpool_pool_last_collection_timestamp_seconds\{`)
	third.stop()
	if strings.Contains(third.String(), "a job starts") || in.listings.Load() != listed {
		t.Error("a restart began the work again")
	}
}

func TestAJobByHandShowsOnTheMembersAndIsNotRepeated(t *testing.T) {
	p := pooltest.ThreeSite(t)
	a := st.New(t, p, st.Options())
	st.Must(t, a.Resign(t.Context()))
	in := addInbox(t, p)
	byHand := fn.Meanwhile(func() (int, error) {
		code, _, _ := commandLine(t, "lrcpool encode -f -", p.Config)
		return code, nil
	})
	running := func() string {
		jobs, err := notes.RunningJobs(t.Context(), a.Pool)
		st.Must(t, err)
		return fmt.Sprint(fn.Map(jobs, func(job notes.Job) string { return job.Kind }))
	}
	awaitText(t, running, `^\[Encode\]$`)
	s := startServing(t, p.Config, "--maintain")
	awaitText(t, s.metrics, inboxIsKnown)
	close(in.open)
	if code, _ := byHand(); code != 0 || running() != "[]" {
		t.Fatalf("encode exits with %d, and leaves %s running", code, running())
	}
	awaitText(t, s.metrics, `lrcpool_pool_objects\{.*\} 1`)
	if strings.Contains(s.String(), "a job starts") {
		t.Error("the source was copied twice")
	}

	// The same source under another target is new work.
	p.Config.Sources[0].TargetPrefix = "again/"
	s.edit(p.Config)
	awaitText(t, s.metrics, `lrcpool_pool_objects\{.*\} 2`)
}

func TestAMaintainerPutsAnEditOfTheMembersInForce(t *testing.T) {
	p := pooltest.ThreeSite(t)
	s := startServing(t, p.Config, "--maintain")
	awaitText(t, s.metrics, toleratesSix)
	s.edit(p.Config, "bucket: east-1", "bucket: east-new")
	awaitText(t, s.metrics, `member="east/east-new".*state="Healthy"`)
	s.edit(p.Config, "bucket: east-1", "bucket: east-new", "bucket: east-2", "bucket: east-3", "bucket: east-3", "bucket: east-2")
	awaitText(t, s.metrics, `type="Stalled"\} 1`)
	awaitText(t, s.String, "edit is refused")
}

func TestEveryGatewayTellsOfASiteThatIsDown(t *testing.T) {
	p := pooltest.ThreeSite(t)
	s := startServing(t, p.Config)
	awaitText(t, s.metrics, toleratesSix, `type="Ready"\} 1`, `type="Degraded"\} 0`)
	p.StopSite("north")
	awaitText(t, s.String, `WARN.* member=north/north-0 state=Unreachable was=Healthy`)
	awaitText(t, s.metrics, `lrcpool_pool_tolerance\{.*\} 2`, `type="Degraded"\} 1`, `member="north/north-0".*state="Unreachable"`)
	p.StartSite("north")
	awaitText(t, s.String, `member=north/north-0 state=\w+ was=Unreachable`)
}

func TestRepairUsesASpareOnceAMemberHasBeenLostForLongEnough(t *testing.T) {
	p := pooltest.ThreeSite(t)
	p.Config.Spares = []pool.Location{{Backend: "east", Bucket: "spare-0"}, {Backend: "east", Bucket: "spare-1"}}
	a, data := st.New(t, p, st.Options()), st.Bytes(1, 100_000)
	st.Put(t, a, "object", data)
	st.Must(t, a.Close(t.Context()))
	p.StopSite("north")
	repair := func(flags, want string) {
		t.Helper()
		if code, stdout, stderr := commandLine(t, "lrcpool repair -f - "+flags, p.Config); code != 0 || !strings.Contains(stdout, want) {
			t.Fatalf("repair %s: exit %d, %s%s; want %q", flags, code, stdout, stderr, want)
		}
	}
	repair("--replace-after 1ms", "A spare can take the place of north/north-0 once")
	repair("", "A spare can take the place of north/north-0 once")
	endpoint := p.Config.Backends[2].Endpoint
	p.Config.Backends[2].Endpoint = strings.Replace(endpoint, "127.0.0.1", "localhost", 1)
	repair("--replace-after 0", "Left as they are") // the endpoint may be mistyped, so the spares stay
	p.Config.Backends[2].Endpoint = endpoint
	repair("--replace-after 1ms", "The spare east/spare-1 takes the place of north/north-1.")
	a = st.Open(t, p.Config, st.Options())
	st.ExpectStates(t, a, map[int]admin.State{2: admin.StateUnreachable, 3: admin.StateUnreachable})
	st.Expect(t, a, "object", data)
}

func TestStatusTellsTheStateByItsExitCode(t *testing.T) {
	p := pooltest.ThreeSite(t)
	st.Must(t, st.New(t, p, st.Options()).Close(t.Context()))
	expect := func(want int) {
		t.Helper()
		if code, stdout, stderr := commandLine(t, "lrcpool status -f - --exit-code", p.Config); code != want {
			t.Errorf("exit %d, want %d: %s%s", code, want, stdout, stderr)
		}
	}
	expect(0)
	p.StopSite("east")
	expect(3)
	p.Wipe(p.Member(0))
	expect(3)
	p.Wipe(p.Member(9))
	expect(4)
	p.StopSite("west")
	expect(5)
	p.StopSite("north")
	expect(5)
}

// Two schedulers that each recorded their own way to a backend would have it refilled without end.
func TestAMaintainerRecordsAnEndpointOnlyWhenThatIsEdited(t *testing.T) {
	p := pooltest.ThreeSite(t)
	st.Must(t, st.New(t, p, st.Options()).Close(t.Context()))
	recorded := func() string {
		return st.Open(t, p.Config, admin.ReadOnly(st.Options())).Pool.Newest().Descriptor.Backend("east").Endpoint
	}
	detour := p.Config
	detour.Backends = slices.Clone(p.Config.Backends)
	detour.Backends[0] = pooltest.Intercept(t, p.Config.Backends[0], func(w http.ResponseWriter, r *http.Request, server http.Handler) { server.ServeHTTP(w, r) })
	s := startServing(t, detour, "--maintain")
	awaitText(t, s.metrics, toleratesSix)
	s.stop()
	if got := recorded(); got != p.Config.Backends[0].Endpoint || !strings.Contains(s.String(), "--move-backends") {
		t.Fatalf("the members record %s", got)
	}

	s = startServing(t, p.Config, "--maintain")
	awaitText(t, s.metrics, toleratesSix)
	s.edit(detour)
	awaitText(t, s.String, `job="Repair east" summary=`)
	if got := recorded(); got != detour.Backends[0].Endpoint {
		t.Errorf("after the edit the members record %s", got)
	}
}
