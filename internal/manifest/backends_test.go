package manifest

import (
	"encoding/pem"
	"fmt"
	"net/http/httptest"
	"reflect"
	"strings"
	"testing"

	"github.com/lrcpool/lrcpool/internal/pool"
)

func withBackend(fields, secret string, oldNew ...string) []byte {
	text := edited(append(oldNew, "secretRef: {name: east}", "secretRef: {name: rook}, "+fields)...)
	return []byte(text + "---\n{apiVersion: v1, kind: Secret, metadata: {name: rook}, stringData: {" + secret + "}}")
}

func TestABackendNamesTheKeysOfItsSecrets(t *testing.T) {
	server := httptest.NewTLSServer(nil)
	server.Close()
	certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
	config := must(Parse(withBackend(
		"virtualHost: true, caSecretRef: {name: rook}, secretKeys: {accessKeyID: AccessKey, secretAccessKey: SecretKey, sessionToken: Session, ca: cert}",
		fmt.Sprintf("AccessKey: a, SecretKey: s, Session: t, AWS_ACCESS_KEY_ID: other, cert: %q", certificate))))
	east := config.Backends[0]
	if east.Keys != (pool.Keys{AccessKeyID: "a", SecretAccessKey: "s", SessionToken: "t"}) || string(east.CABundle) != string(certificate) || !east.VirtualHost {
		t.Errorf("got %+v", east)
	}
	if !reflect.DeepEqual(must(Parse(must(RenderWithSecrets(config)))), config) {
		t.Error("the manifest reads back as another pool")
	}
}

func TestASourceMirrorsAndPreserves(t *testing.T) {
	config := must(Parse([]byte(edited("bucket: inbox", "bucket: inbox, mirror: true, preserve: true, allowDeletions: 7"))))
	if s := must(Parse(must(RenderWithSecrets(config)))).Sources[0]; !s.Mirror || !s.Preserve || s.AllowDeletions != 7 {
		t.Errorf("got %+v", s)
	}
	if _, err := Parse([]byte(edited("bucket: inbox", "bucket: inbox, allowDeletions: 7"))); err == nil || !strings.Contains(err.Error(), "without mirror") {
		t.Errorf("got %v", err)
	}
}

func TestFaultyBackendsAreExplainedWithoutValues(t *testing.T) {
	const rook, names = "AccessKey: hush, SecretKey: hush", "secretKeys: {accessKeyID: AccessKey, secretAccessKey: SecretKey"
	for want, text := range map[string][]byte{
		"no value for AWS_ACCESS_KEY_ID; it has AccessKey, SecretKey; the backend's secretKeys": withBackend("maxRequests: 16", rook),
		"no value for SecretKey; it has AccessKey;":                                             withBackend(names+"}", `AccessKey: hush, "SecretKey:hush": x, hush: ""`),
		"no value for session; it has":                                                          withBackend(names+", sessionToken: session}", rook),
		`"SecretKey" is not taken for an ID`:                                                    withBackend("secretKeys: {accessKeyID: SecretKey}", rook),
		`"key" is not taken for an ID`:                                                          withBackend("secretKeys: {accessKeyID: key}", rook),
		`"token" is not taken for a session token`:                                              withBackend(names+", sessionToken: token}", rook),
		`"cert" needs a caSecretRef`:                                                            withBackend(names+", ca: cert}", rook),
		"before the IP address 127.0.0.1":                                                       withBackend("virtualHost: true", rook, "http://east:", "http://127.0.0.1:"),
		`the bucket "Inbox" of source "inbox" has c`:                                            withBackend("virtualHost: true", rook, "bucket: inbox", "bucket: Inbox"),
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hush") {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
