//go:build e2e

package kind

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
)

// toFourSites edits the three-site sample into [19, 11]. The bandwidth leaves time to lose a site.
var toFourSites = strings.NewReplacer(
	"    k: 7\n", "    k: 11\n",
	"  groups:\n", `    - {name: south, endpoint: "http://south:7070", secretRef: {name: south}}
  scrub: {gracePeriod: 1m}
  reshape: {bandwidth: 1Mi, concurrency: 1}
  groups:
    - name: south
      members:
        - {backend: south, bucket: south-0}
        - {backend: south, bucket: south-1}
        - {backend: south, bucket: south-2}
        - {backend: south, bucket: south-3}
        - {backend: south, bucket: south-4}
`)

func TestLivePoolGainsASiteAndLosesOneHalfWay(t *testing.T) {
	shareOperator(t)
	s := newSites(t, "reshape", portsReshape, "south")
	content := sized(slices.Repeat([]int{mib + 1}, 20)...)
	p, gateway := s.writtenPool(threeSiteSample, content)
	before, err := list(t.Context(), gateway, "photos")
	check(t, err)
	client := s.startTraffic(gateway, content)

	sample, err := os.ReadFile("../../" + threeSiteSample)
	check(t, err)
	s.apply(toFourSites.Replace(string(sample)))
	p.skipToPresent()
	p.await("a third has moved", func() bool {
		r := p.state.Status.Reshape
		return r != nil && 2*r.MovedBytes > r.Bytes
	})
	s.wipe(westBuckets...)
	p.awaitDegraded(westBuckets, "Wiped", "Rebuilding")
	if r := p.state.Status.Reshape; r == nil || r.Objects == 0 {
		t.Fatalf("everything had moved before the loss: %+v", r)
	}
	s.logf("%s", s.kubectl("get", "lrcpools"))
	client.verify()

	p.await("everything has moved", func() bool { return p.state.Status.Reshape == nil || p.state.Status.Reshape.Objects == 0 })
	p.await("the reshape has ended", func() bool { return p.state.Status.Reshape == nil })
	p.awaitHealthy()
	if code := p.state.Status.Code; code.Summary != "[19,11,7]" || code.Overhead != "1.73" {
		t.Errorf("the code is %+v", code)
	}
	client.verify()
	after, err := list(t.Context(), gateway, "photos")
	check(t, err)
	for key, old := range before {
		if now := after[key]; now.ETag != old.ETag || !now.LastModified.Equal(old.LastModified) {
			t.Errorf("%s had the ETag %s and the time %v, and has %s and %v", key, old.ETag, old.LastModified, now.ETag, now.LastModified)
		}
	}
	// The client's small writes do not come near this size.
	for _, member := range []string{"east-0", "west-0", "south-0"} {
		s.checkShardSizes(member, len(content), mib/11)
	}
	if task := p.task(v1alpha1.TaskReshape, ""); task.LastFailure != "" {
		t.Errorf("the last Job failed: %s", task.LastFailure)
	}
}

// checkShardSizes fails unless a member has so many shards of about a size, and none that is larger.
func (s *sites) checkShardSizes(bucket string, count int, size int64) {
	s.t.Helper()
	found := 0
	for name, info := range s.shards(bucket) {
		if info.Size > size*11/10 {
			s.t.Errorf("%s/%s has %d bytes, so it is of the old code", bucket, name, info.Size)
		} else if info.Size >= size {
			found++
		}
	}
	if found < count {
		s.t.Errorf("%s has %d shards of about %d bytes, want %d", bucket, found, size, count)
	}
}
