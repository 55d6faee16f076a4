package gateway_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/gateway"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/gatewaytest"
)

func TestBehindAProxy(t *testing.T) {
	c := start(t, gatewaytest.Options{Gateway: gateway.Options{Access: pool.Gateway{Domains: []string{domain}}}})

	c.run("the Location is the client's", func(c client) {
		for header, want := range map[[2]string]string{
			{"X-Forwarded-Proto", "https, http"}:                        "https://" + c.Address,
			{"X-Forwarded-Proto", "javascript"}:                         c.URL,
			{"X-Forwarded-Host", "s3.test:8443"}:                        "http://s3.test:8443",
			{"Forwarded", `for=a;Proto=https;host="s3.test:1", host=b`}: "https://s3.test:1",
		} {
			request := c.form(c.policy(time.Hour, anyKey), nil, "key", "a")
			request.Header.Set(header[0], header[1])
			c.send(request).expect(204).has("Location", want+path("a"))
		}
	})

	c.run("a mismatch names its likely cause", func(c client) {
		for want, change := range map[string]func(*http.Request){
			`"x-amz-meta-a_b" did not arrive`: func(r *http.Request) { r.Header.Del("X-Amz-Meta-A_b") },
			`with the Host "127.0.0.1".`:      func(r *http.Request) { r.Host = "127.0.0.1" },
			`it arrived as "gzip"`:            func(r *http.Request) { r.Header.Set("Accept-Encoding", "gzip") },
			`from "` + c.Address + `" to "inner"`: func(r *http.Request) {
				r.Host = "inner"
				r.Header.Set("X-Forwarded-Host", c.Address)
			},
		} {
			for _, signed := range signers {
				request := signed(c, "PUT", path("a"), nil, "X-Amz-Meta-A_b", "1", "Accept-Encoding", "identity")
				change(request)
				if message := c.send(request).fails(403, "SignatureDoesNotMatch").element("Message"); !strings.Contains(message, want) {
					c.t.Errorf("%q does not say %s", message, want)
				}
			}
		}
	})

	c.run("the health path hides no object", func(c client) {
		c.unsigned("GET", "/_health").expect(200)
		c.unsigned("HEAD", "/_health").expect(200)
		c.do("PUT", "/_health", nil).fails(400, "InvalidBucketName")
		c.put("_health", []byte("object"))
		c.at(bucket+"."+domain, "GET", "/_health", nil).is([]byte("object"))
		c.Suspend()
		c.unsigned("GET", "/_health").expect(503)
	})
}
