package status

import (
	"strings"
	"testing"
	"time"

	"sigs.k8s.io/yaml"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
)

func report(t *testing.T, text string) Report {
	t.Helper()
	var resource v1alpha1.LRCPool
	if err := yaml.UnmarshalStrict([]byte(text), &resource); err != nil {
		t.Fatal(err)
	}
	return fromResource(&resource)
}

func TestDrawsAClustersPool(t *testing.T) {
	got := report(t, `
metadata: {name: archive, namespace: media, generation: 2}
spec:
  groups: [{name: east}, {name: north}]
status:
  observedGeneration: 2
  conditions:
    - {type: Ready, status: "True"}
    - {type: Degraded, status: "True", message: 2 members are not healthy}
  code: {q: 256, "n": 5, k: 2, d: 3}
  tolerance: 1
  incompleteObjects: 1000
  lastScrubTime: "2026-01-02T03:04:05Z"
  oldestVerificationTime: "2025-11-01T00:00:00Z"
  usage: {objects: 3, bytes: 1024, storedBytes: 3072, garbageBytes: 512, time: "2026-01-03T00:00:00Z"}
  spares: [{backend: east, bucket: spare}]
  gateway: {endpoint: "http://archive-gateway.media.svc:7070"}
  members:
    - {position: 0, group: north, backend: north, bucket: n-0, state: Healthy}
    - {position: 1, group: north, backend: north, bucket: n-1, state: Unreachable, detail: "bad\n\e[2Jgateway"}
    - {position: 2, group: east, backend: east, bucket: e-0, state: Rebuilding}
    - {position: 3, group: east, backend: east, bucket: e-1, state: Healthy}
    - {position: 4, group: east, backend: east, bucket: e-2, state: Healthy}
  tasks:
    - {kind: Repair, target: east, state: Running, progress: {done: 5, total: 10, bytes: 2048}}
    - {kind: Encode, target: inbox, state: Failed, lastFailure: no such bucket}
    - {kind: Scrub, state: Succeeded, result: {objects: 1, bytesWritten: 10}}
    - {kind: Collect, state: Succeeded, result: {bytesCollected: 2048}}
`).String()
	want := `Pool media/archive is Degraded
  2 members are not healthy

  east   ◐ ● ●  2/3 healthy
  north  ● ✕    1/2 healthy

  ◐ east/e-0   Rebuilding
  ✕ north/n-1  Unreachable  bad  [2Jgateway

  Code        [5, 2, 3] over GF(256)
  Tolerance   objects are sure to survive 1 more lost member
  Incomplete  1000 objects
  Spare       east/spare
  Usage       3 objects, 1.0 KiB, as of 2026-01-03T00:00:00Z
  Stored      3.0 KiB, of which 512 B is garbage
  Last scrub  2026-01-02T03:04:05Z
  Verified    everything since 2025-11-01T00:00:00Z
  Gateway     http://archive-gateway.media.svc:7070

  Repair east   Running    [##########----------]  50% 5/10 objects, 2.0 KiB
  Encode inbox  Failed     no such bucket
  Scrub         Succeeded  wrote 1 object, 10 B
  Collect       Succeeded  freed 2.0 KiB
`
	if got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func TestDrawsAClustersReshape(t *testing.T) {
	got := report(t, `
spec:
  groups: [{name: new}]
status:
  reshape: {progress: 75%, objects: 2, bytes: 1024, movedBytes: 3072, extraBytes: 2048, waiting: for a member}
  members:
    - {position: 0, group: old, backend: east, bucket: a, state: Healthy, leaving: true}
    - {position: 7, group: new, backend: east, bucket: b, prefix: two/, state: Healthy}
  formerMembers:
    - {backend: east, bucket: b, prefix: one/, needed: false}
    - {backend: east, bucket: c, needed: true}
    - {backend: west, bucket: b, needed: false}
`).String()
	want := `  The reshape waits: for a member

  new  ●  1/1 healthy
  old  ●  1/1 healthy

  Reshape  75% has the new code; 1.0 KiB in 2 blobs left to move
           old copies of 2.0 KiB wait out the grace period
  Leaving  east/a is needed until the reshape ends
  Former   east/b/one/ can go: delete one/lrcpool/ in that bucket
  Former   east/c is still needed
  Former   west/b can go: delete lrcpool/ in that bucket
`
	if !strings.HasSuffix(got, want) {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func TestAMemberThatServesInPartIsHalf(t *testing.T) {
	if got := Symbol(admin.StateReadOnly) + Symbol(admin.StateLagging) + Symbol(admin.StateUnreadable); got != "◐◐✕" {
		t.Errorf("got %s", got)
	}
}

func TestStateOfAClustersPool(t *testing.T) {
	for _, c := range []struct{ status, state, messages string }{
		{`{}`, notReady, "The operator has not reported on this pool yet; check that it runs."},
		{`{observedGeneration: 2, conditions: [{type: Ready, status: "True"}], warnings: [risk]}`, healthy, "risk"},
		{`{observedGeneration: 1, conditions: [{type: Ready, status: "True"}]}`, healthy, "The operator has not yet seen the latest edit."},
		{`{observedGeneration: 2, conditions: [{type: Ready, status: "False", message: a}, {type: Degraded, status: "True", message: b}]}`, notReady, "a|b"},
		{`{observedGeneration: 2, conditions: [{type: Ready, status: "False", message: a}, {type: Stalled, status: "True", message: a}]}`, stalled, "a"},
	} {
		got := report(t, "{metadata: {generation: 2}, status: "+c.status+"}")
		if got.State != c.state || strings.Join(got.Messages, "|") != c.messages {
			t.Errorf("%s: got %s, %q", c.status, got.State, got.Messages)
		}
	}
}

func TestMembersWarnOfABackendWhoseLossIsFatal(t *testing.T) {
	sites := pooltest.New(t, coder.Params{R: 2, Delta: 2, K: 3, N: 6})
	options := admin.Options{Initialise: true}
	options.Members.Timeout = time.Minute
	s, err := admin.Open(t.Context(), sites.Config, options)
	if err != nil {
		t.Fatal(err)
	}
	got := FromMembers(t.Context(), s)
	if err := s.Close(t.Context()); err != nil {
		t.Error(err)
	}
	if !got.Healthy() || !strings.Contains(got.String(), "Losing backend east alone would lose data") {
		t.Errorf("got\n%s", got)
	}
}
