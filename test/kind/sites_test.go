//go:build e2e

package kind

import (
	"bytes"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"
)

// Each test has five node ports, from one of these on: its gateway, the three
// sites, and a second gateway or a fourth site.
const (
	portsThreeSites = 30100 + 5*iota
	portsInvalid
	portsOddField
	portsHealing
	portsResume
	portsLifecycle
	portsChart
	portsGuide
	portsScrub
	portsEncrypted
	portsUnstarted
	portsUnattended
	portsLeader
	portsReshape
)

var siteNames = []string{"east", "west", "north"}

// sites is a namespace that enforces the restricted Pod Security level, with
// the three S3 servers of hack/sites in it.
type sites struct {
	t         *testing.T
	namespace string
	port      int
	started   time.Time
	// names are those three, and any more that the test asked for.
	names []string
}

func newSites(t *testing.T, namespace string, port int, more ...string) *sites {
	t.Helper()
	s := &sites{t: t, namespace: namespace, port: port, started: time.Now(), names: slices.Concat(siteNames, more)}
	s.removeNamespace("--wait=true")
	s.onDisks("rm -rf " + namespace + "-*")
	t.Cleanup(func() {
		if t.Failed() {
			s.describe()
		}
		s.removeNamespace("--wait=false")
	})
	s.apply(run(t, append([]string{"hack/sites", namespace, strconv.Itoa(port)}, more...)...))
	for _, site := range s.names {
		s.awaitSite(site)
	}
	return s
}

func (s *sites) removeNamespace(wait string) {
	s.t.Helper()
	s.kubectl("delete", "--ignore-not-found", wait, timeoutFlag, "namespace/"+s.namespace, "pv/"+s.namespace+"-sites")
}

// describe prints what someone would look at to explain a failure. It goes round
// the test's log, so that the failure itself is the last thing in the output.
func (s *sites) describe() {
	const operatorLog = "logs deployment/lrcpool-operator --namespace " + operatorNamespace
	for _, arguments := range []string{
		"get lrcpools --output jsonpath={.items[*].status}",
		"get pods,jobs",
		"events --types Warning",
		"events --for lrcpool/archive",
		"logs --selector lrcpool.io/pool --prefix --tail 25 --ignore-errors",
		operatorLog,
	} {
		output, err := try("", strings.Fields("kubectl --namespace "+s.namespace+" "+arguments)...)
		if err != nil {
			output = err.Error()
		} else if arguments == operatorLog {
			ofThisPool := regexp.MustCompile(`.*\b` + s.namespace + `/.*`)
			output = strings.Join(ofThisPool.FindAllString(output, -1), "\n")
		}
		fmt.Printf("%s: kubectl %s\n%s\n", s.t.Name(), arguments, output)
	}
}

func (s *sites) logf(format string, arguments ...any) {
	s.t.Helper()
	s.t.Logf("%4.0fs %s", time.Since(s.started).Seconds(), fmt.Sprintf(format, arguments...))
}

func (s *sites) kubectl(arguments ...string) string {
	s.t.Helper()
	return run(s.t, append([]string{"kubectl", "--namespace", s.namespace}, arguments...)...)
}

func (s *sites) apply(manifest string) {
	s.t.Helper()
	_, err := try(manifest, "kubectl", "--namespace", s.namespace, "apply", "--filename", "-")
	check(s.t, err)
}

func (s *sites) keys(secret string) keys {
	s.t.Helper()
	access, private, _ := strings.Cut(s.kubectl("get", "secret", secret, "--output",
		`go-template={{base64decode .data.AWS_ACCESS_KEY_ID}} {{base64decode .data.AWS_SECRET_ACCESS_KEY}}`), " ")
	return keys{access, private}
}

func (s *sites) setKeys(secret string, k keys) {
	s.t.Helper()
	_, err := try(fmt.Sprintf(`{"stringData": {"AWS_ACCESS_KEY_ID": %q, "AWS_SECRET_ACCESS_KEY": %q}}`, k.access, k.secret),
		"kubectl", "--namespace", s.namespace, "patch", "secret", secret, "--patch-file", "/dev/stdin")
	check(s.t, err)
}

// site returns a client of a site's own server.
func (s *sites) site(name string) *minio.Client {
	s.t.Helper()
	return newS3(s.t, s.port+1+slices.Index(s.names, name), s.keys(name))
}

func (s *sites) awaitSite(name string) {
	s.t.Helper()
	s.kubectl("rollout", "status", "deployment", name, timeoutFlag)
	awaitS3(s.t, s.site(name))
}

func (s *sites) stop(site string) {
	s.t.Helper()
	s.logf("stopping the site %s", site)
	s.kubectl("scale", "deployment", site, "--replicas", "0")
	s.kubectl("wait", "--for", "delete", "pods", "--selector", "site="+site, timeoutFlag)
}

func (s *sites) start(site string) {
	s.t.Helper()
	s.logf("starting the site %s", site)
	s.kubectl("scale", "deployment", site, "--replicas", "1")
	s.awaitSite(site)
}

// fillInbox puts objects into the source bucket of the samples.
func (s *sites) fillInbox(content objects) {
	s.t.Helper()
	east := s.site("east")
	check(s.t, east.MakeBucket(s.t.Context(), "inbox", minio.MakeBucketOptions{}))
	for key, data := range content {
		// versitygw leaves an empty signed stream unread, which spoils the connection.
		_, err := east.PutObject(s.t.Context(), "inbox", key, bytes.NewReader(data), int64(len(data)),
			minio.PutObjectOptions{DisableContentSha256: true})
		check(s.t, err)
	}
}

// onDisks runs a script where the servers keep their data. A fault made there
// by a rename strikes all at once, whatever is being written.
func (s *sites) onDisks(script string) {
	s.t.Helper()
	run(s.t, "hack/cluster", "node", "sh", "-ec", "cd /var/tmp; "+script)
}

// siteOf relies on every member's bucket being named after its site.
func siteOf(bucket string) string {
	site, _, _ := strings.Cut(bucket, "-")
	return site
}

func (s *sites) folder(bucket string) string {
	return s.namespace + "-" + siteOf(bucket) + "/" + bucket
}

func (s *sites) discard(path string) string {
	return fmt.Sprintf(`mv %s "$(mktemp -d %s-lost.XXXXXX)";`, path, s.namespace)
}

func (s *sites) deleteBucket(bucket string) {
	s.t.Helper()
	s.logf("deleting the bucket %s", bucket)
	s.onDisks(s.discard(s.folder(bucket)))
}

// wipe empties the buckets.
func (s *sites) wipe(buckets ...string) {
	s.t.Helper()
	s.logf("wiping %v", buckets)
	var script strings.Builder
	for _, bucket := range buckets {
		script.WriteString(s.discard(s.folder(bucket) + "/lrcpool"))
	}
	s.onDisks(script.String())
}

// setMode sets the permissions that the server has on a bucket's folder.
func (s *sites) setMode(bucket, mode string) {
	s.t.Helper()
	s.onDisks("chmod " + mode + " " + s.folder(bucket))
}

// shards lists a member's shards by name.
func (s *sites) shards(bucket string) map[string]minio.ObjectInfo {
	s.t.Helper()
	listed, err := list(s.t.Context(), s.site(siteOf(bucket)), bucket)
	check(s.t, err)
	maps.DeleteFunc(listed, func(name string, _ minio.ObjectInfo) bool { return !strings.Contains(name, "/blobs/") })
	return listed
}

// contents downloads the given shards of a member.
func (s *sites) contents(bucket string, shards map[string]minio.ObjectInfo) objects {
	s.t.Helper()
	site, content := s.site(siteOf(bucket)), objects{}
	for name := range shards {
		data, err := get(s.t.Context(), site, bucket, name)
		check(s.t, err)
		content[name] = data
	}
	return content
}

// checkRebuilt fails unless a member again holds the shards that it held before.
func (s *sites) checkRebuilt(bucket string, before objects) {
	s.t.Helper()
	if len(before) == 0 {
		s.t.Fatalf("%s held no shards", bucket)
	}
	site := s.site(siteOf(bucket))
	for name, data := range before {
		check(s.t, expect(s.t.Context(), site, bucket, name, data))
	}
}

var loggedShardRead = regexp.MustCompile(`\| GET +\| /([^/ ]+)/[^ ]*/blobs/`)

// shardReads counts the reads of shards by bucket in the servers' own request
// logs, which do not depend on what the product reports.
func (s *sites) shardReads() map[string]int {
	s.t.Helper()
	reads := map[string]int{}
	for _, match := range loggedShardRead.FindAllStringSubmatch(s.kubectl("logs", "--selector", "site", "--tail", "-1"), -1) {
		reads[match[1]]++
	}
	return reads
}
