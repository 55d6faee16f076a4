//go:build clients

package clients

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/lrcpool/lrcpool/internal/jobs/encode"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/gatewaytest"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
)

func TestRcloneHasNothingToSyncAfterACopyThatPreserves(t *testing.T) {
	g := gatewaytest.Start(t, gatewaytest.Options{})
	origin := g.Pool.Config.Backends[0]
	from := pool.Location{Backend: origin.Name, Bucket: "inbox"}
	inbox := pooltest.Client(t, origin)
	check(t, inbox.MakeBucket(t.Context(), "inbox", minio.MakeBucketOptions{}))
	for key, size := range map[string]int{"small": 100, "parts": 6 << 20} {
		options := minio.PutObjectOptions{DisableContentSha256: true, PartSize: 5 << 20}
		_, err := inbox.PutObject(t.Context(), "inbox", key, bytes.NewReader(gatewaytest.Bytes(1, size)), int64(size), options)
		check(t, err)
		check(t, os.Chtimes(filepath.Join(g.Pool.Dir(from), key), time.Time{}, time.Now().AddDate(-1, 0, 0)))
	}
	env := []string{"HOME=" + t.TempDir()}
	for remote, backend := range map[string]pool.Backend{"OLD": origin, "POOL": {Endpoint: g.URL, Keys: g.Access.Keys}} {
		for _, setting := range []string{
			"TYPE=s3", "PROVIDER=Other", "ENDPOINT=" + backend.Endpoint,
			"ACCESS_KEY_ID=" + backend.Keys.AccessKeyID, "SECRET_ACCESS_KEY=" + backend.Keys.SecretAccessKey,
		} {
			env = append(env, "RCLONE_CONFIG_"+remote+"_"+setting)
		}
	}
	for bucket, preserve := range map[string]bool{"plain": false, "preserved": true} {
		_, err := encode.Run(t.Context(), g.Store, []pool.Source{{Name: bucket, Location: from, TargetBucket: bucket, Preserve: preserve}}, encode.Options{})
		check(t, err)
		before := g.Store.Log.Last().At
		sync := exec.CommandContext(t.Context(), "rclone", "sync", "-v", "old:inbox", "pool:"+bucket)
		sync.Env = env
		output, err := sync.CombinedOutput()
		idle := strings.Contains(string(output), "nothing to transfer")
		if err != nil || idle != preserve || preserve && g.Store.Log.Last().At != before {
			t.Errorf("into the bucket %s: %v\n%s", bucket, err, output)
		}
	}
}
