//go:build clients

package clients

import (
	"context"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/testkit/gatewaytest"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
)

// suiteCases picks, from the suite's help, the cases of every supported operation.
var suiteCases = regexp.MustCompile(`(?m)^\s+((?:` + strings.Join([]string{
	"Authentication", "PresignedAuth", `Router\w+`, "Server", `(?:Uns|S)ignedStreaming?Payload(?:Trailer)?`,
	"CreateBucket", "HeadBucket", "ListBuckets", "DeleteBucket", "GetBucketLocation",
	"(?:Put|Get|Delete)BucketCors", "PreflightOPTIONS", "CORSMiddleware",
	"(?:Put|Get|Delete)Bucket(?:Tagging|OwnershipControls)", "PostObject",
	"GetBucket(?:Acl|Policy|PolicyStatus|Website)_(?:non_existing|no_such|not_set|unset|default)",
	"(?:Put|Get)(?:BucketVersioning|ObjectLockConfiguration|ObjectRetention|ObjectLegalHold)", "Versioning", "WORMProtection",
	"PutObject", "GetObject", "HeadObject", "GetObjectAttributes", "CopyObject", "DeleteObjects?",
	"(?:Put|Get|Delete)ObjectTagging", "ListObjects(?:V2)?", "ListObjectVersions",
	"(?:Create|Completed?|Abort)MultipartUpload", "UploadPart(?:Copy)?", "ListParts", "ListMultipartUploads",
}, "|") + `)(?:_\w+)?)\s+Runs `)

// TestIntegrationSuite runs versitygw's suite. A case must pass, unless it is a
// known difference: then it must fail in the known way.
func TestIntegrationSuite(t *testing.T) {
	versitygw := tool(t, "versitygw")
	help, err := exec.CommandContext(t.Context(), versitygw, "test", "--help").Output()
	check(t, err)
	var names []string
	for _, match := range suiteCases.FindAllStringSubmatch(string(help), -1) {
		names = append(names, match[1])
	}
	slices.Sort(names)
	if len(names) < 400 {
		t.Fatalf("found only %d cases in the suite's help", len(names))
	}
	differences := knownDifferences(t, names)

	sites := pooltest.ThreeSite(t)
	for _, slot := range sites.Config.Slots() {
		sites.Wipe(slot.Location) // makes the bucket, which the cases would race to do
	}
	var group errgroup.Group
	group.SetLimit(3) // some cases sleep
	var passed, differed atomic.Int32
	run := func(t *testing.T, name string) {
		s := newSession(t, ownPool(t, sites, name), "")
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
		defer cancel()
		output, err := s.command(ctx, versitygw, "test", "--endpoint", s.URL, name, "--versioning-enabled").CombinedOutput()
		switch symptom, known := differences[name]; {
		case err == nil && !known:
			passed.Add(1)
		case err == nil:
			t.Error("it passes, and is no longer a difference")
		case known && strings.Contains(string(output), symptom):
			differed.Add(1)
		default:
			t.Errorf("%v\n%s", err, output)
		}
	}
	for _, name := range names {
		group.Go(func() error {
			t.Run(name, func(t *testing.T) { run(t, name) })
			return nil
		})
	}
	check(t, group.Wait())
	t.Logf("%d cases: %d pass, %d are known differences", len(names), passed.Load(), differed.Load())
}

// ownPool starts a new pool under a prefix of the sites' buckets. Every case uses
// the same bucket names, and must not find what another left.
func ownPool(t *testing.T, sites *pooltest.Pool, prefix string) *gatewaytest.Gateway {
	own := *sites
	own.Config.Groups = slices.Clone(own.Config.Groups)
	for i := range own.Config.Groups {
		group := &own.Config.Groups[i]
		group.Members = slices.Clone(group.Members)
		for j := range group.Members {
			group.Members[j].Prefix = prefix + "/"
			// Only to save room; the sites' own clean-up takes what this misses.
			t.Cleanup(func() { _ = os.RemoveAll(own.Dir(group.Members[j])) })
		}
	}
	options := admin.Options{Initialise: true}
	// The default would have each case write 56 MiB.
	options.Blobs.BallastSize = 1024
	return gatewaytest.Replica(t, &own, gatewaytest.Options{Store: options})
}

// knownDifferences maps each case that fails to a part of its message.
func knownDifferences(t *testing.T, names []string) map[string]string {
	t.Helper()
	list, err := os.ReadFile("testdata/differences.txt")
	check(t, err)
	differences, explained := map[string]string{}, false
	for line := range strings.Lines(string(list)) {
		name, symptom, _ := strings.Cut(strings.TrimSpace(line), " ")
		if name == "" || name == "#" {
			explained = name == "#"
			continue
		}
		differences[name] = symptom
		if symptom == "" || !slices.Contains(names, name) || !explained {
			t.Errorf("the difference %s needs a symptom, a case in the suite and a reason above it", name)
		}
	}
	return differences
}
