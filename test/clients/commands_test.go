//go:build clients

package clients

import (
	"fmt"
	"os"
	"path/filepath"
)

type awsCLI struct{ session }

func (c awsCLI) s3(arguments ...string) {
	c.t.Helper()
	c.run(c.home, nil, "aws", append(c.trusting("--ca-bundle", "--endpoint-url", c.URL, "s3"), arguments...)...)
}

func (c awsCLI) makeBucket() { c.s3("mb", "s3://"+c.bucket) }

func (c awsCLI) upload(dir string) {
	c.s3("sync", "--delete", dir, "s3://"+c.bucket+"/tree")
	c.s3("cp", "s3://"+c.bucket+"/tree/large", "s3://"+c.bucket+"/moved") // copies part by part
	c.s3("mv", "s3://"+c.bucket+"/moved", "s3://"+c.bucket+"/tree/large")
}

func (c awsCLI) download(dir string) { c.s3("sync", "s3://"+c.bucket+"/tree", dir) }

type rclone struct{ session }

func (c rclone) do(arguments ...string) {
	c.t.Helper()
	c.run(c.home, []string{
		"RCLONE_CONFIG_POOL_TYPE=s3", "RCLONE_CONFIG_POOL_PROVIDER=Other", "RCLONE_CONFIG_POOL_ENDPOINT=" + c.URL,
		"RCLONE_CONFIG_POOL_ACCESS_KEY_ID=" + c.Access.Keys.AccessKeyID,
		"RCLONE_CONFIG_POOL_SECRET_ACCESS_KEY=" + c.Access.Keys.SecretAccessKey,
		"RCLONE_S3_UPLOAD_CUTOFF=10M", "RCLONE_RETRIES=1", "RCLONE_LOW_LEVEL_RETRIES=1",
	}, "rclone", c.trusting("--ca-cert", arguments...)...)
}

func (c rclone) makeBucket() { c.do("mkdir", "pool:"+c.bucket) }

func (c rclone) upload(dir string) {
	c.do("sync", dir, "pool:"+c.bucket)
	c.do("check", dir, "pool:"+c.bucket)
}

func (c rclone) download(dir string) { c.do("sync", "pool:"+c.bucket, dir) }

type s3cmd struct{ session }

func (c s3cmd) do(arguments ...string) {
	c.t.Helper()
	config := fmt.Sprintf("[default]\nhost_base = %s\nhost_bucket = %[1]s\nuse_https = %t\naccess_key = %s\nsecret_key = %s\nbucket_location = us-east-1\n",
		c.Address, c.authority != "", c.Access.Keys.AccessKeyID, c.Access.Keys.SecretAccessKey)
	check(c.t, os.WriteFile(filepath.Join(c.home, ".s3cfg"), []byte(config), 0o600))
	c.run(c.home, nil, "s3cmd", c.trusting("--ca-certs", arguments...)...)
}

func (c s3cmd) makeBucket() { c.do("mb", "s3://"+c.bucket) }

func (c s3cmd) upload(dir string) {
	c.do("sync", "--delete-removed", dir+"/", "s3://"+c.bucket+"/")
	c.do("info", "s3://"+c.bucket+"/large")
}

func (c s3cmd) download(dir string) { c.do("sync", "s3://"+c.bucket+"/", dir+"/") }

type restic struct{ session }

func (c restic) do(dir string, arguments ...string) {
	c.t.Helper()
	c.run(dir, []string{"RESTIC_REPOSITORY=s3:" + c.URL + "/" + c.bucket, "RESTIC_PASSWORD=test"},
		"restic", append(c.trusting("--cacert", "--no-cache"), arguments...)...)
}

func (c restic) makeBucket() { c.do(c.home, "init") }

func (c restic) upload(dir string) {
	c.do(dir, "backup", ".")
	c.do(c.home, "forget", "--keep-last=1", "--group-by=", "--prune")
	c.do(c.home, "check", "--read-data")
}

func (c restic) download(dir string) { c.do(c.home, "restore", "latest", "--target", dir) }
