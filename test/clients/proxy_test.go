//go:build clients

package clients

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/lrcpool/lrcpool/internal/testkit/gatewaytest"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
)

// proxyURL is never looked up: its client dials nginx's socket.
const proxyURL = "https://127.0.0.1:8443"

// behindNginx runs the manual's configuration, with some of its text replaced, and returns the gateway as it is seen through that.
func behindNginx(t *testing.T, g *gatewaytest.Gateway, replacements ...string) *gatewaytest.Gateway {
	t.Helper()
	page, err := os.ReadFile("../../docs/operate/proxies.md")
	check(t, err)
	_, server, _ := strings.Cut(string(page), "```nginx\n")
	server, _, _ = strings.Cut(server, "```")
	s := newSession(t, g, "")
	socket := filepath.Join(pooltest.TempDir(t), "socket")
	server = strings.NewReplacer(replacements...).Replace(server)
	server = strings.NewReplacer("listen 443", "listen unix:"+socket, "/etc/nginx", s.home, "127.0.0.1:7070", g.Address).Replace(server)
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		server += kind + "_temp_path " + kind + ";\n"
	}
	certificate, key := gatewaytest.Certificate(t)
	config := fmt.Appendf(nil, "daemon off; master_process off; pid pid; error_log stderr; events {} http { access_log off; %s }", server)
	for name, content := range map[string][]byte{"tls.crt": certificate, "tls.key": key, "nginx.conf": config} {
		check(t, os.WriteFile(filepath.Join(s.home, name), content, 0o600))
	}
	s.serve(socket, "/usr/sbin/nginx", "-e", "stderr", "-p", s.home, "-c", "nginx.conf")

	outside := *g
	outside.URL, outside.HTTP = proxyURL, gatewaytest.Trusting(certificate)
	outside.HTTP.Transport.(*http.Transport).DialContext = func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", socket)
	}
	return &outside
}

func TestBehindNginx(t *testing.T) {
	t.Parallel()
	s := newApplication(t, gatewaytest.Options{})
	key, body := "a//../b +é", gatewaytest.Bytes(1, 3<<20)
	upload := func(g *gatewaytest.Gateway) (location string, _ error) {
		sdk := g.Client(s.Access.Keys)
		begun, err := sdk.CreateMultipartUpload(t.Context(), &s3.CreateMultipartUploadInput{Bucket: &s.bucket, Key: &key, Metadata: map[string]string{"a_b.c": "1"}})
		if err != nil {
			return "", err
		}
		part, err := sdk.UploadPart(t.Context(), &s3.UploadPartInput{Bucket: &s.bucket, Key: &key, UploadId: begun.UploadId, PartNumber: new(int32(1)), Body: bytes.NewReader(body)})
		check(t, err)
		done, err := sdk.CompleteMultipartUpload(t.Context(), &s3.CompleteMultipartUploadInput{
			Bucket: &s.bucket, Key: &key, UploadId: begun.UploadId,
			MultipartUpload: &types.CompletedMultipartUpload{Parts: []types.CompletedPart{{PartNumber: new(int32(1)), ETag: part.ETag}}},
		})
		check(t, err)
		return *done.Location, nil
	}

	outside := behindNginx(t, s.Gateway)
	location, err := upload(outside)
	check(t, err)
	if want := proxyURL + "/" + s.bucket + "/" + url.PathEscape(key); location != want {
		t.Errorf("the Location is %s, want %s", location, want)
	}
	s.holds(key, body)
	probe, err := http.NewRequestWithContext(t.Context(), http.MethodGet, proxyURL+"/_health", nil)
	check(t, err)
	health, err := outside.HTTP.Do(probe)
	check(t, err)
	check(t, health.Body.Close())
	if health.StatusCode != http.StatusOK {
		t.Errorf("the health path answers %s", health.Status)
	}

	for cause, slip := range map[string][]string{
		`the Host "127.0.0.1".`:             {"$http_host", "$host"},
		`the Host "` + s.Address + `"`:      {"proxy_set_header Host $http_host;", ""},
		`"x-amz-meta-a_b.c" did not arrive`: {"ignore_invalid_headers off;", ""},
		`POST "/application/b`:              {":7070;", ":7070/;"},
	} {
		if _, err := upload(behindNginx(t, s.Gateway, slip...)); !strings.Contains(fmt.Sprint(err), cause) {
			t.Errorf("with %q in place of %q the error does not say %s: %v", slip[1], slip[0], cause, err)
		}
	}
}
