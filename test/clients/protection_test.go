//go:build clients

package clients

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/collect"
	"github.com/lrcpool/lrcpool/internal/jobs/restore"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/gatewaytest"
)

// api runs "aws s3api" on the session's bucket, and requires its output to have a text.
func (c awsCLI) api(want, operation string, arguments ...string) string {
	c.t.Helper()
	arguments = append([]string{"--endpoint-url", c.URL, "--output", "text", "s3api", operation, "--bucket", c.bucket}, arguments...)
	output, err := c.command(c.t.Context(), "/usr/bin/aws", arguments...).CombinedOutput()
	if !strings.Contains(string(output), want) || want == "" && err != nil {
		c.t.Fatalf("%s: %v, %s; want %q", operation, err, output, want)
	}
	return strings.TrimSpace(string(output))
}

func TestResticRepositoryIsRestoredAfterItsOwnKeyDestroyedIt(t *testing.T) {
	s := newApplication(t, gatewaytest.Options{})
	backup, tree := restic{s}, makeTree(t, 1)
	backup.makeBucket()
	backup.do(tree, "backup", ".")
	then := s.Store.Store.Now()

	check(t, os.WriteFile(filepath.Join(s.home, "junk"), []byte("junk"), 0o600))
	awsCLI{s}.s3("cp", "junk", "s3://"+s.bucket+"/config")
	awsCLI{s}.s3("rm", "--recursive", "--exclude", "config", "s3://"+s.bucket)
	if left := fn.Must(s.Store.Store.HeadBucket(t.Context(), s.bucket)); left.Bytes != 4 {
		t.Fatalf("%d bytes are left", left.Bytes)
	}
	fn.Must(collect.Run(t.Context(), s.Store, collect.Options{}))

	fn.Must(restore.Run(t.Context(), s.Store, restore.Options{Bucket: s.bucket, AsOf: then}))
	backup.do(s.home, "check", "--read-data")
	downloads(t, backup, tree)
}

func TestRcloneReadsOldVersions(t *testing.T) {
	s := newSession(t, gatewaytest.Start(t, gatewaytest.Options{}), "versions")
	c, before := rclone{s}, makeTree(t, 1)
	c.makeBucket()
	c.do("backend", "versioning", "pool:"+s.bucket, "Enabled")
	c.upload(before)
	// Listings have whole seconds.
	time.Sleep(2 * time.Second)
	then := time.Now()
	time.Sleep(2 * time.Second)
	c.upload(makeTree(t, 2))
	c.do("check", "--download", "--s3-version-at", then.UTC().Format(time.RFC3339), before, "pool:"+s.bucket)
}

func TestAWSCommandSetsAndMeetsALockAndAnExpiryRule(t *testing.T) {
	c := awsCLI{newSession(t, gatewaytest.Start(t, gatewaytest.Options{}), "locked")}
	check(t, os.WriteFile(filepath.Join(c.home, "file"), []byte("kept"), 0o600))
	c.api("", "create-bucket", "--object-lock-enabled-for-bucket")
	c.api("", "put-object-lock-configuration", "--object-lock-configuration", "ObjectLockEnabled=Enabled,Rule={DefaultRetention={Mode=COMPLIANCE,Days=1}}")
	version := c.api("", "put-object", "--key", "logs/a", "--body", "file", "--query", "VersionId")
	c.api("AccessDenied", "delete-object", "--key", "logs/a", "--version-id", version, "--bypass-governance-retention")

	c.api("", "put-bucket-lifecycle-configuration", "--lifecycle-configuration",
		`{"Rules": [{"ID": "logs", "Status": "Enabled", "Filter": {"Prefix": "logs/"}, "Expiration": {"Date": "2020-01-01"}}]}`)
	c.api(`rule-id="logs"`, "head-object", "--key", "logs/a")
	fn.Must(collect.Run(t.Context(), c.Store, collect.Options{}))
	c.api("NoSuchKey", "get-object", "--key", "logs/a", "copy")
	c.api("COMPLIANCE", "get-object", "--key", "logs/a", "--version-id", version, "copy")
	if got := fn.Must(os.ReadFile(filepath.Join(c.home, "copy"))); string(got) != "kept" {
		t.Errorf("the locked version has %q", got)
	}
}

// The setup is that of docs/use/protect-backups.md.
func TestResticPrunesWithAKeyThatOnlyAppends(t *testing.T) {
	own := pool.Access{Keys: pool.Keys{AccessKeyID: "backup", SecretAccessKey: "backup-secret"}, Grants: []pool.Grant{{Bucket: "backups", Append: true}}}
	var options gatewaytest.Options
	options.Gateway.Access.Access = []pool.Access{own}
	options.Gateway.Access.Buckets = []pool.Bucket{{Name: "backups", Versioning: "Enabled", ObjectLock: &pool.ObjectLock{Mode: "GOVERNANCE", Days: 30}}}
	g := *gatewaytest.Start(t, options)
	g.Access.Keys = own.Keys
	backup := restic{newSession(t, &g, "backups")}
	backup.makeBucket()
	backup.upload(makeTree(t, 1))
	backup.upload(makeTree(t, 2))
}
