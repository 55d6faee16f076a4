package gateway_test

import (
	"net/http"
	"slices"
	"testing"

	"github.com/lrcpool/lrcpool/internal/gateway"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/gatewaytest"
)

func (c client) unsigned(method, target string, headers ...string) response {
	c.t.Helper()
	request := c.request(method, target, nil, headers...)
	request.Header.Del("X-Amz-Content-Sha256")
	return c.send(request)
}

func TestOnlyWhatIsDeclaredIsPublic(t *testing.T) {
	c := start(t, gatewaytest.Options{})
	publish := func(prefixes ...string) {
		c.Access.Buckets = []pool.Bucket{{Name: bucket, Versioning: "Enabled", PublicPrefixes: prefixes}, {Name: "private"}}
		check(t, c.SetAccess(c.Access))
	}
	publish("site/")
	body := []byte("public")
	withdrawn := c.put("site/page", []byte("withdrawn")).id()
	for _, key := range []string{"site/page", "site/gone", "site-not", "secret"} {
		c.put(key, body, "X-Amz-Tagging", "a=1")
	}
	c.do("DELETE", path("site/gone"), nil).expect(204)

	c.unsigned("GET", path("site/page")+"?v=2").expect(200).is(body).has("X-Amz-Tagging-Count", "")
	c.unsigned("GET", path("site/page"), "Range", "bytes=1-2").expect(206).is(body[1:3])
	c.unsigned("HEAD", path("site/page"), "If-None-Match", etag(body)).expect(304)
	c.unsigned("GET", path("site/gone")).fails(404, "NoSuchKey").has("X-Amz-Delete-Marker", "")
	c.unsigned("GET", path("site/../secret")).fails(404, "NoSuchKey")
	c.unsigned("GET", path("site/page")+"?response-content-type=text/html").fails(400, "InvalidRequest")
	for _, target := range []string{path("secret"), path("site-not"), path("absent"), "/private/site/page", "/absent/site/page", at("site/page", withdrawn)} {
		c.unsigned("GET", target).fails(403, "AccessDenied")
	}
	c.as(pool.Keys{AccessKeyID: c.keys.AccessKeyID, SecretAccessKey: "wrong"}).do("GET", path("site/page"), nil).fails(403, "SignatureDoesNotMatch")

	publish("")
	c.unsigned("GET", path("secret")).expect(200)
	for _, route := range gateway.Routes() {
		target, want := "/", http.StatusForbidden
		if route.OnObject {
			target = path("site/page")
		} else if route.OnBucket {
			target = "/" + bucket
		}
		target += "?x-id=test"
		for _, selector := range route.Selectors {
			target += "&" + selector + "=2"
		}
		if route.Copies {
			target += "&x-amz-copy-source=bucket/secret"
		}
		if route.Name == "GetObject" || route.Name == "HeadObject" {
			want = http.StatusOK
		}
		c.unsigned(route.Method, target).expect(want)
	}

	for setting, want := range map[string]int{"BlockPublicAcls": 200, "IgnorePublicAcls": 200, "BlockPublicPolicy": 403, "RestrictPublicBuckets": 403} {
		block := "<PublicAccessBlockConfiguration><" + setting + ">true</" + setting + "></PublicAccessBlockConfiguration>"
		c.do("PUT", "/"+bucket+"?publicAccessBlock", []byte(block)).expect(200)
		c.unsigned("GET", path("site/page")).expect(want)
		c.holds("site/page", body)
	}
	c.do("DELETE", "/"+bucket+"?publicAccessBlock", nil).expect(204)
	c.unsigned("GET", path("site/page")).expect(200)

	publish()
	c.unsigned("GET", path("site/page")).fails(403, "AccessDenied")
	publish("")
	c.Suspend()
	c.unsigned("GET", path("site/page")).expect(503)
}

func TestNarrowingEndsPublicReads(t *testing.T) {
	with := func(name string, prefixes ...string) pool.Gateway {
		return pool.Gateway{Keys: reader, Buckets: []pool.Bucket{{Name: name, PublicPrefixes: prefixes}}}
	}
	inForce := with(bucket, "a/", "b/")
	for _, test := range []struct {
		stated pool.Gateway
		left   []string
	}{
		{with(bucket, ""), []string{"a/", "b/"}},
		{with(bucket, "a/x/", "c/"), []string{"a/x/"}},
		{with(bucket), nil},
		{with("other", ""), nil},
	} {
		left, narrowed := gateway.Narrow(inForce, test.stated)
		if got := left.Buckets[0].PublicPrefixes; !slices.Equal(got, test.left) || narrowed != (len(test.left) < 2) {
			t.Errorf("%+v leaves %q, and narrowed is %v", test.stated.Buckets, got, narrowed)
		}
	}
}
