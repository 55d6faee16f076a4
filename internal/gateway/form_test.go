package gateway_test

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"mime/multipart"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/minio/minio-go/v7/pkg/signer"

	"github.com/lrcpool/lrcpool/internal/gateway"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/gatewaytest"
)

const anyKey = `["starts-with", "$key", ""]`

// policy returns the fields that sign conditions, beside those on the bucket and the signature.
func (c client) policy(life time.Duration, conditions ...string) []string {
	now := time.Now().UTC()
	credential, date := signer.GetCredential(c.keys.AccessKeyID, "auto", now, "s3"), now.Format("20060102T150405Z")
	policy := base64.StdEncoding.EncodeToString(fmt.Appendf(nil,
		`{"expiration": %q, "conditions": [{"bucket": %q}, {"x-amz-algorithm": "AWS4-HMAC-SHA256"}, {"x-amz-credential": %q}, {"x-amz-date": %q}, %s]}`,
		now.Add(life).Format(time.RFC3339), bucket, credential, date, strings.Join(conditions, ",")))
	return []string{
		"Policy", policy, "X-Amz-Algorithm", "AWS4-HMAC-SHA256", "X-Amz-Credential", credential, "X-Amz-Date", date,
		"X-Amz-Signature", signer.PostPresignSignatureV4(policy, now, c.keys.SecretAccessKey, "auto"),
	}
}

// form takes names and values in turn. A submit button follows the file.
func (c client) form(signed []string, file []byte, fields ...string) *http.Request {
	c.t.Helper()
	var body bytes.Buffer
	writer := multipart.NewWriter(&body)
	for field := range slices.Chunk(slices.Concat(fields, signed), 2) {
		check(c.t, writer.WriteField(field[0], field[1]))
	}
	part, err := writer.CreateFormFile("file", `C:\photos\a b.png`)
	check(c.t, err)
	_, err = part.Write(file)
	check(c.t, err)
	check(c.t, writer.WriteField("submit", "Upload"))
	check(c.t, writer.Close())
	return c.request("POST", "/"+bucket, body.Bytes(), "Content-Type", writer.FormDataContentType())
}

// post has a policy that allows just these fields.
func (c client) post(file []byte, fields ...string) response {
	c.t.Helper()
	var conditions []string
	for field := range slices.Chunk(fields, 2) {
		conditions = append(conditions, fmt.Sprintf("{%q: %q}", field[0], field[1]))
	}
	return c.send(c.form(c.policy(time.Hour, conditions...), file, fields...))
}

// A file is stored in one way if it is small, and in another if not.
var formFiles = map[string][]byte{"small": data(1, 50_000), "large": data(2, 2*mib+1)}

func TestAFormHoldsToItsPolicy(t *testing.T) {
	c := start(t, gatewaytest.Options{})
	c.do("PUT", "/other", nil).expect(200)
	for size, file := range formFiles {
		c.run(size, func(c client) {
			lengths := func(least, most int) []string {
				return c.policy(time.Hour, anyKey, fmt.Sprintf(`["content-length-range", %d, %d]`, least, most))
			}
			c.send(c.form(lengths(0, 10), file, "key", "refused")).fails(400, "EntityTooLarge")
			c.send(c.form(lengths(0, len(file)-1), file, "key", "refused")).fails(400, "EntityTooLarge")
			c.send(c.form(lengths(len(file)+1, 9*mib), file, "key", "refused")).fails(400, "EntityTooSmall")
			c.send(c.form(lengths(len(file), len(file)), file, "key", size)).expect(204).has("Location", c.URL+path(size))
			c.holds(size, file).has("X-Amz-Checksum-Crc64nvme", checksum("CRC64NVME", file))

			images := c.policy(time.Hour, `["starts-with", "$key", "in/"]`, `["starts-with", "$Content-Type", "image/"]`)
			for _, fields := range [][]string{
				{"key", "refused", "Content-Type", "image/png"},
				{"key", "in/refused"},
				{"key", "in/refused", "Content-Type", "text/html"},
				{"key", "in/refused", "Content-Type", "image/png,text/html"},
				{"key", "in/refused", "Content-Type", "image/png", "x-amz-meta-extra", "1"},
				{"key", "in/refused", "Content-Type", "image/png", "success_action_redirect", "https://elsewhere.test"},
			} {
				c.send(c.form(images, file, fields...)).fails(403, "AccessDenied")
			}
			c.send(c.form(images, file, "key", "in/refused", "Key", "refused")).fails(400, "InvalidArgument")
			request := c.form(images, file, "key", "in/${filename}", "Content-Type", "image/png", "x-ignore-me", "1")
			request.Header.Set("X-Amz-Meta-Unsigned", "1")
			request.Header.Set("Cache-Control", "unsigned")
			c.send(request).expect(204)
			c.holds("in/a b.png", file).has("Content-Type", "image/png", "X-Amz-Meta-Unsigned", "", "Cache-Control", "")

			c.post(file, "key", "refused", "x-amz-checksum-sha256", checksum("SHA256", nil)).fails(400, "BadDigest")
			c.post(file, "key", "refused", "Content-MD5", checksum("MD5", nil)).fails(400, "BadDigest")
			c.post(file, "key", "summed", "x-amz-checksum-sha256", checksum("SHA256", file), "Content-MD5", checksum("MD5", file)).expect(204)
			c.holds("summed", file).has("X-Amz-Checksum-Sha256", checksum("SHA256", file))

			cut := c.begin(c.form(c.policy(time.Hour, anyKey), file, "key", "refused"), 10)
			check(c.t, cut.conn.CloseWrite())
			cut.answer().expect(400)
		})
	}

	signed, file := c.policy(time.Hour, anyKey), []byte("file")
	elsewhere := c.form(signed, file, "key", "refused")
	elsewhere.URL.Path = "/other"
	c.send(elsewhere).fails(403, "AccessDenied")
	c.send(c.form(nil, file, "key", "refused")).fails(403, "AccessDenied")
	c.send(c.form(c.policy(-time.Minute, anyKey), file, "key", "refused")).fails(403, "AccessDenied")
	c.send(c.form(signed, file, "key", "refused", "x-ignore-me", strings.Repeat("a", 25<<10))).fails(400, "MaxPostPreDataLengthExceededError")
	c.send(c.form(signed, file, "key", strings.Repeat("a", 1025))).fails(400, "KeyTooLongError")
	c.as(pool.Keys{AccessKeyID: c.keys.AccessKeyID, SecretAccessKey: "wrong"}).post(file, "key", "refused").fails(403, "SignatureDoesNotMatch")
	c.post(file, "key", "refused", "acl", "public-read").fails(501, "NotImplemented")
	c.post(file, "key", "refused", "x-amz-meta-a", "1\r\nOther: 2").fails(400, "InvalidArgument")
	c.do("GET", "/"+bucket, nil).says("Key", "in/a b.png,large,small,summed")
	c.do("GET", "/"+bucket+"?uploads", nil).says("Key", "")

	c.post(nil, "key", "empty", "success_action_status", "201").expect(201).says("Location", c.URL+path("empty"), "ETag", etag(nil))
	c.HTTP.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	c.post(file, "key", "a&b", "success_action_redirect", "https://app.test/done?id=1").expect(303).
		has("Location", "https://app.test/done?id=1&bucket=bucket&etag="+url.QueryEscape(etag(file))+"&key=a%26b")
	c.post(file, "key", "a", "success_action_redirect", "javascript:alert(1)").expect(204)
}

func TestAFormIsJudgedAsAPut(t *testing.T) {
	adder := granted("adder", pool.Grant{Bucket: bucket, Prefix: "mine/", Append: true})
	for size, file := range formFiles {
		t.Run(size, func(t *testing.T) {
			c := start(t, gatewaytest.Options{Gateway: gateway.Options{Access: pool.Gateway{ReadOnlyKeys: []pool.Keys{reader}, Access: []pool.Access{adder}}}})
			app := c.as(adder.Keys)
			c.as(reader).post(file, "key", "mine/a").fails(403, "AccessDenied")
			app.post(file, "key", "theirs/a").fails(403, "AccessDenied")
			app.post(file, "key", "mine/a", "tagging", "<Tagging><TagSet><Tag><Key>k</Key><Value>v</Value></Tag></TagSet></Tagging>").expect(204)
			app.post(file[1:], "key", "mine/a").fails(403, "AccessDenied")
			c.holds("mine/a", file).has("X-Amz-Tagging-Count", "1")

			c.Access.Buckets = []pool.Bucket{{Name: bucket, ObjectLock: &pool.ObjectLock{Mode: "GOVERNANCE", Days: 1}, Quota: pool.Quota{Objects: 2}}}
			check(t, c.SetAccess(c.Access))
			version := app.post(file, "key", "mine/a", "x-amz-object-lock-legal-hold", "ON").expect(204).id()
			c.do("HEAD", at("mine/a", version), nil).has("X-Amz-Object-Lock-Mode", "GOVERNANCE", legalHold, "ON")
			app.post(file, "key", "mine/b").fails(403, "QuotaExceeded")
			c.do("GET", "/"+bucket+"?uploads", nil).says("Key", "")
		})
	}
}
