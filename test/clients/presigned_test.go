//go:build clients

package clients

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/gatewaytest"
)

// holds checks an object's bytes, and returns the rest of what a GET says.
func (s session) holds(key string, want []byte) *s3.GetObjectOutput {
	s.t.Helper()
	object, err := s.Client(s.Access.Keys).GetObject(s.t.Context(), &s3.GetObjectInput{Bucket: &s.bucket, Key: &key})
	check(s.t, err)
	got, err := io.ReadAll(object.Body)
	check(s.t, err)
	if !bytes.Equal(got, want) {
		s.t.Errorf("%s has %d bytes, which are not the %d that were sent", key, len(got), len(want))
	}
	return object
}

func testdata(name string) string { return fn.Must(filepath.Abs(filepath.Join("testdata", name))) }

func TestJavaScriptSDKv2(t *testing.T) {
	t.Parallel()
	s := newApplication(t, gatewaytest.Options{})
	s.run(s.home, []string{"NODE_PATH=" + tool(t, "javascript"), "AWS_SDK_JS_SUPPRESS_MAINTENANCE_MODE_MESSAGE=1"}, "node", testdata("presign.js"), s.URL, s.bucket)
}

func TestBoto3(t *testing.T) {
	t.Parallel()
	s := newApplication(t, gatewaytest.Options{})
	s.run(s.home, nil, "python3", testdata("presign.py"), s.URL, s.bucket)
}

func TestS3cmdSignsWithVersion2(t *testing.T) {
	t.Parallel()
	s, body := newApplication(t, gatewaytest.Options{}), gatewaytest.Bytes(1, 6<<20)
	check(t, os.WriteFile(filepath.Join(s.home, "a b+é"), body, 0o600))
	for _, command := range [][]string{{"put", "a b+é", "--multipart-chunk-size-mb=5"}, {"ls"}} {
		flags := []string{"--signature-v2", "--no-ssl", "--config=/dev/null", "--host=" + s.Address, "--host-bucket=" + s.Address}
		s.run(s.home, nil, "s3cmd", append(append(flags, command...), "s3://"+s.bucket)...)
	}
	s.holds("a b+é", body)
}

func TestCurlReadsAPublicPrefix(t *testing.T) {
	t.Parallel()
	options := gatewaytest.Options{}
	options.Gateway.Access.Buckets = []pool.Bucket{{Name: "web", PublicPrefixes: []string{"site/"}}}
	s := newSession(t, gatewaytest.Start(t, options), "web")
	for key, want := range map[string]string{"site/index.html": "200", "private": "403"} {
		_, err := s.Client(s.Access.Keys).PutObject(t.Context(), &s3.PutObjectInput{Bucket: &s.bucket, Key: &key})
		check(t, err)
		status, err := s.command(t.Context(), "/usr/bin/curl", "--silent", "--output", "page", "--write-out", "%{http_code}", s.URL+"/web/"+key).Output()
		if string(status) != want {
			t.Errorf("%s: status %s, want %s (%v)", key, status, want, err)
		}
	}
}
