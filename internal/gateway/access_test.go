package gateway_test

import (
	"bytes"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/lrcpool/lrcpool/internal/gateway"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/gatewaytest"
)

var reader = pool.Keys{AccessKeyID: "reader", SecretAccessKey: "reader-secret"}

// presign signs a request in its query, as of some time ago, for a minute. The headers are signed, and sent as headers.
func (c client) presign(method, target string, body []byte, age time.Duration, headers ...string) *http.Request {
	c.t.Helper()
	request := c.request(method, target, nil, headers...)
	request.Header.Del("X-Amz-Content-Sha256")
	header := request.Header.Clone()
	request.URL.RawQuery = strings.TrimPrefix(request.URL.RawQuery+"&X-Amz-Expires=60", "&")
	credentials := aws.Credentials{AccessKeyID: c.keys.AccessKeyID, SecretAccessKey: c.keys.SecretAccessKey}
	signed, _, err := v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping, o.DisableHeaderHoisting = true, true }).
		PresignHTTP(c.t.Context(), credentials, request, "UNSIGNED-PAYLOAD", "s3", gateway.Region, time.Now().Add(-age))
	check(c.t, err)
	request, err = http.NewRequestWithContext(c.t.Context(), method, signed, bytes.NewReader(body))
	check(c.t, err)
	request.Header = header
	return request
}

type lockedBuffer struct {
	sync.Mutex
	bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.Lock()
	defer b.Unlock()
	return b.Buffer.Write(p)
}

func TestAccess(t *testing.T) {
	var log lockedBuffer
	c := start(t, gatewaytest.Options{Gateway: gateway.Options{
		Access: pool.Gateway{ReadOnlyKeys: []pool.Keys{reader}},
		Logger: slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug})),
	}})
	body := []byte("kept")
	c.put("object", body)
	upload := c.createUpload("object")
	reads := []string{"/", "/" + bucket, "/" + bucket + "?uploads", path("object"), path("object") + "?tagging", upload}
	writes := [][2]string{
		{"PUT", "/another"}, {"DELETE", "/" + bucket}, {"POST", "/" + bucket + "?delete"},
		{"PUT", path("object")}, {"DELETE", path("object")}, {"PUT", path("object") + "?tagging"}, {"DELETE", path("object") + "?tagging"},
		{"POST", path("object") + "?uploads"}, {"PUT", upload + "&partNumber=1"}, {"POST", upload}, {"DELETE", upload},
		{"PUT", "/" + bucket + "?acl"}, {"PUT", path("object") + "?acl"},
	}

	c.run("nothing is anonymous", func(c client) {
		for _, target := range append(reads, "/absent") {
			c.send(c.request("GET", target, nil)).fails(403, "AccessDenied")
		}
		for _, write := range writes {
			c.send(c.request(write[0], write[1], nil)).fails(403, "AccessDenied")
		}
		c.as(pool.Keys{AccessKeyID: "nobody", SecretAccessKey: "x"}).do("GET", "/", nil).fails(403, "InvalidAccessKeyId")
		c.as(pool.Keys{AccessKeyID: c.keys.AccessKeyID, SecretAccessKey: reader.SecretAccessKey}).
			do("DELETE", path("object"), nil).fails(403, "SignatureDoesNotMatch")
		c.holds("object", body)
	})

	c.run("a read-only key only reads", func(c client) {
		c = c.as(reader)
		for _, target := range reads {
			c.do("GET", target, nil).expect(200)
		}
		for _, write := range writes {
			c.do(write[0], write[1], nil).fails(403, "AccessDenied")
			c.send(c.presign(write[0], write[1], nil, 0)).fails(403, "AccessDenied")
		}
		for _, target := range []string{path("copy"), upload + "&partNumber=1"} {
			c.do("PUT", target, nil, "X-Amz-Copy-Source", path("object")).fails(403, "AccessDenied")
		}
		c.holds("object", body)
	})

	c.run("presigned URLs", func(c client) {
		const key = "a+b=c d"
		c.send(c.presign("PUT", path(key)+"?x-amz-meta-m=v&x-amz-checksum-crc32=AAAAAA%3D%3D&x-amz-sdk-checksum-algorithm=CRC32", body, 0)).expect(200)
		signed, err := s3.NewPresignClient(c.Client(reader)).PresignGetObject(c.t.Context(), &s3.GetObjectInput{Bucket: new(bucket), Key: new(key)})
		check(c.t, err)
		request, err := http.NewRequestWithContext(c.t.Context(), http.MethodGet, signed.URL, nil)
		check(c.t, err)
		c.send(request).expect(200).is(body).has("X-Amz-Meta-M", "v")
		request.URL.Path, request.URL.RawPath = path("object"), ""
		c.send(request).fails(403, "SignatureDoesNotMatch")

		c.send(c.presign("GET", path(key), nil, time.Hour)).fails(403, "AccessDenied")
		c.send(c.presign("PUT", path(key)+"?x-amz-acl=public-read", nil, 0)).fails(501, "NotImplemented")
		c.send(c.presign("PUT", path(key)+"?x-amz-checksum-crc32=BBBBBA%3D%3D", nil, 0)).fails(400, "BadDigest")
		c.send(c.presign("PUT", path(key)+"?X-Amz-Content-Sha256=STREAMING-UNSIGNED-PAYLOAD-TRAILER", []byte("0\r\n\r\n"), 0)).fails(501, "NotImplemented")
		c.holds(key, body)
	})

	c.run("a presigned URL does only what was signed", func(c client) {
		for _, header := range [][2]string{{"X-Amz-Copy-Source", path("object")}, {"X-Amz-Meta-Added", "1"}} {
			request := c.presign("PUT", path("offered"), nil, 0)
			request.Header.Set(header[0], header[1])
			c.send(request).expect(403)
		}
		for range 10 { // in one order, whatever that of a map
			request := c.presign("PUT", path("offered"), nil, 0)
			request.Header = http.Header{"X-Amz-Tagging": {"a=b"}, "X-Amz-Acl": {"private"}, "X-Amz-Meta-A": {"1"}}
			c.send(request).expect(403).says("HeadersNotSigned", "x-amz-acl, x-amz-meta-a, x-amz-tagging")
		}
		request := c.presign("GET", path("object"), nil, 0)
		request.Method = http.MethodDelete
		c.send(request).fails(403, "SignatureDoesNotMatch")
		c.lacks("offered")
		c.holds("object", body)
	})

	c.run("metadata in a URL must fit in a header", func(c client) {
		for _, query := range []string{"x-amz-meta-a=%00", "x-amz-meta-a=1%0D%0AOther%3A2", "x-amz-meta-a%20b=1", "X-Amz-Meta-%C3%A9=1"} {
			c.send(c.presign("PUT", path("odd")+"?"+query, body, 0)).fails(400, "InvalidArgument")
		}
		c.lacks("odd")
		c.send(c.presign("PUT", path("odd")+"?x-amz-meta-a=%C3%A9%20%3C", body, 0)).expect(200)
		c.holds("odd", body).has("X-Amz-Meta-A", "=?UTF-8?B?w6kgPA==?=")
	})

	c.run("keys are replaced while running", func(c client) {
		next := pool.Keys{AccessKeyID: "next", SecretAccessKey: "next-secret"}
		for _, bad := range []pool.Gateway{
			{},
			{Keys: pool.Keys{AccessKeyID: "next\n", SecretAccessKey: "x"}},
			{Keys: next, ReadOnlyKeys: []pool.Keys{next}},
			{Keys: next, ReadOnlyKeys: []pool.Keys{{AccessKeyID: "half"}}},
			{Keys: next, TLSCert: []byte("not PEM")},
		} {
			if err := c.SetAccess(bad); err == nil || strings.Contains(err.Error(), next.SecretAccessKey) {
				c.t.Errorf("SetAccess(%+v) = %v, want an error without the secret", bad, err)
			}
		}
		running := c.admitted("running", body)
		check(c.t, c.SetAccess(pool.Gateway{Keys: next}))
		running.finish().expect(200)
		c.as(next).holds("running", body)
		c.do("GET", "/", nil).fails(403, "InvalidAccessKeyId")
		c.as(reader).do("GET", "/", nil).fails(403, "InvalidAccessKeyId")
	})

	log.Lock()
	defer log.Unlock()
	for _, secret := range []string{c.keys.SecretAccessKey, reader.SecretAccessKey, "Signature="} {
		if log.Len() == 0 || strings.Contains(log.String(), secret) {
			t.Errorf("the log is empty, or has %q", secret)
		}
	}
}

func TestCertificateIsReplacedWhileRunning(t *testing.T) {
	c := start(t, gatewaytest.Options{TLS: true})
	body := data(1, 100_000)
	c.put("object", body)

	next := c.Access
	next.TLSCert, next.TLSKey = gatewaytest.Certificate(t)
	check(t, c.SetAccess(next))
	c.HTTP = gatewaytest.Trusting(next.TLSCert)
	c.holds("object", body)

	c.URL = "http://" + c.Address
	c.do("GET", path("object"), nil).expect(400)
}

func TestUnsupportedIsNeverIgnored(t *testing.T) {
	c := start(t, gatewaytest.Options{})
	body := []byte("kept")
	c.put("object", body)
	c.do("PUT", "/empty", nil).expect(200)

	for _, header := range [][2]string{
		{"If-None-Match", etag(nil)}, {"If-Unmodified-Since", "Mon, 02 Jan 2006 15:04:05 GMT"}, {"X-Amz-If-Match-Initiated-Time", "4"},
		{"X-Amz-Acl", "public-read"}, {"X-Amz-Grant-Read", "id=x"}, {"X-Amz-Storage-Class", "GLACIER"},
		{"X-Amz-Server-Side-Encryption", "AES256"}, {"X-Amz-Server-Side-Encryption-Customer-Key", "c2VjcmV0"},
		{"X-Amz-Mfa", "device 123456"}, {"X-Amz-Object-Lock-Invented", "ON"},
		{"X-Amz-Write-Offset-Bytes", "4"}, {"Content-Range", "bytes 0-2/4"}, {"X-Amz-Invented-Tomorrow", "1"},
	} {
		c.do("PUT", path("object"), []byte("new"), header[:]...).fails(501, "NotImplemented")
		c.do("PUT", path("copy"), nil, header[0], header[1], "X-Amz-Copy-Source", path("object")).fails(501, "NotImplemented")
		c.do("POST", path("object")+"?uploads", nil, header[:]...).fails(501, "NotImplemented")
		c.do("DELETE", path("object"), nil, header[:]...).fails(501, "NotImplemented")
		c.do("PUT", "/another", nil, header[:]...).fails(501, "NotImplemented")
	}
	c.do("GET", path("object"), nil, "X-Amz-Server-Side-Encryption-Customer-Algorithm", "AES256").fails(501, "NotImplemented")

	for _, subresource := range []string{
		"acl", "policy", "encryption", "replication",
		"website", "notification", "restore", "select", "torrent", "renameObject", "inventedTomorrow",
	} {
		for _, method := range []string{"PUT", "POST", "DELETE"} {
			if method+subresource != "DELETEencryption" {
				c.do(method, "/empty?"+subresource, nil).fails(501, "NotImplemented")
			}
			c.do(method, path("object")+"?"+subresource, nil).fails(501, "NotImplemented")
		}
	}
	c.do("PUT", "/empty?versioning", []byte("<VersioningConfiguration><Status>Enabled</Status><MfaDelete>Enabled</MfaDelete></VersioningConfiguration>")).fails(501, "NotImplemented")
	for _, misplaced := range [][2]string{
		{"DELETE", "/empty?versioning"}, {"DELETE", "/empty?object-lock"}, {"PUT", "/empty?retention"}, {"PUT", path("object") + "?lifecycle"},
		{"DELETE", path("object") + "?retention"}, {"DELETE", path("object") + "?legal-hold"},
	} {
		c.do(misplaced[0], misplaced[1], nil).fails(501, "NotImplemented")
	}
	c.do("PUT", "/another", nil, "X-Amz-Object-Lock-Mode", "COMPLIANCE").fails(501, "NotImplemented")
	c.do("PUT", path("object"), nil, "X-Amz-Bucket-Object-Lock-Enabled", "true").fails(501, "NotImplemented")
	c.do("PUT", "/another", []byte("<CreateBucketConfiguration><Location/></CreateBucketConfiguration>")).fails(501, "NotImplemented")
	c.do("PATCH", path("object"), nil).fails(405, "MethodNotAllowed")

	c.holds("object", body)
	c.do("GET", "/", nil).says("Name", bucket+",empty")
	c.do("GET", "/"+bucket, nil).says("Key", "object")
	c.do("GET", "/"+bucket+"?uploads", nil).says("Key", "")
}
