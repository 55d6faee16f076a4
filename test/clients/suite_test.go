//go:build clients

package clients

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lrcpool/lrcpool/internal/gateway/gatewaytest"
	"github.com/lrcpool/lrcpool/internal/store"
)

// suiteCases picks, from the suite's help, the cases of every supported operation.
var suiteCases = regexp.MustCompile(`(?m)^\s+((?:` + strings.Join([]string{
	"Authentication", "PresignedAuth", `Router\w+`, "Server", `(?:Uns|S)ignedStreaming?Payload(?:Trailer)?`,
	"CreateBucket", "HeadBucket", "ListBuckets", "DeleteBucket", "GetBucketLocation",
	"PutObject", "GetObject", "HeadObject", "GetObjectAttributes", "CopyObject", "DeleteObjects?",
	"(?:Put|Get|Delete)ObjectTagging", "ListObjects(?:V2)?", "ListObjectVersions",
	"(?:Create|Completed?|Abort)MultipartUpload", "UploadPart(?:Copy)?", "ListParts", "ListMultipartUploads",
}, "|") + `)(?:_\w+)?)\s+Runs `)

// TestIntegrationSuite runs versitygw's suite. A case must pass, unless it is a
// known difference: then it must fail in the known way, and be in the manual.
func TestIntegrationSuite(t *testing.T) {
	tool, err := exec.CommandContext(t.Context(), "../../hack/tool", "versitygw").Output()
	check(t, err)
	s := newSession(t, gatewaytest.Start(t, gatewaytest.Options{}), "")
	suite := func(s session, argument string) (string, error) {
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
		defer cancel()
		output, err := s.command(ctx, strings.TrimSpace(string(tool)), "test", "--endpoint", s.URL, argument).CombinedOutput()
		return string(output), err
	}
	help, err := suite(s, "--help")
	check(t, err)
	var names []string
	for _, match := range suiteCases.FindAllStringSubmatch(help, -1) {
		names = append(names, match[1])
	}
	slices.Sort(names)
	if len(names) < 400 {
		t.Fatalf("found only %d cases in the suite's help", len(names))
	}
	differences := knownDifferences(t, names)

	// Every process of the suite numbers its buckets from one, so each worker
	// needs a pool of its own, and cases must not find what others left.
	const workers = 3
	idle := make(chan session, workers)
	idle <- s
	for range workers - 1 {
		idle <- newSession(t, gatewaytest.Start(t, gatewaytest.Options{}), "")
	}
	var group errgroup.Group
	var passed atomic.Int32
	for _, name := range names {
		s := <-idle
		group.Go(func() error {
			defer func() { idle <- s }()
			output, err := suite(s, name)
			switch symptom, known := differences[name]; {
			case err == nil && !known:
				passed.Add(1)
			case err == nil:
				t.Errorf("%s passes, and is no longer a difference", name)
			case !known || !strings.Contains(output, symptom):
				t.Errorf("%s: %v\n%s", name, err, output)
			}
			return removeBuckets(t.Context(), s.Store)
		})
	}
	check(t, group.Wait())
	t.Logf("%d cases: %d pass, %d are known differences", len(names), passed.Load(), len(differences))
}

// knownDifferences maps each case that fails to a part of its message.
func knownDifferences(t *testing.T, names []string) map[string]string {
	t.Helper()
	list, err := os.ReadFile("testdata/differences.txt")
	check(t, err)
	manual, err := os.ReadFile("../../docs/s3.md")
	check(t, err)
	differences := map[string]string{}
	for line := range strings.Lines(string(list)) {
		name, symptom, _ := strings.Cut(strings.TrimSpace(line), " ")
		differences[name] = symptom
		if symptom == "" || !slices.Contains(names, name) || !strings.Contains(string(manual), "`"+name+"`") {
			t.Errorf("the difference %s needs a symptom, a case in the suite and an entry in docs/s3.md", name)
		}
	}
	return differences
}

func removeBuckets(ctx context.Context, s *store.Store) error {
	buckets, err := s.ListBuckets(ctx)
	if err != nil {
		return err
	}
	for _, bucket := range buckets {
		for options := (store.ListOptions{Limit: 1000}); ; {
			page, err := s.List(ctx, bucket.Name, options)
			for _, object := range page.Objects {
				err = errors.Join(err, s.Delete(ctx, bucket.Name, object.Key))
			}
			if err != nil {
				return err
			}
			if options.After = page.Next; page.Next == "" {
				break
			}
		}
		if err := s.DeleteBucket(ctx, bucket.Name); err != nil {
			return err
		}
	}
	return nil
}
