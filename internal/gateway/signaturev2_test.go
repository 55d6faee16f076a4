package gateway_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/minio/minio-go/v7/pkg/signer"

	"github.com/lrcpool/lrcpool/internal/gateway"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/gatewaytest"
)

func (c client) presignV2(method, target string, body []byte, seconds int64) *http.Request {
	c.t.Helper()
	request := c.request(method, target, body)
	clear(request.Header)
	request = signer.PreSignV2(*request, c.keys.AccessKeyID, c.keys.SecretAccessKey, seconds, false)
	clear(request.Header)
	return request
}

func TestVersion2DoesOnlyWhatWasSigned(t *testing.T) {
	c := start(t, gatewaytest.Options{Gateway: gateway.Options{Access: pool.Gateway{ReadOnlyKeys: []pool.Keys{reader}, Domains: []string{"test"}}}})
	body := []byte("kept")
	c.send(c.presignV2("PUT", path("a b"), body, 60)).expect(200)
	c.send(c.as(reader).presignV2("GET", path("a b"), nil, 60)).expect(200).is(body)
	c.send(c.as(reader).presignV2("PUT", path("a b"), nil, 60)).fails(403, "AccessDenied")
	c.send(c.presignV2("PUT", path("a b"), nil, -60)).fails(403, "AccessDenied")
	c.send(c.as(pool.Keys{AccessKeyID: "nobody", SecretAccessKey: "x"}).presignV2("GET", "/", nil, 60)).fails(403, "InvalidAccessKeyId")

	changes := []func(*http.Request){
		func(r *http.Request) { r.Method = http.MethodDelete },
		func(r *http.Request) { r.URL.Path, r.URL.RawPath = path("other"), "" },
		func(r *http.Request) { r.URL.RawQuery = strings.Replace(r.URL.RawQuery, "Expires=", "Expires=1", 1) },
		func(r *http.Request) { r.Header.Set("Content-Type", "text/html") },
		func(r *http.Request) { r.Header.Set("X-Amz-Copy-Source", path("other")) },
	}
	for _, added := range []string{"retention", "legal-hold", "tagging", "acl", "uploadId=1&partNumber=1", "x-amz-meta-a=1", "content-type=a"} {
		changes = append(changes, func(r *http.Request) { r.URL.RawQuery += "&" + added })
	}
	for _, change := range changes {
		request := c.presignV2("PUT", path("a b"), nil, 60)
		change(request)
		c.send(request).fails(403, "SignatureDoesNotMatch")
	}
	c.holds("a b", body)

	request := c.presignV2("GET", path("a b")+"?response-expires=0&versionId=null", nil, 60)
	c.send(request).expect(200)
	request.URL.RawQuery = strings.Replace(request.URL.RawQuery, "&versionId=", "%26versionId%3D", 1)
	c.send(request).fails(400, "InvalidArgument")

	for age, want := range map[time.Duration]int{0: 200, time.Hour: 403} {
		request := c.request("PUT", "/virtual", body, "Date", time.Now().Add(-age).UTC().Format(http.TimeFormat), "X-Amz-Meta-A", "1")
		request.Host = bucket + ".test"
		c.send(signer.SignV2(*request, c.keys.AccessKeyID, c.keys.SecretAccessKey, true)).expect(want)
	}
	c.holds("virtual", body).has("X-Amz-Meta-A", "1")
}
