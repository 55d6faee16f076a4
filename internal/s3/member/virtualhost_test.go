package member_test

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/s3/locals3"
	"github.com/lrcpool/lrcpool/internal/s3/member"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
)

func TestAProviderThatAcceptsOnlyVirtualHosts(t *testing.T) {
	backend := pooltest.Intercept(t, pooltest.Server(t).Backend("cos"), func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.Host != "bucket."+locals3.Domain {
			answer(w, http.StatusForbidden, "<Error><Code>PathStyleDomainForbidden</Code></Error>")
			return
		}
		server.ServeHTTP(w, r)
	})
	address := strings.TrimPrefix(backend.Endpoint, "http://")
	backend.Endpoint = "http://" + locals3.Domain
	connect := func() *member.Client {
		// Whatever address the client wants, it dials only this test's server.
		client, err := member.NewClient(backend, member.Options{Timeout: time.Minute, Locate: func(context.Context, string) string { return address }})
		must(t, err)
		t.Cleanup(client.Close)
		return client
	}
	if err := connect().Bucket("bucket", "").Create(t.Context()); err == nil || !strings.Contains(err.Error(), "set the backend's virtualHost") {
		t.Errorf("with path-style addresses: %v", err)
	}

	backend.VirtualHost = true
	client := connect()
	bucket := client.Bucket("bucket", "bucket/")
	must(t, bucket.Create(t.Context()))
	must(t, bucket.Put(t.Context(), "gone", strings.NewReader("a"), 1))
	must(t, bucket.Put(t.Context(), "é+ b", bytes.NewBufferString("stream"), 6))
	must(t, bucket.Delete(t.Context(), "gone"))
	source := client.Source("bucket", "")
	page, err := source.List(t.Context(), "", "", 10)
	if err != nil || len(page.Entries) != 1 || page.Entries[0].Name != "bucket/é+ b" {
		t.Fatalf("listed %+v, %v", page.Entries, err)
	}
	object, err := source.Open(t.Context(), page.Entries[0])
	must(t, err)
	data, err := io.ReadAll(object.Body)
	must(t, object.Body.Close())
	if string(data) != "stream" {
		t.Errorf("read %q, %v", data, err)
	}
}
