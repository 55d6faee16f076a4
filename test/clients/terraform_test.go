//go:build clients

package clients

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/gatewaytest"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
)

func TestTerraformManagesABucket(t *testing.T) {
	t.Parallel()
	members := pooltest.ThreeSite(t)
	members.Config.Encryption = &pool.Encryption{Key: pool.NewKey()}
	s := newSession(t, gatewaytest.Replica(t, members, gatewaytest.Options{Store: admin.Options{Initialise: true}}), "managed")
	check(t, os.Symlink(testdata("bucket.tf"), filepath.Join(s.home, "bucket.tf")))
	// Go's clients send all but loopback's requests to a proxy, so none can leave the machine.
	outside := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		t.Errorf("a request went to %s", r.Host)
		w.WriteHeader(http.StatusForbidden)
	}))
	defer outside.Close()
	bin := tool(t, "terraform")
	tofu := func(arguments ...string) {
		t.Helper()
		environment := []string{"AWS_ENDPOINT_URL=" + s.URL, "HTTP_PROXY=" + outside.URL, "HTTPS_PROXY=" + outside.URL, "CHECKPOINT_DISABLE=1", "TF_INPUT=0"}
		s.run(s.home, environment, filepath.Join(bin, "tofu"), append(arguments, "-no-color")...)
	}
	sdk := s.Client(s.Access.Keys)

	tofu("init", "-plugin-dir="+filepath.Join(bin, "..", "plugins"))
	tofu("apply", "-auto-approve")
	tofu("plan", "-detailed-exitcode")
	tagging, err := sdk.GetBucketTagging(t.Context(), &s3.GetBucketTaggingInput{Bucket: &s.bucket})
	check(t, err)
	tags := fn.Map(tagging.TagSet, func(tag types.Tag) string { return *tag.Key + "=" + *tag.Value })
	if got := fmt.Sprint(tags); got != "[cost centre=a/1 team=storage]" {
		t.Errorf("the tags are %s", got)
	}
	tofu("destroy", "-auto-approve", "-refresh=false")
	left, err := sdk.ListBuckets(t.Context(), nil)
	check(t, err)
	if len(left.Buckets) > 0 {
		t.Error("the bucket is left")
	}
}
