package maintain

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/jobs/check"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
)

const expiryRule = "<LifecycleConfiguration><Rule><ID>tidy</ID><Status>Enabled</Status><Expiration><Days>9</Days></Expiration></Rule></LifecycleConfiguration>"

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestChecksAreRareAndHoldUpNoProbe(t *testing.T) {
	p := pooltest.ThreeSite(t)
	var requests atomic.Int64
	var fixed, hanging atomic.Bool
	hung := make(chan struct{}, 1)
	p.Config.Backends[0] = pooltest.Intercept(t, p.Config.Backends[0], func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		switch requests.Add(1); {
		case !r.URL.Query().Has("lifecycle") || strings.Trim(r.URL.Path, "/") != "east-0":
			server.ServeHTTP(w, r)
		case hanging.Load():
			hung <- struct{}{}
			<-r.Context().Done()
		case !fixed.Load():
			fmt.Fprint(w, expiryRule)
		}
	})
	c := &connection{}
	c.options.Members.Timeout = time.Hour
	c.options.Members = c.options.Members.WithDefaults()
	defer c.close(t.Context())
	g := &Goal{Want: p.Config, Interval: time.Hour}
	refused := c.probe(t.Context(), g, nil).Err
	before := requests.Load()
	if again := c.probe(t.Context(), g, nil).Err; refused == nil || again == nil || requests.Load() != before {
		t.Fatalf("%v, then %v after %d more requests", refused, again, requests.Load()-before)
	}

	// An edit ends the wait.
	g.Want.Backends = slices.Clone(g.Want.Backends)
	g.Want.Backends[0].MaxRequests = 100
	fixed.Store(true)
	seen := c.probe(t.Context(), g, nil)
	must(t, seen.Err)
	g = &Goal{Want: g.Want, Interval: time.Hour}
	g.Want.ID = seen.Health.ID
	if c.probe(t.Context(), g, nil); c.checks.running != nil {
		t.Fatal("a pool that was just checked is checked again")
	}

	hanging.Store(true)
	c.checks.due = time.Now()
	c.probe(t.Context(), g, nil)
	<-hung
	if seen = c.probe(t.Context(), g, nil); !seen.Health.Writable {
		t.Errorf("beside a check that hangs: %+v", seen.Health)
	}
}

func TestTroubleIsCheckedEverMoreRarely(t *testing.T) {
	var c checker
	var pauses []time.Duration
	for range 4 {
		c.record(check.Report{Findings: []check.Finding{{Level: check.Unsafe}}}, 5*time.Minute, refusalInterval)
		pauses = append(pauses, c.pause/time.Minute)
	}
	if !slices.Equal(pauses, []time.Duration{10, 20, 40, 60}) {
		t.Errorf("the pauses are %d minutes", pauses)
	}
}

func TestWhichFindingsBecomeWarnings(t *testing.T) {
	finding := func(level check.Level, spare bool) check.Finding {
		return check.Finding{Level: level, Spare: spare, Buckets: []pool.Location{{Backend: "a", Bucket: "b"}}, Problem: string(level), Remedy: "act", Detail: "port 123"}
	}
	got := checkWarnings(nil, &Observation{checked: &check.Report{Findings: []check.Finding{
		finding(check.Unsafe, false), finding(check.Failed, false), finding(check.Failed, true),
		finding(check.Warning, false), finding(check.Unknown, false), finding(check.Note, false),
	}}})
	want := []string{"check: a/b: unsafe; act", "check: spare a/b: failed; act", "check: a/b: warning; act"}
	if !slices.Equal(got, want) {
		t.Errorf("%q", got)
	}
	if kept := checkWarnings(append(got, "another"), &Observation{}); !slices.Equal(kept, want) {
		t.Errorf("before an operator's first check: %q", kept)
	}
}
