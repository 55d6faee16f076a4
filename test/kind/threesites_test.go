//go:build e2e

package kind

import (
	"os"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/cli-utils/pkg/kstatus/status"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
)

var westBuckets = []string{"west-0", "west-1", "west-2", "west-3", "west-4"}

func TestThreeSitePoolEncodesRepairsAndSurvives(t *testing.T) {
	shareOperator(t)
	s := newSites(t, "three-sites", portsThreeSites)
	// These are some 400 files, nearly all small enough for a pack.
	content := goSources(t, "net")
	content["empty"], content["large"] = nil, noise("large", 100*mib)

	p, gateway := s.encodedPool(threeSiteSample, content)
	if code := p.state.Status.Code; code.N != 14 || code.K != 7 || code.D != 7 {
		t.Fatalf("the code is %s, want [14,7,7]", code.Summary)
	}
	job := p.task(v1alpha1.TaskEncode, "inbox").Job
	s.logf("%s encoded %d objects", job, len(content))

	s.checkPacked("east-1", len(content))
	p.checkLocalRepair("east-1")
	s.checkPacked("east-1", len(content))
	if events := s.kubectl("events", "--for", "lrcpool/archive"); !strings.Contains(events, "east-1") {
		t.Errorf("no event names the lost member:\n%s", events)
	}

	p.skipToPresent()
	s.stop("west")
	// The wiped member takes no writes, so that repair cannot refill it before the last read.
	s.onDisks("chmod 555 " + s.folder("east-0") + "; " + s.discard(s.folder("east-0")+"/lrcpool"))
	p.awaitDegraded(westBuckets, "Unreachable")
	p.awaitDegraded([]string{"east-0"}, "Wiped", "Rebuilding")
	p.checkTolerance(0)
	checkBucket(t, gateway, "photos", content)
	if shards := s.shards("east-0"); len(shards) > 0 {
		t.Fatalf("east-0 holds %d shards again, so the reads may have used it", len(shards))
	}
	s.logf("read every object with six members lost")
	checkBucket(t, s.site("east"), "inbox", content)
}

// checkPacked fails unless a member holds far fewer shards than there are objects.
func (s *sites) checkPacked(bucket string, objects int) {
	s.t.Helper()
	shards := len(s.shards(bucket))
	s.logf("%s holds %d shards for %d objects", bucket, shards, objects)
	if shards == 0 || shards > objects/10 {
		s.t.Error("want at most one shard for ten objects")
	}
}

func TestInvalidPoolIsStalled(t *testing.T) {
	shareOperator(t)
	s := newSites(t, "invalid", portsInvalid)
	sample, err := os.ReadFile("../../" + threeSiteSample)
	check(t, err)
	// Multiplicative groups of five need 5 to divide q-1.
	s.apply(strings.Replace(string(sample), "q: 256", "q: 128", 1))
	p := s.follow("archive")

	p.await("Stalled", func() bool { return p.is(v1alpha1.ConditionStalled) })
	stalled := meta.FindStatusCondition(p.state.Status.Conditions, v1alpha1.ConditionStalled)
	s.logf("%s: %s", stalled.Reason, stalled.Message)
	if stalled.Reason != "InvalidCode" || !strings.Contains(stalled.Message, "divide q-1") || !strings.Contains(stalled.Message, "128") {
		t.Error("the condition does not say that the group size must divide q-1, with the user's q")
	}
	if p.is(v1alpha1.ConditionReady) {
		t.Error("an invalid pool is Ready")
	}
	p.checkKstatus(status.FailedStatus)
	for _, site := range siteNames {
		buckets, err := s.site(site).ListBuckets(t.Context())
		if err != nil || len(buckets) > 0 {
			t.Errorf("%s has the buckets %v (%v), want none", site, buckets, err)
		}
	}

	s.logf("correcting the mistake in place")
	p.patchSpec(`{"code": {"q": 256}, "sources": null, "probeInterval": "3s"}`)
	p.awaitHealthy()
	p.patchSpec(`{"code": {"q": 128}}`)
	p.await("Stalled again", func() bool { return p.is(v1alpha1.ConditionStalled) })
	if stalled := meta.FindStatusCondition(p.state.Status.Conditions, v1alpha1.ConditionStalled); stalled.Reason != "InvalidCode" || p.state.Status.Code.Q != 256 {
		t.Errorf("an invalid edit gave %+v, and the code %+v", stalled, p.state.Status.Code)
	}
}
