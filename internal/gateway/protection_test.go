package gateway_test

import (
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/lrcpool/lrcpool/internal/gateway"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/gatewaytest"
)

const (
	lockMode  = "X-Amz-Object-Lock-Mode"
	lockDate  = "X-Amz-Object-Lock-Retain-Until-Date"
	legalHold = "X-Amz-Object-Lock-Legal-Hold"
	bypass    = "X-Amz-Bypass-Governance-Retention"

	expiryRule = `<LifecycleConfiguration><Rule><ID>old "logs"</ID><Status>Enabled</Status><Filter><Prefix>logs/</Prefix></Filter>` +
		`<Expiration><Days>2</Days></Expiration></Rule></LifecycleConfiguration>`
)

func inDays(days int) string {
	return time.Now().UTC().AddDate(0, 0, days).Format("2006-01-02T15:04:05.000Z")
}

func (c client) setLocking(retention string) response {
	c.t.Helper()
	if retention != "" {
		retention = "<Rule><DefaultRetention>" + retention + "</DefaultRetention></Rule>"
	}
	return c.do("PUT", "/"+bucket+"?object-lock", []byte("<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled>"+retention+"</ObjectLockConfiguration>"))
}

func (c client) retain(version, mode, date string, headers ...string) response {
	c.t.Helper()
	return c.do("PUT", version+"&retention", []byte("<Retention><Mode>"+mode+"</Mode><RetainUntilDate>"+date+"</RetainUntilDate></Retention>"), headers...)
}

func (c client) setHold(version, status string) response {
	c.t.Helper()
	return c.do("PUT", version+"&legal-hold", []byte("<LegalHold><Status>"+status+"</Status></LegalHold>"))
}

func startWith(t *testing.T, access ...pool.Access) client {
	t.Helper()
	return start(t, gatewaytest.Options{Gateway: gateway.Options{Access: pool.Gateway{Access: access}}})
}

func TestObjectLock(t *testing.T) {
	writer := granted("writer", pool.Grant{Bucket: bucket, Write: true})
	c := startWith(t, writer)
	app, body, soon, later := c.as(writer.Keys), []byte("kept"), inDays(1), inDays(2)

	c.put("plain", body, legalHold, "OFF")
	c.do("PUT", path("plain"), nil, legalHold, "ON").fails(400, "InvalidRequest")
	c.setHold(at("plain", "null"), "ON").fails(400, "InvalidRequest")
	c.setLocking("").fails(409, "InvalidBucketState")
	c.setVersioning("Enabled").expect(200)
	c.setLocking("<Mode>COMPLIANCE</Mode>").fails(400, "MalformedXML")
	c.setLocking("").expect(200)
	c.setVersioning("Suspended").fails(409, "InvalidBucketState")
	c.do("GET", path("plain")+"?retention", nil).fails(404, "NoSuchObjectLockConfiguration")
	c.do("PUT", path("plain"), nil, lockMode, "COMPLIANCE", lockDate, inDays(101*366)).fails(400, "InvalidArgument")
	for _, setting := range []string{"versioning", "object-lock", "lifecycle"} {
		app.do("PUT", "/"+bucket+"?"+setting, body).fails(403, "AccessDenied")
	}
	app.do("DELETE", "/"+bucket+"?lifecycle", nil).fails(403, "AccessDenied")

	// Every way to write takes a lock, and a copy does not inherit one.
	lock := []string{lockMode, "COMPLIANCE", lockDate, soon}
	app.put("put", body, lock...)
	app.do("PUT", path("copy"), nil, append(lock, copySource, path("plain"))...).expect(200)
	app.do("PUT", path("reread"), nil, append(lock, copySource, path("plain"), "X-Amz-Checksum-Algorithm", "SHA1")...).expect(200)
	app.send(app.presign("PUT", path("presigned")+"?"+url.Values{"x-amz-object-lock-mode": {"COMPLIANCE"}, "x-amz-object-lock-retain-until-date": {soon}}.Encode(), body, 0)).expect(200)
	upload := app.createUpload("parts", lock...)
	app.complete(upload, app.uploadPart(upload, 1, body, "")).expect(200)
	for _, key := range []string{"put", "copy", "reread", "presigned", "parts"} {
		version := at(key, c.holds(key, body).has(lock...).id())
		c.do("DELETE", version, nil, bypass, "true").fails(403, "AccessDenied")
		c.retain(version, "GOVERNANCE", later, bypass, "true").fails(403, "AccessDenied")
		app.retain(version, "COMPLIANCE", later).expect(200)
		c.do("GET", version+"&retention", nil).says("Mode", "COMPLIANCE", "RetainUntilDate", later)
	}
	c.do("PUT", path("free"), nil, copySource, path("put")).expect(200)
	c.holds("free", body).has(lockMode, "", legalHold, "")

	// Only the read-write key bypasses governance and lifts a hold.
	c.setLocking("<Mode>GOVERNANCE</Mode><Days>3</Days>").expect(200)
	c.do("GET", "/"+bucket+"?object-lock", nil).says("ObjectLockEnabled", "Enabled", "Mode", "GOVERNANCE", "Days", "3", "Years", "")
	id, free := app.put("governed", body).id(), c.holds("free", body).id()
	version := at("governed", id)
	app.do("DELETE", version, nil, bypass, "true").fails(403, "AccessDenied")
	app.retain(version, "GOVERNANCE", soon, bypass, "true").fails(403, "AccessDenied")
	app.removeAll([]string{"governed", id, "free", free}, bypass, "true").says("Key", "free,governed", "Code", "AccessDenied")
	c.do("DELETE", version, nil).fails(403, "AccessDenied")
	app.setHold(version, "ON").expect(200)
	app.setHold(version, "OFF").fails(403, "AccessDenied")
	c.do("DELETE", version, nil, bypass, "true").fails(403, "AccessDenied")
	c.setHold(version, "OFF").expect(200)
	c.holds("governed", body).has(legalHold, "OFF", lockMode, "GOVERNANCE")
	c.removeAll([]string{"governed", id}, bypass, "true").says("Code", "")
	c.lacks("governed")

	c.put("released", body)
	sdk, release := c.Client(c.keys), &s3.PutObjectRetentionInput{Bucket: new(bucket), Key: new("released"), Retention: &types.ObjectLockRetention{}}
	if _, err := sdk.PutObjectRetention(t.Context(), release); err == nil {
		t.Error("a retention was removed without a bypass")
	}
	release.BypassGovernanceRetention = new(true)
	_, err := sdk.PutObjectRetention(t.Context(), release)
	check(t, err)
	c.holds("released", body).has(lockMode, "", lockDate, "")

	_, err = sdk.CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: new("locked"), ObjectLockEnabledForBucket: new(true)})
	check(t, err)
	c.do("GET", "/locked?versioning", nil).says("Status", "Enabled")
	c.do("GET", "/locked?object-lock", nil).says("ObjectLockEnabled", "Enabled", "Mode", "")
}

func TestAppendDestroysNothing(t *testing.T) {
	adder := granted("adder", pool.Grant{Bucket: bucket, Append: true}, pool.Grant{Bucket: bucket, Prefix: "locks/", Write: true})
	c := startWith(t, adder)
	app, body, other := c.as(adder.Keys), []byte("kept"), []byte("other")
	app.do("PUT", "/"+bucket, nil).fails(409, "BucketAlreadyOwnedByYou")
	app.put("data", body, "X-Amz-Tagging", "a=1")
	app.put("source", other)
	overwrites := func() []response {
		upload := app.createUpload("data")
		return []response{
			app.do("PUT", path("data"), other), app.do("PUT", path("data"), data(1, 9000)), app.do("PUT", path("data"), data(1, 2*mib)),
			app.do("PUT", path("data"), nil, copySource, path("source")),
			app.do("PUT", path("data"), nil, copySource, path("source"), "X-Amz-Checksum-Algorithm", "SHA1"),
			app.complete(upload, app.uploadPart(upload, 1, other, "")), app.do("DELETE", path("data"), nil),
		}
	}
	for _, versioning := range []string{"", "Suspended", "Enabled"} {
		if versioning != "" {
			c.setVersioning(versioning).expect(200)
		}
		for _, answer := range overwrites() {
			if versioning != "Enabled" {
				answer.fails(403, "AccessDenied")
			} else if answer.status >= 300 {
				t.Errorf("%s is refused, though a version stays: %s", answer.to, answer.body)
			}
		}
		app.do("DELETE", at("data", "null"), nil).fails(403, "AccessDenied")
		app.do("DELETE", at("data", "null")+"&tagging", nil).fails(403, "AccessDenied")
		app.do("PUT", at("data", "null")+"&tagging", []byte("<Tagging><TagSet/></Tagging>")).fails(403, "AccessDenied")
		lock := app.put("locks/1", nil).id()
		app.removeAll([]string{"data", "null", "locks/1", lock}).says("Key", "locks/1,data", "Code", "AccessDenied")
		app.do("GET", at("data", "null"), nil).is(body).has("X-Amz-Tagging-Count", "1")
	}
	for _, setting := range []string{"cors", "versioning", "object-lock", "lifecycle"} {
		app.do("PUT", "/"+bucket+"?"+setting, body).fails(403, "AccessDenied")
	}
}

func TestAppendChangesOnlyItsOwnUploads(t *testing.T) {
	adder, writer := granted("adder", pool.Grant{Bucket: bucket, Append: true}), granted("writer", pool.Grant{Bucket: bucket, Write: true})
	c := startWith(t, adder, writer)
	app, body := c.as(adder.Keys), []byte("kept")
	theirs := c.createUpload("theirs")
	part := c.uploadPart(theirs, 1, body, "")
	app.do("DELETE", theirs, nil).fails(403, "AccessDenied")
	app.do("PUT", theirs+"&partNumber=1", nil).fails(403, "AccessDenied")
	app.do("PUT", theirs+"&partNumber=1", data(1, 9000)).fails(403, "AccessDenied")
	app.complete(theirs, part).fails(403, "AccessDenied")
	c.complete(theirs, part).expect(200)
	c.holds("theirs", body)

	app.do("DELETE", app.createUpload("own"), nil).expect(204)
	c.as(writer.Keys).do("DELETE", app.createUpload("own"), nil).expect(204)
}

func TestLifecycleRules(t *testing.T) {
	c := start(t, gatewaytest.Options{})
	const expiration, rules = "X-Amz-Expiration", "/" + bucket + "?lifecycle"
	c.setVersioning("Enabled").expect(200)
	old := c.put("logs/a", nil).has(expiration, "").id()
	c.do("PUT", rules, []byte(strings.ReplaceAll(expiryRule, "Expiration", "Transition"))).fails(501, "NotImplemented")
	c.do("PUT", rules, []byte(strings.ReplaceAll(expiryRule, ">2<", ">0<"))).fails(400, "InvalidArgument")
	c.do("PUT", rules, []byte(expiryRule)).expect(200)
	got, err := c.Client(c.keys).GetBucketLifecycleConfiguration(t.Context(), &s3.GetBucketLifecycleConfigurationInput{Bucket: new(bucket)})
	check(t, err)
	if r := got.Rules; len(r) != 1 || *r[0].ID != `old "logs"` || *r[0].Filter.Prefix != "logs/" || *r[0].Expiration.Days != 2 {
		t.Errorf("the rules are %+v", r)
	}

	upload := c.createUpload("logs/c")
	for key, written := range map[string]response{
		"logs/a": c.put("logs/a", nil),
		"logs/b": c.do("PUT", path("logs/b"), nil, copySource, path("logs/a")),
		"logs/c": c.complete(upload, c.uploadPart(upload, 1, nil, "")),
	} {
		read := c.do("HEAD", path(key), nil)
		modified, err := http.ParseTime(read.header.Get("Last-Modified"))
		check(t, err)
		want := `expiry-date="` + modified.Truncate(24*time.Hour).AddDate(0, 0, 3).Format(http.TimeFormat) + `", rule-id="old%20%22logs%22"`
		read.has(expiration, want)
		written.has(expiration, want)
	}
	c.put("other", nil).has(expiration, "")
	c.do("GET", at("logs/a", old), nil).has(expiration, "")
	c.do("DELETE", rules, nil).expect(204)
	c.do("GET", rules, nil).fails(404, "NoSuchLifecycleConfiguration")
	c.holds("logs/a", nil).has(expiration, "")
}

func TestDeclaredSettings(t *testing.T) {
	var log lockedBuffer
	c := start(t, gatewaytest.Options{Gateway: gateway.Options{Logger: slog.New(slog.NewTextHandler(&log, nil))}})
	declare := func(b pool.Bucket) (configured uint64) {
		b.Name = bucket
		check(t, c.SetAccess(pool.Gateway{Keys: c.keys, Buckets: []pool.Bucket{b}}))
		info, err := c.Store.Store.HeadBucket(t.Context(), bucket)
		check(t, err)
		return info.Configured
	}
	declared := pool.Bucket{
		ObjectLock: &pool.ObjectLock{Mode: "GOVERNANCE", Days: 1}, Quota: pool.Quota{Objects: 2, Bytes: 10},
		Lifecycle: []pool.LifecycleRule{{ID: "old", NoncurrentDays: 7}},
	}
	if first := declare(declared); declare(declared) != first {
		t.Error("a declaration that changes nothing was committed")
	}
	inForce := func() {
		c.do("GET", "/"+bucket+"?object-lock", nil).says("Mode", "GOVERNANCE", "Days", "1")
		c.do("GET", "/"+bucket+"?lifecycle", nil).says("NoncurrentDays", "7")
		c.do("PUT", path("key"), make([]byte, 11)).fails(403, "QuotaExceeded")
	}
	c.setVersioning("Enabled").expect(200)
	c.setVersioning("Suspended").fails(403, "AccessDenied")
	c.setLocking("").fails(403, "AccessDenied")
	c.do("PUT", "/"+bucket+"?lifecycle", []byte(expiryRule)).fails(403, "AccessDenied")
	c.do("DELETE", "/"+bucket+"?lifecycle", nil).fails(403, "AccessDenied")
	inForce()
	c.do("DELETE", "/"+bucket, nil).expect(204)
	c.do("PUT", "/"+bucket, nil).expect(200)
	inForce()
	c.put("key", nil)
	c.put("key", nil)
	c.do("PUT", path("key"), nil).fails(403, "QuotaExceeded")

	// What cannot be applied holds up nothing else, and what is not declared is the clients' to set.
	declare(pool.Bucket{Versioning: "Suspended"})
	c.put("key", make([]byte, 11))
	c.do("GET", "/"+bucket+"?lifecycle", nil).says("NoncurrentDays", "7")
	c.setLocking("").expect(200)
	declare(pool.Bucket{Lifecycle: []pool.LifecycleRule{}})
	c.do("GET", "/"+bucket+"?lifecycle", nil).fails(404, "NoSuchLifecycleConfiguration")
	log.Lock()
	defer log.Unlock()
	if !strings.Contains(log.String(), "spec.buckets[].versioning is Suspended") {
		t.Errorf("the log does not name the field: %s", log.String())
	}
}
